"""Importance sampling reaches α, or the calibration fails and says what would do."""

import re

import numpy as np
import pytest

from jodest.calibration import CachedTrials
from jodest.core import UnreachableError
from jodest.core.rules import Thresholds
from tests.calibration.models import GaugeSpec, run, true_rates

WIDE = GaugeSpec(proposal="wide")


@pytest.mark.parametrize("alpha", [1e-4, 1e-9])
@pytest.mark.parametrize(
    "fields", [{"reliable_fraction": 0.5}, {"rule": "single_step", "beta": 0.7}, {"rule": "glrt"}]
)
def test_every_rule_reaches_a_rare_alpha(alpha, fields):
    calibration, _ = run(WIDE, alpha=alpha, **fields)
    result = calibration.result
    assert result.sampling == "importance"
    assert result.precision <= 0.1
    assert true_rates(result.rule, calibration.thresholds())[0] == pytest.approx(
        alpha, rel=2 * result.precision
    )


def test_the_single_step_test_stays_where_weighted_trials_can_see():
    # With so few places affordable, spending α would take γ/λ down to an L that H0 exceeds 50 times as often.
    calibration, _ = run(WIDE, rule="single_step", alpha=1e-6, max_cost=0.28)
    thresholds = calibration.thresholds()
    ratio_alone = Thresholds(thresholds.log_gamma - np.log(thresholds.lambda_), None)
    assert true_rates("two_step", ratio_alone)[0] == pytest.approx(1e-5, rel=0.3)
    assert true_rates("single_step", thresholds)[0] < 1e-6
    assert [warning.code for warning in calibration.result.warnings] == ["alpha_not_spent"]


@pytest.mark.parametrize("max_cost", [0.28, 0.5])
def test_the_single_step_test_spends_alpha_where_weighted_trials_cover_a_low_cost(max_cost):
    spec = GaugeSpec(proposal="wide", covers_low_cost=True)
    calibration, cached = run(spec, rule="single_step", alpha=1e-6, max_cost=max_cost)
    result = calibration.result
    rate = true_rates("single_step", calibration.thresholds())[0]
    assert rate == pytest.approx(1e-6, rel=2 * result.precision)
    assert (result.sampling, result.warnings) == ("importance", [])
    assert CachedTrials.from_bytes(cached.to_bytes()).answer(cached.request).result == result


def test_alpha_is_still_held_where_spending_it_would_take_too_many_trials():
    spec = GaugeSpec(proposal="wide", covers_low_cost=True)
    calibration, _ = run(spec, rule="single_step", alpha=1e-9, max_cost=0.2505, trials=20_000)
    assert true_rates("single_step", calibration.thresholds())[0] < 1e-9
    assert "alpha_not_spent" in [warning.code for warning in calibration.result.warnings]


def test_sampling_goes_on_until_the_precision_is_met():
    loose, tight = (run(WIDE, alpha=1e-6, trials=500, precision=p)[0] for p in (0.2, 0.02))
    assert 0.01 < tight.result.precision <= 0.02 < loose.result.precision <= 0.2
    assert tight.result.trials.h0 > 50 * loose.result.trials.h0
    assert true_rates("two_step", tight.thresholds())[0] == pytest.approx(1e-6, rel=0.04)


def test_plain_sampling_meets_a_precision_too():
    result = run(alpha=0.01, precision=0.05)[0].result
    assert result.sampling == "plain"
    assert 0.049 < result.precision <= 0.05


@pytest.mark.parametrize("proposal", ["far", "idle"])
@pytest.mark.parametrize("rule", ["two_step", "single_step", "glrt"])
def test_a_proposal_that_never_nears_the_threshold_gives_no_guess(proposal, rule):
    with pytest.raises(UnreachableError, match=r"cannot be certified.*none is near.*larger `alpha`"):
        run(GaugeSpec(proposal=proposal), rule=rule, alpha=1e-9)


def test_plain_trials_take_over_from_a_proposal_that_proves_worse():
    calibration, _ = run(GaugeSpec(proposal="far"), alpha=3e-4)
    result = calibration.result
    assert (result.sampling, result.trials.h0, result.trials.held_out_h0) == ("plain", 400_000, 200_000)
    assert true_rates("two_step", calibration.thresholds())[0] == pytest.approx(3e-4, rel=4 / np.sqrt(120))


def test_a_proposal_that_misses_false_alarms_is_caught_by_plain_trials():
    with pytest.raises(UnreachableError, match="misses some false alarms"):
        run(GaugeSpec(proposal="blind"), alpha=1e-4)


def test_too_few_weighted_trials_are_refused_with_a_number_that_would_do():
    with pytest.raises(UnreachableError, match="known only to") as refusal:
        run(WIDE, alpha=1e-9, trials=500, rule="single_step", max_cost=0.5)
    needed = int(re.search(r"about ([\d,]+) trials", str(refusal.value))[1].replace(",", ""))
    assert (
        run(WIDE, alpha=1e-9, trials=2 * needed, rule="single_step", max_cost=0.5)[0].result.precision <= 0.4
    )


def test_progress_never_falls_though_the_number_of_trials_grows():
    seen = []
    run(WIDE, progress=seen.append, alpha=1e-6, trials=500, precision=0.03)
    assert (seen[0], seen[-1]) == (0, 1)
    assert np.all(np.diff(seen) >= 0)
    assert len(set(seen)) > 10
