"""A result in plain words."""

import json
import math
from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from jodest.cli.wording import length, number, percent, position, resolved
from jodest.io import Item
from jodest.service import Detector

Result: TypeAlias = dict[str, Any]

_SUBJECTS = {"mimo_radar": ("target", "position"), "changepoint": ("change", "place")}


class Verdicts:
    def __init__(self, detector: Detector) -> None:
        self._kind, self._cost = detector.summary()["kind"], detector.model.cost
        self._thing, self._place = _SUBJECTS.get(self._kind, ("signal", "estimate"))
        self._noun = "frames" if detector.model.data_kind == "iq" else "series"
        request = detector.describe()["calibration"]["request"]
        self._rule, self._alpha = request["rule"], request["alpha"]

    def headline(self, result: Result) -> str:
        if result["decision"] == "H0":
            return f"No {self._thing} found"
        if result["decision"] == "H1r":
            return f"A {self._thing}, and its {self._place} is reliable"
        return f"A {self._thing}, but do not trust its {self._place}"

    def explanation(self, result: Result, item: Item) -> str:
        if result["decision"] == "H0":
            reason = "too weak, or the estimate too vague," if self._rule == "single_step" else "too weak"
            return f"The evidence is {reason} to call one at a false-alarm rate of {number(self._alpha)}."
        estimate, limit = result["estimate"], result["thresholds"]["lambda"]
        if "credible_interval" in estimate:
            what = estimate.get("change", "series").replace("_", " ")
            where = f"The {what} changed at {_change(estimate)}{_interval(estimate, item)}."
        else:
            where = (
                f"{'It is at' if result['decision'] == 'H1r' else 'The best guess is'} {_estimate(result)}."
            )
        name, cost = self._reading(result["posterior_cost"])
        if limit is not None and self._rule == "two_step":
            side = "within" if result["decision"] == "H1r" else "over"
            cost += f", {side} the limit of {self._reading(limit)[1]}"
        return f"{where} {name}: {cost}."

    def facts(self, result: Result, item: Item) -> list[tuple[str, str]]:
        estimate = result["estimate"] or {}
        facts = [(side.title(), _law(estimate[side])) for side in ("before", "after") if estimate.get(side)]
        evidence = f"log L = {number(result['log_likelihood_ratio'], 4)}"
        if result["p_value"] is not None:
            evidence += f", p-value {number(result['p_value'], 2)}"
        return [*facts, ("Evidence", evidence), ("Data", self._data(item))]

    def names(self, result: Result) -> list[str]:
        """What tells this result from the others."""
        names = {name: str(result[name]) for name in ("file", "frame_id", "frame_time") if name in result}
        if isinstance(result.get("frame_id"), int):
            names["frame_id"] = f"{'frame' if self._noun == 'frames' else 'series'} {result['frame_id']}"
        return list(names.values())

    def line(self, result: Result) -> str:
        if result["decision"] == "H0":
            found = f"no {self._thing}"
        else:
            name, cost = self._reading(result["posterior_cost"])
            found = f"{self._thing} at {_estimate(result)}. {name}: {cost}"
        return "  ".join([*self.names(result), f"{result['decision']:<3}", found])

    def summary(self, decisions: Counter[str]) -> str:
        return (
            f"{decisions.total():,} {self._noun}: {decisions['H1r']:,} with a {self._thing} and a reliable "
            f"{self._place} (H1r), {decisions['H1u']:,} with a doubtful one (H1u), {decisions['H0']:,} with "
            "none (H0)."
        )

    def _reading(self, cost: float) -> tuple[str, str]:
        """The name of a posterior cost, and its size."""
        cost, kind = max(cost, 0.0), self._cost.kind
        if kind == "zero_one":
            return "Chance of a wrong place", percent(cost)
        if kind == "window":
            return f"Chance of missing by over {number(self._cost.tolerance)}", percent(cost)
        name, error = ("RMS error", math.sqrt(cost)) if kind == "squared" else ("Mean error", cost)
        if self._kind == "mimo_radar":
            return name, length(error)
        return name, number(error) + (" samples" if self._kind == "changepoint" else "")

    def _data(self, item: Item) -> str:
        """What was read, so that a wrong column or date shows."""
        values, times = item.observation.values, item.observation.timestamps
        if self._noun == "frames":
            time = "" if item.frame_time is None else f", at {item.frame_time}"
            return " × ".join(map(str, values.shape)) + f" samples{time}"
        gaps = int(np.isnan(values.reshape(len(values), -1)).any(axis=1).sum())
        return (
            f"{len(values):,} values"
            + (f" of {item.quantity}" if item.quantity else "")
            + (f", {gaps:,} of them missing" if gaps else "")
            + (f", from {times[0]} to {times[-1]}" if times and None not in (times[0], times[-1]) else "")
        )


def _estimate(result: Result) -> str:
    estimate = result["estimate"]
    if "credible_interval" in estimate:
        return _change(estimate)
    if "position_m" not in estimate:
        return json.dumps(estimate)
    text = position(estimate["position_m"], math.sqrt(max(result["posterior_cost"], 0.0)))
    if "latitude_deg" in estimate:
        text += f": latitude {estimate['latitude_deg']:.6f}°, longitude {estimate['longitude_deg']:.6f}°"
    return text


def _change(estimate: dict[str, Any]) -> str:
    time = estimate.get("first_changed_timestamp")
    return ("" if time is None else f"{time}, ") + f"index {estimate['first_changed_index']}"


def _interval(estimate: dict[str, Any], item: Item) -> str:
    ends, times = estimate["credible_interval"], item.observation.timestamps
    if ends[0] == ends[1]:
        return ""
    if times and None not in (times[ends[0]], times[ends[1]]):
        ends = [times[end] for end in ends]
    return f" (95% interval: {ends[0]} to {ends[1]})"


def _law(parameters: dict[str, Any]) -> str:
    """A mean of a billion may have moved by one, so it is given to a hundredth of the spread."""
    spread = float(np.min(parameters.get("std") or 0.0))
    texts = []
    for name, values in parameters.items():
        if values is not None and not (name == "slope" and values == 0):
            step = spread / 100 if name == "mean" else None
            parts = [
                resolved(value, step) if step else number(value, 4) for value in np.ravel(values).tolist()
            ]
            texts.append(f"{name} {' / '.join(parts)}")
    return ", ".join(texts)
