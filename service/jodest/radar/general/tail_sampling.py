"""Weighted H0 trials, by the method of `jodest.radar.importance_sampling`.

The noise is tilted along the exact steering vectors of the θ that is picked, so the proposal's density is
exact whatever the maps approximate. Real samples are tilted along the real and imaginary parts, each of which
is half a complex degree of freedom.

A tilted energy is spread so widely that few trials land near the threshold. So most components instead draw
the energy along those vectors from a band of its own distribution under H0, uniformly in the log of its
p-value. Their density ratio is 1/(width · p) within the band.

The weight needs a density of θ given X that integrates to 1. It is the posterior as the detector computed it,
which is 0 at any peak that the search missed.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from jodest.core import Array, Floats
from jodest.radar.general import simulation
from jodest.radar.general.engine import Engine
from jodest.radar.general.posterior import Posterior
from jodest.radar.general.preprocessing import Whitened
from jodest.radar.general.scene import RESOLUTION_PHASE, Paths
from jodest.radar.importance_sampling import TiltMixture, pool_size, tilt_levels
from jodest.radar.targets.echo_model import Peak

# A direction with less than this share of an echo's energy is left untilted, since rounding blurs it.
_LEAST_ENERGY = 1e-4
# The tilts aim at levels that a frame reaches from this many times α to that many.
_COMMONEST, _RAREST = 3e3, 0.3
# The last components' bands, in nats of −log p from α over the number of cells. The threshold lies
# about 3 above that, since a peak may stand anywhere within its cell.
_BANDS = np.array([[-3.0, 5.0], [0.0, 5.0], [1.0, 6.0], [3.0, 9.0]])
# A band scales the directions with at least this share of the largest shrinkage.
_STRONG = 0.5
# E·Q is capped here, so that the shrinkage stays below 1 after rounding.
_STRONGEST = 1e12
_SURVEY_STATES = 1024


class TailSampler:
    """Draws frames in which false alarms are common."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._scene = engine, engine.scene
        self._levels = lru_cache(8)(self._tilt_levels)
        self._threshold = lru_cache(8)(self._threshold_level)

    def trials(
        self,
        rng: np.random.Generator,
        count: int,
        alpha: float,
        summarise: Callable[[Whitened, Array, Posterior], Peak],
    ) -> tuple[list[Peak], Floats]:
        """Each frame's posterior, and its log weight. `summarise` takes a frame, its maps and its
        integrals."""
        engine, scene = self._engine, self._scene
        pool = scene.sample(rng, pool_size(scene.paths) // 4)
        shrinkage = self._shrinkage(engine.energies(pool))
        mixture = TiltMixture(shrinkage, self._levels(alpha))
        components, picks = mixture.draw(rng, count)
        posteriors, log_posterior, log_tilt = [], np.empty(count), np.empty((len(mixture.tilts), count))
        for trial, (component, pick) in enumerate(zip(components, picks, strict=True)):
            paths, frame = scene.trace(pool[pick, None]), simulation.noise(scene, rng)
            tilts, most = mixture.tilts[:, pick], shrinkage[pick].max()
            log_tilt[:, trial] = self._tilt(rng, frame, paths, tilts, component, most, self._threshold(alpha))
            whitened = engine.front.whiten(engine.front.as_received(rng, frame))
            maps = engine.maps(whitened.frame)
            found, scores = engine.posterior(maps), engine.score(maps, paths)
            posteriors.append(summarise(whitened, maps, found))
            loss = ((found.peak_phases - scene.phases(paths)) ** 2).sum(axis=1).min() / scene.paths
            counted = loss < RESOLUTION_PHASE**2 or scores.score[0] < engine.diffuse.cut
            log_posterior[trial] = scores.log_ratio[0] - found.log_ratio if counted else -np.inf
        return posteriors, log_posterior - mixture.log_density(picks, log_tilt)

    def _tilt(
        self,
        rng: np.random.Generator,
        frame: Array,
        paths: Paths,
        tilts: Floats,
        component: int,
        most: float,
        level: float,
    ) -> Floats:
        """Tilts `frame` in place by one component, and gives log q(X|θ)/f₀(X) for each. `level` is the
        threshold on log L(X|θ), and `most` the largest shrinkage that the tilts allow for."""
        scene = self._scene
        vectors = simulation.steering_vectors(scene, paths, 0, migrates=False)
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
        share, band = 0.5 if scene.real_samples else 1.0, component - len(tilts) + len(_BANDS)
        strong = shrinkage > _STRONG * shrinkage.max()
        degrees = share * strong.sum()
        bands = np.maximum(_BANDS - np.log(_chances(shrinkage.reshape(1, -1), level, share)), 0)
        bands[:, 1] = np.maximum(bands[:, 1], 1.0)
        if band < 0 or not degrees:
            after = before / np.sqrt(1 - tilts[component] * shrinkage)
        else:
            energy = special.gammainccinv(degrees, np.exp(-rng.uniform(*bands[band]))) / share
            after = before * np.where(strong, np.sqrt(energy / (np.abs(before[strong]) ** 2).sum()), 1)
        flat += np.matvec(mixing, after - before).astype(rows.dtype)[:, None] @ rows
        tilted = tilts[:, None, None] * shrinkage
        terms = tilted * np.abs(after) ** 2 + np.log1p(-tilted)
        log_ratios: Floats = share * terms.sum(axis=(1, 2))
        if degrees:
            rarity = -np.log(
                max(special.gammaincc(degrees, share * (np.abs(after[strong]) ** 2).sum()), 1e-300)
            )
            inside = (bands[:, 0] <= rarity) & (rarity <= bands[:, 1])
            log_ratios[-len(bands) :] = np.where(inside, rarity - np.log(bands[:, 1] - bands[:, 0]), -np.inf)
        return log_ratios

    def _threshold_level(self, alpha: float) -> float:
        """The log L(X|θ) that one θ exceeds with the chance α over the number of cells."""
        engine = self._engine
        shrinkage = self._shrinkage(engine.energies(engine.diffuse.states[:_SURVEY_STATES]))
        low, high = float(np.log1p(-shrinkage).sum(axis=1).min()), 1000.0 + 2 * self._scene.paths
        for _ in range(30):
            level = (low + high) / 2
            low, high = (
                (level, high) if _chances(shrinkage, level).mean() > alpha / engine.cells else (low, level)
            )
        return level

    def _shrinkage(self, energies: Floats) -> Floats:
        return np.asarray(1 - 1 / (1 + np.minimum(self._engine.search_energy * energies, _STRONGEST)))

    def _tilt_levels(self, alpha: float) -> Floats:
        engine = self._engine
        commonest, rarest = min(_COMMONEST * alpha, 1.0) / engine.cells, _RAREST * alpha / engine.cells
        return tilt_levels(
            self._shrinkage(engine.energies(engine.diffuse.states)), min(commonest, 0.2), rarest
        )


def _chances(shrinkage: Floats, level: float, share: float = 1.0) -> Floats:
    """Roughly, each row's chance under H0 that log L(X|θ) exceeds `level`. Each direction is this `share` of
    a complex degree of freedom, and the weak ones are taken at their mean."""
    strong = shrinkage > _STRONG * shrinkage.max(axis=1, keepdims=True)
    count = np.maximum(strong.sum(axis=1), 1)
    needed = level - share * (np.log1p(-shrinkage) + shrinkage * ~strong).sum(axis=1)
    scale = np.maximum((shrinkage * strong).sum(axis=1) / count, 1e-30)
    return np.asarray(np.maximum(special.gammaincc(share * count, np.maximum(needed, 0) / scale), 1e-200))
