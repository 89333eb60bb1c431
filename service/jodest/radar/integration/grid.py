"""The paper's integrator: the literal sum over the multiples of a step that lie in the region."""

import math

import numpy as np

from jodest.core import Array, Caveat, Floats, InvalidInputError, LimitError
from jodest.radar.geometry import Region
from jodest.radar.integration.base import PointwiseIntegrator, Posterior
from jodest.radar.likelihood import Likelihood, Scores
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_GRID_POINTS = 2_000_000
_MAX_STORED_DELAYS = 2**24
# In a fine enough grid, a target between points loses at most these nats, and this share of its energy.
_TOLERABLE_DROP, _TOLERABLE_LOSS = 2.0, 0.3
# The typical change of a bistatic range between a point and the nearest on the grid, in steps.
_RANGE_PER_STEP = 0.7
# The literal sum has no spread inside a cell. This share of one keeps the covariance invertible.
_TRACE_OF_SPREAD = 1e-12
# A multiple of the step on the region's edge belongs to it, however the division was rounded.
_ROUNDING = 1e-9
# A fit to measured scenes, in microseconds: each frame, and each path at one point and energy.
_FRAME_WORK, _PATH_WORK = 200, 0.02


class FixedGrid(PointwiseIntegrator):
    """The prior is uniform on the grid's points."""

    method = "fixed_grid"

    def __init__(self, scene: Scene, front: FrontEnd, step: float) -> None:
        self.scene, self._step, self._points = scene, step, _grid_points(scene.region, step)
        self.likelihood, self.cells = Likelihood(scene, front), len(self._points)
        self.work = _FRAME_WORK + _PATH_WORK * self.cells * scene.paths * len(scene.energies)
        self.working_bytes = self.likelihood.working_bytes(self.cells)
        self._chunks = np.array_split(self._points, math.ceil(self.cells / self.likelihood.chunk))
        fits = self.cells * scene.paths <= _MAX_STORED_DELAYS
        self._delays = [self.likelihood.delays_at(chunk) for chunk in self._chunks] if fits else None

    def evaluate(self, frame: Array) -> tuple[Posterior, Scores]:
        outputs = self.likelihood.bank.outputs(frame)
        delays = self._delays or map(self.likelihood.delays_at, self._chunks)
        scores = Scores.joined([self.likelihood.score(outputs, chunk) for chunk in delays])
        cell = np.where(self.scene.region.half_extent > 0, self._step, 0.0)
        cloud = Posterior(self._points, scores.log_ratio - math.log(self.cells), cell)
        cloud.covariance += np.diag(_TRACE_OF_SPREAD * cell**2)
        return cloud, scores

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self._points[rng.integers(self.cells, size=count)]

    def caveats(self) -> list[Caveat]:
        """Warns where a target between points would lose more than a couple of nats of log L."""
        scene = self.scene
        strength = scene.paths * scene.energies[-1]
        shift = scene.tolerable_shift(min(_TOLERABLE_DROP / strength, _TOLERABLE_LOSS))
        fine_step = shift / (_RANGE_PER_STEP * scene.samples_per_metre)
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
        first = math.ceil((centre - half) / step - _ROUNDING)
        last = math.floor((centre + half) / step + _ROUNDING)
        axes[axis] = step * np.arange(first, last + 1) - centre
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    points = points[region.contains(points)]
    if not len(points):
        raise InvalidInputError(
            f"No multiple of grid_step_m = {step:g} lies in the region. Use a smaller step."
        )
    return points
