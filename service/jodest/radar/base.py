"""What the radar's two engines share as a `Model`: the background, coordinates, and the estimate's forms."""

from abc import abstractmethod
from dataclasses import fields
from typing import Any

import numpy as np

from jodest.core import Array, Cost, Evidence, Floats, InvalidInputError, Model, Trials
from jodest.radar.clutter import split_background
from jodest.radar.geometry import Geodetic, Region, geodetic_position
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.finder import MAX_TARGETS

# Recorded frames are scored this many at a time, which bounds the memory.
_RECORDED_BATCH = 64


class BaseRadarModel(Model):
    """θ is the position, followed by the velocity if targets move. The cost counts the position alone.

    Inside a model, positions are measured from the region's centre.
    """

    data_kind = "iq"
    detections_are = "targets"
    max_detections = MAX_TARGETS
    has_tail_trials = True
    estimates_position = True

    def __init__(self, region: Region, origin: Geodetic | None, cost: Cost) -> None:
        self.cost, self._origin = cost, origin
        self._centre, self._dimensions = region.centre, region.dimensions
        self._held_out: Array | None = None

    def label(self, theta: Array) -> dict[str, Any]:
        values, size = theta.tolist(), self._dimensions
        label: dict[str, Any] = {"position_m": values[:size]}
        if len(values) > size:
            label["velocity_m_s"] = values[size:]
        if self._origin is not None:
            label |= geodetic_position([*values[:size], float(self._centre[2])][:3], self._origin)
        return label

    def recorded_trials(self) -> Trials | None:
        if self._held_out is None:
            return None
        batches = np.array_split(self._held_out, -(-len(self._held_out) // _RECORDED_BATCH))
        scored = [self._checked_evidence(batch) for batch in batches]
        columns = (
            np.concatenate([getattr(each, field.name) for each in scored]) for field in fields(Evidence)
        )
        return Trials.of(Evidence(*columns))

    @abstractmethod
    def _checked(self, frame: Array) -> Array:
        """A user's frame as the engine takes it. Raises `InvalidInputError` where it cannot be scored."""

    def _checked_evidence(self, frames: Array) -> Evidence:
        """`evidence` for frames that came from `_checked`."""
        return self.evidence(frames)

    def _learning_frames(self, background: Array | None) -> Array | None:
        """The background's frames to learn from. The others are held out for `recorded_trials`."""
        if background is None:
            return None
        frames = []
        for index, frame in enumerate(background):
            try:
                frames.append(self._checked(frame))
            except InvalidInputError as error:
                raise InvalidInputError(f"Background frame {index}: {error}") from None
        learning, self._held_out = split_background(np.array(frames))
        return learning

    def _absolute(self, states: Floats) -> Floats:
        """With positions in the user's coordinates."""
        shifted = states.copy()
        shifted[..., : self._dimensions] += self._centre[: self._dimensions]
        return shifted

    def _evidence_of(
        self, log_ratio: Floats, peak_log_ratio: Floats, means: Floats, modes: Floats, cost: Floats
    ) -> Evidence:
        """From each frame's posterior mean and mode: C(mode|X) = C_o + ‖mode − mean‖²."""
        ml_cost = cost + ((modes - means)[:, : self._dimensions] ** 2).sum(axis=1)
        return Evidence(
            log_ratio, self._absolute(means), cost, peak_log_ratio, self._absolute(modes), ml_cost
        )


def estimate_of(peak: Peak, maximum_likelihood: bool) -> tuple[Floats, Floats]:
    """The Bayes estimate or the GLRT's, and the posterior's second moment about it."""
    if not maximum_likelihood:
        return peak.mean, peak.covariance
    offset = peak.peak - peak.mean
    return peak.peak, peak.covariance + np.outer(offset, offset)
