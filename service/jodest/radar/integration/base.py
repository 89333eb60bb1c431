"""What it means to integrate the likelihood over the region. Three classes do it, each in its regime."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jodest.core import Array, Caveat, Floats
from jodest.radar.signal_model import Scene


class Integrals:
    """For a batch of frames, as views of one row each. Positions are measured from the region's centre."""

    def __init__(self, batch: int, receivers: int, spare: int = 0) -> None:
        self.rows = rows = np.zeros((batch, 17 + receivers + spare))
        self.log_ratio = rows[:, 0]
        self.mean = rows[:, 1:4]
        self.covariance = rows[:, 4:13].reshape(batch, 3, 3)
        self.peak_log_ratio = rows[:, 13]
        self.peak = rows[:, 14:17]
        self.explained = rows[:, 17 : 17 + receivers]
        """R_nᴴ(Q_n + I)⁻¹R_n at the peak, for each receiver, where the noise power is known."""


@dataclass(slots=True)
class Cloud:
    """A posterior as probabilities at the centres of equal cells."""

    points: Floats
    probability: Floats
    cell: Floats


class Integrator(ABC):
    method: ClassVar[str]
    scene: Scene
    cells: int
    """How many pieces the region is cut into, before any refinement for one frame."""
    work: float
    """Roughly the microseconds that one frame takes, from the scene's size alone."""

    @abstractmethod
    def integrate(self, frames: Array) -> Integrals:
        """For whitened frames of shape (batch, receivers, samples)."""

    @abstractmethod
    def cloud(self, frame: Array) -> Cloud:
        """One whitened frame's posterior, for drawing."""

    @abstractmethod
    def gram(self, points: Floats) -> Array:
        """Q_n(θ) for E = 1, with shape (points, receivers, transmitters, transmitters)."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Points from the prior that is integrated over."""
        return self.scene.region.sample(rng, count)

    def caveats(self) -> list[Caveat]:
        return []
