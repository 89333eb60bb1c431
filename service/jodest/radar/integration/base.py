"""What it means to integrate the likelihood over the region: L(X), the posterior mean and its covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jodest._fastmath import HUGE, exp
from jodest._jit import finite_kernel
from jodest.core import Array, Caveat, Floats
from jodest.radar.likelihood import Likelihood, Scores
from jodest.radar.signal_model import Scene

# Where each result starts in a row of `Integrals`.
LOG_RATIO, MEAN, COVARIANCE, PEAK_LOG_RATIO, PEAK, EXPLAINED = 0, 1, 4, 13, 14, 17
# A picture leaves out this share of the posterior on each side.
_OUTSIDE = 1e-4


class Integrals:
    """A batch of frames' results, as views of one row for each. Positions are from the region's centre.

    A row ends with `spare` columns that are the integrator's own.
    """

    __slots__ = "_receivers", "rows"

    def __init__(self, batch: int, receivers: int, spare: int = 0) -> None:
        self.rows, self._receivers = np.zeros((batch, EXPLAINED + receivers + spare)), receivers

    @property
    def log_ratio(self) -> Floats:
        """log L(X)."""
        return self.rows[:, LOG_RATIO]

    @property
    def mean(self) -> Floats:
        """The posterior mean."""
        return self.rows[:, MEAN:COVARIANCE]

    @property
    def covariance(self) -> Floats:
        """The posterior's, with shape (batch, 3, 3)."""
        return self.rows[:, COVARIANCE:PEAK_LOG_RATIO].reshape(-1, 3, 3)

    @property
    def peak_log_ratio(self) -> Floats:
        """The largest log L(X|θ)."""
        return self.rows[:, PEAK_LOG_RATIO]

    @property
    def peak(self) -> Floats:
        """Where log L(X|θ) is largest."""
        return self.rows[:, PEAK:EXPLAINED]

    @property
    def explained(self) -> Floats:
        """R_nᴴ(Q_n + I)⁻¹R_n at the peak, for each receiver."""
        return self.rows[:, EXPLAINED : EXPLAINED + self._receivers]


@dataclass(slots=True)
class Cloud:
    """A posterior as probabilities at the centres of cells, whose widths along the axes are `cell`."""

    points: Floats
    probability: Floats
    cell: Floats


def central_range(values: Floats, probability: Floats) -> tuple[float, float]:
    """The interval that leaves a negligible share of the mass on each side."""
    low, high = np.quantile(values, [_OUTSIDE, 1 - _OUTSIDE], weights=probability, method="inverted_cdf")
    return float(low), float(high)


class Posterior(Cloud):
    """A cloud with its integrals, from each point's log of L(X|θ) times its cell's prior."""

    def __init__(self, points: Floats, log_mass: Floats, cell: Floats) -> None:
        super().__init__(points, np.empty(len(points)), cell)
        self.mean, self.covariance = np.empty(3), np.empty((3, 3))
        axes = np.ascontiguousarray(points.T)
        self.log_ratio = _moments(axes, log_mass, self.probability, self.mean, self.covariance)


class Integrator(ABC):
    """One way to integrate, built for one scene."""

    method: ClassVar[str]
    """The name that a detector's description gives it."""
    statistic_version: ClassVar[int] = 1
    """Rises whenever the method's answers change, so that thresholds are never paired with other answers."""
    scene: Scene
    cells: int
    """How many pieces the region is cut into, before any refinement for one frame."""
    work: float
    """Roughly the microseconds that one frame takes, from the scene's size alone."""
    working_bytes: int
    """The most memory that integrating one frame takes, beside the frame."""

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
        """The warnings that every answer of this integrator carries."""
        return []


class PointwiseIntegrator(Integrator):
    """An integrator that ends with the exact likelihood at a cloud of points."""

    likelihood: Likelihood

    @abstractmethod
    def evaluate(self, frame: Array) -> tuple[Posterior, Scores]:
        """One whitened frame's posterior, and the likelihood at each of its points."""

    def cloud(self, frame: Array) -> Cloud:
        return self.evaluate(frame)[0]

    def gram(self, points: Floats) -> Array:
        return self.likelihood.gram(points)

    def integrate(self, frames: Array) -> Integrals:
        integrals = Integrals(*frames.shape[:2])
        for row, frame in zip(integrals.rows, frames, strict=True):
            cloud, scores = self.evaluate(frame)
            best = _highest(scores.max_log_ratio, cloud.probability)
            row[LOG_RATIO], row[PEAK_LOG_RATIO] = cloud.log_ratio, scores.max_log_ratio[best]
            row[MEAN:COVARIANCE], row[COVARIANCE:PEAK_LOG_RATIO] = cloud.mean, cloud.covariance.ravel()
            row[PEAK:EXPLAINED], row[EXPLAINED:] = cloud.points[best], scores.explained[:, best]
        return integrals


@finite_kernel
def _highest(log_ratios: Floats, probability: Floats) -> int:
    """The place of the largest ratio among the points that lie in the region."""
    best, top = 0, -HUGE
    for p in range(len(log_ratios)):
        if log_ratios[p] > top and probability[p] > 0:
            best, top = p, log_ratios[p]
    return best


@finite_kernel
def _moments(axes: Floats, log_mass: Floats, probability: Floats, mean: Floats, covariance: Floats) -> float:
    """Returns log Σ mass. The second moments are centred, since E‖θ‖² − ‖θ̂‖² would cancel."""
    points, peak, total = len(log_mass), log_mass[0], 0.0
    for p in range(points):
        peak = log_mass[p] if log_mass[p] > peak else peak
    for p in range(points):
        probability[p] = exp(log_mass[p] - peak)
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
