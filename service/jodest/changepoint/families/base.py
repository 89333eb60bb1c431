"""What a family of laws provides to the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jodest.changepoint.lengths import MAX_LENGTH, MIN_LENGTH, calibrated_sizes
from jodest.changepoint.posterior import Posterior
from jodest.core import Array, Caveat, Floats

EFFECT_VARIANCE = 4.0
"""g: the prior variance of an unknown level, in units of one value's variance."""

Explanation: TypeAlias = tuple[dict[str, Any], list[Caveat]]
"""The estimate's `before` and `after`, and the ways in which the data contradict the family."""


@dataclass(frozen=True, slots=True)
class Blocks:
    """A batch of series, each cut into runs that are known by their sufficient statistics.

    Data are runs of one value. Longer runs let a calibration stand in for millions of values.
    """

    sums: Floats
    """(batch, runs), or (batch, runs, dimensions)."""
    widths: Floats | None = None
    """The values in each run; None for one."""
    scatter: Floats | None = None
    """Gaussian runs: the squares about each run's own mean."""

    @property
    def runs(self) -> int:
        return int(self.sums.shape[1])

    def sizes(self) -> Floats:
        return np.ones(self.runs) if self.widths is None else self.widths

    def counts(self) -> Floats:
        """`sizes` as a row that broadcasts against `sums`."""
        return np.ones((1, 1)) if self.widths is None else self.widths[None]

    def length(self) -> float:
        return float(self.runs if self.widths is None else self.widths.sum())


@dataclass(frozen=True, slots=True)
class Reading:
    """One user's series, scored."""

    posterior: Posterior
    explain: Callable[[int], Explanation]
    """Takes the number of observed values before the change."""


class Family(ABC):
    name: str
    first_tau: int = 1
    margin: int = 0
    """Further places at each end where no change can be."""
    dimensions: int = 1
    min_length: int = MIN_LENGTH
    value_cost: float = 7e-8
    """Rough CPU seconds to draw and score one run."""
    draws_runs: bool = True
    """Whether `draw` takes widths above one."""
    horizon: tuple[int, float] | None = None
    """Otherwise: how many values around a change matter, and the log L that each later one adds."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        """`changed`, shape (batch, runs), marks the runs that follow the change."""

    @abstractmethod
    def log_ratios(self, blocks: Blocks) -> Floats:
        """log L(X|τ) for a change before each run from `first_tau` on, as a new C-ordered array."""

    def read(self, values: Floats, positions: Array | None, weights: Floats | None) -> Reading:
        """`positions` are the indices as sent, where gaps were dropped; `weights` are the prior of τ."""
        posterior = Posterior.of(self.log_ratios(Blocks(values[None])), weights)
        return Reading(posterior, lambda split: self.explain(values, split))

    def explain(self, values: Floats, split: int) -> Explanation:
        raise NotImplementedError

    def forbidden(self, values: Floats) -> tuple[Array, str] | None:
        """Marks the values that these laws cannot produce, and says what they can."""
        return None

    def size(self, values: Floats) -> int:
        """Selects the thresholds."""
        return len(values)

    def sizes(self, length: int | None) -> list[int]:
        """The sizes to calibrate, for a fixed length or for any."""
        return [length] if length else calibrated_sizes(self.min_length, MAX_LENGTH)

    def nulls(self, size: int, length: int | None) -> list[tuple["Family", int]]:
        """The laws and lengths under which α must hold at that size. The first also serves for H1."""
        return [(self, size)]


def from_each_on(runs: Floats) -> Floats:
    """The total of each run and all that follow it, along the second axis."""
    totals = np.empty(runs.shape)
    np.cumsum(runs[:, ::-1], axis=1, out=totals[:, ::-1])
    return totals


def pick(changed: Array, before: Any, after: Any) -> Floats:
    return np.asarray(np.where(changed, after, before), np.float64)
