"""Seeded data from a model, for the library, the route and the command line alike."""

import math
import secrets
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from jodest.core import Array, InvalidInputError, Model
from jodest.detection import check_max_detections
from jodest.schema import Document

_CHUNK_VALUES = 2**20  # A simulator's working arrays are several times the size of what it returns.


class SimulationOptions(Document):
    """What to draw."""

    hypothesis: Literal["H0", "H1"] = "H1"
    """`H1` has a target or a change, drawn from the prior; `H0` has none."""
    seed: int | None = Field(None, ge=0, lt=2**63, strict=True)
    """The same request with the same seed draws the same data. Left out, one is drawn and reported."""
    count: int | None = Field(None, ge=1, strict=True)
    """Draws a batch of this many."""
    length: int | None = Field(None, ge=1, strict=True)
    """Of a series, where the detector takes any length."""
    targets: int | None = Field(None, ge=0, strict=True)
    """How many targets each frame holds. A frame's truth is then a list of them."""
    changes: int | None = Field(None, ge=0, strict=True)
    """How many changes each series holds. A series' truth is then a list of them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.targets is not None and self.changes is not None:
            raise ValueError("Give `targets` for a radar or `changes` for a series, not both")
        if self.hypothesis == "H0" and (self.targets or self.changes):
            raise ValueError("Under H0 there is no target and no change. Leave `hypothesis` out")
        return self


class Draw(NamedTuple):
    """Observations along the first axis, and the truth of each as JSON. `truths` is empty under plain H0."""

    data: Array
    truths: list[Any]
    seed: int


def draw(model: Model, options: SimulationOptions, check_size: Callable[[int], object] = bool) -> Draw:
    """Simulates. `check_size` is told how many values that takes before they are made, and may raise."""
    seed = secrets.randbits(32) if options.seed is None else options.seed
    count, several = options.count or 1, _several(model, options)
    check_size(count * (options.length or 1))
    model = model.at_length(options.length)
    size = math.prod(model.shape or model.simulate(np.random.default_rng(0), 1, False).data.shape[1:])
    check_size(count * size)

    rng = np.random.default_rng(seed)
    if several is not None and several > 1:
        parts = [model.simulate_several(rng, several) for _ in range(count)]
    else:
        present, chunk = options.hypothesis == "H1" and several != 0, max(_CHUNK_VALUES // size, 1)
        parts = [model.simulate(rng, min(chunk, count - start), present) for start in range(0, count, chunk)]
    truths: list[Any] = [model.label(each) for part in parts if part.truth is not None for each in part.truth]
    if several is not None:
        truths = [truths[index * several : (index + 1) * several] for index in range(count)]
    data = parts[0].data if len(parts) == 1 else np.concatenate([part.data for part in parts])
    return Draw(data, truths, seed)


def _several(model: Model, options: SimulationOptions) -> int | None:
    name, number = ("changes", options.changes) if options.targets is None else ("targets", options.targets)
    fitting = "targets" if model.data_kind == "iq" else "changes"
    if number is not None and name != fitting:
        raise InvalidInputError(f"This detector looks for {fitting}. Give `{fitting}`, not `{name}`.")
    check_max_detections(model, number, name, least=0)
    return number
