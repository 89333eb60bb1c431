"""A change in the rate of independent Poisson counts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jodest.changepoint.diagnostics import count_divergence
from jodest.changepoint.families.base import EFFECT_VARIANCE, Blocks, Family, from_each_on
from jodest.changepoint.families.one_parameter import OneParameter, effective_size
from jodest.changepoint.lengths import MAX_LENGTH, MIN_LENGTH, calibrated_sizes
from jodest.changepoint.spec import RatePrior
from jodest.core import Array, Floats

_MAX_COUNT = 1e12


@dataclass
class Poisson(OneParameter):
    """A rate's default prior has g times the variance of one count, and is never wider than exponential.

    From a mean of g up, the statistic is then that of a Gaussian mean, whose null law depends on n alone.
    Below, it depends on the total alone. So the size min(n, total/g) selects a threshold for every rate.
    """

    usual: float = EFFECT_VARIANCE
    prior: RatePrior | None = None
    name = "poisson"

    def _shape(self, mean: Any) -> Any:
        return self.prior.shape if self.prior else np.maximum(1.0, mean / EFFECT_VARIANCE)

    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.poisson(widths * theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        centre = (self.prior and self.prior.mean) or centre
        return rng.gamma(self._shape(centre), centre / self._shape(centre), shape)

    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return sums * np.log(new / old) - counts * (new - old)

    def _unknown_log_ratios(self, blocks: Blocks, mean: Floats) -> Floats:
        counts, centre = blocks.counts(), self.prior and self.prior.mean
        log_ratios = self._gamma(blocks, blocks.sums, counts * (centre or mean), self._shape(mean))
        if centre and self.before:
            log_ratios += from_each_on(self._log_ratio(counts, blocks.sums, self.before, centre))
        return log_ratios

    def _variance(self, mean: float) -> float:
        return mean

    def _divergence(self, mean: float, reference: float) -> float:
        return count_divergence(mean, reference)

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        nearest = np.clip(values, 0, _MAX_COUNT)
        wrong = values != np.floor(nearest, out=nearest)
        return wrong, f"a count: a whole number from 0 to {_MAX_COUNT:g}"

    @property
    def _sized_by_total(self) -> bool:
        return self.before is None and not (self.prior and self.prior.mean)

    def size(self, values: Floats) -> int:
        if not self._sized_by_total:
            return len(values)
        return effective_size(values.sum() / EFFECT_VARIANCE, MAX_LENGTH if self.prior else len(values))

    def sizes(self, length: int | None) -> list[int]:
        if not self._sized_by_total:
            return super().sizes(length)
        return calibrated_sizes(MIN_LENGTH, length if length and not self.prior else MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if self.before:
            return super().nulls(size, length)
        if self.prior and self.prior.mean:
            width = min(self.prior.shape**-0.5, 1.5)
            cases = [(self.prior.mean * np.exp(z * width), size) for z in (0, -4, -2, -1, 1)]
        else:
            lengths = [length] if length else [size, 64 * size, *([MIN_LENGTH] if self.prior else [])]
            cases = [(EFFECT_VARIANCE * size / n, n) for n in dict.fromkeys(lengths)]
            if not self.prior and size == (length or size):
                cases.append((1e4, size))
            if size == MIN_LENGTH:
                cases += [(total / (length or 512), length or 512) for total in (2, 8)]
        return [(replace(self, usual=float(rate)), n) for rate, n in cases]
