"""Plain matched filters over a span of delays, which may reach beyond those of the region.

One transform fills the lanes of a vector by the four-step FFT (Bailey, J. Supercomputing 4(1), 1990). The N
samples are laid in rows of 16. The columns are transformed together, entry (k, q) is turned by
exp(−j2πkq/N), and each row is transformed. Entry (k, p) is then the frequency k + p′N/16, where p′ is p
with its bits reversed.
"""

import math

import numpy as np
import scipy.fft

from jodest._fastmath import TINY
from jodest._jit import finite_kernel, inlined
from jodest.core import Array, Floats
from jodest.radar.fast_convolution import plan_of, transform
from jodest.radar.matched_filter import check_table_size
from jodest.radar.signal_model import Scene
from jodest.radar.simd import (
    SINGLES,
    Lanes,
    broadcast,
    conjugate,
    lane,
    lane_numbers,
    largest,
    load,
    maximum,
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


class LagFilter:
    """|R|² for every path, at `phases` delays to the sample."""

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
        rows = scipy.fft.next_fast_len(math.ceil((stop - self.start) / SINGLES), real=True)
        self.size: int = rows * SINGLES
        self.phases, self._lags = phases, stop - self.start - longest + 1
        self.first_delays: Floats = self.start + scene.leads - (phases - 1) / phases
        """The delay of each transmitter's first output."""
        check_table_size(8 * scene.paths * phases * self.size)
        fractions = np.arange(phases)[::-1] / phases
        pulses = [scipy.fft.fft(waveform.at(fractions), self.size) for waveform in scene.waveforms]
        self._spectra = np.conj(pulses).astype(np.complex64)
        self._plan: tuple[Array, Array, Array, Array, Array] | None = None
        # Most frames of tones never come here, so the kernel would not repay its compilation.
        if rows <= _MOST_ROWS and any(waveform.curvature for waveform in scene.waveforms):
            by_row = self._spectra.reshape(-1, SINGLES, rows)[:, _BIT_REVERSED].mT / np.float32(self.size)
            turns = np.exp(-2j * np.pi * np.outer(np.arange(rows), _LANES) / self.size).astype(np.complex64)
            self._plan = np.ascontiguousarray(by_row), turns, *plan_of(rows)

    def circular_power(self, frame: Array) -> Floats:
        """With shape (receivers, transmitters, phases, size)."""
        segment = np.zeros((len(frame), self.size), np.complex64)
        part = frame[:, max(self.start, 0) : max(self.start + self.size, 0)]
        segment[:, max(-self.start, 0) :][:, : part.shape[1]] = part
        if self._plan is not None:
            powers: Array = np.empty((len(frame), len(self._plan[0]), self.size), np.float32)
            _correlate(segment, *self._plan, powers)
            return powers.reshape(len(frame), -1, self.phases, self.size)
        outputs = scipy.fft.ifft(scipy.fft.fft(segment)[:, None, None] * self._spectra, overwrite_x=True)
        return np.asarray(outputs.real**2 + outputs.imag**2)

    def power(self, frame: Array) -> Floats:
        """In the order of delay, with shape (receivers, transmitters, delays)."""
        powers = self.circular_power(frame)
        ordered: Array = np.empty((*powers.shape[:2], self._lags * self.phases), np.float32)
        _interleave(powers, ordered)
        return ordered

    def delays(self) -> Floats:
        """The delays of `power`, with shape (transmitters, delays)."""
        return np.asarray(self.first_delays[:, None] + np.arange(self._lags * self.phases) / self.phases)

    def strongest(self, frame: Array) -> tuple[Floats, Floats]:
        """Each path's largest |R|², and its delay. For a filter of one phase."""
        powers = self.circular_power(frame)
        peaks, delays = np.empty(powers.shape[:2]), np.empty(powers.shape[:2])
        _strongest(powers, self.first_delays, peaks, delays)
        return peaks, delays


@finite_kernel
def _correlate(
    segment: Array,
    spectra: Array,
    turns: Array,
    passes: Array,
    order: Array,
    twiddles: Array,
    powers: Array,
) -> None:
    """The inverse DFT is the conjugate of the conjugate's DFT, and takes the steps in the opposite order."""
    rows, zero = len(order), np.complex64(0)
    spectrum, work = scratch(zero, rows), scratch(zero, rows)
    w2, w4, w8 = load(_FACTORS, (1, 0)), load(_FACTORS, (2, 0)), load(_FACTORS, (3, 0))
    for n in range(len(segment)):
        for k in range(rows):
            work[k] = load(segment, (n, order[k] * SINGLES))
        transform(work, passes, twiddles)
        for k in range(rows):
            row = _butterflies(work[k] * load(turns, (k, 0)), 3) * w8
            spectrum[k] = _butterflies(_butterflies(_butterflies(row, 2) * w4, 1) * w2, 0)
        for f in range(len(spectra)):
            for i in range(rows):
                k = order[i]
                row = _butterflies(conjugate(spectrum[k] * load(spectra, (f, k, 0))), 0)
                row = _butterflies(_butterflies(_butterflies(row * w2, 1) * w4, 2) * w8, 3)
                work[i] = row * load(turns, (k, 0))
            transform(work, passes, twiddles)
            for i in range(rows):
                store(powers, (n, f, i * SINGLES), power(work[i]))


@inlined
def _butterflies(row: Lanes, bit: int) -> Lanes:
    """The sum and difference of each two lanes that differ in this bit. The loop compiles to a shuffle."""
    partners = row
    for p in range(SINGLES):
        partners = where(lane_numbers(row) == p, lane(row, p ^ (1 << bit)), partners)
    return partners + row * load(_SIGNS, (bit, 0))


@finite_kernel
def _interleave(powers: Floats, ordered: Floats) -> None:
    receivers, transmitters, phases, _ = powers.shape
    for n in range(receivers):
        for m in range(transmitters):
            for phase in range(phases):
                for lag in range(ordered.shape[2] // phases):
                    ordered[n, m, np.uint64(lag * phases + phase)] = powers[n, m, phase, lag]


@finite_kernel
def _strongest(powers: Floats, first_delays: Floats, peaks: Floats, delays: Floats) -> None:
    """Each path's largest power, and its place by a parabola through the magnitudes."""
    receivers, transmitters, _, size = powers.shape
    for n in range(receivers):
        for m in range(transmitters):
            row = powers[n, m, 0]
            tops = starts = broadcast(np.float32(0))
            for k in range(0, size, SINGLES):
                values = load(row, k)
                starts, tops = where(values > tops, k, starts), maximum(values, tops)
            best = largest(tops)
            lane_at = int(largest(where(tops == best, lane_numbers(tops), 0.0)))
            at = int(lane(starts, lane_at)) + lane_at
            before, after = np.sqrt(row[at - 1]), np.sqrt(row[(at + 1) % size])
            bend = max(2 * np.sqrt(best) - before - after, TINY)
            peaks[n, m] = best
            delays[n, m] = first_delays[m] + at + min(max((after - before) / (2 * bend), -0.5), 0.5)
