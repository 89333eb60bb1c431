"""Turns frames as recorded into the unit-noise, interference-free frames that Theorem 2 assumes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Caveat, Floats
from jodest.radar.clutter import Interference, find_interference
from jodest.radar.noise.adaptive import AdaptiveNoise
from jodest.radar.signal_model import Scene

# Beyond this per-sample power the kernels' single precision would overflow. No real front end comes close.
_LOUDEST = 1e16
_LARGEST_EXCESS = 1e200
# A receiver with less energy than this is silent: its reciprocal would overflow.
_SILENT = 1e-290


class Whitened(NamedTuple):
    """A batch of frames with unit noise, and how each was made so."""

    frames: Array
    scale: Floats
    """What each receiver's samples were multiplied by, shape (batch, receivers)."""
    energy: Floats
    """‖x_n‖² after that. With adaptive noise it is what the frame would hold if no band had been cut."""
    excess: Floats
    """The factor by which each frame's power was turned down to fit the kernels; 1 for any real frame."""
    missing_energy: Floats
    """The noise of the bands that adaptive noise took out, which an estimate of its level must count."""
    shape_echoes: Callable[[int, Array], Array] | None = None
    """Applies to columns of shape (receivers, n, samples) what adaptive noise did to the frame at an index,
    the projection included. None where it changed no echo of the batch."""
    noise_gain: Floats | None = None
    """With `shape_echoes`: the noise power along such a column. The frame is scaled to give unit noise along
    an unshaped one, of which a cut band leaves only a part."""


class FrontEnd:
    """Projects out direct paths and clutter, adapts to the noise if the scene says so, and scales to it."""

    def __init__(self, scene: Scene, learning: Array | None) -> None:
        self.interference: Interference = find_interference(scene, scene.cancel_direct_path, learning)
        self.degrees: Floats = (scene.frame_samples - self.interference.ranks).astype(np.float64)
        """The complex dimensions left at each receiver."""
        power = scene.noise_power
        self.estimates_noise = isinstance(power, str)
        stated = 1.0 if isinstance(power, str) else np.asarray(power) * self.interference.noise_growth
        self.noise_std: Floats = np.sqrt(stated) * np.ones(len(self.degrees))
        self.unknown_noise_degrees: Floats = self.degrees * self.estimates_noise
        """`degrees` where the noise power is integrated out, and 0 where it is known."""
        pulses = (waveform.at(np.array([0.0, 0.5])) for waveform in scene.waveforms)
        self.pulse_peak = sum(float(np.abs(pulse).max()) ** 2 for pulse in pulses)
        """The most power that echoes of unit total energy put in one sample."""
        # What a projection leaves of an echo beside a direct pulse can lie all in a sample at its edge.
        self.pulse_peak += float(scene.cancel_direct_path)
        self.adaptive: AdaptiveNoise | None = None
        if scene.adaptive_noise:
            background = None if learning is None else learning[:, :, None]
            project = self._project_pulses if self.interference.basis.size else None
            self.adaptive = AdaptiveNoise(
                scene.waveforms, scene.frame_samples, background, cut_echoes=_cuts(scene), project=project
            )

    def caveats(self) -> list[Caveat]:
        """Warnings about the definition."""
        return self.adaptive.caveats() if self.adaptive else []

    def as_recorded(self, rng: np.random.Generator, frames: Array) -> Array:
        """Simulated frames with unit white noise, at the receivers' levels and with their spectra."""
        if self.adaptive:
            return self.adaptive.colour(rng, frames[:, :, None])[:, :, 0]
        return np.asarray(frames * self.noise_std[:, None].astype(frames.real.dtype))

    def whiten(self, frames: Array) -> Whitened:
        """`frames` is finite, with shape (batch, receivers, samples), and is left as it was."""
        return self.whiten_in_place(np.array(frames, np.complex128, order="C"))

    def whiten_in_place(self, frames: Array) -> Whitened:
        """As `whiten`, for a contiguous complex128 batch, which becomes the result's `frames`."""
        if self.adaptive is None:
            return self.rescale(frames)
        cleaned = self.adaptive.clean(frames[:, :, None])
        frames[:] = cleaned.frames[:, :, 0]
        whitened = self._normalised(frames, cleaned.missing_energy - cleaned.unmatched_energy)
        if cleaned.gain is None and cleaned.kept.all():
            return whitened

        def shape_echoes(index: int, columns: Array) -> Array:
            return cleaned.shape_echoes(index, columns[:, :, None])[:, :, 0]

        missing = cleaned.missing_energy * whitened.scale * whitened.scale
        return whitened._replace(
            missing_energy=missing, shape_echoes=shape_echoes, noise_gain=cleaned.noise_gain
        )

    def rescale(self, frames: Array, missing_energy: Floats | None = None) -> Whitened:
        """Projects and scales in place, without adapting: for a whitened frame less some of its echoes."""
        if self.interference.basis.size:
            self.interference.remove_from(frames)
        shape = frames.shape[:2]
        missing = np.zeros(shape) if missing_energy is None else np.array(missing_energy).reshape(shape)
        return self._normalised(frames, missing)

    def _normalised(self, frames: Array, missing: Floats) -> Whitened:
        scale, energy, excess = np.empty(missing.shape), np.empty(missing.shape), np.empty(len(frames))
        degrees = self.unknown_noise_degrees
        _normalise(frames.view(np.float64), missing, self.noise_std, degrees, scale, energy, excess)
        return Whitened(frames, scale, energy, excess, missing)

    def _project_pulses(self, frames: Array) -> None:
        self.interference.remove_from(frames[:, :, 0])


def _cuts(scene: Scene) -> bool:
    """Whether some echo from the region has less than half of its samples in the frame."""
    earliest, latest = (delays - scene.leads + scene.lengths / 2 for delays in scene.delay_range())
    return bool(earliest.min() < 0 or latest.max() > scene.frame_samples)


@kernel
def _normalise(
    frames: Floats,
    missing: Floats,
    noise_std: Floats,
    degrees: Floats,
    scale: Floats,
    energy: Floats,
    excess: Floats,
) -> None:
    """Divides each receiver by σ_n, or, where that is unknown, scales it to ‖x_n‖² + missing = degrees[n]."""
    batch, receivers, width = frames.shape
    for b in range(batch):
        loudness = 1.0
        for n in range(receivers):
            total = missing[b, n]
            for k in range(width):
                total += frames[b, n, k] * frames[b, n, k]
            if degrees[n] > 0:
                scale[b, n] = np.sqrt(degrees[n]) / np.sqrt(total) if total > _SILENT else 0.0
            else:
                scale[b, n] = 1 / noise_std[n]
            energy[b, n] = total * scale[b, n] * scale[b, n]
            loudness = max(loudness, 2 * energy[b, n] / width / _LOUDEST)
        excess[b] = min(loudness, _LARGEST_EXCESS)
        for n in range(receivers):
            energy[b, n] /= loudness
            scale[b, n] /= np.sqrt(loudness)
            factor = scale[b, n]
            missing[b, n] = missing[b, n] * factor * factor
            for k in range(width):
                frames[b, n, k] *= factor
