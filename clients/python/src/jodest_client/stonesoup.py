"""Hands radar detections to the Stone Soup tracker. Needs the `stonesoup` extra."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from jodest_client._errors import InvalidInputError
from jodest_client._types import Detection as Target
from jodest_client._types import Result

try:
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import Detection
except ImportError as missing:
    raise ImportError("This module needs Stone Soup: pip install stonesoup") from missing

__all__ = ["to_detection", "to_detections"]


def to_detections(
    result: Result,
    timestamp: datetime,
    *,
    mapping: Sequence[int] | None = None,
    velocity_mapping: Sequence[int] | None = None,
    ndim_state: int | None = None,
) -> set[Detection]:
    """Every target of a result, as the set of `Detection`s that a tracker takes. It is empty under H0.

    `mapping` and `velocity_mapping` say where the position's and the velocity's coordinates lie in a state of
    `ndim_state` numbers. The defaults suit constant velocity: (x, ẋ, y, ẏ), and (z, ż) after them in 3-D.
    If you give `mapping` alone, a measured velocity is left out, since its place in your state is unknown.

    Each detection has a measurement model of its own, whose noise is the estimate's covariance, so a Kalman
    updater gives a vague H1u estimate little weight. (It would ignore a `GaussianDetection`'s `covar`.)
    """
    targets: Sequence[Result | Target] = result.detections or [result]
    return {
        _converted(target, result, timestamp, mapping, velocity_mapping, ndim_state)
        for target in targets
        if target.detected
    }


def to_detection(
    result: Result,
    timestamp: datetime,
    *,
    mapping: Sequence[int] | None = None,
    velocity_mapping: Sequence[int] | None = None,
    ndim_state: int | None = None,
) -> Detection | None:
    """The strongest target alone, or None under H0. The arguments are those of `to_detections`."""
    if not result.detected:
        return None
    return _converted(result, result, timestamp, mapping, velocity_mapping, ndim_state)


def _converted(
    target: Result | Target,
    result: Result,
    timestamp: datetime,
    mapping: Sequence[int] | None,
    velocity_mapping: Sequence[int] | None,
    ndim_state: int | None,
) -> Detection:
    estimate = target.estimate
    if estimate is None or estimate.position_m is None:
        raise InvalidInputError(f"The detector {result.detector!r} estimates no position to track.")
    measured, covariance = estimate.position_m, estimate.covariance_m2
    size = 2 * len(measured)
    if mapping is None:
        mapping, velocity_mapping = range(0, size, 2), velocity_mapping or range(1, size, 2)
    if estimate.velocity_m_s is not None and velocity_mapping is not None:
        measured, covariance = measured + estimate.velocity_m_s, estimate.state_covariance
        mapping = [*mapping, *velocity_mapping]
    model = LinearGaussian(
        ndim_state=ndim_state or size, mapping=tuple(mapping), noise_covar=np.array(covariance)
    )
    metadata = target.model_dump(include={"decision", "posterior_cost", "log_likelihood_ratio"})
    metadata |= result.model_dump(include={"detector", "frame_id"})
    return Detection(
        np.array(measured)[:, None], timestamp=timestamp, measurement_model=model, metadata=metadata
    )
