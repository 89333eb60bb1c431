"""A change in the chance of independent outcomes, each 0 or 1."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jodest.changepoint.diagnostics import count_divergence
from jodest.changepoint.families.base import Blocks, Family
from jodest.changepoint.families.one_parameter import OneParameter, effective_size
from jodest.changepoint.lengths import MAX_LENGTH, MIN_LENGTH, calibrated_sizes
from jodest.core import Array, Floats


def _prior_weight(mean: Any) -> Any:
    """a + b of the Beta prior: uniform at a mean of ½, and of shape ½ for a rare outcome."""
    return 0.5 / (mean * (1 - mean))


@dataclass
class Bernoulli(OneParameter):
    """The null law depends mostly on the count of the rarer outcome, so the size is twice that count."""

    usual: float = 0.5
    parameter: ClassVar[str] = "probability"
    name, value_cost = "bernoulli", 2e-7

    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.binomial(widths.astype(np.int64), theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        weight = _prior_weight(centre)
        return rng.beta(centre * weight, (1 - centre) * weight, shape)

    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return sums * np.log(new / old) + (counts - sums) * np.log((1 - new) / (1 - old))

    def _unknown_log_ratios(self, blocks: Blocks, mean: Floats) -> Floats:
        """B(a, b) = Γ(a)·Γ(b)/Γ(a + b), so the Beta integral is three of Gamma's."""
        p, counts = np.clip(mean, 1e-12, 1 - 1e-12), blocks.counts()
        weight, trials = _prior_weight(p), counts * np.ones(p.shape)
        log_ratios = self._gamma(blocks, blocks.sums, p * counts, p * weight)
        log_ratios += self._gamma(blocks, counts - blocks.sums, (1 - p) * counts, (1 - p) * weight)
        log_ratios -= self._gamma(blocks, trials, trials, weight)
        return log_ratios

    def _variance(self, mean: float) -> float:
        return 0.0  # The mean fixes it, so there is nothing to check.

    def _divergence(self, mean: float, reference: float) -> float:
        return count_divergence(mean, reference) + count_divergence(1 - mean, 1 - reference)

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        return (values != 0) & (values != 1), "0 or 1"

    def size(self, values: Floats) -> int:
        n, ones = len(values), values.sum()
        return n if self.before else effective_size(2 * min(ones, n - ones), n)

    def sizes(self, length: int | None) -> list[int]:
        return super().sizes(length) if self.before else calibrated_sizes(MIN_LENGTH, length or MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if self.before:
            return super().nulls(size, length)
        cases = [(size / (2 * n), n) for n in ([length] if length else [size, 64 * size])]
        if size == MIN_LENGTH:
            cases.append((2 / (length or 512), length or 512))
        if length is None and size < 256:  # Even odds give this size in a slightly longer series too.
            cases.append((0.5, size + round(size**0.5 / 2)))
        return [(replace(self, usual=p), n) for p, n in cases]
