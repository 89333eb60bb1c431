"""A definition's figures, warnings and preview, against plain formulas and against measured errors."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.field_conditions.simulator import HARBOUR, LIGHT_M_S, record, stating
from jodest.radar.builtin import DEFINITIONS
from jodest.radar.coverage import Coverage, network_of, preview
from jodest.radar.spec import RadarSpec
from tests.radar.scenes import CHIRPS, CODES, TONES, WIDEBAND, box, build, disc, raised, sites

TRANSMITTERS, RECEIVERS = (
    np.array([site["position_m"] for site in HARBOUR[kind]], float) for kind in ("transmitters", "receivers")
)
ONE_PATH = HARBOUR | {"transmitters": HARBOUR["transmitters"][:1], "receivers": HARBOUR["receivers"][:1]}
ON_A_LINE = HARBOUR | {"receivers": sites((-700, 0), (300, 0), (2000, 0))}


def coverage(model):
    return Coverage(network_of(RadarSpec.model_validate(model).scene()))


def codes(model):
    return [caveat.code for caveat in coverage(model).caveats()]


@pytest.mark.parametrize(
    "model", [HARBOUR, WIDEBAND, CHIRPS, TONES, CODES, ON_A_LINE, *(d["model"] for d in DEFINITIONS.values())]
)
def test_sound_definitions_draw_no_warning(model):
    assert codes(model) == []


@pytest.mark.parametrize(
    ("model", "code"),
    [
        (HARBOUR | {"sample_rate_hz": 3e6}, "aliased_waveform"),
        (HARBOUR | {"frame_samples": 72}, "region_not_covered"),
        (HARBOUR | {"frame_start_s": 30e-6}, "region_not_covered"),
        (ONE_PATH, "too_few_paths"),
        (ONE_PATH | {"receivers": HARBOUR["receivers"][:1] * 3}, "too_few_paths"),
        (ON_A_LINE | {"region": disc([0, 200], 1500)}, "mirror_ambiguity"),
        (raised(HARBOUR, [0, 0], [0, 0, 0], box([-900, 500, -99], [900, 2500, 99])), "mirror_ambiguity"),
    ],
)
def test_each_mistake_is_named_with_the_figures(model, code):
    (caveat,) = coverage(model).caveats()
    assert caveat.code == code
    assert "the range resolution is 37.5 m" in caveat.message


def test_the_covered_share_counts_the_echoes_that_reach_the_frame():
    points = np.random.default_rng(1).uniform([-1000, 500], [1000, 2500], (20_000, 1, 2))
    outward, back = (np.linalg.norm(points - ends, axis=-1) for ends in (TRANSMITTERS, RECEIVERS))
    share = np.mean((outward[:, None] + back[..., None]) / LIGHT_M_S * 5e6 < 72)
    found = coverage(HARBOUR | {"frame_samples": 72}).figures()["covered_share"]
    assert found == pytest.approx(share, abs=0.02)


def test_the_map_is_the_bound_with_every_stated_error_as_a_full_covariance():
    model = stating(
        transmitters={"position_std_m": 2.0, "start_std_s": 1e-8},
        receivers={"delay_std_s": 3e-8},
        target_size_m=3.0,
    )
    errors = coverage(model).error_map()["rms_error_m"]
    point = np.array([-1000, 500]) + 2000 * np.array([5.5, 30.5]) / len(errors)
    outward, back = (
        (point - ends) / np.linalg.norm(point - ends, axis=1)[:, None] for ends in (TRANSMITTERS, RECEIVERS)
    )
    m, n = np.indices((2, 3)).reshape(2, -1)
    gradients, energy = outward[m] + back[n], 10**-0.5 * 128
    noise = LIGHT_M_S**2 / (2 * energy**2 / (1 + energy) * (2 * np.pi * 4e6) ** 2 / 12)
    covariance = np.diag(noise + 3.0**2 / 2 * (gradients**2).sum(axis=1))
    covariance += (m == m[:, None]) * (2.0**2 + (1e-8 * LIGHT_M_S) ** 2)
    covariance += (n == n[:, None]) * (3e-8 * LIGHT_M_S) ** 2
    bound = np.linalg.inv(gradients.T @ np.linalg.solve(covariance, gradients))
    assert errors[30][5] == pytest.approx(np.sqrt(np.trace(bound) + 3.0**2), rel=0.005)


def test_the_error_to_expect_is_near_the_real_one():
    frames, truth = record(100, 0)
    errors = np.linalg.norm(build(HARBOUR).evidence(frames).estimate - truth[:, 0], axis=1)
    # The bound is for the mean strength, and fading makes the real error somewhat larger.
    assert 1 < np.sqrt(np.mean(errors**2)) / coverage(HARBOUR).figures()["expected_error_m"] < 1.6


@settings(max_examples=25)
@given(
    snr_db=st.sampled_from([-80.0, 0.0, 80.0]),
    radius=st.sampled_from([1e-9, 1.0, 1e9]),
    error=st.sampled_from([0.0, 1e-9, 1e3]),
    loss=st.sampled_from([0.0, 4.0]),
)
def test_a_preview_is_finite_json_for_any_legal_scale(snr_db, radius, error, loss):
    fields = {"snr_db": snr_db, "region": disc([-8, 13], radius), "path_loss_exponent": loss}
    scene = RadarSpec.model_validate(stating(CHIRPS, receivers={"position_std_m": error}, **fields)).scene()
    shown = json.loads(json.dumps(preview(scene.description, network_of(scene), []), allow_nan=False))
    errors = shown["error_map"]["rms_error_m"]
    assert errors[0][0] is None
    assert 0 < errors[24][24] <= radius
