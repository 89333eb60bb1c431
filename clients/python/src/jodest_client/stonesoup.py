"""Hands radar fixes to the Stone Soup tracker. Needs the `stonesoup` extra."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from jodest_client._errors import InvalidInputError
from jodest_client._types import Result

try:
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import Detection
except ImportError as missing:
    raise ImportError("This module needs Stone Soup: pip install stonesoup") from missing

__all__ = ["to_detection"]


def to_detection(
    result: Result,
    timestamp: datetime,
    *,
    mapping: Sequence[int] | None = None,
    ndim_state: int | None = None,
) -> Detection | None:
    """The fix as a `Detection`, or None under H0.

    `mapping` says where the position's coordinates lie in a state of `ndim_state` numbers. The defaults
    suit constant velocity: (x, ẋ, y, ẏ), and (z, ż) after them in 3-D.

    Each detection has a measurement model of its own, whose noise is the fix's covariance, so a Kalman
    updater gives a vague H1u fix little weight. (It would ignore a `GaussianDetection`'s `covar`.)
    """
    if result.estimate is None:
        return None
    position = result.estimate.position_m
    if position is None:
        raise InvalidInputError(f"The detector {result.detector!r} estimates no position to track.")
    model = LinearGaussian(
        ndim_state=ndim_state or 2 * len(position),
        mapping=tuple(range(0, 2 * len(position), 2) if mapping is None else mapping),
        noise_covar=np.array(result.estimate.covariance_m2),
    )
    metadata = result.model_dump(
        include={"decision", "posterior_cost", "log_likelihood_ratio", "detector", "frame_id"}
    )
    return Detection(
        np.array(position)[:, None], timestamp=timestamp, measurement_model=model, metadata=metadata
    )
