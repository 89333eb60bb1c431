"""Independent values with one parameter: Poisson counts, Bernoulli outcomes and exponential durations.

An unknown parameter has a conjugate prior centred on `before` where that is known, else on the series' mean.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import (
    Blocks,
    Explanation,
    Family,
    from_each_on,
    pick,
)
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.lengths import MIN_LENGTH
from jodest.changepoint.sides import summarise_sides
from jodest.core import Array, Floats

TINY = 1e-200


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
    def _unknown_log_ratios(self, blocks: Blocks, mean: Floats) -> Floats:
        """log L(X|τ), with the priors centred on the law of that mean."""

    @abstractmethod
    def _variance(self, mean: float) -> float: ...

    @abstractmethod
    def _divergence(self, mean: float, reference: float) -> float: ...

    def _convert(self, value: float) -> float:
        """The parameter from the mean, and the mean from the parameter."""
        return value

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        centre = self.before or self.usual
        old, new = self._sample_prior(rng, centre, (2, len(changed), 1))
        theta = pick(changed, old if present and self.before is None else centre, self.after or new)
        return Blocks(self._sample(rng, widths, theta).astype(np.float64), widths)

    def log_ratios(self, blocks: Blocks) -> Floats:
        if self.before and self.after:
            return from_each_on(self._log_ratio(blocks.counts(), blocks.sums, self.before, self.after))
        return self._unknown_log_ratios(blocks, self._centre(blocks))

    def _gamma(self, blocks: Blocks, events: Floats, exposure: Floats, shape: Any) -> Floats:
        return gamma_log_ratios(events, exposure, shape, self.first_tau, blocks.runs)

    def _centre(self, blocks: Blocks) -> Floats:
        if self.before:
            return np.full((len(blocks.sums), 1), self._convert(self.before))
        return np.asarray(np.maximum(blocks.sums.sum(axis=1, keepdims=True) / blocks.length(), TINY))

    def explain(self, values: Floats, split: int) -> Explanation:
        sides = summarise_sides(values, split)
        known = self.before, self.after
        laws = [(self._convert(theta) if theta else None, None) for theta in known]
        caveats = diagnostics.autocorrelation(sides) + diagnostics.further_changes(sides, self._divergence)
        caveats += diagnostics.overdispersion(sides, [self._variance(side.mean) for side in sides])
        caveats += diagnostics.law_mismatch(sides, laws)
        before, after = ({self.parameter: known[i] or self._convert(sides[i].mean)} for i in (0, 1))
        return {"before": before, "after": after}, caveats


def effective_size(events: float, largest: int) -> int:
    return min(max(round(events), MIN_LENGTH), largest)
