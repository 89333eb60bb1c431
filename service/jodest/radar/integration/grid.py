"""The paper's integrator: the literal sum over the multiples of a step that lie in the region."""

import math

import numpy as np

from jodest.core import Array, Caveat, Floats, InvalidInputError, LimitError
from jodest.radar.geometry import Region
from jodest.radar.integration.base import PointwiseIntegrator, Posterior
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_GRID_POINTS = 2_000_000
_MAX_PRECOMPUTED_BYTES = 128e6
_TOLERABLE_DROP = 2.0


class FixedGrid(PointwiseIntegrator):
    method = "fixed_grid"

    def __init__(self, scene: Scene, front: FrontEnd, step: float) -> None:
        self._step, self._points = step, _grid_points(scene.region, step)
        super().__init__(scene, front)
        self.cells = len(self._points)
        self.work = 200 + 0.04 * self.cells * scene.paths * len(scene.energies)
        self._chunks = np.array_split(self._points, math.ceil(self.cells / self.likelihood.chunk))
        fits = self.cells * self.likelihood.point_bytes <= _MAX_PRECOMPUTED_BYTES
        self._echoes = [self.likelihood.echoes_at(chunk) for chunk in self._chunks] if fits else None

    def evaluate(self, frame: Array) -> tuple[Posterior, Floats]:
        outputs = self.likelihood.bank.outputs(frame)
        echoes = self._echoes or map(self.likelihood.echoes_at, self._chunks)
        scores = np.concatenate([self.likelihood.score(chunk, outputs)[0] for chunk in echoes])
        cell = np.where(self.scene.region.half_extent > 0, self._step, 0.0)
        cloud = Posterior(self._points, scores[:, 0] - math.log(self.cells), cell)
        # The literal sum has no spread inside a cell. This trace of one keeps the covariance invertible.
        cloud.covariance += np.diag(1e-12 * cell**2)
        return cloud, scores

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self._points[rng.integers(self.cells, size=count)]

    def caveats(self) -> list[Caveat]:
        """Warns where a target between points would lose more than a couple of nats of log L."""
        scene = self.scene
        strength = scene.paths * scene.energies[-1]
        shift = scene.tolerable_shift(min(_TOLERABLE_DROP / strength, 0.3))
        fine_step = shift / (0.7 * scene.samples_per_metre)
        if self._step <= fine_step:
            return []
        message = (
            f"grid_step_m = {self._step:g} is too coarse for targets that lie between its points: the "
            f"position may be far off, and C_o far below the real error. Use about {fine_step:.2g} m, or "
            "leave grid_step_m out to have the resolution chosen."
        )
        return [Caveat("grid_too_coarse", message)]


def _grid_points(region: Region, step: float) -> Floats:
    if region.volume / step**region.dimensions > MAX_GRID_POINTS or region.diameter / step > MAX_GRID_POINTS:
        raise LimitError(
            f"grid_step_m = {step:g} gives more than the limit of {MAX_GRID_POINTS:,} points. Raise it, "
            "shrink the region, or leave it out to have the resolution chosen."
        )
    axes = [np.zeros(1)] * 3
    for axis in range(region.dimensions):
        centre, half = region.centre[axis], region.half_extent[axis]
        first, last = math.ceil((centre - half) / step - 1e-9), math.floor((centre + half) / step + 1e-9)
        axes[axis] = step * np.arange(first, last + 1) - centre
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    points = points[region.contains(points)]
    if not len(points):
        raise InvalidInputError(
            f"No multiple of grid_step_m = {step:g} lies in the region. Use a smaller step."
        )
    return points
