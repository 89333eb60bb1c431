"""What a parametric family provides to the model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jodest.changepoint.segmentation import Gain, LogLikelihood, prefix_sums
from jodest.changepoint.series import MAX_LENGTH, MIN_LENGTH, Series
from jodest.core import Array, Caveat, Floats

EFFECT_VARIANCE = 4.0
"""g: the prior variance of an unknown level, in units of one value's variance."""
TINY = 1e-200
"""Stands for 0 in a logarithm or a denominator."""
_SINGLE = np.ones((1, 1))
_LEAST_RESIDUAL = 1e-12
"""Of the total squares: what is left of a subtraction from them is good to no more."""

# Close where log γ bends against log n, wide where it has settled on a line.
_CALIBRATED = (10, 13, 18, 26, 40, 64, 128, 256, 1024, 4096, 16384, 65536, 2**18, 2**20, 10**7)


def calibrated_sizes(smallest: int, largest: int) -> list[int]:
    """The sizes at which thresholds are set, to cover that range."""
    return sorted({smallest, largest, *(size for size in _CALIBRATED if smallest < size < largest)})


class Explanation(NamedTuple):
    """What a family makes of a series that is cut at its changes."""

    laws: list[dict[str, Any]]
    """Each segment's parameters, known or estimated."""
    warnings: list[Caveat]
    unsettled: bool
    """Whether the segments vary enough within themselves to be worth a search for more changes."""


@dataclass(slots=True)
class Runs:
    """A batch of series, each cut into runs that are known by their sufficient statistics.

    Data are runs of one value. Longer runs let a calibration stand in for millions of values.
    """

    sums: Floats
    """(batch, runs), or (batch, runs, dimensions)."""
    widths: Floats | None = None
    """The values in each run; None for one."""
    scatter: Floats | None = None
    """Gaussian runs: the squares about each run's own mean."""

    def __len__(self) -> int:
        return int(self.sums.shape[1])

    def sizes(self) -> Floats:
        """The values in each run."""
        return np.ones(len(self)) if self.widths is None else self.widths

    def counts(self) -> Floats:
        """`sizes` as a row that broadcasts against `sums`."""
        return _SINGLE if self.widths is None else self.widths[None]

    def length(self) -> float:
        """The values in all the runs."""
        return float(self.sums.shape[1] if self.widths is None else self.widths.sum())


@dataclass(frozen=True, slots=True)
class Criterion:
    """What the search for several changes needs of one series."""

    sums: Floats
    """The prefix sums of the values' sufficient statistics, as a batch of one."""
    log_likelihood: LogLikelihood
    shortest: int = 2
    """The fewest values in a segment."""
    squares: float | None = None
    """The total sum of squares, where the log-likelihood is Gaussian and its variance only a guess."""
    parameters: int = 1
    """How many a change moves."""

    def adjusted(self, gain: Gain, edges: Array) -> Gain:
        """The gain that is as rare under one parameter and a known variance."""
        residual, degrees = 0.0, max(self.sums[0, 1:].size - self.parameters * (len(edges) - 1), 1)
        if self.squares is not None:
            explained = 2 * self.log_likelihood(np.diff(self.sums[0, edges], axis=0), np.diff(edges)).sum()
            residual = max(self.squares - explained, _LEAST_RESIDUAL * self.squares, TINY)

        def adjusted(start: Array, split: Array, stop: Array) -> Floats:
            gains = np.maximum(gain(start, split, stop), 0.0)
            if residual:  # Student's test, with the variance estimated from the residuals.
                gains = degrees / 2 * np.log1p(2 * gains / residual)
            if (half := (self.parameters - 1) / 2) > 0:  # The tail of χ², by Chernoff's bound.
                gains = np.where(
                    gains > half, gains - half - half * np.log(gains / half + TINY), gains * TINY
                )
            return np.asarray(gains)

        return adjusted


