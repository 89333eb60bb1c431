"""Filters many short columns at once by FFT, with 16 columns in the lanes of each vector.

SciPy's transforms take four columns at a time, and are most of a frame's time. The kernel is the mixed-radix
decimation in time of Cooley and Tukey, "An algorithm for the machine calculation of complex Fourier series",
Mathematics of Computation 19, 1965. Whatever it does not suit goes to SciPy.
"""

import math

import numpy as np
import scipy.fft

from jodest._jit import finite_kernel, step
from jodest.core import Array
from jodest.radar.simd import SINGLES, Lanes, broadcast, conjugate, load, scratch, store

_RADICES = 4, 2, 3, 5
# With fewer columns most lanes would be idle. Longer ones would outgrow the cache and the stack.
_LEAST_COLUMNS, _MOST_ROWS = 8, 3072
# The first passes run on blocks of up to this many rows, one after another, which stay in the nearest cache.
_BLOCK_ROWS = 320
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _SIN_FIFTH = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_TWO_FIFTHS, _SIN_TWO_FIFTHS = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


class ColumnFilters:
    """`spectra` has the shape (size, filters, columns). Inputs are spectra too if `takes_spectra`."""

    def __init__(self, spectra: Array, takes_spectra: bool = False) -> None:
        self._shape, self._takes_spectra = spectra.shape, takes_spectra
        size, _, columns = spectra.shape
        self.is_vectorised = math.prod(_radices(size)) == size <= _MOST_ROWS and columns >= _LEAST_COLUMNS
        if self.is_vectorised:
            self._passes, self._order, self._twiddles = plan_of(size)
            spectra = spectra[self._order].swapaxes(0, 1)
        self._spectra = np.ascontiguousarray(spectra, np.complex64)

    def __call__(self, inputs: Array, rows: int | None = None) -> Array:
        """From (batch, up to size, columns or 1) to the first `rows` of (batch, size, filters, columns).

        Each output is the inverse DFT, without its factor 1/size, of the product of the two spectra.
        """
        size, filters, columns = self._shape
        if not self.is_vectorised:
            spectra = inputs if self._takes_spectra else scipy.fft.fft(inputs, size, axis=1)
            products = spectra[:, :, None] * self._spectra
            return np.asarray(scipy.fft.ifft(products, axis=1, norm="forward", overwrite_x=True)[:, :rows])
        outputs = np.empty((len(inputs), rows or size, filters, columns), np.complex64)
        plan = self._passes, self._order, self._twiddles
        _filter(
            np.ascontiguousarray(inputs, np.complex64), self._takes_spectra, self._spectra, *plan, outputs
        )
        return outputs


def plan_of(size: int) -> tuple[Array, Array, Array]:
    """What `transform` needs: its passes, the order of its input's rows, and its twiddle factors."""
    radices, twiddles = _radices(size), np.exp(-2j * np.pi * np.arange(size) / size)
    return _passes(radices), np.arange(size).reshape(radices).T.ravel(), twiddles.astype(np.complex64)


def _radices(size: int) -> list[int]:
    radices: list[int] = []
    for radix in _RADICES:
        while size // math.prod(radices) % radix == 0:
            radices.append(radix)
    return radices


def _passes(radices: list[int]) -> Array:
    """Each pass's first row, the row after its last, its span and its radix, in the order to run them."""
    spans = np.cumprod([1, *radices]).tolist()
    early = sum(span <= _BLOCK_ROWS for span in spans[1:])
    block, size, stages = spans[early], spans[-1], list(zip(spans, radices, strict=False))
    blockwise = [(start, start + block, *each) for start in range(0, size, block) for each in stages[:early]]
    return np.array(blockwise + [(0, size, *each) for each in stages[early:]], np.int64).reshape(-1, 4)


@finite_kernel
def _filter(
    inputs: Array,
    takes_spectra: bool,
    spectra: Array,
    passes: Array,
    order: Array,
    twiddles: Array,
    outputs: Array,
) -> None:
    """Row k of a transform's input is row order[k] of the data, and `spectra` are in that order already.

    The inverse DFT is the conjugate of the conjugate's DFT.
    """
    filters, size, columns = spectra.shape
    spectrum, work = scratch(np.complex64(0), size), scratch(np.complex64(0), size)
    for b in range(len(inputs)):
        for c in range(0, columns, SINGLES):
            for k in range(size):
                i, value = order[k], broadcast(np.complex64(0))
                if i < inputs.shape[1]:
                    value = load(inputs, (b, i, c)) if inputs.shape[2] > 1 else broadcast(inputs[b, i, 0])
                (spectrum if takes_spectra else work)[k] = value
            if not takes_spectra:
                transform(work, passes, twiddles)
                for k in range(size):
                    spectrum[k] = work[order[k]]
            for f in range(filters):
                for k in range(size):
                    work[k] = conjugate(spectrum[k] * load(spectra, (f, k, c)))
                transform(work, passes, twiddles)
                for i in range(outputs.shape[1]):
                    store(outputs, (b, i, f, c), conjugate(work[i]))


@step
def transform(x: Lanes, passes: Array, twiddles: Array) -> None:
    """The DFT in place, from digit-reversed order. Each pass joins `radix` transforms of length `span`."""
    for p in range(len(passes)):
        span, radix = passes[p, 2], passes[p, 3]
        stride = len(twiddles) // (span * radix)
        for block in range(passes[p, 0], passes[p, 1], span * radix):
            for j in range(span):
                i, turn = block + j, np.uint64(j * stride)
                a, b = x[i], x[i + span] * twiddles[turn]
                if radix == 2:
                    x[i], x[i + span] = a + b, a - b
                    continue
                c = x[i + 2 * span] * twiddles[turn + turn]
                if radix == 3:
                    even, odd = a - 0.5 * (b + c), (b - c) * _SIN_THIRD * 1j
                    x[i], x[i + span], x[i + 2 * span] = a + b + c, even - odd, even + odd
                    continue
                d = x[i + 3 * span] * twiddles[turn + turn + turn]
                if radix == 4:
                    even, odd = a - c, (b - d) * 1j
                    x[i], x[i + 2 * span] = a + c + (b + d), a + c - (b + d)
                    x[i + span], x[i + 3 * span] = even - odd, even + odd
                    continue
                e = x[i + 4 * span] * twiddles[turn + turn + turn + turn]
                x[i] = a + (b + e) + (c + d)
                even = a + _COS_FIFTH * (b + e) + _COS_TWO_FIFTHS * (c + d)
                odd = (_SIN_FIFTH * (b - e) + _SIN_TWO_FIFTHS * (c - d)) * 1j
                x[i + span], x[i + 4 * span] = even - odd, even + odd
                even = a + _COS_TWO_FIFTHS * (b + e) + _COS_FIFTH * (c + d)
                odd = (_SIN_TWO_FIFTHS * (b - e) - _SIN_FIFTH * (c - d)) * 1j
                x[i + 2 * span], x[i + 3 * span] = even - odd, even + odd
