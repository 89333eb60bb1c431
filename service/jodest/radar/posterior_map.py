"""A posterior as a small picture: probabilities on a grid over the ground, where the mass is."""

from typing import Any

import numpy as np

from jodest.core import Floats
from jodest.radar.integration.base import Cloud, central_range

_SIDE = 64
# A mean squared distance within this factor of C_o looks the same in a picture.
_MISMATCH = 1.5
_GAUSSIAN_REACH = 4.0


def matching(cloud: Cloud, mean: Floats, covariance: Floats) -> Cloud:
    """The search's posterior if it has about these moments, and otherwise the Gaussian that has them.

    The search knows nothing of other targets, of correlated errors or of a covariance that was widened.
    """
    size = len(mean)
    offsets = cloud.points[:, :size] - mean
    if 1 / _MISMATCH < cloud.probability @ np.vecdot(offsets, offsets) / np.trace(covariance) < _MISMATCH:
        return cloud
    cell = np.append(2 * _GAUSSIAN_REACH * np.sqrt(np.diag(covariance)[:2]) / (_SIDE - 1), 0.0)
    offsets = (np.indices((_SIDE, _SIDE, 1)).reshape(3, -1).T - (_SIDE - 1) / 2) * cell
    distances = np.vecdot(offsets[:, :2], np.linalg.solve(covariance[:2, :2], offsets[:, :2].T).T)
    density = np.exp((distances.min() - distances) / 2)
    return Cloud(offsets + np.append(mean[:2], 0.0), density / density.sum(), cell)


def posterior_map(cloud: Cloud, centre: Floats) -> dict[str, Any]:
    """The reply's `posterior`, for a cloud whose points are measured from `centre`."""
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
