"""The kernels behind the joint fit, against their equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logsumexp

from benchmarks.field_conditions.simulator import HARBOUR, record
from jodest.radar.targets import consistency
from jodest.radar.targets.consistency import StrayEchoes
from jodest.radar.targets.joint_fit import Fit, Placement, sweep
from jodest.radar.targets.lag_filter import LagFilter
from jodest.radar.targets.pulse_search import PulseSearch
from jodest.radar.targets.screen import plainly_fits
from jodest.radar.targets.site_errors import RangeErrors, SiteErrors, draw_range_errors
from jodest.radar.targets.tone_ranges import ToneRanges
from tests.radar import plain
from tests.radar.scenes import CHIRPS, CODES, PAPER, TONES, build

STATES = np.array([[1.3, -2.1], [-3.4, 0.6]])
ERRING = CHIRPS | {
    "transmitters": [site | {"start_std_s": 0.2} for site in CHIRPS["transmitters"]],
    "receivers": [site | {"position_std_m": 0.1} for site in CHIRPS["receivers"]],
}


def searching(definition, targets=2):
    """The scene's search, and a frame. Its region is centred on the origin, and its noise power is 1."""
    model = build(definition)
    frame = model.simulate_several(np.random.default_rng(0), targets).data.astype(complex)
    return PulseSearch(model.scene, model.front), model.front.whiten(frame).frames[0]


def columns(definition, lengths):
    """The steering vectors and their derivatives, with shape (receivers, samples, 2·K·M)."""
    step = 1e-6
    vectors, later, earlier = (plain.arrivals(definition, lengths + shift) for shift in (0, step, -step))
    return np.concatenate([*vectors, *(later - earlier) / (2 * step)], axis=-1)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(1, 5), st.integers(1, 3))
def test_a_sweep_leaves_the_inverse_and_the_schur_complement(seed, swept, rest):
    root = np.random.default_rng(seed).standard_normal((swept + rest, 2 * (swept + rest), 2)) @ [1, 1j]
    matrix = root @ root.conj().T
    inverse, border = np.linalg.inv(matrix[:swept, :swept]), matrix[:swept, swept:]
    schur = matrix[swept:, swept:] - border.conj().T @ inverse @ border
    expected = np.block([[-inverse, inverse @ border], [border.conj().T @ inverse, schur]])
    assert sweep.py_func(matrix, swept) == pytest.approx(-np.linalg.slogdet(inverse).logabsdet)
    np.testing.assert_allclose(matrix, expected, atol=1e-9)


@pytest.mark.parametrize(
    "definition",
    [
        CHIRPS,
        TONES,
        CODES,
        CHIRPS | {"frame_samples": 36, "frame_start_s": 24.0},
        CHIRPS | {"cancel_direct_path": True},
    ],
    ids=["chirps", "tones", "codes", "cut echoes", "projected"],
)
def test_products_and_subtraction_are_those_of_the_plain_columns(definition):
    search, frame = searching(definition)
    coordinates = search.echoes.echoes(STATES).coordinates
    removed = search.front.interference.basis
    basis = np.concatenate(
        [columns(definition, plain.path_lengths(definition, STATES)), frame[..., None]], -1
    )
    basis -= removed.swapaxes(1, 2) @ (removed.conj() @ basis)
    # A code's sinc tails are cut where they hold under 10⁻⁴ of its energy.
    tolerance = 0.1 if definition is CODES else 1e-3
    products = search.echoes.products(frame, coordinates)
    np.testing.assert_allclose(products, basis.conj().swapaxes(1, 2) @ basis, atol=tolerance)

    amplitudes = np.full((3, 2, 2), 0.3 - 0.4j)
    residual = search.echoes.subtract(frame, coordinates, amplitudes, np.zeros(2))
    np.testing.assert_allclose(residual, frame - basis[..., :4].sum(axis=-1) * (0.3 - 0.4j), atol=tolerance)


