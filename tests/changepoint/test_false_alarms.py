"""α holds on fresh series of lengths that were never calibrated."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from jodest.calibration import CalibrationRequest, calibrate
from jodest.core import Model
from jodest.core.rules import detects, trusts
from tests.changepoint.cases import (
    ALL,
    ZERO_ONE,
    after,
    autoregression,
    build,
    builtin,
    detect,
    examine,
    margin,
    spec,
)

ALPHA = 0.01
slow = pytest.mark.acceptance


def bundled_rate(name, draw, length, count):
    """Scores in batches, which is what `detect` does for one series and ten times quicker."""
    detector, batch, alarms = builtin(name), max(min(100_000 // length, count), 1), []
    while len(alarms) < count:
        rows = draw((batch, length)).astype(float)
        scores = detector.model.evidence(rows).log_likelihood_ratio
        sizes = map(detector.model.family.size, rows) if name != "series" else [min(length, 400)] * batch
        alarms += list(scores > [detector.require_calibration().thresholds(size).log_gamma for size in sizes])
    return np.mean(alarms)


def bundled_margin(name, count):
    """The bundled thresholds have a sampling error of their own, which `precision` states at 95%."""
    own = builtin(name).calibration.precision / 1.96
    return margin(ALPHA, count, 1 / (ALPHA * own**2))


@pytest.mark.parametrize("name", ["mean-shift", "variance-shift"])
@pytest.mark.parametrize(
    ("length", "count"),
    [(9, 20_000), (47, 20_000), (333, 10_000), *(pytest.param(n, 20_000, marks=slow) for n in (777, 5003))],
)
def test_gaussian_detectors_reach_alpha(name, length, count):
    rng = np.random.default_rng(length)
    rate = bundled_rate(name, lambda shape: rng.normal(1e3, 7, shape), length, count)
    assert rate == pytest.approx(ALPHA, abs=bundled_margin(name, count))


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
    reached = bundled_rate("count-rate", lambda shape: rng.poisson(rate, shape), length, 5000)
    assert 0 < reached < min(ALPHA + bundled_margin("count-rate", 5000), 0.02)


AWKWARD = {
    "white": lambda rng, shape: rng.standard_normal(shape),
    "AR(1)": lambda rng, shape: autoregression(rng, 0.6, shape),
    "random walk": lambda rng, shape: autoregression(rng, 1.0, shape),
    "AR(2)": lambda rng, shape: lfilter([1], [1, -0.4, -0.3], rng.standard_normal((shape[0], shape[1] + 50)))[
        :, 50:
    ],
    "t3": lambda rng, shape: rng.standard_t(3, shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "70% zeros": lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.3),
}


@pytest.mark.parametrize("noise", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.parametrize(
    ("length", "count"),
    [(30, 400), *(pytest.param(*size, marks=slow) for size in ((12, 2000), (200, 600), (2000, 100)))],
)
def test_series_holds_alpha_in_any_noise(noise, length, count):
    rate = bundled_rate("series", partial(noise, np.random.default_rng(length)), length, count)
    assert rate < ALPHA + margin(ALPHA, count)


@slow
@pytest.mark.parametrize(
    ("coefficient", "length", "count"),
    [
        *((c, n, 1500 if n == 200 else 3000) for c in (0, 0.3, 0.5, 0.8) for n in (12, 40, 90, 200)),
        (0.8, 1111, 3000),
    ],
)
def test_series_holds_alpha_in_autocorrelated_noise(coefficient, length, count):
    draw = partial(autoregression, np.random.default_rng(length), coefficient)
    assert bundled_rate("series", draw, length, count) <= 0.02


@pytest.mark.parametrize("length", [9, 40, 150, 1200])
def test_series_is_calibrated_on_what_it_serves(length):
    """A batch of trials gives each series the answer that it gets alone, cycles and several changes
    included."""
    model, rng = build(family="robust"), np.random.default_rng(length)
    data = np.vstack([model.at_length(length).simulate(rng, 4, present).data for present in (False, True)])
    data[::3] += 5 * np.sin(np.arange(length) / 1.3)
    data[1::3] += 9 * after(length, length // 3) - 9 * after(length, 2 * length // 3)
    batch, alone = model.evidence(data), [examine(model, row) for row in data]
    assert batch.log_likelihood_ratio == pytest.approx(
        [each.log_likelihood_ratio for each in alone], rel=1e-6
    )
    assert batch.posterior_cost == pytest.approx([each.posterior_cost for each in alone], abs=1e-6)
    assert batch.estimate.tolist() == [each.estimate["tau"] for each in alone]


@pytest.mark.parametrize(
    ("length", "step", "count", "rate"),
    [(30, 3, 3000, 0.55), (300, 1.5, 600, 0.97)],
)
def test_series_finds_a_step(length, step, count, rate):
    rng, least = np.random.default_rng(0), max(length // 10, 10)

    def steps(shape):
        return rng.normal(
            [step * after(length, at) for at in rng.integers(least, length - least + 1, shape[0])]
        )

    assert bundled_rate("series", steps, length, count) > rate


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
