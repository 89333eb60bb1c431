"""A posterior as a small picture: probabilities on a grid over the ground, where the mass is."""

from typing import Any

import numpy as np

from jodest.core import Floats
from jodest.radar.integration.base import Cloud

_SIDE = 64
_OUTSIDE = 1e-4


def central_range(values: Floats, probability: Floats) -> tuple[float, float]:
    """The interval that leaves a negligible share of the mass on each side."""
    low, high = np.quantile(values, [_OUTSIDE, 1 - _OUTSIDE], weights=probability, method="inverted_cdf")
    return float(low), float(high)


def posterior_map(cloud: Cloud, centre: Floats) -> dict[str, Any]:
    probability = cloud.probability
    x, y = (_edges(cloud.points[:, axis], probability, cloud.cell[axis]) for axis in range(2))
    mass, _, _ = np.histogram2d(cloud.points[:, 1], cloud.points[:, 0], (y, x), weights=probability)
    return {
        "kind": "map",
        "x_m": (x[[0, -1]] + centre[0]).tolist(),
        "y_m": (y[[0, -1]] + centre[1]).tolist(),
        "probability": (mass / mass.sum()).round(9).tolist(),
    }


def _edges(values: Floats, probability: Floats, cell: float) -> Floats:
    """A bin holds a whole number of cells, or the picture would show stripes."""
    low, high = central_range(values, probability)
    cells = round((high - low) / cell) + 1
    per_bin = -(-cells // _SIDE)
    return np.asarray(low - cell / 2 + per_bin * cell * np.arange(-(-cells // per_bin) + 1))
