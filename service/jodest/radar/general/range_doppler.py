"""Range–Doppler maps: the matched filter's output for each path and element, on a grid fine enough to
interpolate.

A DFT across the pulses comes first. Each Doppler bin is then correlated with a replica that has that bin's
shift, so the shift within one pulse is matched too, and a shift beyond the pulse rate has bins of its own.
Both axes are sampled at twice their Nyquist rate or more. The maps neglect the echo's movement from one
pulse to the next.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.fast_convolution import ColumnFilters
from jodest.radar.general.scene import GeneralScene
from jodest.radar.general.signals import Signal, phasors

TAPS = 8
"""The bins that interpolation uses on each axis. Its error is then about 5e-4 of the peak."""
_FRACTIONS = 1024
_MOST_OVERSAMPLING = 8
# A band that is this much wider than half the grid's rate still interpolates well.
_BAND_SLACK = 0.05
# Up to so many pulses times Doppler bins, a matrix product is quicker than an FFT.
_LARGEST_DFT = 2**13
# An array's elements are transformed in turns of about this many map values, which stay in the cache.
_BLOCK_VALUES = 2**15


def interpolation_weights() -> Array:
    """The least-squares interpolator for a flat spectrum within a quarter of the grid's rate, for points
    from 0 to 1 of the way between the middle two bins: shape (fractions + 1, 2·TAPS). Each weight stands
    twice, for a real part and an imaginary one."""
    taps = np.arange(TAPS) - (TAPS // 2 - 1)
    fractions = np.linspace(0, 1, _FRACTIONS + 1)
    weights = np.linalg.solve(np.sinc((taps[:, None] - taps) / 2), np.sinc((taps[:, None] - fractions) / 2))
    return np.ascontiguousarray(weights.T.repeat(2, axis=1), np.float32)


@dataclass(frozen=True)
class Grid:
    """Bin i of row r lies at the delay (starts[r] + i + ½)/oversampling, and bin j at the Doppler shift
    (j − middle)·step_hz."""

    oversampling: int
    starts: Array
    width: int
    step_hz: float
    middle: int

    @classmethod
    def covering(
        cls, low: Floats, high: Floats, oversampling: int, most_hz: float, duration_s: float
    ) -> "Grid":
        """For each row's delays from `low` to `high`, and the shifts within ±`most_hz` of an echo that
        lasts `duration_s`."""
        starts = np.floor(low * oversampling).astype(np.int64) - TAPS // 2 - 1
        width = int((np.ceil(high * oversampling) - starts).max()) + TAPS // 2 + 1
        if not most_hz or not duration_s:
            return cls(oversampling, starts, width, math.inf, 0)
        step_hz = 1 / (2 * duration_s)
        return cls(oversampling, starts, width, step_hz, math.floor(most_hz / step_hz) + TAPS // 2)

    @classmethod
    def of(cls, scene: GeneralScene) -> "Grid":
        """For every echo that the prior allows and the frame can hold, with a row for each path."""
        most_hz = most_shift_hz(scene)
        bands = [
            signal.bandwidth + signal.moves_in_frame * 2 * most_hz / signal.delay_rate_hz
            for signal in scene.distinct_signals
        ]
        oversampling = min(max(math.ceil(2 * (max(bands) - _BAND_SLACK)), 1), _MOST_OVERSAMPLING)
        reach = np.array([signal.reach(scene.frame_samples) for signal in scene.distinct_signals])[scene.kind]
        low, high = np.clip(scene.delay_limits(), reach[..., 0], reach[..., 1]).reshape(2, -1)
        return cls.covering(low, high, oversampling, most_hz, scene.duration_s)

    @property
    def delays(self) -> Floats:
        """Of each row's bins, in samples."""
        return np.asarray((self.starts[:, None] + np.arange(self.width) + 0.5) / self.oversampling)

    def ranges(self, scene: GeneralScene) -> Floats:
        """The bistatic range of each path's delay bins."""
        return (self.delays - scene.delay_offsets.reshape(-1, 1)) / scene.samples_per_metre.reshape(-1, 1)

    def gains(self, scene: GeneralScene) -> Floats:
        """The path loss of each path's delay bins. One beyond the region takes that of its edge."""
        shortest, longest = (limit.reshape(-1, 1) for limit in scene.range_limits(with_errors=False))
        return scene.path_gains(np.clip(self.ranges(scene), shortest, longest))

    @property
    def shifts_hz(self) -> Floats:
        """Of the Doppler bins."""
        return np.asarray(np.arange(-self.middle, self.middle + 1.0) * (self.step_hz if self.middle else 0.0))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Rows, delays and shifts."""
        return len(self.starts), self.width, 2 * self.middle + 1


def most_shift_hz(scene: GeneralScene) -> float:
    """A bistatic range changes at twice the target's speed at most."""
    return 2 * scene.max_speed_m_s * float(np.abs(scene.cycles_per_metre).max())


