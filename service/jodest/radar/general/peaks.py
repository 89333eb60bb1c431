"""The posterior's peaks, by Fisher scoring from each of the search's seeds.

A path of power P over the noise loses P‖Δφ‖² of log L, so the information is Σ 2P·(∂φ/∂θ)(∂φ/∂θ)ᵀ. The prior
stands in as a Gaussian. A second Gaussian, the seed's window, holds each peak near its seed in any direction
that the data leave open, so a ridge gets a chain of peaks.
"""

from typing import NamedTuple

import numpy as np

from jodest import _fastmath
from jodest._jit import finite_kernel, inlined, step
from jodest.core import Floats
from jodest.radar.general.likelihood import FrameLikelihood, Scores, score
from jodest.radar.general.scene import GeneralScene, Geometry, confine, linearise, phases
from jodest.radar.general.search import Seeds

_MOST_STEPS = 16
# The gradient's finite difference, and the step on each axis at which a climb ends, in standard deviations.
_DIFFERENCE, _SETTLED = 0.1, 0.7
# A step may lose this share of the energy on the average path, since the main lobe is not much wider.
_LONGEST_STEP = 0.5
# A step that fails is cut to this share.
_RETREAT = 0.3
# The edge of the prior is curved or has corners, so a step is turned back to it this many times.
_EDGE_STEPS = 4
# A peak is dropped once it cannot come within these nats of the best, even if it gains twice what it should.
_HOPELESS = 22.0
# It goes on all the same while it explains this share of the energy that the best does, or less in its
# first steps.
_RIVAL_ENERGY = 0.5
# The maps give an echo's power to this share, and no array is calibrated better than that. Peaks that differ
# by less cannot be ranked.
_POWER_ERROR, _ARRAY_ERROR = 2e-3, 1e-2
# An error of so little in log L changes the peaks' odds less than allowing for it would.
_NEGLIGIBLE_NATS = 1.0
# The least power, over the noise, that a path is taken to have when its information is reckoned.
_LEAST_POWER = 0.05
# A Gaussian that stands for a uniform prior has this many times its variance, to cover its edges.
_PRIOR_INFLATION = 1.3
# No pivot of the information falls below this share of its diagonal entry, which is what rounding leaves.
_LEAST_PIVOT = 1e-12

# The rows of `_Work.vectors`.
_TRIAL, _ANCHOR, _PRECISION, _STEP, _GRADIENT, _INSIDE = range(6)


class Peaks(NamedTuple):
    """Peaks of the posterior, with the paths' φ and its derivatives there."""

    states: Floats
    log_ratio: Floats
    heights: Floats
    """log L(X|θ) and the log of the two Gaussians."""
    allowances: Floats
    """What to add to each log L, so that peaks which the maps cannot rank count alike."""
    roots: Floats
    """Upper triangular square roots of the covariances."""
    phases: Floats
    slopes: Floats
    weights: Floats
    """The information in each φ."""


class _Work(NamedTuple):
    vectors: Floats
    nudged_states: Floats
    legs: Floats
    values: Floats
    """The paths at the trial state, and their derivatives, with a leading axis of 1."""
    nudged_values: Floats
    phases: Floats
    factor: Floats
    here: Scores
    around: Scores


def climb(scene: GeneralScene, likelihood: FrameLikelihood, seeds: Seeds) -> Peaks:
    """The distinct peaks that count. There is at least one."""
    (count, size), width = seeds.states.shape, scene.paths * scene.phase_count
    shapes = (size,), (), (), (), (size, size), (width,), (size, width), (width,)
    peaks = Peaks(*[np.empty((count, *shape)) for shape in shapes])
    work = _Work(
        vectors=np.empty((6, size)),
        nudged_states=np.empty((1 + size, size)),
        legs=scene.legs(),
        values=np.empty((1, 1 + size, *scene.path_values)),
        nudged_values=np.empty((size, *scene.path_values)),
        phases=np.empty((1 + size, width)),
        factor=np.empty((size, size)),
        here=likelihood.empty_scores(1),
        around=likelihood.empty_scores(size),
    )
    found = _climb(
        seeds.states, seeds.windows, scene.prior_variances, scene.geometry, likelihood, work, peaks
    )
    heights = peaks.heights[:found] + _allow_for_errors(scene, peaks, found)
    kept = (heights >= heights.max() - _HOPELESS).nonzero()[0]
    return Peaks(*[column[kept] for column in peaks])


