"""The adaptive integrator's parts against plain twins, and each of its routes against another integrator."""

import tracemalloc

import numpy as np
import pytest

from jodest.radar.bistatic_range import delays_in_cells, sites_of
from jodest.radar.builtin import paper_scene
from jodest.radar.integration import scan
from jodest.radar.integration.adaptive import AdaptiveIntegrator
from jodest.radar.integration.quadrature import BEAM
from jodest.radar.integration.resampling import resample_to
from jodest.radar.likelihood import _distinct_windows
from tests.radar import plain
from tests.radar.scenes import (
    CHIRPS,
    PAPER,
    TONES,
    WIDEBAND,
    box,
    build,
    direct_paths,
    disc,
    lfm,
    raised,
    ring,
    sites,
)
from tests.radar.test_likelihood import VARIANTS, assert_point_kernels_match, twin
from tests.radar.test_posterior import assert_close_to, assert_honest

SMALL = WIDEBAND | {"region": box([-1200, -900], [1200, 900])}
IN_SPACE = raised(WIDEBAND, [0, 900, 50], [0, 2000, 100, 500], box([-300, -300, 0], [300, 300, 200]))


def whitened(model, count, present, seed=0):
    return model.front.whiten(model.simulate(np.random.default_rng(seed), count, present).data).frames


def moments(integrals):
    return integrals.log_ratio, integrals.mean, np.trace(integrals.covariance, axis1=1, axis2=2)


def assert_agree(integrals, reference, share):
    class Found:
        log_likelihood_ratio, estimate, posterior_cost = moments(integrals)

    assert_close_to(Found, *moments(reference), share)


def test_delays_and_their_swings_within_a_cell():
    scene, rng = build(IN_SPACE).scene, np.random.default_rng(0)
    centres, half_edges = scene.region.sample(rng, 11), rng.normal(size=(3, 3, 11))
    delays, swings = np.empty((2, 4, 3, 11))
    geometry = sites_of(scene), scene.samples_per_metre, scene.offsets
    delays_in_cells(centres.T.copy(), half_edges, *geometry, delays, swings)

    def plain_delays(points):
        return plain.path_lengths(IN_SPACE, points + scene.region.centre) * 1e7 / 299792458

    moves = [plain_delays(centres + edge.T) - plain_delays(centres - edge.T) for edge in half_edges]
    np.testing.assert_allclose(delays.transpose(2, 0, 1), plain_delays(centres), rtol=1e-12)
    np.testing.assert_allclose(swings.transpose(2, 0, 1), np.abs(moves).sum(axis=0) / 2, atol=1e-6)


@pytest.mark.parametrize("table_bytes", [1, 4e4])
def test_cut_echoes_between_the_planes_of_a_small_table(monkeypatch, table_bytes):
    monkeypatch.setattr("jodest.radar.likelihood._PARTIAL_TABLE_BYTES", table_bytes)
    assert_point_kernels_match(CHIRPS | VARIANTS["cut at both ends"], rtol=1e-3)


def test_the_likelihood_of_more_transmitters_than_one_product_of_pivots_holds():
    sweeps = [lfm((-1) ** m * 0.25, (-1) ** m * -0.25, 24 - m) for m in range(10)]
    positions = np.random.default_rng(0).uniform(-15, 15, (10, 2))
    assert_point_kernels_match(CHIRPS | {"transmitters": sites(*positions, waveform=sweeps)}, rtol=1e-3)


@pytest.mark.parametrize("variant", ["plain", "cut at both ends", "path loss", "direct paths removed"])
def test_a_lone_paths_scores_are_its_likelihood(variant):
    definition = CHIRPS | VARIANTS[variant] | {"receivers": sites((-8, 13))}
    definition["transmitters"] = definition["transmitters"][:1]
    model = build(definition)
    search, frames = model.integrator, model.simulate(np.random.default_rng(1), 1, True).data
    paths = search.path_scores
    scores = paths.table(search.likelihood.bank.outputs(model.front.whiten(frames).frames[0])).scores[0]

    points = model.scene.region.sample(np.random.default_rng(2), 40_000)[:, :2]
    bins = paths.offsets.item() + plain.path_lengths(definition, points).ravel() * paths.bins_per_metre
    central = np.abs(bins % 1 - 0.5) < 0.002
    expected = twin(definition, model, frames, points[central])[0]
    assert np.ptp(expected) > 2
    np.testing.assert_allclose(scores[bins[central].astype(int)], expected, atol=0.05, rtol=0.003)


