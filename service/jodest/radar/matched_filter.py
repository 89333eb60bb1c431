"""Matched filters for every delay, whole or fractional.

All the fractional shifts of one pulse lie close to a few basis vectors: s(j + f) ≈ Σ_a c_a(f) b_a[j]. A
tone needs one and a chirp about four. So a frame is filtered once by each b_a, and R at any delay is a
short sum of those outputs.
"""

import numpy as np

from jodest.core import Array, Floats, LimitError
from jodest.radar.clutter import Interference
from jodest.radar.four_step_fft import Correlator
from jodest.radar.signal_model import Scene
from jodest.radar.waveforms import Waveform

PHASES = 256
"""A basis vector's weight is tabulated at this many steps of a sample, and interpolated between them."""
# The basis comes from the singular vectors of this many shifts, which is well above any pulse's rank.
_TRAINING_PHASES = 17
# What the basis misses of the strongest echo, in units of the noise. It disturbs log L by about its root.
_MISSED_ENERGY = 2e-4
# As a share of the echo, that is held above the precision of the arithmetic, and below this for faint echoes.
_MISSED_SHARES = 1e-12, 1e-5
# Shifted pulses are built in batches of about this many values.
_BATCH_VALUES = 2**19
_MAX_TABLE_BYTES = 256e6


class FilterBank:
    """Every transmitter's basis vectors, as filters at every receiver, over the lags that the region gives.

    `spare_lags` more on each side serve the cells on the region's edge, whose centres may lie outside it.
    """

    def __init__(self, scene: Scene, interference: Interference, spare_lags: int = 1) -> None:
        missed_share = float(np.clip(_MISSED_ENERGY / scene.energies[-1], *_MISSED_SHARES))
        bases = [_basis(waveform, missed_share) for waveform in scene.waveforms]
        self.rank, longest = max(map(len, bases)), int(scene.lengths.max())
        self.basis: Array = np.zeros((len(bases), self.rank, longest), np.complex128)
        self.coefficients: Array = np.zeros((len(bases), 2, PHASES + 1, self.rank), np.complex128)
        """c_a(f) on a lattice of fractions, with the pulse's last sample and without it."""
        for m, (waveform, basis) in enumerate(zip(scene.waveforms, bases, strict=True)):
            self.basis[m, : len(basis), : waveform.length] = basis
            for phases in np.array_split(
                np.arange(PHASES + 1), 1 + PHASES * waveform.length // _BATCH_VALUES
            ):
                shifts = _shifts(waveform, phases / PHASES)
                self.coefficients[m, :, :, : len(basis)][:, phases] = shifts @ basis.conj().T

        earliest, latest = (
            np.clip(np.ceil(edge) - scene.leads + spare, -scene.lengths, scene.frame_samples).astype(np.int64)
            for edge, spare in zip(scene.delay_range(), (-spare_lags, spare_lags), strict=True)
        )
        self.first_lag: Array = earliest
        self.lags = int((latest - earliest).max()) + 1
        length = self.lags + longest - 1
        check_table_size(8 * scene.paths * length * self.rank * (2 + interference.basis.shape[1]))
        self._correlator = Correlator(self.basis, earliest, length)
        self.working_bytes = 8 * scene.paths * self._correlator.size * (2 + 3 * self.rank)
        """One frame's stretches and their spectra, and the outputs in up to three forms."""

        self.projections: Array = np.zeros(
            (*earliest.shape, self.lags, self.rank, interference.basis.shape[1]), np.complex64
        )
        """Uᴴb_a at every lag: its projection onto the subspace that the front end removes."""
        for r in range(interference.basis.shape[1]):
            self.projections[..., r] = self.outputs(interference.basis[:, r]).conj().swapaxes(2, 3)

    def outputs(self, frame: Array) -> Array:
        """[n, m, a, i] = Σ_j b_a[j]* · frame[n, first_lag + i + j], for i < lags."""
        return self._correlator.outputs(frame, self.lags)


def check_table_size(size_bytes: float) -> None:
    """Refuses a scene whose table would be too large to hold."""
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
