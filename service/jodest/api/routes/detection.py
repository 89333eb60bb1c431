"""Deciding on frames and series."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import Field

from jodest.api.dependencies import AnyName, Runtime, runtime_of
from jodest.api.documents import parse_query
from jodest.api.errors import ProblemError
from jodest.api.operations import data_body, operation, reply
from jodest.api.reader import Upload
from jodest.api.requests import header
from jodest.api.responses import JSON, LargeReply, encoded, json_list, json_reply
from jodest.api.uploads import SMALL_BYTES
from jodest.detection import check_max_detections, runs
from jodest.detector import Detector
from jodest.io import Item, Options

DETECT_ROUTE = "/v1/detectors/{name}/detect"

_FRAME_VALUES = 2**17  # A larger observation is bulk work, and must not hold up the detector's small ones.
_UNCOUNTED_WORK_BYTES = 8 * 2**20  # Up to this, the number of threads is bound enough.
_RUN_BYTES = 16 * 2**20  # Besides one item's working memory, for the others that are scored with it.
_DETECTION_BYTES = 2048  # A detection in an encoded reply.
_USUAL_DETECTIONS = 16  # Each costs milliseconds to find, so a batch of long lists is seldom a large one.
_POSTERIOR_BYTES = 2**19  # A map and a range-Doppler picture in an encoded reply.

router = APIRouter(tags=["Detection"])


class BatchQuery(Options):
    """The formats' options, and what to answer with."""

    max_detections: int | None = Field(None, ge=1)
    """Lists up to this many targets or changes, as `detections`. It needs no new calibration."""
    posterior: bool = False
    """Adds the posterior itself, at a bounded size."""


class DetectQuery(BatchQuery):
    """The same, with labels for the one frame."""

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
    detector, upload = await _receive(request, runtime, name, query, is_batch=False)
    # Requests of one kind take about as long. A list's time depends too much on what is found.
    kind = (
        id(detector),
        detector.definition.hash,
        upload.content_type,
        len(upload.body).bit_length(),
        query.posterior,
    )

    def decide(item: Item) -> dict[str, Any]:
        if query.frame_id is not None:
            item = replace(item, frame_id=query.frame_id)
        if query.frame_time is not None:
            item = replace(item, frame_time=query.frame_time)
        return detector.decider.answer(item, max_detections=query.max_detections, posterior=query.posterior)

    is_quick = query.max_detections is None and runtime.timings.is_quick(kind)

    def decide_if_small() -> dict[str, Any] | None:
        started = time.thread_time()
        items = runtime.uploads.read_small(upload, detector.model)
        # Work that is quick has no time to fill much memory.
        if items is None or (not is_quick and _working_bytes(detector, items, query) > _UNCOUNTED_WORK_BYTES):
            return None
        result = decide(items[0])
        runtime.timings.record(kind, time.thread_time() - started)
        return result

    result = runtime.detection.run_inline(decide_if_small) if is_quick else None
    if result is None and len(upload.body) <= SMALL_BYTES:
        result = await runtime.detection.run(name, decide_if_small)
    if result is None:
        memory = runtime.memory(request)
        (item,) = await runtime.uploads.read(upload, detector.model, memory)
        pool = runtime.detection if item.observation.values.size <= _FRAME_VALUES else runtime.bulk
        with pool.admitted(name):
            await memory.add(_working_bytes(detector, [item], query))
            result = await pool.submit(name, partial(decide, item))
    runtime.backlog.add(partial(runtime.metrics.count_results, name, [result]))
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
    detector, upload = await _receive(request, runtime, name, query, is_batch=True)
    pool, memory = runtime.bulk, runtime.memory(request)

    def decide(run: range) -> tuple[bytes, list[dict[str, Any]]]:
        """The run's results encoded, and what the metrics need of them."""
        results = detector.decider.answer_run(
            items, run, max_detections=query.max_detections, posterior=query.posterior
        )
        outcomes = [{"decision": result["decision"], "warnings": result["warnings"]} for result in results]
        return encoded(results)[1:-1], outcomes

    with pool.admitted(name):
        items = await runtime.uploads.read(upload, detector.model, memory)
        if query.posterior and len(items) > (limit := runtime.settings.max_posterior_items):
            raise ProblemError(
                "too_large", f"With `posterior=true` a batch may have at most {limit:,} items. Split it."
            )
        listed = min(query.max_detections or 0, _USUAL_DETECTIONS)
        reply_bytes = len(items) * ((1 + listed) * _DETECTION_BYTES + query.posterior * _POSTERIOR_BYTES)
        thread_bytes = _working_bytes(detector, items, query) + _RUN_BYTES
        # Large items get fewer threads, which leaves at least half of the memory to other requests.
        threads = max(min(pool.threads, len(items), (memory.room // 2 - reply_bytes) // thread_bytes), 1)
        await memory.add(reply_bytes + threads * thread_bytes)
        decided = await pool.map(name, decide, runs(items, detector.model, threads), threads)
        memory.add_now(-threads * thread_bytes)
    runtime.metrics.count_results(name, [outcome for _, outcomes in decided for outcome in outcomes])
    pieces = [b'{"results":', *json_list([text] for text, _ in decided), b"}"]
    return LargeReply(pieces, JSON, runtime.settings.body_timeout_s)


async def _receive(
    request: Request, runtime: Runtime, name: str, query: BatchQuery, *, is_batch: bool
) -> tuple[Detector, Upload]:
    """Refuses what it can before the body takes any memory."""
    detector = await runtime.detector(name)
    detector.require_calibration()
    if query.max_detections is not None:
        check_max_detections(detector.model, query.max_detections)
    (runtime.bulk if is_batch else runtime.detection).check_room(name)
    body = await runtime.bodies.read(request)
    return detector, Upload(body, header(request.scope, b"content-type"), query, is_batch)


def _working_bytes(detector: Detector, items: list[Item], query: BatchQuery) -> int:
    """What examining the largest of the items takes."""
    largest = max((item.observation.values for item in items), key=lambda values: values.size)
    return detector.model.working_bytes(largest.shape, query.max_detections)
