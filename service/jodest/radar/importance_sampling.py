"""Importance sampling of false alarms.

Under H0, log L(X|θ) = Σ_k c_k|z_k|² − log|Q+I|, with z_k independent CN(0, 1) and c_k = λ_k/(1 + λ_k) for
the eigenvalues λ_k of the Q_n. A trial picks a θ and tilts the noise by L(X|θ)^s, which gives z_k the
variance 1/(1 − s·c_k). For any event A,

    P₀(A) = E₀[1_A ∫ p(θ|X) dθ] = E_q[1_A · p(θ|X) f₀(X) / q(θ, X)],

so the weight needs the likelihood at that one θ, and no second integral. A ladder of tilts aims at a range
of levels of log L(X|θ). Each rung picks θ by Chernoff's bound on reaching its level, which finds the places
where false alarms are cheap, such as the rim where echoes are cut. An untilted rung bounds the weights.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from jodest.core import Array, Evidence, Floats, Trials
from jodest.radar.integration.base import Integrator
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import complex_normal, noise

_RUNG_SHARES = np.array([0.08, 0.08, 0.14, 0.2, 0.2, 0.18, 0.12])
_STRONGEST_VARIANCES = np.geomspace(1, 80, 24)
_POOL_VALUES = 2**17
_MAX_POOL = 2**13


class TailSampler:
    def __init__(
        self, integrator: Integrator, front: FrontEnd, score: Callable[[Whitened], Evidence]
    ) -> None:
        self._integrator, self._front, self._score = integrator, front, score
        self._scene = integrator.scene
        self._pool_size = min(_MAX_POOL, _POOL_VALUES // self._scene.paths)
        self._levels = lru_cache(8)(self._ladder)

    def trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        # θ comes from a fresh pool of draws from the prior, so the estimate is unbiased for the continuum.
        pool = self._integrator.sample(rng, self._pool_size)
        gram = self._integrator.gram(pool)
        tilts, cumulants = _cumulants(self._shrinkage(np.linalg.eigvalsh(gram)))
        rung_tilt, log_preference = np.zeros((2, len(_RUNG_SHARES), len(pool)))
        for index, level in enumerate(self._levels(alpha), start=1):
            exponents = cumulants - tilts * level
            rung_tilt[index] = tilts[exponents.argmin(axis=0), np.arange(len(pool))]
            log_preference[index] = exponents.min(axis=0) - _log_mean_exp(exponents.min(axis=0))

        joint = np.cumsum(_RUNG_SHARES[:, None] * np.exp(log_preference))
        rung, pick = np.divmod(np.searchsorted(joint, joint[-1] * rng.random(count)), len(pool))
        eigenvalues, vectors = np.linalg.eigh(gram[pick])
        shrinkage = self._shrinkage(eigenvalues)
        # A direction that the frame does not see has c = 0, and any divisor will do for it.
        root = np.sqrt(np.maximum(eigenvalues, 1e-300))

        scene = self._scene
        delays = scene.delays(scene.path_lengths(pool[pick]))
        gains = scene.gains(delays)
        extra = 1 / (1 - rung_tilt[rung, pick, None, None] * shrinkage) - 1
        push = np.sqrt(extra) / root * complex_normal(rng, shrinkage.shape)
        frames = noise(scene, rng, count)
        scene.add_echoes(frames, delays, gains * np.matvec(vectors, push))
        whitened = self._front.whiten(self._front.as_recorded(rng, frames.astype(np.complex128)))
        evidence = self._score(whitened)

        outputs = np.abs(np.vecmat(gains * scene.correlate(whitened.frames, delays), vectors)) ** 2
        drawn, scale = outputs, whitened.scale * self._front.noise_std
        if self._front.adaptive:
            # The proposal's density is that of the frames as drawn, which adaptation may have changed.
            plain = self._front.rescale(frames.astype(np.complex128))
            drawn, scale = (
                np.abs(np.vecmat(gains * scene.correlate(plain.frames, delays), vectors)) ** 2,
                plain.scale,
            )
        tilted = (shrinkage * drawn / (scale[..., None] * root) ** 2).sum(axis=(1, 2))
        tilt = rung_tilt[:, pick]
        log_tilt = tilt * tilted + np.log1p(-tilt[..., None, None] * shrinkage).sum(axis=(2, 3))
        log_proposal = np.logaddexp.reduce(np.log(_RUNG_SHARES)[:, None] + log_preference[:, pick] + log_tilt)
        log_posterior = self._log_ratio(outputs, eigenvalues) - evidence.log_likelihood_ratio
        return Trials.of(evidence, log_weight=log_posterior - log_proposal)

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

    def _ladder(self, alpha: float) -> Floats:
        """Levels that one θ reaches with a chance from well above α to well below α over all the cells."""
        pool = self._integrator.sample(np.random.default_rng(0), self._pool_size)
        tilts, cumulants = _cumulants(self._shrinkage(np.linalg.eigvalsh(self._integrator.gram(pool))))
        rungs = len(_RUNG_SHARES) - 1
        targets = np.linspace(np.log(min(0.2, 1e3 * alpha)), np.log(alpha / self._integrator.cells), rungs)
        low, high = np.full(rungs, -2000.0), np.full(rungs, 2000.0)
        for _ in range(24):
            middle = (low + high) / 2
            chances = [_log_mean_exp((cumulants - tilts * level).min(axis=0)) for level in middle]
            low, high = np.where(chances > targets, (middle, high), (low, middle))
        return high


def _cumulants(shrinkage: Floats) -> tuple[Floats, Floats]:
    """A range of tilts s for each θ, and log E₀[L(X|θ)^s] for each."""
    flat = shrinkage.reshape(len(shrinkage), -1)
    tilts = (1 - 1 / _STRONGEST_VARIANCES[:, None]) / np.maximum(flat.max(axis=1), 1e-12)
    log_determinant = -np.log1p(-flat).sum(axis=1)
    return tilts, -np.log1p(-tilts[..., None] * flat).sum(axis=2) - tilts * log_determinant


def _log_mean_exp(values: Array) -> Floats:
    peak = values.max(axis=0)
    return np.asarray(peak + np.log(np.exp(values - peak).mean(axis=0)))
