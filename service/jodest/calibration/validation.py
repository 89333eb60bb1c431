"""What thresholds achieve on the held-out trials, and the reasons to refuse them or to warn."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jodest.calibration import intervals
from jodest.calibration.intervals import Z, rounded
from jodest.calibration.null_distribution import select
from jodest.calibration.schemas import (
    CalibrationRequest,
    CalibrationWarning,
    GlrtBaseline,
    Interval,
    Performance,
    Sampling,
    ThresholdValues,
    TradeOffPoint,
)
from jodest.calibration.thresholds import StratumTrials
from jodest.core import Floats, Trials, UnreachableError
from jodest.core.rules import Rule, Thresholds, detects, trusts

_FRACTIONS = [step / 20 for step in range(1, 21)]
_CURVE_TRIALS = 20_000
_FEWEST_FOR_A_POINT = 10


def performance(stratum: StratumTrials, rule: Rule, alpha: float, thresholds: Thresholds) -> Performance:
    """What the thresholds achieve on the held-out trials."""
    present, solver = stratum.held_out.present, stratum.solver(alpha)
    reliable = trusts(rule, present, thresholds)
    whole = (
        detects(rule, present, thresholds)
        if rule == "glrt"
        else detects("two_step", present, solver.at("two_step"))
    )
    loss, cost = (column[reliable] for column in _loss_and_cost(rule, present))
    precision = stratum.setting.precision(rule, thresholds.lambda_, alpha)
    return Performance(
        size=stratum.size,
        thresholds=ThresholdValues.of(thresholds),
        false_alarm_rate=_false_alarm_rate(stratum, rule, alpha, thresholds),
        detection_rate=intervals.share(detects(rule, present, thresholds)),
        reliable_rate=intervals.share(reliable),
        reliable_fraction=intervals.proportion(reliable.sum() / whole.sum(), whole.sum())
        if whole.any()
        else None,
        conditional_cost=intervals.mean(loss),
        mean_posterior_cost=intervals.mean(cost),
        cost_ratio=intervals.ratio_of_means(loss, cost),
        min_beta=rounded(1 - solver.detected().mean()),
        precision=rounded(precision),
        effective_sample_size=rounded(_effective_size(stratum, rule, alpha, thresholds)),
    )


def glrt_baseline(stratum: StratumTrials, alpha: float) -> GlrtBaseline | None:
    """The GLRT at the same α. None where these trials cannot set its threshold."""
    thresholds = stratum.solver(alpha).at("glrt")
    if thresholds.log_gamma is None or stratum.setting.precision("glrt", None, alpha) > 1:
        return None
    figures = performance(stratum, "glrt", alpha, thresholds)
    return GlrtBaseline(
        log_gamma=thresholds.log_gamma,
        false_alarm_rate=figures.false_alarm_rate,
        detection_rate=figures.detection_rate,
        conditional_cost=figures.conditional_cost,
    )


def trade_off(stratum: StratumTrials, rule: Rule, alpha: float) -> list[TradeOffPoint]:
    """The error of the H1r answers against their share, as λ varies."""
    present, solver = stratum.held_out.present, stratum.solver(alpha)
    if rule == "single_step":  # Each point is a search for λ, which fewer trials make quick.
        solver = replace(solver, present=select(solver.present, slice(_CURVE_TRIALS)))
    else:
        rule = "two_step"
    loss, cost = _loss_and_cost(rule, present)
    points = []
    for fraction in _FRACTIONS:
        thresholds = solver.keeping_fraction(rule, fraction, tolerance=1e-2)
        reliable = trusts(rule, present, thresholds)
        if reliable.sum() >= _FEWEST_FOR_A_POINT:
            point = TradeOffPoint(
                lambda_=thresholds.lambda_ and rounded(thresholds.lambda_),
                reliable_fraction=fraction,
                beta=rounded(1 - reliable.mean()),
                conditional_cost=rounded(loss[reliable].mean()),
                mean_posterior_cost=rounded(cost[reliable].mean()),
            )
            points.append(point)
    return points


def binding_null(stratum: StratumTrials, rule: Rule, thresholds: Thresholds) -> int:
    """The null with the most false alarms. Chosen on held-out trials, its rate there would be biased up."""
    return int(
        np.argmax([null.rate(detects(rule, null.trials, thresholds))[0] for null in stratum.setting.nulls])
    )


def _false_alarm_rate(stratum: StratumTrials, rule: Rule, alpha: float, thresholds: Thresholds) -> Interval:
    null = stratum.held_out.nulls[binding_null(stratum, rule, thresholds)]
    rate, error = null.rate(detects(rule, null.trials, thresholds))
    if error and rate < 1:
        return intervals.proportion(rate, rate * (1 - rate) / error**2)
    if not stratum.plain:
        return intervals.proportion(rate, null.count)
    # No weighted trial is a false alarm. They count for as many plain ones as they do at α.
    return intervals.proportion(rate, _worth(stratum, alpha) * null.count / stratum.setting.nulls[0].count)


def _worth(stratum: StratumTrials, alpha: float) -> float:
    """The plain trials that would fix the likelihood-ratio test's threshold as well as these do."""
    precision = min(stratum.setting.precision("two_step", None, alpha), Z)
    return (Z / precision) ** 2 / alpha


