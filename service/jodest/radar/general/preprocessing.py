"""Turns a frame as recorded into the unit-noise, interference-free frame that Theorem 2 assumes."""

from typing import NamedTuple

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.clutter import interference_of
from jodest.radar.general.scene import GeneralScene
from jodest.radar.general.signals import Pulse
from jodest.radar.noise.adaptive import AdaptiveNoise

# Beyond this power for each sample the maps' single precision would overflow.
_LOUDEST = 1e16
# A frame is divided by its largest value first, so an energy below this is silence.
_SILENT = 1e-30
# Clutter is learned from at most this many pulses, which are spread evenly over the background.
_MOST_SNAPSHOTS = 256
# A direct pulse is cancelled at delays up to this many standard deviations of the stated errors from its own,
# and at least this share of a sample. What is left of it is 70 dB down.
_DIRECT_DEVIATIONS, _LEAST_DIRECT_SPAN, _DIRECT_RESIDUE = 4.0, 3e-3, 1e-7
_DIRECT_COPIES = 33


class Whitened(NamedTuple):
    """One frame with unit noise, and what was done to it."""

    frame: Array
    """With shape (G, E, pulses, samples), in single precision."""
    energy: Floats
    """Each channel's ‖x‖², halved for real samples, with shape (G, E)."""
    missing: Floats
    """The energy of each group's noise that the adaptive filter took away."""
    gain: Floats | None = None
    """That filter's factor on each frequency, with shape (G, E, samples)."""


class FrontEnd:
    """`background` holds grouped frames with no target, from which to learn the clutter and the noise."""

    def __init__(self, scene: GeneralScene, background: Array | None = None) -> None:
        self._scene = scene
        self.basis, noise_growth = _interference(scene, background)
        """Orthonormal rows that are projected out of every pulse, with shape (G, E, rank, samples)."""
        free = (scene.frame_samples - self.basis.any(axis=3).sum(axis=2)) * scene.is_element
        self._share = 0.5 if scene.real_samples else 1.0
        self._type = np.float32 if scene.real_samples else np.complex64
        self.channel_degrees: Floats = free * (scene.pulses - scene.cancel_stationary) * self._share
        """The complex dimensions left in each channel; `degrees` are each group's."""
        self.degrees: Floats = self.channel_degrees.sum(axis=1)
        self.estimates_noise = isinstance(scene.noise_power, str)
        stated = np.ones(len(scene.receivers)) * (
            1.0 if isinstance(scene.noise_power, str) else scene.noise_power
        )
        self.noise_std: Floats = np.sqrt(stated[scene.receiver] * noise_growth)

        self.adaptive = None
        if scene.adaptive_noise:
            pulses = [signal.waveform for signal in scene.distinct_signals if isinstance(signal, Pulse)]
            self.adaptive = AdaptiveNoise(
                pulses or None,
                scene.frame_samples,
                None if background is None else background[:, scene.is_element],
                pulses=scene.pulses,
                real=scene.real_samples,
                cut_echoes=_cuts(scene),
                project=self._project_channels if scene.cancel_stationary or self.basis.size else None,
            )

    def whiten(self, frame: Array) -> Whitened:
        """`frame` is finite and grouped, and is left as it was."""
        scene, values = self._scene, frame.view(frame.real.dtype).reshape(len(frame), -1)
        # Dividing by the largest value first keeps any units within single precision.
        peaks = np.maximum(values.max(axis=1), -values.min(axis=1))
        peaks[peaks < np.finfo(peaks.dtype).tiny] = 1
        scaled = (values * (1 / peaks)[:, None]).view(frame.dtype).reshape(frame.shape)
        missing, gain = np.zeros(scene.is_element.shape), None
        if self.adaptive is None:
            self.project(scaled)
        else:
            cleaned = self.adaptive.clean(scaled[None, scene.is_element])
            scaled[scene.is_element], missing[scene.is_element] = cleaned.frames[0], cleaned.missing_energy[0]
            if cleaned.gain is not None:
                gain = np.ones((*missing.shape, scene.frame_samples))
                gain[scene.is_element] = cleaned.gain[0]
        scaled, missing = scaled.astype(self._type, copy=False), missing.sum(axis=1) * self._share
        energy = self.energy(scaled)
        factors = self._factors(
            energy.sum(axis=1) + missing, None if self.estimates_noise else peaks / self.noise_std
        )
        scaled.view(np.float32)[...] *= factors.astype(np.float32)[:, None, None, None]
        return Whitened(scaled, energy * factors[:, None] ** 2, missing * factors**2, gain)

    def rescaling(self, residual: Array, missing: Floats) -> Floats:
        """Each group's factor, for a whitened frame less some echoes. An unknown noise level is estimated
        afresh."""
        if not self.estimates_noise:
            return np.ones(len(residual))
        return self._factors(self.energy(residual).sum(axis=1) + missing, None)

    def _factors(self, energy: Floats, stated: Floats | None) -> Floats:
        """Where none are stated, they make each group's energy equal its degrees of freedom."""
        energy = np.maximum(energy, _SILENT)
        factors = np.sqrt(self.degrees / energy) * (energy > _SILENT) if stated is None else stated
        return np.asarray(np.minimum(factors, np.sqrt(_LOUDEST * self.degrees / energy)))

    def as_received(self, rng: np.random.Generator, frame: Array) -> Array:
        """Gives a simulated frame with unit white noise the receivers' spectrum and units, in place."""
        if self.adaptive is not None:
            frame[self._scene.is_element] = self.adaptive.colour(rng, frame[None, self._scene.is_element])[0]
        if (self.noise_std != 1).any():
            frame *= self.noise_std.astype(np.float32)[:, None, None, None]
        return frame

    def project(self, frames: Array) -> None:
        """Removes the stationary part and the basis, in place."""
        self._remove(frames, self.basis)

    def energy(self, frame: Array) -> Floats:
        """As `Whitened.energy`."""
        rows = frame.view(np.float32)
        return np.asarray(np.vecdot(rows, rows).sum(axis=2, dtype=np.float64) * self._share)

    def _project_channels(self, frames: Array) -> None:
        self._remove(frames, self.basis[self._scene.is_element])

    def _remove(self, frames: Array, basis: Array) -> None:
        if self._scene.cancel_stationary:
            # Taking the first pulse away first keeps the digits that a sum of strong clutter would lose.
            frames -= frames[..., :1, :].copy()
            frames -= frames.mean(axis=-2, keepdims=True)
        if basis.size:
            frames -= frames @ basis.conj().mT @ basis


