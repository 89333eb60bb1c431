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
from jodest.radar.general.likelihood import FrameLikelihood
from jodest.radar.general.peaks import climb
from jodest.radar.general.posterior import Diffuse, Posterior
from jodest.radar.general.range_doppler import Grid
from jodest.radar.general.scene import ERROR_DEVIATIONS, RESOLUTION_PHASE, GeneralScene
from jodest.radar.general.search import Search, Seeds
from jodest.radar.targets.echo_model import Peak

TOLERABLE_LOSS = 0.15
"""Errors that lose less than this share of an echo's energy leave the ordinary search good enough."""
# The log of the mean of a path's likelihood over noise alone, above its least score, for a window of a few
# cells.
_NOISE_SCORE = 1.5
# A component of the velocity that moves the rates by less than this share of the most is left as it is.
_UNOBSERVED = 0.03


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
        # A peak about one bin wide takes this log share of the errors' density.
        self._log_share = -np.log(np.maximum(math.sqrt(2 * math.pi) * self._std_bins, 1), dtype=np.float32)
        self._search = Search(
            scene, grid, beams, 0.0, lambda rng: self._widened(beams.scores(noise_maps(rng))[0])
        )

    def peak(self, maps: Array, likelihood: FrameLikelihood, posterior: Posterior) -> Peak:
        """The calibrated test's statistics, with the moments of this search's best cells."""
        scene, scores, diffuse = self._scene, self._beams.scores(maps)[0], self._diffuse
        states, bounds, *_ = self._search.best_cells(*self._widened(scores))
        errors_m = self._errors_m(scores, states[0])
        seed = Seeds(states[:1], np.array([scene.region.diameter]), like_noise=False)
        peak = climb(scene, likelihood.with_range_errors(errors_m), seed).states[0]
        if scene.moves:
            # The lattice's steps in velocity are far coarser than the peak, so nearby cells take its rates.
            rates = scene.linearise(np.vstack([peak, states])).rates.reshape(len(states) + 1, -1, scene.paths)
            misses = rates[1:, 0] - rates[0, 0]
            near = np.abs(misses * scene.phase_scales[..., 2].ravel()).max(axis=1) < RESOLUTION_PHASE
            inverse = np.linalg.pinv(rates[0, 1 + scene.dimensions :], rtol=_UNOBSERVED)
            states[near, scene.dimensions :] -= misses[near] @ inverse

        weights, rest = np.exp(bounds - bounds[0]), math.exp(diffuse.log_ratio - posterior.log_ratio)
        weights *= (1 - rest) / weights.sum()
        mean, covariance = diffuse.moments_with(states, weights)
        return Peak(posterior.log_ratio, posterior.peak_log_ratio, mean, covariance, peak, errors_m)

    def _widened(self, scores: Array) -> tuple[Array, Array]:
        """Each bin's score averaged over the errors, as its best term and what noise gives, and the largest
        of those over the Doppler shifts."""
        widened, reach = scores.copy(), math.ceil(ERROR_DEVIATIONS * self._std_bins.max())
        for lag in range(1, min(reach + 1, scores.shape[2])):
            moved = scores - (0.5 * (lag / self._std_bins) ** 2).astype(np.float32)[:, None, None, None]
            np.maximum(widened[:, :, lag:], moved[:, :, :-lag], out=widened[:, :, lag:])
            np.maximum(widened[:, :, :-lag], moved[:, :, lag:], out=widened[:, :, :-lag])
        peaks, noise = (
            widened + self._log_share[:, None, None, None],
            _NOISE_SCORE - self._beams.penalties[:, None],
        )
        widened = np.maximum(peaks, noise) + np.log1p(np.exp(-np.abs(peaks - noise)))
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