def _effective_size(stratum: StratumTrials, rule: Rule, alpha: float, thresholds: Thresholds) -> float:
    """Kish's (Σw)²/Σw² over the false alarms."""
    null = stratum.setting.nulls[binding_null(stratum, rule, thresholds)]
    weight = null.weight[detects(rule, null.trials, thresholds)] / alpha
    squares = float(weight @ weight)
    return float(weight.sum()) ** 2 / squares if squares else 0.0


def _loss_and_cost(rule: Rule, present: Trials) -> tuple[Floats, Floats]:
    assert present.loss is not None
    assert present.ml_loss is not None
    if rule == "glrt":
        return present.ml_loss, present.ml_posterior_cost
    return present.loss, present.posterior_cost


_SIGMAS = 4.0
_ROUGH_PRECISION = 0.3
_COST_TOLERANCE = 1.25


def confirm_alpha(
    stratum: StratumTrials, request: CalibrationRequest, sampling: Sampling, thresholds: Thresholds
) -> None:
    """Refuses thresholds that other trials contradict. Plain simulated trials cannot, but by chance."""
    if sampling == "plain":
        return
    alpha = request.alpha
    own_error = alpha * stratum.setting.precision(request.rule, thresholds.lambda_, alpha) / 2
    for null in (*stratum.held_out.nulls, *stratum.plain):
        rate, error = null.rate(detects(request.rule, null.trials, thresholds))
        if rate - alpha <= _SIGMAS * math.hypot(error, own_error):
            continue
        start = f"α = {alpha:g} cannot be certified: the threshold gives a false-alarm rate of {rate:.2g} on"
        if sampling == "recorded":
            raise UnreachableError(
                f"{start} the last third of the recorded frames. Their noise changes over time, or some "
                "hold a target. Record again in steady conditions."
            )
        raise UnreachableError(
            f"{start} other trials, so importance sampling misses some false alarms. "
            'Use `"sampling": "plain"`, with an `alpha` that plain trials can reach.'
        )


def warnings(
    request: CalibrationRequest,
    sampling: Sampling,
    strata: Sequence[Performance],
    trials: Sequence[StratumTrials],
) -> Iterator[CalibrationWarning]:
    """Where the calibration falls short of what its request may lead one to expect."""

    def where(test: Callable[[Performance], bool]) -> str | None:
        sizes = [stratum.size for stratum in strata if test(stratum)]
        if len(sizes) in (0, len(strata)):
            return "" if sizes else None
        return f" at size{'s' * (len(sizes) > 1)} {', '.join(map(str, sizes))}"

    precision = max(stratum.precision for stratum in strata)
    if precision > _ROUGH_PRECISION:
        fix = "Upload more recorded frames" if sampling == "recorded" else "Ask for more `trials`"
        yield CalibrationWarning(
            code="rough_threshold",
            message=f"The true false-alarm rate may differ from α by {precision:.0%}. {fix} to narrow that.",
        )
    if (place := where(_understates_error)) is not None:
        yield CalibrationWarning(
            code="cost_understated",
            message=f"The real error is well above the posterior cost{place}, so H1r promises too much. The "
            "model's posterior is approximate, or a fixed grid is too coarse; see `cost_ratio`.",
        )
    if (place := where(lambda stratum: stratum.detection_rate.value < 2 * request.alpha)) is not None:
        yield CalibrationWarning(
            code="no_power",
            message=f"The rule detects little more than it would by chance{place}. Raise α or the signal's "
            "strength, or loosen the second constraint.",
        )
    elif (place := where(lambda stratum: stratum.reliable_rate.value == 0)) is not None:
        fix = "Check that `max_cost` is in the cost's own units, which for a squared cost are squared"
        if request.max_error_m is not None:
            fix = "This radar's error is nearly always above `max_error_m`"
        yield CalibrationWarning(
            code="nothing_reliable",
            message=f"No held-out trial was H1r{place}. {fix}; `trade_off` shows the λ that can be met.",
        )
    if any(_is_floored(request, *pair) for pair in zip(strata, trials, strict=True)):
        yield CalibrationWarning(
            code="alpha_not_spent",
            message="The false-alarm rate is below α, since importance sampling cannot certify a lower γ for "
            "this λ. The second constraint is still met.",
        )
    if request.rule != "glrt" and all(stratum.thresholds.lambda_ is None for stratum in strata):
        yield CalibrationWarning(
            code="no_limit",
            message="No limit was set on the error, so every detection is H1r, however uncertain its "
            "estimate. Give `max_error_m` for a radar, `max_cost`, or a `reliable_fraction` below 1.",
        )
    if sampling == "recorded":
        yield CalibrationWarning(
            code="simulated_targets",
            message="Only the false-alarm rate comes from the recorded frames. The other figures are for "
            "simulated targets in simulated noise.",
        )


def _is_floored(request: CalibrationRequest, stratum: Performance, trials: StratumTrials) -> bool:
    log_gamma, lambda_ = stratum.thresholds.log_gamma, stratum.thresholds.lambda_
    floors = (null.floors(request.rule, lambda_, np.array([request.alpha])) for null in trials.setting.nulls)
    return any(floor[0] == log_gamma for floor in floors)


def _understates_error(stratum: Performance) -> bool:
    ratio = stratum.cost_ratio
    # Twice the interval's reach, since one of many sizes would often stray by chance.
    return ratio is not None and 2 * ratio.low - ratio.value > _COST_TOLERANCE