def test_the_jacobian_is_the_slope_of_the_bistatic_range():
    search, _ = searching(CHIRPS)
    moved = [plain.path_lengths(CHIRPS, STATES + 1e-6 * axis) for axis in np.eye(2)]
    slopes = (np.stack(moved, -1) - plain.path_lengths(CHIRPS, STATES)[..., None]) / 1e-6
    np.testing.assert_allclose(
        search.echoes.echoes(STATES).jacobian[..., 0, :], slopes.swapaxes(0, 1), atol=1e-5
    )


@pytest.mark.parametrize("noise_power", [1.0, "estimate"])
def test_one_target_has_the_log_ratio_of_theorem_2(noise_power):
    definition = CHIRPS | {"noise_power": noise_power}
    search, frame = searching(definition)
    fit = Fit(search.echoes, frame, Placement(STATES[:1], np.zeros((3, 1, 2))), search.scene.energies)
    assert fit.log_ratio == pytest.approx(
        plain.log_ratios(definition, frame[None], STATES[:1]).item(), abs=1e-3
    )


def test_a_target_given_the_others_is_the_difference_of_two_fits():
    search, frame = searching(CHIRPS)
    energies = np.array([9.0, 20.0])
    both = Fit(search.echoes, frame / 2, Placement(STATES, np.zeros((3, 2, 2))), energies)
    other = Fit(search.echoes, frame / 2, Placement(STATES[1:], np.zeros((3, 1, 2))), energies[1:])
    assert both.log_ratios_given_others()[0] == pytest.approx(both.log_ratio - other.log_ratio)


def test_the_solution_is_that_of_the_dense_normal_equations():
    search, frame = searching(ERRING)
    rng, energy = np.random.default_rng(1), 11.0
    offsets = rng.normal(0, 0.1, (3, 2, 2))
    fit = Fit(search.echoes, frame, Placement(STATES, offsets), np.full(2, energy))
    errors = RangeErrors(
        rng.normal(0, 0.1, (3, 2, 2)), rng.normal(0, 0.2, (3, 2, 2, 3)), rng.random((3, 2, 2))
    )

    basis = columns(CHIRPS, plain.path_lengths(CHIRPS, STATES) + offsets.swapaxes(0, 1))
    blocks, scores = [], []
    for vectors, slopes, x, noise in zip(basis[..., :4], basis[..., 4:], frame, fit.noise, strict=True):
        estimator = np.linalg.solve(vectors.conj().T @ vectors + np.eye(4) / energy, vectors.conj().T)
        away, moves = np.eye(len(x)) - vectors @ estimator, slopes * (estimator @ x)
        blocks.append(2 * (moves.conj().T @ away @ moves).real / noise)
        scores.append(2 * (moves.conj().T @ away @ x).real / noise)
    information = block_diag(*blocks)
    score = np.concatenate(scores) + information @ (offsets - errors.mean).ravel()
    states = np.einsum("gkmd,kl->gkmld", fit.echoes.jacobian[..., 0, :], np.eye(2)).reshape(12, 4)
    design = np.hstack([states, errors.loadings.reshape(12, 3), np.eye(12)])
    prior = np.concatenate([np.tile(search.layout.prior_std**-2, 2), np.ones(3), 1 / errors.variance.ravel()])
    covariance = np.linalg.inv(design.T @ information @ design + np.diag(prior))
    mean = covariance @ design.T @ score

    solution = fit.solve(errors)
    found = np.concatenate([solution.shift.ravel(), solution.shared, solution.own_m.ravel()])
    np.testing.assert_allclose(found, mean, atol=1e-4)
    np.testing.assert_allclose(solution.covariance, [covariance[:2, :2], covariance[2:4, 2:4]], rtol=1e-3)
    start = (offsets - errors.mean).ravel()
    at_start = start @ (2 * score - information @ start)
    assert solution.quadratic == pytest.approx(score @ design @ mean - at_start, rel=1e-3)
    log_volume = np.linalg.slogdet(covariance).logabsdet - np.log(errors.variance).sum()
    assert solution.log_evidence == pytest.approx((solution.quadratic + log_volume) / 2, rel=1e-4)


