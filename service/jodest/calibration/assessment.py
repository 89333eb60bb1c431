"""What thresholds achieve on the held-out trials."""

from dataclasses import replace

import numpy as np

from jodest.calibration import intervals
from jodest.calibration.intervals import Z, rounded
from jodest.calibration.nulls import select
from jodest.calibration.result import GlrtBaseline, Interval, Performance, ThresholdValues, TradeOffPoint
from jodest.calibration.samples import StratumTrials
from jodest.core import Floats, Trials
from jodest.core.rules import Rule, Thresholds, detects, trusts

_FRACTIONS = [step / 20 for step in range(1, 21)]
_CURVE_TRIALS = 20_000
_FEWEST_FOR_A_POINT = 10


def performance(stratum: StratumTrials, rule: Rule, alpha: float, thresholds: Thresholds) -> Performance:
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
