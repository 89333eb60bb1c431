"""What a definition leaves out is caught, and a frame that fits keeps its answer."""

import numpy as np
import pytest

from benchmarks.field_conditions.simulator import HARBOUR, record
from jodest.core import Observation
from tests.radar.targets.cases import at_most, calibrated, codes, holds, in_the_field

slow = pytest.mark.acceptance


@pytest.mark.parametrize("frames", [200, pytest.param(2000, marks=slow)])
def test_a_frame_that_fits_keeps_the_searchs_answer_and_is_seldom_warned_of(frames):
    detector, recording = calibrated(), record(frames, 1)
    results = detector.detect_batch(recording.frames)
    for result, frame in zip(results[:200], recording.frames, strict=False):
        if not result.warnings:
            finding = detector.model.examine(Observation(frame))
            assert result.estimate.position_m == finding.estimate["position_m"]
            assert result.estimate.covariance_m2 == finding.estimate["covariance_m2"]
    assert sum(bool(result.warnings) for result in results) <= at_most(0.01, frames)


@pytest.mark.parametrize(
    ("conditions", "most_wrong", "frames"),
    [
        ({"delay_std_s": 50e-9}, 0.25, 100),
        pytest.param({"delay_std_s": 200e-9}, 0.08, 200, marks=slow),
        pytest.param({"position_std_m": 3, "gain_db": 10}, 0.3, 200, marks=slow),
        pytest.param({"speed_m_s": 250}, 0.25, 200, marks=slow),
        pytest.param({"outside_m": (5, 100)}, 0.01, 200, marks=slow),
    ],
    ids=["50 ns", "200 ns", "survey", "fast", "outside"],
)
def test_few_answers_are_confident_and_wrong(conditions, most_wrong, frames):
    outcome = in_the_field(frames, **conditions)
    assert outcome.wrong <= at_most(most_wrong, frames)
    assert outcome.wrong - outcome.unwarned <= at_most(0.01, frames)


def test_a_target_beyond_the_edge_is_named_and_its_ellipse_reaches_it():
    outcome = in_the_field(10, positions_m=((1020, 1400),))
    assert all("outside_region" in codes(result) for result in outcome.results)
    assert all(holds(result, truth[0]) for result, truth in zip(outcome.results, outcome.truth, strict=True))


MISWIRINGS = {
    "I and Q seem to be swapped at every receiver": {"swapped_iq": (0, 1, 2)},
    "I and Q seem to be swapped at receiver 2": {"swapped_iq": (2,)},
    "The cables of receivers 0 and 1 seem to be swapped": {"swapped_cables": (0, 1)},
    "Receiver 1 seems to be 7 samples early": {"dropped_samples": 7},
}


@pytest.mark.parametrize("fault", MISWIRINGS)
def test_a_wiring_fault_is_named(fault):
    outcome = in_the_field(8, gain_db=3, **MISWIRINGS[fault])
    assert (
        sum(any(fault in warning.message for warning in result.warnings) for result in outcome.results) >= 6
    )
    assert outcome.wrong == 0


@slow
@pytest.mark.parametrize("fault", MISWIRINGS)
def test_a_wiring_fault_seldom_passes_unwarned_with_a_weak_target(fault):
    assert in_the_field(80, HARBOUR | {"snr_db": -8}, **MISWIRINGS[fault]).unwarned <= at_most(0.05, 80)


def test_a_target_far_stronger_than_stated_is_no_fault():
    outcome = in_the_field(20, gain_db=30)
    assert outcome.found == 20
    assert sum(bool(result.warnings) for result in outcome.results) <= at_most(0.01, 20)


def test_the_posterior_map_follows_a_widened_covariance():
    frame = record(1, 1, delay_std_s=100e-9, gain_db=10).frames[0]
    result = calibrated().detect(frame, posterior=True)
    assert "paths_disagree" in codes(result)
    picture = result.model_dump()["posterior"]
    across = np.sum(picture["probability"], axis=0)
    edges = np.linspace(*picture["x_m"], len(across) + 1)
    variance = np.cov((edges[1:] + edges[:-1]) / 2, aweights=across, ddof=0)
    assert variance == pytest.approx(result.estimate.covariance_m2[0][0], rel=0.1)
