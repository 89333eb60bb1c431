"""Moving targets, on frames from the independent simulator."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.motion import simulator
from benchmarks.motion.simulator import changed, example
from tests.radar.general.scenes import (
    FMCW,
    MICROPHONES,
    SCENES,
    TRAIN,
    codes,
    detect,
    model_of,
    normalised_error,
    state_error,
    trials,
)
from tests.radar.scenes import build, sites

HARBOUR = example("moving-targets", cancel_stationary=None)
TWO_BOARDS = FMCW | {
    **{
        role: [FMCW[role][0] | {"position_m": [x, 0]} for x in (-1.5, 1.5)]
        for role in ("transmitters", "receivers")
    },
    "paths": [[0, 0], [1, 1]],
    "snr_db": 10,
}


def assert_chi_squared(values, degrees):
    """Their mean is right within 3.5 standard errors."""
    assert abs(np.mean(values) - degrees) < 3.5 * np.sqrt(2 * degrees / len(values))


@pytest.mark.parametrize(
    "name", ["train", "notch", "one pulse", "fmcw", "stepped", "microphones", "real fmcw"]
)
def test_the_covariance_is_the_real_error(name):
    errors = [
        normalised_error(finding, *state) for state, finding in trials(SCENES[name], 50) if finding.detections
    ]
    assert len(errors) > 40
    assert_chi_squared(errors, model_of(SCENES[name]).scene.state_size)


@pytest.mark.acceptance
def test_a_train_reaches_the_cramer_rao_bound():
    rng, errors, bounds, normalised = np.random.default_rng(1), [], [], []
    for index, (state, finding) in enumerate(trials(HARBOUR, 400)):
        errors.append(state_error(finding, *state)[0] ** 2)
        normalised.append(normalised_error(finding, *state))
        if index < 40:
            bounds.append(simulator.cramer_rao_bound(HARBOUR, *state, rng).diagonal())
    error, bound = (np.sqrt(np.mean(each, axis=0).reshape(2, 2).sum(axis=1)) for each in (errors, bounds))
    np.testing.assert_allclose(error, bound, rtol=0.15)
    assert_chi_squared(normalised, 4)


def test_one_fast_pulse_is_placed_truly_though_a_chirp_trades_delay_against_doppler():
    fast = changed(HARBOUR, pulses=None, carrier_hz=1e10, max_speed_m_s=300, snr_db=-5)
    assert_chi_squared([normalised_error(finding, *state) for state, finding in trials(fast, 60)], 4)


def test_range_rates_are_positive_for_a_path_that_lengthens():
    for definition in TRAIN, FMCW, SCENES["falling fmcw"]:
        position = np.array([1.0, 3.0])
        velocity = 0.6 * definition["max_speed_m_s"] * np.array([0.6, 0.8])
        frame = simulator.record(
            definition | {"snr_db": 10}, np.random.default_rng(0), [(position, velocity)], fading=False
        )
        model = model_of(definition)
        expected = []
        for m, n in model.describe()["paths"]:
            legs = position - [
                definition["transmitters"][m]["position_m"],
                definition["receivers"][n]["position_m"],
            ]
            expected.append((legs @ velocity / np.linalg.norm(legs, axis=1)).sum())
        rates = detect(model, frame).estimate["range_rates_m_s"]
        np.testing.assert_allclose(rates, expected, atol=0.05 * definition["max_speed_m_s"])


def test_stationary_clutter_changes_nothing_when_it_is_cancelled():
    rng, definition = np.random.default_rng(0), SCENES["notch"]
    clutter = 10 ** (30 / 20) * simulator.complex_normal(rng, (3, 1, definition["frame_samples"]))
    for states in [], [([1.0, 2.0], np.array([2e-4, 1e-4]))]:
        frame = simulator.record(definition, rng, states)
        clean, cluttered = (detect(model_of(definition), each) for each in (frame, frame + clutter))
        assert bool(cluttered.detections) == bool(states)
        assert not cluttered.warnings
    assert cluttered.log_likelihood_ratio == pytest.approx(clean.log_likelihood_ratio, abs=0.01)
    assert "unexplained_signal" in codes(
        detect(model_of(TRAIN | {"noise_power": "estimate"}), frame + clutter)
    )


def test_a_path_in_the_notch_raises_the_cost():
    """A target that crosses the first path's bisector has no Doppler shift on it."""
    position = np.array([1.0, 2.0])
    legs = position - [TRAIN["transmitters"][0]["position_m"], TRAIN["receivers"][0]["position_m"]]
    bisector = (legs / np.linalg.norm(legs, axis=1, keepdims=True)).sum(axis=0)
    velocity = 2.5e-4 * np.array([-bisector[1], bisector[0]]) / np.linalg.norm(bisector)
    scene, engine = model_of(SCENES["notch"]).scene, model_of(SCENES["notch"]).engine
    assert (
        engine.energies(np.append(position, velocity)[None] - [*scene.region.centre[:2], 0, 0])[0, 0] < 1e-3
    )
    frame = simulator.record(TRAIN, np.random.default_rng(0), [(position, velocity)], fading=False)
    notched, whole = (detect(model_of(each), frame) for each in (SCENES["notch"], TRAIN))
    assert notched.posterior_cost > 1.1 * whole.posterior_cost
    assert normalised_error(notched, position, velocity) < stats.chi2.isf(1e-3, 4)


