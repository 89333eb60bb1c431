"""The posterior of a target that tones have found, under stated errors.

A tone's delay shows only at its edges, which are so sharp that the search locks on to the strongest paths and
trusts differences of delay that the errors have made. It can then miss whole peaks. So each path's delay is
measured on its own, by the exact likelihood of its receiver, and those measurements are weighed over the
whole region.
"""

import itertools
import math

import numpy as np

from jodest._jit import allocating_kernel, step
from jodest.core import Array, Floats
from jodest.radar.signal_model import Scene
from jodest.radar.targets.echo_model import EchoModel, Layout
from jodest.radar.targets.joint_fit import Fit, Optimum, sweep

_SAMPLED_POINTS, _MAX_PATHS = 2**15, 64
# A smaller error, in resolutions, seldom moves an edge by a sample.
_LEAST_ERROR = 0.001
_REACH_IN_STDS = 8.0
_ROUNDS = 2
# Two tones' edges within so many samples can stand in for each other.
_PAIR_REACH = 10
# A posterior that spans so many of the sampled points' spacings is resolved by them.
_RESOLVED = 3.0
# A path that narrows its delay's prior by less than this share has measured nothing.
_LEAST_NARROWING = 1e-3


class ToneRanges:
    """Measures the bistatic ranges of one target, in a scene of tones alone."""

    def __init__(self, scene: Scene, layout: Layout, error_m: float) -> None:
        """`error_m` is the largest standard deviation stated for a path."""
        tones, self._scene = scene.tones, scene
        cycles = np.outer([tone.start for tone in tones], np.arange(scene.frame_samples))
        self._durations = np.array([tone.duration for tone in tones])
        self._phasors = np.exp(2j * np.pi * cycles) / np.sqrt(scene.lengths)[:, None]
        products = self._phasors.conj()[:, None] * self._phasors
        self._overlaps = np.cumulative_sum(products, axis=-1, include_initial=True)
        self._prior_std = (layout.resolution_m + 2 * error_m) * scene.samples_per_metre
        self._moves = _moves(len(tones), math.ceil(2 * self._prior_std))

    def measured(self, frame: Array, fit: Fit, target: int) -> tuple[Floats, Floats]:
        """Each path's range and its variance, with the prior divided out. `frame` holds no other target."""
        scene, start_m = self._scene, fit.echoes.coordinates[:, target, :, 0]
        delays = scene.delays(start_m)
        # All the delays up to a whole one give an echo the same first sample.
        centres = np.ceil(delays) - 0.5
        sums = np.cumulative_sum(self._phasors.conj() * frame[:, None], axis=-1, include_initial=True)
        sums /= np.sqrt(fit.noise)[:, None, None]
        shifts, variances = np.zeros(delays.shape), np.zeros(delays.shape)
        priors = fit.energies[target] * fit.echoes.gains[:, target] ** 2
        for _ in range(_ROUNDS):
            variances[:] = 0
            for moves in self._moves:
                _move(
                    sums,
                    self._overlaps,
                    self._durations,
                    priors,
                    centres,
                    self._prior_std,
                    moves,
                    shifts,
                    variances,
                )
        variances += 1 / 12
        precisions = np.maximum(1 / variances - self._prior_std**-2, _LEAST_NARROWING / self._prior_std**2)
        shifts = centres - delays + shifts / variances / precisions
        return start_m + shifts / scene.samples_per_metre, 1 / (precisions * scene.samples_per_metre**2)


def misleads(layout: Layout, error_m: float) -> bool:
    """Whether errors of this size can move the edges by which a radar's search finds a still target."""
    is_simple = len(layout.prior_std) == layout.region.dimensions and layout.transmitter.size <= _MAX_PATHS
    return is_simple and not layout.smooth and error_m > _LEAST_ERROR * layout.resolution_m


def sampled_region(model: EchoModel) -> tuple[Floats, Floats]:
    """Points from the prior, and their bistatic ranges with shape (paths, points)."""
    region = model.layout.region
    points = region.sample(np.random.default_rng(0), _SAMPLED_POINTS)[:, : region.dimensions].copy()
    return points, model.echoes(points).coordinates[..., 0].swapaxes(1, 2).reshape(-1, len(points))


