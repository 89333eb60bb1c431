"""Turns frames as recorded into the unit-noise, interference-free frames that Theorem 2 assumes."""

from typing import NamedTuple

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Floats
from jodest.radar.clutter import Interference

# Beyond this per-sample power the kernels' single precision would overflow. No real front end comes close.
_LOUDEST = 1e16
_LARGEST_EXCESS = 1e200


class Whitened(NamedTuple):
    frames: Array
    scale: Floats
    """What each receiver's samples were multiplied by, shape (batch, receivers)."""
    energy: Floats
    """‖x_n‖² after that."""
    excess: Floats
    """The factor by which each frame's power was turned down to fit the kernels; 1 for any real frame."""


class FrontEnd:
    def __init__(self, noise_power: float | tuple[float, ...] | str, interference: Interference) -> None:
        self.interference = interference
        self.degrees: Floats = (interference.basis.shape[2] - interference.ranks).astype(np.float64)
        """The complex dimensions left at each receiver."""
        self.estimates_noise = isinstance(noise_power, str)
        stated = 1.0 if isinstance(noise_power, str) else np.asarray(noise_power) * interference.noise_growth
        self.noise_std: Floats = np.sqrt(stated) * np.ones(len(self.degrees))
        self.unknown_noise_degrees: Floats = self.degrees * self.estimates_noise
        """`degrees` where the noise power is integrated out, and 0 where it is known."""

    def whiten(self, frames: Array) -> Whitened:
        """`frames` is finite, with shape (batch, receivers, samples), and is left as it was."""
        return self.whiten_in_place(np.array(frames, np.complex128, order="C"))

    def whiten_in_place(self, frames: Array) -> Whitened:
        if self.interference.basis.size:
            self.interference.remove_from(frames)
        scale, energy, excess = np.empty(frames.shape[:2]), np.empty(frames.shape[:2]), np.empty(len(frames))
        _normalise(frames.view(np.float64), self.noise_std, self.unknown_noise_degrees, scale, energy, excess)
        return Whitened(frames, scale, energy, excess)


@kernel
def _normalise(
    frames: Floats, noise_std: Floats, degrees: Floats, scale: Floats, energy: Floats, excess: Floats
) -> None:
    """Divides each receiver by σ_n, or, where that is unknown, scales it to ‖x_n‖² = degrees[n]."""
    batch, receivers, width = frames.shape
    for b in range(batch):
        loudness = 1.0
        for n in range(receivers):
            total = 0.0
            for k in range(width):
                total += frames[b, n, k] * frames[b, n, k]
            if degrees[n] > 0:
                scale[b, n] = np.sqrt(degrees[n]) / np.sqrt(total) if total > 1e-290 else 0.0
            else:
                scale[b, n] = 1 / noise_std[n]
            energy[b, n] = total * scale[b, n] * scale[b, n]
            loudness = max(loudness, 2 * energy[b, n] / width / _LOUDEST)
        excess[b] = min(loudness, _LARGEST_EXCESS)
        for n in range(receivers):
            energy[b, n] /= loudness
            scale[b, n] /= np.sqrt(loudness)
            factor = scale[b, n]
            for k in range(width):
                frames[b, n, k] *= factor
