"""Detecting and simulating."""

import io
import json
from typing import Literal

import httpx
import numpy as np
from pydantic import BaseModel

from jodest_client._batches import BatchEncoder
from jodest_client._bodies import (
    NPY,
    Batch,
    Body,
    Data,
    Option,
    file_body,
    given,
    json_body,
    observations,
    single_bodies,
)
from jodest_client._errors import InvalidInputError, foreign_reply
from jodest_client._session import Flow, Session
from jodest_client._types import Estimate, Limits, Result, Simulation


class _Results(BaseModel):
    results: list[Result]


class _Truths(BaseModel):
    truth: Estimate | list[Estimate] | list[list[Estimate]] | None


def detect(
    self: Session,
    /,
    detector: str,
    data: Data,
    *,
    max_detections: int | None = None,
    posterior: bool = False,
    frame_id: str | float | None = None,
    frame_time: str | float | None = None,
    **options: Option,
) -> Flow[Result]:
    """Decides on one frame or series: an array, a list with None for gaps, a pandas object, or files.

    `max_detections` asks for a list of up to that many targets or changes, and `posterior` for the posterior.
    `frame_id` and `frame_time` come back in the result. `options` say how to read a file, as in
    `column="sales"`.
    """
    for body in single_bodies(data, options):
        try:
            asked = _with_query(body, options, max_detections, posterior)
            result = yield from self.fetch(Result, "POST", "v1", "detectors", detector, "detect", **asked)
        except InvalidInputError as error:
            if error.status != httpx.codes.UNPROCESSABLE_ENTITY:
                raise
            refusal = error
        else:
            # Set here, because a binary body could only send them in the URL, which turns numbers into text.
            return result.model_copy(update=given(frame_id=frame_id, frame_time=frame_time))
    raise refusal


def detect_batch(
    self: Session,
    /,
    detector: str,
    items: Batch,
    *,
    max_detections: int | None = None,
    posterior: bool = False,
    **options: Option,
) -> Flow[list[Result]]:
    """Decides on many, in order, in as many requests as the service's limits need.

    `items` is an array with a leading axis, a list of arrays or series, a DataFrame with a series in
    each column, or files that hold several frames or series. Files are sent whole.
    """

    def post(body: Body) -> Flow[list[Result]]:
        body = _with_query(body, options, max_detections, posterior)
        return (
            yield from self.fetch(_Results, "POST", "v1", "detectors", detector, "detect-batch", **body)
        ).results

    if whole := file_body(items, options):
        return (yield from post(whole))
    encoder = BatchEncoder(observations(items))
    pending = list(encoder.spans(self.limits or (yield from limits(self)), posterior))[::-1]
    results: list[Result] = []
    while pending:
        span = pending.pop()
        try:
            results += yield from post(encoder.body(span))
        except InvalidInputError as error:
            if error.status != 413 or len(span) == 1:
                _renumber(error, span.start)
                raise
            # A gateway, or the service's memory, may allow less than the limits do.
            pending += [span[len(span) // 2 :], span[: len(span) // 2]]
    return results


def simulate(
    self: Session,
    detector: str,
    hypothesis: Literal["H0", "H1"] = "H1",
    *,
    seed: int | None = None,
    count: int | None = None,
    length: int | None = None,
    targets: int | None = None,
    changes: int | None = None,
) -> Flow[Simulation]:
    """Draws data from the detector's own model: with a target or change (H1), or without (H0).

    With `count`, the data have a leading axis, for `detect_batch`. `length` is that of a series.
    `targets` or `changes` says how many to put in each frame or series.
    """
    path = ("v1", "detectors", detector, "simulate")
    request = given(
        hypothesis=hypothesis, seed=seed, count=count, length=length, targets=targets, changes=changes
    )
    body = json_body(request)
    body["headers"]["Accept"] = NPY
    response = yield from self.send("POST", *path, **body)
    if "jodest-seed" not in response.headers:
        raise foreign_reply(response)
    seed = int(response.headers["jodest-seed"])
    truth = None
    if "jodest-truth" in response.headers:
        truth = _Truths(truth=json.loads(response.headers["jodest-truth"])).truth
    elif hypothesis == "H1":
        # Many truths do not fit in a header; the same seed draws them again.
        again = json_body(request | {"seed": seed, "truth_only": True})
        truth = (yield from self.fetch(_Truths, "POST", *path, **again)).truth
    truths = [truth] if isinstance(truth, Estimate) else list(truth or ())
    return Simulation(np.load(io.BytesIO(response.content), allow_pickle=False), truths, seed)


def limits(self: Session) -> Flow[Limits]:
    """The largest body and batch that the service takes."""
    self.limits = yield from self.fetch(Limits, "GET", "v1", "limits")
    return self.limits


def _with_query(body: Body, options: dict[str, Option], max_detections: int | None, posterior: bool) -> Body:
    query = given(**options, max_detections=max_detections, posterior=posterior or None)
    return body | {"params": body.get("params", {}) | query}


def _renumber(error: InvalidInputError, offset: int) -> None:
    """The service counts from the start of its request; the caller, from the start of the batch."""
    if error.item is not None:
        error.detail = error.detail.replace(f"Item {error.item}:", f"Item {error.item + offset}:", 1)
        error.item += offset
        error.args = (error.detail,)
        error.problem |= {"item": error.item, "detail": error.detail}
