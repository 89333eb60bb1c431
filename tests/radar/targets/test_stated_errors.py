"""What a definition says of its clocks, its survey and its targets' size is modelled."""

import numpy as np
import pytest

import jodest
from benchmarks.field_conditions.simulator import ALPHA, HARBOUR, outside_ellipse, record, stating
from jodest.core import Observation
from tests.radar.scenes import PAPER, box, build
from tests.radar.targets.cases import assert_covariance_is_true, at_most, calibrated, in_the_field

CLOCKS = stating(receivers={"delay_std_s": 50e-9})
DIRECT = stating(receivers={"delay_std_s": 200e-9}, cancel_direct_path=True)
SURVEY = {"position_std_m": 3}
NO_LIMIT = 1e4
slow = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("model", "conditions"),
    [
        (CLOCKS, {"delay_std_s": 50e-9}),
        pytest.param(stating(transmitters={"start_std_s": 200e-9}), {"start_std_s": 200e-9}, marks=slow),
        pytest.param(stating(transmitters=SURVEY, receivers=SURVEY, snr_db=5), SURVEY, marks=slow),
    ],
    ids=["receivers' clocks", "transmitters' clocks", "survey"],
)
def test_the_covariance_includes_them(model, conditions):
    outcome = in_the_field(200, model, NO_LIMIT, **conditions)
    assert outcome.wrong <= at_most(0.01, 200)
    assert outcome.found >= 190
    assert_covariance_is_true(outcome.normalised_errors)


@pytest.mark.parametrize(
    "definition",
    [CLOCKS, stating(target_size_m=5), stating(PAPER, receivers={"delay_std_s": 1e-6}, snr_db=10)],
    ids=["clocks", "size", "tones"],
)
def test_the_simulator_draws_them(definition):
    trials = build(definition).trials(np.random.default_rng(1), 200, True)
    assert 0.7 < trials.loss.sum() / trials.posterior_cost.sum() < 1.3


@pytest.mark.parametrize(("delay_std_s", "frames"), [(1e-6, 60), pytest.param(5e-6, 200, marks=slow)])
def test_tones_keep_every_bearing_that_the_clocks_allow(delay_std_s, frames):
    definition = stating(PAPER, receivers={"delay_std_s": delay_std_s}, snr_db=10)
    # The field's simulator draws targets from a box, which here lies within the disc.
    drawn = record(frames, 1, definition | {"region": box([-5e4] * 2, [5e4] * 2)}, delay_std_s=delay_std_s)
    findings = build(definition).examine_all([Observation(frame) for frame in drawn.frames])
    misses = [
        outside_ellipse(each.estimate["position_m"], each.estimate["covariance_m2"], truth[0])
        for each, truth in zip(findings, drawn.truth, strict=True)
    ]
    # These posteriors curve round the sites, so their ellipses miss one time in fifty with exact clocks too.
    assert sum(misses) <= at_most(0.02, frames)


@slow
@pytest.mark.parametrize("scatterers", [1, 8])
def test_a_size_is_true_of_one_scatterer_and_of_many(scatterers):
    outcome = in_the_field(400, stating(target_size_m=5), target_size_m=5, scatterers=scatterers)
    ratios = [
        np.sum((result.estimate.position_m - truth[0]) ** 2) / result.posterior_cost
        for result, truth in zip(outcome.results, outcome.truth, strict=True)
    ]
    assert abs(np.mean(ratios) - 1) < 0.3 + np.std(ratios) / np.sqrt(len(ratios))


def test_a_strong_target_of_the_stated_size_is_no_fault():
    outcome = in_the_field(40, stating(target_size_m=5), target_size_m=5, gain_db=15)
    assert sum(bool(result.warnings) for result in outcome.results) <= at_most(0.01, 40)


@slow
def test_the_cost_is_at_least_the_square_of_the_size_and_a_large_target_is_listed_once():
    outcome = in_the_field(30, stating(target_size_m=25), NO_LIMIT, 5, target_size_m=25, gain_db=10)
    assert min(result.posterior_cost for result in outcome.results) >= 25**2
    assert (outcome.found, outcome.wrong) == (30, 0)
    assert sum(len(result.detections) > 1 for result in outcome.results) <= at_most(0.02, 30)


@slow
def test_the_widened_search_finds_weak_targets_that_the_plain_one_misses():
    plain, stated = HARBOUR | {"snr_db": -12}, stating(receivers={"delay_std_s": 500e-9}, snr_db=-12)
    frames = record(400, 1, plain, delay_std_s=500e-9).frames
    without, with_errors = (
        np.array([each.detected for each in calibrated(model).detect_batch(frames)])
        for model in (plain, stated)
    )
    gained, lost = (with_errors & ~without).sum(), (without & ~with_errors).sum()
    assert gained - lost > 2 * np.sqrt(gained + lost)


@pytest.mark.parametrize(
    ("noise", "passband"),
    [
        ({}, 1),
        pytest.param({"noise_model": "adaptive"}, 1, marks=slow),
        pytest.param({"noise_model": "adaptive"}, 0.8, marks=slow),
    ],
    ids=["white", "adaptive", "filtered"],
)
def test_the_direct_pulse_sets_the_clocks(noise, passband):
    conditions = {"delay_std_s": 200e-9, "direct_db": 40, "passband": passband}
    outcome = in_the_field(100, DIRECT | noise, **conditions)
    errors = [
        result.estimate.position_m - truth[0]
        for result, truth in zip(outcome.results, outcome.truth, strict=True)
        if result.reliable
    ]
    assert outcome.found >= 92
    assert np.sqrt(2 * np.mean(np.square(errors))) < 6
    assert_covariance_is_true(outcome.normalised_errors)
    empty = in_the_field(300, DIRECT | noise, targets=0, **conditions)
    assert sum(result.detected for result in empty.results) <= at_most(ALPHA, 300)


def test_without_a_direct_pulse_the_clocks_stay_unknown():
    outcome = in_the_field(100, DIRECT, delay_std_s=200e-9)
    assert np.median([result.posterior_cost for result in outcome.results]) > 20**2
    assert outcome.wrong <= at_most(0.01, 100)


def test_moving_direct_pulses_in_a_background_are_not_learned_as_clutter():
    background = record(32, 2, targets=0, delay_std_s=200e-9, direct_db=40).frames
    # The two pulses and their slopes, and the frames' mean.
    assert build(DIRECT, background).front.interference.ranks.tolist() == [5, 5, 5]


@slow
def test_importance_sampling_agrees_with_plain_trials():
    model = build(stating(receivers={"delay_std_s": 200e-9}, snr_db=[-12, 0], path_loss_exponent=1.0))
    rng = np.random.default_rng(1)
    plain, tilted = model.trials(rng, 4000, False).log_likelihood_ratio, model.tail_trials(rng, 2000, 1e-3)
    for rate in (0.05, 0.01):
        hits = np.exp(tilted.log_weight) * (tilted.log_likelihood_ratio > np.quantile(plain, 1 - rate))
        assert abs(hits.mean() - rate) < 3.5 * np.sqrt(hits.var() / len(hits) + rate / len(plain))


@pytest.mark.parametrize(
    "changes", [{"grid_step_m": 10}, {"region": box([-4e4, -4e4], [4e4, 4e4])}], ids=["grid", "region"]
)
def test_a_search_that_cannot_be_widened_says_so(changes):
    detector = jodest.Detector({"model": stating(receivers={"delay_std_s": 80e-9}, **changes)})
    assert "errors_too_large" in {warning.code for warning in detector.model.caveats()}
