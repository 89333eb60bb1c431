"""Importance sampling of false alarms.

Under H0, log L(X|θ) = Σ_k c_k|z_k|² − log|Q+I|, with z_k independent CN(0, 1) and c_k = λ_k/(1 + λ_k) for
the eigenvalues λ_k of the Q_n. A trial picks a θ and tilts the noise by L(X|θ)^s, which gives z_k the
variance 1/(1 − s·c_k). For any event A,

    P₀(A) = E₀[1_A ∫ p(θ|X) dθ] = E_q[1_A · p(θ|X) f₀(X) / q(θ, X)],

so the weight needs the likelihood at that one θ, and no second integral. The proposal is a mixture of
exponential tilts, which aim at a range of levels of log L(X|θ). Each picks θ by Chernoff's bound on reaching
its level, which finds the places where false alarms are cheap, such as the rim where echoes are cut. An
untilted component makes the mixture defensive: it bounds the weights.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from jodest.core import Array, Evidence, Floats, Trials
from jodest.radar.integration.base import Integrator
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.simulation import add_echoes, complex_normal, correlate, noise

# The first component is untilted. The shares are largest at the levels that false alarms usually have.
_COMPONENT_SHARES = np.array([0.08, 0.08, 0.14, 0.2, 0.2, 0.18, 0.12])
_STRONGEST_VARIANCES = np.geomspace(1, 80, 24)
_POOL_VALUES = 2**17
_MAX_POOL = 2**13
# A pool costs as much as many trials, so a small batch takes a smaller one.
_LEAST_POOL, _POOL_PER_TRIAL = 2**10, 16


class TiltMixture:
    """The proposal for a pool of θ. `shrinkage` has the c_k of each along its other axes."""

    def __init__(self, shrinkage: Floats, levels: Floats) -> None:
        tilts, cumulants = _cumulants(shrinkage)
        self.tilts, self._log_preference = np.zeros((2, len(_COMPONENT_SHARES), len(shrinkage)))
        """s for each component and θ."""
        for index, level in enumerate(levels, start=1):
            exponents = cumulants - tilts * level
            self.tilts[index] = tilts[exponents.argmin(axis=0), np.arange(len(shrinkage))]
            self._log_preference[index] = exponents.min(axis=0) - _log_mean_exp(exponents.min(axis=0))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Each trial's component, and its θ's index in the pool."""
        joint = np.cumsum(_COMPONENT_SHARES[:, None] * np.exp(self._log_preference))
        return np.divmod(np.searchsorted(joint, joint[-1] * rng.random(count)), self.tilts.shape[1])

    def log_density(self, pick: Array, log_tilt: Floats) -> Floats:
        """log q(θ, X)/π(θ)f₀(X), where `log_tilt` is each component's log q(X|θ)/f₀(X) for each trial."""
        terms = np.log(_COMPONENT_SHARES)[:, None] + self._log_preference[:, pick] + log_tilt
        return np.asarray(np.logaddexp.reduce(terms))


def tilt_levels(shrinkage: Floats, commonest: float, rarest: float) -> Floats:
    """Levels that one θ reaches with these two chances, by Chernoff's bound, and with chances between
    them."""
    tilts, cumulants = _cumulants(shrinkage)
    tilted = len(_COMPONENT_SHARES) - 1
    targets = np.linspace(np.log(commonest), np.log(rarest), tilted)
    low, high = np.full(tilted, -2000.0), np.full(tilted, 2000.0)
    for _ in range(24):
        middle = (low + high) / 2
        chances = [_log_mean_exp((cumulants - tilts * level).min(axis=0)) for level in middle]
        low, high = np.where(chances > targets, (middle, high), (low, middle))
    return high


