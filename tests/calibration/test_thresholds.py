"""Each rule reaches what it was calibrated for, judged by the exact rates of a tractable model."""

import itertools
import re

import numpy as np
import pytest
from scipy import stats

from jodest.calibration import CalibrationRequest
from jodest.core import Observation, UnreachableError
from jodest.core.rules import Thresholds
from tests.calibration.models import Coins, CoinsSpec, GaugeSpec, run, true_rates, verdict

ALPHA, TRIALS = 0.01, 100_000
ALPHA_TOLERANCE = 4 / np.sqrt(ALPHA * TRIALS)
RATE_TOLERANCE = 4 * 0.5 / np.sqrt(TRIALS) + 0.002  # The last term is γ's own error.


@pytest.fixture(scope="module")
def answer():
    _, kept = run(alpha=ALPHA, trials=TRIALS)
    return lambda **fields: kept.answer(CalibrationRequest(alpha=ALPHA, trials=TRIALS, **fields))


def rates(calibration):
    return true_rates(calibration.rule, calibration.thresholds())


@pytest.mark.parametrize("rule", ["two_step", "single_step", "glrt"])
def test_with_no_second_constraint_alpha_is_met_and_every_detection_is_reliable(answer, rule):
    calibration = answer(rule=rule)
    assert calibration.thresholds().lambda_ is None
    assert rates(calibration)[0] == pytest.approx(ALPHA, rel=ALPHA_TOLERANCE)
    assert calibration.result.reliable_fraction.value == 1


@pytest.mark.parametrize("rule", ["two_step", "single_step"])
@pytest.mark.parametrize("beta", [0.32, 0.5, 0.9])
def test_alpha_and_beta_are_both_met(answer, rule, beta):
    false_alarms, _, reliable, _ = rates(answer(rule=rule, beta=beta))
    assert false_alarms == pytest.approx(ALPHA, rel=ALPHA_TOLERANCE)
    assert reliable == pytest.approx(1 - beta, abs=RATE_TOLERANCE)


@pytest.mark.parametrize("rule", ["two_step", "single_step"])
@pytest.mark.parametrize("fraction", [0.1, 0.75, 1])
def test_the_reliable_fraction_is_of_the_likelihood_ratio_tests_detections(answer, rule, fraction):
    false_alarms, _, reliable, _ = rates(answer(rule=rule, reliable_fraction=fraction))
    assert false_alarms == pytest.approx(ALPHA, rel=ALPHA_TOLERANCE)
    assert reliable / rates(answer())[1] == pytest.approx(fraction, abs=RATE_TOLERANCE / 0.7)


@pytest.mark.parametrize("rule", ["two_step", "single_step"])
def test_max_cost_is_lambda_itself(answer, rule):
    calibration = answer(rule=rule, max_cost=1.5)
    assert calibration.thresholds().lambda_ == 1.5
    assert rates(calibration)[0] == pytest.approx(ALPHA, rel=ALPHA_TOLERANCE)


def test_the_first_branch_tests_the_cost_alone_and_leaves_alpha_slack(answer):
    calibration = answer(rule="single_step", beta=0.995)
    false_alarms, _, reliable, _ = rates(calibration)
    assert calibration.thresholds().log_gamma is None
    assert reliable == pytest.approx(0.005, rel=4 / np.sqrt(0.005 * TRIALS))
    assert false_alarms < 0.7 * ALPHA


@pytest.mark.parametrize("beta", [0.35, 0.5, 0.8])
def test_the_single_step_test_costs_less_than_the_likelihood_ratio_test_at_the_same_beta(answer, beta):
    _, _, reliable, cost = rates(answer(rule="single_step", beta=beta))
    rivals = np.array([true_rates("two_step", Thresholds(t, None)) for t in np.geomspace(300, 1, 40)])
    assert cost < np.interp(reliable, rivals[:, 1], rivals[:, 3])


@pytest.mark.parametrize("rule", ["two_step", "single_step"])
def test_an_unreachable_beta_gives_the_least_one_which_can_then_be_asked_for(answer, rule):
    with pytest.raises(UnreachableError, match=r"β = 0\.01 cannot be met") as refusal:
        answer(rule=rule, beta=0.01)
    least = float(re.search(r"β\(α\) = (0\.\d+)", str(refusal.value))[1])
    assert least == pytest.approx(1 - rates(answer())[1], abs=RATE_TOLERANCE)
    assert rates(answer(rule=rule, beta=least))[2] == pytest.approx(1 - least, abs=RATE_TOLERANCE)


@pytest.mark.parametrize(
    "fields", [{}, {"rule": "glrt"}, {"reliable_fraction": 0.5}, {"rule": "single_step", "max_cost": 1.0}]
)
def test_an_atom_that_straddles_alpha_goes_wholly_to_h0(fields):
    # P(10 heads or more) = 0.019 and P(9 or more) = 0.073.
    calibration, _ = run(CoinsSpec(), alpha=0.05, trials=20_000, **fields)
    for heads, decision in [(9, "H0"), (10, "H1r")]:
        for places in itertools.combinations(range(12), heads):
            finding = Coins().examine(Observation(np.isin(range(12), places).astype(float)))
            decided, p_value = verdict(calibration, finding)
            assert (decided, p_value < 0.05) == (decision, heads == 10)
    reached = stats.binom.sf(9, 12, 0.5)
    assert calibration.result.false_alarm_rate.value == pytest.approx(reached, rel=4 / np.sqrt(reached * 1e4))


def test_with_few_trials_the_false_alarm_rate_is_still_alpha_on_average():
    reached = [rates(run(alpha=0.1, trials=100, seed=seed)[0])[0] for seed in range(150)]
    assert np.mean(reached) == pytest.approx(10 / 101, abs=3.5 * 0.03 / np.sqrt(150))


def test_alpha_holds_under_the_worst_null():
    calibration, _ = run(GaugeSpec(nuisances=(1.3, 0.5)), alpha=ALPHA, trials=40_000)
    worst = true_rates("two_step", calibration.thresholds(), excess=1.3)[0]
    assert worst == pytest.approx(ALPHA, rel=4 / np.sqrt(400))
    assert calibration.result.false_alarm_rate.value == pytest.approx(worst, rel=4 / np.sqrt(200))
