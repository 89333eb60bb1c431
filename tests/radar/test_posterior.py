"""The integrals against dense plain sums, and the claim that C_o is the real error."""

import json

import numpy as np
import pytest

from jodest.core import Observation
from jodest.radar.builtin import paper_scene
from jodest.radar.integration.adaptive import AdaptiveIntegrator
from tests.radar import plain
from tests.radar.scenes import CHIRPS, PAPER, TONES, WIDEBAND, box, build, disc, raised, sites

acceptance = pytest.mark.acceptance
IN_SPACE = [0, 9], [-7, 2, 11]


def assert_close_to(evidence, log_ratio, mean, cost, share=1.0):
    """The stated accuracy: log L within 0.15, θ̂ within 0.1 posterior deviations, C_o within 10%."""
    assert np.mean(np.abs(evidence.log_likelihood_ratio - log_ratio) <= 0.15) >= share
    assert np.mean(np.linalg.norm(evidence.estimate - mean, axis=1) <= 0.1 * np.sqrt(cost)) >= share
    assert np.mean(np.abs(evidence.posterior_cost / cost - 1) <= 0.1) >= share


def assert_honest(model, count, seed=0):
    """E[‖θ̂ − θ‖² − C_o] = 0, over all fixes and over the half that would be trusted. Returns the losses."""
    rng = np.random.default_rng(seed)
    parts = [model.trials(rng, min(count, 250), True) for _ in range(-(-count // 250))]
    loss, cost = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("loss", "posterior_cost")
    )
    # Rare, huge errors make up both means, so each fix is weighed by its own C_o as well.
    for excess in (loss - cost, (loss - cost)[cost <= np.median(cost)], loss / cost - 1):
        assert abs(excess.mean()) <= 3.5 * excess.std() / np.sqrt(len(excess))
    return loss, cost


def test_frames_with_independently_integrated_answers(shared):
    folder = shared / "data/paper-2x2-frames"
    expected = json.loads((folder / "expected.json").read_text())
    answers = (
        np.array([row[key] for row in expected])
        for key in ("log_likelihood_ratio", "position_m", "posterior_cost")
    )
    assert_close_to(build(PAPER).evidence(np.load(folder / "frames.npy")), *answers)


@acceptance
def test_fresh_paper_frames_against_a_lattice_twice_as_fine(monkeypatch):
    model = build(PAPER)
    frames = model.simulate(np.random.default_rng(0), 1000, True).data
    monkeypatch.setattr("jodest.radar.integration.tone_partition._STEPS_PER_SAMPLE", 12)
    fine = build(PAPER).evidence(frames)
    assert_close_to(
        model.evidence(frames), fine.log_likelihood_ratio, fine.estimate, fine.posterior_cost, 0.95
    )


@pytest.mark.parametrize(
    ("definition", "side"),
    [
        pytest.param(CHIRPS | {"region": box([-2, -2], [2, 2])}, 130, id="chirps"),
        pytest.param(CHIRPS | {"region": disc([1, 0], 6), "snr_db": -12.0}, 90, id="faint, in a disc"),
        pytest.param(
            CHIRPS | {"receivers": sites((20, 25)), "transmitters": CHIRPS["transmitters"][:1]},
            130,
            id="ridge",
        ),
        pytest.param(TONES | {"snr_db": -8.0}, 130, id="tones"),
        pytest.param(
            raised(CHIRPS, *IN_SPACE, box([-3, -3, 0], [3, 3, 4])) | {"snr_db": -9.0}, 28, id="chirps in 3-D"
        ),
        pytest.param(
            raised(TONES, *IN_SPACE, disc([0, 0, 1], 4)) | {"snr_db": -9.0}, 34, id="tones in a ball"
        ),
    ],
)
def test_integrals_against_a_dense_plain_sum(definition, side):
    model, rng = build(definition), np.random.default_rng(0)
    frames = np.concatenate([model.simulate(rng, 15, True).data, model.simulate(rng, 5, False).data])
    points = plain.lattice(definition, side)
    exact = plain.integrate(plain.log_ratios(definition, frames, points), points)
    assert_close_to(model.evidence(frames), *exact, share=0.95)


def test_both_of_two_mirror_images_are_kept():
    # Antennas on one line cannot tell its sides apart.
    line = WIDEBAND | {
        "transmitters": [
            tx | {"position_m": [x, 0]}
            for tx, x in zip(WIDEBAND["transmitters"], (-7e3, 1e3, 6e3), strict=True)
        ],
        "receivers": sites((-5e3, 0), (-1e3, 0), (3e3, 0), (8e3, 0)),
    }
    model = build(line)
    simulation = model.simulate(np.random.default_rng(1), 10, True)
    evidence, (x, y) = model.evidence(simulation.data), simulation.truth.T
    np.testing.assert_allclose(evidence.estimate[:, 0], x, atol=30)
    assert (np.abs(evidence.estimate[:, 1]) <= 0.05 * np.abs(y)).all()
    np.testing.assert_allclose(np.sqrt(evidence.posterior_cost), np.abs(y), rtol=0.01, atol=50)


@acceptance
def test_the_search_loses_no_peak_of_a_large_scene():
    model, rng = (
        build(WIDEBAND, snr_db=-21, region=box([-1500, -1500], [1500, 1500])),
        np.random.default_rng(2),
    )
    frames = np.concatenate([model.simulate(rng, 10, present).data for present in (True, False)])
    dense = build(WIDEBAND, snr_db=-21, region=box([-1500, -1500], [1500, 1500]), grid_step_m=3.0).evidence(
        frames
    )
    assert_close_to(
        model.evidence(frames), dense.log_likelihood_ratio, dense.estimate, dense.posterior_cost, 0.95
    )


@pytest.mark.parametrize("snr_db", [-20, -10, 0, 10])
@pytest.mark.parametrize("antennas", [2, pytest.param(3, marks=acceptance)])
def test_paper_scenes_are_honest(antennas, snr_db):
    assert_honest(build(paper_scene(antennas, snr_db)["model"]), 3000)


@acceptance
def test_the_very_smallest_costs_are_honest():
    loss, cost = assert_honest(build(paper_scene(3, 10)["model"]), 10_000)
    smallest = cost <= np.quantile(cost, 0.01)
    assert np.mean(loss[smallest] / cost[smallest]) < 2


def test_wideband_scene_is_honest_and_accurate():
    loss, cost = assert_honest(build(WIDEBAND), 500)
    assert np.sqrt(loss.mean()) <= 2.6
    assert 0.8 <= loss.mean() / cost.mean() <= 1.25


@acceptance
@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": 30},
        {"snr_db": [-18, 5], "noise_power": "estimate"},
        {"path_loss_exponent": 2, "region": disc([0, 0], 5000)},
    ],
    ids=str,
)
def test_wideband_variants_are_honest(changes):
    assert_honest(build(WIDEBAND | changes), 500)