def test_drawn_and_modelled_range_errors_are_those_of_moving_the_sites():
    search, _ = searching(ERRING)
    rng, draws = np.random.default_rng(2), 20_000
    sites = {
        name: np.array([site["position_m"] for site in CHIRPS[name]], float)
        for name in ("transmitters", "receivers")
    }
    receivers = sites["receivers"] + rng.normal(0, 0.1, (draws, 3, 2))
    back = np.linalg.norm(STATES - receivers[:, :, None], axis=-1)
    moved = np.cov((back[..., None] + rng.normal(0, 0.2, (draws, 1, 1, 2))).reshape(draws, -1).T)

    loadings = SiteErrors.stated(search.layout).of_targets(STATES).loadings.reshape(12, -1)
    drawn = draw_range_errors(search.layout, rng, np.tile(np.pad(STATES, ((0, 0), (0, 1))), (draws, 1, 1)))
    # Each variance is 0.05, and its estimate is good to √(2/draws) of that.
    np.testing.assert_allclose(loadings @ loadings.T, moved, atol=0.002)
    np.testing.assert_allclose(np.cov(drawn.reshape(draws, -1).T), moved, atol=0.003)


def test_the_widened_search_integrates_each_path_over_its_error():
    definition = CHIRPS | {"receivers": [site | {"delay_std_s": 1.5} for site in CHIRPS["receivers"]]}
    search, frame = searching(definition, targets=1)
    assert search.integrator.method == "widened_delays"

    lengths, energy = np.arange(0, 60, 0.02), search.scene.energies[0]
    vectors = plain.arrivals(definition, np.broadcast_to(lengths[:, None, None], (len(lengths), 3, 2)))
    matched, own = np.einsum("lnkm,nk->lnm", vectors.conj(), frame), (np.abs(vectors) ** 2).sum(axis=2)
    ratios = np.exp(energy * np.abs(matched) ** 2 / (1 + energy * own)) / (1 + energy * own)
    points = plain.lattice(definition, 24)
    window = np.exp(-0.5 * ((plain.path_lengths(definition, points)[..., None] - lengths) / 1.5) ** 2)
    log_ratios = np.log(np.einsum("pnml,lnm->pnm", window, ratios) / window.sum(axis=-1)).sum(axis=(1, 2))

    integrals = search.integrator.integrate(frame[None])
    # Binning moves each delay by up to a third of its error's standard deviation.
    assert integrals.log_ratio[0] == pytest.approx(logsumexp(log_ratios) - np.log(len(points)), abs=0.5)
    mean = np.exp(log_ratios - logsumexp(log_ratios)) @ points
    np.testing.assert_allclose(integrals.mean[0, :2], mean, atol=0.15)


@pytest.mark.parametrize(("definition", "earliest"), [(CHIRPS, -9), (CHIRPS, 30), (TONES, 5)])
def test_the_lag_filter_is_the_matched_filter_at_each_delay(definition, earliest):
    search, frame = searching(definition)
    lags = LagFilter(search.scene, earliest, 60, phases=3)
    lengths = np.broadcast_to(lags.delays().T[:, None], (lags.delays().shape[1], 3, 2))
    matched = np.einsum("lnkm,nk->nml", plain.arrivals(definition, lengths - 1e-9).conj(), frame)
    np.testing.assert_allclose(lags.power(frame), np.abs(matched) ** 2, rtol=1e-3, atol=1e-4)


def test_direct_paths_condition_the_sites_errors_as_in_the_normal_equations():
    stated, rng = SiteErrors.stated(searching(ERRING)[0].layout), np.random.default_rng(4)
    measured, information = rng.normal(0, 0.2, (3, 2)), rng.random((3, 2)) * [[1e4], [30], [0]]
    design = stated.direct_loadings.reshape(6, -1)
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T * information.ravel() @ design)
    given, root = stated.given_direct_paths(measured, information), stated.root.reshape(20, -1)
    np.testing.assert_allclose(
        given.mean.ravel(), root @ covariance @ design.T @ (information * measured).ravel(), atol=1e-9
    )
    found = given.root.reshape(20, -1)
    np.testing.assert_allclose(found @ found.T, root @ covariance @ root.T, atol=1e-9)


