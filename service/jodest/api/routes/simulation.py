"""Seeded data from a detector's own model."""

import io
import json
import math
import secrets
from functools import partial
from typing import Any, Literal

import numpy as np
from fastapi import APIRouter, Request, Response

from jodest.api.documents import json_reply, parse_query
from jodest.api.intake import header
from jodest.api.routes.parameters import AnyName, Running
from jodest.api.spec.operations import BYTES_SCHEMA, json_body, operation, reply
from jodest.api.spec.requests import SimulationRequest
from jodest.api.uploads import NPY
from jodest.core import Array, LimitError, Model
from jodest.schema import Document

_CHUNK_VALUES = 2**20  # A simulator's working arrays are several times the size of what it returns.

router = APIRouter(tags=["Detection"])


class SimulateQuery(Document):
    format: Literal["json", "npy"] | None = None
    """The reply's format; otherwise it follows the `Accept` header."""


_REPLY = reply(
    "The data with their truth, or the array alone as .npy.",
    "Simulation",
    headers={
        "Jodest-Seed": "With .npy: the seed.",
        "Jodest-Truth": "With .npy, under H1 and without `count`: the truth, as JSON.",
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
    if (asked.count or 1) > runtime.caps.max_items:
        raise LimitError(
            f"`count` may be at most {runtime.caps.max_items:,}. Ask in parts, with other seeds."
        )
    if as_npy or asked.truth_only:
        max_values = runtime.settings.max_simulated_values
    else:
        max_values = runtime.max_simulated_json_values
    return await runtime.detection.run(partial(_simulate, detector.model, asked, as_npy, max_values))


def _simulate(model: Model, asked: SimulationRequest, as_npy: bool, max_values: int) -> Response:
    seed = secrets.randbits(32) if asked.seed is None else asked.seed
    _check_size((asked.length or 1) * (asked.count or 1), max_values)
    model = model.at_length(asked.length)
    data, truths = _draw(model, asked, seed, max_values)
    single = asked.count is None
    truth = None if not truths else truths[0] if single else truths

    if as_npy and not asked.truth_only:
        headers = {"Jodest-Seed": str(seed)}
        if single and truth is not None:
            headers["Jodest-Truth"] = json.dumps(truth, separators=(",", ":"))  # ASCII, as a header must be.
        file = io.BytesIO()
        np.save(file, data[0] if single else data, allow_pickle=False)
        return Response(file.getvalue(), headers=headers, media_type=NPY)

    document: dict[str, Any] = {"hypothesis": asked.hypothesis, "seed": seed, "truth": truth}
    if not asked.truth_only:
        items = [_as_json(model, values) for values in data]
        document["data"] = items[0] if single else {"items": items}
    return json_reply(document)


def _draw(model: Model, asked: SimulationRequest, seed: int, max_values: int) -> tuple[Array, list[Any]]:
    count, present = asked.count or 1, asked.hypothesis == "H1"
    shape = model.shape or model.simulate(np.random.default_rng(0), 1, False).data.shape[1:]
    _check_size(count * math.prod(shape), max_values)
    rng, chunk = np.random.default_rng(seed), max(_CHUNK_VALUES // math.prod(shape), 1)
    parts = [model.simulate(rng, min(chunk, count - start), present) for start in range(0, count, chunk)]
    truths = [model.label(theta) for part in parts if part.truth is not None for theta in part.truth]
    return np.concatenate([part.data for part in parts]), truths


def _check_size(values: int, max_values: int) -> None:
    if values > max_values:
        raise LimitError(
            f"That is at least {values:,} values, and the limit in this format is {max_values:,}. "
            "Lower `count` or `length`. The limit for .npy is higher than for JSON."
        )


def _as_json(model: Model, values: Array) -> dict[str, Array]:
    if model.data_kind == "iq":
        return {"iq": np.stack([values.real, values.imag], axis=-1)}
    return {"values": np.ascontiguousarray(values)}