@pytest.mark.parametrize("definition", [SMALL, IN_SPACE], ids=["plane", "space"])
def test_the_scan_adds_up_each_paths_score_at_every_cell(definition):
    search = build(definition).integrator
    paths, scanner, region = search.path_scores, search.scan, search.scene.region
    # Scores that rise and fall by 0.1 a bin show a misplaced delay, which noise would hide.
    phases = np.random.default_rng(0).integers(100, size=(12, 1))
    scores = (paths.lowest[:, None] + 0.1 * np.abs((np.arange(paths.bins) + phases) % 100 - 50)).astype("f4")
    quantised = np.empty((12, paths.bins + 128), np.uint8)
    unit = scan._quantise(scores, paths.lowest, 1, quantised)
    tiles = scanner._tiles
    tops, sums = scanner._sums(tiles, quantised, unit)

    cells = scanner._cells_of(tiles, np.arange(len(sums)), np.zeros(len(sums), np.float32))
    points = search.lattices.coordinates(cells).T
    inside = region.contains(points)
    lengths = plain.path_lengths(definition, (points[inside] + region.centre)[:, : region.dimensions])
    bins = (paths.offsets + lengths * paths.bins_per_metre).reshape(-1, 12).astype(int)
    expected = scores[np.arange(12), bins].sum(axis=1)
    errors = sums[inside] - expected
    assert inside.sum() == search.lattices.levels[cells.depth].counts.prod()
    # Each of 12 paths is off by about half a bin, at random, and the sums spread over 5.
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.25 < 3 < expected.std()
    np.testing.assert_allclose(tops, sums.reshape(-1, 64).max(axis=1), 1e-5)
    assert np.mean(np.abs(scanner._summed(cells, scores)[inside] - expected) < 1e-3) > 0.99


@pytest.mark.parametrize("is_held", [True, False], ids=["places held", "places worked out"])
@pytest.mark.parametrize(
    "definition", [SMALL, IN_SPACE, SMALL | {"sample_rate_hz": 7e6}], ids=["plane", "space", "wider bins"]
)
def test_a_tiles_bound_pools_the_neighbouring_bins_of_each_path(monkeypatch, definition, is_held):
    if not is_held:
        monkeypatch.setattr(scan, "_MOST_PLACES", 0)
        monkeypatch.setattr(scan, "_SLAB_PLACES", 12 * 37)
    scanner = build(definition).integrator.scan
    table = np.random.default_rng(0).integers(scan._BYTE + 1, size=(12, scanner._width), dtype=np.uint8)
    tiles, pool = scanner._tiles, len(scanner._runs)
    windows, patterns = scanner._placed(tiles.index, 1).astype(int).transpose(2, 0, 1)[..., None]
    steps = scanner._patterns[patterns + np.arange(64)]
    pooled = table.ravel()[(windows + steps // pool * pool)[..., None] + np.arange(pool)].max(axis=-1)

    bounds = scanner._bounds(table, 1.0)
    assert pool > 1
    np.testing.assert_allclose(bounds, scanner._base + 4 * np.ceil(pooled / 4).sum(axis=1).max(axis=1), 1e-6)
    assert (bounds >= scanner._sums(tiles, table, 1.0)[0]).all()


@pytest.mark.parametrize("variant", ["plain", "cut at both ends", "unknown noise", "unknown strength"])
def test_points_that_share_their_tones_windows_get_what_each_would_alone(variant):
    model = build(TONES | VARIANTS[variant], grid_step_m=4.0)
    likelihood, rng = model.integrator.likelihood, np.random.default_rng(0)
    outputs = likelihood.bank.outputs(whitened(model, 1, True)[0])
    delays = likelihood.delays_at(model.scene.region.sample(rng, 500))
    swings = rng.random(delays.shape)
    shared = likelihood.score(outputs, delays, swings)
    edges = np.ceil(np.concatenate([delays, delays + np.array([[20], [16.4]])], axis=1))
    distinct = max(len(np.unique(own.T, axis=0)) for own in edges)
    assert _distinct_windows(delays, likelihood._tables.pulses)[0].shape[2] == distinct < 500
    likelihood._is_piecewise_constant = False
    for found, expected in zip(shared, likelihood.score(outputs, delays, swings), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"snr_db": -30},
        {"region": disc([-7800, -1000], 900)},
        {"frame_samples": 800, "noise_power": "estimate"},
        {"transmitters": WIDEBAND["transmitters"][:1], "receivers": WIDEBAND["receivers"][:2]},
    ],
    ids=["plain", "faint", "about a site", "cut echoes", "two paths"],
)
def test_the_scan_of_empty_frames_against_a_fine_grid(changes):
    model = build(SMALL | {"region": box([-702, -702], [702, 702])} | changes)
    frames = whitened(model, 6, False)
    model.integrator.bounds = None  # No frame may need the other search.
    dense = build(SMALL | {"region": box([-702, -702], [702, 702])} | changes, grid_step_m=4.0).integrator
    assert_agree(model.integrator.integrate(frames), dense.integrate(frames), share=0.8)


