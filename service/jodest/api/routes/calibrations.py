"""Starting, watching, cancelling and reactivating calibrations."""

from typing import Annotated

from fastapi import APIRouter, Header, Path, Request, Response

from jodest.api.dependencies import NO_QUERY, PATIENTLY_S, AnyName, OwnName, Running
from jodest.api.operations import json_body, operation, reply
from jodest.api.responses import json_reply
from jodest.api.routes.detectors import THE_DETECTOR
from jodest.api.schemas import Activation
from jodest.calibration import CalibrationRequest

router = APIRouter(prefix="/v1", tags=["Calibrations"], dependencies=NO_QUERY)

_THE_JOB = {200: reply("The job.", "Job")}

JobId = Annotated[str, Path(alias="id", description="The `id` of a calibration job.")]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any unique text. A repeat with the same key gets the first job, and starts no other.",
    ),
]


@router.post(
    "/detectors/{name}/calibrations",
    status_code=202,
    **operation(
        "Calibrate a detector",
        {202: reply("The job is accepted.", "Job", headers={"Location": "Where to watch it."})},
        problems=(404, 409, 429),
        body=json_body("CalibrationRequest"),
    ),
)
async def start_calibration(
    request: Request, name: OwnName, runtime: Running, key: IdempotencyKey = None
) -> Response:
    """Finds thresholds by Monte Carlo, in the background. On success the job becomes the active calibration,
    atomically; until then the earlier one serves. Where the trials of an earlier job can answer the request,
    the job has already succeeded."""
    asked = await runtime.document(request, CalibrationRequest)
    await runtime.current(name, PATIENTLY_S)
    job = await runtime.build(name, lambda: runtime.service.submit(name, asked, key))
    location = f"{runtime.settings.root_path}/v1/calibrations/{job.id}"
    return json_reply(job.model_dump(mode="json"), 202, {"Location": location})


@router.get(
    "/detectors/{name}/calibrations",
    **operation("List a detector's calibrations", {200: reply("Newest first.", "Jobs")}, problems=(404, 409)),
)
async def list_calibrations(name: AnyName, runtime: Running) -> Response:
    """The detector's newest jobs, whatever their status."""
    return await runtime.manage(
        lambda: json_reply(
            {"calibrations": [job.model_dump(mode="json") for job in runtime.service.jobs(name)]}
        )
    )


@router.put(
    "/detectors/{name}/active-calibration",
    **operation("Reactivate a calibration", THE_DETECTOR, problems=(404, 409), body=json_body("Activation")),
)
async def activate_calibration(request: Request, name: OwnName, runtime: Running) -> Response:
    """Makes an earlier calibration the active one. It must have succeeded for this very definition."""
    chosen = await runtime.document(request, Activation)
    await runtime.current(name, PATIENTLY_S)
    return await runtime.manage(lambda: json_reply(runtime.service.activate(name, chosen.id).describe()))


@router.get("/calibrations/{id}", **operation("Get a calibration", _THE_JOB, problems=(404,)))
async def get_calibration(job_id: JobId, runtime: Running) -> Response:
    """The job's `status` and `progress`, and in the end its `result` or `error`."""
    job = await runtime.manage(runtime.service.job, job_id)
    return json_reply(job.model_dump(mode="json"))


@router.delete("/calibrations/{id}", **operation("Cancel a calibration", _THE_JOB, problems=(404,)))
async def cancel_calibration(job_id: JobId, runtime: Running) -> Response:
    """Cancels a queued or running job. A finished one stays as it is, and its `status` says so."""
    job = await runtime.manage(runtime.service.cancel, job_id)
    return json_reply(job.model_dump(mode="json"))