def test_the_screen_passes_only_frames_that_pass_every_test():
    model, errors, passed = build(HARBOUR), RangeErrors.none((3, 1, 2)), []
    search = PulseSearch(model.scene, model.front)
    faults = {}, {"delay_std_s": 30e-9}, {"multipath_db": -8}, {"target_size_m": 12}, {"outside_m": (0, 8)}
    searched = search.run(np.concatenate([record(40, 1, **fault).frames for fault in faults]))
    for index, frame in enumerate(searched.whitened.frames):
        fit = Fit(search.echoes, frame, Placement(searched.peak(index).peak[None], errors.mean))
        residual = search.echoes.subtract(frame, fit.echoes.coordinates, fit.amplitudes, np.zeros(1))
        passed.append(plainly_fits(fit, errors, residual))
        solution, strays = fit.solve(errors), StrayEchoes.in_residual(search.echoes, residual, fit.noise)
        state = fit.placement.states[0] + solution.shift[0]
        assert not passed[-1] or not (
            consistency.delays_disagree(fit, errors, solution)
            or consistency.spreads_m(fit).any()
            or consistency.lies_outside(search.layout.region, state, solution.covariance[0])
            or consistency.displaced_echoes(fit, strays).any()
            or strays.deserve_a_search
        )
    assert sum(passed[:40]) >= 32


def test_the_strongest_echo_of_each_path_is_found_between_samples():
    search, _ = searching(CHIRPS)
    lengths = plain.path_lengths(CHIRPS, STATES[:1])
    power, ranges_m, _ = search.echoes.strongest_echoes(10 * plain.arrivals(CHIRPS, lengths)[0, ..., 0])
    np.testing.assert_allclose(ranges_m[:, 0], lengths[0, :, 0], atol=0.15)
    assert ((power[:, 0] > 75) & (power[:, 0] < 100.01)).all()


def test_tones_ranges_are_those_of_each_receivers_greatest_likelihood():
    definition = TONES | {"snr_db": 20}
    search, _ = searching(definition)
    rng, energy = np.random.default_rng(5), search.scene.energies[0]
    lengths = plain.path_lengths(definition, STATES[:1]) + rng.normal(0, 2, (1, 3, 2))
    frame = plain.arrivals(definition, lengths)[0].sum(axis=-1) * np.sqrt(energy)
    frame += rng.standard_normal((*frame.shape, 2)) @ [1, 1j] / np.sqrt(2)
    fit = Fit(search.echoes, frame, Placement(STATES[:1], np.zeros((3, 1, 2))), np.array([energy]))
    measured, _ = ToneRanges(search.scene, search.layout, 2.0).measured(frame, fit, 0)

    tried = np.floor(lengths) + 0.5 + np.mgrid[-4:5, -4:5].reshape(2, -1).T[:, None]
    vectors = plain.arrivals(definition, tried)
    gram, matched = vectors.conj().mT @ vectors + np.eye(2) / energy, np.vecmat(frame, vectors).conj()
    heights = np.vecdot(matched, np.linalg.solve(gram, matched[..., None])[..., 0]).real
    best = (heights - np.linalg.slogdet(gram).logabsdet).argmax(axis=0)
    np.testing.assert_allclose(measured, tried[best, np.arange(3)], atol=0.3)


def test_the_tone_screen_passes_only_frames_that_the_general_check_would():
    model = build(PAPER)
    search, rng = PulseSearch(model.scene, model.front), np.random.default_rng(3)
    frames = [model.simulate_several(rng, 1 + index % 2).data[0] for index in range(80)]
    searched = search.run(np.array(frames, complex))
    doubtful = set(searched.doubtful(list(range(80))))
    for index in set(range(80)) - doubtful:
        frame, peak = searched.whitened.frames[index], searched.peak(index)
        fit = Fit(search.echoes, frame, Placement(peak.peak[None], np.zeros((2, 1, 2))))
        residual = search.echoes.subtract(frame, fit.echoes.coordinates, fit.amplitudes, np.zeros(1))
        assert not StrayEchoes.in_residual(search.echoes, residual, fit.noise).significant.any()
    assert len(doubtful & set(range(0, 80, 2))) <= 4
    assert len(doubtful & set(range(1, 80, 2))) >= 30
