"""Each fast kernel against the plain Theorem 2."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest._fastmath import exp_negative
from jodest.radar.integration.cells import Cells
from jodest.radar.integration.resampling import COUNT_TOLERANCE, resample, threshold_keeping
from jodest.radar.integration.tones import _distinct_rows
from jodest.radar.likelihood import Likelihood
from jodest.radar.simulation import add_echoes
from tests.radar import plain
from tests.radar.scenes import CHIRPS, CODES, TONES, box, build, raised, sending, sites

VARIANTS = {
    "plain": {},
    "cut at both ends": {"frame_start_s": 25.3, "frame_samples": 24},
    "path loss": {"path_loss_exponent": 0.4},
    "unequal noise": {"noise_power": [0.01, 1.0, 250.0]},
    "unknown noise": {"noise_power": "estimate"},
    "unknown strength": {"snr_db": [-10.0, 4.0]},
    "direct paths removed": {"cancel_direct_path": True},
    "receiver delays": {"receivers": sites((-8, 13), (15, -2), (1, -14), delay_s=[0.4, -3.3, 7.0])},
    "strong": {"snr_db": 25.0},
}


def twin(definition, model, frames, points):
    scene = model.scene
    snr_db = 10 * np.log10(scene.energies * len(scene.waveforms) / scene.frame_samples)
    return plain.log_ratios(definition, frames, points, snr_db, model.front.interference.basis)


def assert_point_kernels_match(definition, rtol):
    model, rng = build(definition, grid_step_m=4.0), np.random.default_rng(1)
    simulation = model.simulate(rng, 1, True)
    likelihood = Likelihood(model.scene, model.front)
    offsets = model.scene.region.sample(rng, 60)
    outputs = likelihood.bank.outputs(model.front.whiten(simulation.data).frames[0])
    scores = likelihood.score(outputs, likelihood.delays_at(offsets))
    points = (offsets + model.scene.region.centre)[:, : model.scene.region.dimensions]
    expected = twin(definition, model, simulation.data, points)[0]
    # The filters' basis misses up to 2e-4 of noise energy from each echo: 0.02 in log L, over six echoes.
    np.testing.assert_allclose(scores.log_ratio, expected, atol=0.02 * 6**0.5 + rtol * np.abs(expected).max())


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("scene", [CHIRPS, TONES, CODES], ids=["chirps", "tones", "codes"])
def test_point_kernels(scene, variant):
    assert_point_kernels_match(scene | VARIANTS[variant], rtol=1e-3)


def test_point_kernels_in_three_dimensions():
    assert_point_kernels_match(raised(CHIRPS, [0, 9], [-7, 2, 11], box([-6, -5, 1], [6, 5, 4])), rtol=1e-3)


def test_point_kernels_for_transmitters_that_take_turns():
    waveforms = [transmitter["waveform"] for transmitter in CHIRPS["transmitters"]]
    assert_point_kernels_match(
        sending(CHIRPS, *waveforms, start_s=[-3.7, 50.2]) | {"frame_samples": 120}, 1e-3
    )


@pytest.mark.parametrize("variant", VARIANTS)
def test_tone_table_terms_and_sums(variant):
    definition = TONES | VARIANTS[variant]
    model = build(definition)
    table, rng = model.integrator, np.random.default_rng(2)
    frames = np.concatenate([model.simulate(rng, 2, present).data for present in (True, False)])
    evidence = model.evidence(frames)

    points = (table._members + model.scene.region.centre)[: table.cells, :2]
    prior, x, y, xx, _, yy = np.hstack(list(table._shapes))[:, : table.cells].astype(float)
    log_ratios = twin(definition, model, frames, points)
    mass = prior * np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    total = mass.sum(axis=1)
    mean = mass @ np.transpose([x, y]) / total[:, None]
    cost = mass @ (x**2 + y**2 + xx + yy) / total - (mean**2).sum(axis=1)
    # The table takes one path loss for each sample of delay.
    atol = 0.1 if variant == "path loss" else 5e-3
    assert table.method == "exact_pieces"
    np.testing.assert_allclose(
        evidence.log_likelihood_ratio, np.log(total) + log_ratios.max(axis=1), 1e-5, atol
    )
    np.testing.assert_allclose(evidence.estimate, mean, atol=atol)
    np.testing.assert_allclose(evidence.posterior_cost, cost, rtol=atol)
    if variant != "unknown strength":  # There the GLRT takes the best strength too.
        np.testing.assert_allclose(evidence.max_log_likelihood_ratio, log_ratios.max(axis=1), 1e-5, atol)


@pytest.mark.parametrize("scene", [CHIRPS, TONES], ids=["chirps", "tones"])
@pytest.mark.parametrize("variant", ["cut at both ends", "path loss"])
def test_gram_matrices_carry_the_echoes_own_phases(scene, variant):
    definition = scene | VARIANTS[variant]
    model = build(definition)
    points = model.scene.region.sample(np.random.default_rng(3), 50)
    a = plain.echoes(definition, points[:, :2], definition["snr_db"]) / np.sqrt(model.scene.energies[0])
    np.testing.assert_allclose(model.integrator.gram(points), a.conj().swapaxes(2, 3) @ a, atol=3e-3)


@pytest.mark.parametrize("scene", [CHIRPS, TONES, CODES], ids=["chirps", "tones", "codes"])
def test_simulated_echoes(scene):
    model, rng = build(scene, grid_step_m=4.0), np.random.default_rng(4)
    points, frames = model.scene.region.sample(rng, 5), np.zeros((5, *model.shape), complex)
    delays, amplitudes = model.scene.delays(model.scene.path_lengths(points)), rng.normal(size=(5, 3, 2))
    add_echoes(model.scene, frames, delays, amplitudes)
    a = plain.arrivals(scene, plain.path_lengths(scene, points[:, :2]))
    np.testing.assert_allclose(frames, np.matvec(a, amplitudes), atol=1e-2 if scene is CODES else 1e-9)


@pytest.mark.parametrize("variant", ["plain", "cut at both ends", "unknown noise", "unknown strength"])
def test_bounds_bound_the_likelihood_in_every_cell(variant):
    # With one transmitter no echoes correlate, and the bound is off only by what falls between its bins.
    definition = CHIRPS | VARIANTS[variant] | {"transmitters": CHIRPS["transmitters"][:1]}
    model, rng = build(definition), np.random.default_rng(5)
    search, frames = model.integrator, model.simulate(rng, 1, True).data
    outputs = search.likelihood.bank.outputs(model.front.whiten(frames).frames[0])
    maxima = search.bounds.sparse_table(search.path_scores.table(outputs).scores)
    bounds = search.bounds.of_children(search.lattices.top, maxima).ravel()

    shapes = search.lattices.shapes(search.lattices.children(search.lattices.top))
    inside = shapes.centres.T[:, None] + rng.uniform(-0.5, 0.5, (8, 3)) * shapes.widths
    highest = twin(definition, model, frames, inside.reshape(-1, 3)[:, :2]).reshape(-1, 8).max(axis=1)
    assert (bounds >= highest - 0.05 * np.abs(highest) - 1).all()
    assert np.median(bounds - highest) < 0.25 * np.ptp(highest)


@pytest.mark.parametrize(("columns", "scale"), [(1, 1), (3, 1), (8, 2**29)])
def test_distinct_rows(columns, scale):
    rows = np.random.default_rng(6).integers(3, size=(500, columns), dtype=np.int32) * scale
    for found, expected in zip(
        _distinct_rows(rows), np.unique(rows, axis=0, return_inverse=True), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_children_tile_their_parent():
    lattices = build(CHIRPS).integrator.lattices
    parent = Cells(0, np.array([[3], [2], [0]], np.int32), np.array([0.7], np.float32))
    children = lattices.children(parent)
    quarter = lattices.levels[0].size / 4
    expected = [lattices.coordinates(parent)[:, 0] + quarter * (i, j, 0) for i in (-1, 1) for j in (-1, 1)]
    np.testing.assert_allclose(lattices.coordinates(children).T, expected, atol=1e-12)
    assert children.log_weight == pytest.approx(0.7)


@given(st.lists(st.floats(-12, 3), min_size=1, max_size=300))
def test_resampling_keeps_the_sure_and_conserves_the_rest(values):
    values = np.array(values)
    which, log_weight = resample(values, 0.0)
    assert set(np.flatnonzero(values >= 0)) <= set(which)
    np.testing.assert_allclose(log_weight, np.maximum(-values[which], 0), atol=1e-5)
    assert abs(len(which) - np.exp(np.minimum(values, 0)).sum()) <= 0.52


@given(st.lists(st.floats(-50, 50), min_size=21, max_size=200), st.integers(1, 20))
def test_a_threshold_keeps_as_many_as_asked(values, count):
    values = np.array(values)
    assert np.exp(np.minimum(values - threshold_keeping(values, count), 0)).sum() == pytest.approx(
        count, rel=1.01 * COUNT_TOLERANCE
    )


@given(st.floats(-69, 0, width=32))
def test_vector_exponential(x):
    assert exp_negative(np.float32(x)) == pytest.approx(np.exp(x), rel=1e-4 if x > -20 else 5e-3)
