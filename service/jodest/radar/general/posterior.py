"""The integral of the likelihood over the prior, and the posterior's moments.

A Student-t density at each of the posterior's peaks gives
quasi-random samples, which are weighted by the likelihood itself, so nothing is assumed Gaussian. Where the
weights are uneven, the densities are fitted to the samples and drawn again.

A ridge, such as the ring of one range, has a chain of peaks. Their samples are bent onto it by Gauss–Newton
steps.

The search follows only the peaks above a score that noise reaches a few times in a frame. What lies below is
the sum of very many small terms, so it is replaced by its expectation under H0.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jodest import _fastmath
from jodest._jit import finite_kernel, kernel
from jodest.core import Array, Floats
from jodest.radar.general.likelihood import FrameLikelihood, Scores
from jodest.radar.general.peaks import Peaks, climb
from jodest.radar.general.scene import GeneralScene, Paths
from jodest.radar.general.search import Seeds

# The samples are exact for a Gaussian peak, and give any other's variance to about 10%. A frame like noise
# needs few, as most of its posterior is below the cut.
_SAMPLES, _NOISE_SAMPLES = 256, 64
# A lone peak that is this narrow beside the prior is first tried with so many samples for each dimension.
# They suffice if this share of them is effective, since the peak is then all but Gaussian.
_NARROW, _GAUSSIAN_SAMPLES, _GAUSSIAN_WEIGHTS = 0.1, 32, 0.7
_LEAST_SAMPLES, _MOST_SAMPLES = 8, 2**14
_TAIL_DEGREES = 10.0
# A set with this many points for each dimension has its moments matched, which converges in these steps.
_MATCHED_SAMPLES, _MATCHING_STEPS = 8, 6
_ROUNDS, _EVEN_WEIGHTS = 4, 0.35
# When a density is fitted to its samples, the last one counts as this many of them.
_INERTIA = 4.0
# Samples are bent onto a ridge if any of them misses it by this many standard deviations.
_BENT = 0.7
# The step of the finite difference for that map's Jacobian, in standard deviations.
_DIFFERENCE = 0.1
# What interpolation may leave in each φ, in radians.
_PHASE_ERROR = 1.5e-3

# The peaks above the cut in a frame of noise, on average.
_NOISE_PEAKS = 6.0
# So many nats over the samples, the diffuse part is all that counts.
_ALL_DIFFUSE = 100.0
# Probabilities sum to 1 within this.
_ROUNDING = 1e-12


@dataclass(frozen=True, slots=True)
class Posterior:
    """One frame's integrals."""

    log_ratio: float
    mean: Floats
    covariance: Floats
    peak: Floats
    peak_log_ratio: float
    peak_phases: Floats
    """The φ of every peak that was integrated."""
    states: Floats
    probability: Floats
    """Of each of `states`. They leave out the part below the cut, so they may sum to less than 1."""


