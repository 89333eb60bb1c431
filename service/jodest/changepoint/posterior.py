"""From log L(X|τ) to L(X), the posterior of τ, and what is read off it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from jodest.changepoint.series import CHUNK, Series
from jodest.core import Array, Cost, Evidence, Floats

CREDIBLE_MASS = 0.95
_TAIL = (1 - CREDIBLE_MASS) / 2
_MAX_BINS = 1000
_NEGLIGIBLE = 60.0
"""Log odds against the mode past which a location counts for nothing, even in a squared error of 10¹⁶."""
_SHORTEST_TRIMMED = 2048
"""Below this many locations, finding the negligible ones takes longer than summing them."""
_FEW_TERMS = 200
"""Fewer are sooner added one at a time."""
_LOWEST = np.finfo(np.float64).min

Normaliser: TypeAlias = Callable[[Floats, float, float], tuple[float, int, int]]
"""Turns log weights with that peak into probabilities in place. Returns Σ exp(weight − peak), and the indices
beyond which each tail holds less than the given mass."""


def log_sum(terms: Floats, axis: int | tuple[int, ...] = -1) -> Floats:
    """log Σ exp(terms). Importing SciPy's would double the start-up of a command."""
    if terms.size < _FEW_TERMS:
        return np.asarray(np.logaddexp.reduce(terms, axis))
    peak = np.maximum.reduce(terms, axis, keepdims=True, initial=_LOWEST)
    shares = np.exp(np.maximum(terms - peak, -_NEGLIGIBLE))
    return np.asarray(np.log(np.add.reduce(shares, axis)) + peak.squeeze(axis))


def concatenated(parts: list[Evidence]) -> Evidence:
    """Several batches as one."""
    return Evidence(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Evidence)))


@dataclass(frozen=True, slots=True)
class Posterior:
    """p(τ|X) for a batch. `discrete_evidence` computes the same, in several times the time and memory."""

    probability: Floats
    log_likelihood_ratio: Floats
    max_log_likelihood_ratio: Floats
    likeliest: Array
    """The column of the largest likelihood."""

    @classmethod
    def of(cls, log_ratios: Floats, weights: Floats | None = None) -> "Posterior":
        """L(X) = Σ_τ π_τ L(X|τ). Overwrites `log_ratios`; the prior is uniform unless weights are given."""
        if weights is not None:
            log_ratios[:, weights == 0] = -np.inf
        likeliest = log_ratios.argmax(axis=1)
        peaks = maxima = log_ratios[np.arange(len(log_ratios)), likeliest]
        if weights is not None:
            log_ratios += np.log(np.where(weights > 0, weights, 1.0)) - np.log(weights.mean())
            peaks = log_ratios.max(axis=1)
        totals = _exponentiate(log_ratios, peaks[:, None], weights is not None)
        return cls(log_ratios, peaks + np.log(totals / log_ratios.shape[1]), maxima, likeliest)

    def evidence(self, support: Array, cost: Cost, widths: Floats | None = None) -> Evidence:
        """`widths` says how many neighbouring τ each column stands for, on a geometric grid."""
        ml_estimate = np.asarray(support[self.likeliest], np.float64)
        probability, missed = self.probability, np.zeros(1)
        if widths is not None and cost.kind in ("zero_one", "window"):
            # A window narrower than a column holds only its share of that column's probability.
            probability = probability * np.minimum(1.0, (2 * cost.tolerance + 1) / widths)
            missed = 1.0 - probability.sum(axis=1)
        if cost.kind == "zero_one":
            rows, mode = np.arange(len(probability)), probability.argmax(axis=1)
            estimate = np.asarray(support[mode], np.float64)
            costs = 1.0 - probability[rows, mode], 1.0 - probability[rows, self.likeliest]
        else:
            estimate = cost.bayes_estimate(support, probability)
            costs = (
                np.maximum(cost.posterior_cost(estimate, support, probability) + missed, 0.0),
                np.maximum(cost.posterior_cost(ml_estimate, support, probability) + missed, 0.0),
            )
        return Evidence(
            self.log_likelihood_ratio,
            estimate,
            costs[0],
            self.max_log_likelihood_ratio,
            ml_estimate,
            costs[1],
        )