class Family(ABC):
    """A distribution of the values, and a prior on what a change does to it."""

    name: str
    first_tau: int = 1
    """0 where `before` is known, so that the whole series may have changed."""
    dimensions: int = 1
    min_length: int = MIN_LENGTH
    value_cost: float = 7e-8
    """Rough CPU seconds to draw and score one run."""
    bytes_per_value: int = 88
    """The most memory that simulating or examining takes, for each number in the series."""
    horizon: tuple[int, float] | None = None
    """For dependent values, which are not drawn in runs: how many values around a change matter, and the
    log L that each later one adds."""
    simulated_changes: str = "one change of a size and at a location drawn from the prior"
    size_is: str = "length"

    @abstractmethod
    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        """`changed`, shape (batch, runs), marks the runs that follow the change."""

    @abstractmethod
    def log_ratios(self, runs: Runs) -> Floats:
        """log L(X|τ) for a change before each run from `first_tau` on, as a new C-ordered array."""

    @abstractmethod
    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        """`edges` are 0, the split of each change, and the length."""

    @abstractmethod
    def criterion(self, values: Floats) -> Criterion:
        """For the search."""

    @abstractmethod
    def after_changes(self, count: int) -> "Family":
        """The family of the next change after that many, when `before` no longer describes the values."""

    def starts_changed(self, first: Floats, least_gain: float) -> bool:
        """Whether the first of several segments differs from a known `before` already."""
        return self.first_tau == 0 and bool(self.log_ratios(Runs(first[None]))[0, 0] > least_gain)

    def draw_segment(self, rng: np.random.Generator, count: int, index: int) -> Floats:
        """The values that follow `index` changes."""
        return np.asarray(self.draw(rng, np.ones(count), np.full((1, count), index > 0), True).sums[0])

    def level(self, law: dict[str, Any]) -> Any:
        """The mean of a segment with these parameters."""
        return law["mean"]

    def check(self, series: Series) -> None:
        """Refuses a series that this family cannot produce."""
        return

    def size(self, values: Floats) -> int:
        """Selects the thresholds."""
        return len(values)

    def sizes(self, length: int | None) -> list[int]:
        """The sizes to calibrate, for a fixed length or for any."""
        return [length] if length else calibrated_sizes(self.min_length, MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple["Family", int]]:
        """The families and lengths under which α must hold at that size. The first also serves for H1."""
        return [(self, size)]


class KnownPair(Family):
    """The paper's model, with both distributions known: log L(X|τ) = Σ_{t ≥ τ} log h(x_t)/f(x_t).

    A series with several changes switches between the two.
    """

    first_tau = 0
    simulated_changes = "the change from `before` to `after`, at a location drawn from the prior"

    @abstractmethod
    def run_log_ratios(self, runs: Runs) -> Floats:
        """log h/f of each run."""

    @abstractmethod
    def swapped(self) -> "KnownPair":
        """The change back."""

    def log_ratios(self, runs: Runs) -> Floats:
        return from_each_on(self.run_log_ratios(runs))

    def criterion(self, values: Floats) -> Criterion:
        sums = prefix_sums(self.run_log_ratios(Runs(values[None])))
        return Criterion(sums, lambda totals, _: np.maximum(totals, 0.0))

    def after_changes(self, count: int) -> Family:
        return self.swapped() if count % 2 else self

    def starts_changed(self, first: Floats, least_gain: float) -> bool:
        return super().starts_changed(first, 0.0)

    def draw_segment(self, rng: np.random.Generator, count: int, index: int) -> Floats:
        return super().draw_segment(rng, count, index % 2)


def from_each_on(runs: Floats) -> Floats:
    """The total of each run and all that follow it, along the second axis."""
    totals = np.empty(runs.shape)
    np.cumsum(runs[:, ::-1], axis=1, out=totals[:, ::-1])
    return totals


def pick(changed: Array, before: Any, after: Any) -> Floats:
    """A parameter's value in each run."""
    return np.asarray(np.where(changed, after, before), np.float64)
