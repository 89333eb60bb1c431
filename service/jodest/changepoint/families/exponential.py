"""A change in the rate of independent exponential durations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.changepoint.diagnostics import scale_divergence
from jodest.changepoint.families.base import Blocks
from jodest.changepoint.families.one_parameter import TINY, OneParameter
from jodest.core import Array, Floats


@dataclass
class Exponential(OneParameter):
    """A rate's prior is exponential. The statistic is invariant to scale, so one null law serves."""

    name = "exponential"

    def _convert(self, value: float) -> float:
        return 1 / max(value, TINY)

    def _sample(self, rng: np.random.Generator, widths: Floats, theta: Floats) -> Array:
        return rng.gamma(widths, 1 / theta)

    def _sample_prior(self, rng: np.random.Generator, centre: float, shape: tuple[int, ...]) -> Floats:
        return rng.exponential(centre, shape)

    def _log_ratio(self, counts: Floats, sums: Floats, old: float, new: float) -> Any:
        return counts * np.log(new / old) - sums * (new - old)

    def _unknown_log_ratios(self, blocks: Blocks, mean: Floats) -> Floats:
        # A series of zeros has no scale. Give it even durations, which are no evidence of a change.
        counts = blocks.counts()
        return self._gamma(blocks, counts, np.where(mean > TINY, blocks.sums / mean, counts), 1.0)

    def _variance(self, mean: float) -> float:
        return mean**2

    def _divergence(self, mean: float, reference: float) -> float:
        return scale_divergence(mean, reference)

    def forbidden(self, values: Floats) -> tuple[Array, str]:
        return values < 0, "a duration: 0 or more"
