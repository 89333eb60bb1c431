"""What real receivers add: gains, direct paths, clutter, faults, and frames that make no sense."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.field_conditions.simulator import HARBOUR, record
from jodest.core import InvalidInputError, Observation
from jodest.radar.frame_checks import _texture, checked_frames, lacks_band_edge
from jodest.radar.simulation import complex_normal
from tests.radar.scenes import CHIRPS, PAPER, WIDEBAND, build, direct_paths


@pytest.fixture(scope="module")
def paper():
    return build(PAPER)


@pytest.fixture(scope="module")
def gain_free():
    return build(CHIRPS, noise_power="estimate")


def draw(model, present=True, count=1, seed=0):
    return model.simulate(np.random.default_rng(seed), count, present).data.astype(complex)


def codes(model, frame, **fields):
    return [warning.code for warning in model.examine(Observation(frame, **fields)).warnings]


@given(st.lists(st.complex_numbers(min_magnitude=1e-20, max_magnitude=1e20), min_size=3, max_size=3))
def test_estimated_noise_makes_gains_irrelevant(gain_free, gains):
    frames = draw(gain_free)
    plain, scaled = gain_free.evidence(frames), gain_free.evidence(frames * np.array(gains)[:, None])
    np.testing.assert_allclose(scaled.log_likelihood_ratio, plain.log_likelihood_ratio, atol=1e-3)
    np.testing.assert_allclose(scaled.estimate, plain.estimate, atol=1e-3)


def test_unequal_noise_and_direct_paths_50_db_above_the_echo():
    model, rng = build(WIDEBAND, noise_power="estimate", cancel_direct_path=True), np.random.default_rng(1)

    def recorded(frames):
        leaked = frames + direct_paths(model, rng, len(frames), 50)
        return (leaked * np.array([[1], [30], [0.01], [1e3]])).astype(np.complex64)

    targets, empty = model.simulate(rng, 200, True), model.simulate(rng, 40, False).data
    found = model.evidence(recorded(targets.data))
    assert np.sqrt(model.cost.loss(found.estimate, targets.truth).mean()) <= 3
    # The statistic is the one that calibration simulates, so α carries over.
    np.testing.assert_allclose(
        model.evidence(recorded(empty)).log_likelihood_ratio,
        model.evidence(empty).log_likelihood_ratio,
        atol=0.15,
    )


@pytest.mark.parametrize("noise_power", [1.0, "estimate"])
@pytest.mark.parametrize("fluctuation", [0.0, 0.3])
def test_learned_clutter_is_removed_and_alpha_holds(noise_power, fluctuation):
    definition, rng = PAPER | {"noise_power": noise_power, "snr_db": -5.0}, np.random.default_rng(2)
    clean = build(definition)
    reflectors = clean.simulate(rng, 2, True).data * 30

    def cluttered(frames):
        sway = 1 + fluctuation * complex_normal(rng, (len(frames), 2))
        return frames + np.tensordot(sway, reflectors, 1)

    model = build(definition, cluttered(draw(clean, False, 200, seed=3)))
    threshold = np.quantile(model.trials(rng, 2000, False).log_likelihood_ratio, 0.9)
    alarms = model.evidence(cluttered(draw(clean, False, 2000, seed=4))).log_likelihood_ratio > threshold
    assert alarms.mean() == pytest.approx(0.1, abs=3.5 * np.sqrt(2 * 0.09 / 2000))
    assert (clean.evidence(cluttered(draw(clean, False, 20))).log_likelihood_ratio > threshold).all()
    assert len(model.recorded_trials()) == 100

    targets = clean.simulate(rng, 1000, True)
    found = model.evidence(cluttered(targets.data))
    excess = model.cost.loss(found.estimate, targets.truth) - found.posterior_cost
    assert abs(excess.mean()) <= 3.5 * excess.std() / np.sqrt(len(excess))


def test_a_bad_background_is_refused(gain_free):
    frames = draw(gain_free, False, 20)
    with pytest.raises(InvalidInputError, match="at least 16 target-free frames, got 5"):
        build(CHIRPS, frames[:5])
    frames[7, 1, 3] = np.nan
    with pytest.raises(InvalidInputError, match=r"Background frame 7.*sample 3 of receiver 1"):
        build(CHIRPS, frames)


@pytest.mark.parametrize(
    ("definition", "count"),
    [
        (PAPER, 500),
        (PAPER | {"snr_db": -20}, 500),
        (PAPER | {"snr_db": 30, "noise_power": "estimate", "cancel_direct_path": True}, 500),
        (CHIRPS | {"snr_db": 40, "noise_power": "estimate"}, 30),
        (WIDEBAND | {"cancel_direct_path": True}, 20),
    ],
)
def test_sound_frames_raise_no_warning(definition, count):
    model = build(definition)
    frames = np.concatenate([draw(model, present, count) for present in (True, False)])
    assert not any(finding.warnings for finding in model.examine_all([Observation(x) for x in frames]))


def test_estimated_noise_still_warns_of_what_is_not_noise():
    model = build(WIDEBAND, noise_power="estimate", cancel_direct_path=True)
    frame = draw(model)[0] + direct_paths(model, np.random.default_rng(1), 1, 30)[0]
    noise = draw(model, False)[0]
    assert codes(model, frame) == []
    assert codes(model, frame.conj()) == ["unexplained_signal"]
    assert codes(model, noise + 0.3 * np.roll(noise, 1, axis=1)) == ["unexplained_signal"]


def test_warnings_name_the_receiver(paper):
    frame = draw(paper)[0]
    (dead,) = paper.examine(Observation(frame * [[1], [0]])).warnings
    assert (dead.code, dead.message[:10]) == ("dead_channel", "Receiver 1")
    (loud,) = paper.examine(Observation(draw(paper, False)[0] * [[2], [1]])).warnings
    assert loud.code == "noise_level"
    assert float(loud.message.removeprefix("Receiver 0 (").split()[0]) == pytest.approx(6, abs=0.7)
    assert "clipping" in codes(paper, np.clip(frame.view(float), -2, 2).view(complex))


def test_two_samples_at_full_scale_are_clipping(paper):
    frame = draw(paper, False)[0]
    frame[0, [5, 9]] = 6
    assert codes(paper, frame) == []
    assert codes(paper, frame, full_scale=6.0) == ["clipping"]


def test_levels_against_plain_numpy(paper):
    frames = draw(paper, count=3).round()
    _, levels = checked_frames(frames, paper.shape)
    parts = np.abs(frames.view(float))
    np.testing.assert_array_equal(levels[..., 0], parts.max(axis=2))
    np.testing.assert_array_equal(levels[..., 1], (parts == parts.max(axis=2, keepdims=True)).sum(axis=2))
    np.testing.assert_allclose(levels[..., 2], (np.abs(np.diff(frames)) ** 2).sum(axis=2) / parts.shape[2])

    textures = np.apply_along_axis(_texture, 2, frames.view(float))
    correlations = np.vecdot(frames[..., :-1], frames[..., 1:])
    np.testing.assert_allclose(textures[..., 0] + 1j * textures[..., 1], correlations)
    stretches = (np.abs(frames[..., :496]) ** 2).reshape(3, 2, 8, 62).sum(axis=3)
    np.testing.assert_allclose(textures[..., 2], stretches.min(axis=2))
    alternating = frames[..., :496].reshape(3, 2, 31, 16) @ (-1) ** np.arange(16)
    np.testing.assert_allclose(textures[..., 3], (np.abs(alternating) ** 2).sum(axis=2))
    np.testing.assert_allclose(textures[..., 4], np.abs(frames).max(axis=2) ** 2)


@pytest.mark.parametrize("gain", [0, 1e-320, 1e-25, 1e25, 1e95])
@pytest.mark.parametrize(
    "definition",
    [PAPER, CHIRPS, CHIRPS | {"noise_power": "estimate", "snr_db": [-20, 10]}, PAPER | {"grid_step_m": 1e4}],
    ids=["table", "search", "estimated noise", "grid"],
)
def test_absurd_levels_give_finite_answers(definition, gain):
    model = build(definition)
    for present in (True, False):
        finding = model.examine(Observation(gain * draw(model, present)[0]), with_posterior=True)
        scores = [finding.log_likelihood_ratio, finding.max_log_likelihood_ratio, finding.posterior_cost]
        json.dumps([scores, finding.estimate, finding.posterior], allow_nan=False)
        assert np.linalg.eigvalsh(finding.estimate["covariance_m2"]).min() > 0
        assert finding.warnings or definition.get("noise_power") == "estimate"


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (np.ones((2, 499), complex), r"2 receivers × 500 samples; got \(2, 499\)"),
        (np.ones((2, 500)), "real-valued"),
        (np.full((2, 500), complex(0, np.inf)), "sample 0 of receiver 0 is NaN, infinite"),
        (np.full((2, 500), -np.nan, np.complex64), "NaN"),
        (np.full((2, 500), 1e200j), "below 1e"),
    ],
)
def test_frames_that_cannot_be_scored(paper, frame, cause):
    with pytest.raises(InvalidInputError, match=cause):
        paper.examine(Observation(frame))


@pytest.mark.parametrize("maximum_likelihood", [False, True])
def test_one_frame_a_batch_and_a_trial_agree(paper, maximum_likelihood):
    frames = draw(paper, count=5)
    kept, observations = frames.copy(), [Observation(frame) for frame in frames]
    together = paper.examine_all(observations, maximum_likelihood=maximum_likelihood)
    assert together == [paper.examine(each, maximum_likelihood=maximum_likelihood) for each in observations]
    evidence = paper.evidence(frames)
    costs = evidence.ml_posterior_cost if maximum_likelihood else evidence.posterior_cost
    assert [finding.posterior_cost for finding in together] == pytest.approx(costs)
    np.testing.assert_array_equal(frames, kept)


@pytest.fixture(scope="module")
def harbour():
    return build(HARBOUR)


def quantised(frame, deviation, centre=127.4):
    """As an 8-bit receiver records it, and as the readers scale it."""
    counts = np.clip(np.rint(centre + deviation * np.sqrt(2) * frame.view(float)), 0, 255)
    return ((counts - 128) / 128).view(complex)


@pytest.mark.parametrize("full_scale", [1.0, None])
@pytest.mark.parametrize(("deviation", "centre"), [(0.3, 127.1), (0.6, 127.5), (1.3, 127.4), (4, 135)])
def test_quiet_quantised_noise_is_not_clipping(harbour, deviation, centre, full_scale):
    for frame in record(30, 0, targets=0).frames:
        assert "clipping" not in codes(harbour, quantised(frame, deviation, centre), full_scale=full_scale)


def test_evenly_spread_bytes_are_not_clipping(harbour):
    counts = np.random.default_rng(0).integers(123, 133, (30, 3, 512))
    for centre in (127.5, 128.0):
        assert not any("clipping" in codes(harbour, frame) for frame in (counts - centre).view(complex))


@pytest.mark.parametrize("full_scale", [1.0, 16.0, None], ids=["8 bits", "8 bits of 12", "floats"])
def test_a_saturated_converter_is_clipping(harbour, full_scale):
    for frame in record(10, 0, targets=0).frames:
        assert "clipping" in codes(harbour, quantised(frame, 70), full_scale=full_scale)


def test_samples_on_another_scale_than_noise_power_are_told_so():
    frame = record(1, 0).frames[0] / 100
    (warning,) = build(HARBOUR, noise_power=1.0).examine(Observation(frame, full_scale=1.0)).warnings
    assert warning.code == "dead_channel"
    assert "ci16_le are scaled to ±1" in warning.message


def test_the_example_definition_takes_integer_recordings():
    example = json.loads((Path(__file__).parents[2] / "examples/harbour.json").read_text())["model"]
    (frame,), ((truth,),) = record(1, 0, example, gain_db=6)
    finding = build(example).examine(Observation(frame / 100, full_scale=1.0))
    assert finding.warnings == []
    assert np.linalg.norm(finding.estimate["position_m"] - truth) < 4 * finding.posterior_cost**0.5 < 100


@pytest.mark.parametrize(
    "conditions",
    [
        {"passband": 0.5},
        {"passband": 0.9},
        {"passband": 0.9, "filter_kind": "butterworth"},
        {"passband": 0.9, "filter_kind": "ideal"},
        {"dc_db": 0},
        {"tone_db": 3},
        {"impulse_share": 0.02, "impulse_db": 25},
    ],
    ids=str,
)
def test_noise_that_is_not_white_draws_a_warning_that_names_adaptive(harbour, conditions):
    findings = harbour.examine_all([Observation(x) for x in record(30, 1, targets=0, **conditions).frames])
    assert sum(any('"adaptive"' in each.message for each in found.warnings) for found in findings) >= 29


@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_a_cut_band_edge_shows_in_several_pulses_of_either_kind_of_sample(part):
    frames = [part(record(8, 2, targets=0, passband=passband).frames[:, 0]) for passband in (1, 0.95)]
    powers = (np.abs(frames) ** 2).mean(axis=(1, 2))
    assert lacks_band_edge(np.array(frames), powers).tolist() == [False, True]


@pytest.mark.parametrize(
    "kinds", [["c8"], ["c8", "c8"], ["c16", "c16"], [">c8", ">c8"], ["c8", "c16"], ["c8", ">c8"]], ids=str
)
@pytest.mark.parametrize("order", "CF")
def test_a_batch_is_copied_whatever_its_types_and_layout(kinds, order):
    expected = np.arange(len(kinds) * 6).reshape(-1, 2, 3) * (1 + 2j)
    given = [frame.astype(kind, order=order) for frame, kind in zip(expected, kinds, strict=True)]
    frames, _ = checked_frames(given, (2, 3))
    np.testing.assert_array_equal(frames, expected, strict=True)
    frames[:] = 0
    np.testing.assert_array_equal(given, expected)
