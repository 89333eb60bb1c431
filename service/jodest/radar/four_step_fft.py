"""Filters stretches of a frame by the four-step FFT, in which one transform fills the lanes of a vector.

The method is that of Bailey, "FFTs in external or hierarchical memory", J. Supercomputing 4(1), 1990. The N
samples are laid in rows of 16. The columns are transformed together, entry (k, q) is turned by
exp(−j2πkq/N), and each row is transformed. Entry (k, p) is then the frequency k + p′N/16, where p′ is p
with its bits reversed.
"""

import math

import numpy as np
import scipy.fft

from jodest._jit import allocating_kernel, inlined
from jodest.core import Array
from jodest.radar.fast_convolution import plan_of, transform
from jodest.radar.simd import (
    SINGLES,
    Lanes,
    conjugate,
    lane,
    lane_numbers,
    load,
    power,
    scratch,
    store,
    where,
)

# More rows would outgrow the stack.
_MOST_ROWS = 2048
_LANES = np.arange(SINGLES)
_BIT_REVERSED = _LANES.reshape(2, 2, 2, 2).T.ravel()
# A row's transform joins lanes that are 1, 2, 4 and 8 apart. These are each pass's signs and twiddle factors.
_SPANS = 2 ** np.arange(4)[:, None]
_SIGNS = np.where(_LANES & _SPANS, -1, 1).astype(np.float32)
_FACTORS = np.exp(-1j * np.pi * (_SIGNS < 0) * (_LANES % _SPANS) / _SPANS).astype(np.complex64)
_NO_OUTPUTS, _NO_POWERS = np.empty((0, 0, 0, 0), np.complex64), np.empty((0, 0, 0, 0), np.float32)


class Correlator:
    """Circular correlations of each receiver's stretches with some pulses, in single precision.

    `pulses` has the shape (stretches, filters, samples). Stretch s of receiver n begins at `starts[n, s]`, is
    at least `length` samples long, and is 0 outside the frame. Without `compiled`, SciPy does the work.
    """

    def __init__(self, pulses: Array, starts: Array, length: int, compiled: bool = True) -> None:
        rows = scipy.fft.next_fast_len(math.ceil(length / SINGLES), real=True)
        self.size: int = rows * SINGLES
        self._starts, self._filters = np.array(starts, np.int64, order="C"), pulses.shape[1]
        self._spectra = scipy.fft.fft(pulses, self.size, norm="forward").conj().astype(np.complex64)
        self._plan: tuple[Array, Array, Array, Array] | None = None
        if compiled and rows <= _MOST_ROWS:
            passes, order, twiddles = plan_of(rows)
            by_row = self._spectra.reshape(*pulses.shape[:2], SINGLES, rows)[:, :, _BIT_REVERSED].mT
            turns = np.exp(-2j * np.pi * np.outer(order, _LANES) / self.size)
            self._spectra, self._plan = _split(by_row[:, :, order]), (_split(turns), passes, order, twiddles)

    def outputs(self, frame: Array, lags: int) -> Array:
        """[n, s, f, i] = Σ_j pulses[s, f, j]* · stretch[i + j], for i < lags."""
        if self._plan is None:
            return np.ascontiguousarray(self._by_scipy(frame)[..., :lags])
        outputs = np.empty((len(frame), len(self._spectra), self._filters, lags), np.complex64)
        _correlate(_as_doubles(frame), self._starts, self._spectra, *self._plan, outputs, _NO_POWERS)
        return outputs

    def powers(self, frame: Array) -> Array:
        """The squared magnitudes of the outputs at every lag."""
        if self._plan is None:
            outputs = self._by_scipy(frame)
            return np.asarray(outputs.real**2 + outputs.imag**2)
        powers = np.empty((len(frame), len(self._spectra), self._filters, self.size), np.float32)
        _correlate(_as_doubles(frame), self._starts, self._spectra, *self._plan, _NO_OUTPUTS, powers)
        return powers

    def _by_scipy(self, frame: Array) -> Array:
        stretches = np.zeros((len(frame), len(self._spectra), self.size), np.complex64)
        for n, samples in enumerate(frame):
            for stretch, start in zip(stretches[n], self._starts[n].tolist(), strict=True):
                part = samples[max(start, 0) : max(start + self.size, 0)]
                stretch[max(-start, 0) :][: len(part)] = part
        products = scipy.fft.fft(stretches, overwrite_x=True)[:, :, None] * self._spectra
        return np.asarray(scipy.fft.ifft(products, norm="forward", overwrite_x=True))


def _as_doubles(frame: Array) -> Array:
    return np.ascontiguousarray(frame, np.complex128)


def _split(rows: Array) -> Array:
    """Each row's real parts and then its imaginary parts, which load with no shuffle."""
    return np.concatenate([rows.real, rows.imag], axis=-1).astype(np.float32, order="C")


@allocating_kernel
def _correlate(
    frame: Array,
    starts: Array,
    spectra: Array,
    turns: Array,
    passes: Array,
    order: Array,
    twiddles: Array,
    outputs: Array,
    powers: Array,
) -> None:
    """Fills whichever result has room. `spectra` and `turns` have their rows in the transform's `order`.

    The inverse DFT is the conjugate of the conjugate's DFT, and takes the steps in the opposite order.
    """
    rows, zero = len(order), np.complex64(0)
    spectrum, work, stretch = scratch(zero, rows), scratch(zero, rows), np.empty(rows * SINGLES, np.complex64)
    w2, w4, w8 = load(_FACTORS, (1, 0)), load(_FACTORS, (2, 0)), load(_FACTORS, (3, 0))
    for n in range(len(frame)):
        for s in range(len(spectra)):
            start = starts[n, s]
            samples = frame[n, max(start, 0) : max(start + len(stretch), 0)]
            for k in range(len(stretch) if len(samples) < len(stretch) else 0):
                stretch[k] = 0
            inside = stretch[max(-start, 0) :]
            for k in range(len(samples)):
                inside[k] = samples[k]
            for i in range(rows):
                work[i] = load(stretch, order[i] * SINGLES)
            transform(work, passes, twiddles)
            for i in range(rows):
                row = _butterflies(work[order[i]] * _joined(turns, i), 3) * w8
                spectrum[i] = _butterflies(_butterflies(_butterflies(row, 2) * w4, 1) * w2, 0)
            for f in range(spectra.shape[1]):
                own = spectra[s, f]
                for i in range(rows):
                    row = _butterflies(conjugate(spectrum[i] * _joined(own, i)), 0)
                    row = _butterflies(_butterflies(_butterflies(row * w2, 1) * w4, 2) * w8, 3)
                    work[i] = row * _joined(turns, i)
                transform(work, passes, twiddles)
                for k in range(0, outputs.shape[3], SINGLES):
                    store(outputs, (n, s, f, k), conjugate(work[k // SINGLES]))
                for k in range(0, powers.shape[3], SINGLES):
                    store(powers, (n, s, f, k), power(work[k // SINGLES]))


@inlined
def _joined(split: Array, row: int) -> Lanes:
    return load(split, (row, 0)) + load(split, (row, SINGLES)) * 1j


@inlined
def _butterflies(row: Lanes, bit: int) -> Lanes:
    """The sum and difference of each two lanes that differ in this bit. The loop compiles to a shuffle."""
    partners = row
    for p in range(SINGLES):
        partners = where(lane_numbers(row) == p, lane(row, p ^ (1 << bit)), partners)
    return partners + row * load(_SIGNS, (bit, 0))
