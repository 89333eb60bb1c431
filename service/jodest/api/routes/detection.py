"""Deciding on frames and series."""

import asyncio
import time
from functools import partial
from itertools import chain
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import Field

from jodest.api.documents import JSON, json_reply, parse_query
from jodest.api.intake import media_type
from jodest.api.problems import ProblemError
from jodest.api.routes.parameters import AnyName
from jodest.api.runtime import Runtime, runtime_of
from jodest.api.spec.operations import data_body, operation, reply
from jodest.api.uploads import BINARY, NPY, decode
from jodest.detection import runs
from jodest.io import Options, read_batch, read_one
from jodest.io.types import Bytes
from jodest.service import Detector

DETECT_ROUTE = "/v1/detectors/{name}/detect"

router = APIRouter(tags=["Detection"])


class BatchQuery(Options):
    posterior: bool = False
    """Adds the posterior itself, at a bounded size."""


class DetectQuery(BatchQuery):
    frame_id: str | None = Field(None, max_length=256)
    """Your name for the frame, echoed as text. It takes the place of one in the body."""
    frame_time: str | None = Field(None, max_length=256)
    """The frame's time in any spelling, echoed as text. It takes the place of one in the body."""


_NO_QUERY = DetectQuery()


@router.post(
    DETECT_ROUTE,
    **operation(
        "Decide on one frame or series",
        {200: reply("The decision.", "Result")},
        problems=(404, 409),
        body=data_body(batch=False),
        query=DetectQuery,
    ),
)
async def detect(request: Request, name: AnyName) -> Response:
    """Answers `H0` (nothing), `H1r` (something, and the estimate is reliable) or `H1u` (something, but the
    estimate is not), under the detector's active calibration."""
    runtime, query_string = runtime_of(request), request.scope["query_string"]
    query = parse_query(DetectQuery, query_string) if query_string else _NO_QUERY
    detector, body = await _admit(request, runtime, name)
    kind = _kind_of_work(detector, media_type(request.scope), body, query)

    def decide() -> dict[str, Any]:
        started = time.thread_time()
        result = detector.decider.answer(
            decode(read_one, request, body, detector.model, query), posterior=query.posterior
        )
        if kind is not None:
            runtime.pace.record(kind, time.thread_time() - started)
        return result

    if runtime.pace.is_quick(kind):
        runtime.detection.admit_inline()
        result = decide()
    else:
        result = await runtime.detection.run(decide)
    if query.frame_id is not None:
        result["frame_id"] = query.frame_id
    if query.frame_time is not None:
        result["frame_time"] = query.frame_time
    asyncio.get_running_loop().call_soon(runtime.metrics.count_results, name, [result])
    return json_reply(result)


@router.post(
    "/v1/detectors/{name}/detect-batch",
    **operation(
        "Decide on many",
        {200: reply("A result for each item, in order.", "Results")},
        problems=(404, 409),
        body=data_body(batch=True),
        query=BatchQuery,
    ),
)
async def detect_batch(request: Request, name: AnyName) -> Response:
    """Decides on every item under one calibration, on all cores. One bad item fails the whole batch, and the
    problem's `item` gives its index."""
    runtime = runtime_of(request)
    query = parse_query(BatchQuery, request.scope["query_string"])
    detector, body = await _admit(request, runtime, name)
    pool = runtime.detection

    with pool.admitted():
        items = await pool.submit(partial(decode, read_batch, request, body, detector.model, query))
        if query.posterior and len(items) > (limit := runtime.settings.max_posterior_items):
            raise ProblemError(
                "too_large", f"With `posterior=true` a batch may have at most {limit:,} items. Split it."
            )
        decide = partial(detector.decider.answer_run, items, posterior=query.posterior)
        results = list(chain.from_iterable(await pool.map(decide, runs(items, pool.threads))))
    runtime.metrics.count_results(name, results)
    return json_reply({"results": results})


async def _admit(request: Request, runtime: Runtime, name: str) -> tuple[Detector, Bytes]:
    """Refuses what it can before the body takes any memory."""
    detector = await runtime.detector(name)
    detector.require_calibration()
    runtime.detection.check_room()
    return detector, await runtime.intake.read(request)


def _kind_of_work(
    detector: Detector, media: str, body: Bytes, query: DetectQuery
) -> tuple[object, ...] | None:
    """Requests of one kind take about as long. None where the body's size says little, as of an archive."""
    if media in (NPY, JSON) or (media == BINARY and query.datatype):
        return detector.definition.hash, media, len(body).bit_length(), query.posterior
    return None
