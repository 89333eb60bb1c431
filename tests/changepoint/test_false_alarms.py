"""α holds on fresh series of lengths that were never calibrated."""

from functools import partial

import numpy as np
import pytest

from jodest.calibration import CalibrationRequest, calibrate
from jodest.core import Model
from jodest.core.rules import detects, trusts
from tests.changepoint.cases import ALL, ZERO_ONE, after, autoregression, build, builtin, detect, margin, spec

ALPHA = 0.01
slow = pytest.mark.acceptance


def shipped_rate(name, draw, length, count):
    """Scores in batches, which is what `detect` does for one series and ten times quicker."""
    detector, batch, alarms = builtin(name), max(100_000 // length, 1), []
    while len(alarms) < count:
        rows = draw((batch, length)).astype(float)
        scores = detector.model.evidence(rows).log_likelihood_ratio
        sizes = map(detector.model.family.size, rows)
        alarms += list(scores > [detector.require_calibration().thresholds(size).log_gamma for size in sizes])
    return np.mean(alarms)


def shipped_margin(name, count):
    """The shipped thresholds have a sampling error of their own, which `precision` states at 95%."""
    own = builtin(name).calibration.precision / 1.96
    return margin(ALPHA, count, 1 / (ALPHA * own**2))


@pytest.mark.parametrize("name", ["mean-shift", "variance-shift"])
@pytest.mark.parametrize(
    ("length", "count"),
    [(9, 20_000), (47, 20_000), (333, 10_000), *(pytest.param(n, 20_000, marks=slow) for n in (777, 5003))],
)
def test_gaussian_detectors_reach_alpha(name, length, count):
    rng = np.random.default_rng(length)
    rate = shipped_rate(name, lambda shape: rng.normal(1e3, 7, shape), length, count)
    assert rate == pytest.approx(ALPHA, abs=shipped_margin(name, count))


@slow
@pytest.mark.parametrize(("length", "count"), [(123_457, 4000), (1_500_000, 600)])
def test_p_values_are_uniform_on_very_long_series(length, count):
    rng = np.random.default_rng(length)
    p_values = np.array([detect("mean-shift", rng.standard_normal(length))["p_value"] for _ in range(count)])
    for level in 0.01, 0.1, 0.5:
        assert np.mean(p_values <= level) == pytest.approx(level, abs=margin(level, count))


@pytest.mark.parametrize("rate", [0.3, 1, 4, 40])
@pytest.mark.parametrize("length", [25, 200, pytest.param(3000, marks=slow)])
def test_count_rate_holds_alpha_at_any_rate(rate, length):
    rng = np.random.default_rng(length)
    reached = shipped_rate("count-rate", lambda shape: rng.poisson(rate, shape), length, 5000)
    assert 0 < reached < min(ALPHA + shipped_margin("count-rate", 5000), 0.02)


@pytest.mark.parametrize("coefficient", [0, 0.3, 0.5, 0.8])
@pytest.mark.parametrize(
    ("length", "count"),
    [(200, 1500), *(pytest.param(n, 3000, marks=slow) for n in (12, 40, 90, 1111))],
)
def test_series_holds_alpha_in_autocorrelated_noise(coefficient, length, count):
    rng = np.random.default_rng(length)
    assert (
        shipped_rate("series", lambda shape: autoregression(rng, coefficient, shape), length, count) <= 0.02
    )


@slow
@pytest.mark.parametrize("coefficient", [0, 0.5, 0.8])
def test_series_holds_alpha_through_the_whole_decision(coefficient):
    rows = autoregression(np.random.default_rng(0), coefficient, (2000, 200))
    assert np.mean([detect("series", row)["decision"] != "H0" for row in rows]) <= 0.02


def test_series_finds_a_step_of_one_and_a_half_deviations():
    rng = np.random.default_rng(0)

    def steps(shape):
        return rng.normal([1.5 * after(300, place) for place in rng.integers(30, 271, shape[0])])

    assert shipped_rate("series", steps, 300, 600) > 0.97


@pytest.mark.parametrize("rule", ["two_step", "single_step", "glrt"])
@pytest.mark.parametrize("name", ["mean, both known", "autoregression"])
def test_the_papers_model_meets_its_constraints_under_each_rule(name, rule):
    fields, rng, count = (
        ALL[name] | {"prior": np.linspace(3, 1, 40).tolist()},
        np.random.default_rng(1),
        10_000,
    )
    request = CalibrationRequest(
        rule=rule, alpha=0.05, trials=count, **({} if rule == "glrt" else {"beta": 0.5})
    )
    thresholds = calibrate(partial(spec(**fields).build, ZERO_ONE, None), request)[0].thresholds(40)
    null, changed = (build(**fields).trials(rng, count, present) for present in (False, True))
    rate = detects(rule, null, thresholds).mean()
    assert rate < 0.05 + margin(0.05, count, count)
    if thresholds.log_gamma is not None:
        assert rate > 0.05 - margin(0.05, count, count)
    if rule != "glrt":
        assert trusts(rule, changed, thresholds).mean() == pytest.approx(0.5, abs=margin(0.5, count, count))


@slow
@pytest.mark.parametrize("rule", ["two_step", "glrt"])
@pytest.mark.parametrize(
    "name", ["means", "mean and variance", "exponential", "poisson, both known", "autoregression"]
)
def test_a_users_detector_holds_alpha_at_any_length(name, rule):
    request, rng = CalibrationRequest(rule=rule, alpha=0.05, trials=4000), np.random.default_rng(2)
    calibration, _ = calibrate(partial(spec(**ALL[name]).build, ZERO_ONE, None), request)
    for length in 11, 90, 1700:
        null = Model.trials(build(**ALL[name], length=length), rng, 3000, False)
        rate = detects(rule, null, calibration.thresholds(length)).mean()
        assert rate == pytest.approx(0.05, abs=margin(0.05, 3000, 4000)), length
