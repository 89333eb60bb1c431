"""Every target in a frame is listed once, with its own covariance and verdict."""

import json

import numpy as np
import pytest

import jodest
from benchmarks.field_conditions.simulator import HARBOUR, record, stating
from jodest.core import InvalidInputError, Observation
from jodest.core.rules import Query, Thresholds
from tests.radar.scenes import CHIRPS, CODES, TONES, WIDEBAND, box, build, direct_paths, raised
from tests.radar.targets.cases import (
    assert_covariance_is_true,
    at_most,
    calibrated,
    codes,
    holds,
    in_the_field,
    tally,
)

slow = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("targets", "found", "ghosts", "frames"),
    [
        (3, 0.96, 0.06, 40),
        pytest.param(1, 0.99, 0.02, 300, marks=slow),
        pytest.param(2, 0.97, 0.04, 200, marks=slow),
        pytest.param(5, 0.94, 0.12, 150, marks=slow),
    ],
)
def test_targets_are_found_and_ghosts_are_rare(targets, found, ghosts, frames):
    outcome = in_the_field(frames, max_detections=8, targets=targets)
    assert targets * frames - outcome.found <= at_most(1 - found, targets * frames)
    assert outcome.wrong <= at_most(ghosts, frames)
    assert_covariance_is_true(outcome.normalised_errors)
    for result in outcome.results:
        ratios = [entry.log_likelihood_ratio for entry in result.detections]
        assert ratios == sorted(ratios, reverse=True)
        assert result.estimate == result.detections[0].estimate


@slow
def test_two_targets_that_share_a_delay_keep_true_covariances():
    # They are equally far from the middle receiver and the first transmitter, being mirror images in that
    # baseline's bisector.
    middle, along = np.array([-750, -150]), np.array([1500, -300]) / np.hypot(1500, 300)
    above = middle + 1400 * np.array([-along[1], along[0]])
    outcome = in_the_field(
        60, max_detections=4, targets=2, positions_m=(above - 300 * along, above + 300 * along)
    )
    assert outcome.found >= 112
    assert_covariance_is_true(outcome.normalised_errors)


@pytest.mark.parametrize("apart_m", [8, 25])
def test_an_unresolved_pair_is_never_two_confident_wrong_answers(apart_m):
    outcome = in_the_field(25, max_detections=4, targets=2, positions_m=((300, 1400), (300 + apart_m, 1400)))
    for result, truth in zip(outcome.results, outcome.truth, strict=True):
        reliable = [entry for entry in result.detections if entry.decision == "H1r"]
        assert sum(not (holds(entry, truth[0]) or holds(entry, truth[1])) for entry in reliable) < 2


def test_a_strong_target_hides_none_and_adds_none():
    outcome = in_the_field(25, max_detections=8, targets=3, first_gain_db=30)
    assert 75 - outcome.found <= at_most(0.04, 75)
    assert sum(len(result.detections) > 3 for result in outcome.results) <= at_most(0.02, 25)


def test_the_single_answer_is_a_real_target_and_tells_of_the_other():
    outcome = in_the_field(50, targets=2)
    assert outcome.wrong <= at_most(0.01, 50)
    assert sum("multiple_targets" in codes(result) for result in outcome.results) >= 45


def test_a_list_is_cut_to_the_strongest_and_has_a_limit():
    detector, frame = calibrated(), record(1, 4, targets=3).frames[0]
    whole, cut = detector.detect(frame, max_detections=5), detector.detect(frame, max_detections=2)
    assert (len(whole.detections), codes(whole)) == (3, set())
    assert (cut.detections, codes(cut)) == (whole.detections[:2], {"multiple_targets"})
    with pytest.raises(InvalidInputError, match="from 1 to 20"):
        detector.detect(frame, max_detections=21)


def test_an_empty_frame_is_searched_once(monkeypatch):
    detector, frame = calibrated(), record(1, 1, targets=0).frames[0]
    monkeypatch.setattr("jodest.radar.targets.finder.TargetFinder.find", pytest.fail)
    assert detector.detect(frame, max_detections=20).detections == []


def simulated(detector, targets, frames):
    rng = np.random.default_rng(1)
    draws = [detector.model.simulate_several(rng, targets) for _ in range(frames)]
    results = detector.detect_batch(np.concatenate([draw.data for draw in draws]), max_detections=5)
    return tally(results, np.array([draw.truth for draw in draws]))


@slow
@pytest.mark.parametrize(
    "definition",
    [
        WIDEBAND | {"region": box([-2000, -2000], [2000, 2000])},
        HARBOUR | {"path_loss_exponent": 1.0, "noise_power": 4.0},
        raised(WIDEBAND, [0, 3000, 900], [2000, 0, 4000, 500], box([-150, -150, 500], [150, 150, 700])),
        stating(receivers={"delay_std_s": 50e-9}),
        stating(noise_model="adaptive"),
    ],
    ids=["wideband", "path loss", "3-D", "clocks", "adaptive noise"],
)
def test_other_scenes(definition):
    outcome = simulated(calibrated(definition, 40**2), 2, 30)
    assert 60 - outcome.found <= at_most(0.03, 60)
    assert outcome.wrong <= at_most(0.04, 30)
    assert_covariance_is_true(outcome.normalised_errors, outcome.truth.shape[-1])


@slow
def test_the_papers_tones():
    """Their posteriors curve round the sites, so even a lone target's ellipse misses it one time in fifty."""
    outcome = simulated(jodest.load("paper-3x3"), 2, 40)
    pairs = zip(outcome.results, outcome.truth, strict=True)
    held = [
        any(holds(entry, target) for target in truth)
        for result, truth in pairs
        for entry in result.detections
    ]
    assert held.count(False) <= at_most(0.02, len(held))
    assert (
        sum(len(result.detections) == 2 or "multiple_targets" in codes(result) for result in outcome.results)
        >= 32
    )


@pytest.mark.parametrize(
    "definition",
    [
        CHIRPS | {"transmitters": CHIRPS["transmitters"][:1], "receivers": CHIRPS["receivers"][:1]},
        TONES | {"target_size_m": 3.0},
        stating(CODES, receivers={"delay_std_s": 2.0}, cancel_direct_path=True, noise_power="estimate"),
        stating(CHIRPS, receivers={"delay_std_s": 1e5}),
    ],
    ids=["one path", "large targets", "direct pulses", "no clocks"],
)
def test_any_frame_gets_finite_answers(definition):
    model, rng = build(definition), np.random.default_rng(0)
    frame = model.simulate_several(rng, 2).data[0].astype(complex)
    dead = frame * (np.arange(len(frame)) > 0)[:, None]
    query = Query("two_step", 0.01, lambda _: Thresholds(-30.0, None), lambda _: 0.5, 2, True)
    for values in (
        dead,
        0 * frame,
        1e-200 * frame,
        0 * frame + 5,
        frame + direct_paths(model, rng, 1, 20)[0],
    ):
        (finding,) = model.detect_all([Observation(values)], query)
        for entry in finding.detections or [finding]:
            json.dumps([entry.estimate, entry.log_likelihood_ratio, finding.posterior], allow_nan=False)
            assert np.linalg.eigvalsh(entry.estimate["covariance_m2"]).min() > 0