def test_an_unobserved_component_of_velocity_keeps_the_priors_variance():
    frame = simulator.record(
        FMCW | {"snr_db": 10}, np.random.default_rng(0), [([0.0, 4.0], np.array([2.0, 1.5]))], fading=False
    )
    finding = detect(model_of(FMCW), frame)
    across, along = np.diag(finding.estimate["state_covariance"])[2:]
    # Uniform over the chord of the disc of speeds. The usual samples give a variance to 10%, and many to 2%.
    chord, model = (3**2 - 1.5**2) / 3, model_of(FMCW)
    maps = model.engine.maps(model.front.whiten(model.scene.grouped(frame)).frame)
    assert across == pytest.approx(chord, rel=0.15)
    assert model.engine.posterior(maps, 8192).covariance[2, 2] == pytest.approx(chord, rel=0.06)
    assert along < 0.01
    assert "velocity_unobserved" in codes(finding)


def test_an_ambiguous_speed_keeps_every_peak_and_the_definition_warns():
    line = {
        "transmitters": [FMCW["transmitters"][0] | {"position_m": [0]}],
        "receivers": [{"position_m": [0]}],
        "region": {"kind": "box", "min_m": [1], "max_m": [7]},
        "pulses": {"count": 8, "interval_s": 8e-4},
        "snr_db": 0,
    }
    definition = FMCW | line
    finding = detect(
        model_of(definition),
        simulator.record(definition, np.random.default_rng(0), [([4.0], np.array([2.0]))], False),
    )
    # The aliases are half a wavelength in one interval apart: 3.1 m/s.
    assert finding.estimate["state_covariance"][1][1] == pytest.approx(3.1**2 / 4, rel=0.3)
    assert "speed_ambiguous" in codes(finding)
    assert "speed_ambiguous" not in codes(model_of(FMCW))


@pytest.mark.parametrize("noise_power", [1.0, "estimate"])
def test_a_very_strong_echo_does_not_pick_an_alias_by_rounding(noise_power):
    fast = FMCW | {"pulses": {"count": 8, "interval_s": 8e-4}, "snr_db": 25, "noise_power": noise_power}
    assert max(normalised_error(finding, *state) for state, finding in trials(fast, 12)) < stats.chi2.isf(
        1e-4, 4
    )


@pytest.mark.parametrize(
    "states",
    [
        [([-2.23, 2.58], [-1.65, -2.01]), ([-2.73, 2.46], [-1.85, 1.68])],
        [([-0.37, 6.11], [-1.19, 1.95]), ([-0.32, 5.56], [-1.56, -1.89])],
        [([-2.75, 1.13], [-1.45, 2.5])],
    ],
    ids=["a cell apart", "three cells apart", "alone and near"],
)
def test_what_a_very_strong_echo_leaves_is_no_target_and_moves_none(states):
    fast = FMCW | {"pulses": {"count": 8, "interval_s": 8e-4}, "snr_db": 25, "noise_power": 1.0}
    frame = simulator.record(fast, np.random.default_rng(0), np.array(states), fading=False)
    found = detect(model_of(fast), frame, max_detections=5).detections
    assert len(found) == len(states)
    for state in states:
        assert min(normalised_error(each, *state) for each in found) < stats.chi2.isf(1e-4, 4)