def _exponentiate(joint: Floats, peaks: Floats | float, has_zeros: bool = False) -> Any:
    """Turns log weights into probabilities in place, and returns Σ exp(joint − peak)."""
    joint -= peaks
    impossible = np.isneginf(joint) if has_zeros else None
    np.exp(np.maximum(joint, -_NEGLIGIBLE, out=joint), out=joint)  # Underflow is many times slower.
    if impossible is not None:
        joint[impossible] = 0.0
    totals = np.add.reduce(joint, -1)
    joint *= 1 / (totals if joint.ndim == 1 else totals[:, None])
    return totals


@dataclass(slots=True)
class Location:
    """The posterior of one change in one series, over the splits that hold its probability."""

    first: int
    """The split of `probability[0]`."""
    probability: Floats
    log_likelihood_ratio: float
    max_log_likelihood_ratio: float
    likeliest: int
    """The split of the largest likelihood."""
    ends: tuple[int, int] | None = None
    """Of the credible interval, where they are known already."""

    @classmethod
    def of(
        cls, first: int, log_ratios: Floats, weights: Floats | None = None, kernel: Normaliser | None = None
    ) -> "Location":
        """From log L(X|τ) at each split from `first` on, which it overwrites. A caller that has numba loaded
        passes a `kernel`."""
        if weights is not None:
            batch = Posterior.of(log_ratios[None], weights)
            ratios = float(batch.log_likelihood_ratio[0]), float(batch.max_log_likelihood_ratio[0])
            return cls(first, batch.probability[0], *ratios, first + int(batch.likeliest[0]))
        mode, count, start = int(log_ratios.argmax()), len(log_ratios), 0
        peak = log_ratios.item(mode)
        if not math.isfinite(peak):
            return cls(first, log_ratios, peak, peak, first)
        if count > _SHORTEST_TRIMMED:
            counts = log_ratios >= peak - _NEGLIGIBLE
            start = int(counts.argmax())
            log_ratios = log_ratios[start : counts.tobytes().rfind(1) + 1]
        if kernel:
            total, low, high = kernel(log_ratios, peak, _TAIL)
            ends = first + start + low, first + start + high
        else:
            total, ends = float(_exponentiate(log_ratios, peak)), None
        return cls(first + start, log_ratios, peak + math.log(total / count), peak, first + mode, ends)

    @property
    def mode(self) -> int:
        """The most probable split."""
        return self.first + int(self.probability.argmax())

    def estimate(self, series: Series, cost: Cost, maximum_likelihood: bool) -> tuple[int, float, float]:
        """The split of the estimate, τ̂, and its posterior cost."""
        if cost.kind == "zero_one":  # The default needs no pass over the support.
            split = self.likeliest if maximum_likelihood else self.mode
            return split, series.position(split), max(1.0 - self.probability.item(split - self.first), 0.0)
        support = series.support(self.first, self.first + len(self.probability))
        estimate = np.array([series.position(self.likeliest)], np.float64)
        if not maximum_likelihood:
            estimate = cost.bayes_estimate(support, self.probability[None])
        tau, expected = float(estimate[0]), cost.posterior_cost(estimate, support, self.probability[None])
        split = self.first + min(int(np.searchsorted(support, round(tau))), len(support) - 1)
        return split, tau if cost.kind == "squared" else int(tau), max(float(expected[0]), 0.0)

    def interval(self) -> tuple[int, int]:
        """The splits at the ends of the equal-tailed credible interval."""
        if self.ends:
            return self.ends
        low, high, below = self.first, self.first, 0.0
        for start in range(0, len(self.probability), CHUNK):
            running = np.add.accumulate(self.probability[start : start + CHUNK])
            low += int(running.searchsorted(_TAIL - below))
            high += int(running.searchsorted(1 - _TAIL - below))
            below += running.item(-1)
        return low, min(high, self.first + len(self.probability) - 1)

    def binned(self, series: Series, first_split: int) -> dict[str, Any]:
        """The reply's `posterior`, over every split from `first_split` on."""
        count = len(series.values) - first_split
        starts = first_split + np.arange(0, count, -(-count // _MAX_BINS))
        bounds = np.clip(np.r_[starts, len(series.values)] - self.first, 0, len(self.probability))
        inside, mass = bounds[1:] > bounds[:-1], np.zeros(len(starts))
        mass[inside] = np.add.reduceat(self.probability, bounds[:-1][inside])
        tau = starts if series.positions is None else series.positions[starts]
        return {"kind": "series", "tau": tau.tolist(), "probability": mass.tolist()}
