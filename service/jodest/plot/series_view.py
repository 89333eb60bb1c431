"""A series and its changes at a size that can be drawn: the `series` in a reply's `posterior`.

The console and the plots both draw from this, so that neither has to put rows in order of time.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jodest.core import Array, Observation
from jodest.summary import Json, detections

# About one for each pixel across a picture.
MAX_BINS = 1000


def series_view(observation: Observation, result: Json, quantity: str = "") -> dict[str, Any]:
    """The range of the first dimension in each bin, with every change, interval and segment.

    Horizontal positions are times where every row has one, and otherwise indices.
    """
    values, axis = observation.values, _TimeAxis(observation)
    length, bins = len(values), min(len(values), MAX_BINS)
    starts = np.arange(bins) * length // bins
    values = values.reshape(length, -1)[slice(None) if axis.order is None else axis.order, 0]
    view = {
        "length": length,
        "quantity": quantity,
        "scale": axis.scale,
        "index": axis.rows(starts).tolist(),
        "x": axis.at(starts),
        "low": _with_nulls(np.fmin.reduceat(values, starts)),
        "high": _with_nulls(np.fmax.reduceat(values, starts)),
        "changes": [
            _change(found, axis) for found in detections(result) if "credible_interval" in found["estimate"]
        ],
    }
    if observation.timestamps is not None:
        view["timestamps"] = [observation.timestamps[row] for row in axis.rows(starts).tolist()]
    if "tau" in (posterior := result.get("posterior") or {}):
        view["posterior_edges"] = axis.at(np.subtract([*posterior["tau"], length], 1))
    return view


class _TimeAxis:
    """Where each value is drawn. A rank counts in order of time, and a row in the order sent."""

    def __init__(self, observation: Observation) -> None:
        times, self._last = observation.times, len(observation.values) - 1
        self._times = times = times if times is not None and np.isfinite(times).all() else None
        self.scale = "index" if times is None else "date" if observation.dated else "number"
        is_ordered = times is None or bool((times[1:] >= times[:-1]).all())
        self.order = None if times is None or is_ordered else np.argsort(times, kind="stable")

    def rows(self, ranks: ArrayLike) -> Array:
        ranks = np.clip(ranks, 0, self._last)
        return ranks if self.order is None else self.order[ranks]

    def of_rows(self, rows: ArrayLike) -> list[float]:
        x: list[float] = np.asarray(rows if self._times is None else self._times[np.asarray(rows)]).tolist()
        return x

    def at(self, ranks: ArrayLike) -> list[float]:
        return self.of_rows(self.rows(ranks))


def _change(change: Json, axis: _TimeAxis) -> dict[str, Any]:
    """A change at τ lies between the values τ − 1 and τ."""
    estimate = change["estimate"]
    tau, (first, last) = round(estimate["tau"]), estimate["credible_interval"]
    segments = []
    for segment in estimate.get("segments", ()):
        x = axis.of_rows([segment["first_index"], segment["last_index"]])
        levels = [np.ravel(segment[end]).item(0) for end in ("first_level", "last_level")]
        segments.append([list(point) for point in zip(x, levels, strict=True)])
    return {
        "decision": change["decision"],
        "x": sum(axis.at([tau - 1, tau])) / 2,
        "interval": axis.at([first - 1, last]),
        "segments": segments,
    }


def _with_nulls(values: Array) -> list[float | None]:
    """A bin that holds only gaps has no value, and JSON has no NaN."""
    return [None if math.isnan(value) else value for value in values.astype(np.float64).tolist()]
