"""What one transmitter's echo looks like within one pulse or sweep, at a given delay and Doppler shift.

Delays are counted in each signal's own samples. A Doppler shift ν is positive for a path that lengthens, and
turns the echo by exp(−j2πνt). An echo's overall phase belongs to the reflectivity g, so a replica takes the
phase that varies least with the delay and the shift. The matched filter's output is then a low-pass function
of both, and can be interpolated.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import fft

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.waveforms import Chirp, Waveform

# A sharp edge gives the main lobe a cusp. It is treated as the parabola that loses this share as soon.
_MAIN_LOBE_LOSS = 0.2
# The share of a sampled waveform's energy that may lie on each side of its band.
_OUT_OF_BAND = 1e-4
# The step of a finite difference in delay, in samples.
_NUDGE = 1e-6
# Measured on noise-free chirps, the error that their edges leave is 1/1.6 of the edges' share of the
# curvature.
_EDGE_DILUTION = 1.6


class Signal(ABC):
    """The fast-time part of a steering vector."""

    frequency_hz: float
    """The centre frequency on the air. It sets the Doppler shift, and the phase across an array."""
    delay_rate_hz: float
    """Samples of delay in one second of delay."""
    centre: float
    """The middle of the band in cycles for each sample of delay; likewise `bandwidth`."""
    bandwidth: float
    duration_s: float
    middle: float
    """The time from an echo's delay to its middle, in samples."""
    rms_bandwidth_hz: float
    rms_duration_s: float
    coupling: float
    """The covariance of time and frequency, which makes a chirp trade delay against Doppler shift."""
    delay_std: float
    """The error in delay, in samples, that interpolation leaves however strong the echo is."""
    moves_in_frame: bool
    """Whether a later echo occupies later samples."""

    @abstractmethod
    def replicas(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        """The echo on the frame's samples, along a new last axis. A whole one has unit energy."""

    @abstractmethod
    def tangents(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        """The replicas, and their derivatives by the delay and by the shift, along a new first axis. A sharp
        edge counts for nothing in them."""

    @abstractmethod
    def reach(self, samples: int) -> tuple[float, float]:
        """The delays outside which a frame of so many samples holds nothing of the echo."""

    @abstractmethod
    def energies(self, delays: Floats, samples: int) -> Floats:
        """The share of the echo that lies in the frame."""

    @abstractmethod
    def filters(self, fractions: Floats, shifts_hz: Floats, size: int) -> Array:
        """H with shape (fractions, shifts, size). The inverse DFT of H times a frame's spectrum is the
        matched filter's output at the delays n + fraction, times exp(j2π · centre · delay)."""

    def trains(self, delays: Floats, migrations: Floats, shifts_hz: Floats, samples: int) -> Array:
        """Replicas with shape (paths, elements, pulses, samples), for `delays` of shape (paths, elements)
        that grow by `migrations` of shape (paths, pulses)."""
        return self.replicas(delays[:, :, None] + migrations[:, None], shifts_hz[:, None, None], samples)


class Pulse(Signal):
    """A waveform that arrives later in the frame as its path lengthens."""

    moves_in_frame = True

    def __init__(self, waveform: Waveform, sample_rate_hz: float, carrier_hz: float) -> None:
        self.waveform, self.delay_rate_hz = waveform, sample_rate_hz
        pulse = waveform.at(np.array(0.0))
        times, powers = np.arange(waveform.length) - waveform.lead, np.abs(pulse) ** 2
        self.middle = (waveform.length - 2 * waveform.lead) / 2
        self.duration_s = 2 * self.middle / sample_rate_hz
        variance = float(np.cov(times, aweights=powers, ddof=0)) + 1 / 12
        self.rms_duration_s = math.sqrt(variance) / sample_rate_hz

        if isinstance(waveform, Chirp):
            low, high = sorted((waveform.start, waveform.stop))
            self.coupling = variance * (waveform.stop - waveform.start) / waveform.duration
        else:
            frequencies = fft.fftfreq(4 * len(pulse))
            spectrum = np.abs(fft.fft(pulse, len(frequencies))) ** 2
            quantiles = _OUT_OF_BAND, 1 - _OUT_OF_BAND
            low, high = np.quantile(frequencies, quantiles, weights=spectrum, method="inverted_cdf")
            slope = fft.ifft(fft.fft(pulse) * fft.fftfreq(len(pulse)))
            self.coupling = float(np.vdot(pulse * (times - np.average(times, weights=powers)), slope).real)
        self.centre, self.bandwidth = float(low + high) / 2, float(high - low)
        self.frequency_hz = carrier_hz + self.centre * sample_rate_hz
        curvature = _MAIN_LOBE_LOSS / waveform.tolerable_shift(_MAIN_LOBE_LOSS) ** 2
        self.rms_bandwidth_hz = math.sqrt(curvature) / (2 * math.pi) * sample_rate_hz
        # A sharp edge says only in which sample the echo starts: a uniform error, which a sweep dilutes.
        edge = 2 * waveform.edge_energy
        self.delay_std = edge / (math.sqrt(12) * edge + _EDGE_DILUTION * waveform.curvature or 1.0)

    def replicas(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        return _on_frame(*self._pulses(np.clip(delays, *self.reach(samples)), shifts_hz), samples)

    def tangents(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        waveform, (earliest, latest) = self.waveform, self.reach(samples)
        flat = np.minimum(np.maximum(delays, earliest), latest).ravel()
        first, fractions = waveform.place(flat)
        pulses = np.ascontiguousarray(waveform.uncut(np.array([fractions, fractions + _NUDGE])))
        pulses[:, :, -1] *= fractions < waveform.last_fraction
        shifts = (shifts_hz / self.delay_rate_hz + np.zeros(delays.shape)).ravel()
        starts = fractions - (waveform.lead + self.middle)
        frames = np.zeros((3, len(flat), samples), np.complex64)
        _tangents(pulses, first, flat, shifts, starts, self.centre, 1 / self.delay_rate_hz, frames)
        return frames.reshape(3, *delays.shape, samples)

    def reach(self, samples: int) -> tuple[float, float]:
        return self.waveform.lead - self.waveform.length, samples + self.waveform.lead

    def energies(self, delays: Floats, samples: int) -> Floats:
        first, fractions = self.waveform.place(delays)
        distinct, which = np.unique(fractions.round(6), return_inverse=True)
        totals = np.pad(np.cumsum(np.abs(self.waveform.at(distinct)) ** 2, axis=1), ((0, 0), (1, 0)))
        start, stop = (np.clip(edge - first, 0, self.waveform.length) for edge in (0, samples))
        return np.asarray(totals[which, stop] - totals[which, start])

    def filters(self, fractions: Floats, shifts_hz: Floats, size: int) -> Array:
        first, pulses = self._pulses(fractions[:, None], shifts_hz)
        circular = np.zeros((*pulses.shape[:2], size), np.complex128)
        for row, start, pulse, fraction in zip(circular, first[:, 0], pulses, fractions, strict=True):
            row[:, (start + np.arange(pulse.shape[1])) % size] = pulse * phasors(-self.centre * fraction)
        return np.asarray(fft.fft(circular).conj() / size)

    def _pulses(self, delays: Floats, shifts_hz: Floats) -> tuple[Array, Array]:
        """The index of each echo's first sample, and its samples."""
        first, fractions = self.waveform.place(delays)
        doppler = (shifts_hz / self.delay_rate_hz)[..., None] * self._from_middle(fractions)
        return first, self.waveform.at(fractions) * phasors(self.centre * delays[..., None] - doppler)

    def _from_middle(self, fractions: Floats) -> Floats:
        return fractions[..., None] + (np.arange(self.waveform.length) - self.waveform.lead - self.middle)


@finite_kernel
def _tangents(
    pulses: Array,
    first: Array,
    delays: Floats,
    shifts: Floats,
    starts: Floats,
    centre: float,
    sample_s: float,
    frames: Array,
) -> None:
    """From each pulse and its copy `_NUDGE` earlier. `shifts` are in cycles for each sample, and `starts` are
    the times of the first samples from the pulses' middles."""
    for p in range(len(first)):
        angle, step = 2 * math.pi * (centre * delays[p] - shifts[p] * starts[p]), -2 * math.pi * shifts[p]
        turn, onward = complex(math.cos(angle), math.sin(angle)), complex(math.cos(step), math.sin(step))
        for j in range(pulses.shape[2]):
            k, here = first[p] + j, pulses[0, p, j] * turn
            if 0 <= k < frames.shape[2]:
                frames[0, p, k] = here
                frames[1, p, k] = (here - pulses[1, p, j] * turn) * (
                    1 / _NUDGE
                ) + 2j * math.pi * centre * here
                frames[2, p, k] = -2j * math.pi * (starts[p] + j) * sample_s * here
            turn *= onward


def _on_frame(first: Array, pulses: Array, samples: int) -> Array:
    """Lays each pulse on a frame of its own, from the sample `first`, and cuts what falls outside."""
    *shape, length = pulses.shape
    frames = np.zeros((math.prod(shape), samples + 2 * (length + 1)), np.complex64)
    starts = np.broadcast_to(first, shape).reshape(-1, 1) + (length + 1)
    frames[np.arange(len(frames))[:, None], starts + np.arange(length)] = pulses.reshape(-1, length)
    return frames[:, length + 1 : -length - 1].reshape(*shape, samples)


class Sweep(Signal):
    """Samples of the echo's spectrum, exp(−j2π(start + k·step)τ): a stepped sweep, or the conjugate of a
    dechirped FMCW sweep. `sample_s` is the time from one to the next, or 0 where that is not known."""

    moves_in_frame = False
    bandwidth = 1.0
    middle = 0.0
    delay_std = 0.0

    def __init__(self, start_hz: float, step_hz: float, samples: int, sample_s: float) -> None:
        self.start_hz, self.step_hz, self._sample_s = start_hz, step_hz, sample_s
        self.frequency_hz = start_hz + step_hz * (samples - 1) / 2
        self.delay_rate_hz = step_hz * samples
        self.centre = (samples - 1) / (2 * samples)
        self.duration_s = samples * sample_s
        variance = (samples**2 - 1) / 12
        self.rms_bandwidth_hz = abs(step_hz) * math.sqrt(variance)
        self.rms_duration_s = sample_s * math.sqrt(variance)
        self.coupling = step_hz * sample_s * variance

    def replicas(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        cycles_per_sample = np.asarray(delays / samples + shifts_hz * self._sample_s)
        from_middle = np.arange(samples) - (samples - 1) / 2
        return phasors(-cycles_per_sample[..., None] * from_middle) * np.float32(samples**-0.5)

    def tangents(self, delays: Floats, shifts_hz: Floats, samples: int) -> Array:
        replicas = self.replicas(delays, shifts_hz, samples)
        slope = replicas * (-2j * np.pi * (np.arange(samples) - (samples - 1) / 2)).astype(np.complex64)
        return np.stack([replicas, slope / samples, slope * self._sample_s])

    def reach(self, samples: int) -> tuple[float, float]:
        return -math.inf, math.inf

    def energies(self, delays: Floats, samples: int) -> Floats:
        return np.ones(delays.shape)

    def filters(self, fractions: Floats, shifts_hz: Floats, size: int) -> Array:
        replicas = self.replicas(fractions[:, None], shifts_hz, size)
        return np.asarray(replicas.conj() * phasors(self.centre * fractions)[:, None, None])

    def trains(self, delays: Floats, migrations: Floats, shifts_hz: Floats, samples: int) -> Array:
        moved = self.replicas(migrations, shifts_hz[:, None], samples) * np.float32(samples**0.5)
        return np.asarray(self.replicas(delays, np.zeros(()), samples)[:, :, None] * moved[:, None])


def phasors(cycles: Floats | float) -> Array:
    """exp(j2π · cycles) in single precision, whose sine and cosine are several times quicker."""
    angles = np.asarray(2 * np.pi * (cycles - np.rint(cycles)), np.float32)
    values = np.empty(angles.shape, np.complex64)
    values.real, values.imag = np.cos(angles), np.sin(angles)
    return values