def test_two_pulses_and_a_notch_do_not_tell_the_sign_of_the_velocity():
    definition = HARBOUR | {
        "pulses": {"count": 2, "interval_s": 2e-4},
        "cancel_stationary": True,
        "snr_db": 0,
    }
    state = np.array([[850.0, 2100.0], [-15.0, -40.0]])
    finding = detect(
        model_of(definition), simulator.record(definition, np.random.default_rng(0), [state], False)
    )
    assert finding.estimate["state_covariance"][3][3] > 25**2


def test_a_strong_peak_at_the_greatest_speed_is_not_lost():
    """Two transmitters a centimetre apart barely see the tangential speed, so its peak lies on the prior's
    edge."""
    sweep = FMCW["transmitters"][0]["waveform"]
    pair = FMCW | {"transmitters": sites((0, 0), (0.01, 0), waveform=[sweep] * 2), "paths": [[0, 0], [1, 0]]}
    errors = [normalised_error(finding, *state) for state, finding in trials(pair | {"snr_db": 15}, 30)]
    assert max(errors) < stats.chi2.isf(1e-4, 4)


def test_a_target_that_can_cross_a_range_cell_is_warned_of():
    assert "range_migration" in codes(build(FMCW, max_speed_m_s=6, pulses={"count": 128, "interval_s": 2e-4}))
    assert not codes(model_of(HARBOUR))


def test_two_targets_at_one_place_with_different_velocities_are_two():
    position, velocities = np.array([200.0, 1400.0]), np.array([[40.0, 10.0], [-20.0, -35.0]])
    frame = simulator.record(HARBOUR, np.random.default_rng(0), [(position, each) for each in velocities])
    found = detect(model_of(HARBOUR), frame, max_detections=5).detections
    found.sort(key=lambda each: -each.estimate["velocity_m_s"][0])
    assert len(found) == 2
    for finding, velocity in zip(found, velocities, strict=True):
        assert normalised_error(finding, position, velocity) < stats.chi2.isf(1e-3, 4)
    assert "multiple_targets" in codes(detect(model_of(HARBOUR), frame))


@pytest.mark.parametrize("std_s", [50e-9, 200e-9])
def test_stated_clock_errors_enter_the_covariance(std_s):
    stated = HARBOUR | {"receivers": [receiver | {"delay_std_s": std_s} for receiver in HARBOUR["receivers"]]}
    rng, errors = np.random.default_rng(0), []
    for _ in range(25):
        actual = [receiver | {"delay_s": std_s * rng.standard_normal()} for receiver in HARBOUR["receivers"]]
        state = simulator.draw_state(HARBOUR, rng)
        frame = simulator.record(HARBOUR | {"receivers": actual}, rng, [state])
        errors.append(normalised_error(detect(model_of(stated), frame), *state))
    assert_chi_squared(errors, 4)


@pytest.mark.parametrize(("definition", "std_m"), [(HARBOUR | {"snr_db": 5}, 10.0), (TWO_BOARDS, 0.02)])
def test_a_survey_error_moves_the_doppler_shifts_and_the_directions_too(definition, std_m):
    receivers, rng, errors = definition["receivers"], np.random.default_rng(0), []
    model = model_of(definition | {"receivers": [each | {"position_std_m": std_m} for each in receivers]})
    for _ in range(25):
        actual = [each | {"position_m": rng.normal(each["position_m"], std_m)} for each in receivers]
        state = simulator.draw_state(definition, rng)
        frame = simulator.record(definition | {"receivers": actual}, rng, [state])
        errors.append(normalised_error(detect(model, frame), *state))
    assert_chi_squared(errors, 4)


