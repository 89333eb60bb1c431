"""Monte Carlo trials whose cost does not grow with the length of the series.

Far from the ends and from the change, log L(X|τ) moves slowly: over distances proportional to the distance
from them. So a long series is drawn as runs that widen geometrically, each by its exact sufficient
statistics, and Σ_τ π_τ L(X|τ) becomes a quadrature over the boundaries of the runs.
"""

from dataclasses import fields, replace
from itertools import pairwise

import numpy as np

from jodest.changepoint.families.base import Blocks, Family
from jodest.changepoint.posterior import Posterior
from jodest.core import Array, Cost, Evidence, Floats, Trials

LONGEST_PLAIN = 512
_GROWTH = 0.08
_TRIALS_PER_GRID = 16
_VALUES_AT_ONCE = 50_000
# Siegmund's constant: how many steps' deviations a random walk's maximum falls short of its Brownian limit's.
_SHORTFALL = 0.5826
_OFFSETS = np.unique(np.r_[0, np.exp(np.arange(0, 24, _GROWTH))].astype(np.int64))


def draw_places(
    rng: np.random.Generator, count: int, family: Family, length: int, weights: Floats | None
) -> Array:
    if weights is None:
        return rng.integers(family.first_tau + family.margin, length - family.margin, count)
    return family.first_tau + rng.choice(len(weights), count, p=weights / weights.sum())


def draw(rng: np.random.Generator, family: Family, edges: Array, places: Array, present: bool) -> Blocks:
    changed = (edges[:-1] >= places[:, None]) & present
    return family.draw(rng, np.diff(edges).astype(np.float64), changed, present)


def _is_thinned(family: Family, length: int, weights: Floats | None) -> bool:
    return weights is None and family.draws_runs and length > LONGEST_PLAIN


def _window(family: Family, length: int, weights: Floats | None) -> int:
    return min(length, family.horizon[0]) if weights is None and family.horizon else length


def trial_cost(family: Family, length: int, weights: Floats | None) -> float:
    """Rough CPU seconds, midway between a trial under H0 and one under H1."""
    runs = _window(family, length, weights)
    if _is_thinned(family, length, weights):
        runs = round(3 * np.log(length) / _GROWTH)
    return family.value_cost * (runs * family.dimensions + 24)


def run_trials(
    rng: np.random.Generator,
    count: int,
    present: bool,
    family: Family,
    cost: Cost,
    length: int,
    weights: Floats | None,
) -> Trials:
    places = draw_places(rng, count, family, length, weights)
    window = _window(family, length, weights)
    score, at_once = _plain, _VALUES_AT_ONCE // (window * family.dimensions) + 1
    if _is_thinned(family, length, weights):
        score, at_once = _thinned, _TRIALS_PER_GRID if present else 128 // family.dimensions
        # Trials that share a grid share its τ, which matters little this far from the ends.
        places = np.repeat(places[::at_once], at_once)[:count]
    elif window < length:
        score = _windowed
    parts = [
        score(rng, family, cost, length, weights, places[start : start + at_once], present)
        for start in range(0, count, at_once)
    ]
    evidence = Evidence(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Evidence))
    )
    if not present:
        return Trials.of(evidence)
    return Trials.of(
        evidence, loss=cost.loss(evidence.estimate, places), ml_loss=cost.loss(evidence.ml_estimate, places)
    )


def _plain(
    rng: np.random.Generator,
    family: Family,
    cost: Cost,
    length: int,
    weights: Floats | None,
    places: Array,
    present: bool,
) -> Evidence:
    edges = np.arange(length + 1)
    posterior = Posterior.of(family.log_ratios(draw(rng, family, edges, places, present)), weights)
    return posterior.evidence(edges[family.first_tau : -1], cost)


def _thinned(
    rng: np.random.Generator,
    family: Family,
    cost: Cost,
    length: int,
    weights: Floats | None,
    places: Array,
    present: bool,
) -> Evidence:
    edges = thinned_edges(length, int(places[0]) if present else None)
    log_ratios = family.log_ratios(draw(rng, family, edges, places, present))
    support, widths = edges[family.first_tau : -1], np.gradient(edges)[family.first_tau : -1]
    maxima = _maxima_between(log_ratios, widths)
    evidence = Posterior.of(log_ratios, widths).evidence(support, cost, widths)
    return replace(evidence, max_log_likelihood_ratio=maxima)


def thinned_edges(length: int, place: int | None) -> Array:
    """Boundaries that are one apart near both ends and near `place`, and ever wider in between."""
    anchors = [0, length] if place is None else [0, place, length]
    pieces = []
    for start, stop in pairwise(anchors):
        near = _OFFSETS[(stop - start) // 2 >= _OFFSETS]
        pieces += [start + near, stop - near[::-1]]
    edges = np.concatenate(pieces)
    return edges[np.r_[True, edges[1:] > edges[:-1]]]


def _maxima_between(log_ratios: Floats, widths: Floats) -> Floats:
    """max_τ log L(X|τ), with what the grid skips added back from the roughness around each peak."""
    peaks = log_ratios.argmax(axis=1)
    around = np.clip(peaks[:, None] + np.arange(-6, 7), 0, len(widths) - 1)
    step = np.diff(np.take_along_axis(log_ratios, around, axis=1), axis=1)
    roughness = np.sqrt(np.mean(step**2, axis=1))
    return np.asarray(log_ratios.max(axis=1) + _SHORTFALL * roughness * (1 - widths[peaks] ** -0.5))


def _windowed(
    rng: np.random.Generator,
    family: Family,
    cost: Cost,
    length: int,
    weights: Floats | None,
    places: Array,
    present: bool,
) -> Evidence:
    """For dependent values: draws only the stretch around the change, or under H0 the end of the series."""
    assert family.horizon is not None
    window, drift = family.horizon
    start = np.clip(places - window // 2, 0, length - window) if present else np.array(length - window)
    evidence = _plain(rng, family, cost, window, None, places - start, present)
    later = drift * (length - window - start)
    return replace(
        evidence,
        log_likelihood_ratio=evidence.log_likelihood_ratio + later + np.log(window / length),
        max_log_likelihood_ratio=evidence.max_log_likelihood_ratio + later,
        estimate=evidence.estimate + start,
        ml_estimate=evidence.ml_estimate + start,
    )
