"""What the `robust` family expects of a series before seeing it. Sizes are in units of the innovations."""

import numpy as np

from jodest.core import Floats

KINDS = ("level", "slope", "level_and_slope", "spread")
KIND_WEIGHTS = np.array([0.5, 0.2, 0.1, 0.2])

# The noise is AR(1). The last coefficient stands for a random walk.
COEFFICIENTS = np.array([-0.6, -0.25, 0.0, 0.2, 0.4, 0.55, 0.7, 0.82, 0.92, 0.9999])
COEFFICIENT_WEIGHTS = np.array([0.01, 0.03, 0.3, 0.1, 0.1, 0.08, 0.08, 0.08, 0.07, 0.15])
TREND_WEIGHT = 0.5
SHOCK_WEIGHT = 0.3
"""The chance that under H0 one innovation is outsized, and dies away like any other."""
SPREAD_SHAPE = 2.0
"""Of the Gamma prior on one over a segment's mean absolute innovation."""
SHORTEST_SEGMENT = 3
"""Anything shorter is a spike."""


def step_size(coefficient: Floats) -> Floats:
    """Three deviations of the noise, up to a limit, since a random walk's has none."""
    return np.asarray(3.0 / np.sqrt(np.maximum(1 - coefficient**2, 0.06)))


def slope_size(coefficient: Floats, length: int) -> Floats:
    """A trend, or a change of it, that adds up to a step over a quarter of the series."""
    return 4 * step_size(coefficient) / length
