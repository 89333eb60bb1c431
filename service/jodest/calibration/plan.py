"""How a request is to be sampled: the method and the trial counts. No clock has a say, so they repeat."""

import math
from dataclasses import dataclass

from jodest.calibration.intervals import Z, rounded_up
from jodest.calibration.request import MAX_TRIALS, CalibrationRequest
from jodest.calibration.result import Sampling
from jodest.core import Array, InvalidInputError, LimitError, Model, Stratum, UnreachableError

AIMED_PRECISION = 0.1
DEFAULT_PRECISION = 0.2
# Weighted trials misjudge their own error when few carry the weight; this asks for about 25.
_LOOSEST_WEIGHTED = 0.4
_FEWEST_WEIGHTED = 500
_FEWEST_FALSE_ALARMS = 10
_FEWEST_RECORDED_ALARMS = 5
_AMPLE_FALSE_ALARMS = 100
_COMMON = 0.01  # Weights gain little on events this common.

# CPU seconds that a request with no `trials` or `precision` may spend, before the held-out half.
_NULL_BUDGET = 20.0
_PRESENT_BUDGET = 6.0
_MOST_PRESENT = 200_000


@dataclass(frozen=True, slots=True)
class Plan:
    sampling: Sampling
    null_trials: int
    """For each null law. Importance sampling starts here, and goes on until it is precise enough."""
    present_trials: int
    """For each stratum."""
    affordable: int
    """Trials for each null law within the budget."""
    most: int
    """Trials for each null law at which importance sampling gives up."""
    plain_instead: int | None = None
    """The plain trials to turn to, if weighted ones prove to be worth less; None where that is not open."""


def nulls_of(stratum: Stratum) -> tuple[Model, ...]:
    return stratum.model, *stratum.other_nulls


def held_out(trials: int) -> int:
    return trials // 2


def check_request(model: Model, request: CalibrationRequest, background: Array | None = None) -> None:
    """Raises what can be told without simulating."""
    if request.null == "recorded":
        check_recorded(0 if background is None else len(background), request.alpha)
    make_plan(model.strata(), request)


def check_recorded(frames: int, alpha: float) -> None:
    if not frames:
        raise InvalidInputError(
            'This detector has no recorded frames for `"null": "recorded"`. Upload target-free frames as its '
            "background first, or leave `null` out."
        )
    setting = frames - frames // 3
    if setting * alpha < _FEWEST_RECORDED_ALARMS - 1e-9:
        needed = math.ceil(1.5 * _FEWEST_RECORDED_ALARMS / alpha)
        smallest = rounded_up(_FEWEST_RECORDED_ALARMS / setting)
        other = f", or ask for an `alpha` of at least {smallest:g}" if smallest <= 0.5 else ""
        raise UnreachableError(
            f"α = {alpha:g} needs {needed:,} recorded frames beside those that the detector learns from, and "
            f"it has at most {frames:,}. Upload more, calibrate on simulated noise{other}."
        )


def required_precision(request: CalibrationRequest) -> float:
    """What importance sampling must reach."""
    return request.precision or (DEFAULT_PRECISION if request.trials is None else _LOOSEST_WEIGHTED)


def is_always_plain(request: CalibrationRequest) -> bool:
    """Whether the request takes no weighted trials, whatever the model and the rule."""
    if request.sampling != "auto":
        return request.sampling == "plain"
    ample = request.precision is None and (request.trials or 0) * request.alpha >= _AMPLE_FALSE_ALARMS
    return ample or request.null == "recorded" or request.alpha >= _COMMON


def plain_trials(alpha: float, precision: float) -> int:
    """Solves precision·α = z·√(α(1 − α)/n), with one false alarm to spare for rounding."""
    return math.ceil(((Z / precision) ** 2 * (1 - alpha) + 1) / alpha)