class Correlator:
    """Correlates channels with replicas. Row r of the grid takes the signal kinds[r] and the group
    sources[r]. `weights` multiply the Doppler bins."""

    def __init__(
        self,
        signals: Sequence[Signal],
        kinds: Array,
        sources: Array,
        grid: Grid,
        samples: int,
        weights: Array | float = 1.0,
    ) -> None:
        self._grid, self._transforms = grid, signals[0].moves_in_frame
        reach = np.array([signal.reach(samples) for signal in signals])[kinds]
        delays = grid.delays
        inside = (delays > reach[:, :1]) & (delays < reach[:, 1:])
        self._used, self.size = slice(0, samples), samples
        if self._transforms:
            # Only the samples that some replica covers are used, and the circle is just long enough that no
            # replica wraps round onto them.
            first = math.floor(np.min(np.maximum(delays[:, 0], reach[:, 0]) + samples - reach[:, 1]))
            last = math.ceil(np.max(np.minimum(delays[:, -1], reach[:, 1]) - reach[:, 0])) + 1
            start = min(max(first, 0), samples - 1)
            self._used = slice(start, max(min(last, samples), start + 1))
            longest = math.ceil(np.max(reach[:, 1] - reach[:, 0] - samples))
            self.size = fft.next_fast_len(max(self._used.stop - first, last - start, longest), real=True)

        fractions = (np.arange(grid.oversampling) + 0.5) / grid.oversampling
        bins = grid.starts[:, None] + np.arange(grid.width) - self._used.start * grid.oversampling
        self._parts = []
        for kind, signal in enumerate(signals):
            rows = np.flatnonzero(kinds == kind)
            filters = signal.filters(fractions, grid.shifts_hz, self.size).transpose(2, 0, 1) * weights
            ramp = phasors(-signal.centre * delays[rows]) * inside[rows]
            groups = sources[rows]
            every = np.array_equal(groups, np.arange(sources.max() + 1))
            self._parts.append(
                (
                    rows,
                    slice(None) if every else groups,
                    ColumnFilters(filters, takes_spectra=not self._transforms),
                    bins[rows] % (self.size * grid.oversampling),
                    ramp,
                )
            )

    def used(self, channels: Array) -> Array:
        """The samples that count, from the last axis."""
        return channels[..., self._used]

    def __call__(self, used: Array) -> Array:
        """From (groups, channels, used samples, shifts or 1) to (rows, channels, delays, shifts)."""
        rows, width, shifts = self._grid.shape
        maps = np.empty((rows, used.shape[1], width, shifts), np.complex64)
        self.fill(maps, 0, used, np.ones(len(used)))
        return maps

    def fill(self, maps: Array, first: int, used: Array, scales: Floats) -> None:
        """The maps of the channels from `first` on, with each group's multiplied by its scale."""
        for rows, groups, filters, bins, ramp in self._parts:
            channels = used[groups]
            outputs = filters(channels.reshape(-1, *channels.shape[2:]))
            outputs = outputs.reshape(*channels.shape[:2], -1, maps.shape[3])
            _gather(outputs, rows, bins, ramp, scales[groups], first, maps)


