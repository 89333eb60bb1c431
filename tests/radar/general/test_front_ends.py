"""Sweeps, arrays, chosen paths, real samples and one coordinate: their definitions, frames and real
recordings."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy import io, signal, stats

import jodest
from benchmarks.motion import simulator
from benchmarks.motion.simulator import changed, example
from jodest.core import InvalidInputError, LimitError
from jodest.radar.spec import RadarSpec
from tests.radar.general.scenes import (
    FMCW,
    MICROPHONES,
    RANGE_FINDER,
    SCENES,
    STEPPED,
    STILL_FMCW,
    TRAIN,
    codes,
    detect,
    model_of,
    normalised_error,
    trials,
)
from tests.radar.scenes import CHIRPS, box, build, disc, lfm, sending, sites

WIDE_ARRAY = [[0.0074 * step, 0] for step in range(4)]


@pytest.mark.parametrize(
    "name", ["moving-targets", "fmcw-board", "network-analyser", "microphones", "range-finder"]
)
def test_each_ready_definition_finds_its_own_simulated_target(name):
    model = model_of(example(name))
    assert codes(model) <= {"velocity_unobserved"}
    drawn = model.simulate(np.random.default_rng(1), 1, True)
    assert drawn.data.shape[1:] == model.shape == tuple(model.describe()["frame_shape"])
    assert np.isrealobj(drawn.data) == model.real_samples
    finding, truth = detect(model, drawn.data[0]), model.label(drawn.truth[0])
    assert finding.detections
    assert codes(finding) == codes(model)
    assert normalised_error(finding, truth["position_m"], truth.get("velocity_m_s")) < 20


@pytest.mark.parametrize("name", ["train", "fmcw", "stepped", "microphones"])
def test_snr_is_for_each_sample_and_channel(name):
    data = model_of(SCENES[name] | {"snr_db": 10}).simulate(np.random.default_rng(0), 150, True).data
    powers = (np.abs(data) ** 2).reshape(len(data), -1).mean(axis=1)
    assert abs(powers.mean() - 11) < 3.5 * stats.sem(powers)


@pytest.mark.parametrize(
    "changes",
    [
        {"region": box([-3, -6], [3, 6])},
        {"receivers": sites((0, 0), elements_m=[WIDE_ARRAY]), "region": box([-4, 0.5], [4, 4])},
    ],
    ids=["behind", "grating lobes"],
)
def test_an_ambiguous_angle_is_never_a_confident_wrong_one(changes):
    definition = STILL_FMCW | changes | {"snr_db": 15}
    assert "angle_ambiguous" in codes(model_of(definition))
    assert "angle_ambiguous" not in codes(model_of(STILL_FMCW))
    results = [
        (np.sum((f.estimate["position_m"] - state[0]) ** 2), f.posterior_cost)
        for state, f in trials(definition, 30)
    ]
    errors, costs = np.transpose(results)
    assert np.median(costs) > 0.5**2
    assert (errors < 20 * costs).all()


@pytest.mark.acceptance
def test_transmitters_that_send_the_same_make_no_confident_ghosts():
    errors = [normalised_error(finding, *state) for state, finding in trials(SCENES["shared sweep"], 20)]
    assert max(errors) < stats.chi2.isf(1e-4, 2)


def test_an_arrays_survey_error_turns_its_angle():
    stated = STILL_FMCW | {"receivers": [STILL_FMCW["receivers"][0] | {"position_std_m": 0.1}], "snr_db": 25}
    frame = simulator.record(stated, np.random.default_rng(0), [([0.0, 4.0], 0.0)], fading=False)
    across, along = np.diag(detect(model_of(stated), frame).estimate["covariance_m2"])
    # The receiver's error lengthens only one leg of the path.
    assert (across, along) == pytest.approx((0.1**2, 0.05**2), rel=0.15)


def test_a_strong_real_echo_is_not_moved_by_its_image():
    near = RANGE_FINDER | {"region": box([2], [8]), "snr_db": 25}
    results = list(trials(near, 60))
    assert (
        np.mean([normalised_error(finding, *state) for state, finding in results]) < 1 + 3.5 * (2 / 60) ** 0.5
    )
    assert sum(bool(finding.warnings) for _, finding in results) <= 2


def test_a_target_of_many_cells_is_one_detection_though_the_array_is_miscalibrated():
    rng = np.random.default_rng(0)
    sweep = {"kind": "fmcw", "start_hz": 77e9, "slope_hz_s": 6e13}
    definition = sending(FMCW, sweep) | {"frame_samples": 256, "sample_rate_hz": 4e6, "target_size_m": 0.4}
    definition |= {"receivers": sites((0, 0), elements_m=[[[0.0019 * k, 0] for k in range(8)]]), "snr_db": 0}
    centres, velocities = np.array([[-1.0, 3.0], [1.5, 6.0]]), np.array([[0.0, 1.5], [0.0, -1.0]])
    scatterers = [
        (centre + rng.uniform(-0.4, 0.4, 2), velocity * rng.uniform(0.8, 1.2))
        for centre, velocity in zip(centres, velocities, strict=True)
        for _ in range(15)
    ]
    frame = simulator.record(definition, rng, scatterers) * np.exp(0.1j * rng.standard_normal((8, 1, 1)))
    found = detect(model_of(definition), frame, max_detections=5).detections
    positions = sorted(each.estimate["position_m"] for each in found)
    np.testing.assert_allclose(positions, centres, atol=0.6)


def test_a_real_waveform_may_be_given_as_samples():
    t = np.arange(192) / 48000
    pulse = np.hanning(192) * np.cos(2 * np.pi * t * (4000 + 1e6 * t))
    stated = sending(MICROPHONES, {"kind": "samples", "iq": [[value, 0] for value in pulse]})
    analytic = signal.hilbert(pulse)
    actual = sending(
        MICROPHONES, {"kind": "samples", "iq": np.column_stack([analytic.real, analytic.imag]).tolist()}
    )
    frame = simulator.record(actual | {"snr_db": 0}, np.random.default_rng(0), [([0.3, 2.0], 0.0)])
    assert normalised_error(detect(model_of(stated), frame), [0.3, 2.0], 0.0) < stats.chi2.isf(1e-3, 2)


def test_direct_sound_and_a_background_are_removed_from_real_frames():
    rng, definition = np.random.default_rng(0), MICROPHONES | {"snr_db": -5}
    direct = simulator.record(definition | {"snr_db": 30}, rng, [([1e-6, 0.0], 0.0)])
    wall = simulator.record(definition | {"snr_db": 20}, rng, [([-0.5, 2.9], 0.0)])
    background = np.array([simulator.record(definition, rng) + wall for _ in range(40)])
    for model, clutter in (
        (build(definition, cancel_direct_path=True), direct),
        (build(definition, background), wall),
    ):
        finding = detect(model, simulator.record(definition, rng, [([0.3, 2.0], 0.0)]) + clutter)
        assert normalised_error(finding, [0.3, 2.0], 0.0) < stats.chi2.isf(1e-3, 2)
        assert not detect(model, simulator.record(definition, rng) + clutter).detections


@given(scale=st.floats(-25, 25).map(lambda power: 10**power), phase=st.floats(0, 6.28))
@settings(max_examples=10)
def test_the_answer_does_not_depend_on_units_or_a_common_phase(scale, phase):
    frame = simulator.record(FMCW, np.random.default_rng(0), [([1.0, 4.0], np.array([0.0, 2.0]))])
    plain, scaled = (detect(model_of(FMCW), each) for each in (frame, frame * scale * np.exp(1j * phase)))
    assert scaled.log_likelihood_ratio == pytest.approx(plain.log_likelihood_ratio, rel=1e-3)
    np.testing.assert_allclose(scaled.estimate["position_m"], plain.estimate["position_m"], atol=2e-3)


@pytest.mark.parametrize("name", ["notch", "train", "fmcw", "real fmcw", "pulsed arrays"])
@pytest.mark.parametrize("content", ["zeros", "constant", "impulse", "noise-free", "huge"])
def test_odd_frames_get_finite_answers_and_silent_ones_a_warning(name, content):
    model, rng = model_of(SCENES[name]), np.random.default_rng(0)
    loud = simulator.record(SCENES[name] | {"snr_db": 200}, rng, [simulator.draw_state(SCENES[name], rng)])
    frame = {
        "zeros": 0 * loud,
        "constant": 0 * loud + 3,
        "impulse": 0 * loud,
        "noise-free": loud,
        "huge": loud * 1e80,
    }[content]
    if content == "impulse":
        frame.flat[5] = 1
    finding = detect(model, frame, with_posterior=True, max_detections=2)
    json.dumps(
        [finding.log_likelihood_ratio, finding.posterior_cost, finding.estimate, finding.posterior],
        allow_nan=False,
    )
    assert ("dead_channel" in codes(finding)) >= (content in ("zeros", "constant"))


def test_frames_that_contradict_the_definition_are_refused_or_warned_of():
    model, frame = model_of(TRAIN), simulator.record(TRAIN, np.random.default_rng(0))
    for wrong, cause in (
        (frame[:, 0], "3 channels × 8 pulses × 72 samples"),
        (frame.real, "real_samples"),
        (frame * np.nan, "finite"),
    ):
        with pytest.raises(InvalidInputError, match=cause):
            detect(model, wrong)
    with pytest.raises(InvalidInputError, match="complex"):
        detect(model_of(RANGE_FINDER), np.full((1, 256), 1j))
    assert not codes(detect(model, frame))
    assert codes(detect(model, 2 * frame, log_gamma=1e9)) == {"noise_level"}
    assert "clipping" in codes(detect(model, np.clip(frame.view(float), -1.2, 1.2).view(complex)))
    smoothed = (frame + np.roll(frame, 1, axis=2)) / np.sqrt(2)
    assert codes(detect(model, smoothed, log_gamma=1e9)) == {"unexplained_signal"}


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        (changed(TRAIN, carrier_hz=None), "need a carrier_hz"),
        (changed(TRAIN, sample_rate_hz=None), "sample_rate_hz is required"),
        (TRAIN | {"pulses": {"count": 8, "interval_s": 50.0}}, "longer than pulses.interval_s"),
        (changed(TRAIN, pulses=None, cancel_stationary=True), "2 or more pulses"),
        (changed(TRAIN, max_speed_m_s=None, cancel_stationary=True), "needs max_speed_m_s"),
        (TRAIN | {"max_speed_m_s": 0.5}, "of propagation_speed_m_s"),
        (TRAIN | {"grid_step_m": 1.0}, "grid_step_m"),
        (TRAIN | {"paths": [[2, 0]]}, r"paths\[0\]"),
        (TRAIN | {"region": box([-1], [1])}, "one coordinate"),
        (CHIRPS | {"receivers": CHIRPS["receivers"] * 11}, "or 64 with `paths`"),
        (CHIRPS | {"real_samples": True}, "between 0 Hz and half"),
        (sending(CHIRPS, lfm(0, 0.1, 9), FMCW["transmitters"][0]["waveform"]), "mixes fmcw and pulses"),
        (FMCW | {"receivers": sites((0, 0), elements_m=[[[0, 0, 0]]])}, "needs 2 coordinates"),
        (FMCW | {"carrier_hz": 24e9}, "contradicts"),
        (sending(FMCW, {"kind": "fmcw", "start_hz": 6e10, "slope_hz_s": 0}), "one frequency"),
        (STEPPED | {"real_samples": True}, "is complex"),
        (STEPPED | {"max_speed_m_s": 1}, "shows no motion"),
        (STEPPED | {"frame_start_s": 1e-9}, "no frame_start_s"),
        (FMCW | {"pulses": {"count": 2**14, "interval_s": 1.0}, "frame_samples": 128}, "at most"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused_with_its_reason(definition, cause):
    with pytest.raises(ValidationError, match=cause):
        RadarSpec.model_validate(definition)


def test_a_scene_that_cannot_be_recorded_or_searched_is_refused():
    with pytest.raises(InvalidInputError, match="beat frequency"):
        build(FMCW, region=disc([0, 500], 3))
    with pytest.raises(InvalidInputError, match="No echo"):
        build(TRAIN, frame_start_s=500.0)
    with pytest.raises(LimitError, match="maps would hold"):
        build(FMCW, max_speed_m_s=1e6)
    assert "range_ambiguous" in codes(build(RANGE_FINDER, region=box([2], [100])))
    assert "range_ambiguous" in codes(build(STEPPED, region=box([-1, 1], [1, 12])))


def test_unset_fields_and_their_defaults_stay_out_of_the_hash():
    named = CHIRPS | {
        "real_samples": False,
        "cancel_stationary": False,
        "noise_model": "white",
        "pulses": None,
    }
    plain = jodest.Detector({"model": CHIRPS}).definition
    assert jodest.Detector({"model": named}).definition.hash == plain.hash
    assert not {"pulses", "paths", "carrier_hz", "noise_model"} & set(plain.document()["model"])


def test_working_bytes_covers_a_frame():
    model = model_of(example("moving-targets"))
    frame = model.simulate_several(np.random.default_rng(0), 4).data[0]
    detect(model, frame, max_detections=5, with_posterior=True)
    tracemalloc.start()
    detect(model, frame, max_detections=5, with_posterior=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.working_bytes(model.shape, 5)


def recording(shared, name):
    folder = shared / "data" / name
    return build(json.loads((folder / "detector.json").read_text())["model"]), np.load(folder / "frame.npy")


def test_two_real_movers_are_listed_once_each(shared):
    model, frame = recording(shared, "fmcw-two-movers")
    found, single = detect(model, frame, max_detections=10).detections, detect(model, frame)
    assert single.estimate["position_m"] == pytest.approx(found[0].estimate["position_m"], abs=0.03)
    assert codes(single) - codes(model) == {"multiple_targets"}
    assert max(each.posterior_cost for each in found) < 0.2**2
    positions = np.array([each.estimate["position_m"] for each in found])
    near = np.linalg.norm(positions[:, None] - [[-0.4, 2.9], [0.7, 2.9]], axis=2) < 0.3
    assert near[:2].tolist() == [[True, False], [False, True]]
    assert not near[2:].any()
    # An error in the array's calibration would repeat a mover at its own range, in another direction.
    assert (np.abs(np.linalg.norm(positions[2:], axis=1) - 3.0) > 0.3).all()
    receding, closing = (each.estimate["range_rates_m_s"][0] / 2 for each in found[:2])
    assert (receding, closing) == pytest.approx((0.6, -0.65), abs=0.25)


def test_a_real_movers_range_does_not_depend_on_its_stated_size(shared):
    folder = shared / "data/fmcw-two-movers"
    definition, frame = (
        json.loads((folder / "detector.json").read_text())["model"],
        np.load(folder / "frame.npy"),
    )
    small, large = (detect(build(definition, target_size_m=size), frame).estimate for size in (0.1, 0.4))
    assert large["position_m"] == pytest.approx(small["position_m"], abs=0.03)


def test_a_real_lump_is_found_within_its_ellipse(shared):
    finding = detect(*recording(shared, "sweep-phantom"))
    assert np.linalg.norm(np.subtract(finding.estimate["position_m"], [0.015, 0])) < 0.005
    assert normalised_error(finding, [0.015, 0], 0.0) < stats.chi2.isf(0.05, 2)


def test_a_real_ultrasound_scan_agrees_with_delay_and_sum(shared):
    scan = io.loadmat(shared / "data/recordings/matlab/exp_data.mat7.mat", simplify_cells=True)["exp_data"]
    places, times, speed = scan["array"]["el_xc"], scan["time"], 6320.0
    pairs, frame = np.column_stack([scan["tx"], scan["rx"]]).astype(int)[::13] - 1, scan["time_data"].T[::13]
    pulse = {"kind": "tone", "frequency_hz": 5e6, "duration_s": 4e-7}
    model = build(
        {
            "kind": "mimo_radar",
            "transmitters": [
                {"position_m": [x, 0], "waveform": pulse, "start_s": -2e-7} for x in places.tolist()
            ],
            "receivers": [{"position_m": [x, 0]} for x in places.tolist()],
            "paths": pairs.tolist(),
            "real_samples": True,
            "sample_rate_hz": 1 / float(times[1] - times[0]),
            "frame_samples": len(times),
            "frame_start_s": float(times[0]),
            "propagation_speed_m_s": speed,
            "region": box([-0.015, 0.017], [0.015, 0.026]),
            "snr_db": [-20, 0],
            "noise_power": "estimate",
        }
    )
    grid = np.mgrid[-0.015:0.015:121j, 0.017:0.026:37j].reshape(2, -1)
    legs = np.hypot(grid[0] - places[:, None], grid[1]) / speed
    image = sum(
        np.interp(legs[m] + legs[n], times, row)
        for (m, n), row in zip(pairs, signal.hilbert(frame), strict=True)
    )
    finding = detect(model, frame)
    assert np.linalg.norm(finding.estimate["position_m"] - grid[:, np.abs(image).argmax()]) < 0.001
    assert finding.posterior_cost < 0.002**2