def _allow_for_errors(scene: GeneralScene, peaks: Peaks, found: int) -> Floats:
    """Fills in the allowances. The peaks of one lobe share that of their highest."""
    log_ratios, phases, allowances = peaks.log_ratio[:found], peaks.phases[:found], peaks.allowances[:found]
    best = int(log_ratios.argmax())
    power = float(peaks.weights[best].sum()) / (2 * scene.phase_count)
    error = power * (_ARRAY_ERROR if scene.has_arrays else _POWER_ERROR)
    allowances[:] = 0
    if found > 1 and error > _NEGLIGIBLE_NATS:
        products = (phases - phases[best]) @ (phases - phases[best]).T
        losses = (products.diagonal() + products.diagonal()[:, None] - 2 * products) / scene.paths
        highest = np.where(losses < _LONGEST_STEP, log_ratios, -np.inf).max(axis=1)
        allowances[:] = np.minimum(log_ratios[best] - highest, error - _NEGLIGIBLE_NATS)
    return allowances


@finite_kernel
def _climb(
    seeds: Floats,
    windows: Floats,
    prior_variances: Floats,
    geometry: Geometry,
    likelihood: FrameLikelihood,
    work: _Work,
    peaks: Peaks,
) -> int:
    vectors, size, found, best, most_explained = work.vectors, seeds.shape[1], 0, -_fastmath.HUGE, 0.0
    trial, anchor, precision, move = vectors[_TRIAL], vectors[_ANCHOR], vectors[_PRECISION], vectors[_STEP]
    for seed in range(len(seeds)):
        state = peaks.states[found]
        for i in range(size):
            held = 1 / windows[seed] ** 2 if i < len(geometry.half_extent) else 0.0
            precision[i] = held + 1 / (_PRIOR_INFLATION * prior_variances[i])
            state[i], anchor[i], move[i] = seeds[seed, i], seeds[seed, i] * held / precision[i], 0.0
        height, hope, explained, trust, is_new = -_fastmath.HUGE, 0.0, 0.0, 1.0, True
        for attempt in range(_MOST_STEPS + 1):
            for i in range(size):
                trial[i] = state[i] + trust * move[i]
            confine(vectors[:1], geometry)
            if attempt:
                is_new = not _is_known(trial, peaks, found, work.factor[0])
                # With unknown noise, log L is so sharp at its peak that `hope` falls far short of it.
                is_new &= (
                    height + hope > best - _HOPELESS
                    or explained > min(attempt / 3, 1.0) * _RIVAL_ENERGY * most_explained
                )
                if not is_new or attempt == _MOST_STEPS:
                    break
                if hope * trust * trust < _SETTLED**2 * size:
                    _take_last_step(trial, peaks, found)
                    break
            linearise(vectors[:1], geometry, work.nudged_states, work.legs, work.values)
            score(likelihood, work.values[0, :1], work.here)
            reached = work.here.log_ratio[0]
            for i in range(size):
                reached -= precision[i] * (trial[i] - anchor[i]) ** 2 / 2
            if attempt and reached <= height:
                trust *= _RETREAT
                continue
            height, trust, explained = reached, min(2 * trust, 1.0), 0.0
            for g in range(work.here.explained.shape[1]):
                explained += work.here.explained[0, g]
            peaks.log_ratio[found], peaks.heights[found] = work.here.log_ratio[0], height
            for i in range(size):
                state[i] = trial[i]
            phases(work.values[0], geometry, work.phases)
            _weigh(work.here, likelihood.tables.energies, peaks.weights[found])
            _invert(work.phases, precision, work.factor, peaks, found)
            _nudge(work.values[0], peaks.roots[found], work.nudged_values)
            score(likelihood, work.nudged_values, work.around)
            hope = _aim(work.here.log_ratio[0], work.around.log_ratio, vectors, geometry, peaks, found)
        if is_new:
            found, best, most_explained = found + 1, max(best, height), max(most_explained, explained)
    return found


@step
def _weigh(here: Scores, energies: Floats, weights: Floats) -> None:
    """Twice each path's power, less what the noise adds, and shrunk as E/(1 + E) shrinks it."""
    paths, excess, total = here.powers.shape[1], 0.0, _fastmath.TINY
    for p in range(paths):
        excess += max(here.powers[0, p] - 1, _LEAST_POWER)
        total += here.energies[0, p]
    energy, each = min(max(excess / total, energies[0]), energies[-1]), len(weights) // paths
    for p in range(paths):
        shrinkage = 1 - 1 / (1 + energy * here.energies[0, p])
        for f in range(p * each, (p + 1) * each):
            weights[f] = 2 * shrinkage * max(here.powers[0, p] - 1, _LEAST_POWER)


