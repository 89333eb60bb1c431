"""Plain matched filters over a span of delays, which may reach beyond those of the region."""

import math

import numpy as np

from jodest._fastmath import TINY
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.four_step_fft import Correlator
from jodest.radar.matched_filter import check_table_size
from jodest.radar.signal_model import Scene
from jodest.radar.simd import SINGLES, broadcast, lane, lane_numbers, largest, load, maximum, where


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
        self.phases, self._lags = phases, stop - self.start - longest + 1
        self.first_delays: Floats = self.start + scene.leads - (phases - 1) / phases
        """The delay of each transmitter's first output."""
        check_table_size(8 * scene.paths * phases * (stop - self.start))
        pulses = np.zeros((len(scene.waveforms), phases, longest), np.complex128)
        for rows, waveform in zip(pulses, scene.waveforms, strict=True):
            rows[:, : waveform.length] = waveform.at(np.arange(phases)[::-1] / phases)
        # Most frames of tones never come here, so the kernel would not repay its compilation.
        has_bandwidth = any(waveform.curvature for waveform in scene.waveforms)
        starts = np.full((len(scene.receivers), 1), self.start)
        self._correlator = Correlator(
            pulses.reshape(1, -1, longest), starts, stop - self.start, has_bandwidth
        )
        self.size = self._correlator.size

    def circular_power(self, frame: Array) -> Floats:
        """With shape (receivers, transmitters, phases, size)."""
        return self._correlator.powers(frame).reshape(len(frame), -1, self.phases, self.size)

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
