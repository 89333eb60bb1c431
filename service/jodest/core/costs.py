"""Cost functions C(U, θ), and the Bayes estimate that each one implies."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jodest.core.arrays import Array, Floats

CostKind: TypeAlias = Literal["squared", "zero_one", "window", "absolute"]


@dataclass(frozen=True, slots=True)
class Cost:
    """The cost C(U, θ) of estimating U where the truth is θ."""

    kind: CostKind
    tolerance: int = 0
    """For `window`: an estimate this close to the truth costs nothing."""

    def loss(self, estimate: Array, truth: Array) -> Floats:
        """C(U, θ) for a batch of scalars, shape (batch,), or of vectors, shape (batch, dimensions)."""
        error = np.asarray(estimate, np.float64) - truth
        squared: Floats = (error**2).sum(axis=tuple(range(1, error.ndim)))
        if self.kind == "squared":
            return squared
        if self.kind == "absolute":
            return np.sqrt(squared)
        return (np.sqrt(squared) > self.tolerance).astype(np.float64)

    def posterior_cost(self, estimate: Array, support: Array, posterior: Floats) -> Floats:
        """C(U|X) = Σ_θ C(U, θ) p(θ|X), for a scalar θ and a posterior of shape (batch, support)."""
        error = (estimate[:, None] - support).ravel()
        losses = self.loss(error, np.zeros(1)).reshape(posterior.shape)
        expected: Floats = (losses * posterior).sum(axis=1)
        return expected

    def bayes_estimate(self, support: Array, posterior: Floats) -> Floats:
        """argmin_U C(U|X) over an ascending scalar support: the mean, the median, or the best window."""
        if self.kind == "squared":
            return np.asarray(posterior @ support, np.float64)
        if self.kind == "absolute":
            best = (np.cumsum(posterior, axis=1) >= 0.5).argmax(axis=1)
        elif self.tolerance == 0:
            best = posterior.argmax(axis=1)
        else:
            below = np.pad(np.cumsum(posterior, axis=1), ((0, 0), (1, 0)))
            first = np.searchsorted(support, support - self.tolerance, side="left")
            last = np.searchsorted(support, support + self.tolerance, side="right")
            inside = below[:, last] - below[:, first]
            # Every window that covers a sharp peak ties; of those, take the one centred on it.
            tied = inside >= inside.max(axis=1, keepdims=True) - 1e-12
            best = np.where(tied, posterior, -1.0).argmax(axis=1)
        return np.asarray(support[best], np.float64)
