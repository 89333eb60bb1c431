"""What every changepoint model shares: its lengths, and the way that a change is reported."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from jodest.changepoint.posterior import Location
from jodest.changepoint.series import MAX_LENGTH, MIN_LENGTH, USUAL_LENGTH, Series, check_length
from jodest.core import (
    Array,
    Caveat,
    Cost,
    Finding,
    InvalidInputError,
    Model,
    Observation,
    Query,
    Simulation,
)

_USUAL_SEGMENT = 50
"""The mean length of a simulated segment, where the caller asks for several changes and gives no length."""
_SHORTEST_SIMULATED = 5
_FIXED_BYTES = 8 << 20
"""Chunks, tables and the reply, whatever the length."""
_COST_BYTES = 64
"""For each value, under a cost whose estimate and C_o need a pass over every location."""
_GAPS = Caveat(
    "gaps", "The thresholds are for a series without gaps. A detector with no `length` allows for them."
)


class Segment(NamedTuple):
    """The values from split `start` up to `stop`, and what was fitted to them."""

    start: int
    stop: int
    parameters: dict[str, Any]
    levels: tuple[Any, Any]
    """The fitted mean at the first value and at the last."""


class Change(NamedTuple):
    """One change, given the others."""

    location: Location
    split: int
    tau: float
    posterior_cost: float


def multiple_changes(count: int) -> Caveat:
    """The warning that the single answer leaves changes out."""
    return Caveat(
        "multiple_changes",
        f"The series seems to change {count} times, or to drift. Set `max_detections` to list each change.",
    )


def _with_timestamps(fields: dict[str, Any], timestamps: Sequence[Any]) -> dict[str, Any]:
    """Each index is followed by the timestamp of its row."""
    stamped = {}
    for name, value in fields.items():
        stamped[name] = value
        if name.endswith("_index"):
            stamped[name.replace("_index", "_timestamp")] = None if value is None else timestamps[value]
    return stamped


class ChangepointModel(Model):
    """A model of a series that may change. Subclasses score, search and simulate."""

    max_detections, detections_are = 1000, "changes"
    name: str
    """The definition's `family`."""
    first_tau: int = 1
    dimensions: int = 1
    min_length: int = MIN_LENGTH
    bytes_per_value: int

    def __init__(self, cost: Cost, length: int | None) -> None:
        self.cost, self.length = cost, length
        self._length_is_default = False
        if length is not None:
            self.shape = (length,) if self.dimensions == 1 else (length, self.dimensions)

    @abstractmethod
    def _with_length(self, length: int) -> Self: ...

    @abstractmethod
    def _answer(
        self, observation: Observation, maximum_likelihood: bool, with_posterior: bool, query: Query | None
    ) -> Finding:
        """The single answer; and, for a query with `max_detections`, the list of every change."""

    @abstractmethod
    def _draw_segments(self, rng: np.random.Generator, edges: Array) -> Array:
        """A series with an evident change at each of the inner `edges`."""

    def examine(
        self, observation: Observation, *, maximum_likelihood: bool = False, with_posterior: bool = False
    ) -> Finding:
        return self._answer(observation, maximum_likelihood, with_posterior, None)

    def detect_all(self, observations: Sequence[Observation], query: Query) -> list[Finding]:
        return [
            self._answer(observation, query.maximum_likelihood, query.with_posterior, query)
            for observation in observations
        ]

    def _read(self, observation: Observation, copy: bool = False) -> tuple[Series, list[Caveat]]:
        series = Series.of(observation, self.dimensions, self.min_length, copy)
        if self.length not in (None, series.length):
            raise InvalidInputError(
                f"This detector takes series of {self.length} values; got {series.length}."
            )
        return series, [_GAPS] if self.length and series.positions is not None else []

    def _change(self, series: Series, location: Location, maximum_likelihood: bool) -> Change:
        return Change(location, *location.estimate(series, self.cost, maximum_likelihood))

    def _finding(
        self, series: Series, change: Change, before: Segment, after: Segment, size: int, /, **fields: Any
    ) -> Finding:
        """`fields` are added to the estimate."""
        location, split = change.location, change.split
        low, high = location.interval()
        low, high = min(low, split), max(high, split)
        estimate = {
            "tau": change.tau,
            "first_changed_index": series.index(split),
            "last_unchanged_index": series.index(split - 1) if split else None,
            "credible_interval": [series.position(low), series.position(high)],
            **fields,
            "before": before.parameters,
            "after": after.parameters,
            "segments": [
                {
                    "first_index": series.index(start),
                    "last_index": series.index(stop - 1),
                    "first_level": levels[0],
                    "last_level": levels[1],
                }
                for start, stop, _, levels in (before, after)
                if stop > start
            ],
        }
        if (timestamps := series.timestamps) is not None:
            estimate, *segments = (
                _with_timestamps(each, timestamps) for each in (estimate, *estimate["segments"])
            )
            estimate["segments"] = segments
            estimate["credible_timestamps"] = [timestamps[series.index(end)] for end in (low, high)]
        ratios = location.log_likelihood_ratio, location.max_log_likelihood_ratio
        return Finding(*ratios, change.posterior_cost, estimate, size)

    def _completed(
        self, finding: Finding, series: Series, warnings: list[Caveat], shown: Location | None, **fields: Any
    ) -> Finding:
        """With its warnings, one of each kind, and the posterior of `shown`."""
        if not (warnings or shown or fields):
            return finding
        posterior = None if shown is None else shown.binned(series, self.first_tau)
        distinct = list({warning.code: warning for warning in warnings}.values())
        return replace(finding, warnings=distinct, posterior=posterior, **fields)

    def simulate_several(self, rng: np.random.Generator, count: int) -> Simulation:
        """Changes at random locations, no closer than half of their mean spacing."""
        length = self.length or USUAL_LENGTH
        if self.length is None or self._length_is_default:
            length = max(length, _USUAL_SEGMENT * (count + 1))
        if length < (needed := _SHORTEST_SIMULATED * (count + 1)):
            raise InvalidInputError(
                f"{count} changes need a series of at least {needed} values; the length is {length}."
            )
        spacing = max(length // (2 * (count + 1)), _SHORTEST_SIMULATED)
        spare = np.sort(rng.integers(0, length - spacing * (count + 1) + 1, count))
        splits = spare + spacing * np.arange(1, count + 1)
        return Simulation(self._draw_segments(rng, np.r_[0, splits, length])[None], splits)

    def working_bytes(self, shape: tuple[int, ...], max_detections: int | None = None) -> int:
        length = shape[0] if shape else 0
        if length > MAX_LENGTH:  # It is refused before any array is made.
            return 0
        per_value = self.bytes_per_value * self.dimensions + _COST_BYTES * (self.cost.kind != "zero_one")
        return _FIXED_BYTES + per_value * length

    def label(self, theta: Array) -> dict[str, Any]:
        return {"tau": int(theta)}

    def describe(self) -> dict[str, Any]:
        return {
            "family": self.name,
            "dimensions": self.dimensions,
            "min_length": self.length or self.min_length,
            "max_length": self.length or MAX_LENGTH,
        }

    def at_length(self, length: int | None) -> Model:
        if self.length is None:
            check_length(USUAL_LENGTH if length is None else length, self.min_length)
            model = self._with_length(length or USUAL_LENGTH)
            model._length_is_default = length is None
            return model
        if length not in (None, self.length):
            raise InvalidInputError(
                f"This detector takes series of {self.length} values. Leave `length` out."
            )
        return self
