"""The search's second stage: split cells, with the exact likelihood, until the posterior is resolved."""

import math

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.integrator import Cloud
from jodest.radar.region import Region
from jodest.radar.search.cells import Cells, Lattices
from jodest.radar.search.exact import CellScorer
from jodest.radar.search.thinning import BEAM, floor_keeping, thin

# A cell is certainly split if it holds the first share of L(X) or of C_o, or could hold the second.
_HELD_SHARE = 3e-3
_POSSIBLE_SHARE = 0.15
# On a lattice this fine no peak hides between centres, and a sum of Gaussian peaks is right to about 1%.
_RESOLVED_SLACK = 4.0
_MIN_STEPS_PER_STD = 1.0
_ENOUGH_CELLS = 400


def refine(
    region: Region, lattices: Lattices, scorer: CellScorer, cells: Cells, outputs: Array
) -> tuple[Cloud, Floats]:
    """The posterior, and `Likelihood.score`'s columns for each of its points."""
    crowded = False
    while True:
        level, points = lattices.levels[cells.depth], lattices.centres(cells)
        scores, slack = scorer.score(points, level.size, outputs)
        log_prior = cells.log_weight + np.float64(level.log_prior)
        cloud = Cloud(points, scores[:, 0] + log_prior + _log_inside(region, points, level.size), level.size)
        spread = level.size**2 / 12

        resolved = cloud.probability @ np.minimum(slack, 4 * _RESOLVED_SLACK) <= _RESOLVED_SLACK
        if resolved and _is_smooth(cloud, region.dimensions):
            return cloud, scores
        plenty = _ENOUGH_CELLS * (cloud.probability @ cloud.probability) <= 1
        if (plenty and (resolved or crowded)) or cells.depth + 1 == len(lattices.levels):
            cloud.covariance += np.diag(spread)
            return cloud, scores

        far = ((points - cloud.mean) ** 2).sum(axis=1) / (cloud.covariance.trace() + spread.sum())
        log_share = log_prior + np.log1p(far) - cloud.log_ratio
        held = scores[:, 0] + log_share - math.log(_HELD_SHARE)
        possible = _optimistic(scores[:, 0], slack) + log_share - math.log(_POSSIBLE_SHARE)
        which, log_weight = thin(np.maximum(held, possible), 0.0)
        if len(which) > BEAM:
            crowded, (which, log_weight) = True, _thin_crowd(held, possible, cells.log_weight)
        if not len(which):  # The likelihood is so large that rounding hides its differences.
            which, log_weight = cloud.probability.argmax(axis=0, keepdims=True), np.zeros(1, np.float32)
        cells = lattices.children(cells.take(which, log_weight))


def _thin_crowd(held: Floats, possible: Floats, log_weight: Array) -> tuple[Array, Array]:
    """Where too many cells could matter, as along a ridge, the best centres are only the luckiest. So half
    the beam goes to all of those cells alike, and the rest to the best by each measure."""
    log_chance = np.minimum(np.maximum(held, possible) - log_weight, 0.0) + log_weight
    log_chance -= floor_keeping(log_chance, BEAM // 2)
    for value in (held, possible):
        np.maximum(log_chance, value - max(floor_keeping(value, BEAM // 4), 0.0), out=log_chance)
    return thin(log_chance, 0.0)


def _is_smooth(cloud: Cloud, dimensions: int) -> bool:
    """Whether the posterior is wider than a cell in every direction, and spread over a fair number. The sum
    over centres is then the trapezoid rule, and adding the spread inside a cell would overstate C_o."""
    cell = cloud.cell[:dimensions]
    in_cells = cloud.covariance[:dimensions, :dimensions] / np.outer(cell, cell)
    return bool(np.linalg.eigvalsh(in_cells)[0] >= _MIN_STEPS_PER_STD**2)


def _optimistic(log_ratios: Floats, slack: Floats) -> Floats:
    """The most that log L can reach in each cell. Under a bounded curvature, the root of the gap to the
    peak changes by at most the root of the slack."""
    gap, slack = log_ratios.max() - log_ratios, 1.5 * slack
    return np.asarray(log_ratios + np.where(slack > gap, slack, 2 * np.sqrt(gap * slack) - slack))


def _log_inside(region: Region, points: Floats, size: Floats) -> Floats | float:
    """The log of the share of each cell that lies in a round region."""
    if not region.is_round:
        return 0.0
    distance = np.linalg.norm(points, axis=1) + 1e-150
    depth = np.linalg.norm(points * size, axis=1) / distance + 1e-150
    share = 0.5 + (region.radius - distance) / depth
    return np.where(share > 0, np.log(np.clip(share, 1e-300, 1)), -1e30)
