"""Data association: other ways to share a frame's echoes among targets, as in multiple hypothesis tracking.

With few paths, the echoes of several targets also meet at ghosts, and a greedy search often ends on those.
Here any d echoes on different paths give a candidate position, where their ellipses cross. A beam search then
ranks sets of candidates by a cheap model of log L: an echo of strength z at the distance Δ in bistatic range
from its nearest candidate adds z·2^−(Δ/resolution)², and each candidate pays its Occam factor. The best
few sets are fitted exactly, which gives their probabilities.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.targets.consistency import FOUND_STRENGTH, StrayEchoes, is_overdetermined
from jodest.radar.targets.echo_model import EchoModel, Peak
from jodest.radar.targets.explanation import Explainer, Explanation, lack_paths
from jodest.radar.targets.joint_fit import Fit, Optimum, Placement

# Noise gives an echo this strong once in 50 times.
_LEAST_STRENGTH = 4.0
# Newton's method finds a crossing from the nearest of so many points of the region, in so many steps. The
# third figure counts the further steps towards all the echoes that a candidate is near.
_STARTS, _CROSSING_STEPS, _CONSENSUS_STEPS = 128, 3, 2
# Where the search allows each path an error, an echo within this many deviations counts in full.
_FREE_STDS = 1.0
# Keeps a step finite where ellipses touch without crossing. The second share does so however strong they are.
_DAMPING, _ROUNDING = 1e-3, 1e-9
LEVELLED_STRENGTH = 14.0
"""With echoes cut down to this strength, a position on many paths beats one on a few strong ones."""
# These bound the work. The crossings of the strongest echoes come first.
_MOST_CROSSINGS, _MOST_CANDIDATES, _BEAM, _MOST_HYPOTHESES, _MOST_CLIMBS = 1500, 48, 32, 16, 6
# Where echoes overlap, the cheap model's log L can be this far off.
_CHEAP_MARGIN = 40.0
# A rival that is this far below the best in log L adds nothing to C_o, even from across the region.
_NEGLIGIBLE_DROP = 12.0
HALF_SUPPORT = 0.51
"""A target on no more than half of its paths is in doubt even where those are many."""
# More paths than this leave no ghosts, and more targets have too many associations to rank.
_MOST_PATHS, _MOST_TARGETS = 16, 10
WORKING_BYTES = 6 * 2**20
"""For the most crossings, each against every start and every echo."""


class _Echoes(NamedTuple):
    """What each path holds. The first two axes are the paths and their echoes."""

    coordinates: Floats
    """The bistatic range and, if targets move, the range rate."""
    sharpness: Floats
    """A candidate that misses the coordinates by Δ explains the share exp(−Σ sharpness·Δ²) of the echo."""
    strengths: Floats
    are_free: Array
    """Whether a new candidate may be built on it."""


def can_rank(fit: Fit) -> bool:
    """Whether a few paths' delays fix each position sharply. An array's angles would tell ghosts apart."""
    layout = fit.model.layout
    has_angles = fit.echoes.coordinates.shape[-1] > len(layout.prior_std) // layout.region.dimensions
    is_small = 1 < layout.transmitter.size <= _MOST_PATHS and 1 < len(fit.energies) <= _MOST_TARGETS
    return is_small and layout.smooth and not (layout.resolves_target or has_angles)


def meet_by_chance(fit: Fit) -> Array:
    """Which targets have echoes on so few paths that those of several targets could meet as well."""
    if not can_rank(fit):
        return np.zeros(len(fit.energies), bool)
    found = (fit.strengths > FOUND_STRENGTH).swapaxes(0, 1)
    return np.array([not is_overdetermined(fit.model.layout, own) for own in found])


def is_in_doubt(fit: Fit) -> bool:
    """Whether `alternatives` can and should be sought."""
    return can_rank(fit) and bool(lack_paths(fit, HALF_SUPPORT).any() or meet_by_chance(fit).any())


def alternatives(
    explainer: Explainer, explanation: Explanation, doubtful: Array
) -> tuple[list[Optimum], Floats]:
    """The explanation's own fit, then others that replace its `doubtful` targets; and each one's chance."""
    fit, layout, usual = explanation.best, explainer.model.layout, _usual_peak(explanation)
    log_density = -float(np.log(layout.prior_std).sum())

    def log_ratio(optimum: Optimum) -> float:
        """With the states and the errors integrated out, by Laplace's approximation."""
        return optimum.fit.log_ratio + optimum.solution.log_evidence + log_density * len(optimum.fit.energies)

    penalty = (
        layout.transmitter.size * math.log1p(layout.energies[0]) + usual.peak_log_ratio - usual.log_ratio
    )
    echoes = _echoes_of(fit, explanation.strays, doubtful)
    placements = [
        _placement(explainer, echoes, states) for states in _hypotheses(fit, echoes, doubtful, penalty)
    ]
    promised = np.array([log_ratio(explainer.start(fit.frame, placement)) for placement in placements])
    fits = [explanation.optimum]
    for k in np.argsort(-promised)[:_MOST_CLIMBS].tolist():
        if promised[k] > max(map(log_ratio, fits)) - _NEGLIGIBLE_DROP:
            climbed = explainer.optimum(fit.frame, placements[k])
            fits += [] if any(_are_alike(climbed, each) for each in fits) else [climbed]
    log_ratios = np.array([log_ratio(each) for each in fits])
    return fits, np.exp(log_ratios - np.logaddexp.reduce(log_ratios))


