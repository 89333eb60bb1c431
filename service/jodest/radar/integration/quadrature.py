"""Adaptive quadrature: splits cells, with the exact likelihood, until the posterior is resolved.

A cell is certainly split if it could matter to L(X) or, given its distance from the estimate, to C_o. The
rest are resampled, so a posterior spread over the whole region costs no more than a sharp one.
"""

import math

import numpy as np

from jodest._fastmath import LOWEST, exp, log
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.bistatic_range import delays_in_cells, sites_of
from jodest.radar.integration.base import Posterior
from jodest.radar.integration.cells import CartesianLattices, Cells, Lattices, Shapes
from jodest.radar.integration.resampling import OVERSHOOT, resample, threshold_keeping
from jodest.radar.likelihood import Likelihood, Scores

BEAM = 2**13
"""About the most cells that are split at one level, by default."""
# A cell is certainly split if it holds the first share of L(X) or of C_o, or could hold the second.
_HELD_SHARE, _POSSIBLE_SHARE = 3e-3, 0.15
# Along an arc, the mass lies in slivers that most centres miss, and each cell holds little of it.
_POSSIBLE_SHARE_ON_ARC = 0.01
# The straddle loss is a first-order estimate, so a cell is given this many times as much room to hide a peak.
_MARGIN = 1.15
# It also takes every path at its own worst corner. A peak of noise rests on many paths, which share a corner.
_MARGIN_IN_NOISE = 0.75
# At this straddle loss the step is about 2.4 deviations of a Gaussian peak. None can hide between centres,
# and the trapezoid rule is right to a few per cent on each. No cell counts for more than the second figure.
_RESOLVED_LOSS, _GREATEST_COUNTED_LOSS = 2.5, 16.0
# The trapezoid rule's error on a peak is about 2·exp(−2π²σ²/h²), and σ²/h² is this over the straddle loss.
# The errors of many peaks average out, so their root sum of squares must be below the second figure.
_VARIANCE_PER_LOSS, _TOLERABLE_ALIASING = 0.42, 0.014
# Any smaller straddle loss leaves no error at all, and would only underflow.
_NO_LOSS = 0.1
# A posterior that is spread over this many cells has its moments to about 5%, whatever its shape.
_ENOUGH_CELLS = 400
# A level of fewer cells than this costs less than the calls that it takes, so a coarse one is split at once.
_FEW_CELLS = 100


class Quadrature:
    """The frame-independent part."""

    def __init__(self, likelihood: Likelihood, lattices: Lattices, beam: int = BEAM) -> None:
        self.lattices, self.beam = lattices, beam
        self._is_cartesian = isinstance(lattices, CartesianLattices)
        on_arc = not self._is_cartesian and lattices.region.dimensions == 2
        self._possible_share = _POSSIBLE_SHARE_ON_ARC if on_arc else _POSSIBLE_SHARE
        self._likelihood, self._sites = likelihood, sites_of(likelihood.scene)

    def score(self, centres: Floats, half_edges: Floats, outputs: Array) -> Scores:
        """The likelihood in cells that are given as in `Shapes`."""
        scene, chunk, count = self._likelihood.scene, self._likelihood.chunk, centres.shape[1]
        if count > chunk:
            differ = half_edges.shape[2] == count
            parts = [slice(start, start + chunk) for start in range(0, count, chunk)]
            edges = [half_edges[..., part].copy() if differ else half_edges for part in parts]
            scores = [self.score(centres[:, p].copy(), e, outputs) for p, e in zip(parts, edges, strict=True)]
            return Scores.joined(scores)
        shape = (*scene.offsets.shape, count)
        delays, swings = np.empty(shape), np.empty(shape)
        delays_in_cells(
            centres, half_edges, self._sites, scene.samples_per_metre, scene.offsets, delays, swings
        )
        return self._likelihood.score(outputs, delays, swings)

    def refine(self, cells: Cells, outputs: Array, like_noise: bool = False) -> tuple[Posterior, Scores]:
        """From cells at the main lobe's level: the posterior, and the likelihood at each of its points."""
        lattices, crowded, margin = self.lattices, False, _MARGIN_IN_NOISE if like_noise else _MARGIN
        while True:
            shapes, levels_left = lattices.shapes(cells), len(lattices.levels) - 1 - cells.depth
            scores = self.score(shapes.centres, shapes.half_edges, outputs)
            cloud = Posterior(
                shapes.centres.T, scores.log_ratio + shapes.log_prior + shapes.log_inside, shapes.widths
            )

            loss, aliasing, squares = _roughness(cloud.probability, scores.straddle_loss)
            resolved = loss <= _RESOLVED_LOSS
            if resolved and aliasing <= _TOLERABLE_ALIASING and self._is_smooth(cloud):
                return cloud, scores
            if ((resolved or crowded) and _ENOUGH_CELLS * squares <= 1) or not levels_left:
                cloud.covariance += _spread_within(shapes, cloud.probability)
                return cloud, scores

            held, possible, either = self._claims(shapes, scores, cloud, margin)
            which, log_weight = resample(either, 0.0)
            if len(which) > self.beam:
                which, log_weight = _resample_crowd(held, possible, cells.log_weight, self.beam)
                crowded = True
            if not len(which):  # The likelihood is so large that rounding hides its differences.
                which, log_weight = cloud.probability.argmax(axis=0, keepdims=True), np.zeros(1, np.float32)
            cells = lattices.children(cells.take(which, log_weight))
            if len(cells) < _FEW_CELLS and levels_left > 1 and loss > _RESOLVED_LOSS / 2:
                cells = lattices.children(cells)

    def _claims(
        self, shapes: Shapes, scores: Scores, cloud: Posterior, margin: float
    ) -> tuple[Floats, Floats, Array]:
        """The logs of what each cell holds and could hold, over the shares that are sure to be split, and
        the greater of the two."""
        count = len(cloud.probability)
        claims = np.empty(count), np.empty(count), np.empty(count, np.float32)
        cells = shapes.centres, shapes.widths, shapes.log_prior, shapes.log_inside
        posterior = cloud.log_ratio, cloud.mean, cloud.covariance
        _log_shares(
            *cells, *posterior, scores.log_ratio, scores.straddle_loss, margin, self._possible_share, *claims
        )
        return claims

    def _is_smooth(self, cloud: Posterior) -> bool:
        """Whether the posterior's deviation is at least a cell in every direction. The sum over the centres
        is then the trapezoid rule, and adding the spread inside a cell would overstate C_o."""
        if not self._is_cartesian:
            return False
        # Sylvester's criterion, for the covariance less that of one cell. A flat axis counts as wide.
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = cloud.covariance.tolist()
        xx, yy, zz = (v - w * w if w else 1.0 for v, w in zip((xx, yy, zz), cloud.cell.tolist(), strict=True))
        minor = xx * yy - xy * xy
        return bool(min(xx, minor, zz * minor - xx * yz * yz - yy * xz * xz + 2 * xy * xz * yz) > 0)


