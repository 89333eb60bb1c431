"""Defining, listing and moving detectors."""

import numpy as np
from fastapi import APIRouter, Request, Response

from jodest.api.documents import json_reply, parse_query
from jodest.api.routes.parameters import NO_QUERY, AnyName, OwnName, Running
from jodest.api.spec.operations import BYTES_SCHEMA, data_body, json_body, operation, reply
from jodest.api.uploads import BINARY, decode
from jodest.core import InvalidInputError
from jodest.io import Options, read_batch
from jodest.service import Detector, definition_type

router = APIRouter(prefix="/v1/detectors", tags=["Detectors"])

THE_DETECTOR = {200: reply("The detector.", "Detector")}
_STORED = {200: reply("The detector was replaced.", "Detector"), 201: reply("It is new.", "Detector")}
_FILE = {BINARY: {"schema": BYTES_SCHEMA}}


def _stored(detector: Detector, created: bool) -> Response:
    return json_reply(detector.describe(), 201 if created else 200)


@router.get(
    "", dependencies=NO_QUERY, **operation("List detectors", {200: reply("Every detector.", "Detectors")})
)
async def list_detectors(runtime: Running) -> Response:
    """The built-in detectors and your own. One with a null `calibration_id` cannot detect yet."""
    await runtime.manage(runtime.service.catch_up)
    return json_reply({"detectors": runtime.service.summaries()})


@router.put(
    "/{name}",
    dependencies=NO_QUERY,
    **operation("Define a detector", _STORED, problems=(404, 409, 429), body=json_body("Definition")),
)
async def put_detector(request: Request, name: OwnName, runtime: Running) -> Response:
    """Creates or replaces a detector, and precomputes it. The same definition again keeps its calibration;
    another must be calibrated before it can detect. Built-in detectors cannot be replaced."""
    definition = await runtime.document(request, definition_type())
    return await runtime.manage(lambda: _stored(*runtime.service.put(name, definition)))


@router.get(
    "/{name}", dependencies=NO_QUERY, **operation("Get a detector", THE_DETECTOR, problems=(404, 409))
)
async def get_detector(name: AnyName, runtime: Running) -> Response:
    """The definition, with the size of its grid and its active calibration."""
    return await runtime.manage(lambda: json_reply(runtime.service.find(name).describe()))


@router.delete(
    "/{name}",
    status_code=204,
    dependencies=NO_QUERY,
    **operation("Delete a detector", {204: {"description": "It is gone."}}, problems=(404, 409)),
)
async def delete_detector(name: OwnName, runtime: Running) -> Response:
    """Deletes the detector with its calibrations, and cancels its jobs."""
    await runtime.manage(runtime.service.delete, name)
    return Response(status_code=204)


@router.put(
    "/{name}/background",
    **operation(
        "Upload target-free frames",
        THE_DETECTOR,
        problems=(404, 409),
        body=data_body(batch=True),
        query=Options,
    ),
)
async def put_background(request: Request, name: OwnName, runtime: Running) -> Response:
    """Gives a radar detector frames with no target in them, in any body that `detect-batch` takes. It learns
    the static clutter from them, and can be calibrated against them with `"null": "recorded"`. They are part
    of the definition, so calibrate again afterwards."""
    options = parse_query(Options, request.scope["query_string"])
    detector = await runtime.manage(runtime.service.find, name)
    body = await runtime.intake.read(request)

    def store() -> Response:
        frames = [
            item.observation.values for item in decode(read_batch, request, body, detector.model, options)
        ]
        if len({frame.shape for frame in frames}) > 1:
            raise InvalidInputError("The items differ in shape. Send frames of the detector's own shape.")
        return json_reply(runtime.service.set_background(name, np.stack(frames)).describe())

    return await runtime.manage(store)


@router.delete(
    "/{name}/background",
    dependencies=NO_QUERY,
    **operation("Remove the target-free frames", THE_DETECTOR, problems=(404, 409)),
)
async def delete_background(name: OwnName, runtime: Running) -> Response:
    """Where there were frames this changes the definition, so calibrate again afterwards."""
    return await runtime.manage(lambda: json_reply(runtime.service.set_background(name, None).describe()))


@router.get(
    "/{name}/export",
    dependencies=NO_QUERY,
    **operation(
        "Export a detector", {200: {"description": "The file.", "content": _FILE}}, problems=(404, 409)
    ),
)
async def export_detector(name: AnyName, runtime: Running) -> Response:
    """One versioned file with the definition, the target-free frames and the active calibration."""
    content = await runtime.manage(runtime.service.export, name)
    # The detector exists, so its name holds nothing that a header would have to escape.
    disposition = f'attachment; filename="{name}.jodest"'
    return Response(content, headers={"Content-Disposition": disposition}, media_type=BINARY)


@router.post(
    "/{name}/import",
    dependencies=NO_QUERY,
    **operation(
        "Import a detector",
        _STORED,
        problems=(404, 409, 429),
        body={"description": "A file from `export`.", "required": True, "content": _FILE},
    ),
)
async def import_detector(request: Request, name: OwnName, runtime: Running) -> Response:
    """Creates or replaces a detector from an exported file. It detects at once, with no calibrating."""
    content = await runtime.intake.read_as(request, BINARY)
    return await runtime.manage(lambda: _stored(*runtime.service.import_(name, bytes(content))))