def _placement(explainer: Explainer, echoes: _Echoes, states: Floats) -> Placement:
    """Errors that the search allows for may be too large to climb, so each echo then starts where it is."""
    model = explainer.model
    if model.layout.search_std_m is None:
        return explainer.placement_at(states)
    coordinates = _coordinates(model, states)[0]
    nearest, gains = _nearest(model, echoes, coordinates)
    offsets_m = (echoes.coordinates[nearest] - coordinates)[..., 0] * (gains > _LEAST_STRENGTH)
    offsets_m = offsets_m.reshape(-1, *model.layout.transmitter.shape)
    return Placement(states, np.ascontiguousarray(offsets_m.swapaxes(0, 1)))


def unsearched(explanation: Explanation, states: Floats) -> list[Peak]:
    """Targets at these states. Until they are searched for, they borrow a typical target's posterior."""
    usual = _usual_peak(explanation)
    return [Peak(usual.log_ratio, usual.peak_log_ratio, state, usual.covariance, state) for state in states]


def _usual_peak(explanation: Explanation) -> Peak:
    """The one with the median Occam factor."""
    peaks = sorted(explanation.peaks, key=lambda peak: peak.log_ratio - peak.peak_log_ratio)
    return peaks[(len(peaks) - 1) // 2]


def _are_alike(one: Optimum, other: Optimum) -> bool:
    """Whether each target of one fit has one of the other's within a standard deviation."""
    if one.states.shape != other.states.shape:
        return False
    apart, precisions = (
        one.states[:, None] - other.states,
        np.linalg.pinv(one.solution.covariance, hermitian=True),
    )
    return bool(np.vecdot(apart, np.matvec(precisions[:, None], apart)).min(axis=1).max() < 1)


def _hypotheses(fit: Fit, echoes: _Echoes, doubtful: Array, penalty: float) -> list[Floats]:
    """The likeliest sets of states that keep all but the `doubtful` targets. Each target costs `penalty`."""
    model, states = fit.model, fit.placement.states
    candidates = np.vstack([states, _crossings(model, echoes)])
    gains, own = _gains(model, echoes, _coordinates(model, candidates)[0]), np.flatnonzero(doubtful)
    settled = gains[: len(states)][~doubtful].max(axis=0, initial=0.0).ravel()
    pool = np.concatenate([own, _distinct(gains, len(states))])
    gains = gains[pool].reshape(len(pool), -1)

    current = np.maximum(settled, gains[: len(own)].max(axis=0)).sum() - penalty * len(own)
    scores = _likely_sets(gains, settled, penalty, len(own) + 1)
    scores.pop(frozenset(range(len(own))), None)
    best = sorted(scores, key=scores.__getitem__, reverse=True)[:_MOST_HYPOTHESES]
    likely = [each for each in best if scores[each] > current - _CHEAP_MARGIN]
    return [np.vstack([states[~doubtful], candidates[pool[sorted(each)]]]) for each in likely]


def _echoes_of(fit: Fit, strays: StrayEchoes, doubtful: Array) -> _Echoes:
    """The fitted echoes, each moved in range by one Newton step towards its own peak; then the stray ones."""
    fitted, reach_m = fit.echoes.coordinates.copy(), fit.model.layout.resolution_m
    slopes = fit.quadratic[:, :-1, -1].reshape(fitted.shape)[..., 0]
    fitted[..., 0] += np.clip(slopes * fit.range_variances(), -reach_m, reach_m)
    energies = np.diagonal(fit.products, axis1=1, axis2=2)[:, : slopes[0].size].real.reshape(slopes.shape)
    strengths = np.abs(fit.amplitudes) ** 2 * energies / fit.noise[:, None, None]
    information = np.diagonal(fit.quadratic, axis1=1, axis2=2)[:, :-1].reshape(fitted.shape)

    def by_path(own: Floats, stray: Floats) -> Floats:
        return (
            np.concatenate([own, stray[:, None]], axis=1)
            .swapaxes(1, 2)
            .reshape(-1, own.shape[1] + 1, *own.shape[3:])
        )

    unknown = np.zeros_like(fitted[:, 0])  # A stray echo has only its range.
    sharpness = by_path(np.maximum(information, 0) / (2 * np.maximum(strengths, 1)[..., None]), unknown)
    sharpness[..., 0], unknown[..., 0] = math.log(2) / reach_m**2, strays.ranges_m
    strengths = by_path(strengths, strays.strengths * strays.are_plausible)
    are_free = (strengths > _LEAST_STRENGTH) & np.append(doubtful, True)
    return _Echoes(by_path(fitted, unknown), sharpness, strengths, are_free)


def _coordinates(model: EchoModel, states: Floats) -> tuple[Floats, Floats]:
    """With shape (states, paths, C), and the ranges' gradients. Positions alone give ranges alone."""
    layout, given = model.layout, states.shape[1]
    size, shape = layout.region.dimensions, (len(states), layout.transmitter.size)
    coordinates, jacobian, _ = model.echoes(_padded(states, len(layout.prior_std)))
    coordinates, gradients = (
        coordinates[..., : given // size].swapaxes(0, 1),
        jacobian[..., 0, :size].swapaxes(0, 1),
    )
    return coordinates.reshape(*shape, given // size), gradients.reshape(*shape, size)


def _padded(rows: Floats, width: int) -> Floats:
    return np.hstack([rows, np.zeros((len(rows), width - rows.shape[1]))])


def _gains(model: EchoModel, echoes: _Echoes, coordinates: Floats) -> Floats:
    """What each candidate explains of each echo, with shape (candidates, paths, echoes)."""
    std_m, count = model.layout.search_std_m, coordinates.shape[2]
    apart = np.abs(coordinates[:, :, None] - echoes.coordinates[..., :count])
    if std_m is not None:
        apart[..., 0] = np.maximum(apart[..., 0] - _FREE_STDS * std_m.reshape(-1, 1), 0.0)
    return np.asarray(echoes.strengths * np.exp(-(apart * apart * echoes.sharpness[..., :count]).sum(axis=3)))


def _nearest(model: EchoModel, echoes: _Echoes, coordinates: Floats) -> tuple[tuple[Array, Array], Floats]:
    """On each path, the place of the echo that each candidate explains most of, and how much that is."""
    gains = _gains(model, echoes, coordinates)
    return (np.arange(gains.shape[1]), gains.argmax(axis=2)), gains.max(axis=2)


def _crossings(model: EchoModel, echoes: _Echoes) -> Floats:
    """The states in the region where free echoes of d paths meet, moved to fit the other paths too."""
    region, prior_std = model.layout.region, model.layout.prior_std
    size, (paths, _) = region.dimensions, np.nonzero(echoes.are_free)
    order = np.argsort(-echoes.strengths[echoes.are_free], kind="stable")
    while math.comb(len(order), size) > _MOST_CROSSINGS:
        order = order[:-1]
    chosen = np.array(list(itertools.combinations(order, size)), np.int64).reshape(-1, size)
    chosen = chosen[np.diff(np.sort(paths[chosen])).all(axis=1)]
    if not len(chosen):
        return np.empty((0, len(prior_std)))
    wanted_m, rows = echoes.coordinates[echoes.are_free, 0], np.arange(len(chosen))[:, None]

    starts = region.sample(np.random.default_rng(0), _STARTS)[:, :size]
    misses = (_coordinates(model, starts)[0][:, paths, 0].T - wanted_m[:, None]) ** 2
    points = starts[misses.astype(np.float32)[chosen].sum(axis=1).argmin(axis=1)]
    for _ in range(_CROSSING_STEPS):
        ranges_m, gradients = (each[rows, paths[chosen]] for each in _coordinates(model, points))
        points = points + _step(
            gradients, wanted_m[chosen] - ranges_m[..., 0], np.ones(chosen.shape), _DAMPING
        )
    for _ in range(_CONSENSUS_STEPS):
        ranges_m, gradients = _coordinates(model, points)
        nearest, gains = _nearest(model, echoes, ranges_m)
        points = points + _step(
            gradients, echoes.coordinates[nearest][..., 0] - ranges_m[..., 0], gains, _DAMPING
        )

    is_inside = region.contains(_padded(points, 3))
    if len(prior_std) > size:  # A range rate is the range's gradient times the velocity.
        rates, information = (
            echoes.coordinates[nearest][..., 1],
            2 * gains * echoes.sharpness[nearest][..., 1],
        )
        points = np.hstack([points, _step(gradients, rates, information, prior_std[size:] ** -2)])
    return np.asarray(points[is_inside])


def _step(gradients: Floats, residuals: Floats, weights: Floats, ridge: float | Floats) -> Floats:
    """Of weighted least squares, for each candidate."""
    weighted = gradients.mT * weights[:, None]
    normal = weighted @ gradients
    normal += (ridge + _ROUNDING * normal.max(axis=(1, 2), keepdims=True)) * np.eye(gradients.shape[-1])
    return np.asarray(np.linalg.solve(normal, weighted @ residuals[..., None])[..., 0])


def _distinct(gains: Floats, fitted: int) -> Array:
    """The best candidate for each choice of echoes, unless one of the first `fitted` has that choice."""
    strongest = gains.max(axis=2)
    choices = np.where(strongest > _LEAST_STRENGTH, gains.argmax(axis=2), -1).tolist()
    support = np.minimum(strongest[fitted:], LEVELLED_STRENGTH).sum(axis=1)
    best: dict[tuple[int, ...], int] = {}
    for k in [*range(fitted), *(fitted + np.argsort(-support, kind="stable")).tolist()]:
        best.setdefault(tuple(choices[k]), k)
    return np.array([k for k in best.values() if k >= fitted][:_MOST_CANDIDATES], np.int64)


def _likely_sets(gains: Floats, settled: Floats, penalty: float, most: int) -> dict[frozenset[int], float]:
    """The scores of the best sets of each size. A candidate joins a set only if it pays half its penalty."""
    beam, explained, scores = [frozenset[int]()], settled[None], dict[frozenset[int], float]()
    for size in range(1, most + 1):
        grown = np.maximum(explained[:, None], gains)
        totals = grown.sum(axis=2)
        is_useful = (totals - explained.sum(axis=1, keepdims=True) > penalty / 2).ravel()
        places: dict[frozenset[int], int] = {}
        for place in (order := np.argsort(-totals.ravel(), kind="stable"))[is_useful[order]].tolist():
            parent, candidate = divmod(place, len(gains))
            places.setdefault(beam[parent] | {candidate}, place)
            if len(places) == _BEAM:
                break
        if not places:
            break
        beam, explained = list(places), grown.reshape(-1, gains.shape[1])[list(places.values())]
        scores |= zip(beam, (explained.sum(axis=1) - penalty * size).tolist(), strict=True)
    return scores
