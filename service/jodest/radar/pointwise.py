"""What the fixed grid and the search share: both end with the likelihood at a cloud of points."""

from abc import abstractmethod

from jodest.core import Array, Floats
from jodest.radar.frontend import FrontEnd
from jodest.radar.integrator import Cloud, Integrals, Integrator
from jodest.radar.likelihood import Likelihood
from jodest.radar.scene import Scene


class PointwiseIntegrator(Integrator):
    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        self.scene, self.likelihood = scene, Likelihood(scene, front)

    @abstractmethod
    def evaluate(self, frame: Array) -> tuple[Cloud, Floats]:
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
