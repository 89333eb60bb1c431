"""Times each direct pulse, and takes its delay as a measurement of the sites' errors.

A direct pulse is the same throughout a train, so it is timed in the mean of the pulses, on each array's first
element. Its matched-filter peak is refined by Gauss–Newton steps, together with the others on its channel.
"""

import math

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general.scene import GeneralScene
from jodest.radar.targets.echo_model import Layout
from jodest.radar.targets.site_errors import SiteErrors

_REACH_IN_STDS = 5.0
# Lags and errors are in resolutions. Multipath and the receiver's filter allow no less an error than this.
_LAG_STEP, _LEAST_ERROR = 0.5, 0.01
_MOST_LAGS, _STEPS = 257, 3
# Noise reaches this strength in one window in 10,000 or so, and fading makes a target's echo this many times
# its mean energy once in 20,000 times.
_SIGNIFICANT, _OVER_ECHO = 12.0, 10.0
# A pulse that lies further than this many resolutions from where the steps ended was not found.
_SETTLED = 0.1
_RIDGE = 1e-9


class DirectPulses:
    """For frames as they were recorded."""

    def __init__(self, scene: GeneralScene, layout: Layout) -> None:
        self._scene, self._resolution_m, self._stated = scene, layout.resolution_m, SiteErrors.stated(layout)
        hearers = scene.receivers[scene.receiver] + scene.elements[:, 0]
        self._baselines = np.linalg.norm(scene.transmitters[scene.transmitter] - hearers[:, None], axis=2)
        reach_m = _REACH_IN_STDS * scene.site_std_m + layout.resolution_m
        lags = min(2 * math.ceil(reach_m.max() / (_LAG_STEP * layout.resolution_m)) + 1, _MOST_LAGS)
        self._ranges_m = self._baselines[..., None] + reach_m[..., None] * np.linspace(-1, 1, lags)
        self._replicas = self._tangents(self._ranges_m)[0].copy()
        echo = (
            scene.energies[-1]
            * scene.path_gains(np.maximum(self._baselines, scene.range_limits(False)[0])) ** 2
        )
        self._strong = _OVER_ECHO * echo + _SIGNIFICANT
        edges_m = scene.of_paths("delay_std") / scene.samples_per_metre
        self._least_variance = edges_m**2 + (_LEAST_ERROR * layout.resolution_m) ** 2

    @staticmethod
    def can_measure(scene: GeneralScene, layout: Layout) -> bool:
        """A tone's delay shows only at its edges, which the steps cannot find."""
        return scene.cancel_direct_path and layout.smooth and bool(scene.site_std_m.any())

    def site_errors(self, frame: Array) -> SiteErrors | None:
        """The sites' errors given a grouped frame, unless no pulse is strong enough to time."""
        scene, sharing = self._scene, self._baselines.shape[1]
        mean = frame[:, 0].mean(axis=1, dtype=np.complex128)
        mean /= np.maximum(np.abs(mean).max(axis=1, keepdims=True), np.finfo(float).tiny)
        ranges_m, left = self._baselines.copy(), mean.copy()
        # The strongest is picked first and subtracted, since its sidelobes may hide the weaker.
        groups, waiting = np.arange(len(mean)), np.ones(ranges_m.shape, bool)
        for _ in range(sharing):
            power = np.abs(np.vecdot(self._replicas, left[:, None, None])) ** 2 * waiting[..., None]
            m, lag = np.unravel_index(power.reshape(len(mean), -1).argmax(axis=1), power.shape[1:])
            ranges_m[groups, m], waiting[groups, m] = self._ranges_m[groups, m, lag], False
            for _ in range(_STEPS):
                steps, strengths, left = self._fit(mean, ranges_m, ~waiting)
                ranges_m += steps.clip(-self._resolution_m, self._resolution_m) * (strengths > _SIGNIFICANT)
        timed = (strengths > self._strong) & (np.abs(steps) < _SETTLED * self._resolution_m)
        if not timed.any():
            return None
        variances = (
            1 / (2 * np.maximum(strengths, 1) * scene.phase_scales[..., 0] ** 2) + self._least_variance
        )
        return self._stated.given_direct_paths(ranges_m - self._baselines, timed / variances)

    def _fit(self, samples: Array, ranges_m: Floats, chosen: Array) -> tuple[Floats, Floats, Array]:
        """Least squares on the chosen pulses and their derivatives: each one's step and its power over the
        noise, and the residual."""
        echoes, slopes = self._tangents(ranges_m[..., None])[:2, :, :, 0] * chosen[..., None]
        rows = np.hstack([echoes, slopes]).astype(np.complex128)
        if self._scene.real_samples:
            rows = np.hstack([rows, rows.conj()])
        gram = rows.conj() @ rows.mT + _RIDGE * np.eye(rows.shape[1])
        weights = np.linalg.solve(gram, np.matvec(rows.conj(), samples)[..., None])[..., 0]
        left = samples - np.matvec(rows.mT, weights)
        amplitudes, shifts = np.hsplit(weights[:, : 2 * echoes.shape[1]], 2)
        power = np.abs(amplitudes) ** 2 + _RIDGE**2
        noise = np.vecdot(left, left).real / max(left.shape[1] - rows.shape[1], 1) + _RIDGE
        steps = (shifts * amplitudes.conj()).real / (power * self._scene.samples_per_metre)
        return steps, power * np.vecdot(echoes, echoes).real / noise[:, None], left

    def _tangents(self, ranges_m: Floats) -> Array:
        """`Signal.tangents` at rest, for ranges of shape (G, M, n)."""
        scene = self._scene
        delays = scene.delay_offsets[..., None] + scene.samples_per_metre[..., None] * ranges_m
        return scene.tangents(delays, np.zeros(delays.shape))
