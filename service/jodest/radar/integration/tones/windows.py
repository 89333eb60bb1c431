"""The runs of samples that a tone's echo can cover, and Q_n between them in closed form."""

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.clutter import Interference
from jodest.radar.signal_model import Scene
from jodest.radar.waveforms import Chirp


class ToneWindows:
    """Numbers every path's windows in order of delay: two a sample, with the last sample and without it."""

    def __init__(self, scene: Scene, interference: Interference) -> None:
        tones = [pulse for pulse in scene.waveforms if isinstance(pulse, Chirp)]
        samples = scene.frame_samples
        self.frequencies = np.array([tone.start for tone in tones])
        self.phasors = np.array([tone.phasor(np.arange(samples, dtype=np.float64)) for tone in tones])
        self._cross = _running_sum(self.phasors[:, None].conj() * self.phasors)
        self._leak: Array = _running_sum(interference.basis[:, None].conj() * self.phasors[:, None])

        # Echoes that miss the frame altogether share the window just outside it.
        earliest, latest = (np.clip(np.ceil(edge), -scene.lengths, samples) for edge in scene.delay_range())
        self._earliest, self._latest = earliest, latest
        self._last_fraction = np.array([tone.last_fraction for tone in tones])
        self._variants = 1 + (self._last_fraction < 1)
        counts = ((latest - earliest + 1) * self._variants).astype(np.int64)
        self._base = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)

        bounds, gains = [], []
        for path, (n, m) in enumerate(np.ndindex(counts.shape)):
            step, variant = np.divmod(np.arange(counts[n, m]), self._variants[m])
            first = earliest[n, m] + step
            stop = first + tones[m].length - (self._variants[m] - 1 - variant)
            bounds.append(np.stack([np.full(len(first), path), *np.clip([first, stop], 0, samples)], axis=1))
            gains.append(scene.gains(np.add.outer(first - 0.5, np.zeros(counts.shape)))[:, n, m])
        self.bounds = np.concatenate(bounds).astype(np.uint32)
        """Rows of (path, first sample, stop)."""
        self.gains = np.concatenate(gains)

    def of(self, delays: Floats) -> Array:
        first = np.ceil(delays)
        has_last = (first - delays < self._last_fraction) & (self._variants == 2)
        step = np.clip(first, self._earliest, self._latest) - self._earliest
        return np.asarray(self._base + step * self._variants + has_last, np.int32)

    def gram(self, windows: Array, receiver: int) -> Array:
        """AᴴPA at one receiver, for rows of M windows."""
        first, stop, gains = self.bounds[windows, 1], self.bounds[windows, 2], self.gains[windows]
        begin = np.maximum(first[:, :, None], first[:, None, :])
        end = np.maximum(np.minimum(stop[:, :, None], stop[:, None, :]), begin)
        row, column = np.ogrid[: len(self._cross), : len(self._cross)]
        gram = self._cross[row, column, end] - self._cross[row, column, begin]
        if self._leak.size:
            leak = self._leak[receiver, column[0], :, stop] - self._leak[receiver, column[0], :, first]
            gram -= leak.conj() @ leak.swapaxes(1, 2)
        return np.asarray(gram * gains[:, :, None] * gains[:, None, :])


def _running_sum(values: Array) -> Array:
    return np.cumulative_sum(values, axis=-1, include_initial=True)
