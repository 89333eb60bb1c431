"""Matched filters for every delay, whole or fractional.

All the fractional shifts of one pulse lie close to a few basis vectors: s(j + f) ≈ Σ_a c_a(f) b_a[j]. A
tone needs one and a chirp about four. So a frame is filtered once by each b_a, and R at any delay is a
short sum of those outputs.
"""

import numpy as np
import scipy.fft

from jodest.core import Array, Floats, LimitError
from jodest.radar.clutter import Interference
from jodest.radar.signal_model import Scene
from jodest.radar.waveforms import Waveform

PHASES = 256
_TRAINING_PHASES = 17
_MAX_TABLE_BYTES = 256e6


class FilterBank:
    def __init__(self, scene: Scene, interference: Interference) -> None:
        # What the basis misses disturbs log L by about the root of its energy, E × this share.
        missed_share = float(np.clip(2e-4 / scene.energies[-1], 1e-12, 1e-5))
        bases = [_basis(waveform, missed_share) for waveform in scene.waveforms]
        self.rank, longest = max(map(len, bases)), int(scene.lengths.max())
        self.basis: Array = np.zeros((len(bases), self.rank, longest), np.complex128)
        self.coefficients: Array = np.zeros((len(bases), 2, PHASES + 1, self.rank), np.complex128)
        """c_a(f) on a lattice of fractions, with the pulse's last sample and without it."""
        for m, (waveform, basis) in enumerate(zip(scene.waveforms, bases, strict=True)):
            self.basis[m, : len(basis), : waveform.length] = basis
            for phases in np.array_split(np.arange(PHASES + 1), 1 + waveform.length // 2048):
                shifts = _shifts(waveform, phases / PHASES)
                self.coefficients[m, :, :, : len(basis)][:, phases] = shifts @ basis.conj().T

        # Only the lags that the region can produce are filtered. One to spare absorbs cells on its edge.
        earliest, latest = (
            np.clip(np.ceil(edge) - scene.leads + spare, -scene.lengths, scene.frame_samples).astype(np.int64)
            for edge, spare in zip(scene.delay_range(), (-1, 1), strict=True)
        )
        self.first_lag: Array = earliest
        self.lags = int((latest - earliest).max()) + 1
        # SciPy's FFT is quickest on sizes with several factors of 2.
        self.size: int = 32 * scipy.fft.next_fast_len(-(-(self.lags + longest - 1) // 32), real=True)
        check_table_size(8 * scene.paths * self.size * self.rank * (2 + interference.basis.shape[1]))
        self._spectra = scipy.fft.fft(self.basis, self.size).conj().astype(np.complex64)

        self.leak: Array = np.zeros(
            (*earliest.shape, self.lags, self.rank, interference.basis.shape[1]), np.complex64
        )
        """Uᴴb_a at every lag: what the projection takes from an echo."""
        for r in range(interference.basis.shape[1]):
            self.leak[..., r] = (
                self.outputs(interference.basis[:, r]).conj().swapaxes(2, 3)[:, :, : self.lags]
            )

    def outputs(self, frame: Array) -> Array:
        """[n, m, a, i] = Σ_j b_a[j]* · frame[n, first_lag + i + j], valid for i < lags."""
        segments = np.zeros((*self.first_lag.shape, 1, self.size), np.complex64)
        for n, row in enumerate(self.first_lag.tolist()):
            for m, first in enumerate(row):
                part = frame[n, max(first, 0) : first + self.size]
                segments[n, m, 0, max(-first, 0) :][: len(part)] = part
        spectra = scipy.fft.fft(segments, overwrite_x=True) * self._spectra
        return np.asarray(scipy.fft.ifft(spectra, overwrite_x=True))


def check_table_size(size_bytes: float) -> None:
    if size_bytes > _MAX_TABLE_BYTES:
        raise LimitError(
            f"This scene needs a table of {size_bytes / 1e6:,.0f} MB, and the limit is "
            f"{_MAX_TABLE_BYTES / 1e6:.0f} MB. Reduce the region, the sample rate, the pulses' length or the "
            "number of antennas."
        )


def _shifts(waveform: Waveform, fractions: Floats) -> Array:
    shifts = np.array([waveform.uncut(fractions)] * 2)
    shifts[1, :, -1] *= waveform.last_fraction == 1
    return shifts


def _basis(waveform: Waveform, missed_share: float) -> Array:
    family = _shifts(waveform, np.linspace(0, 1, _TRAINING_PHASES)).reshape(-1, waveform.length)
    _, strengths, vectors = np.linalg.svd(family, full_matrices=False)
    remaining = np.cumsum(strengths[::-1] ** 2)[::-1] / (strengths**2).sum()
    return np.asarray(vectors[remaining > missed_share])
