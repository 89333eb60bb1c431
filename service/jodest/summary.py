"""A result in plain words, for the reply's `summary`, the terminal, the console and the plots.

Everything here reads plain JSON: a detection's reply, and the description of the detector that gave it.
"""

import json
import math
from collections.abc import Mapping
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


def subject(description: Json) -> Subject:
    """The nouns for this detector's findings."""
    return _SUBJECTS.get(description["kind"], Subject("signal", "estimate"))


def detections(result: Json) -> list[Json]:
    """Everything that a reply found, whether or not a list was asked for."""
    return result.get("detections") or ([] if result["decision"] == "H0" else [result])


def summarize(result: Json, description: Json) -> str:
    """The verdict. Its first line stands alone as a headline, and the lines after it give the reasons."""
    thing, request = subject(description).thing, description["calibration"]["request"]
    if result["decision"] == "H0":
        reason = "too weak, or the estimate too vague," if request["rule"] == "single_step" else "too weak"
        return (
            f"No {thing} found (H0).\n"
            f"The evidence is {reason} to call one at a false-alarm rate of {number(request['alpha'])}."
        )
    found, limit = detections(result), _limit(result, description)
    if len(found) > 1:
        lines = [f"{len(found)} {thing}s found."]
        lines += [
            f"{rank}. {_where(entry, description)} {_cost(entry, description)} ({entry['decision']})."
            for rank, entry in enumerate(found, 1)
        ]
        return "\n".join([*lines, _tally(found, limit)])

    verdict = _cost(result, description)
    quantity = subject(description).quantity
    if limit is None:
        verdict += " (H1r). This calibration sets no limit on it."
    elif result["decision"] == "H1r":
        verdict += f". That is within the limit of {limit}, so the {quantity} counts as reliable (H1r)."
    else:
        verdict += f". That is over the limit of {limit}, so do not trust the {quantity} (H1u)."
    return f"{_where(result, description)}\n{verdict}"


def brief(detection: Json, description: Json) -> str:
    """One detection on one line, for a list."""
    return f"{_where(detection, description)} {_cost(detection, description)}."


def cost_reading(cost: float, description: Json) -> tuple[str, str]:
    """The name of a posterior cost in this detector's terms, and its size with its unit."""
    cost, kind = max(cost, 0.0), description["cost"]["kind"]
    if kind == "zero_one":
        return "chance that it is not exactly there", percent(cost)
    if kind == "window":
        return f"chance that it is off by more than {description['cost']['tolerance']:,}", percent(cost)
    name, error = ("RMS error", math.sqrt(cost)) if kind == "squared" else ("mean error", cost)
    if description["kind"] == "mimo_radar":
        return name, length(error)
    return name, number(error) + (" samples" if description["kind"] == "changepoint" else "")


def _tally(found: list[Json], limit: str | None) -> str:
    if limit is None:
        return "This calibration sets no limit on the error, so every detection is H1r."
    if doubtful := sum(entry["decision"] == "H1u" for entry in found):
        return f"Do not trust {doubtful} of these estimates (H1u): the limit is {limit}."
    return f"All are within the limit of {limit}, so they count as reliable (H1r)."


def _limit(result: Json, description: Json) -> str | None:
    """λ in words. The single-step rule's λ bounds the cost too, since it detects only where C_o < λ."""
    limit = result["thresholds"]["lambda"]
    return None if limit is None else cost_reading(limit, description)[1]


def _cost(detection: Json, description: Json) -> str:
    name, size = cost_reading(detection["posterior_cost"], description)
    return f"The {name} is {size}"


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
