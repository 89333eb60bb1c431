"""`max_detections` lists every change, and seldom one more."""

import json
from itertools import pairwise

import numpy as np
import pytest

import jodest
from benchmarks.changepoint_accuracy import cover, f1_score
from jodest.changepoint import segmentation
from jodest.changepoint.series import CHUNK
from jodest.core import InvalidInputError, Observation
from tests.changepoint.cases import (
    ALL,
    EXACT,
    after,
    autoregression,
    build,
    builtin,
    codes,
    detect,
    each,
    listed,
    margin,
    staircase,
)

QUERY = builtin("mean-shift").require_calibration().query(1000)


def every_change(model, values):
    return [each.estimate for each in model.detect_all([Observation(values)], QUERY)[0].detections]


def matched(estimates, splits, tolerance=5):
    """For each true change that is listed: whether its interval holds it."""
    nearest = [min(estimates, key=lambda each: abs(each["tau"] - split), default=None) for split in splits]
    return [
        each["credible_interval"][0] <= split <= each["credible_interval"][1]
        for each, split in zip(nearest, splits, strict=True)
        if each and abs(each["tau"] - split) <= tolerance
    ]


@pytest.mark.parametrize("name", ["series", "mean-shift"])
@pytest.mark.parametrize("signs", [None, 1, (-1) ** np.arange(40)], ids=["random", "rising", "alternating"])
def test_forty_steps_of_three_deviations(name, signs):
    rng, held, extra, count = np.random.default_rng(0), [], 0, 7
    for _ in range(count):
        levels, splits = staircase(rng, 2000, 40, 3, 15, signs)
        estimates = listed(name, rng.normal(levels))
        held += (own := matched(estimates, splits))
        extra += len(estimates) - len(own)
    assert (len(held) >= 0.97 * 40 * count, extra <= 0.3 * count, np.mean(held) >= 0.95) == (True, True, True)


@pytest.mark.parametrize(
    ("noise", "size"),
    [
        (lambda rng, n: autoregression(rng, 0.6, n), 5),
        (lambda rng, n: autoregression(rng, 1.0, n), 15),
        (lambda rng, n: rng.standard_t(3, n), 4),
        (lambda rng, n: rng.normal(0.05 * np.arange(n)), 4),
        (lambda rng, n: rng.normal(3 * np.sin(np.arange(n) * np.pi / 12)), 4),
    ],
    ids=["AR(1)", "random walk", "t3", "trend", "cycle"],
)
def test_series_lists_steps_in_awkward_noise(noise, size):
    rng, found, extra = np.random.default_rng(0), 0, 0
    for _ in range(4):
        levels, splits = staircase(rng, 1500, 8, size, 50)
        estimates = listed("series", levels + noise(rng, 1500))
        found += (own := len(matched(estimates, splits)))
        extra += len(estimates) - own
    assert found >= 30
    assert extra <= 1