@pytest.mark.parametrize(
    ("definition", "std_s"),
    [(HARBOUR, 100e-9), (example("moving-targets"), 30e-9), (MICROPHONES, 50e-6)],
    ids=["train", "notch", "real samples"],
)
def test_direct_pulses_measure_the_clocks(definition, std_s):
    receivers, rng, errors, costs = definition["receivers"], np.random.default_rng(0), [], []
    stated = definition | {"receivers": [each | {"delay_std_s": std_s} for each in receivers]}
    model = model_of(stated | {"cancel_direct_path": True})
    for _ in range(12):
        actual = definition | {"receivers": [each | {"delay_s": rng.normal(0, std_s)} for each in receivers]}
        state = simulator.draw_state(definition, rng)
        frame = simulator.record(actual, rng, [state])
        without = detect(model, frame)
        for transmitter in definition["transmitters"]:
            alone = actual | {"transmitters": [transmitter], "snr_db": np.max(definition["snr_db"]) + 35}
            frame += simulator.record(alone, rng, [(transmitter["position_m"], 0.0)], False, noise=0)
        finding = detect(model, frame)
        assert bool(finding.detections) == bool(without.detections)
        if finding.detections:
            errors.append(normalised_error(finding, *state))
            costs.append(finding.posterior_cost / without.posterior_cost)
    assert np.median(costs) < 0.5
    assert_chi_squared(errors, model.scene.state_size)


def test_adaptive_noise_finds_a_mover_under_a_tone_and_dc():
    rng = np.random.default_rng(0)
    state = simulator.draw_state(HARBOUR, rng)
    tone = 10 * np.exp(2j * np.pi * (0.123 * np.arange(256) + 0.07 * np.arange(32)[:, None]))
    adaptive = model_of(HARBOUR | {"noise_model": "adaptive"})
    finding = detect(adaptive, simulator.record(HARBOUR, rng, [state]) + tone + 5)
    assert finding.detections
    assert finding.posterior_cost < 10**2
    assert normalised_error(finding, *state) < stats.chi2.isf(1e-3, 4)
    assert not detect(adaptive, simulator.record(HARBOUR, rng) + tone + 5).detections


def test_the_pictures_show_the_target():
    position, velocity = np.array([200.0, 1400.0]), np.array([40.0, 10.0])
    frame = simulator.record(HARBOUR, np.random.default_rng(0), [(position, velocity)])
    finding = detect(model_of(HARBOUR), frame, with_posterior=True)
    picture, doppler = finding.posterior, finding.posterior["range_doppler"]
    assert np.sum(picture["probability"]) == pytest.approx(1, abs=1e-5)
    assert picture["x_m"][0] < finding.estimate["position_m"][0] < picture["x_m"][1] < 240

    power, (m, n) = np.array(doppler["power_db"]), doppler["path"]
    row, column = np.unravel_index(power.argmax(), power.shape)
    legs = position - [HARBOUR["transmitters"][m]["position_m"], HARBOUR["receivers"][n]["position_m"]]
    lengths = np.linalg.norm(legs, axis=1)
    assert np.linspace(*doppler["range_m"], power.shape[1])[column] == pytest.approx(lengths.sum(), abs=60)
    assert np.linspace(*doppler["range_rate_m_s"], len(power))[row] == pytest.approx(
        (legs @ velocity / lengths).sum(), abs=8
    )


@pytest.mark.parametrize(
    ("name", "plain_count"),
    [
        ("real fmcw", 1000),
        *(pytest.param(name, 3000, marks=pytest.mark.acceptance) for name in ("notch", "fmcw")),
    ],
)
def test_weighted_trials_give_the_false_alarm_rate_of_independent_noise(name, plain_count):
    rng, model, count = np.random.default_rng(0), model_of(SCENES[name]), plain_count // 3
    frames = np.array([simulator.record(SCENES[name], rng) for _ in range(plain_count)])
    log_gamma = np.quantile(model.evidence(frames).log_likelihood_ratio, 0.97)
    weighted = model.tail_trials(rng, count, 0.01)
    alarms = np.exp(weighted.log_weight) * (weighted.log_likelihood_ratio > log_gamma)
    assert abs(alarms.mean() - 0.03) < 3 * np.sqrt(alarms.var() / count + 0.03 / plain_count)
