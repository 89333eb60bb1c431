"""Thresholds and p-values at any size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jodest.calibration import CalibrationRequest
from jodest.calibration.table import Row, Table
from jodest.core import Finding, UnreachableError
from tests.calibration.models import GaugeSpec, excess_at, run, true_rates, verdict

SIZES = (10, 100, 1000)
ALPHA, TRIALS = 0.02, 50_000
VARIANTS = [
    {"reliable_fraction": 0.5},
    {"rule": "glrt"},
    {"rule": "single_step", "reliable_fraction": 0.5},
    {"rule": "single_step", "beta": 0.995},
    {"rule": "single_step"},
]


@pytest.fixture(scope="module")
def kept():
    return run(GaugeSpec(sizes=SIZES), alpha=ALPHA, trials=TRIALS)[1]


@pytest.fixture(scope="module")
def calibrations(kept):
    return [kept.answer(CalibrationRequest(alpha=ALPHA, trials=TRIALS, **fields)) for fields in VARIANTS]


def finding(log_ratio, cost=1.0, size=None):
    return Finding(log_ratio, log_ratio, cost, {}, size)


@pytest.mark.parametrize("size", [3, 10, 30, 500, 1000, 10_000])
def test_alpha_holds_at_between_and_beyond_the_calibrated_sizes(calibrations, size):
    tolerance = 4 / np.sqrt(ALPHA * TRIALS) * (np.sqrt(5) if size > 1000 else 1)
    for calibration in calibrations:
        reached = true_rates(calibration.rule, calibration.thresholds(size), excess_at(size))[0]
        assert reached < ALPHA * (1 + tolerance)
        if calibration.rule != "single_step" and size >= 10:
            assert reached > ALPHA * (1 - tolerance)


def test_the_result_lists_each_size_and_leads_with_the_middle_one(calibrations):
    result = calibrations[0].result
    assert [stratum.size for stratum in result.strata] == list(SIZES)
    assert (result.size, result.thresholds) == (100, result.strata[1].thresholds)
    for stratum in result.strata:
        assert calibrations[0].thresholds(stratum.size).log_gamma == stratum.thresholds.log_gamma


def test_an_unreachable_beta_names_the_size(kept):
    with pytest.raises(UnreachableError, match="cannot be met at size 10:"):
        kept.answer(CalibrationRequest(alpha=ALPHA, trials=TRIALS, beta=0.01))


def test_a_falling_threshold_is_held_past_the_last_size_and_a_fixed_lambda_stays_exact():
    table = Table("two_step", 0.1, [1, 0.1], [Row(10, 0.7, [0, 3]), Row(100, 0.7, [0, 2])])
    assert table.thresholds(table.row(10**9)).log_gamma == 2
    assert table.thresholds(table.row(1)).log_gamma == pytest.approx(4)
    assert {table.row(size).lambda_ for size in (1, 37, 10**9)} == {0.7}


def test_between_the_two_branches_the_single_step_test_is_no_looser_than_its_neighbour():
    rows = [Row(10, 1e-3, [-np.inf, -np.inf]), Row(1000, 1e9, [-np.inf, 2 + np.log(1e9)])]
    table = Table("single_step", 0.1, [1, 0.1], rows)
    thresholds = table.thresholds(table.row(100))
    assert thresholds.log_gamma - np.log(thresholds.lambda_) == pytest.approx(2)


@given(
    log_ratio=st.floats(-10, 20) | st.floats(-1e300, 1e300),
    cost=st.floats(0, 5) | st.floats(0, 1e300),
    size=st.integers(0, 2000) | st.integers(0, 10**12),
)
def test_a_p_value_is_a_probability_that_agrees_with_the_decision(calibrations, log_ratio, cost, size):
    for calibration in calibrations:
        decision, p_value = verdict(calibration, finding(log_ratio, cost, size))
        assert 0 < p_value <= 1
        assert p_value >= ALPHA if decision == "H0" else p_value <= ALPHA
        assert calibration.p_value(finding(log_ratio + 0.3, cost, size)) <= p_value


@pytest.mark.parametrize(
    ("fields", "chances"),
    [
        ({"alpha": 0.01, "trials": 200_000}, [0.8, 0.4, 0.07, 0.013, 0.004]),
        ({"alpha": 1e-7, "precision": 0.05}, [0.8, 0.4, 0.013, 4e-4, 1.5e-6, 4e-9]),
    ],
)
def test_p_values_are_the_true_tail_probabilities(fields, chances):
    calibration, _ = run(GaugeSpec(proposal="wide"), rule="glrt", **fields)
    for chance in chances:
        p_value = calibration.p_value(finding(stats.chi2.isf(chance, 1) / 2))
        assert p_value == pytest.approx(chance, rel=4 / np.sqrt(800))


def test_a_p_value_claims_no_more_than_the_trials_show():
    calibration, _ = run(alpha=0.05, trials=999)
    assert calibration.p_value(finding(1e6)) == 1e-3
