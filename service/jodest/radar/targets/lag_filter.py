"""Plain matched filters over a span of delays, which may reach beyond those of the region."""

import math

import numpy as np
import scipy.fft

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.matched_filter import check_table_size
from jodest.radar.signal_model import Scene


class LagFilter:
    """R for every path, at `phases` delays to the sample."""

    def __init__(
        self, scene: Scene, earliest: float, latest: float, phases: int = 1, wrap: bool = False
    ) -> None:
        """With `wrap`, echoes that the frame cuts share their outputs with others, and the transforms are
        shorter."""
        longest = int(scene.lengths.max())
        overhang = 0 if wrap else longest
        self.start = min(
            max(math.floor(earliest) - int(scene.leads.max()), -overhang), scene.frame_samples - 1
        )
        stop = max(min(math.ceil(latest) + longest + 1, scene.frame_samples + overhang), self.start + longest)
        self.size: int = scipy.fft.next_fast_len(stop - self.start, real=True)
        self.phases, self._lags = phases, stop - self.start - longest + 1
        self.first_delays: Floats = self.start + scene.leads - (phases - 1) / phases
        """The delay of each transmitter's first output."""
        check_table_size(8 * scene.paths * phases * self.size)
        fractions = np.arange(phases)[::-1] / phases
        pulses = [scipy.fft.fft(waveform.at(fractions), self.size) for waveform in scene.waveforms]
        self._spectra = np.conj(pulses).astype(np.complex64)

    def outputs(self, frame: Array) -> Array:
        """R, with shape (receivers, transmitters, phases, size)."""
        segment = np.zeros((len(frame), 1, 1, self.size), np.complex64)
        part = frame[:, max(self.start, 0) : max(self.start + self.size, 0)]
        segment[:, 0, 0, max(-self.start, 0) :][:, : part.shape[1]] = part
        spectra = scipy.fft.fft(segment, overwrite_x=True) * self._spectra
        return np.asarray(scipy.fft.ifft(spectra, overwrite_x=True))

    def power(self, frame: Array) -> Floats:
        """|R|² in the order of delay, with shape (receivers, transmitters, delays)."""
        outputs = self.outputs(frame)[..., : self._lags]
        power = outputs.real**2 + outputs.imag**2
        return np.asarray(power.swapaxes(2, 3).reshape(*power.shape[:2], -1))

    def delays(self) -> Floats:
        """The delays of `power`, with shape (transmitters, delays)."""
        return np.asarray(self.first_delays[:, None] + np.arange(self._lags * self.phases) / self.phases)

    def strongest(self, frame: Array) -> tuple[Floats, Floats]:
        """Each path's largest |R|², and its delay. For a filter of one phase."""
        outputs = self.outputs(frame)[:, :, 0]
        power, lag = np.empty((2, *outputs.shape[:2]))
        _strongest(outputs.view(np.float32), np.empty(self.size, np.float32), power, lag)
        return power, self.first_delays + lag


@finite_kernel
def _strongest(outputs: Floats, squares: Floats, power: Floats, lag: Floats) -> None:
    """Each row's largest power, and its place by a parabola through the magnitudes. Real and imaginary parts
    alternate in `outputs`."""
    receivers, transmitters, width = outputs.shape
    for n in range(receivers):
        for m in range(transmitters):
            row, best = outputs[n, m], np.float32(0)
            for k in range(width // 2):
                squares[k] = row[2 * k] * row[2 * k] + row[2 * k + 1] * row[2 * k + 1]
                best = squares[k] if squares[k] > best else best
            at = 0
            for k in range(width // 2):
                at = max(at, 2 * k * (squares[k] == best))
            before = np.sqrt(row[at - 2] ** 2 + row[at - 1] ** 2)
            after = np.sqrt(row[(at + 2) % width] ** 2 + row[(at + 3) % width] ** 2)
            bend = max(2 * np.sqrt(best) - before - after, 1e-30)
            power[n, m], lag[n, m] = best, at / 2 + min(max((after - before) / (2 * bend), -0.5), 0.5)