class RangeDopplerMaps:
    """Turns a whitened frame into its maps, with shape (paths, E, delays, shifts)."""

    def __init__(self, scene: GeneralScene, grid: Grid) -> None:
        self._pulses = scene.pulses
        self._bins = np.arange(-grid.middle, grid.middle + 1) % (2 * scene.pulses)
        # The DFT counts time from the first pulse, and a steering vector from the middle one.
        weights = phasors(grid.shifts_hz * scene.pulse_times_s[0]) / math.sqrt(scene.pulses)
        sources = np.indices(scene.kind.shape)[0].ravel()
        self._correlate = Correlator(
            scene.distinct_signals, scene.kind.ravel(), sources, grid, scene.frame_samples, weights
        )
        self._shape = scene.paths, scene.is_element.shape[1], *grid.shape[1:]
        self._block = max(_BLOCK_VALUES // math.prod(grid.shape), 1)
        self._dft = self._fft = None
        if scene.pulses * len(self._bins) <= _LARGEST_DFT or len(self._bins) == 1:
            self._dft = phasors(np.outer(np.arange(scene.pulses), self._bins) / (2 * scene.pulses))
        else:
            samples = len(self._correlate.used(np.empty(scene.frame_samples)))
            self._fft = ColumnFilters(np.ones((2 * scene.pulses, 1, samples)), takes_spectra=True)

    def __call__(self, frame: Array, scales: Floats | None = None) -> Array:
        """`scales` multiply the groups."""
        used, maps = self._correlate.used(frame), np.empty(self._shape, np.complex64)
        scales = np.ones(len(frame)) if scales is None else scales
        for first in range(0, frame.shape[1], self._block):
            self._correlate.fill(maps, first, self._doppler(used[:, first : first + self._block]), scales)
        return maps

    def _doppler(self, channels: Array) -> Array:
        """From (G, E, pulses, samples) to (G, E, samples, shifts or 1)."""
        channels = channels.astype(np.complex64, copy=False)
        if self._fft is None:
            return channels.mT if self._pulses == 1 else channels.mT @ self._dft
        flat = channels.reshape(-1, *channels.shape[2:])
        if not self._fft.is_vectorised:
            spectra = fft.ifft(flat, 2 * self._pulses, axis=1, norm="forward")
        else:
            spectra = self._fft(flat)[:, :, 0]
        taken = np.empty((len(flat), flat.shape[2], len(self._bins)), np.complex64)
        _take_transposed(spectra, self._bins, taken)
        return taken.reshape(*channels.shape[:2], *taken.shape[1:])


@finite_kernel
def _take_transposed(spectra: Array, bins: Array, taken: Array) -> None:
    """A few bins at a time, so that both arrays are walked along their rows."""
    for c in range(len(taken)):
        for first in range(0, len(bins), TAPS):
            for i in range(taken.shape[1]):
                for j in range(first, min(first + TAPS, len(bins))):
                    taken[c, i, np.uint64(j)] = spectra[c, np.uint64(bins[np.uint64(j)]), i]


@finite_kernel
def _gather(
    outputs: Array, rows: Array, bins: Array, ramp: Array, scales: Floats, first: int, maps: Array
) -> None:
    """Cuts each row's delays from its circle, and turns them to the replicas' own phase."""
    for r in range(len(rows)):
        for e in range(outputs.shape[1]):
            for i in range(maps.shape[2]):
                turn = ramp[r, i] * scales[r]
                for j in range(0, maps.shape[3], simd.SINGLES):
                    values = simd.load(outputs, (r, e, bins[r, i], j))
                    simd.store(maps, (rows[r], first + e, i, j), values * turn)
