"""What the `robust` family expects of a series before seeing it. Sizes are in units of the innovations."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jodest.core import Floats

KINDS = ("level", "slope", "level_and_slope", "spread")
KIND_WEIGHTS = np.array([0.66, 0.13, 0.05, 0.16])

# The noise is AR(2). Each row is φ₁, φ₂, the weight under H0, and the weight under H1. The weights of H0
# make false alarms about equally frequent in every kind of noise, as a least favourable prior does.
_NOISE = np.array(
    [
        (-0.6, 0.0, 0.01, 0.01),
        (-0.25, 0.0, 0.02, 0.05),
        (0.0, 0.0, 0.19, 0.60),
        (0.2, 0.0, 0.07, 0.12),
        (0.4, 0.0, 0.09, 0.06),
        (0.55, 0.0, 0.09, 0.04),
        (0.7, 0.0, 0.09, 0.03),
        (0.82, 0.0, 0.10, 0.03),
        (0.92, 0.0, 0.07, 0.02),
        (0.9999, 0.0, 0.07, 0.02),  # A random walk.
        (0.2, 0.3, 0.06, 0.005),
        (0.4, 0.35, 0.10, 0.01),
        (0.55, 0.35, 0.04, 0.005),
    ]
)
COEFFICIENTS, NULL_WEIGHTS, CHANGE_WEIGHTS = _NOISE[:, :2], _NOISE[:, 2], _NOISE[:, 3]
PERSISTENCE = COEFFICIENTS.sum(axis=1)
NULL_LINE_WEIGHTS = np.array([0.3, 0.35, 0.35])
"""Under H0 the line is flat, or slopes, or has a faint slope of a few standard errors."""
FAINT_SLOPE = 3.0
"""In standard errors. Such a slope is the easiest to take for a step."""
CHANGE_TREND_WEIGHT = 0.25
"""The chance of a trend beside a change of level."""
SHOCK_WEIGHT = 0.1
"""The chance that under H0 one innovation is outsized, and dies away like any other."""
FADING = 0.85
"""Above this persistence a shock lasts so long that it is a step."""
LARGEST_SIZE_PENALTY = 5.0
"""The most log evidence that a change loses for being larger than expected."""
SHORTEST_SEGMENT = 3
"""Anything shorter is a spike."""
_STEP_DEVIATIONS, _MOST_VARIANCE = 3.0, 16.0
_TRENDS_IN_SERIES = 4


class Ramp(NamedTuple):
    """A change of level in `width` equal moves, of which the first `lead` come before τ."""

    width: int
    lead: int
    weight: float


_RAMPS = (Ramp(1, 0, 0.93), Ramp(2, 1, 0.02), Ramp(5, 2, 0.02), Ramp(12, 2, 0.03))
WIDEST_RAMP = _RAMPS[-1].width


@lru_cache
def ramps(length: int) -> list[Ramp]:
    """The step, and the ramps that are too short to pass for a trend."""
    short = [ramp for ramp in _RAMPS if _TRENDS_IN_SERIES * ramp.width <= length]
    total = sum(ramp.weight for ramp in short)
    return [ramp._replace(weight=ramp.weight / total) for ramp in short]


def _first_deviations() -> tuple[Floats, Floats, Floats]:
    first, second = COEFFICIENTS.T
    correlation, given_one = first / (1 - second), (1 - second**2) ** -0.5
    return given_one / np.sqrt(1 - correlation**2), given_one, correlation


FIRST_DEVIATIONS = _first_deviations()
"""For each noise: its standard deviation, that of a value given one before it, and their correlation."""
STEP_SIZES = _STEP_DEVIATIONS * np.minimum(FIRST_DEVIATIONS[0], _MOST_VARIANCE**0.5)
"""For each noise, three standard deviations of it; up to a limit, since a random walk's has none."""


def slope_sizes(length: int) -> Floats:
    """A trend, or a change of it, that adds up to a step over a quarter of the series."""
    return np.asarray(_TRENDS_IN_SERIES * STEP_SIZES / length)