@step
def _invert(phases: Floats, precision: Floats, factor: Floats, peaks: Peaks, c: int) -> None:
    """Stores φ and its slopes, and the root L⁻ᵀ of the covariance, for the information L·Lᵀ."""
    size, weights, root = len(precision), peaks.weights[c], peaks.roots[c]
    for f in range(len(weights)):
        peaks.phases[c, f] = phases[0, f]
    for i in range(size):
        for f in range(len(weights)):
            peaks.slopes[c, i, f] = phases[1 + i, f]
        for j in range(i + 1):
            entry = precision[i] if i == j else 0.0
            for f in range(len(weights)):
                entry += weights[f] * phases[1 + i, f] * phases[1 + j, f]
            least = _LEAST_PIVOT * entry
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(max(entry, least)) if i == j else entry / factor[j, j]
    for j in range(size):
        for i in range(size):
            entry = 1.0 if i == j else 0.0
            for k in range(j, i):
                entry -= factor[i, k] * root[j, k]
            root[j, i] = entry / factor[i, i]


@step
def _nudge(linear: Floats, root: Floats, nudged: Floats) -> None:
    """Moves the paths along their tangents, so that a ridge's curvature stays out of the gradient."""
    for j in range(len(root)):
        for g in range(linear.shape[1]):
            for v in range(linear.shape[2]):
                value = linear[0, g, v]
                for i in range(j + 1):
                    value += _DIFFERENCE * root[i, j] * linear[1 + i, g, v]
                nudged[j, g, v] = value


@step
def _aim(here: float, around: Floats, vectors: Floats, geometry: Geometry, peaks: Peaks, c: int) -> float:
    """Sets the next step, and gives twice the gain that it promises."""
    trial, anchor, precision = vectors[_TRIAL], vectors[_ANCHOR], vectors[_PRECISION]
    move, gradient, root, hope = vectors[_STEP], vectors[_GRADIENT], peaks.roots[c], 0.0
    for j in range(len(root)):
        # A forward difference is short by half its step times the likelihood's share of the curvature.
        gradient[j] = (around[j] - here) / _DIFFERENCE + _DIFFERENCE / 2
        for i in range(j + 1):
            gradient[j] += root[i, j] * precision[i] * (anchor[i] - trial[i] - _DIFFERENCE / 2 * root[i, j])
    _stay_inside(vectors, root, geometry)
    for i in range(len(root)):
        hope += gradient[i] ** 2
        move[i] = 0.0
        for j in range(i, len(root)):
            move[i] += root[i, j] * gradient[j]
    loss, paths = 0.0, geometry.phase_scales.shape[0] * geometry.phase_scales.shape[1]
    for f in range(peaks.slopes.shape[2]):
        loss += _change(peaks.slopes[c], move, f) ** 2 / paths
    for i in range(len(root)):
        move[i] *= np.sqrt(_LONGEST_STEP / max(loss, _LONGEST_STEP))
    return hope


@step
def _stay_inside(vectors: Floats, root: Floats, geometry: Geometry) -> None:
    """Turns a step that leaves the prior back to its edge, by the way that costs least in log L. The nearest
    point of the edge could be far off a sharp ridge."""
    trial, whitened, outside, inside = vectors[_TRIAL], vectors[_GRADIENT], vectors[_STEP], vectors[_INSIDE]
    for _ in range(_EDGE_STEPS):
        for i in range(len(root)):
            outside[i] = trial[i]
            for j in range(i, len(root)):
                outside[i] += root[i, j] * whitened[j]
            inside[i] = outside[i]
        confine(vectors[_INSIDE:], geometry)
        squared, softness = 0.0, 0.0
        for j in range(len(root)):
            outside[j] -= inside[j]
            squared += outside[j] ** 2
            inside[j] = 0.0
            for i in range(j + 1):
                inside[j] += root[i, j] * outside[i]
            softness += inside[j] ** 2
        if softness == 0:
            return
        for j in range(len(root)):
            whitened[j] -= inside[j] * squared / softness


@inlined
def _change(slopes: Floats, move: Floats, f: int) -> float:
    change = 0.0
    for i in range(len(move)):
        change += slopes[i, f] * move[i]
    return change


@step
def _take_last_step(trial: Floats, peaks: Peaks, c: int) -> None:
    """It is small enough to take on trust. `trial` is left as the step itself."""
    for i in range(len(trial)):
        trial[i], peaks.states[c, i] = trial[i] - peaks.states[c, i], trial[i]
    for f in range(peaks.slopes.shape[2]):
        peaks.phases[c, f] += _change(peaks.slopes[c], trial, f)


@step
def _is_known(state: Floats, peaks: Peaks, found: int, whitened: Floats) -> bool:
    """Whether the state lies within one standard deviation of an earlier peak."""
    for c in range(found):
        squared = 0.0
        for i in range(len(state) - 1, -1, -1):
            offset = state[i] - peaks.states[c, i]
            for j in range(i + 1, len(state)):
                offset -= peaks.roots[c, i, j] * whitened[j]
            whitened[i] = offset / peaks.roots[c, i, i]
            squared += whitened[i] ** 2
        if squared < 1:
            return True
    return False
