"""From a whitened frame to its posterior: the maps, the likelihood, the search and the integral put
together."""

import math

import numpy as np
from scipy import special

from jodest.core import Array, Floats
from jodest.radar.general import simulation
from jodest.radar.general.beams import Beams
from jodest.radar.general.likelihood import Likelihood, Scores
from jodest.radar.general.posterior import Diffuse, Integrator, Posterior
from jodest.radar.general.preprocessing import FrontEnd
from jodest.radar.general.range_doppler import Grid, RangeDopplerMaps
from jodest.radar.general.scene import RESOLUTION_PHASE, GeneralScene, Paths
from jodest.radar.general.search import Search
from jodest.radar.general.widened_search import WidenedSearch, needs_widening
from jodest.radar.importance_sampling import pool_size
from jodest.radar.targets.echo_model import Peak

_SURVEY_STATES = 256
# Below this log of L(X) over its diffuse part, a frame has no one place for the widened search to find.
_STANDS_OUT = 3.0
_NEAR_SHARE, _MOST_MISMATCH = 0.01, 0.2
# A frame with several targets holds about this many maps' worth of arrays at once.
_MAPS_IN_USE = 4
_LARGEST_HEAP_BLOCK = 31 * 2**20


class Engine:
    """All that is precomputed for one scene."""

    def __init__(self, scene: GeneralScene, front: FrontEnd) -> None:
        self.scene, self.front, self.grid = scene, front, Grid.of(scene)
        self.maps = RangeDopplerMaps(scene, self.grid)
        self.cells = resolution_cells(scene)
        # False alarms favour the energy that noise's best peak appears to have.
        peak = special.gammainccinv(scene.paths, 1 / (1 + self.cells)) / scene.paths
        self.search_energy = float(np.clip(peak / scene.element_counts.mean(), *scene.energies[[0, -1]]))
        self._likelihood = Likelihood(
            scene, self.grid, front.basis, front.degrees * front.estimates_noise, self.search_energy
        )
        self.beams = Beams(scene, self.grid, self._likelihood.energies_at_rest(), self.search_energy)
        pool = scene.sample(np.random.default_rng(0), pool_size(scene.paths))
        overlap = self._likelihood.greatest_overlap(scene.trace(pool))
        self._search = Search(
            scene, self.grid, self.beams, overlap, lambda rng: self.beams.scores(self._noise_maps(rng))
        )
        self.diffuse = Diffuse(scene, pool, self.energies(pool), self.search_energy, self.cells)
        self._integrator = Integrator(scene, self.diffuse)
        _keep_freed_memory(_MAPS_IN_USE * np.complex64().nbytes * math.prod(self.beams.shape))
        self.mismatch = min(sum(phase**2 for phase in scene.drift_phases(_NEAR_SHARE)), _MOST_MISMATCH)
        """The share of a fast target's energy that its steering vector may leave unexplained."""
        self.widened = None
        if needs_widening(scene):
            self.widened = WidenedSearch(scene, self.grid, self.beams, self.diffuse, self._noise_maps)

    def score(self, maps: Array, paths: Paths) -> Scores:
        """The likelihood of those paths, in the frame that has these maps."""
        return self._likelihood.of_frame(maps).scores(paths)

    def energies(self, states: Floats) -> Floats:
        """Q for each state and path."""
        paths, width, shifts = self.grid.shape
        silence = np.zeros((paths, self.scene.is_element.shape[1], width, shifts), np.complex64)
        return self.score(silence, self.scene.trace(states)).energies

    def posterior(
        self, maps: Array, samples: int | None = None, scores: tuple[Array, Array] | None = None
    ) -> Posterior:
        """Of the frame that has these maps, and these `Beams.scores` if they are already known."""
        likelihood = self._likelihood.of_frame(maps)
        seeds = self._search.seeds(scores or self.beams.scores(maps), likelihood)
        return self._integrator.integrate(likelihood, seeds, samples)

    def peak(self, maps: Array, found: Posterior | None = None) -> Peak:
        """The calibrated test's statistics, and the posterior before the joint fit of any stated errors."""
        found = found or self.posterior(maps)
        if self.widened is not None and found.log_ratio > self.diffuse.log_ratio + _STANDS_OUT:
            return self.widened.peak(maps, self._likelihood.of_frame(maps), found)
        offsets_m = None if self.widened is None else np.zeros(self.scene.kind.shape)
        return Peak(
            found.log_ratio, found.peak_log_ratio, found.mean, found.covariance, found.peak, offsets_m
        )

    def _noise_maps(self, rng: np.random.Generator) -> Array:
        return self.maps(
            self.front.whiten(self.front.as_received(rng, simulation.noise(self.scene, rng))).frame
        )


def _keep_freed_memory(size: int) -> None:
    """glibc hands freed memory back once it exceeds twice the largest block that it has yet freed, counting
    those under 32 MiB (mallopt(3)). Each frame would then fault its pages in anew, which takes a quarter of
    its time. Freeing one untouched block of a frame's size prevents that."""
    np.empty(min(size, _LARGEST_HEAP_BLOCK), np.uint8)


def resolution_cells(scene: GeneralScene) -> float:
    """Roughly how many states the prior holds that can be told apart."""
    states = scene.sample(np.random.default_rng(0), _SURVEY_STATES)
    slopes = scene.phases(scene.linearise(states))[:, 1:]
    slopes *= np.sqrt(12 * scene.prior_variances / scene.paths)[:, None] / RESOLUTION_PHASE
    return float(np.sqrt(np.prod(1 + np.maximum(np.linalg.eigvalsh(slopes @ slopes.mT), 0), axis=1)).mean())
