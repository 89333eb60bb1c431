"""Monte Carlo trials whose cost does not grow with the length of the series.

Far from the ends and from the change, log L(X|τ) moves slowly: over distances proportional to the distance
from them. So a long series is drawn as runs that widen geometrically, each by its exact sufficient
statistics, and Σ_τ π_τ L(X|τ) becomes a quadrature over the boundaries of the runs.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jodest.changepoint.families.base import Family, Runs
from jodest.changepoint.posterior import Posterior, concatenated
from jodest.changepoint.series import MAX_LENGTH
from jodest.core import Array, Cost, Evidence, Floats, Simulation, Trials

_LONGEST_PLAIN = 512
_GROWTH = 0.08
"""A run's width, as a share of its distance from the nearest end or change."""
_TRIALS_PER_GRID, _NULLS_PER_GRID = 16, 128
_VALUES_AT_ONCE = 50_000
# Siegmund's constant: how many steps' deviations a random walk's maximum falls short of its Brownian limit's.
_SHORTFALL = 0.5826
_ROUGHNESS_REACH = 6
_TRIAL_OVERHEAD = 24
"""What a trial costs whatever its length, in runs."""
# A null of sparse counts is simulated at a far greater length than any series may have.
_LONGEST_SIMULATED = 256 * MAX_LENGTH
_OFFSETS = np.unique(np.r_[0, np.exp(np.arange(0, np.log(_LONGEST_SIMULATED), _GROWTH))].astype(np.int64))


@dataclass(frozen=True, slots=True)
class Experiment:
    """Draws and scores series of one length."""

    family: Family
    cost: Cost
    length: int
    weights: Floats | None

    @property
    def _is_in_runs(self) -> bool:
        return self.weights is None and not self.family.horizon and self.length > _LONGEST_PLAIN

    @property
    def _window(self) -> int:
        horizon = self.family.horizon
        return min(self.length, horizon[0]) if self.weights is None and horizon else self.length

    @property
    def trial_cost(self) -> float:
        """Rough CPU seconds, midway between a trial under H0 and one under H1."""
        runs = round(3 * np.log(self.length) / _GROWTH) if self._is_in_runs else self._window
        return self.family.value_cost * (runs * self.family.dimensions + _TRIAL_OVERHEAD)

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        """Whole series, value by value."""
        splits = self._draw_splits(rng, count)
        runs = self._draw(rng, np.arange(self.length + 1), splits, present)
        return Simulation(runs.sums, splits if present else None)

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        """The same distribution of evidence as whole series have."""
        splits, dimensions = self._draw_splits(rng, count), self.family.dimensions
        score, at_once = self._plain, _VALUES_AT_ONCE // (self._window * dimensions) + 1
        if self._is_in_runs:
            score, at_once = self._in_runs, _TRIALS_PER_GRID if present else _NULLS_PER_GRID // dimensions
            # Trials that share a grid share its τ, which matters little this far from the ends.
            splits = np.repeat(splits[::at_once], at_once)[:count]
        elif self._window < self.length:
            score = self._windowed
        parts = [score(rng, splits[start : start + at_once], present) for start in range(0, count, at_once)]
        evidence = concatenated(parts)
        if not present:
            return Trials.of(evidence)
        loss, ml_loss = (self.cost.loss(tau, splits) for tau in (evidence.estimate, evidence.ml_estimate))
        return Trials.of(evidence, loss=loss, ml_loss=ml_loss)

    def _draw_splits(self, rng: np.random.Generator, count: int) -> Array:
        first = self.family.first_tau
        if self.weights is None:
            return rng.integers(first, self.length, count)
        return first + rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())

    def _draw(self, rng: np.random.Generator, edges: Array, splits: Array, present: bool) -> Runs:
        changed = (edges[:-1] >= splits[:, None]) & present
        return self.family.draw(rng, np.diff(edges).astype(np.float64), changed, present)

    def _plain(self, rng: np.random.Generator, splits: Array, present: bool) -> Evidence:
        edges = np.arange(self.length + 1)
        posterior = Posterior.of(
            self.family.log_ratios(self._draw(rng, edges, splits, present)), self.weights
        )
        return posterior.evidence(edges[self.family.first_tau : -1], self.cost)

    def _in_runs(self, rng: np.random.Generator, splits: Array, present: bool) -> Evidence:
        edges, first = (
            _geometric_edges(self.length, int(splits[0]) if present else None),
            self.family.first_tau,
        )
        log_ratios = self.family.log_ratios(self._draw(rng, edges, splits, present))
        support, widths = edges[first:-1], np.gradient(edges)[first:-1]
        maxima = _maxima_between(log_ratios, widths)
        evidence = Posterior.of(log_ratios, widths).evidence(support, self.cost, widths)
        return replace(evidence, max_log_likelihood_ratio=maxima)

    def _windowed(self, rng: np.random.Generator, splits: Array, present: bool) -> Evidence:
        """For dependent values: draws only the stretch around the change, or under H0 the series' end."""
        assert self.family.horizon is not None
        (window, drift), length = self.family.horizon, self.length
        start = np.clip(splits - window // 2, 0, length - window) if present else np.array(length - window)
        evidence = replace(self, length=window)._plain(rng, splits - start, present)
        later = drift * (length - window - start)
        return replace(
            evidence,
            log_likelihood_ratio=evidence.log_likelihood_ratio + later + np.log(window / length),
            max_log_likelihood_ratio=evidence.max_log_likelihood_ratio + later,
            estimate=evidence.estimate + start,
            ml_estimate=evidence.ml_estimate + start,
        )


def _geometric_edges(length: int, split: int | None) -> Array:
    """Boundaries that are one apart near both ends and near `split`, and ever wider in between."""
    anchors = [0, length] if split is None else [0, split, length]
    pieces = []
    for start, stop in pairwise(anchors):
        near = _OFFSETS[(stop - start) // 2 >= _OFFSETS]
        pieces += [start + near, stop - near[::-1]]
    edges = np.concatenate(pieces)
    return np.asarray(edges[np.r_[True, edges[1:] > edges[:-1]]])


def _maxima_between(log_ratios: Floats, widths: Floats) -> Floats:
    """max_τ log L(X|τ), with what the grid skips added back from the roughness around each peak."""
    peaks = log_ratios.argmax(axis=1)
    around = np.clip(peaks[:, None] + np.arange(-_ROUGHNESS_REACH, _ROUGHNESS_REACH + 1), 0, len(widths) - 1)
    step = np.diff(np.take_along_axis(log_ratios, around, axis=1), axis=1)
    roughness = np.sqrt(np.mean(step**2, axis=1))
    return np.asarray(log_ratios.max(axis=1) + _SHORTFALL * roughness * (1 - widths[peaks] ** -0.5))
