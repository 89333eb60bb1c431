"""Seeded data from a detector's own model."""

import json
import math
from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np
from fastapi import APIRouter, Request, Response

from jodest.api.dependencies import AnyName, Running
from jodest.api.documents import parse_query
from jodest.api.operations import BYTES_SCHEMA, json_body, operation, reply
from jodest.api.requests import header
from jodest.api.responses import JSON, NPY, LargeReply, encoded, json_array, json_list, npy_array
from jodest.api.schemas import SimulationRequest
from jodest.core import Array, LimitError, Model
from jodest.schema import Document
from jodest.simulation import draw

_VALUE_BYTES = 8  # A double, or a complex sample in single precision.
_JSON_NUMBER_BYTES = 25
_TRUTH_BYTES = 1024
_CHUNK_VALUES = 2**20  # Small items are drawn together, in chunks of about this many values.
_MAX_TRUTHS = 100_000  # They are encoded at once, in about 50 ms.
_MAX_TRUTH_HEADER_BYTES = 2**15  # Within what Python's, Go's and Java's clients accept.

router = APIRouter(tags=["Detection"])


class SimulateQuery(Document):
    """Chooses the format."""

    format: Literal["json", "npy"] | None = None
    """The reply's format; otherwise it follows the `Accept` header."""


_REPLY = reply(
    "The data with their truth, or the array alone as .npy.",
    "Simulation",
    headers={
        "Jodest-Seed": "With .npy: the seed.",
        "Jodest-Truth": "With .npy, under H1 and without `count`: the truth as JSON, if it fits in 32 KiB.",
    },
)
_REPLY["content"][NPY] = {"schema": BYTES_SCHEMA}


@router.post(
    "/v1/detectors/{name}/simulate",
    **operation(
        "Simulate data",
        {200: _REPLY},
        problems=(404, 409),
        body=json_body("SimulationRequest", required=False),
        query=SimulateQuery,
    ),
)
async def simulate(request: Request, name: AnyName, runtime: Running) -> Response:
    """Draws data from the detector's model, to try an integration. The reply's `data` is a body for `detect`
    as it stands, or with `count` for `detect-batch`. It needs no calibration."""
    wanted = parse_query(SimulateQuery, request.scope["query_string"]).format
    as_npy = wanted == "npy" if wanted else NPY in header(request.scope, b"accept").lower()
    detector = await runtime.detector(name)
    asked = await runtime.document(request, SimulationRequest)
    if (asked.count or 1) > (limit := runtime.settings.max_batch_items):
        raise LimitError(f"`count` may be at most {limit:,}. Ask in parts, with other seeds.")
    as_json = not (as_npy or asked.truth_only)
    max_values = runtime.max_simulated_json_values if as_json else runtime.settings.max_simulated_values
    model, pool, patience_s = detector.model, runtime.bulk, runtime.settings.body_timeout_s

    with pool.admitted(name):
        need = await pool.submit(name, partial(_memory_needed, model, asked, as_json, max_values))
        await runtime.memory(request).add(need)
        return await pool.submit(name, partial(_simulate, model, asked, as_npy, patience_s))


def _memory_needed(model: Model, asked: SimulationRequest, as_json: bool, max_values: int) -> int:
    """Checks the request's size too, and draws nothing of that size."""
    count, several = asked.count or 1, asked.targets or asked.changes
    _check_size(count * (asked.length or 1), max_values)
    if count * min(several or 1, model.max_detections) > _MAX_TRUTHS:
        raise LimitError(f"One reply holds at most {_MAX_TRUTHS:,} targets or changes. Lower `count`.")
    if (shape := model.at_length(asked.length).shape) is None:
        usual = model.at_length(None).simulate(np.random.default_rng(0), 1, False).data.shape[1:]
        shape = (asked.length or usual[0], *usual[1:])
    size = math.prod(shape)
    _check_size(count * size, max_values)

    drawing = model.working_bytes(shape, several) + 4 * _VALUE_BYTES * min((count - 1) * size, _CHUNK_VALUES)
    joining = 2 * _VALUE_BYTES * count * size if count > 1 else 0
    numbers = count * size * (2 if model.data_kind == "iq" else 1)
    truths = count * min(several or 1, model.max_detections)
    return drawing + joining + as_json * _JSON_NUMBER_BYTES * numbers + _TRUTH_BYTES * truths


def _check_size(values: int, max_values: int) -> None:
    if values > max_values:
        raise LimitError(
            f"That is at least {values:,} values, and the limit in this format is {max_values:,}. "
            "Lower `count` or `length`. The limit for .npy is higher than for JSON."
        )


def _simulate(model: Model, asked: SimulationRequest, as_npy: bool, patience_s: float) -> Response:
    data, truths, seed = draw(model, asked)
    is_single = asked.count is None
    truth = None if not truths else truths[0] if is_single else truths

    if as_npy and not asked.truth_only:
        headers = {"Jodest-Seed": str(seed)}
        if is_single and truth is not None:
            text = json.dumps(truth, separators=(",", ":"))  # ASCII, as a header must be.
            if len(text) <= _MAX_TRUTH_HEADER_BYTES:
                headers["Jodest-Truth"] = text
        return LargeReply(npy_array(data[0] if is_single else data), NPY, patience_s, headers)

    hypothesis = "H0" if 0 in (asked.targets, asked.changes) else asked.hypothesis
    head = encoded({"hypothesis": hypothesis, "seed": seed, "truth": truth})
    if asked.truth_only:
        return LargeReply([head], JSON, patience_s)
    items = (_as_json(model, values) for values in data)
    body = next(items) if is_single else [b'{"items":', *json_list(items), b"}"]
    return LargeReply([head[:-1], b',"data":', *body, b"}"], JSON, patience_s)


def _as_json(model: Model, values: Array) -> Iterator[bytes]:
    if model.data_kind == "iq":
        yield b'{"iq":'
        # A view. A copy of each frame would drop and retake the GIL so often that no other thread got it.
        values = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        values = values[..., None].view(values.real.dtype)
    else:
        yield b'{"values":'
    yield from json_array(values)
    yield b"}"
