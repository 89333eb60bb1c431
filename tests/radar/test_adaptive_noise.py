"""Adaptive noise: its kernels against plain twins, and its promises on frames of the field simulator."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.field_conditions.simulator import HARBOUR, MAX_COST, record
from jodest.core import Observation
from jodest.radar.noise import excision, spectrum
from jodest.radar.noise.adaptive import AdaptiveNoise
from jodest.radar.noise.censoring import _fit
from jodest.radar.noise.weighting import weigh_bands
from jodest.radar.simulation import add_echoes, complex_normal
from jodest.radar.spec import RadarSpec
from jodest.radar.waveforms import Chirp
from tests.radar.scenes import CHIRPS, PAPER, build, lfm, sending, tone

ADAPTIVE = HARBOUR | {"noise_model": "adaptive"}
INTERFERENCE = {"dc_db": 10, "tone_db": 10, "impulse_share": 0.01}
CONDITIONS = [
    {"passband": 0.5},
    {"passband": 0.9},
    {"passband": 0.6, "filter_kind": "butterworth"},
    {"jammer_db": 15},
    INTERFERENCE,
    INTERFERENCE | {"passband": 0.7, "filtered_interference": True},
]


@pytest.fixture(scope="module")
def adaptive():
    return build(ADAPTIVE)


def noise(seed, *shape):
    return complex_normal(np.random.default_rng(seed), shape).astype(complex)


def threshold(model, alpha, trials=600):
    return np.quantile(model.trials(np.random.default_rng(0), trials, False).log_likelihood_ratio, 1 - alpha)


def error_over_cost(model, recording):
    found = model.evidence(recording.frames)
    reliable = found.posterior_cost < MAX_COST
    errors = ((found.estimate - recording.truth[:, 0]) ** 2).sum(axis=1)
    return (errors / found.posterior_cost)[reliable].mean(), reliable.mean()


@pytest.mark.parametrize("seed", range(4))
def test_flat_bands_are_the_best_of_every_partition(seed):
    rng, bins, looks = np.random.default_rng(seed), 10, 4.0
    powers = rng.gamma(looks, 1 / looks, bins) * np.repeat(10 ** rng.uniform(-1.5, 1.5, 3), [3, 4, 3])
    scaled = powers / powers.mean()

    def cost(bands):
        fits = (band.sum() / spectrum._LEVELS + len(band) * np.log(spectrum._LEVELS) for band in bands)
        return sum(looks * fit.min() + spectrum._PENALTY for fit in fits)

    cuts = itertools.chain.from_iterable(itertools.combinations(range(1, bins), n) for n in range(5))
    best = np.split(powers, min(cuts, key=lambda cut: cost(np.split(scaled, cut))))
    (levels,), (bands,) = spectrum.flat_bands(np.fft.ifftshift(powers)[None], looks)
    assert bands == len(best)
    np.testing.assert_allclose(np.fft.fftshift(levels), np.concatenate([0 * b + b.mean() for b in best]))


@given(st.integers(0, 39), st.floats(0.2, 2), st.booleans())
def test_standing_out_is_exceeding_both_medians(k, least, circular):
    powers = np.random.default_rng(k).exponential(size=40)
    sides = np.arange(k - 7, k), np.arange(k + 1, k + 8)
    sides = [powers[side % 40 if circular else side[(side >= 0) & (side < 40)]] for side in sides]
    expected = all((side >= least).sum() <= len(side) / 2 for side in sides)
    assert excision._stands_out(powers, k, 7, least, circular) == expected


def test_the_fit_of_echoes_is_least_squares_in_the_passed_bins():
    spectra, columns, passed = noise(0, 1, 40), noise(1, 1, 5, 40), np.arange(40)[None] < 30
    columns[0, 3], spectra[0, 30:] = columns[0, 1], spectra[0, 30:] / 10
    columns = columns.astype(np.complex64)
    left, powers, echoes = np.empty((1, 40), complex), np.empty((1, 40)), np.empty((1, 40))
    _fit(spectra, passed, np.array([0]), columns, np.array([True]), left, powers, echoes)

    inverse = np.linalg.pinv(columns[0].T[:30].astype(complex))
    fit = columns[0].T @ inverse @ spectra[0, :30]
    fit[30:] *= np.vdot(fit[30:], spectra[0, 30:]) / np.vdot(fit[30:], fit[30:])
    leverage = np.append(np.diag(columns[0].T[:30] @ inverse).real, np.zeros(10))
    np.testing.assert_allclose(echoes[0], np.abs(fit) ** 2)
    np.testing.assert_allclose(powers[0], np.abs(spectra[0] - fit) ** 2 / (1 - leverage))


def test_the_weights_cut_turn_down_and_leave_unit_noise_after_the_matched_filter():
    levels = np.repeat([1.0, 10.0, 0.01, 1.0], [20, 10, 10, 24])[None]
    shares = np.repeat([1 / 40, 0], [40, 24])[None]
    gain, energies, first = np.ones((1, 64)), np.zeros((2, 1)), np.array([0])
    weigh_bands(levels, 3 * levels, 0 * levels, shares, shares, first == 0, first, gain, energies)
    weights = np.repeat([1, 0.1, 0, 1], [20, 10, 10, 24])
    np.testing.assert_allclose(gain[0], weights / np.sqrt((shares * weights**2 * levels).sum()))
    assert energies[0, 0] == pytest.approx(max(3 * (64 - (gain**2 * levels).sum()), 0))


@pytest.mark.parametrize("power_db", [0, 10, 60])
def test_tones_are_removed_down_to_the_noise(power_db):
    clean, k = noise(2, 20, 256), np.arange(256)
    tones = sum(np.exp(1j * frequency * k) for frequency in (0, 0.11, -1.7013))
    rows = clean + 10 ** (power_db / 20) * tones
    excision.excise(rows, excision.WINDOW, np.zeros(256, int), False, False)
    # Each tone's amplitude and frequency take a dimension and a half of the noise with them.
    assert np.median((np.abs(rows - clean) ** 2).sum(axis=1)) < 8


def test_white_noise_is_scored_as_with_an_estimated_power(adaptive):
    """So it costs no sensitivity: weak targets keep their log L."""
    frames = record(200, 1, gain_db=-9).frames
    plain, adapted = (model.evidence(frames).log_likelihood_ratio for model in (build(HARBOUR), adaptive))
    assert np.mean(np.isclose(plain, adapted, atol=1e-3)) > 0.9
    assert np.abs(plain - adapted).mean() < 0.05


@pytest.mark.parametrize("snr_db", [10, 40])
@pytest.mark.parametrize(
    "waveforms",
    [
        (lfm(-2e6, 2e6, 2e-5), lfm(2e6, -2e6, 2e-5)),
        (lfm(0, 1e6, 4e-6),) * 2,
        (tone(0, 2e-5), tone(1e6, 1e-5)),
    ],
    ids=["chirps", "short", "tones"],
)
def test_strong_echoes_are_neither_blanked_nor_turned_down(waveforms, snr_db):
    model = sending(ADAPTIVE, *waveforms) | {"snr_db": snr_db}
    frames = record(40, 2, model).frames[:, :, None]
    pulses = RadarSpec.model_validate(model).scene().waveforms
    cleaned = AdaptiveNoise(pulses, 256).clean(frames).frames
    change = (np.abs(cleaned - frames) ** 2).sum(axis=3) / (np.abs(frames) ** 2).sum(axis=3)
    # Two short pulses that overlap can cancel into something like an impulse.
    assert np.mean(change > 0.02) <= (0.04 if pulses[0].length < 2 * excision.WINDOW else 0)


def test_strong_echoes_that_the_frame_cuts_keep_their_true_cost():
    model = build(PAPER, snr_db=20, noise_model="adaptive")
    targets = model.simulate(np.random.default_rng(0), 300, True)
    found = model.evidence(targets.data)
    assert np.max(model.cost.loss(found.estimate, targets.truth) / found.posterior_cost) < 12


def check_promises(model, gamma, alpha, conditions, empty, present):
    alarms = model.evidence(record(empty, 3, targets=0, **conditions).frames).log_likelihood_ratio > gamma
    assert alarms.mean() <= 2 * alpha
    ratio, found = error_over_cost(model, record(present, 4, **conditions))
    assert 0.7 <= ratio <= 1.3
    assert found >= 0.97 - 2 * np.sqrt(0.03 / present)


def test_everything_at_once_keeps_alpha_and_the_cost(adaptive):
    check_promises(adaptive, threshold(adaptive, 0.1), 0.1, INTERFERENCE | {"passband": 0.6}, 200, 150)


@pytest.mark.acceptance
@pytest.mark.parametrize("conditions", CONDITIONS, ids=str)
def test_each_condition_keeps_alpha_and_the_cost(adaptive, conditions):
    check_promises(adaptive, threshold(adaptive, 0.05, 1000), 0.05, conditions, 600, 300)


def test_a_background_gives_the_spectrum_to_the_detector_and_its_simulator():
    site = {"passband": 0.6, "dc_db": 10}
    model = build(ADAPTIVE, record(64, 5, targets=0, **site).frames)
    simulated = model.simulate(np.random.default_rng(0), 50, False).data
    powers = (np.abs(np.fft.fft(simulated, norm="ortho")) ** 2).mean(axis=(0, 1))
    assert powers[:64].mean() == pytest.approx(1, abs=0.1)
    assert powers[90:166].mean() < 0.02
    check_promises(model, threshold(model, 0.1, 300), 0.1, site | {"tone_db": 10}, 200, 100)


@pytest.mark.parametrize("filtered", [False, True])
def test_importance_sampling_agrees_with_plain_trials(filtered):
    background = record(32, 6, CHIRPS, targets=0, passband=0.4).frames if filtered else None
    model, rng = build(CHIRPS, background, noise_model="adaptive"), np.random.default_rng(7)
    gamma = threshold(model, 0.05, 1000)
    trials = model.tail_trials(rng, 600, 0.05)
    weighted = np.exp(trials.log_weight) * (trials.log_likelihood_ratio > gamma)
    assert weighted.mean() == pytest.approx(0.05, abs=3 * np.sqrt(weighted.var() / 600 + 0.05 / 1000))


@settings(max_examples=20)
@given(st.lists(st.sampled_from([1e-60, 1e-3, 1j, -7.0, 1e60]), min_size=3, max_size=3))
def test_gains_are_irrelevant(adaptive, gains):
    frames = record(1, 8, passband=0.6, **INTERFERENCE).frames
    plain, scaled = adaptive.evidence(frames), adaptive.evidence(frames * np.array(gains)[:, None])
    np.testing.assert_allclose(scaled.log_likelihood_ratio, plain.log_likelihood_ratio, rtol=1e-3)


@pytest.mark.parametrize(
    "row",
    [np.zeros(256), np.ones(256), np.eye(256)[9], np.exp(0.3j * np.arange(256)), 1e-320 * noise(0, 256)],
    ids=["zeros", "constant", "one impulse", "one tone", "denormal"],
)
def test_frames_without_noise_give_finite_answers(adaptive, row):
    finding = adaptive.examine(Observation(np.tile(row, (3, 1)).astype(complex)))
    json.dumps([finding.log_likelihood_ratio, finding.estimate], allow_nan=False)
    assert finding.log_likelihood_ratio < threshold(adaptive, 0.01, 100) or finding.warnings


@pytest.mark.parametrize("samples", [2, 5, 16])
def test_the_shortest_frames_are_cleaned_too(samples):
    cleaned = AdaptiveNoise([Chirp(-0.4, 0.4, 24)], samples).clean(5 + noise(0, 30, 2, 1, samples))
    assert np.isfinite(cleaned.frames).all()
    assert np.isfinite(cleaned.missing_energy).all()


def test_what_cannot_be_told_from_an_echo_is_warned_of():
    assert AdaptiveNoise([Chirp(-0.4, 0.4, 100)], 256).caveats() == []
    for waveforms, limit in (
        ([Chirp(0, 0, 4)], "Impulses"),
        ([Chirp(0, 0, 200)], "A tone"),
        (None, "raised noise"),
    ):
        (caveat,) = AdaptiveNoise(waveforms, 256).caveats()
        assert limit in caveat.message


def test_sweeps_get_a_flat_noise_floor_and_keep_a_strong_mover():
    floor = np.where(np.abs(np.fft.fftfreq(128) - 0.1) < 0.05, 30.0, 1.0)
    mover = 10 * np.exp(2j * np.pi * np.add.outer(0.123 * np.arange(32), 39 / 128 * np.arange(128)))
    frames = np.fft.ifft(np.fft.fft(noise(9, 1, 4, 32, 128)) * np.sqrt(floor)) + mover
    frames[..., 5, 40:44] += 300
    left = AdaptiveNoise(None, 128, pulses=32).clean(frames).frames
    kept = np.vdot(np.tile(mover, (4, 1, 1)), left) / (4 * np.vdot(mover, mover))
    assert kept == pytest.approx(1, abs=0.08)
    powers = np.median(np.abs(np.fft.fft(left - kept * mover, norm="ortho")) ** 2, axis=(0, 1, 2)) / np.log(2)
    assert powers[floor > 1].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("passband", [1.0, 0.8, 0.5])
def test_one_sweep_shows_the_noise_that_a_filter_took_beside_a_strong_target(passband):
    passed = np.abs(np.fft.fftfreq(256)) <= passband / 2
    frames = np.fft.ifft(np.fft.fft(noise(10, 1, 60, 1, 256)) * passed) + 5 * np.exp(0.4j * np.arange(256))
    cleaned = AdaptiveNoise(None, 256).clean(frames)
    assert cleaned.gain is None
    assert cleaned.missing_energy.mean() == pytest.approx((~passed).sum(), rel=0.15, abs=2)


def test_a_train_behind_a_filter_and_amid_interference_keeps_its_false_alarm_rate():
    fields = {"carrier_hz": 3e9, "max_speed_m_s": 60, "pulses": {"count": 4, "interval_s": 2e-4}}
    model = build(ADAPTIVE | fields, snr_db=-12)
    pulses = record(4 * 60, 11, targets=0, passband=0.7, **INTERFERENCE).frames
    trains = np.ascontiguousarray(pulses.reshape(60, 4, 3, 256).swapaxes(1, 2))
    assert np.mean(model.evidence(trains).log_likelihood_ratio > threshold(model, 0.2, 100)) <= 0.4


def test_a_direct_pulse_is_cancelled_though_it_came_through_a_filter():
    model = build(ADAPTIVE, cancel_direct_path=True)
    frames = record(100, 12, targets=0, direct_db=40, passband=0.8).frames
    assert np.mean(model.evidence(frames).log_likelihood_ratio > threshold(model, 0.1, 200)) <= 0.2


@pytest.mark.parametrize("passband", [0.5, 0.7, 0.9])
def test_shaped_waveforms_explain_a_strong_filtered_echo_down_to_the_noise(adaptive, passband):
    """So cancelling it hides no weaker target."""
    scene, (frames, truth) = adaptive.scene, record(8, 13, gain_db=30, passband=passband)
    cleaned = adaptive.front.adaptive.clean(frames[:, :, None])
    for index, (position,) in enumerate(truth):
        delays = scene.delays(scene.path_lengths(np.append(position, 0) - scene.region.centre))
        echoes = np.zeros((2, 3, 256), complex)
        add_echoes(scene, echoes, np.array([delays, delays]), np.eye(2)[:, None])
        shaped = cleaned.shape_echoes(index, echoes.swapaxes(0, 1)[:, :, None])[:, :, 0]
        for columns, (row,) in zip(shaped, cleaned.frames[index], strict=True):
            assert np.linalg.lstsq(columns.T, row)[1] < 2 * 256