@acceptance
def test_wideband_scene_is_honest_where_noise_peaks_rival_the_target():
    # Among the better fixes C_o is a small chance of a gross error, too rare here to test them apart.
    trials = build(WIDEBAND, snr_db=-24).trials(np.random.default_rng(0), 1000, True)
    excess = trials.loss - trials.posterior_cost
    assert abs(excess.mean()) <= 3.5 * excess.std() / np.sqrt(len(excess))


@acceptance
def test_the_search_keeps_a_thin_shell_whole():
    model = build(raised(PAPER, [0, 100], [0, 2000], disc([0, 0, 0], 40_000)))
    frames = model.simulate(np.random.default_rng(3), 20, True).data
    exact = model.evidence(frames).posterior_cost
    model.integrator = AdaptiveIntegrator(model.scene, model.front)
    ratio = model.evidence(frames).posterior_cost / exact
    assert ((ratio > 0.6) & (ratio < 1.5)).all()


def test_a_fixed_grid_is_the_literal_sum_and_warns():
    model = build(PAPER, grid_step_m=10_000)
    points = 1e4 * (np.indices((15, 15)).reshape(2, -1).T - 7)
    points = points[np.linalg.norm(points, axis=1) <= 75_000]
    frames = model.simulate(np.random.default_rng(4), 6, True).data
    log_ratio, mean, cost = plain.integrate(plain.log_ratios(PAPER, frames, points), points)
    evidence = model.evidence(frames)
    assert model.describe()["cells"] == len(points) == 177
    np.testing.assert_allclose(evidence.log_likelihood_ratio, log_ratio, rtol=1e-5)
    np.testing.assert_allclose(evidence.estimate, mean, atol=5)
    np.testing.assert_allclose(evidence.posterior_cost, cost, rtol=2e-3, atol=1e-2)
    assert [warning.code for warning in model.examine(Observation(frames[0])).warnings] == ["grid_too_coarse"]
    assert build(CHIRPS, grid_step_m=0.1).caveats() == []


def test_moments_keep_their_digits_far_from_the_origin():
    far = np.array([5e8, -3e8])
    moved = CHIRPS | {"region": box(list(far - [6, 5]), list(far + np.array([6, 5])))}
    for name in ("transmitters", "receivers"):
        moved[name] = [site | {"position_m": list(far + site["position_m"])} for site in CHIRPS[name]]
    frames = build(CHIRPS).simulate(np.random.default_rng(5), 5, True).data
    here, there = build(CHIRPS).evidence(frames), build(moved).evidence(frames)
    np.testing.assert_allclose(there.estimate - far, here.estimate, atol=1e-6)
    np.testing.assert_allclose(there.posterior_cost, here.posterior_cost, rtol=1e-6)


@pytest.mark.parametrize(
    "definition",
    [PAPER, WIDEBAND, raised(TONES, *IN_SPACE, disc([0, 0, 1], 4))],
    ids=["paper", "wideband", "ball"],
)
def test_the_posterior_map_has_the_estimate_as_its_mean(definition):
    model = build(definition)
    frame = model.simulate(np.random.default_rng(6), 1, True).data[0]
    finding = model.examine(Observation(frame), with_posterior=True)
    probability = np.array(finding.posterior["probability"])
    assert max(probability.shape) <= 64
    assert probability.sum() == pytest.approx(1, abs=1e-5)
    for axis, name in enumerate(("x_m", "y_m")):
        marginal = probability.sum(axis=axis)
        centres = np.linspace(*finding.posterior[name], 2 * len(marginal) + 1)[1::2]
        tolerance = 0.05 * finding.posterior_cost**0.5
        assert marginal @ centres == pytest.approx(finding.estimate["position_m"][axis], abs=tolerance)