def test_evenly_spaced_switching_is_listed_and_not_taken_for_a_cycle():
    values = np.random.default_rng(0).normal(3 * (np.arange(2000) // 50 % 2))
    assert len(matched(listed("series", values), range(50, 2000, 50))) == 39


@pytest.mark.parametrize(
    ("make", "kinds", "splits"),
    [
        (
            lambda rng, t: rng.normal(np.interp(t, [0, 150, 300, 450], [0, 15, 0, 15])),
            ["slope"] * 3,
            [150, 300, 450],
        ),
        (lambda rng, t: rng.normal(5 * (t >= 200), 1 + 3 * (t >= 400)), ["level", "spread"], [200, 400]),
        (lambda rng, t: rng.normal(0, 1 + 4 * (t >= 200) * (t < 400)), ["spread"] * 2, [200, 400]),
    ],
)
def test_series_says_what_each_change_is(make, kinds, splits):
    rng = np.random.default_rng(0)
    lists = [listed("series", make(rng, np.arange(600))) for _ in range(5)]
    assert (
        sum(
            [each["change"] for each in own] == kinds and len(matched(own, splits, 15)) == len(splits)
            for own in lists
        )
        >= 4
    )


def test_smooth_growth_is_not_cut_into_many_lines():
    assert (
        1 <= len(listed("series", np.random.default_rng(0).normal(np.exp(np.arange(500) / 100), 0.05))) <= 3
    )


@pytest.mark.parametrize("max_detections", [None, 5])
@pytest.mark.parametrize(
    ("length", "start", "stop", "size"),
    [(3000, 2994, 3000, 8), (8000, 3000, 3015, 5), (200_000, 777, 797, 5)],
)
def test_brief_and_recent_changes_are_found_at_any_length(length, start, stop, size, max_detections):
    rng = np.random.default_rng(0)
    for _ in range(1 if length > 10_000 else 4):
        result = detect(
            "series",
            rng.normal(size * (after(length, start) - after(length, stop))),
            max_detections=max_detections,
        )
        assert min(abs(result["estimate"]["tau"] - edge) for edge in (start, stop)) <= 1
        if max_detections:
            assert len(result["detections"]) == 1 + (stop < length)


def test_brief_excursions_among_runs_of_outliers_are_warned_of_and_not_listed():
    rng = np.random.default_rng(0)
    values = rng.normal(20 * after(4000, 2000))
    values[(starts := np.arange(50, 4000, 100))] += 40
    values[starts + 1] += 40
    values[500:510] += 60
    result = detect("series", values, max_detections=10)
    assert [each["estimate"]["tau"] for each in result["detections"]] == [2000]
    assert "index 500" in {warning["code"]: warning["message"] for warning in result["warnings"]}["outliers"]


@each(ALL)
def test_every_family_lists_the_changes_that_it_simulates(case):
    model, rng, found, extra = build(**case), np.random.default_rng(0), 0, 0
    for _ in range(3):
        drawn = model.at_length(3000).simulate_several(rng, 4)
        estimates = every_change(model, drawn.data[0])
        assert all(
            a["after"] == b["before"] and a["segments"][1] == b["segments"][0] for a, b in pairwise(estimates)
        )
        found += (own := len(matched(estimates, drawn.truth, 60)))
        extra += len(estimates) - own
    assert found >= 11
    assert extra <= 1


@each(EXACT)
@pytest.mark.parametrize("length", [25, pytest.param(400, marks=pytest.mark.acceptance)])
def test_the_search_seldom_finds_a_change_in_noise(case, length):
    model, count = build(**case), 100
    rows = model.at_length(length).simulate(np.random.default_rng(0), count, False).data
    assert np.mean([len(every_change(model, row)) > 1 for row in rows]) < 0.01 + margin(0.01, count)


def test_the_search_is_a_test_of_its_own_where_the_changes_cancel():
    values = np.random.default_rng(0).normal(6 * (after(5000, 2500) - after(5000, 2506)))
    single, several = detect("mean-shift", values), detect("mean-shift", values, max_detections=5)
    assert (single["decision"], several["decision"], several["p_value"] < 0.01) == ("H0", "H1r", True)
    assert [each["estimate"]["tau"] for each in several["detections"]] == [2500, 2506]


@pytest.mark.parametrize("name", ["series", "mean-shift"])
def test_the_strongest_are_listed_in_order_with_their_segments(name):
    values = np.random.default_rng(0).normal(np.repeat([0, 9, 12, -8], 100), 0.3)
    result = detect(name, values, [f"day {i}" for i in range(400)], max_detections=2)
    first, last = (each["estimate"] for each in result["detections"])
    assert (first["tau"], last["tau"], result["estimate"] in (first, last)) == (100, 300, True)
    assert "multiple_changes" in codes(result)
    assert (first["before"]["mean"], first["after"]["mean"]) == pytest.approx((0, 9), abs=0.1)
    segment = first["segments"][1]
    assert (segment["first_timestamp"], segment["last_index"]) == ("day 100", 199)
    assert (segment["first_level"], segment["last_level"]) == pytest.approx((9, 9), abs=0.2)
    assert not codes(detect(name, values, max_detections=3))


def test_with_known_laws_the_list_may_start_at_zero():
    model = build(family="gaussian_mean", before={"mean": 0, "std": 1}, after={"mean": 6})
    estimates = every_change(model, np.random.default_rng(0).normal(np.repeat([6, 0, 6], 30)))
    assert [(each["tau"], each["after"]["mean"]) for each in estimates] == [(0, 6), (30, 0), (60, 6)]


def test_a_prior_rules_changes_out():
    values = np.random.default_rng(0).normal(np.repeat([0, 9, 0, 9], 25))
    estimates = every_change(build(family="gaussian_mean", prior=[1] * 60 + [0] * 40), values)
    assert [each["tau"] for each in estimates] == [25, 50]


def test_too_many_changes_for_the_length_are_refused():
    with pytest.raises(InvalidInputError, match="at least 55 values"):
        build(family="robust", length=30).simulate_several(np.random.default_rng(0), 10)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_ends_where_optimal_partitioning_does(seed):
    rng, n, least = np.random.default_rng(seed), 120, 10.0
    x = rng.normal(staircase(rng, n, 5, 4, 12)[0])
    best = [(0.0, [0])]
    for stop in range(1, n + 1):
        options = (
            (cost + x[a:stop].var() * (stop - a) / 2 + least, [*edges, stop])
            for a, (cost, edges) in enumerate(best)
        )
        best.append(min(options))
    sums = segmentation.prefix_sums(x[None])
    gain = segmentation.likelihood_gain(sums, segmentation.gaussian_log_likelihood)
    edges = segmentation.scan(sums, segmentation.gaussian_log_likelihood, least, 2)
    assert segmentation.search(edges, n, lambda _: (gain, gain), least, 2)[0].tolist() == best[-1][1]


@pytest.mark.parametrize(
    ("name", "max_detections", "least"),
    [
        ("annotated", 1000, (0.79, 0.74)),
        ("annotated", None, (0.765, 0.715)),
        pytest.param("latency", 1000, (0.62, 0.76), marks=pytest.mark.acceptance),
    ],
)
def test_real_series_are_cut_where_people_marked_them(shared, name, max_detections, least):
    scores = []
    for entry in json.loads((shared / "data" / name / "series.json").read_text()).values():
        result, marks = (
            detect("series", entry["values"], max_detections=max_detections),
            entry.get("annotators"),
        )
        found = [each["estimate"]["tau"] for each in result.get("detections", [result]) if each["estimate"]]
        marks = marks or [entry["changes"]]
        scores.append((f1_score(marks, found), cover(marks, found, len(entry["values"]))))
    assert (np.mean(scores, axis=0) >= least).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_faint_bend_is_one_change_and_no_staircase(seed):
    values = 0.004 * np.maximum(np.arange(2000) - 1400, 0) + np.random.default_rng(seed).standard_normal(2000)
    (change,) = jodest.detect("series", values, max_detections=10).detections
    assert "slope" in change.estimate.change
    assert abs(change.estimate.tau - 1400) < 200


@pytest.mark.parametrize("slope", [0.002, 0.02, 5])
def test_a_recent_step_on_a_trend_is_no_bend(slope):
    rows = np.random.default_rng(0).normal(slope * np.arange(3000) + 8 * after(3000, 2994), 1, (6, 3000))
    assert [detect("series", row)["estimate"]["tau"] for row in rows] == [2994] * 6


@pytest.mark.parametrize("length", [50, 1000, 2 * CHUNK + 9])
def test_the_gaussian_shortcuts_of_the_search_are_its_general_formulas(length):
    sums = segmentation.prefix_sums(np.random.default_rng(0).normal(3 * after(length, 20), 1, (2, length)))
    short, general = segmentation.gaussian_log_likelihood, lambda total, count: total**2 / (2 * count)
    edges = segmentation.scan(sums, short, 9.0, 3)
    assert edges.tolist() == segmentation.scan(sums, general, 9.0, 3).tolist()
    at = segmentation.changes_of(edges, length)
    found, expected = (
        segmentation.likelihood_gain(sums, each)(edges[at - 1], edges[at], edges[at + 1])
        for each in (short, general)
    )
    assert found == pytest.approx(expected, abs=1e-7)
