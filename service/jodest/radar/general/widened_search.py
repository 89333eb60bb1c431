"""Places a target whose paths' delays may each be off by much of a main lobe.

The likelihood without errors then peaks where only a few paths meet. Here each path may take its echo from a
nearby delay, at the cost of that error's Gaussian log density, and the usual search runs on those scores. Its
best cell, with each path's error, is where the joint fit of the state and the sites' errors starts.
"""

import math
from collections.abc import Callable

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general.beams import Beams
from jodest.radar.general.posterior import Diffuse, Posterior
from jodest.radar.general.range_doppler import Grid
from jodest.radar.general.scene import ERROR_DEVIATIONS, RESOLUTION_PHASE, GeneralScene
from jodest.radar.general.search import Search
from jodest.radar.targets.echo_model import Peak

TOLERABLE_LOSS = 0.15
"""Errors that lose less than this share of an echo's energy leave the ordinary search good enough."""
# Cells that are further apart than this share of the region's diameter lie on a ridge, whatever their φ.
_FAR_SHARE = 0.2


def needs_widening(scene: GeneralScene) -> bool:
    """Whether the sites' errors are large, and there are paths enough for them to disagree."""
    return scene.paths > 1 and scene.site_std_m.max() > scene.tolerable_range_error(TOLERABLE_LOSS)


class WidenedSearch:
    """`noise_maps` draws the maps of noise alone."""

    def __init__(
        self,
        scene: GeneralScene,
        grid: Grid,
        beams: Beams,
        diffuse: Diffuse,
        noise_maps: Callable[[np.random.Generator], Array],
    ) -> None:
        self._scene, self._grid, self._beams, self._diffuse = scene, grid, beams, diffuse
        self.std_m: Floats = np.maximum(scene.site_std_m, scene.tolerable_range_error(TOLERABLE_LOSS))
        """The error that each path is allowed, with shape (G, M)."""
        self._std_bins = (self.std_m * np.abs(scene.samples_per_metre) * grid.oversampling).ravel()
        self._search = Search(
            scene, grid, beams, 0.0, lambda rng: self._widened(beams.scores(noise_maps(rng))[0])
        )

    def peak(self, maps: Array, posterior: Posterior) -> Peak:
        """The calibrated test's statistics, with this search's state. The covariance holds only what lies
        away from that state, since the joint fit gives the rest."""
        scene, scores = self._scene, self._beams.scores(maps)[0]
        states, bounds, *_ = self._search.best_cells(*self._widened(scores))
        phases = scene.phases(scene.trace(states)).reshape(len(states), scene.paths, -1)
        phases -= phases[0]
        phases[..., 0] /= np.hypot(1, (self.std_m * scene.phase_scales[..., 0]).ravel() * ERROR_DEVIATIONS)
        offsets = states - states[0]
        far = (phases**2).sum(axis=2).max(axis=1) > RESOLUTION_PHASE**2
        far |= np.linalg.norm(offsets[:, : scene.dimensions], axis=1) > _FAR_SHARE * scene.region.diameter
        weights = np.exp(bounds - bounds[0])
        covariance = (offsets.T * (weights * far / weights.sum())) @ offsets

        diffuse, apart = self._diffuse, self._diffuse.mean - states[0]
        rest = math.exp(diffuse.log_ratio - posterior.log_ratio)
        covariance += rest * (diffuse.covariance + np.outer(apart, apart)) + posterior.survey_covariance
        errors_m = self._errors_m(scores, states[0])
        return Peak(posterior.log_ratio, posterior.peak_log_ratio, states[0], covariance, states[0], errors_m)

    def _widened(self, scores: Array) -> tuple[Array, Array]:
        """Each bin's best score over the errors, and the largest of those over the Doppler shifts."""
        widened, reach = scores.copy(), math.ceil(ERROR_DEVIATIONS * self._std_bins.max())
        for lag in range(1, min(reach + 1, scores.shape[2])):
            moved = scores - (0.5 * (lag / self._std_bins) ** 2).astype(np.float32)[:, None, None, None]
            np.maximum(widened[:, :, lag:], moved[:, :, :-lag], out=widened[:, :, lag:])
            np.maximum(widened[:, :, :-lag], moved[:, :, lag:], out=widened[:, :, :-lag])
        return widened, widened.max(axis=3)

    def _errors_m(self, scores: Array, state: Floats) -> Floats:
        """Each path's likeliest error, at the state's Doppler shift and in any beam."""
        scene, grid = self._scene, self._grid
        paths = scene.trace(state[None])
        shifts = (
            np.rint(paths.rates * scene.cycles_per_metre / grid.step_hz).astype(np.int64).ravel()
            + grid.middle
        )
        errors = self._beams.ranges - paths.ranges.reshape(-1, 1)
        along = scores[np.arange(scene.paths), :, :, shifts].max(axis=1)
        best = (along - 0.5 * (errors / self.std_m.reshape(-1, 1)) ** 2).argmax(axis=1)
        found = errors[np.arange(scene.paths), best].reshape(self.std_m.shape)
        # An echo that misses the frame has no bin near it, and no error to measure.
        return np.asarray(np.where(np.abs(found) < 2 * ERROR_DEVIATIONS * self.std_m, found, 0.0))
