"""Requests that cannot be met are refused at once, with the mend."""

import re

import numpy as np
import pytest
from pydantic import ValidationError

from jodest.calibration import MAX_TRIALS, CalibrationRequest, check_request
from jodest.calibration.sample_size import make_plan
from jodest.core import InvalidInputError, LimitError, UnreachableError
from tests.calibration.models import SQUARED, Gauge, GaugeSpec, run, true_rates


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"alpha": 0}, "alpha"),
        ({"alpha": 1e-10}, "alpha"),
        ({"alpha": float("nan")}, "alpha"),
        ({"alpha": 0.95}, "alpha"),
        ({"beta": 1}, "beta"),
        ({"reliable_fraction": 50}, "reliable_fraction"),
        ({"reliable_fraction": True}, "reliable_fraction"),
        ({"max_cost": 0}, "max_cost"),
        ({"seed": -1}, "seed"),
        ({"trials": MAX_TRIALS + 1}, "trials"),
        ({"reliable_fracton": 0.5}, "reliable_fracton"),
        ({"beta": 0.5, "max_cost": 1}, "only one"),
        ({"rule": "glrt", "beta": 0.5}, "Leave `beta` out"),
        ({"null": "recorded", "sampling": "importance"}, "Leave `sampling` out"),
    ],
)
def test_a_malformed_request_is_refused(fields, named):
    with pytest.raises(ValidationError, match=named):
        CalibrationRequest.model_validate({"alpha": 0.01, **fields})


def test_a_count_may_be_written_as_json_writers_write_it():
    request = CalibrationRequest.model_validate_json('{"alpha": 1e-3, "trials": 2e5, "seed": 1.0}')
    assert (request.trials, request.seed) == (200_000, 1)
    assert CalibrationRequest.model_validate({"alpha": 1e-3, "trials": 2e5, "seed": 1.0}) == request


def plan(spec, **fields):
    return make_plan(spec.build(SQUARED, None).strata(), CalibrationRequest(**fields))


@pytest.mark.parametrize(
    ("fields", "sampling"),
    [
        ({"alpha": 0.01}, "plain"),
        ({"alpha": 1e-3, "trials": 200_000}, "plain"),
        ({"alpha": 1e-3, "trials": 5_000}, "importance"),
        ({"alpha": 1e-6}, "importance"),
        ({"alpha": 5e-4}, "importance"),
        ({"alpha": 5e-4, "rule": "single_step"}, "plain"),
        ({"alpha": 1e-3, "precision": 0.02}, "importance"),
        ({"alpha": 1e-4, "sampling": "plain"}, "plain"),
        ({"alpha": 0.1, "sampling": "importance"}, "importance"),
    ],
)
def test_importance_sampling_is_chosen_where_plain_trials_fall_short(fields, sampling):
    assert plan(GaugeSpec(proposal="wide"), **fields).sampling == sampling


def test_an_alpha_beyond_plain_trials_is_refused_with_one_that_is_not():
    with pytest.raises(UnreachableError, match="plain trials") as refusal:
        plan(GaugeSpec(), alpha=1e-9)
    smallest = float(re.search(r"at least (\S+)\.$", str(refusal.value))[1])
    assert plan(GaugeSpec(), alpha=smallest).null_trials <= MAX_TRIALS


def test_too_few_trials_are_refused_with_the_fewest_that_do():
    with pytest.raises(UnreachableError, match="at least 10,000 `trials`"):
        plan(GaugeSpec(), alpha=1e-3, trials=9_999)
    assert plan(GaugeSpec(), alpha=1e-3, trials=10_000).null_trials == 10_000


def test_a_handful_of_weighted_trials_is_refused_before_any_is_drawn():
    with pytest.raises(UnreachableError, match="even with importance sampling"):
        plan(GaugeSpec(proposal="wide"), alpha=1e-6, trials=100)


def test_the_limit_on_trials_is_shared_by_all_the_nulls():
    with pytest.raises(LimitError, match="at most 25,000,000"):
        plan(GaugeSpec(sizes=(10, 100), nuisances=(2,)), alpha=0.01, trials=MAX_TRIALS)


def test_importance_sampling_needs_a_model_that_has_it():
    with pytest.raises(InvalidInputError, match="no importance sampling"):
        plan(GaugeSpec(), alpha=0.01, sampling="importance")


def recording(frames, excess):
    return Gauge(GaugeSpec(), excess).simulate(np.random.default_rng(1), frames, False).data


def test_recorded_frames_set_the_threshold_for_the_noise_as_it_really_is():
    calibration, _ = run(background=recording(30_000, 1.5), alpha=0.02, null="recorded")
    result = calibration.result
    assert true_rates("two_step", calibration.thresholds(), 1.5)[0] == pytest.approx(0.02, rel=4 / 20)
    assert (result.sampling, result.trials.h0, result.trials.held_out_h0) == ("recorded", 20_000, 10_000)


def test_too_few_recorded_frames_are_refused_with_what_would_do():
    with pytest.raises(UnreachableError, match=r"needs 750 recorded frames.*at most 300.*at least 0.025"):
        run(background=recording(300, 1), alpha=0.01, null="recorded")
    assert run(background=recording(750, 1), alpha=0.01, null="recorded")[0].result.trials.h0 == 500
    assert run(background=recording(300, 1), alpha=0.025, null="recorded")[0].result.trials.h0 == 200
    with pytest.raises(UnreachableError, match="leave `precision` out"):
        run(background=recording(750, 1), alpha=0.01, null="recorded", precision=0.1)


def test_recorded_frames_must_exist():
    with pytest.raises(InvalidInputError, match="Upload target-free frames"):
        check_request(Gauge(GaugeSpec()), CalibrationRequest(alpha=0.1, null="recorded"))


def test_a_recording_whose_noise_changes_is_refused():
    with pytest.raises(UnreachableError, match="noise changes over time"):
        run(background=np.r_[recording(2000, 1), recording(1000, 2)], alpha=0.02, null="recorded")
