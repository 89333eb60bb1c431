"""The sampling method and the number of trials. No clock has a say, so a request always draws the same."""

import math
from dataclasses import dataclass

from jodest.calibration.intervals import Z, rounded_up
from jodest.calibration.schemas import MAX_TRIALS, CalibrationRequest, Sampling
from jodest.core import Array, InvalidInputError, LimitError, Model, Stratum, UnreachableError

# The 95% error of the false-alarm rate, over α: what is sought where it is cheap, and what is required.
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
# Under H1, and in a first round of weighted trials: enough for a steady figure, and no more than is useful.
_USUAL_TRIALS = 2_000, 20_000
# Importance sampling gives up at this many times its budget, and never before this many trials.
_PATIENCE, _LEAST_PATIENCE = 20, 100_000
# False alarms with a low C_o and a modest L are about one weighted trial in 5,000. Fewer might show none.
_FEWEST_LOW_COST = 20_000


@dataclass(frozen=True, slots=True)
class Plan:
    """How one request is to be sampled."""

    sampling: Sampling
    null_trials: int
    """For each null distribution. Importance sampling starts here, and goes on until it is precise enough."""
    present_trials: int
    """For each stratum."""
    affordable: int
    """Trials for each null distribution within the budget."""
    most: int
    """Trials for each null distribution at which importance sampling gives up."""
    plain_instead: int | None = None
    """The plain trials to turn to, if weighted ones prove to be worth less; None where that is not open."""
    low_cost_trials: int = 0
    """The most weighted trials that the single-step test may take to spend all of α; 0 where it cannot."""


def nulls_of(stratum: Stratum) -> tuple[Model, ...]:
    """The null distributions under which α must hold."""
    return stratum.model, *stratum.other_nulls


def plain_beside(weighted: int) -> int:
    """How many plain trials go with weighted ones, to check them and to give the large p-values."""
    return _within(weighted // 8, 500, 4_000)


def held_out(trials: int) -> int:
    """How many more are drawn to measure the result."""
    return trials // 2


def check_request(model: Model, request: CalibrationRequest, background: Array | None = None) -> None:
    """Raises what can be told without simulating."""
    if request.max_error_m is not None and not model.estimates_position:
        raise InvalidInputError(
            "`max_error_m` is for a detector that estimates a position in metres. Give this one `max_cost`."
        )
    if request.null == "recorded":
        check_recorded(0 if background is None else len(background), request.alpha)
    make_plan(model.strata(), request)


def planned_seconds(model: Model, request: CalibrationRequest) -> float:
    """Rough CPU time of the planned trials. Importance sampling goes on for as long as it needs."""
    plan = make_plan(strata := model.strata(), request)
    if plan.sampling != "plain":
        return math.inf
    return sum(
        plan.present_trials * stratum.model.trial_cost
        + plan.null_trials * sum(null.trial_cost for null in nulls_of(stratum))
        for stratum in strata
    )


def check_recorded(frames: int, alpha: float) -> None:
    """Refuses an α that so few recorded frames cannot support."""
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
    """Chooses the sampling and the counts, or raises if the request cannot be met."""
    nulls = [null for stratum in strata for null in nulls_of(stratum)]
    most = MAX_TRIALS // len(nulls)
    affordable = min(int(_NULL_BUDGET / sum(null.trial_cost for null in nulls)), most)
    if request.trials and request.trials > most:
        raise LimitError(
            f"This detector is calibrated under {len(nulls)} null distributions, so `trials` may be at most "
            f"{most:,}."
        )
    present = request.trials or _within(
        _PRESENT_BUDGET / sum(stratum.model.trial_cost for stratum in strata), *_USUAL_TRIALS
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
        patience = min(most, max(_PATIENCE * affordable, _LEAST_PATIENCE))
        if request.precision is None:
            most = request.trials or patience
        first = max(request.trials or _within(affordable / 2, *_USUAL_TRIALS), _FEWEST_WEIGHTED)
        low_cost = 0
        is_covered = request.rule == "single_step" and all(null.tail_covers_low_cost for null in nulls)
        if is_covered and most >= _FEWEST_LOW_COST:
            first, low_cost = max(first, _FEWEST_LOW_COST), min(most, patience)
        return Plan("importance", first, present, affordable, most, plain if is_open else None, low_cost)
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
    fix = "Leave `sampling` out, or ask" if request.sampling == "plain" else "Ask"
    if trials < fewest <= most:
        raise UnreachableError(
            f"{trials:,} plain trials cannot certify α = {alpha:g}: fewer than {_FEWEST_FALSE_ALARMS} "
            f"would be false alarms. {fix} for at least {fewest:,} `trials`."
        )
    precision = request.precision or DEFAULT_PRECISION
    smallest = rounded_up(((Z / precision) ** 2 + 1) / most)
    raise UnreachableError(
        f"α = {alpha:g} to a precision of {precision:g} takes {plain_trials(alpha, precision):,} plain "
        f"trials, and this detector's limit is {most:,}. {fix} for an `alpha` of at least {smallest:g}"
        + (" and leave `trials` out." if request.trials else ".")
    )


def _within(value: float, low: int, high: int) -> int:
    return max(low, min(int(value), high))


# A round overshoots what seems needed by this much, but grows no faster than its rough estimate warrants.
_SPARE = 1.2
_MOST_GROWTH = 3.0


def trials_needed(request: CalibrationRequest, drawn: int, reached: float) -> float:
    """How many it would take in all, if `drawn` trials have `reached` that precision."""
    return drawn * min(reached / required_precision(request), 1e6) ** 2


def next_round(request: CalibrationRequest, plan: Plan, drawn: int, reached: float) -> int:
    """How many trials to have after the next round; no more than `drawn` if there is to be none."""
    if reached <= required_precision(request):
        if request.trials or request.precision or reached <= AIMED_PRECISION:
            return drawn
        return _towards(drawn * (reached / AIMED_PRECISION) ** 2, drawn, plan.affordable)
    needed = trials_needed(request, drawn, reached)
    # An early estimate of the error is itself rough, so only a hopeless one ends the run early.
    if drawn >= plan.most or (drawn >= 20_000 and needed > 100 * plan.most):
        raise UnreachableError(_uncertified(request, drawn, reached))
    return _towards(needed, drawn, plan.most)


def _towards(needed: float, drawn: int, limit: int) -> int:
    return math.ceil(min(_SPARE * needed, _MOST_GROWTH * drawn, limit))


def _uncertified(request: CalibrationRequest, drawn: int, reached: float) -> str:
    state = "none is near its threshold"
    if reached <= Z:
        needed = rounded_up(trials_needed(request, drawn, reached))
        state = f"its rate is known only to {reached:.0%}, and about {needed:,.0f} trials would be needed"
    fix = "Ask for a larger `alpha`" + (" or a looser `precision`" if reached <= Z else "")
    if request.trials and request.precision is None:
        fix = "Leave `trials` out"
    elif request.sampling == "importance":
        fix += ", or leave `sampling` out"
    start = f"α = {request.alpha:g} cannot be certified: after {drawn:,} importance-sampled trials"
    return f"{start}, {state}. {fix}."
