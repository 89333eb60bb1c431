"""Trends and cycles run in real time, rows may come in any order, and filled-in values count as gaps."""

import numpy as np
import pandas as pd
import pytest

import jodest
from tests.changepoint.cases import after, autoregression, codes, detect, listed, margin

DAY = 86_400.0
GAPPED, TWO_YEARS = np.r_[0:80, 140:220] * 1.0, np.arange(730.0)


def seconds(index):
    return index.astype("datetime64[s]").astype("int64").to_numpy() * 1.0


MONTHS = seconds(pd.date_range("2020-01-31", periods=24, freq="ME"))
TRADING_DAYS = np.delete(seconds(pd.bdate_range("2020-01-01", periods=204)), [20, 77, 78, 160])
IRREGULAR = np.cumsum(np.random.default_rng(0).choice([1, 1, 1, 2, 5, 20], 150)) * 1.0
# Times, whether they are dates, and a series with no change.
STEADY = {
    "a trend at uneven times": (IRREGULAR, False, lambda rng: rng.normal(IRREGULAR)),
    "a trend with two months missing": (GAPPED * DAY, True, lambda rng: rng.normal(0.3 * GAPPED)),
    "a random walk with a gap": (
        GAPPED,
        False,
        lambda rng: autoregression(rng, 1.0, 220)[GAPPED.astype(int)] / 2,
    ),
    "a cycle with a gap": (GAPPED, False, lambda rng: rng.normal(4 * np.sin(GAPPED / 3))),
    "two yearly cycles": (
        TWO_YEARS * DAY,
        True,
        lambda rng: rng.normal(5 * np.sin(TWO_YEARS / 58.13 + 6 * rng.random())),
    ),
    "two years of months": (
        MONTHS,
        True,
        lambda rng: rng.normal(5 * np.sin(np.arange(24) * np.pi / 6 + 6 * rng.random())),
    ),
    "a steep trend by the month": (MONTHS, True, lambda rng: rng.normal(1000 * np.arange(24))),
    "a steep trend by the trading day": (TRADING_DAYS, True, lambda rng: rng.normal(50 * np.arange(200))),
}


@pytest.mark.parametrize(("times", "dated", "make"), STEADY.values(), ids=STEADY)
def test_spacing_makes_no_change_and_hides_none(times, dated, make):
    rng, split = np.random.default_rng(0), 3 * len(times) // 8
    assert sum(bool(listed("series", make(rng), times=times, dated=dated)) for _ in range(8)) <= 1
    lists = [
        listed("series", make(rng) + 12 * after(len(times), split), times=times, dated=dated)
        for _ in range(5)
    ]
    assert sum([each["tau"] for each in own] == [split] for own in lists) >= 4


