"""From log L(X|τ) to L(X), the posterior of τ, and what is read off it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest._fastmath import exp
from jodest._jit import kernel
from jodest.core import Array, Cost, Evidence, Floats

CREDIBLE_MASS = 0.95
_MAX_BINS = 1000


@kernel
def _normalise(joint: Floats, peaks: Floats, totals: Floats) -> None:
    for row in range(len(joint)):
        values, peak, total = joint[row], peaks[row], 0.0
        for i in range(len(values)):
            values[i] = exp(values[i] - peak)
            total += values[i]
        for i in range(len(values)):
            values[i] /= total
        totals[row] = total


@kernel
def _quantile(probability: Floats, mass: float) -> int:
    """The first index at which the running sum reaches `mass`. It strides by whole runs, which vectorise."""
    start, below = 0, 0.0
    while start + 256 < len(probability):
        run, inside = probability[start : start + 256], 0.0
        for i in range(len(run)):
            inside += run[i]
        if below + inside >= mass:
            break
        start, below = start + 256, below + inside
    while start + 1 < len(probability) and below + probability[start] < mass:
        start, below = start + 1, below + probability[start]
    return start


@dataclass(frozen=True, slots=True)
class Posterior:
    """p(τ|X) for a batch. `discrete_evidence` computes the same, in ten times the time and memory."""

    probability: Floats
    log_likelihood_ratio: Floats
    max_log_likelihood_ratio: Floats
    mode: Array
    """The column of the largest probability."""
    likeliest: Array
    """The column of the largest likelihood."""

    @classmethod
    def of(cls, log_ratios: Floats, weights: Floats | None = None) -> "Posterior":
        """L(X) = Σ_τ π_τ L(X|τ). Overwrites `log_ratios`; the prior is uniform unless weights are given."""
        rows = np.arange(len(log_ratios))
        if weights is not None:
            log_ratios[:, weights == 0] = -np.inf
        mode = likeliest = log_ratios.argmax(axis=1)
        peaks = maxima = log_ratios[rows, likeliest]
        if weights is not None:
            log_ratios += np.log(np.where(weights > 0, weights, 1.0)) - np.log(weights.mean())
            mode = log_ratios.argmax(axis=1)
            peaks = log_ratios[rows, mode]
        totals = np.empty(len(rows))
        _normalise(log_ratios, peaks, totals)
        return cls(log_ratios, peaks + np.log(totals / log_ratios.shape[1]), maxima, mode, likeliest)

    def evidence(self, support: Array, cost: Cost, widths: Floats | None = None) -> Evidence:
        """`widths` says how many neighbouring τ each column stands for, on a thinned grid."""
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


def credible_columns(probability: Floats) -> tuple[int, int]:
    """The ends of the equal-tailed interval."""
    tail = (1 - CREDIBLE_MASS) / 2
    return _quantile(probability, tail), _quantile(probability, 1 - tail)


def binned(probability: Floats, support: Array) -> dict[str, Any]:
    starts = np.arange(0, len(support), -(-len(support) // _MAX_BINS))
    return {
        "kind": "series",
        "tau": support[starts].tolist(),
        "probability": np.add.reduceat(probability, starts).tolist(),
    }
