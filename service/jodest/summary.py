"""A result in plain words, for the reply's `summary`, the terminal, the console and the plots.

Everything here reads plain JSON: a detection's reply, and the description of the detector that gave it.
"""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jodest.formatting import length, number, percent, position, printable, vector

Json: TypeAlias = Mapping[str, Any]

# A timestamp may be any text, and a summary is to stay short.
_LONGEST_TIMESTAMP = 40


class Subject(NamedTuple):
    """What a detector looks for, and what it estimates about it."""

    thing: str
    quantity: str


_SUBJECTS = {"mimo_radar": Subject("target", "position"), "changepoint": Subject("change", "location")}
_ANY_SUBJECT = Subject("signal", "estimate")
_COST_NAMES = {
    "squared": "RMS error",
    "absolute": "mean error",
    "zero_one": "chance that it is not exactly there",
}


def subject(description: Json) -> Subject:
    """The nouns for this detector's findings."""
    return _SUBJECTS.get(description["kind"], _ANY_SUBJECT)


def detections(result: Json) -> list[Json]:
    """Everything that a reply found, whether or not a list was asked for."""
    return result.get("detections") or ([] if result["decision"] == "H0" else [result])


def summarize(result: Json, description: Json) -> str:
    """The verdict. Its first line stands alone as a headline, and the lines after it give the reasons."""
    request, cost = description["calibration"]["request"], description["cost"]
    if result["decision"] == "H0":
        return _nothing_found(description["kind"], request["rule"], request["alpha"])
    limit = result["thresholds"]["lambda"]
    if len(found := result.get("detections") or ()) > 1:
        lines = [f"{len(found)} {subject(description).thing}s found."]
        for rank, entry in enumerate(found, 1):
            lines.append(f"{rank}. {brief(entry, description).removesuffix('.')} ({entry['decision']}).")
        return "\n".join(
            [*lines, _tally(found, None if limit is None else cost_reading(limit, description)[1])]
        )
    verdict = _against_limit(result["decision"], limit, description["kind"], cost["kind"])
    name, size = cost_reading(result["posterior_cost"], description)
    return f"{_where(result, description)}\nThe {name} is {size}{verdict}"


def brief(detection: Json, description: Json) -> str:
    """One detection on one line, for a list."""
    name, size = cost_reading(detection["posterior_cost"], description)
    return f"{_where(detection, description)} The {name} is {size}."


def cost_reading(cost: float, description: Json) -> tuple[str, str]:
    """The name of a posterior cost in this detector's terms, and its size with its unit."""
    kind = description["cost"]["kind"]
    name = _COST_NAMES.get(kind) or f"chance that it is off by more than {description['cost']['tolerance']:,}"
    return name, _cost_size(cost, description["kind"], kind)


def _cost_size(cost: float, model_kind: str, cost_kind: str) -> str:
    if cost_kind in ("zero_one", "window"):
        return percent(cost)
    error = math.sqrt(max(cost, 0.0)) if cost_kind == "squared" else cost
    if model_kind == "mimo_radar":
        return length(error)
    return number(error) + (" samples" if model_kind == "changepoint" else "")


# These two are the same for every reply under one calibration, and a reply takes only some tens of µs.
@functools.lru_cache
def _nothing_found(model_kind: str, rule: str, alpha: float) -> str:
    reason = "too weak, or the estimate too vague," if rule == "single_step" else "too weak"
    return (
        f"No {_SUBJECTS.get(model_kind, _ANY_SUBJECT).thing} found (H0).\n"
        f"The evidence is {reason} to call one at a false-alarm rate of {number(alpha)}."
    )


@functools.lru_cache
def _against_limit(decision: str, limit: float | None, model_kind: str, cost_kind: str) -> str:
    """The single-step rule's λ is a limit too, since that rule detects only where C_o < λ."""
    if limit is None:
        return " (H1r). This calibration sets no limit on it."
    size, quantity = (
        _cost_size(limit, model_kind, cost_kind),
        _SUBJECTS.get(model_kind, _ANY_SUBJECT).quantity,
    )
    if decision == "H1r":
        return f". That is within the limit of {size}, so the {quantity} counts as reliable (H1r)."
    return f". That is over the limit of {size}, so do not trust the {quantity} (H1u)."


def _tally(found: Sequence[Json], limit: str | None) -> str:
    if limit is None:
        return "This calibration sets no limit on the error, so every detection is H1r."
    if doubtful := sum(entry["decision"] == "H1u" for entry in found):
        return f"Do not trust {doubtful} of these estimates (H1u): the limit is {limit}."
    return f"All are within the limit of {limit}, so they count as reliable (H1r)."


def _where(detection: Json, description: Json) -> str:
    estimate = detection["estimate"]
    if "credible_interval" in estimate:
        return _change(estimate)
    if "position_m" in estimate:
        return _target(detection)
    return f"A {subject(description).thing}, estimated as {json.dumps(estimate)}."


def _target(detection: Json) -> str:
    estimate = detection["estimate"]
    where = position(estimate["position_m"], math.sqrt(max(detection["posterior_cost"], 0.0)))
    text = f"A target at {where}" if detection["decision"] == "H1r" else f"A target, perhaps at {where}"
    if "latitude_deg" in estimate:
        text += f", latitude {estimate['latitude_deg']:.6f}°, longitude {estimate['longitude_deg']:.6f}°"
    if velocity := estimate.get("velocity_m_s"):
        covariance = estimate["state_covariance"]
        variance = sum(covariance[-axis][-axis] for axis in range(1, len(velocity) + 1))
        error = math.sqrt(max(variance, 0.0))
        text += f", moving at {vector(velocity, error)} ± {number(error, 2)} m/s"
    return f"{text}."


def _change(estimate: Json) -> str:
    what = f"A change in {estimate['change'].replace('_', ' ')}" if estimate.get("change") else "A change"
    index, time = estimate["first_changed_index"], estimate.get("first_changed_timestamp")
    best = f"index {index}" if time is None else f"{_timestamp(time)} (index {index})"
    first, last = estimate["credible_interval"]
    if first == last:
        return f"{what} at {best}."
    times = estimate.get("credible_timestamps")
    span = (
        " and ".join(map(_timestamp, times)) if times and None not in times else f"index {first} and {last}"
    )
    return f"{what} between {span} (95% interval), most likely at {best}."


def _timestamp(time: object) -> str:
    return printable(str(time).removesuffix("T00:00:00"))[:_LONGEST_TIMESTAMP]