def make_plan(strata: tuple[Stratum, ...], request: CalibrationRequest) -> Plan:
    nulls = [null for stratum in strata for null in nulls_of(stratum)]
    most = MAX_TRIALS // len(nulls)
    affordable = min(int(_NULL_BUDGET / sum(null.trial_cost for null in nulls)), most)
    if request.trials and request.trials > most:
        raise LimitError(
            f"This detector is calibrated under {len(nulls)} null laws, so `trials` may be at most {most:,}."
        )
    present = request.trials or _within(
        _PRESENT_BUDGET / sum(stratum.model.trial_cost for stratum in strata), 2_000, 20_000
    )
    present = min(present, _MOST_PRESENT, 2 * _MOST_PRESENT // len(strata))

    if request.null == "recorded":
        if len(strata) > 1:
            raise InvalidInputError(
                "Recorded data cannot calibrate a detector of many sizes. Leave `null` out."
            )
        return Plan("recorded", 0, present, 0, 0)

    plain = _plain_count(request, affordable)
    if _takes_importance(request, all(null.has_tail_trials for null in nulls), affordable):
        if request.trials and request.trials < _FEWEST_WEIGHTED and request.precision is None:
            raise UnreachableError(
                f"{request.trials} trials cannot certify α = {request.alpha:g}, even with importance "
                "sampling. Leave `trials` out, or ask for a few thousand."
            )
        is_open = request.sampling == "auto" and request.trials is None and plain <= most
        if request.precision is None:
            most = request.trials or min(most, max(20 * affordable, 100_000))
        first = max(request.trials or _within(affordable / 2, 2_000, 20_000), _FEWEST_WEIGHTED)
        return Plan("importance", first, present, affordable, most, plain if is_open else None)
    _check_plain(request, plain, most)
    return Plan("plain", plain, present, affordable, most)


def _plain_count(request: CalibrationRequest, affordable: int) -> int:
    if request.precision:
        return max(plain_trials(request.alpha, request.precision), request.trials or 0)
    aimed = max(plain_trials(request.alpha, AIMED_PRECISION), 10_000)
    return request.trials or _within(affordable, plain_trials(request.alpha, DEFAULT_PRECISION), aimed)


def _takes_importance(request: CalibrationRequest, available: bool, affordable: int) -> bool:
    if request.sampling == "importance" and not available:
        raise InvalidInputError("This model has no importance sampling. Leave `sampling` out.")
    if not available or is_always_plain(request):
        return False
    if request.sampling == "importance" or (request.trials and request.precision is None):
        return True
    # Weighted trials may leave the single-step test short of its α, so it keeps to plain ones for longer.
    enough = DEFAULT_PRECISION if request.rule == "single_step" else AIMED_PRECISION
    return plain_trials(request.alpha, request.precision or enough) > max(affordable, request.trials or 0)


def _check_plain(request: CalibrationRequest, trials: int, most: int) -> None:
    alpha = request.alpha
    fewest = math.ceil(_FEWEST_FALSE_ALARMS / alpha - 1e-6)
    if fewest <= trials <= most:
        return
    mend = "Leave `sampling` out, or ask" if request.sampling == "plain" else "Ask"
    if trials < fewest <= most:
        raise UnreachableError(
            f"{trials:,} plain trials cannot certify α = {alpha:g}: fewer than {_FEWEST_FALSE_ALARMS} "
            f"would be false alarms. {mend} for at least {fewest:,} `trials`."
        )
    precision = request.precision or DEFAULT_PRECISION
    smallest = rounded_up(((Z / precision) ** 2 + 1) / most)
    raise UnreachableError(
        f"α = {alpha:g} to a precision of {precision:g} takes {plain_trials(alpha, precision):,} plain "
        f"trials, and this detector's limit is {most:,}. {mend} for an `alpha` of at least {smallest:g}"
        + (" and leave `trials` out." if request.trials else ".")
    )


def _within(value: float, low: int, high: int) -> int:
    return max(low, min(int(value), high))
