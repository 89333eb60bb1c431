"""Monte Carlo trials whose cost does not grow with the length of the series.

Far from the ends and from the change, log L(X|τ) moves slowly: over distances proportional to the distance
from them. So a long series is drawn as runs that widen geometrically, each by its exact sufficient
statistics, and Σ_τ π_τ L(X|τ) becomes a quadrature over the boundaries of the runs.
"""

from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np

from jodest.changepoint.families.base import Blocks, Family
from jodest.changepoint.posterior import Posterior
from jodest.core import Array, Cost, Evidence, Floats, Simulation, Trials

_LONGEST_PLAIN = 512
_GROWTH = 0.08
_TRIALS_PER_GRID = 16
_VALUES_AT_ONCE = 50_000
# Siegmund's constant: how many steps' deviations a random walk's maximum falls short of its Brownian limit's.
_SHORTFALL = 0.5826
_OFFSETS = np.unique(np.r_[0, np.exp(np.arange(0, 24, _GROWTH))].astype(np.int64))


@dataclass(frozen=True, slots=True)
class Experiment:
    family: Family
    cost: Cost
    length: int
    weights: Floats | None

    @property
    def _is_thinned(self) -> bool:
        return self.weights is None and self.family.draws_runs and self.length > _LONGEST_PLAIN

    @property
    def _window(self) -> int:
        horizon = self.family.horizon
        return min(self.length, horizon[0]) if self.weights is None and horizon else self.length

    @property
    def trial_cost(self) -> float:
        """Rough CPU seconds, midway between a trial under H0 and one under H1."""
        runs = round(3 * np.log(self.length) / _GROWTH) if self._is_thinned else self._window
        return self.family.value_cost * (runs * self.family.dimensions + 24)

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        places = self._draw_places(rng, count)
        blocks = self._draw(rng, np.arange(self.length + 1), places, present)
        return Simulation(blocks.sums, places if present else None)

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        places, dimensions = self._draw_places(rng, count), self.family.dimensions
        score, at_once = self._plain, _VALUES_AT_ONCE // (self._window * dimensions) + 1
        if self._is_thinned:
            score, at_once = self._thinned, _TRIALS_PER_GRID if present else 128 // dimensions
            # Trials that share a grid share its τ, which matters little this far from the ends.
            places = np.repeat(places[::at_once], at_once)[:count]
        elif self._window < self.length:
            score = self._windowed
        parts = [score(rng, places[start : start + at_once], present) for start in range(0, count, at_once)]
        evidence = Evidence(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Evidence))
        )
        if not present:
            return Trials.of(evidence)
        loss, ml_loss = (self.cost.loss(tau, places) for tau in (evidence.estimate, evidence.ml_estimate))
        return Trials.of(evidence, loss=loss, ml_loss=ml_loss)

    def _draw_places(self, rng: np.random.Generator, count: int) -> Array:
        first, margin = self.family.first_tau, self.family.margin
        if self.weights is None:
            return rng.integers(first + margin, self.length - margin, count)
        return first + rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())

    def _draw(self, rng: np.random.Generator, edges: Array, places: Array, present: bool) -> Blocks:
        changed = (edges[:-1] >= places[:, None]) & present
        return self.family.draw(rng, np.diff(edges).astype(np.float64), changed, present)

    def _plain(self, rng: np.random.Generator, places: Array, present: bool) -> Evidence:
        edges = np.arange(self.length + 1)
        posterior = Posterior.of(
            self.family.log_ratios(self._draw(rng, edges, places, present)), self.weights
        )
        return posterior.evidence(edges[self.family.first_tau : -1], self.cost)

    def _thinned(self, rng: np.random.Generator, places: Array, present: bool) -> Evidence:
        edges, first = _thinned_edges(self.length, int(places[0]) if present else None), self.family.first_tau
        log_ratios = self.family.log_ratios(self._draw(rng, edges, places, present))
        support, widths = edges[first:-1], np.gradient(edges)[first:-1]
        maxima = _maxima_between(log_ratios, widths)
        evidence = Posterior.of(log_ratios, widths).evidence(support, self.cost, widths)
        return replace(evidence, max_log_likelihood_ratio=maxima)

    def _windowed(self, rng: np.random.Generator, places: Array, present: bool) -> Evidence:
        """For dependent values: draws only the stretch around the change, or under H0 the series' end."""
        assert self.family.horizon is not None
        (window, drift), length = self.family.horizon, self.length
        start = np.clip(places - window // 2, 0, length - window) if present else np.array(length - window)
        evidence = replace(self, length=window)._plain(rng, places - start, present)
        later = drift * (length - window - start)
        return replace(
            evidence,
            log_likelihood_ratio=evidence.log_likelihood_ratio + later + np.log(window / length),
            max_log_likelihood_ratio=evidence.max_log_likelihood_ratio + later,
            estimate=evidence.estimate + start,
            ml_estimate=evidence.ml_estimate + start,
        )


def _thinned_edges(length: int, place: int | None) -> Array:
    """Boundaries that are one apart near both ends and near `place`, and ever wider in between."""
    anchors = [0, length] if place is None else [0, place, length]
    pieces = []
    for start, stop in pairwise(anchors):
        near = _OFFSETS[(stop - start) // 2 >= _OFFSETS]
        pieces += [start + near, stop - near[::-1]]
    edges = np.concatenate(pieces)
    return np.asarray(edges[np.r_[True, edges[1:] > edges[:-1]]])


def _maxima_between(log_ratios: Floats, widths: Floats) -> Floats:
    """max_τ log L(X|τ), with what the grid skips added back from the roughness around each peak."""
    peaks = log_ratios.argmax(axis=1)
    around = np.clip(peaks[:, None] + np.arange(-6, 7), 0, len(widths) - 1)
    step = np.diff(np.take_along_axis(log_ratios, around, axis=1), axis=1)
    roughness = np.sqrt(np.mean(step**2, axis=1))
    return np.asarray(log_ratios.max(axis=1) + _SHORTFALL * roughness * (1 - widths[peaks] ** -0.5))
