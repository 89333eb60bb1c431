"""The figures in a result are true, and its intervals are honest."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from jodest import __version__
from jodest.calibration import CalibrationRequest, calibrate, intervals
from jodest.core import InvalidInputError
from jodest.core.rules import Thresholds
from tests.calibration.models import SQUARED, GaugeSpec, run, true_rates


@pytest.mark.parametrize(
    "fields",
    [
        {"alpha": 0.02, "trials": 3000, "reliable_fraction": 0.5},
        {"alpha": 1e-6, "trials": 2000, "reliable_fraction": 0.5},
    ],
    ids=["plain", "importance"],
)
def test_the_intervals_hold_the_truth_19_times_in_20(fields):
    runs, covered = 100, []
    for seed in range(runs):
        calibration, _ = run(GaugeSpec(proposal="wide"), seed=seed, **fields)
        result = calibration.result
        false_alarms, detected, reliable, cost = true_rates(result.rule, calibration.thresholds())
        claims = [
            (result.false_alarm_rate, false_alarms),
            (result.detection_rate, detected),
            (result.reliable_rate, reliable),
            (result.reliable_fraction, reliable / detected),
            (result.conditional_cost, cost),
            (result.mean_posterior_cost, cost),
            (result.cost_ratio, 1),
        ]
        precise = abs(false_alarms / result.alpha - 1) <= result.precision
        covered.append([precise, *(interval.low <= truth <= interval.high for interval, truth in claims)])
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(1e-3, runs, 0.95)
    assert np.mean(covered) < 0.985  # Intervals that are too wide would say little.


@pytest.mark.parametrize("rule", ["two_step", "single_step"])
def test_the_trade_off_curve_is_that_of_the_rule(rule):
    calibration, kept = run(rule=rule, alpha=0.01, trials=20_000)
    curve = calibration.result.trade_off
    assert [point.reliable_fraction for point in curve] == pytest.approx(np.arange(1, 21) / 20)
    for point in curve[4::5]:
        request = kept.request.model_copy(update={"reliable_fraction": point.reliable_fraction})
        _, _, reliable, cost = true_rates(rule, kept.answer(request).thresholds())
        assert point.beta == pytest.approx(1 - reliable, abs=4 * 0.5 / np.sqrt(10_000))
        assert point.conditional_cost == pytest.approx(cost, rel=4 * 1.7 / np.sqrt(10_000 * reliable))


def test_the_glrt_stands_beside_the_result_at_the_same_alpha():
    glrt = run(alpha=0.01, trials=40_000, reliable_fraction=0.5)[0].result.glrt
    false_alarms, detected, *_ = true_rates("glrt", Thresholds(glrt.log_gamma, None))
    assert false_alarms == pytest.approx(0.01, rel=4 / np.sqrt(400))
    assert glrt.detection_rate.value == pytest.approx(detected, abs=4 * 0.5 / np.sqrt(20_000))


def test_a_result_says_where_it_came_from():
    request = CalibrationRequest(alpha=0.05, trials=2000, seed=7, max_cost=2)
    calibration, _ = calibrate(partial(GaugeSpec().build, SQUARED, None), request, definition_hash="abc")
    result = calibration.result.model_dump(mode="json")
    assert (result["seed"], result["version"], result["definition_hash"]) == (7, __version__, "abc")
    assert result["trials"] == {"h0": 2000, "h1": 2000, "held_out_h0": 1000, "held_out_h1": 1000}
    assert result["thresholds"].keys() == {"log_gamma", "lambda"}
    assert (result["sampling"], result["effective_sample_size"], result["warnings"]) == ("plain", 99, [])


def test_the_held_out_trials_are_not_those_that_set_the_thresholds():
    stratum = run(alpha=0.5, trials=400)[1].strata[0]
    for setting, held_out in [
        (stratum.setting.present, stratum.held_out.present),
        (stratum.setting.nulls[0].trials, stratum.held_out.nulls[0].trials),
    ]:
        assert not np.isin(held_out.posterior_cost, setting.posterior_cost).any()


@pytest.mark.parametrize(
    ("spec", "fields", "code"),
    [
        (GaugeSpec(), {"trials": 200, "max_cost": 9}, "rough_threshold"),
        (GaugeSpec(claimed=0.5), {"max_cost": 9}, "cost_understated"),
        (GaugeSpec(), {}, "no_limit"),
        (GaugeSpec(), {"reliable_fraction": 1}, "no_limit"),
        (GaugeSpec(), {"max_cost": 0.01}, "nothing_reliable"),
        (GaugeSpec(), {"max_cost": 0.01, "rule": "single_step"}, "no_power"),
    ],
)
def test_warnings(spec, fields, code):
    calibration, _ = run(spec, **{"alpha": 0.05, "trials": 4000, **fields})
    assert [warning.code for warning in calibration.result.warnings] == [code]


def test_a_model_that_gives_nan_is_refused():
    with pytest.raises(InvalidInputError, match="NaN or infinity for `log_likelihood_ratio`"):
        run(GaugeSpec(fault="nan"), alpha=0.1, trials=100)


@pytest.mark.parametrize(("hits", "trials"), [(0, 50), (3, 1000), (50, 50)])
def test_a_proportion_has_wilsons_interval(hits, trials):
    interval = intervals.proportion(hits / trials, trials)
    expected = stats.binomtest(hits, trials).proportion_ci(method="wilson")
    assert (interval.low, interval.high) == pytest.approx(expected, rel=1e-3)