class Diffuse:
    """The part of L(X) from states whose score is below `cut`: the chance under H1 of so low a score at the
    true state. `energies` is Q for each of `states`, which are drawn from the prior, and each path."""

    def __init__(
        self, scene: GeneralScene, states: Floats, energies: Floats, search_energy: float, cells: float
    ) -> None:
        growth = 1 + search_energy * energies
        shrinkage, penalty = 1 - 1 / growth, np.log(growth).sum(axis=1)
        self.cut, self.states, self.probability, self.log_ratio = (
            -math.inf,
            states,
            np.zeros(len(states)),
            -math.inf,
        )
        if cells > 2 * _NOISE_PEAKS:
            below = _gamma_distribution(shrinkage)
            low, high = -penalty.max(), 100.0 + 2 * scene.paths
            for _ in range(40):
                self.cut = (low + high) / 2
                common = (1 - below(self.cut + penalty)).mean() * cells > _NOISE_PEAKS
                low, high = (self.cut, high) if common else (low, self.cut)
            for energy in scene.energies:
                self.probability += _gamma_distribution(shrinkage * (1 + energy * energies))(
                    self.cut + penalty
                )
            self.log_ratio = math.log(max(self.probability.mean() / len(scene.energies), 1e-300))
        self.probability += 1e-300
        self.probability /= self.probability.sum()
        self.mean: Floats = self.probability @ states
        self.covariance: Floats = ((states - self.mean).T * self.probability) @ (states - self.mean)

    def moments_with(self, states: Floats, probability: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of these states, with this part taking whatever probability they leave."""
        rest = 1 - float(probability.sum())
        rest *= rest > _ROUNDING
        mean = probability @ states + rest * self.mean
        offsets, apart = states - mean, self.mean - mean
        return mean, (offsets.T * probability) @ offsets + rest * (self.covariance + apart[:, None] * apart)


def _gamma_distribution(means: Floats) -> Callable[[Floats], Floats]:
    """The distribution of each row's sum of exponentials, as the gamma with the same mean and variance."""
    mean, variance = means.sum(axis=1) + 1e-30, (means**2).sum(axis=1) + 1e-60
    return lambda level: special.gammainc(mean**2 / variance, np.maximum(level, 0) * mean / variance)


class Integrator:
    """Integrates one scene's frames."""

    def __init__(self, scene: GeneralScene, diffuse: Diffuse) -> None:
        self._scene, self._diffuse = scene, diffuse
        self._points, self._log_densities = _student_points(scene.state_size)
        errors = np.full((scene.paths, scene.phase_count), _PHASE_ERROR)
        in_metres = scene.of_paths("delay_std") / scene.samples_per_metre
        errors[:, 0] = np.hypot(_PHASE_ERROR, in_metres * scene.phase_scales[..., 0]).ravel()
        self._phase_errors = errors.ravel()
        """The standard deviation of the error that the maps leave in each φ, however strong the echo."""

    def integrate(self, likelihood: FrameLikelihood, seeds: Seeds, samples: int | None = None) -> Posterior:
        """With about that many samples, or by default with enough for the moments."""
        diffuse, peaks = self._diffuse, climb(self._scene, likelihood, seeds)
        gaussian = 0
        if samples is None:
            samples = _NOISE_SAMPLES if seeds.like_noise and diffuse.cut > -math.inf else _SAMPLES
            variances = np.vecdot(peaks.roots[0], peaks.roots[0])
            if len(peaks.states) == 1 and (variances < _NARROW**2 * self._scene.prior_variances).all():
                gaussian = min(_GAUSSIAN_SAMPLES * self._scene.state_size, samples)
        states, log_weights, log_ratios = self._sample(likelihood, peaks, samples, gaussian)
        best, highest = int(peaks.log_ratio.argmax()), int(log_ratios.argmax())
        peak, peak_log_ratio, root = peaks.states[best], peaks.log_ratio.item(best), peaks.roots[best]
        if log_ratios[highest] > peak_log_ratio:
            peak, peak_log_ratio = states[highest], log_ratios.item(highest)
        top, laplace = max(float(log_weights.max()), diffuse.log_ratio), root @ root.T
        if top == -math.inf:  # The peak is in a corner of the prior that no sample fell in.
            log_ratio = peak_log_ratio + self._scene.log_prior + float(_log_volumes(root))
            return Posterior(
                log_ratio, peak, laplace, peak, peak_log_ratio, peaks.phases, peak[None], np.ones(1)
            )

        probability, rest = np.exp(log_weights - top), math.exp(diffuse.log_ratio - top)
        total = float(probability.sum()) + rest
        probability /= total
        mean, covariance = diffuse.moments_with(states, probability)
        # Where a few samples carry the weight, their spread says too little.
        covariance += float(probability @ probability) ** 2 * (
            laplace + np.outer(mean - peaks.states[best], mean - peaks.states[best])
        )
        errors = laplace @ (peaks.slopes[best] * (peaks.weights[best] * self._phase_errors))
        covariance += errors @ errors.T
        return Posterior(
            top + math.log(total),
            mean,
            covariance,
            peak,
            peak_log_ratio,
            peaks.phases,
            states,
            probability,
        )

    def _sample(
        self, likelihood: FrameLikelihood, peaks: Peaks, samples: int, gaussian: int
    ) -> tuple[Floats, Floats, Floats]:
        """States, their log weights, which sum to L(X) above the cut, and their log L(X|θ). The first round
        takes only `gaussian` samples, unless that is 0."""
        scene, diffuse, centres, roots = self._scene, self._diffuse, peaks.states, peaks.roots
        even, size = _EVEN_WEIGHTS * min(samples, _SAMPLES), scene.state_size
        log_masses = peaks.log_ratio + peaks.allowances + _log_volumes(roots)
        for rounds_left in reversed(range(_ROUNDS)):
            counts = np.empty(len(centres), np.int64)
            count = _share_out(log_masses, gaussian or samples, counts)
            owner, straight, log_densities = (
                np.empty(count, np.int64),
                np.empty((count, size)),
                np.empty(count),
            )
            mixture = _Mixture(centres, roots, counts, np.empty(len(counts)))
            _draw(mixture, self._points, self._log_densities, owner, straight, log_densities)
            states, paths = _bend(scene, peaks, owner, straight, log_densities)
            scores = likelihood.scores(paths)
            log_weights = scene.log_prior - log_densities
            if len(counts) > 1:
                _add_log_shares(mixture, states, owner, np.empty(len(counts) + size), log_weights)
            top, effective = _weigh(
                peaks,
                scores,
                states,
                scene.nearest(states),
                owner,
                diffuse.cut,
                diffuse.log_ratio,
                log_weights,
            )
            if (
                top == -np.inf
                or not rounds_left
                or effective > (_GAUSSIAN_WEIGHTS * count if gaussian else even)
            ):
                break
            weights, starts = np.exp(log_weights - top) + 1e-100, counts.cumsum() - counts
            centres, roots, log_masses = _refit(straight, weights, starts, owner, centres, roots)
            samples, gaussian = samples if gaussian else min(2 * samples, _MOST_SAMPLES), 0
        return states, log_weights, scores.log_ratio


class _Mixture(NamedTuple):
    """The densities that are sampled. The roots are upper triangular."""

    centres: Floats
    roots: Floats
    counts: Array
    log_scales: Floats
    """The log of each one's count over its root's determinant."""


def _log_volumes(roots: Floats) -> Floats:
    return np.asarray(np.log(roots.diagonal(0, -2, -1)).sum(axis=-1))


@finite_kernel
def _share_out(log_masses: Floats, samples: int, counts: Array) -> int:
    """A power of two for each peak, in proportion to the root of its mass. Returns their sum."""
    top, shares, total = log_masses[0], 0.0, 0
    for c in range(len(counts)):
        top = max(top, log_masses[c])
    for c in range(len(counts)):
        shares += np.exp((log_masses[c] - top) / 2)
    for c in range(len(counts)):
        wanted = max(np.exp((log_masses[c] - top) / 2) * samples / shares, _LEAST_SAMPLES)
        counts[c] = 1 << int(np.log2(wanted) + 0.5)
        total += counts[c]
    return total


@finite_kernel
def _draw(
    mixture: _Mixture,
    points: Floats,
    point_densities: Floats,
    owner: Array,
    states: Floats,
    log_densities: Floats,
) -> None:
    """Also fills in the mixture's `log_scales`. A density is that of the sample's own peak, times its
    count."""
    centres, roots, counts, log_scales = mixture
    size, n = states.shape[1], 0
    for c in range(len(counts)):
        log_scales[c] = np.log(counts[c])
        for i in range(size):
            log_scales[c] -= np.log(roots[c, i, i])
        for k in range(counts[c], 2 * counts[c]):
            for i in range(size):
                states[n, i] = centres[c, i]
                for j in range(i, size):
                    states[n, i] += roots[c, i, j] * points[k, j]
            owner[n], log_densities[n], n = c, log_scales[c] + point_densities[k], n + 1


@kernel
def _weigh(
    peaks: Peaks,
    scores: Scores,
    states: Floats,
    confined: Floats,
    owner: Array,
    cut: float,
    log_diffuse: float,
    log_weights: Floats,
) -> tuple[float, float]:
    """Adds log L to each weight, and rules out the states beyond the prior or below the cut. Returns the
    largest log weight, and the effective number of samples."""
    best = top = -np.inf
    for c in range(len(peaks.log_ratio)):
        best = max(best, peaks.log_ratio[c])
    for n in range(len(states)):
        for i in range(states.shape[1]):
            if states[n, i] != confined[n, i]:
                scores.log_ratio[n] = -np.inf
        allowance = min(peaks.allowances[owner[n]], max(best - scores.log_ratio[n], 0.0))
        log_weights[n] += scores.log_ratio[n] + allowance if scores.score[n] >= cut else -np.inf
        top = max(top, log_weights[n])
    if top == -np.inf:
        return top, 0.0
    total, squares = np.exp(min(log_diffuse - top, _ALL_DIFFUSE)), 0.0
    for n in range(len(states)):
        weight = np.exp(log_weights[n] - top)
        total, squares = total + weight, squares + weight * weight
    return top, total * total / squares


def _refit(
    states: Floats, weights: Floats, starts: Array, owner: Array, centres: Floats, roots: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each density's centre and root from its own weighted samples, and the log of its mass."""
    masses = np.add.reduceat(weights, starts)
    weights = weights / masses[owner]
    effective = 1 / np.add.reduceat(weights**2, starts)
    belief = effective / (effective + _INERTIA)
    means = np.add.reduceat(weights[:, None] * states, starts)
    centres = centres + np.sqrt(belief)[:, None] * (means - centres)
    offsets = np.matvec(np.linalg.inv(roots)[owner], states - centres[owner])
    spreads = np.add.reduceat(weights[:, None, None] * offsets[:, :, None] * offsets[:, None], starts)
    spreads = belief[:, None, None] * spreads + (1 - belief)[:, None, None] * np.eye(states.shape[1])
    upper = np.flip(np.linalg.cholesky(np.flip(spreads, (1, 2))), (1, 2))
    return centres, roots @ upper, np.log(masses)


def _bend(
    scene: GeneralScene, peaks: Peaks, owner: Array, straight: Floats, log_densities: Floats
) -> tuple[Floats, Paths]:
    """Moves each sample to where φ has the value that its peak's linear model gave it, and divides its
    density by the map's Jacobian in place. Returns the states and their paths."""

    def misses(paths: Paths, starts: Floats, owners: Array) -> Floats:
        whitened = np.empty(starts.shape)
        _misses(scene.phases(paths), starts, owners, peaks, whitened)
        return whitened

    paths, size = scene.trace(straight), straight.shape[1]
    if np.abs(misses(paths, straight, owner)).max() < _BENT:
        return straight, paths
    roots, owners = peaks.roots[owner].mT, owner.repeat(size + 1)
    states = starts = straight[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1) @ roots
    for _ in range(2):
        whitened = misses(scene.trace(states.reshape(-1, size)), starts.reshape(-1, size), owners)
        states = states - whitened.reshape(states.shape) @ roots
    jacobians = (states[:, 1:] - states[:, :1]) / _DIFFERENCE
    log_densities -= np.linalg.slogdet(jacobians)[1] - _log_volumes(peaks.roots)[owner]
    states = np.ascontiguousarray(states[:, 0])
    return states, scene.trace(states)


@finite_kernel
def _misses(phases: Floats, starts: Floats, owners: Array, peaks: Peaks, whitened: Floats) -> None:
    """The Gauss–Newton step, in standard deviations, from `phases` to what the linear model gives
    `starts`."""
    size = starts.shape[1]
    for n in range(len(starts)):
        c, miss, pull = owners[n], phases[n], whitened[n]
        for f in range(len(miss)):
            miss[f] -= peaks.phases[c, f]
        for i in range(size):
            for f in range(len(miss)):
                miss[f] -= (starts[n, i] - peaks.states[c, i]) * peaks.slopes[c, i, f]
            pull[i] = 0.0
        for i in range(size):
            force = 0.0
            for f in range(len(miss)):
                force += peaks.slopes[c, i, f] * peaks.weights[c, f] * miss[f]
            for j in range(size):
                pull[j] += peaks.roots[c, i, j] * force


@finite_kernel
def _add_log_shares(
    mixture: _Mixture, states: Floats, owner: Array, claims: Floats, log_weights: Floats
) -> None:
    """The share of each state that its own peak takes, so that overlapping peaks count it once: the balance
    heuristic of multiple importance sampling. `claims` has room for each peak, and then for one state."""
    centres, roots, _, log_scales = mixture
    size, whitened = states.shape[1], claims[len(centres) :]
    for n in range(len(states)):
        for c in range(len(centres)):
            claims[c] = 0.0
            for i in range(size - 1, -1, -1):
                offset = states[n, i] - centres[c, i]
                for j in range(i + 1, size):
                    offset -= roots[c, i, j] * whitened[j]
                whitened[i] = offset / roots[c, i, i]
                claims[c] += whitened[i] ** 2
        top, total = -_fastmath.HUGE, 0.0
        for c in range(len(centres)):
            claims[c] = log_scales[c] - (_TAIL_DEGREES + size) / 2 * _fastmath.log(
                1 + claims[c] / _TAIL_DEGREES
            )
            top = max(top, claims[c])
        for c in range(len(centres)):
            total += _fastmath.exp(claims[c] - top)
        log_weights[n] += claims[owner[n]] - top - _fastmath.log(total)


@functools.cache
def _student_points(size: int) -> tuple[Floats, Floats]:
    """Quasi-random draws from the standard Student-t, in opposite pairs, and their log densities. Rows n to
    2n are the set of n, for each power of two.

    Every frame takes the same points, so their error would be a bias. Each set is therefore stretched and
    reweighted a little, to give a Gaussian's integral and covariance exactly (moment matching).
    """
    from scipy.stats import qmc  # It takes half a second to import, and only these radars need it.

    uniform = qmc.Sobol(size + 1, rng=0).random(_MOST_SAMPLES // 2)
    normal = special.ndtri(uniform[:, :size])
    drawn = normal * np.sqrt(_TAIL_DEGREES / special.chdtri(_TAIL_DEGREES, uniform[:, size:]))
    drawn = np.stack([drawn, -drawn], axis=1).reshape(-1, size)
    half = (_TAIL_DEGREES + size) / 2
    scale = math.lgamma(half) - math.lgamma(_TAIL_DEGREES / 2) - size / 2 * math.log(math.pi * _TAIL_DEGREES)

    def log_student(x: Floats) -> Floats:
        return np.asarray(scale - half * np.log1p(np.vecdot(x, x) / _TAIL_DEGREES))

    def gaussian_weights(x: Floats) -> Floats:
        return np.asarray(np.exp(-np.vecdot(x, x) / 2 - log_student(x)) / (2 * math.pi) ** (size / 2))

    points, log_densities = np.zeros((2 * _MOST_SAMPLES, size)), np.zeros(2 * _MOST_SAMPLES)
    for count in 1 << np.arange(1, _MOST_SAMPLES.bit_length()):
        some, total = drawn[:count], 1.0
        if count >= _MATCHED_SAMPLES * size:
            for _ in range(_MATCHING_STEPS):
                weights = gaussian_weights(some)
                variances, axes = np.linalg.eigh((some.T * weights) @ some / weights.sum())
                some = some @ (axes / np.sqrt(variances)) @ axes.T
            total = gaussian_weights(some).mean()
        points[count : 2 * count] = some
        log_densities[count : 2 * count] = log_student(some) + math.log(total)
    return points, log_densities
