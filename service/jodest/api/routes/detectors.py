"""Defining, listing and moving detectors."""

from functools import partial

import numpy as np
from fastapi import APIRouter, Request, Response

from jodest import builtin
from jodest.api.dependencies import BRIEFLY_S, NO_QUERY, PATIENTLY_S, AnyName, OwnName, Running
from jodest.api.documents import checked_export, parse_query
from jodest.api.operations import BYTES_SCHEMA, data_body, json_body, operation, reply, stored_examples
from jodest.api.reader import Upload
from jodest.api.requests import header
from jodest.api.responses import BINARY, JSON, LargeReply, json_reply
from jodest.core import InvalidInputError
from jodest.detector import Detector
from jodest.io import Options

router = APIRouter(prefix="/v1/detectors", tags=["Detectors"])
drafting = APIRouter(prefix="/v1", tags=["Detectors"], dependencies=NO_QUERY)

# Target-free frames are joined, encoded and handed to the database's driver, and the model learns from them.
_BACKGROUND_COPIES = 4
_TRIALS_BYTES = 16 * 2**20  # A calibration's cached trials.

THE_DETECTOR = {200: reply("The detector.", "Detector")}
_STORED = {200: reply("The detector was replaced.", "Detector"), 201: reply("It is new.", "Detector")}
_FILE = {BINARY: {"schema": BYTES_SCHEMA}}


def _stored(detector: Detector, created: bool) -> Response:
    return json_reply(detector.describe(), 201 if created else 200)


@router.get(
    "", dependencies=NO_QUERY, **operation("List detectors", {200: reply("Every detector.", "Detectors")})
)
async def list_detectors(runtime: Running) -> Response:
    """The built-in detectors and your own. One with a null `calibration_id` cannot detect yet, and nor
    can one that is `loading`."""
    await runtime.manage(runtime.service.catch_up)
    return json_reply({"detectors": runtime.service.listing()})


@router.put(
    "/{name}",
    dependencies=NO_QUERY,
    **operation("Define a detector", _STORED, problems=(404, 409, 429), body=json_body("Definition")),
)
async def put_detector(request: Request, name: OwnName, runtime: Running) -> Response:
    """Creates or replaces a detector, and precomputes it. The same definition again keeps its calibration;
    another must be calibrated before it can detect. Read the reply's `warnings`: they name what is
    doubtful about the definition. Built-in detectors cannot be replaced."""
    definition = await runtime.definition(request)
    return await runtime.build(name, lambda: _stored(*runtime.service.put(name, definition)))


@router.get(
    "/{name}", dependencies=NO_QUERY, **operation("Get a detector", THE_DETECTOR, problems=(404, 409))
)
async def get_detector(name: AnyName, runtime: Running) -> Response:
    """The definition, with its warnings, the size of its grid and its active calibration."""
    detector = await runtime.current(name, BRIEFLY_S)
    return await runtime.manage(lambda: json_reply(detector.describe()))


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
    detector, memory = await runtime.current(name, PATIENTLY_S), runtime.memory(request)
    upload = Upload(await runtime.bodies.read(request), header(request.scope, b"content-type"), options, True)
    frames = [item.observation.values for item in await runtime.uploads.read(upload, detector.model, memory)]
    runtime.service.check_background_size(size := sum(frame.nbytes for frame in frames))
    await memory.add(_BACKGROUND_COPIES * size)

    def store() -> Response:
        if len({frame.shape for frame in frames}) > 1:
            raise InvalidInputError("The items differ in shape. Send frames of the detector's own shape.")
        return json_reply(runtime.service.set_background(name, np.stack(frames)).describe())

    return await runtime.build(name, store)


@router.delete(
    "/{name}/background",
    dependencies=NO_QUERY,
    **operation("Remove the target-free frames", THE_DETECTOR, problems=(404, 409)),
)
async def delete_background(name: OwnName, runtime: Running) -> Response:
    """Where there were frames this changes the definition, so calibrate again afterwards."""
    return await runtime.build(
        name, lambda: json_reply(runtime.service.set_background(name, None).describe())
    )


@router.get(
    "/{name}/export",
    dependencies=NO_QUERY,
    **operation(
        "Export a detector", {200: {"description": "The file.", "content": _FILE}}, problems=(404, 409)
    ),
)
async def export_detector(request: Request, name: AnyName, runtime: Running) -> Response:
    """One versioned file with the definition, the target-free frames and the active calibration."""
    background = (await runtime.current(name, PATIENTLY_S)).definition.background
    size = 0 if background is None else background.nbytes
    await runtime.memory(request).add(_BACKGROUND_COPIES * size + _TRIALS_BYTES)
    content = await runtime.bulk.run(name, lambda: runtime.service.export(name))
    # The detector exists, so its name holds nothing that a header would have to escape.
    disposition = f'attachment; filename="{name}.jodest"'
    return LargeReply(
        [content], BINARY, runtime.settings.body_timeout_s, {"Content-Disposition": disposition}
    )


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
    body, memory, settings = (
        await runtime.bodies.read_as(request, BINARY),
        runtime.memory(request),
        runtime.settings,
    )
    check = partial(checked_export, body, settings.plugins, settings.max_background_bytes)
    content = await runtime.uploads.in_helper(lambda _: check, len(body), memory)
    await memory.add(_BACKGROUND_COPIES * len(content) + _TRIALS_BYTES)
    return await runtime.build(name, lambda: _stored(*runtime.service.import_(name, content)))


@drafting.post(
    "/preview",
    **operation(
        "Preview a definition", {200: reply("What it implies.", "Preview")}, body=json_body("Definition")
    ),
)
async def preview_definition(request: Request, runtime: Running) -> Response:
    """Checks a definition, and gives its warnings. For a radar it also gives the sites, the region and a map
    of the error to expect. Nothing is stored or built, so it is quick enough to call while a user types."""
    model = (await runtime.definition(request)).model
    return await runtime.bulk.run(None, lambda: json_reply({"warnings": [], **model.preview()}))


@drafting.get("/examples", **operation("List example definitions", {200: reply("The examples.", "Examples")}))
async def list_examples() -> Response:
    """Definitions to start from: one for each kind of radar, some series, and the built-in ones."""
    given = stored_examples("requests")["put_detector"][JSON]
    examples = [
        {"name": name, "description": example["summary"], "definition": example["value"]}
        for name, example in (
            stored_examples("definitions") | {f"my-{key}": given[key] for key in given}
        ).items()
    ]
    examples += [
        {"name": name, "description": f"The built-in detector {name}", "definition": definition}
        for name, definition in builtin.DEFINITIONS.items()
    ]
    return json_reply({"examples": examples})
