"""Evidence for any model whose parameter takes finitely many scalar values."""

import numpy as np

from jodest.core.arrays import Array, Floats
from jodest.core.costs import Cost
from jodest.core.evidence import Evidence


def discrete_evidence(
    log_ratios: Floats, support: Array, cost: Cost, prior: Floats | None = None
) -> Evidence:
    """Evidence from log L(X|θ), shape (batch, support), with `support` ascending.

    L(X) = Σ_θ π_θ L(X|θ) and p(θ|X) = π_θ L(X|θ) / L(X). The prior is uniform unless weights are given.
    """
    weights = np.ones(len(support)) if prior is None else prior
    with np.errstate(divide="ignore"):
        joint = log_ratios + np.log(weights / weights.sum())
    peak = joint.max(axis=1, keepdims=True)
    posterior = np.exp(joint - peak)
    total = posterior.sum(axis=1, keepdims=True)
    posterior /= total

    possible = np.where(weights > 0, log_ratios, -np.inf)
    estimate = cost.bayes_estimate(support, posterior)
    ml_estimate = np.asarray(support[possible.argmax(axis=1)], np.float64)
    return Evidence(
        log_likelihood_ratio=(peak + np.log(total))[:, 0],
        estimate=estimate,
        posterior_cost=cost.posterior_cost(estimate, support, posterior),
        max_log_likelihood_ratio=possible.max(axis=1),
        ml_estimate=ml_estimate,
        ml_posterior_cost=cost.posterior_cost(ml_estimate, support, posterior),
    )
