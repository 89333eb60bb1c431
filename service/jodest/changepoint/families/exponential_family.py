"""Independent values with one parameter: Poisson counts, Bernoulli outcomes and exponential durations.

An unknown parameter has a conjugate prior centred on `before` where that is known, else on the series' mean.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jodest._jit import finite_kernel
from jodest.changepoint.families import diagnostics
from jodest.changepoint.families.base import (
    EFFECT_VARIANCE,
    TINY,
    Criterion,
    Explanation,
    Family,
    KnownPair,
    Runs,
    calibrated_sizes,
    from_each_on,
    pick,
)
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.segmentation import prefix_sums
from jodest.changepoint.series import MAX_LENGTH, MIN_LENGTH, Series
from jodest.core import Array, Floats

_MAX_COUNT = 1e12
_A_COUNT = f"a count: a whole number from 0 to {_MAX_COUNT:g}"
_RAREST = 1e-12
_LEAST_SHARE = 1e-7
"""Of the mean duration. Differences of prefix sums resolve no less."""
# The null distributions of one size: from dense counts, to the same total in a series this many times longer.
_DENSE_RATE, _SPARSE = 1e4, 64
_WIDEST_LOG_RATE = 1.5
"""The largest step between the rates at which α is held under a prior of the user's."""
_FEW_OUTCOMES = 256


class GammaPrior(NamedTuple):
    """On a Poisson rate. A mean of None stands for the series' own."""

    shape: float
    mean: float | None


@dataclass
class OneParameter(Family):
    """A change of unknown size in the one parameter."""

    before: float | None = None
    usual: float = 1.0
    """What simulations take for an unknown `before`."""
    parameter: ClassVar[str] = "rate"

    def __post_init__(self) -> None:
        self.first_tau = int(self.before is None)

    @abstractmethod
    def sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        """The sum of each run."""

    @abstractmethod
    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats: ...

    @abstractmethod
    def log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        """log h/f of each run, with both parameters known."""

    @abstractmethod
    def _unknown_log_ratios(self, runs: Runs, mean: Floats) -> Floats:
        """log L(X|τ), with the priors centred on that mean."""

    @abstractmethod
    def _variance(self, mean: float) -> float: ...

    @abstractmethod
    def _log_likelihood(self, sums: Floats, count: Array | int) -> Floats:
        """Of segments at their own means, less terms that do not depend on where the series is cut."""

    def _convert(self, value: float) -> float:
        """The parameter from the mean, and the mean from the parameter."""
        return value

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        centre = self.before or self.usual
        old, new = self._sample_prior(rng, centre, (2, len(changed), 1))
        theta = pick(changed, old if present and self.before is None else centre, new)
        return Runs(self.sample(rng, widths, theta).astype(np.float64), widths)

    def log_ratios(self, runs: Runs) -> Floats:
        return self._unknown_log_ratios(runs, self._centre(runs))

    def _gamma(self, runs: Runs, events: Floats, exposure: Floats, shape: Any) -> Floats:
        return gamma_log_ratios(events, exposure, shape, self.first_tau, len(runs))

    def _centre(self, runs: Runs) -> Floats:
        if self.before:
            return np.full((len(runs.sums), 1), self._convert(self.before))
        return np.asarray(np.maximum(np.add.reduce(runs.sums, 1, keepdims=True) / runs.length(), TINY))

    def criterion(self, values: Floats) -> Criterion:
        return Criterion(prefix_sums(values[None]), self._log_likelihood)

    def after_changes(self, count: int) -> Family:
        return replace(self, before=None) if count else self

    def level(self, law: dict[str, Any]) -> Any:
        return self._convert(law[self.parameter])

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        return self.explain_given(values, edges, [self.before] + [None] * (len(edges) - 2))

    def explain_given(self, values: Floats, edges: list[int], known: Sequence[float | None]) -> Explanation:
        """`explain`, with each segment's parameter where it is known."""
        segments = diagnostics.summarise(values, edges)
        warnings = diagnostics.autocorrelation(segments)
        if any(known):
            moments = [(self._convert(theta) if theta else None, None) for theta in known]
            warnings += diagnostics.law_mismatch(segments, moments)
        warnings += diagnostics.overdispersion(segments, self._variance)
        laws = [
            {self.parameter: theta or self._convert(part.mean)}
            for theta, part in zip(known, segments, strict=True)
        ]
        return Explanation(laws, warnings, diagnostics.unsettled(segments, warnings))


