"""What the fixed grid and the search share: both end with the likelihood at a cloud of points."""

from abc import abstractmethod

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.integration.base import Cloud, Integrals, Integrator
from jodest.radar.likelihood import Likelihood
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene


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
