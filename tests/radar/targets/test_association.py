"""With few paths, several targets' echoes must still be shared out rightly, or the doubt be told."""

import itertools
import tracemalloc

import numpy as np
import pytest

from benchmarks.field_conditions.cases import FOUR_PATHS
from benchmarks.field_conditions.simulator import HARBOUR, MAX_COST, outside_ellipse, record, stating
from benchmarks.motion import simulator as moving
from jodest.radar.targets import association
from tests.radar import plain
from tests.radar.general.scenes import detect
from tests.radar.scenes import box, build, raised, sites
from tests.radar.targets.cases import assert_covariance_is_true, at_most, calibrated, in_the_field

ONE_TRANSMITTER = HARBOUR | {
    "transmitters": HARBOUR["transmitters"][:1],
    "receivers": [*HARBOUR["receivers"], *sites((300, 3000))],
    "snr_db": -8,
}
IN_SPACE = raised(HARBOUR, [0, 300], [50, 600, 0], box([-500, 1000, 300], [500, 2000, 900]))
ON_A_LINE = HARBOUR | {
    "transmitters": [
        site | {"position_m": [-x]} for site, x in zip(HARBOUR["transmitters"], (0, 300), strict=True)
    ],
    "receivers": sites((-100,)),
    "region": box([500], [2500]),
}


@pytest.mark.parametrize(
    ("model", "frames"),
    [
        (FOUR_PATHS, 100),
        pytest.param(FOUR_PATHS, 500, marks=pytest.mark.acceptance),
        pytest.param(ONE_TRANSMITTER, 500, marks=pytest.mark.acceptance),
    ],
    ids=["2 × 2, briefly", "2 × 2", "1 × 4"],
)
def test_ghosts_are_as_rare_on_four_paths_as_on_six(model, frames):
    outcome = in_the_field(frames, model, max_detections=8, targets=3)
    assert outcome.wrong <= at_most(0.06, frames)
    assert outcome.found > 2 * frames
    assert_covariance_is_true(outcome.normalised_errors)


@pytest.mark.parametrize("frames", [50, pytest.param(300, marks=pytest.mark.acceptance)])
def test_stated_clock_errors_leave_ghosts_as_rare(frames):
    model = stating(FOUR_PATHS, receivers={"delay_std_s": 50e-9})
    outcome = in_the_field(frames, model, 25**2, max_detections=8, targets=3, delay_std_s=50e-9)
    assert outcome.wrong <= at_most(0.06, frames)
    assert outcome.found > 2 * frames


@pytest.mark.acceptance
@pytest.mark.parametrize(
    "motion",
    [{"carrier_hz": 1e10}, {"carrier_hz": 3e9, "pulses": {"count": 8, "interval_s": 2e-4}, "snr_db": -14}],
    ids=["one pulse", "a train"],
)
def test_moving_targets_leave_ghosts_as_rare(motion):
    definition, rng, frames = FOUR_PATHS | motion | {"max_speed_m_s": 60}, np.random.default_rng(0), 120
    model, ghosts, found = build(definition), 0, 0
    for _ in range(frames):
        states = rng.uniform([[-1000, 500], [-40, -40]], [[1000, 2500], [40, 40]], (3, 2, 2))
        listed = detect(model, moving.record(definition, rng, states), max_detections=8).detections or []
        for estimate in (each.estimate for each in listed if each.posterior_cost <= MAX_COST):
            misses = [
                outside_ellipse(estimate["position_m"], estimate["covariance_m2"], at) for at, _ in states
            ]
            ghosts, found = ghosts + all(misses), found + (not all(misses))
    assert ghosts <= at_most(0.06, frames)
    assert found > 2 * frames


@pytest.mark.acceptance
def test_targets_on_a_line_are_listed():
    outcome = in_the_field(60, ON_A_LINE, max_detections=8, targets=3)
    assert outcome.wrong <= at_most(0.06, 60)
    assert outcome.found > 2 * 60


@pytest.mark.parametrize("model", [FOUR_PATHS, IN_SPACE], ids=["plane", "space"])
def test_every_target_is_among_the_crossings_of_its_echoes(model):
    radar = build(model)
    region, rng = radar.scene.region, np.random.default_rng(0)
    truth = 0.9 * region.sample(rng, 3)[:, : region.dimensions]
    ranges_m = plain.path_lengths(model, truth + region.centre[: region.dimensions]).reshape(3, -1).T
    strengths = rng.uniform(20, 60, ranges_m.shape)
    echo_model = radar._search.echoes
    echoes = association._Echoes(
        ranges_m[..., None], np.full((*ranges_m.shape, 1), 1e-3), strengths, strengths > 0
    )
    tracemalloc.start()
    crossings = association._crossings(echo_model, echoes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.linalg.norm(crossings[:, None] - truth, axis=2).min(axis=0).max() < 0.1
    assert peak < association.WORKING_BYTES
    assert not len(association._crossings(echo_model, echoes._replace(are_free=strengths < 0)))


@pytest.mark.parametrize("seed", range(5))
def test_the_beam_search_against_every_set(seed):
    rng, penalty = np.random.default_rng(seed), 25.0
    gains = rng.exponential(40, (7, 12)) * (rng.random((7, 12)) < 0.35)
    settled = rng.exponential(40, 12) * (rng.random(12) < 0.2)
    every = {
        frozenset(chosen): np.vstack([settled, gains[list(chosen)]]).max(axis=0).sum() - penalty * size
        for size in range(1, 5)
        for chosen in itertools.combinations(range(7), size)
    }
    found = association._likely_sets(gains, settled, penalty, 4)
    assert found == pytest.approx({chosen: every[chosen] for chosen in found})
    assert max(found.values()) == pytest.approx(max(every.values()))


def test_targets_that_pair_up_two_ways_are_not_trusted():
    """One transmitter and two receivers give two ranges for each target, and nothing to say which go
    together."""
    model = HARBOUR | {"transmitters": HARBOUR["transmitters"][:1], "receivers": HARBOUR["receivers"][::2]}
    frames = record(20, 0, model, targets=2, positions_m=((-300, 1200), (300, 1700)), gain_db=5).frames
    results = calibrated(model).detect_batch(frames, max_detections=4)
    pairs = [result.detections for result in results if len(result.detections) == 2]
    assert len(pairs) >= 15
    assert sum(entry.decision == "H1r" for pair in pairs for entry in pair) <= 0.1 * 2 * len(pairs)


def test_one_deafening_path_leaves_the_crossings_finite():
    radar, truth = build(FOUR_PATHS), np.array([[-300.0, 1200.0], [400.0, 1900.0]])
    ranges_m = plain.path_lengths(FOUR_PATHS, truth).reshape(2, -1).T[..., None]
    strengths = np.array([1e24, 30, 30, 30])[:, None].repeat(2, axis=1)
    echoes = association._Echoes(ranges_m, np.full(ranges_m.shape, 1e-3), strengths, strengths > 0)
    crossings = association._crossings(radar._search.echoes, echoes)
    assert len(crossings) >= 2
    assert np.isfinite(crossings).all()
