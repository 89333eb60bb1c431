"""What it means to integrate the likelihood over the region. Three classes do it, each in its regime."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Caveat, Floats
from jodest.radar.likelihood import Likelihood
from jodest.radar.preprocessing import FrontEnd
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


class Posterior(Cloud):
    """A cloud with its integrals, from each point's log of L(X|θ) times its cell's prior."""

    def __init__(self, points: Floats, log_mass: Floats, cell: Floats) -> None:
        super().__init__(points, np.empty(len(points)), cell)
        self.mean, self.covariance = np.empty(3), np.empty((3, 3))
        axes = np.ascontiguousarray(points.T)
        self.log_ratio = _moments(axes, log_mass, self.probability, self.mean, self.covariance)


class PointwiseIntegrator(Integrator):
    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        self.scene, self.likelihood = scene, Likelihood(scene, front)

    @abstractmethod
    def evaluate(self, frame: Array) -> tuple[Posterior, Floats]:
        """The posterior, and `Likelihood.score`'s columns for each of its points."""

    def cloud(self, frame: Array) -> Cloud:
        return self.evaluate(frame)[0]

    def gram(self, points: Floats) -> Array:
        return self.likelihood.gram(points)

    def integrate(self, frames: Array) -> Integrals:
        integrals = Integrals(*frames.shape[:2])
        for b, frame in enumerate(frames):
            cloud, scores = self.evaluate(frame)
            integrals.log_ratio[b], integrals.mean[b] = cloud.log_ratio, cloud.mean
            integrals.covariance[b] = cloud.covariance
            best = scores[:, 1].argmax()
            integrals.peak[b] = cloud.points[best]
            integrals.peak_log_ratio[b], integrals.explained[b] = scores[best, 1], scores[best, 2:]
        return integrals


@finite_kernel
def _moments(axes: Floats, log_mass: Floats, probability: Floats, mean: Floats, covariance: Floats) -> float:
    """Returns log Σ mass. The second moments are centred, since E‖θ‖² − ‖θ̂‖² would cancel."""
    points, peak, total = len(log_mass), log_mass[0], 0.0
    for p in range(points):
        peak = log_mass[p] if log_mass[p] > peak else peak
    for p in range(points):
        probability[p] = np.exp(max(log_mass[p] - peak, -200.0))
        total += probability[p]
    for p in range(points):
        probability[p] /= total
    for i in range(3):
        moment = 0.0
        for p in range(points):
            moment += probability[p] * axes[i, p]
        mean[i] = moment
        for j in range(i + 1):
            moment = 0.0
            for p in range(points):
                moment += probability[p] * (axes[i, p] - mean[i]) * (axes[j, p] - mean[j])
            covariance[i, j] = covariance[j, i] = moment
    return float(peak + np.log(total))