def weighed(
    optimum: Optimum, target: int, ranges_m: Floats, variances: Floats, sample: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """A target's posterior mean and covariance, from its measured ranges and the `sampled_region`."""
    fit, errors, region = optimum.fit, optimum.errors, optimum.fit.model.layout.region
    ranges_m = (ranges_m - errors.mean[:, target]).ravel()
    loadings = errors.loadings[:, target].reshape(ranges_m.size, -1)
    noise = loadings @ loadings.T + np.diag((errors.variance[:, target] + variances).ravel())
    slopes, state = (
        fit.echoes.jacobian[:, target, :, 0].reshape(ranges_m.size, -1),
        fit.placement.states[target],
    )

    # Each point stands for its neighbourhood, as wide as the points' spacing.
    (points, sampled_m), size = sample, len(state)
    cell = (region.volume / len(points)) ** (2 / size) / 12
    spread = noise + cell * slopes @ slopes.T
    best = np.diag(spread).argmin()
    misfits = sampled_m[best] - ranges_m[best]
    near = np.flatnonzero(misfits**2 < (misfits**2).min() + _REACH_IN_STDS**2 * spread[best, best])
    misfits = np.linalg.inv(np.linalg.cholesky(spread)) @ (sampled_m[:, near] - ranges_m[:, None])
    distances = (misfits**2).sum(axis=0)
    weights = np.exp((distances.min() - distances) / 2)
    mean = weights @ points[near] / weights.sum()
    offsets = points[near] - mean
    covariance = offsets.T * weights @ offsets / weights.sum()
    if covariance.trace() > 12 * cell * _RESOLVED**2:
        return mean, covariance + cell * np.eye(size)

    weighted = np.linalg.solve(noise, slopes).T
    covariance = np.linalg.inv(weighted @ slopes + np.diag(1 / region.variances))
    at_state_m = fit.echoes.coordinates[:, target, :, 0] - fit.placement.offsets_m[:, target]
    return state + covariance @ weighted @ (ranges_m - at_state_m.ravel()), covariance


def _moves(tones: int, reach: int) -> list[Floats]:
    """The sets of shifts to try in turn, as rows: of all a receiver's delays together, as its clock moves
    them; of each alone; and of each two neighbours."""
    far, near = np.arange(-reach, reach + 1.0), np.arange(-_PAIR_REACH, _PAIR_REACH + 1.0)
    single = np.eye(tones)
    pairs = [near[:, None, None] * a + near[:, None] * b for a, b in itertools.pairwise(single)]
    return [np.outer(far, line) for line in (np.ones(tones), *single)] + [
        each.reshape(-1, tones) for each in pairs
    ]


@allocating_kernel
def _move(
    sums: Array,
    overlaps: Array,
    durations: Floats,
    priors: Floats,
    centres: Floats,
    prior_std: float,
    moves: Floats,
    shifts: Floats,
    variances: Floats,
) -> None:
    """Adds to each receiver's `shifts` the likeliest of the `moves`, and raises its `variances` to the
    posterior's mean square about that one."""
    receivers, tones = centres.shape
    heights, trial = np.empty(len(moves)), np.empty(tones)
    products = np.empty((tones + 1, tones + 1), np.complex128)
    for n in range(receivers):
        best = 0
        for i in range(len(moves)):
            penalty = 0.0
            for m in range(tones):
                shift = shifts[n, m] + moves[i, m]
                trial[m], penalty = centres[n, m] + shift, penalty + (shift / prior_std) ** 2 / 2
            heights[i] = _log_ratio(sums[n], overlaps, durations, priors[n], trial, products) - penalty
            best = i if heights[i] > heights[best] else best
        for m in range(tones):
            mass = square = 0.0
            for i in range(len(moves)):
                weight = math.exp(heights[i] - heights[best])
                mass, square = mass + weight, square + weight * (moves[i, m] - moves[best, m]) ** 2
            shifts[n, m], variances[n, m] = shifts[n, m] + moves[best, m], max(variances[n, m], square / mass)


@step
def _log_ratio(
    sums: Array, overlaps: Array, durations: Floats, priors: Floats, delays: Floats, products: Array
) -> float:
    """Theorem 2 for one receiver, from running sums of the tones' products with it and with each other."""
    tones, samples = len(delays), sums.shape[1] - 1
    products[tones, tones] = 0
    for m in range(tones):
        begin, end = _sample_at(delays[m], samples), _sample_at(delays[m] + durations[m], samples)
        products[m, tones] = sums[m, end] - sums[m, begin]
        products[tones, m] = products[m, tones].conjugate()
        for other in range(m + 1):
            first = max(begin, _sample_at(delays[other], samples))
            last = max(min(end, _sample_at(delays[other] + durations[other], samples)), first)
            products[m, other] = overlaps[m, other, last] - overlaps[m, other, first]
            products[other, m] = products[m, other].conjugate()
        products[m, m] += 1 / priors[m]
    log_determinant = sweep(products, tones)
    return float(-products[tones, tones].real - log_determinant)


@step
def _sample_at(delay: float, samples: int) -> int:
    return int(min(max(np.ceil(delay), 0), samples))
