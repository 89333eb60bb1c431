"""The search's second stage: split cells, with the exact likelihood, until the posterior is resolved."""

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.geometry import Region
from jodest.radar.integration.pointwise import Posterior
from jodest.radar.integration.search.cells import Cells, Lattices
from jodest.radar.integration.search.exact import CellScorer
from jodest.radar.integration.search.thinning import BEAM, floor_keeping, thin

# A cell is certainly split if it holds the first share of L(X) or of C_o, or could hold the second.
_HELD_SHARE = 3e-3
_POSSIBLE_SHARE = 0.15
# On a lattice this fine no peak hides between centres, and a sum of Gaussian peaks is right to about 1%.
_RESOLVED_SLACK = 4.0
_MIN_STEPS_PER_STD = 1.0
_ENOUGH_CELLS = 400


def refine(
    region: Region, lattices: Lattices, scorer: CellScorer, cells: Cells, outputs: Array
) -> tuple[Posterior, Floats]:
    """The posterior, and `Likelihood.score`'s columns for each of its points."""
    crowded = False
    while True:
        level, points = lattices.levels[cells.depth], lattices.centres(cells)
        scores, slack = scorer.score(points, level.size, outputs)
        log_prior = np.add(cells.log_weight, level.log_prior, dtype=np.float64)
        log_mass = scores[:, 0] + log_prior
        if region.is_round:
            log_mass += _log_inside(region, points, level.size)
        cloud = Posterior(points, log_mass, level.size)

        resolved = cloud.probability @ np.minimum(slack, 4 * _RESOLVED_SLACK) <= _RESOLVED_SLACK
        if resolved and _is_smooth(cloud, region.dimensions):
            return cloud, scores
        plenty = (resolved or crowded) and _ENOUGH_CELLS * (cloud.probability @ cloud.probability) <= 1
        if plenty or cells.depth + 1 == len(lattices.levels):
            cloud.covariance += np.diag(level.size**2 / 12)
            return cloud, scores

        held, possible = scores[:, 0] - cloud.log_ratio, np.empty(len(cells))
        _log_shares(points.T, level.size, cloud.mean, cloud.covariance, log_prior, slack, held, possible)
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


def _is_smooth(cloud: Posterior, dimensions: int) -> bool:
    """Whether the posterior is wider than a cell in every direction, and spread over a fair number. The sum
    over centres is then the trapezoid rule, and adding the spread inside a cell would overstate C_o."""
    cell = cloud.cell[:dimensions]
    in_cells = cloud.covariance[:dimensions, :dimensions] / np.outer(cell, cell)
    least = _MIN_STEPS_PER_STD**2
    return bool(min(in_cells.diagonal()) >= least and np.linalg.eigvalsh(in_cells)[0] >= least)


@finite_kernel
def _log_shares(
    axes: Floats,
    size: Floats,
    mean: Floats,
    covariance: Floats,
    log_prior: Floats,
    slack: Floats,
    held: Floats,
    possible: Floats,
) -> None:
    """The share of L(X) plus that of C_o which each cell holds, and could hold, over the share that is sure
    to be split. `held` comes in as log L(X|θ)/L(X).

    Under a bounded curvature, the root of the gap to the peak changes in a cell by at most the root of the
    slack. That gives the most that log L can reach there.
    """
    cost, peak = 0.0, held[0]
    for i in range(3):
        cost += covariance[i, i] + size[i] * size[i] / 12
    for p in range(len(held)):
        peak = held[p] if held[p] > peak else peak
    for p in range(len(held)):
        x, y, z = axes[0, p] - mean[0], axes[1, p] - mean[1], axes[2, p] - mean[2]
        gap, margin = peak - held[p], 1.5 * slack[p]
        log_share = held[p] + log_prior[p] + np.log(1 + (x * x + y * y + z * z) / cost)
        rise = margin if margin > gap else 2 * np.sqrt(gap * margin) - margin
        held[p], possible[p] = log_share - np.log(_HELD_SHARE), log_share + rise - np.log(_POSSIBLE_SHARE)


def _log_inside(region: Region, points: Floats, size: Floats) -> Floats:
    """The log of the share of each cell that lies in a round region."""
    distance = np.linalg.norm(points, axis=1) + 1e-150
    depth = np.linalg.norm(points * size, axis=1) / distance + 1e-150
    share = 0.5 + (region.radius - distance) / depth
    return np.where(share > 0, np.log(np.clip(share, 1e-300, 1)), -1e30)
