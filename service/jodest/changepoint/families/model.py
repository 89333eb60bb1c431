"""A parametric family, a cost and a prior on τ, as a `Model`."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from jodest._fastmath import exp
from jodest._jit import kernel
from jodest.changepoint import segmentation
from jodest.changepoint.families.base import TINY, Family, Runs
from jodest.changepoint.families.simulation import Experiment
from jodest.changepoint.model import Change, ChangepointModel, Segment, multiple_changes
from jodest.changepoint.posterior import Location, Posterior
from jodest.changepoint.series import USUAL_LENGTH, Series
from jodest.core import (
    Array,
    Caveat,
    Cost,
    Evidence,
    Finding,
    Floats,
    InvalidInputError,
    Observation,
    Query,
    Simulation,
    Stratum,
    Trials,
)

_EXTRA_RATE = 0.01
"""The chance allowed for a list to hold a change that is not there."""
_SEARCH_SHARE = 0.01
"""Of α, what the search adds to the calibrated test's false alarms: less than any calibration's precision."""
_WARNING_RATE = 0.001
_MOST_REDRAWS = 30


@kernel
def normalise(weights: Floats, peak: float, tail: float) -> tuple[float, int, int]:
    """A `Normaliser`, in a quarter of the time that NumPy takes for a short series."""
    total = 0.0
    for i in range(len(weights)):
        weights[i] = exp(weights[i] - peak)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] *= 1 / total
    low, high, below, above = 0, len(weights) - 1, weights[0], weights[-1]
    while below < tail:
        low += 1
        below += weights[low]
    while above <= tail:
        high -= 1
        above += weights[high]
    return total, low, high


class ParametricModel(ChangepointModel):
    """The calibrated statistic is the likelihood ratio of one change."""

    def __init__(self, family: Family, cost: Cost, length: int | None, weights: Floats | None = None) -> None:
        """`weights` are the prior of τ from `family.first_tau` on."""
        self.family, self.weights, self.name = family, weights, family.name
        self.first_tau, self.dimensions = family.first_tau, family.dimensions
        self.min_length, self.bytes_per_value = family.min_length, family.bytes_per_value
        super().__init__(cost, length)
        self._experiment = Experiment(family, cost, length or USUAL_LENGTH, weights)
        self.trial_cost = self._experiment.trial_cost

    def _with_length(self, length: int) -> "ParametricModel":
        return ParametricModel(self.family, self.cost, length)

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        return self._experiment.simulate(rng, count, present)

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        return self._experiment.trials(rng, count, present)

    def evidence(self, data: Array) -> Evidence:
        log_ratios = self.family.log_ratios(Runs(np.ascontiguousarray(data, np.float64)))
        support = np.arange(self.first_tau, data.shape[1])
        return Posterior.of(log_ratios, self.weights).evidence(support, self.cost)

    def strata(self) -> tuple[Stratum, ...]:
        strata = []
        for size in self.family.sizes(self.length):
            first, *others = (
                ParametricModel(family, self.cost, length, self.weights)
                for family, length in self.family.nulls(size, self.length)
            )
            strata.append(Stratum(size, first, tuple(others)))
        return tuple(strata)

    def describe(self) -> dict[str, Any]:
        facts = {"simulated_changes": self.family.simulated_changes, "size_is": self.family.size_is}
        return super().describe() | facts

    def _answer(
        self, observation: Observation, maximum_likelihood: bool, with_posterior: bool, query: Query | None
    ) -> Finding:
        series, warnings = self._read(observation)
        self.family.check(series)
        values, weights = series.values, self._weights_for(series)
        location = self._locate(self.family, values, 0, len(values), weights)
        if not math.isfinite(location.log_likelihood_ratio):
            raise InvalidInputError(
                "The values are too far from the distributions given to be scored. Check their units."
            )
        changes = [self._change(series, location, maximum_likelihood)]
        if not (query and query.max_detections):
            (single,), found, unsettled = self._explain(series, changes)
            if unsettled and (count := len(self._search(values, weights, _WARNING_RATE)[0])) > 1:
                found.append(multiple_changes(count))
            return self._completed(single, series, warnings + found, location if with_posterior else None)

        ratios = location.log_likelihood_ratio, location.max_log_likelihood_ratio
        single = Finding(*ratios, changes[0].posterior_cost, {}, self.family.size(values))
        splits, gain = self._search(values, weights, _EXTRA_RATE)
        # Many changes, or brief ones, can cancel in the statistic of one, so the search is a test of its own.
        p_search = max(math.exp(min(segmentation.threshold(len(values), _SEARCH_SHARE) - gain, 0.0)), TINY)
        calibrated = query.detects(single)
        detected = calibrated or p_search <= query.alpha
        if detected and (len(splits) > 1 or not calibrated):
            locations = self._locate_all(values, splits, weights)
            changes = [self._change(series, each, maximum_likelihood) for each in locations]
        findings, found, _ = self._explain(series, changes)
        best = max(range(len(findings)), key=lambda i: findings[i].log_likelihood_ratio)
        return self._completed(
            findings[best],
            series,
            warnings + found,
            changes[best].location if with_posterior else None,
            detections=findings if detected else [],
            p_value=min(query.p_value(single), 1.0 if calibrated else p_search),
        )

    def _explain(self, series: Series, changes: list[Change]) -> tuple[list[Finding], list[Caveat], bool]:
        edges = [0, *[change.split for change in changes], len(series.values)]
        laws, warnings, unsettled = self.family.explain(series.values, edges)
        size, findings, segments = self.family.size(series.values), [], []
        for i, law in enumerate(laws):
            segments.append(Segment(edges[i], edges[i + 1], law, (self.family.level(law),) * 2))
        for i, change in enumerate(changes):
            findings.append(self._finding(series, change, segments[i], segments[i + 1], size))
        return findings, warnings, unsettled

    def _search(self, values: Floats, weights: Floats | None, rate: float) -> tuple[list[int], float]:
        """The split of every change, and the largest gain."""
        length, criterion = len(values), self.family.criterion(values)
        least = segmentation.threshold(length, rate)
        plain = segmentation.likelihood_gain(criterion.sums, criterion.log_likelihood)

        def fit(edges: Array) -> tuple[segmentation.Gain, segmentation.Gain]:
            adjusted = criterion.adjusted(plain, edges)
            if weights is None:
                return adjusted, plain

            def weighted(start: Array, split: Array, stop: Array) -> Floats:
                odds = np.log(np.maximum(weights[split] / weights.mean(), TINY))
                return np.where(weights[split] > 0, adjusted(start, split, stop) + odds, -np.inf)

            return weighted, weighted

        edges = segmentation.scan(criterion.sums, criterion.log_likelihood, least, criterion.shortest)
        edges, gains = segmentation.search(edges, length, fit, least, criterion.shortest)
        splits = edges[1:-1].tolist()
        if splits and self.family.starts_changed(values[: splits[0]], least):
            # A prior that rules that change out leaves the list without a start.
            splits = [0, *splits] if weights is None or weights[0] else []
        return splits, float(gains[1:-1].max()) if splits else 0.0

    def _locate_all(self, values: Floats, splits: list[int], weights: Floats | None) -> list[Location]:
        """Each change's posterior between its neighbours. Those do not overlap, so the order is kept."""
        edges = [0, *splits, len(values)]
        bounds = [0, *((a + b + 1) // 2 for a, b in pairwise(splits)), len(values)]
        return [
            self._locate(self.family.after_changes(i), values, edges[i], edges[i + 2], weights, allowed)
            for i, allowed in enumerate(pairwise(bounds))
        ]

    def _locate(
        self,
        family: Family,
        values: Floats,
        start: int,
        stop: int,
        weights: Floats | None,
        allowed: tuple[int, int] | None = None,
    ) -> Location:
        """The posterior of one change in values[start:stop], at a split in the `allowed` range."""
        first, log_ratios = start + family.first_tau, family.log_ratios(Runs(values[None, start:stop]))[0]
        if allowed:
            low = max(allowed[0], first)
            first, stop, log_ratios = low, allowed[1], log_ratios[low - first : allowed[1] - first]
        return Location.of(first, log_ratios, None if weights is None else weights[first:stop], normalise)

    def _weights_for(self, series: Series) -> Floats | None:
        """The prior of each split. A value takes the weight of the gap before it."""
        if self.weights is None:
            return None
        weights = np.r_[np.zeros(self.first_tau), self.weights]
        if series.positions is not None:
            owner = np.searchsorted(series.positions, np.arange(series.length))
            weights = np.bincount(owner, weights, len(series.values) + 1)[:-1]
            if not weights[self.first_tau :].any():
                raise InvalidInputError("The prior puts all its weight where the series has no values.")
        return np.asarray(weights, np.float64)

    def _draw_segments(self, rng: np.random.Generator, edges: Array) -> Array:
        """Each segment comes from the prior, and is drawn again while it is too like the one before."""
        wanted, parts = 2 * segmentation.threshold(int(edges[-1]), _EXTRA_RATE), list[Floats]()
        for index, count in enumerate(np.diff(edges)):
            best, best_ratio = np.empty(0), -math.inf
            for _ in range(_MOST_REDRAWS if parts else 1):
                part, ratio = self.family.draw_segment(rng, count, index), 0.0
                if parts:
                    family, both = self.family.after_changes(index - 1), np.concatenate([parts[-1], part])
                    ratio = family.log_ratios(Runs(both[None]))[0, -count]
                if ratio > best_ratio:
                    best, best_ratio = part, ratio
                if ratio > wanted:
                    break
            parts.append(best)
        return np.concatenate(parts)
