"""Weighted H0 trials, by the method of `jodest.radar.importance_sampling`.

The noise is tilted along the exact steering vectors of the θ that is picked, so the proposal's density is
exact whatever the maps approximate. Real samples are tilted along the real and imaginary parts, each of which
is half a complex degree of freedom.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general import simulation
from jodest.radar.general.engine import Engine
from jodest.radar.general.preprocessing import Whitened
from jodest.radar.general.scene import Paths
from jodest.radar.importance_sampling import TiltMixture, pool_size, tilt_levels
from jodest.radar.targets.echo_model import Peak

# A direction with less than this share of an echo's energy is left untilted, since rounding blurs it.
_LEAST_ENERGY = 1e-4


class TailSampler:
    """Draws frames in which false alarms are common."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._scene = engine, engine.scene
        self._levels = lru_cache(8)(self._tilt_levels)

    def trials(
        self, rng: np.random.Generator, count: int, alpha: float, integrate: Callable[[Whitened, Array], Peak]
    ) -> tuple[list[Peak], Floats]:
        """Each frame's posterior, and its log weight. `integrate` takes a frame and its maps."""
        engine, scene = self._engine, self._scene
        pool = scene.sample(rng, pool_size(scene.paths) // 4)
        shrinkage = self._shrinkage(engine.energies(pool))
        mixture = TiltMixture(shrinkage, self._levels(alpha))
        components, picks = mixture.draw(rng, count)
        posteriors, log_posterior, log_tilt = [], np.empty(count), np.empty((len(mixture.tilts), count))
        for trial, (component, pick) in enumerate(zip(components, picks, strict=True)):
            paths, frame = scene.trace(pool[pick, None]), simulation.noise(scene, rng)
            log_tilt[:, trial] = self._tilt(
                frame, paths, mixture.tilts[:, pick], component, shrinkage[pick].max()
            )
            whitened = engine.front.whiten(engine.front.as_received(rng, frame))
            maps = engine.maps(whitened.frame)
            posteriors.append(integrate(whitened, maps))
            log_posterior[trial] = engine.score(maps, paths).log_ratio[0] - posteriors[-1].log_ratio
        return posteriors, log_posterior - mixture.log_density(picks, log_tilt)

    def _tilt(self, frame: Array, paths: Paths, tilts: Floats, component: int, most: float) -> Floats:
        """Tilts `frame` in place by one of the `tilts`, and gives log q(X|θ)/f₀(X) for each of them."""
        scene = self._scene
        vectors = simulation.steering_vectors(scene, paths, 0)
        for m in range(vectors.shape[1]):
            self._engine.front.project(vectors[:, m])
        rows = vectors.reshape(*vectors.shape[:2], -1)
        weights = scene.path_gains(paths.ranges[0]) * np.sqrt(scene.element_counts[:, None])
        if scene.real_samples:
            rows, weights = np.concatenate([rows.real, rows.imag], axis=1), np.tile(weights, 2) * np.sqrt(2)
        gram = np.vecdot(rows[:, :, None], rows[:, None]) * weights[:, :, None] * weights[:, None]
        energies, axes = np.linalg.eigh(gram)
        seen = energies > _LEAST_ENERGY * (weights**2).max(axis=1, keepdims=True)
        # Column k of `mixing` combines the rows into the k-th orthonormal direction.
        mixing = weights[..., None] * axes * (seen / np.sqrt(np.where(seen, energies, 1)))[:, None]
        shrinkage = np.minimum(self._shrinkage(energies * seen), most)

        flat = frame.reshape(len(rows), 1, -1)
        before = np.matvec(mixing.conj().mT, np.vecdot(rows, flat))
        after = before / np.sqrt(1 - tilts[component] * shrinkage)
        flat += np.matvec(mixing, after - before).astype(rows.dtype)[:, None] @ rows
        tilted = tilts[:, None, None] * shrinkage
        terms = tilted * np.abs(after) ** 2 + np.log1p(-tilted)
        return np.asarray(terms.sum(axis=(1, 2)) / (2 if scene.real_samples else 1))

    def _shrinkage(self, energies: Floats) -> Floats:
        return 1 - 1 / (1 + self._engine.search_energy * energies)

    def _tilt_levels(self, alpha: float) -> Floats:
        engine = self._engine
        return tilt_levels(self._shrinkage(engine.energies(engine.diffuse.states)), alpha, engine.cells)
