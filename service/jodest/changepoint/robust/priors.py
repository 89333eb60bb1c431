"""What the `robust` family expects of a series before seeing it. Sizes are in units of the innovations."""

from typing import NamedTuple

import numpy as np

from jodest.core import Floats

KINDS = ("level", "slope", "level_and_slope", "spread")
KIND_WEIGHTS = np.array([0.55, 0.17, 0.08, 0.2])

# The noise is AR(1). The last coefficient stands for a random walk.
COEFFICIENTS = np.array([-0.6, -0.25, 0.0, 0.2, 0.4, 0.55, 0.7, 0.82, 0.92, 0.9999])
COEFFICIENT_WEIGHTS = np.array([0.01, 0.03, 0.3, 0.1, 0.1, 0.1, 0.1, 0.14, 0.06, 0.06])
TREND_WEIGHT = 0.5
SHOCK_WEIGHT = 0.1
"""The chance that under H0 one innovation is outsized, and dies away like any other."""
FADING = 0.85
"""Above this coefficient a shock lasts so long that it is a step."""
DEAREST_SIZE = 5.0
"""The most log evidence that a change loses for being larger than expected."""
SPREAD_SHAPE = 2.0
"""Of the Gamma prior on one over a segment's mean absolute innovation."""
SHORTEST_SEGMENT = 3
"""Anything shorter is a spike."""


class Ramp(NamedTuple):
    """A change of level in `width` equal moves, of which the first `lead` come before τ."""

    width: int
    lead: int
    weight: float


_RAMPS = (Ramp(1, 0, 0.64), Ramp(2, 1, 0.12), Ramp(5, 2, 0.12), Ramp(12, 2, 0.12))


def ramps(length: int) -> list[Ramp]:
    """The step, and the ramps that are too short to pass for a trend."""
    short = [ramp for ramp in _RAMPS if 4 * ramp.width <= length]
    total = sum(ramp.weight for ramp in short)
    return [ramp._replace(weight=ramp.weight / total) for ramp in short]


def step_size(coefficient: Floats) -> Floats:
    """Three deviations of the noise, up to a limit, since a random walk's has none."""
    return np.asarray(3.0 / np.sqrt(np.maximum(1 - coefficient**2, 0.06)))


def slope_size(coefficient: Floats, length: int) -> Floats:
    """A trend, or a change of it, that adds up to a step over a quarter of the series."""
    return 4 * step_size(coefficient) / length