def pool_size(paths: int) -> int:
    """How many θ to draw from the prior, for a trial to choose among."""
    return min(_MAX_POOL, _POOL_VALUES // paths)


class TailSampler:
    """Weighted H0 trials for a scene of one pulse and a target at rest."""

    def __init__(
        self, integrator: Integrator, front: FrontEnd, score: Callable[[Whitened], Evidence]
    ) -> None:
        self._integrator, self._front, self._score = integrator, front, score
        self._scene = integrator.scene
        self._pool_size = pool_size(self._scene.paths)
        self._levels = lru_cache(8)(self._tilt_levels)

    def trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        """Trials in which false alarms as rare as `alpha` are common."""
        # θ comes from a fresh pool of draws from the prior, so the estimate is unbiased for the continuum.
        pool = self._integrator.sample(rng, min(self._pool_size, max(_LEAST_POOL, _POOL_PER_TRIAL * count)))
        gram = self._integrator.gram(pool)
        mixture = TiltMixture(self._shrinkage(np.linalg.eigvalsh(gram)), self._levels(alpha))
        component, pick = mixture.draw(rng, count)
        eigenvalues, vectors = np.linalg.eigh(gram[pick])
        shrinkage = self._shrinkage(eigenvalues)
        # A direction that the frame does not see has c = 0, and any divisor will do for it.
        root = np.sqrt(np.maximum(eigenvalues, 1e-300))

        scene = self._scene
        delays = scene.delays(scene.path_lengths(pool[pick]))
        gains = scene.gains(delays)
        extra = 1 / (1 - mixture.tilts[component, pick, None, None] * shrinkage) - 1
        push = np.sqrt(extra) / root * complex_normal(rng, shrinkage.shape)
        frames = noise(scene, rng, count)
        add_echoes(scene, frames, delays, gains * np.matvec(vectors, push))
        recorded = self._front.as_recorded(rng, frames.astype(np.complex128))
        whitened = self._front.whiten_in_place(np.ascontiguousarray(recorded))
        evidence = self._score(whitened)

        outputs = np.abs(np.vecmat(gains * correlate(scene, whitened.frames, delays), vectors)) ** 2
        drawn, scale = outputs, whitened.scale * self._front.noise_std
        if self._front.adaptive:
            # The proposal's density is that of the frames as drawn, which adaptation may have changed.
            plain = self._front.rescale(frames.astype(np.complex128))
            drawn, scale = (
                np.abs(np.vecmat(gains * correlate(scene, plain.frames, delays), vectors)) ** 2,
                plain.scale,
            )
        tilted = (shrinkage * drawn / (scale[..., None] * root) ** 2).sum(axis=(1, 2))
        tilt = mixture.tilts[:, pick]
        log_tilt = tilt * tilted + np.log1p(-tilt[..., None, None] * shrinkage).sum(axis=(2, 3))
        log_posterior = self._log_ratio(outputs, eigenvalues) - evidence.log_likelihood_ratio
        return Trials.of(evidence, log_weight=log_posterior - mixture.log_density(pick, log_tilt))

    def _shrinkage(self, eigenvalues: Floats) -> Floats:
        """c_k, at the weakest energy: it has the smallest determinant, so false alarms favour it."""
        scaled = self._scene.energies[0] * np.where(eigenvalues > 1e-9, eigenvalues, 0.0)
        return np.asarray(scaled / (1 + scaled))

    def _log_ratio(self, outputs: Floats, eigenvalues: Floats) -> Floats:
        """log L(X|θ) as the detector computes it, from |R|² in the eigenvectors' basis."""
        energies = self._scene.energies[:, None, None, None]
        growth = 1 + energies * np.maximum(eigenvalues, 0)
        terms = (energies * outputs / growth).sum(axis=-1)
        if self._front.estimates_noise:
            terms = -self._front.degrees * np.log1p(-terms / self._front.degrees)
        return _log_mean_exp(terms.sum(axis=-1) - np.log(growth).sum(axis=(2, 3)))

    def _tilt_levels(self, alpha: float) -> Floats:
        pool = self._integrator.sample(np.random.default_rng(0), self._pool_size)
        shrinkage = self._shrinkage(np.linalg.eigvalsh(self._integrator.gram(pool)))
        # From well above α at one θ, to α over all the cells.
        return tilt_levels(shrinkage, min(0.2, 1e3 * alpha), alpha / self._integrator.cells)


def _cumulants(shrinkage: Floats) -> tuple[Floats, Floats]:
    """A range of tilts s for each θ, and log E₀[L(X|θ)^s] for each."""
    flat = shrinkage.reshape(len(shrinkage), -1)
    tilts = (1 - 1 / _STRONGEST_VARIANCES[:, None]) / np.maximum(flat.max(axis=1), 1e-12)
    log_determinant = -np.log1p(-flat).sum(axis=1)
    return tilts, -np.log1p(-tilts[..., None] * flat).sum(axis=2) - tilts * log_determinant


def _log_mean_exp(values: Array) -> Floats:
    peak = values.max(axis=0)
    return np.asarray(peak + np.log(np.exp(values - peak).mean(axis=0)))