class KnownParameters(KnownPair):
    """A change between two known values of a `OneParameter` family's parameter."""

    def __init__(self, family: OneParameter, before: float, after: float) -> None:
        self.family, self.thetas = family, (before, after)
        self.name, self.value_cost = family.name, family.value_cost

    def swapped(self) -> KnownPair:
        return KnownParameters(self.family, *self.thetas[::-1])

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        return Runs(self.family.sample(rng, widths, pick(changed, *self.thetas)).astype(np.float64), widths)

    def run_log_ratios(self, runs: Runs) -> Floats:
        return np.asarray(self.family.log_ratio(runs.counts(), runs.sums, *self.thetas))

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        return self.family.explain_given(values, edges, [self.thetas[i % 2] for i in range(len(edges) - 1)])

    def level(self, law: dict[str, Any]) -> Any:
        return self.family.level(law)

    def check(self, series: Series) -> None:
        self.family.check(series)


def _count_log_likelihood(events: Floats, count: Array | int) -> Floats:
    return np.asarray(events * np.log(np.maximum(events, TINY) / count))


@finite_kernel
def _are_counts(values: Floats) -> bool:
    wrong = 0
    for i in range(len(values)):
        wrong += values[i] != np.floor(min(max(values[i], 0.0), _MAX_COUNT))
    return wrong == 0


def _effective_size(events: float, largest: int) -> int:
    return min(max(round(events), MIN_LENGTH), largest)