def _cuts(scene: GeneralScene) -> bool:
    """Whether some echo from the region has less than half of its samples in the frame."""
    middles = scene.delay_limits() + scene.of_paths("middle")
    return scene.signals[0].moves_in_frame and bool(middles.min() < 0 or middles.max() > scene.frame_samples)


def _interference(scene: GeneralScene, background: Array | None) -> tuple[Array, Floats]:
    """The basis, and the factor by which learning it from noisy frames raises each group's noise."""
    shape, dtype = scene.is_element.shape, np.float64 if scene.real_samples else np.complex128
    cancels_direct = scene.cancel_direct_path and not scene.cancel_stationary
    if background is None and not cancels_direct:
        return np.zeros((*shape, 0, scene.frame_samples), dtype), np.ones(shape[0])
    channels = np.argwhere(scene.is_element)
    direct = [_direct_paths(scene, g, e) for g, e in channels] if cancels_direct else []
    known = np.zeros((len(channels), max(map(len, direct), default=0), scene.frame_samples), dtype)
    for padded, rows in zip(known, direct, strict=False):
        padded[: len(rows)] = rows
    snapshots = None
    if background is not None:
        frames, pulses = np.unravel_index(
            np.unique(np.linspace(0, len(background) * scene.pulses - 1, _MOST_SNAPSHOTS).astype(int)),
            (len(background), scene.pulses),
        )
        snapshots = background[frames, :, :, pulses].astype(dtype)
        if scene.cancel_stationary:
            snapshots -= background.mean(axis=3, dtype=dtype)[frames]
        snapshots = snapshots[:, scene.is_element]
    interference = interference_of(known, snapshots)
    basis, growth = np.zeros((*shape, *interference.basis.shape[1:]), dtype), np.zeros(shape)
    basis[scene.is_element], growth[scene.is_element] = interference.basis, interference.noise_growth
    return basis, growth.sum(axis=1) / scene.element_counts


def _direct_paths(scene: GeneralScene, g: int, e: int) -> Array:
    """Orthonormal rows that span each direct pulse of one channel, wherever the stated errors may put it."""
    deviations_m, n, copies = scene.site_std_m[g], scene.receiver[g], []
    for column, m in enumerate(scene.transmitter[g]):
        length = np.linalg.norm(scene.receivers[n] + scene.elements[g, e] - scene.transmitters[m])
        per_metre = scene.samples_per_metre[g, column]
        deviation = abs(per_metre) * deviations_m[column]
        lags = max(_DIRECT_DEVIATIONS * deviation, _LEAST_DIRECT_SPAN) * np.linspace(-1, 1, _DIRECT_COPIES)
        delays = scene.delay_offsets[g, column] + per_metre * length + lags
        copies.append(
            scene.signals[m].replicas(delays, np.zeros(()), scene.frame_samples).astype(np.complex128)
        )
    rows = np.vstack(copies)
    _, strengths, directions = np.linalg.svd(
        np.vstack([rows.real, rows.imag]) if scene.real_samples else rows, full_matrices=False
    )
    return np.asarray(directions[strengths**2 > _DIRECT_RESIDUE * _DIRECT_COPIES])