@pytest.mark.parametrize("snr_db", [-20, -14, 25])
def test_the_scan_and_branch_and_bound_agree_on_targets_near_a_site(snr_db):
    model = build(WIDEBAND, snr_db=snr_db, region=box([-8300, -1400], [-7300, -600]))
    search, frames = model.integrator, whitened(model, 20, True)
    scanned, search.scan = search.integrate(frames), None
    assert_agree(scanned, search.integrate(frames), share=0.9)


def test_a_scan_that_keeps_too_few_cells_gives_way():
    model = build(SMALL)
    search, frames = model.integrator, whitened(model, 5, False)
    search.scan._counts = 2, 2, 2
    starved, search.scan = search.integrate(frames), None
    np.testing.assert_array_equal(starved.rows, search.integrate(frames).rows)


@pytest.mark.parametrize("definition", [SMALL, paper_scene(5)["model"]], ids=["chirps", "tones"])
def test_silent_and_deafening_frames_get_finite_answers(definition):
    model = build(definition)
    frame = model.simulate(np.random.default_rng(0), 1, True).data[0].astype(complex)
    evidence = model.evidence(np.array([0 * frame, 1e4 * frame, 1e30 * frame, 0 * frame + 1e9]))
    assert np.isfinite([evidence.log_likelihood_ratio, evidence.posterior_cost]).all()
    assert model.scene.region.contains(np.pad(0.999 * evidence.estimate, [(0, 0), (0, 1)])).all()


@pytest.mark.parametrize(
    "definition",
    [
        PAPER,
        PAPER | {"region": box([2e4, -3e4], [6e4, 1e4])},
        raised(PAPER, [0, 100], [0, 2000], disc([0, 0, 0], 2e4)),
    ],
    ids=["disc", "box", "ball"],
)
def test_polar_cells_fill_the_region(definition):
    model = build(definition, grid_step_m=5000)
    lattices, region = AdaptiveIntegrator(model.scene, model.front).polar.lattices, model.scene.region
    shapes = lattices.shapes(lattices.children(lattices.top))
    prior = np.exp(shapes.log_prior + shapes.log_inside)
    assert prior.sum() == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(shapes.centres @ prior, 0, atol=2e-3 * region.diameter)