@dataclass
class Poisson(OneParameter):
    """A rate's default prior has g times the variance of one count, and is never wider than exponential.

    From a mean of g up, the statistic is then that of a Gaussian mean, whose null distribution depends on n
    alone. Below, it depends on the total alone. So the size min(n, total/g) selects a threshold for every
    rate.
    """

    usual: float = EFFECT_VARIANCE
    prior: GammaPrior | None = None
    name = "poisson"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._sized_by_total:
            self.size_is = "the smaller of the length and a quarter of the total count"

    def _shape(self, mean: Any) -> Any:
        return self.prior.shape if self.prior else np.maximum(1.0, mean / EFFECT_VARIANCE)

    def sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.poisson(widths * theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        centre = (self.prior and self.prior.mean) or centre
        return rng.gamma(self._shape(centre), centre / self._shape(centre), shape)

    def log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return sums * np.log(new / old) - counts * (new - old)

    def _unknown_log_ratios(self, runs: Runs, mean: Floats) -> Floats:
        counts, centre = runs.counts(), self.prior and self.prior.mean
        log_ratios = self._gamma(runs, runs.sums, counts * (centre or mean), self._shape(mean))
        if centre and self.before:
            log_ratios += from_each_on(self.log_ratio(counts, runs.sums, self.before, centre))
        return log_ratios

    def _variance(self, mean: float) -> float:
        return mean

    def _log_likelihood(self, sums: Floats, count: Array | int) -> Floats:
        return _count_log_likelihood(sums, count)

    def check(self, series: Series) -> None:
        if not _are_counts(series.values):
            series.refuse(lambda x: x != np.floor(np.clip(x, 0, _MAX_COUNT)), _A_COUNT)

    @property
    def _sized_by_total(self) -> bool:
        return self.before is None and not (self.prior and self.prior.mean)

    def size(self, values: Floats) -> int:
        if not self._sized_by_total:
            return len(values)
        total = float(np.add.reduce(values))
        return _effective_size(total / EFFECT_VARIANCE, MAX_LENGTH if self.prior else len(values))

    def sizes(self, length: int | None) -> list[int]:
        if not self._sized_by_total:
            return super().sizes(length)
        return calibrated_sizes(MIN_LENGTH, length if length and not self.prior else MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if self.before:
            return super().nulls(size, length)
        if self.prior and self.prior.mean:
            width = min(self.prior.shape**-0.5, _WIDEST_LOG_RATE)
            cases = [(self.prior.mean * np.exp(z * width), size) for z in (0, -4, -2, -1, 1)]
        else:
            lengths = [length] if length else [size, _SPARSE * size, *([MIN_LENGTH] if self.prior else [])]
            cases = [(EFFECT_VARIANCE * size / n, n) for n in dict.fromkeys(lengths)]
            if not self.prior and size == (length or size):
                cases.append((_DENSE_RATE, size))
            if size == MIN_LENGTH:
                cases += [
                    (total / (length or _SPARSE * MIN_LENGTH), length or _SPARSE * MIN_LENGTH)
                    for total in (2, 8)
                ]
        return [(replace(self, usual=float(rate)), n) for rate, n in cases]


def _prior_weight(mean: Any) -> Any:
    """a + b of the Beta prior: uniform at a mean of ½, and of shape ½ for a rare outcome."""
    return 0.5 / (mean * (1 - mean))


@dataclass
class Bernoulli(OneParameter):
    """The null distribution depends mostly on the count of the rarer outcome, so the size is twice that
    count."""

    usual: float = 0.5
    parameter: ClassVar[str] = "probability"
    name, value_cost = "bernoulli", 2e-7

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.before is None:
            self.size_is = "twice the count of the rarer outcome"

    def sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.binomial(widths.astype(np.int64), theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        weight = _prior_weight(centre)
        return rng.beta(centre * weight, (1 - centre) * weight, shape)

    def log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return sums * np.log(new / old) + (counts - sums) * np.log((1 - new) / (1 - old))

    def _unknown_log_ratios(self, runs: Runs, mean: Floats) -> Floats:
        """B(a, b) = Γ(a)·Γ(b)/Γ(a + b), so the Beta integral is three of Gamma's."""
        p, counts = np.clip(mean, _RAREST, 1 - _RAREST), runs.counts()
        weight, trials = _prior_weight(p), counts * np.ones(p.shape)
        log_ratios = self._gamma(runs, runs.sums, p * counts, p * weight)
        log_ratios += self._gamma(runs, counts - runs.sums, (1 - p) * counts, (1 - p) * weight)
        log_ratios -= self._gamma(runs, trials, trials, weight)
        return log_ratios

    def _variance(self, mean: float) -> float:
        return 0.0  # The mean fixes it, so there is nothing to check.

    def _log_likelihood(self, sums: Floats, count: Array | int) -> Floats:
        return _count_log_likelihood(sums, count) + _count_log_likelihood(count - sums, count)

    def check(self, series: Series) -> None:
        series.refuse(lambda x: (x != 0) & (x != 1), "0 or 1")

    def size(self, values: Floats) -> int:
        n, ones = len(values), values.sum()
        return n if self.before else _effective_size(2 * min(ones, n - ones), n)

    def sizes(self, length: int | None) -> list[int]:
        return super().sizes(length) if self.before else calibrated_sizes(MIN_LENGTH, length or MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if self.before:
            return super().nulls(size, length)
        cases = [(size / (2 * n), n) for n in ([length] if length else [size, _SPARSE * size])]
        if size == MIN_LENGTH:
            cases.append((2 / (length or _SPARSE * MIN_LENGTH), length or _SPARSE * MIN_LENGTH))
        if (
            length is None and size < _FEW_OUTCOMES
        ):  # Even odds give this size in a slightly longer series too.
            cases.append((0.5, size + round(size**0.5 / 2)))
        return [(replace(self, usual=p), n) for p, n in cases]


@dataclass
class Exponential(OneParameter):
    """A rate's prior is exponential. The statistic is invariant to scale, so one null distribution serves."""

    name = "exponential"

    def _convert(self, value: float) -> float:
        return 1 / max(value, TINY)

    def sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.gamma(widths, 1 / theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        return rng.exponential(centre, shape)

    def log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return counts * np.log(new / old) - sums * (new - old)

    def _unknown_log_ratios(self, runs: Runs, mean: Floats) -> Floats:
        # A series of zeros has no scale. Give it even durations, which are no evidence of a change.
        counts = runs.counts()
        return self._gamma(runs, counts, np.where(mean > TINY, runs.sums / mean, counts), 1.0)

    def _variance(self, mean: float) -> float:
        return mean**2

    def _log_likelihood(self, sums: Floats, count: Array | int) -> Floats:
        return np.asarray(-count * np.log(np.maximum(sums, TINY) / count))

    def criterion(self, values: Floats) -> Criterion:
        """Durations that were rounded to 0 count as half of the shortest one, or they would be infinitely
        strong evidence."""
        shortest = values.min(initial=values.max(), where=values > 0)
        return super().criterion(np.maximum(values, max(shortest / 2, _LEAST_SHARE * values.mean())))

    def check(self, series: Series) -> None:
        series.refuse(lambda x: x < 0, "a duration: 0 or more")
