"""The transmitted pulses s_m, with unit energy. Time is counted in samples throughout."""

import math
from abc import ABC, abstractmethod

import numpy as np

from jodest.core import Array, Floats

_MAX_SINC_TAIL = 256
_SINC_TAIL_ENERGY = 1e-4


class Waveform(ABC):
    """A pulse s(t) of unit energy, which can be placed at any fractional delay."""

    length: int
    """The most samples that an echo covers."""
    lead: int = 0
    """How many of those come before t = 0."""
    last_fraction: float = 1.0
    """At this fraction and beyond, the last of them falls after the pulse's end."""
    curvature: float
    """(2πβ)², for the RMS bandwidth β: a delay error Δ loses this times Δ² of the echo's energy."""
    edge_energy: float = 0.0
    """The share of the energy in the sample that a sharp edge adds or drops."""

    @abstractmethod
    def uncut(self, fractions: Floats) -> Array:
        """As `at`, but with the last sample always present, so that it is smooth in the fraction."""

    def at(self, fractions: Floats) -> Array:
        """s(j − lead + f) for j < length, along a new last axis, for each fraction f in [0, 1)."""
        pulses = self.uncut(fractions)
        pulses[..., -1] *= fractions < self.last_fraction
        return pulses

    def place(self, delays: Floats) -> tuple[Array, Floats]:
        """Splits each delay into the index of the echo's first sample, and the fraction for `at`."""
        first = np.ceil(delays)
        return first.astype(np.int64) - self.lead, first - delays

    def tolerable_shift(self, loss: float) -> float:
        """The delay error Δ that loses that share of an echo's energy: curvature·Δ² + 2·edge_energy·Δ."""
        root = self.edge_energy + math.sqrt(self.edge_energy**2 + self.curvature * loss)
        return loss / root


class Chirp(Waveform):
    """A linear sweep on 0 ≤ t < duration; a tone where it starts and stops at one frequency."""

    def __init__(self, start: float, stop: float, duration: float) -> None:
        self.start, self.stop = start, stop
        # 1e-4 s at 1 MHz is 100 samples, though the product of the two floats is a little more.
        self.duration = round(duration, 7)
        self.length = math.ceil(self.duration)
        self.last_fraction = self.duration - (self.length - 1)
        self.curvature = (2 * math.pi * (stop - start)) ** 2 / 12
        self.edge_energy = 1 / self.length

    @property
    def is_aliased(self) -> bool:
        """Whether it reaches beyond half the sample rate."""
        return max(abs(self.start), abs(self.stop)) > 0.5 + 1e-9

    def phasor(self, t: Floats) -> Array:
        """The sweep at the times `t`, continued beyond its ends."""
        cycles = t * (self.start + (self.stop - self.start) * t / (2 * self.duration))
        return np.asarray(np.exp(2j * np.pi * cycles) / math.sqrt(self.length))

    def uncut(self, fractions: Floats) -> Array:
        if self.start == self.stop:  # A delay only turns a tone's phase.
            turn = np.exp(2j * np.pi * self.start * fractions)
            return np.asarray(turn[..., None] * self.phasor(np.arange(self.length, dtype=np.float64)))
        # s(j + f) = s(j) · s(f)/s(0) · w^j, with w = exp(j2π·rate·f). The powers of w are the products of two
        # short lists, which takes a tenth of the time of an exponential for every sample.
        run = math.isqrt(self.length - 1) + 1
        turns = 2j * np.pi * (self.stop - self.start) / self.duration * fractions[..., None] * np.arange(run)
        within = np.exp(turns) * (self.phasor(fractions) * math.sqrt(self.length))[..., None]
        powers = (np.exp(run * turns)[..., None] * within[..., None, :]).reshape(*fractions.shape, run * run)
        return np.asarray(powers[..., : self.length] * self.phasor(np.arange(self.length, dtype=np.float64)))


class Sampled(Waveform):
    """s(t) = Σ_i iq[i] sinc(t − i), followed on each side until its tails hold almost no energy."""

    def __init__(self, iq: Floats) -> None:
        pairs = iq / np.abs(iq).max()
        self.iq = (pairs[:, 0] + 1j * pairs[:, 1]) / np.linalg.norm(pairs)
        self._tail = 4
        while self._tail < _MAX_SINC_TAIL and self._tail_energy() > _SINC_TAIL_ENERGY:
            self._tail *= 2
        self.length = len(iq) + 2 * self._tail
        self.lead = self._tail

        power = np.abs(np.fft.fft(self.iq, 2 * self.length)) ** 2
        angular = 2 * np.pi * np.fft.fftfreq(len(power))
        self.curvature = float(np.cov(angular, aweights=power, ddof=0))

    @classmethod
    def analytic(cls, real: Floats) -> "Sampled":
        """The pulse of positive frequencies whose real part is `real`. Its imaginary part outlasts it."""
        padded = np.pad(real / np.abs(real).max(), _MAX_SINC_TAIL)
        signal = np.fft.ifft(np.fft.fft(padded) * (1 + np.sign(np.fft.fftfreq(len(padded)))))
        powers, margin = np.abs(signal) ** 2, 0
        while (
            powers[_MAX_SINC_TAIL - margin :][: len(real) + 2 * margin].sum()
            < (1 - _SINC_TAIL_ENERGY) * powers.sum()
        ):
            margin += 1
        kept = signal[_MAX_SINC_TAIL - margin :][: len(real) + 2 * margin]
        pulse = cls(np.column_stack([kept.real, kept.imag]))
        pulse.lead += margin
        return pulse

    def _tail_energy(self) -> float:
        return 1 - float(np.linalg.norm(self.uncut(np.array([0.5])))) ** 2

    def uncut(self, fractions: Floats) -> Array:
        count = len(self.iq)
        sinc = np.sinc(fractions[..., None] + np.arange(1 - count - self._tail, count + self._tail))
        size = 1 << sinc.shape[-1].bit_length()
        convolved = np.fft.ifft(np.fft.fft(sinc, size) * np.fft.fft(self.iq, size))
        return convolved[..., count - 1 : sinc.shape[-1]]