def across(gap, length, rng, coefficient):
    split = rng.integers(length // 5, 4 * length // 5)
    days = np.r_[0:split, split + gap : length + gap]
    return days, autoregression(rng, coefficient, length + gap)[days]


DATED = {
    "a short walk with a long gap": lambda rng: across(100, 60, rng, 1.0),
    "a walk with a gap": lambda rng: across(60, 160, rng, 1.0),
    "AR(1) of 0.9 with a gap": lambda rng: across(60, 160, rng, 0.9),
    "two yearly cycles in AR(1) noise": lambda rng: (
        TWO_YEARS,
        5 * np.sin(TWO_YEARS / 58.13 + 6 * rng.random()) + autoregression(rng, 0.6, 730),
    ),
    "two years of a monthly pattern": lambda rng: (
        MONTHS / DAY,
        rng.normal(np.tile(rng.normal(0, 5, 12), 2)),
    ),
}


@pytest.mark.parametrize("count", [12, pytest.param(200, marks=pytest.mark.acceptance)])
@pytest.mark.parametrize("make", DATED.values(), ids=DATED)
def test_alpha_holds_with_dates_and_gaps_which_no_calibration_trial_has(make, count):
    rng = np.random.default_rng(0)
    results = [
        detect("series", x, times=days * DAY, dated=True) for days, x in (make(rng) for _ in range(count))
    ]
    assert np.mean([result["decision"] != "H0" for result in results]) < 0.01 + margin(0.01, count)


def test_a_random_walk_has_no_yearly_cycle():
    walks = autoregression(np.random.default_rng(0), 1.0, (8, 800))
    results = [detect("series", walk, times=np.arange(800) * DAY, dated=True) for walk in walks]
    assert sum("seasonality" in codes(result) for result in results) <= 1


def test_a_step_within_a_gap_is_no_trend():
    rows = np.random.default_rng(0).normal(4 * after(160, 80), 1, (20, 160))
    assert sum([each["tau"] for each in listed("series", row, times=GAPPED)] == [80] for row in rows) >= 17


def test_a_slope_is_per_usual_step_of_time():
    values = np.random.default_rng(0).normal(0.5 * GAPPED + 20 * (GAPPED >= 30), 0.1)
    later = detect("series", values, times=GAPPED * DAY, dated=True)["estimate"]
    assert (later["after"]["slope"], later["segments"][1]["last_level"]) == pytest.approx(
        (0.5, 129.5), rel=0.01
    )


@pytest.mark.parametrize("name", ["series", "mean-shift", "count-rate"])
def test_rows_in_any_order_give_the_same_change_at_their_own_indices(name):
    rng = np.random.default_rng(0)
    series = pd.Series(rng.poisson(50 + 60 * after(60, 35)), pd.date_range("2024-01-01", periods=60))
    order = rng.permutation(60)
    ordered, shuffled = (jodest.detect(name, each) for each in (series, series.iloc[order]))
    assert shuffled.log_likelihood_ratio == ordered.log_likelihood_ratio
    assert (shuffled.estimate.tau, order[shuffled.estimate.first_changed_index]) == (35, 35)
    assert shuffled.estimate.first_changed_timestamp.startswith("2024-02-05")
    assert shuffled.estimate.before == ordered.estimate.before


def test_rows_that_share_a_time_are_warned_of():
    values = np.random.default_rng(0).normal(5 * after(60, 30))
    result = detect("series", values, times=np.arange(30.0).repeat(2))
    assert (result["estimate"]["tau"], codes(result)) == (30, {"repeated_times"})


def held(rng, values, share):
    return values[np.maximum.accumulate(np.arange(len(values)) * (rng.random(len(values)) > share))]


def interpolated(values, every):
    return np.interp(np.arange(len(values)), np.arange(0, len(values), every), values[::every])


def outage(values, end=None):
    return np.r_[values[:200], np.linspace(values[200], values[end or 200], 25), values[225:]]


@pytest.mark.parametrize(
    ("fill", "word"),
    [
        (lambda rng, x: outage(x.round(1) + 0.05), "held"),
        (lambda rng, x: outage(x, 224).round(2), "interpolated"),
        (lambda rng, x: x[::5].repeat(5), "held"),
        (lambda rng, x: held(rng, x.round(2), 0.3), "held"),
        (lambda rng, x: held(rng, x.round(1), 0.8), "held"),
        (lambda rng, x: interpolated(x, 7).round(2), "interpolated"),
        (lambda rng, x: interpolated(x + 100, 3).astype(np.float32), "interpolated"),
    ],
)
def test_filled_values_are_named_and_make_no_change(fill, word):
    rng = np.random.default_rng(0)
    results = [detect("series", fill(rng, rng.standard_normal(300))) for _ in range(8)]
    assert sum(result["decision"] != "H0" for result in results) <= 1
    assert all(
        word in {w["code"]: w["message"] for w in result["warnings"]}["filled_values"] for result in results
    )
    assert abs(detect("series", fill(rng, rng.normal(5 * after(300, 140))))["estimate"]["tau"] - 140) <= 15


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.poisson(2, 200),
        lambda rng: rng.random(200) < 0.5,
        lambda rng: autoregression(rng, 1.0, 200).round(),
        lambda rng: rng.exponential(size=200) * (rng.random(200) < 0.3),
        lambda rng: rng.normal(0.37 * np.arange(200), 0.1).round(1),
        lambda rng: rng.normal(0, 1 - after(200, 100)),
        lambda rng: rng.normal(3, 1, 200) * (1 - after(200, 100) + after(200, 115)),
        lambda rng: np.where(after(200, 100) > after(200, 115), -99, rng.normal(3, 1, 200)),
    ],
)
def test_rounding_and_sparse_values_are_not_taken_for_filling(make):
    rng = np.random.default_rng(0)
    assert not any("filled_values" in codes(detect("series", make(rng))) for _ in range(5))


@pytest.mark.parametrize(
    ("file", "changes", "code"),
    [
        ("irregular-line.csv", [], None),
        ("trend-missing-month.csv", [], None),
        ("two-yearly-cycles.csv", [], "seasonality"),
        ("forward-filled.csv", [], "filled_values"),
        ("interpolated.csv", [], "filled_values"),
        ("last-10-of-5000.csv", [4990], None),
        ("last-2-of-100.csv", [], "recent_values"),
        ("pulse-20-of-10000.csv", [6003, 6023], None),
        ("shuffled.json", [35], "rows_reordered"),
        ("newest.json", [35], "newest_first"),
    ],
)
def test_ordinary_files(shared, file, changes, code):
    result = jodest.detect("series", shared / "data" / "cases" / file, max_detections=5)
    assert [each.estimate.tau for each in result.detections] == changes
    assert [warning.code for warning in result.warnings] == ([code] if code else [])


def test_a_step_that_a_short_random_walk_could_make_is_named(shared):
    result = jodest.detect("series", shared / "data" / "cases" / "short-20-step-4sd.csv")
    assert "index 10" in {warning.code: warning.message for warning in result.warnings}["short_series"]
