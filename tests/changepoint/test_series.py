"""`series` marks what a plot shows, and stays quiet where it shows nothing."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.changepoint.cases import after, alarm_rate, autoregression, codes, detect, margin

N, PLACE = 200, 80
TIME, CHANGED = np.arange(N), after(N, PLACE)


def with_gaps(rng, values):
    missing = (rng.random(N) < 0.15) | ((TIME >= 40) & (TIME < 60))
    return np.where(missing & (np.abs(TIME - PLACE) > 2), np.nan, values)


def spike(rng, height, width=1):
    return height * np.roll(width > TIME, rng.integers(N - width + 1))


def months(rng):
    return np.resize(rng.standard_normal(12), N)


QUIET = {
    "steady trend": lambda rng: rng.normal(0.1 * TIME),
    "steep trend in AR(1) noise": lambda rng: 100 * TIME + autoregression(rng, 0.5, N),
    "exact line": lambda rng: rng.normal() + rng.normal() * TIME,
    "lone spike": lambda rng: rng.normal(spike(rng, 12)),
    "spike of two values": lambda rng: rng.normal(spike(rng, 12, 2)),
    "error code at the end": lambda rng: rng.normal(-9999 * after(N, N - 1)),
    "spike in a constant": lambda rng: 3 + spike(rng, 1),
    "spike on a trend, with gaps": lambda rng: with_gaps(rng, rng.normal(0.2 * TIME + spike(rng, 1e20))),
    "AR(1) of 0.9": lambda rng: autoregression(rng, 0.9, N),
    "random walk": lambda rng: autoregression(rng, 1.0, N),
    "heavy tails": lambda rng: rng.standard_t(3, N),
    "sparse counts": lambda rng: rng.poisson(0.3, N),
    "coarse rounding": lambda rng: np.round(0.4 * autoregression(rng, 0.6, N)),
    "gaps in a trend": lambda rng: with_gaps(rng, 0.3 * TIME + autoregression(rng, 0.6, N)),
    "smooth cycle": lambda rng: rng.normal(3 * np.sin(2 * np.pi * TIME / rng.uniform(5, 50))),
    "log-normal": lambda rng: rng.lognormal(size=N),
    "log-normal on a trend": lambda rng: rng.lognormal(size=N) + 0.2 * TIME,
    "AR(2)": lambda rng: lfilter([1], [1, -0.4, -0.3], rng.standard_normal(2 * N))[N:],
    "mostly zeros": lambda rng: rng.exponential(size=N) * (rng.random(N) < 0.3),
    "growing season": lambda rng: rng.normal((20 + 0.2 * TIME) * (1 + 0.2 * months(rng))),
}
CHANGES = {
    "step": (lambda rng: rng.normal(3 * CHANGED), "level"),
    "step in AR(1) noise": (lambda rng: autoregression(rng, 0.6, N) + 5 * CHANGED, "level"),
    "jump in a random walk": (lambda rng: autoregression(rng, 1.0, N) + 12 * CHANGED, "level"),
    "step in a trend": (lambda rng: rng.normal(0.1 * TIME - 4 * CHANGED), "level"),
    "step beside a spike": (lambda rng: rng.normal(3 * CHANGED + spike(rng, 1e12)), "level"),
    "step under a season": (lambda rng: rng.normal(3 * CHANGED + 4 * months(rng)), "level"),
    "step under a cycle": (lambda rng: rng.normal(3 * CHANGED + 4 * np.sin(TIME / 3.7)), "level"),
    "step among gaps": (lambda rng: with_gaps(rng, rng.normal(3 * CHANGED)), "level"),
    "step in rounded values": (lambda rng: np.round(rng.normal(CHANGED, 0.3)), "level"),
    "gradual step": (lambda rng: rng.normal(6 * np.clip((TIME - PLACE + 3) / 6, 0, 1)), "level"),
    "largest of three steps": (
        lambda rng: rng.normal(2 * after(N, 30) + 7 * CHANGED - 2 * after(N, 150)),
        "level",
    ),
    "bend": (lambda rng: rng.normal(0.2 * np.cumsum(CHANGED)), "slope"),
    "peak": (lambda rng: autoregression(rng, 0.5, N) - 0.3 * np.abs(TIME - PLACE), "slope"),
    "wider spread": (lambda rng: rng.normal(0, 1 + 4 * CHANGED), "spread"),
    "stuck sensor": (lambda rng: rng.normal(20, 1 - CHANGED), "spread"),
}


@pytest.mark.parametrize("count", [30, pytest.param(500, marks=pytest.mark.acceptance)])
@pytest.mark.parametrize("make", QUIET.values(), ids=QUIET)
def test_it_stays_quiet(make, count):
    rng = np.random.default_rng(0)
    assert alarm_rate("series", (make(rng) for _ in range(count))) < 0.01 + margin(0.01, count)


@pytest.mark.parametrize(("make", "kind"), CHANGES.values(), ids=CHANGES)
def test_it_marks_the_change_and_says_what_changed(make, kind):
    rng = np.random.default_rng(0)
    estimates = list(filter(None, (detect("series", make(rng))["estimate"] for _ in range(12))))
    assert sum(abs(estimate["tau"] - PLACE) <= 5 for estimate in estimates) >= 11
    assert sum(estimate["change"] == kind for estimate in estimates) >= 10


def test_each_side_has_its_level_slope_and_spread():
    values = np.random.default_rng(0).normal(10 + 0.5 * np.cumsum(CHANGED), 0.1)
    estimate = detect("series", values)["estimate"]
    assert estimate["before"] == pytest.approx({"mean": 10, "slope": 0, "std": 0.1}, abs=0.04)
    assert estimate["after"] == pytest.approx({"mean": 40.25, "slope": 0.5, "std": 0.1}, abs=0.3)


@pytest.mark.parametrize(
    ("make", "code", "says"),
    [
        (CHANGES["largest of three steps"][0], "multiple_changes", "max_detections"),
        (CHANGES["step under a season"][0], "seasonality", "about 12 values"),
        (lambda rng: rng.normal(np.sin(2 * np.pi * np.arange(50_000) / 4321)), "seasonality", "about 432"),
        (lambda rng: autoregression(rng, 1.0, 400), "random_walk", "differences"),
        (lambda rng: rng.normal(10 * after(100, 98)), "recent_values", "from index 98"),
        (lambda rng: rng.normal(-10 * after(5000, 4999)), "recent_values", "below"),
    ],
)
def test_it_says_what_else_it_saw(make, code, says):
    warnings = detect("series", make(np.random.default_rng(0)))["warnings"]
    assert says in {warning["code"]: warning["message"] for warning in warnings}[code]


@pytest.mark.parametrize(
    ("make", "skewed"),
    [
        (lambda rng: rng.exponential(size=N) * (rng.random(N) < 0.3), True),
        (lambda rng: -rng.exponential(size=N) * (rng.random(N) < 0.1), True),
        (lambda rng: rng.normal(spike(rng, 15) + 5 * CHANGED), False),
        (lambda rng: np.round(rng.normal(0, 0.4, 40)), False),
    ],
)
def test_bursts_to_one_side_are_warned_of(make, skewed):
    rng = np.random.default_rng(0)
    for _ in range(10):
        assert (
            "skewed" in [warning["code"] for warning in detect("series", make(rng))["warnings"]]
        ) == skewed


def test_a_long_seasonal_series_is_placed_to_the_sample():
    rng, length = np.random.default_rng(0), 60_000
    values = np.resize(10 * rng.standard_normal(24), length) + autoregression(rng, 0.5, length)
    assert detect("series", values)["decision"] == "H0"
    assert detect("series", values + 8 * after(length, 41_234))["estimate"]["tau"] == 41_234


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("levels", [[0, 8, 16, 24], [0, 8, 0, 8, 0, 8]])
def test_evenly_spaced_steps_are_changes_and_one_of_them_is_placed_with_trust(levels, noise):
    result = detect("series", np.random.default_rng(0).normal(np.repeat(levels, 40), noise))
    low, high = result["estimate"]["credible_interval"]
    assert (result["decision"], result["estimate"]["tau"] % 40, high - low <= 2) == ("H1r", 0, True)
    assert [warning["code"] for warning in result["warnings"]] == ["multiple_changes"]


@pytest.mark.parametrize("length", [25, 60, 5000])
@pytest.mark.parametrize(("step", "bend", "wider"), [(8, 0, 0), (1000, 0, 0), (0, 50, 0), (0, 0, 5)])
def test_one_change_seldom_draws_a_warning(length, step, bend, wider):
    changed = after(length, 0.6 * length)
    level = step * changed + bend * np.cumsum(changed)
    rows = np.random.default_rng(0).normal(level, 1 + wider * changed, (20, length))
    assert np.mean([bool(detect("series", row)["warnings"]) for row in rows]) < 0.02 + margin(0.02, 20)


@pytest.mark.parametrize("length", [80, 200])
def test_a_step_in_a_walk_with_heavy_tails_comes_with_a_warning(length):
    walks = np.random.default_rng(0).standard_t(3, (60, length)).cumsum(axis=1)
    alarms = [result for walk in walks if (result := detect("series", walk))["decision"] != "H0"]
    assert len(alarms) >= 5
    assert np.mean(["random_walk" in codes(result) for result in alarms]) >= 0.7
