"""The rules in logs decide as the paper's inequalities do."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jodest.core import Finding, Trials
from jodest.core.rules import Thresholds, decide, trusts

LOGS, COSTS = st.floats(-50, 50), st.floats(0, 10)


def finding(log_ratio, cost, peak=0.0):
    return Finding(log_ratio, peak, cost, {})


@given(LOGS, COSTS, st.none() | LOGS, COSTS)
def test_the_single_step_test_compares_l_times_lambda_less_the_cost(log_ratio, cost, log_gamma, lambda_):
    assume(lambda_ == cost or abs(lambda_ - cost) > 1e-100)
    product, gamma = math.exp(log_ratio) * (lambda_ - cost), 0 if log_gamma is None else math.exp(log_gamma)
    assume(gamma == 0 or not math.isclose(product, gamma))
    decision = decide("single_step", finding(log_ratio, cost), Thresholds(log_gamma, lambda_))
    assert decision == ("H1r" if product > gamma else "H0")


@pytest.mark.parametrize(
    ("rule", "scored", "thresholds", "decision"),
    [
        ("two_step", finding(1.0, 0.0), Thresholds(1.0, 2.0), "H0"),
        ("two_step", finding(1.1, 2.0), Thresholds(1.0, 2.0), "H1r"),
        ("two_step", finding(1.1, 2.1), Thresholds(1.0, 2.0), "H1u"),
        ("two_step", finding(1.1, 1e300), Thresholds(1.0, None), "H1r"),
        ("single_step", finding(1e300, 1.9), Thresholds(1.0, 2.0), "H1r"),
        ("single_step", finding(1e300, 2.1), Thresholds(1.0, 2.0), "H0"),
        ("single_step", finding(-1e300, 1.9), Thresholds(None, 2.0), "H1r"),
        ("single_step", finding(1.1, 1e300), Thresholds(1.0, None), "H1r"),
        ("glrt", finding(-5.0, 9.0, peak=1.1), Thresholds(1.0, None), "H1r"),
        ("glrt", finding(5.0, 0.0, peak=1.0), Thresholds(1.0, None), "H0"),
    ],
)
def test_ties_and_extremes(rule, scored, thresholds, decision):
    assert decide(rule, scored, thresholds) == decision


@pytest.mark.parametrize("rule", ["two_step", "single_step", "glrt"])
def test_trials_in_an_array_are_decided_as_each_would_be_alone(rule):
    rows, thresholds = np.random.default_rng(0).exponential(size=(200, 3)), Thresholds(0.3, 1.2)
    alone = [decide(rule, finding(*row), thresholds) == "H1r" for row in rows]
    assert trusts(rule, Trials(*rows.T, rows[:, 1]), thresholds).tolist() == alone
