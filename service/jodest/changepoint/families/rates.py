"""Independent values with one parameter: Poisson counts, Bernoulli outcomes and exponential durations.

An unknown parameter has a conjugate prior centred on `before` where that is known, else on the series' mean.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import (
    EFFECT_VARIANCE,
    Blocks,
    Explanation,
    Family,
    from_each_on,
    pick,
)
from jodest.changepoint.families.conjugate import gamma_evidence, split_evidence
from jodest.changepoint.lengths import MAX_LENGTH, MIN_LENGTH, calibrated_sizes
from jodest.changepoint.spec import RatePrior
from jodest.core import Array, Floats

_MAX_COUNT = 1e12
_TINY = 1e-200


@dataclass
class OneParameter(Family):
    before: float | None = None
    after: float | None = None
    usual: float = 1.0
    """What simulations take for an unknown `before`."""
    parameter: ClassVar[str] = "rate"

    def __post_init__(self) -> None:
        self.first_tau = int(self.before is None)

    @abstractmethod
    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        """The sum of each run."""

    @abstractmethod
    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats: ...

    @abstractmethod
    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        """log h/f of each run, with both laws known."""

    @abstractmethod
    def _evidence(self, counts: Floats, sums: Floats, mean: Floats) -> Floats:
        """A segment's log evidence, against the law of that mean."""

    @abstractmethod
    def _variance(self, mean: float) -> float: ...

    def _convert(self, value: float) -> float:
        """The parameter from the mean, and the mean from the parameter."""
        return value

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        centre = self.before or self.usual
        old, new = self._sample_prior(rng, centre, (2, len(changed), 1))
        theta = pick(changed, old if present and self.before is None else centre, self.after or new)
        return Blocks(self._sample(rng, widths, theta).astype(np.float64), widths)

    def log_ratios(self, blocks: Blocks) -> Floats:
        counts = blocks.sizes()[None]
        if self.before and self.after:
            return from_each_on(self._log_ratio(counts, blocks.sums, self.before, self.after))
        mean = self._centre(blocks)
        return split_evidence(lambda k, s: self._evidence(k, s, mean), (counts, blocks.sums), self.first_tau)

    def _centre(self, blocks: Blocks) -> Floats:
        if self.before:
            return np.full((len(blocks.sums), 1), self._convert(self.before))
        return np.maximum(blocks.sums.sum(axis=1, keepdims=True) / blocks.sizes().sum(), _TINY)

    def explain(self, values: Floats, split: int) -> Explanation:
        sides = diagnostics.summarise_sides(values, split)
        known = self.before, self.after
        laws = [(self._convert(theta) if theta else None, None) for theta in known]
        caveats = diagnostics.autocorrelation(sides) + diagnostics.further_changes(sides)
        caveats += diagnostics.overdispersion(sides, [self._variance(side.mean) for side in sides])
        caveats += diagnostics.law_mismatch(sides, laws)
        before, after = ({self.parameter: known[i] or self._convert(sides[i].mean)} for i in (0, 1))
        return {"before": before, "after": after}, caveats


def _effective_size(events: float, largest: int) -> int:
    return min(max(round(events), MIN_LENGTH), largest)


@dataclass
class Poisson(OneParameter):
    """By default a rate's prior has g times the variance of one count, and is never wider than exponential.

    From a mean of g up, the statistic is then that of a Gaussian mean and its null law depends on n alone. Below,
    it depends on the total alone. So the size min(n, total/g) selects a threshold that fits every rate.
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

    def _evidence(self, counts: Floats, sums: Floats, mean: Floats) -> Floats:
        if self.prior is None or self.prior.mean is None:
            return gamma_evidence(sums, counts * mean, self._shape(mean))
        evidence = gamma_evidence(sums, counts * self.prior.mean, self.prior.shape)
        return (
            evidence + self._log_ratio(counts, sums, self.before, self.prior.mean)
            if self.before
            else evidence
        )

    def _variance(self, mean: float) -> float:
        return mean

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        wrong = (values < 0) | (values > _MAX_COUNT) | (values != np.floor(values))
        return wrong, f"a count: a whole number from 0 to {_MAX_COUNT:g}"

    @property
    def _sized_by_total(self) -> bool:
        return self.before is None and not (self.prior and self.prior.mean)

    def size(self, values: Floats) -> int:
        if not self._sized_by_total:
            return len(values)
        return _effective_size(values.sum() / EFFECT_VARIANCE, MAX_LENGTH if self.prior else len(values))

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


@dataclass
class Bernoulli(OneParameter):
    """The Beta prior gives the rarer outcome a weight of 1, so the size is twice the count of that outcome."""

    usual: float = 0.5
    parameter: ClassVar[str] = "probability"
    name = "bernoulli"

    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.binomial(widths.astype(np.int64), theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        weight = 1 / min(centre, 1 - centre)
        return rng.beta(centre * weight, (1 - centre) * weight, shape)

    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return sums * np.log(new / old) + (counts - sums) * np.log((1 - new) / (1 - old))

    def _evidence(self, counts: Floats, sums: Floats, mean: Floats) -> Floats:
        p = np.clip(mean, 1e-12, 1 - 1e-12)
        weight = 1 / np.minimum(p, 1 - p)
        trials = np.full(sums.shape, counts)
        return (
            gamma_evidence(sums, p * trials, p * weight)
            + gamma_evidence(trials - sums, (1 - p) * trials, (1 - p) * weight)
            - gamma_evidence(trials, trials, weight)
        )

    def _variance(self, mean: float) -> float:
        return 0.0  # The mean fixes it, so there is nothing to check.

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        return (values != 0) & (values != 1), "0 or 1"

    def size(self, values: Floats) -> int:
        n, ones = len(values), values.sum()
        return n if self.before else _effective_size(2 * min(ones, n - ones), n)

    def sizes(self, length: int | None) -> list[int]:
        return super().sizes(length) if self.before else calibrated_sizes(MIN_LENGTH, length or MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if self.before:
            return super().nulls(size, length)
        cases = [(size / (2 * n), n) for n in ([length] if length else [size, 4 * size, 64 * size])]
        if size == MIN_LENGTH:
            cases.append((2 / (length or 512), length or 512))
        return [(replace(self, usual=p), n) for p, n in cases]


@dataclass
class Exponential(OneParameter):
    """A rate's prior is exponential. The statistic is invariant to scale, so one null law serves."""

    name = "exponential"

    def _convert(self, value: float) -> float:
        return 1 / max(value, _TINY)

    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.gamma(widths, 1 / theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        return rng.exponential(centre, shape)

    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return counts * np.log(new / old) - sums * (new - old)

    def _evidence(self, counts: Floats, sums: Floats, mean: Floats) -> Floats:
        # A series of zeros has no scale. Give it even durations, which are no evidence of a change.
        return gamma_evidence(counts, np.where(mean > _TINY, sums / mean, counts), 1.0)

    def _variance(self, mean: float) -> float:
        return mean**2

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        return values < 0, "a duration: 0 or more"