@pytest.mark.parametrize("region", [PAPER["region"], box([1e4, -2e4], [5e4, 3e4])], ids=["disc", "box"])
def test_polar_cells_against_the_tone_table(region):
    model = build(PAPER, region=region)
    frames, search = whitened(model, 20, True), AdaptiveIntegrator(model.scene, model.front)
    search._noise_alone = 0  # Even the faint frames then take the polar cells.
    found, exact = moments(search.integrate(frames)), moments(model.integrator.integrate(frames))
    # On a ridge, the stated accuracy of C_o is 25%.
    np.testing.assert_allclose(found[0], exact[0], atol=0.15)
    np.testing.assert_allclose(found[2], exact[2], rtol=0.25)
    assert (np.linalg.norm(found[1] - exact[1], axis=1) < 0.25 * np.sqrt(exact[2])).all()


@pytest.mark.acceptance
@pytest.mark.parametrize("snr_db", [-10, 0, 15])
def test_eight_by_eight_tones_are_honest(snr_db):
    assert_honest(build(paper_scene(8, snr_db)["model"]), 100)


@pytest.mark.acceptance
def test_the_scan_of_many_paths_against_a_fine_grid():
    definition = ring(8) | {"region": box([-301.5, -301.5], [301.5, 301.5])}
    model = build(definition)
    frames = whitened(model, 10, False)
    dense = build(definition, grid_step_m=3.0).integrator
    assert_agree(model.integrator.integrate(frames), dense.integrate(frames), share=0.9)


@pytest.mark.parametrize(
    "definition",
    [PAPER, PAPER | {"grid_step_m": 500}, paper_scene(5)["model"], WIDEBAND, IN_SPACE | {"snr_db": [-20, 0]}],
    ids=["table", "grid", "tones", "chirps", "space"],
)
def test_a_frame_takes_no_more_memory_than_its_integrator_states(definition):
    model = build(definition)
    frames = np.concatenate([whitened(model, 2, present) for present in (True, False)])
    model.integrator.integrate(frames)  # Loading the kernels is not a frame's memory.
    tracemalloc.start()
    model.integrator.integrate(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= model.integrator.working_bytes


@pytest.mark.parametrize(
    "definition",
    [CHIRPS | {"region": disc([0, 0], 4)}, raised(CHIRPS, [0, 9], [4, 0, -8], disc([0, 0, 0], 2))],
    ids=["disc", "ball"],
)
@pytest.mark.parametrize("scale", [1, 1e90])
def test_a_likelihood_that_rises_beyond_the_regions_edge_takes_bounded_work(monkeypatch, definition, scale):
    model, rng = build(definition), np.random.default_rng(0)
    lattices, counts = model.integrator.lattices, []
    shapes = lattices.shapes

    def counted(cells):
        counts.append(len(cells))
        assert len(cells) <= 2 * BEAM * 2**model.scene.region.dimensions
        return shapes(cells)

    monkeypatch.setattr(lattices, "shapes", counted)
    frames = scale * (model.simulate(rng, 1, True).data + direct_paths(model, rng, 1, 40))
    assert np.linalg.norm(model.evidence(frames).estimate) <= 1.001 * definition["region"]["radius_m"]
    assert 0 < sum(counts) < 2e6


def test_tied_values_are_thinned_to_the_count():
    which, log_weight, _ = resample_to(np.full(10_000, 1e20, np.float32), 100)
    assert 50 <= len(which) <= 150
    assert np.exp(log_weight).sum() == pytest.approx(10_000, rel=0.02)


def test_branch_and_bound_keeps_its_target_once_it_must_hurry(monkeypatch):
    model = build(WIDEBAND, snr_db=-19)
    search, frames = model.integrator, whitened(model, 5, True)
    unhurried, search.scan = search.integrate(frames), None
    monkeypatch.setattr("jodest.radar.integration.bounds._MOST_BOUNDS", 0)
    monkeypatch.setattr("jodest.radar.integration.bounds._SLAB", 2000)
    np.testing.assert_allclose(search.integrate(frames).log_ratio, unhurried.log_ratio, atol=0.15)