def _spread_within(shapes: Shapes, probability: Floats) -> Floats:
    """The covariance of a point about its own cell's centre."""
    edges = shapes.half_edges
    if edges.shape[2] != len(probability):
        edges, probability = edges[..., :1], np.ones(1)
    return np.asarray(((edges * probability) @ edges.swapaxes(1, 2)).sum(axis=0) / 3)


def _resample_crowd(held: Floats, possible: Floats, log_weight: Array, beam: int) -> tuple[Array, Array]:
    """Where too many cells could matter, as along a ridge, the best centres are only the luckiest. So half
    the beam goes to all of those cells alike, and a quarter to the best. Any that holds its share is kept."""
    alike = np.minimum(np.maximum(held, possible) - log_weight, 0.0) + log_weight
    best = possible - threshold_keeping(possible, beam // 4, 0.0)
    log_chance = np.maximum(np.maximum(held, best), alike - threshold_keeping(alike, beam // 2))
    return resample(log_chance, 0.0, OVERSHOOT * (beam + 2 / _HELD_SHARE))


@finite_kernel
def _roughness(probability: Floats, straddle_loss: Floats) -> tuple[float, float, float]:
    """The posterior mean of the straddle loss, the relative error that the trapezoid rule may leave, and the
    sum of the squared probabilities, which is one over the effective number of cells."""
    loss = errors = squares = 0.0
    for p in range(len(probability)):
        own = min(straddle_loss[p], _GREATEST_COUNTED_LOSS)
        error = 2 * probability[p] * exp(-2 * math.pi**2 * _VARIANCE_PER_LOSS / max(own, _NO_LOSS))
        loss, errors = loss + probability[p] * own, errors + error * error
        squares += probability[p] * probability[p]
    return loss, math.sqrt(errors), squares


@finite_kernel
def _log_shares(
    centres: Floats,
    widths: Floats,
    log_prior: Floats,
    log_inside: Floats,
    log_total: float,
    mean: Floats,
    covariance: Floats,
    log_ratios: Floats,
    straddle_loss: Floats,
    margin: float,
    possible_share: float,
    held: Floats,
    possible: Floats,
    either: Array,
) -> None:
    """See `Quadrature._claims`. A cell's share is that of L(X) plus that of C_o.

    Under a bounded curvature, the root of the gap to the peak changes in a cell by at most the root of its
    straddle loss. That gives the most that log L can reach there.
    """
    peak, cost = log_ratios[0], 0.0
    for axis in range(3):
        cost += covariance[axis, axis] + widths[axis] ** 2 / 12
    for p in range(len(held)):
        peak = log_ratios[p] if log_ratios[p] > peak else peak
    for p in range(len(held)):
        x, y, z = centres[0, p] - mean[0], centres[1, p] - mean[1], centres[2, p] - mean[2]
        gap, room = peak - log_ratios[p], margin * straddle_loss[p]
        rise = room if room > gap else 2 * math.sqrt(gap * room) - room
        log_share = log_ratios[p] - log_total + log_prior[p] + log(1 + (x * x + y * y + z * z) / cost)
        held[p] = log_share + log_inside[p] - math.log(_HELD_SHARE)
        possible[p] = log_share + rise - math.log(possible_share)
    for p in range(len(held)):
        either[p] = min(max(held[p], possible[p], LOWEST), -LOWEST)
