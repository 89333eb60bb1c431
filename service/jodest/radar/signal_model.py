"""The geometry and energy of a scene: where each echo falls in the frame, and how strong it is.

Arrays over paths end in (receivers, transmitters). Delays are in samples from the frame's start.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from jodest.core import Caveat, Floats, InvalidInputError
from jodest.radar.geometry import Geodetic, Region
from jodest.radar.waveforms import Chirp, Waveform

_AVERAGING_POINTS = 200_000
LONGEST_DELAY = 1e15
"""In samples. Any longer one misses the frame as well, and might not fit an integer."""


@dataclass(frozen=True)
class Tolerances:
    """Standard deviations of what a definition does not know exactly, with one for each site."""

    transmitter_position_m: Floats
    receiver_position_m: Floats
    transmitter_start_s: Floats
    receiver_delay_s: Floats
    target_size_m: float

    def __bool__(self) -> bool:
        return self._any

    @cached_property
    def _any(self) -> bool:
        return any(np.any(deviation) for deviation in vars(self).values())


@dataclass(kw_only=True, eq=False)
class BaseScene(ABC):
    """A radar's definition as plain values: those that every kind of radar has."""

    region: Region
    origin: Geodetic | None
    transmitters: Floats
    """Three coordinates for each, from the region's centre; likewise `receivers`."""
    receivers: Floats
    receiver_delays_s: Floats
    frame_samples: int
    propagation_speed_m_s: float
    path_loss_exponent: float
    snr_db: tuple[float, float]
    tolerances: Tolerances
    noise_power: float | tuple[float, ...] | Literal["estimate"]
    adaptive_noise: bool
    cancel_direct_path: bool
    description: dict[str, Any]
    """The sites, the region and the frame's shape, as JSON."""

    @property
    @abstractmethod
    def paths(self) -> int:
        """How many transmitter–receiver pairs are recorded."""

    @abstractmethod
    def path_lengths(self, points: Floats) -> Floats:
        """The bistatic range of each path, along two new last axes."""

    @abstractmethod
    def tolerable_range_error(self, loss: float) -> float:
        """The error in bistatic range at which the sharpest waveform loses that share of its energy."""

    def path_gains(self, path_lengths: Floats) -> Floats:
        """d^−η for paths of these lengths, scaled so that its square averages 1 over Ω and the paths."""
        if not self.path_loss_exponent:
            return np.ones_like(path_lengths)
        lengths = np.maximum(path_lengths, self._shortest_path)
        return np.asarray((lengths / self._unit_gain_path) ** -self.path_loss_exponent)

    def caveats(self) -> list[Caveat]:
        """A warning where the whole region lies well inside one resolution cell."""
        if self.region.diameter > self.tolerable_range_error(0.02):
            return []
        message = (
            f"The region is only {self.region.diameter:.3g} m across, far less than these waveforms resolve. "
            "Check that it is in metres, and check propagation_speed_m_s."
        )
        return [Caveat("region_unresolved", message)]

    @property
    def _shortest_path(self) -> float:
        """d^−η has no finite mean over a region that holds a monostatic site."""
        return 1e-3 * self.region.diameter

    @cached_property
    def _unit_gain_path(self) -> float:
        points = self.region.sample(np.random.default_rng(0), _AVERAGING_POINTS * 4 // max(self.paths, 4))
        lengths = np.maximum(self.path_lengths(points), self._shortest_path)
        power = 2 * self.path_loss_exponent
        # exp(log1p(mean(expm1))) keeps its digits as η approaches 0.
        excess = np.expm1(-power * np.log(lengths / lengths.min())).mean()
        return float(lengths.min() * np.exp(-np.log1p(excess) / power))

    def _snr_nodes(self, most: float = math.inf) -> Floats:
        """Midpoints for a prior uniform in dB. In SNR, the likelihood of MN echoes is 4.3/√(MN) dB wide."""
        low, high = self.snr_db
        count = max(1, math.ceil(min((high - low) / min(2.0, 6.5 / math.sqrt(self.paths)), most)))
        return low + (high - low) * (np.arange(count) + 0.5) / count


@dataclass(kw_only=True, eq=False)
class Scene(BaseScene):
    """One pulse and a target at rest, with every transmitter heard on each receiver's one channel."""

    waveforms: Sequence[Waveform]
    starts_s: Floats
    """When each transmitter emits, from the frame's first sample."""
    sample_rate_hz: float
    grid_step_m: float | None

    def __post_init__(self) -> None:
        self.samples_per_metre = self.sample_rate_hz / self.propagation_speed_m_s
        self.offsets: Floats = self.sample_rate_hz * np.add.outer(self.receiver_delays_s, self.starts_s)
        self.lengths = np.array([waveform.length for waveform in self.waveforms])
        self.leads = np.array([waveform.lead for waveform in self.waveforms])
        self._check_echoes_reach_frame()
        self.energies = self.energy(self._snr_nodes())
        """The values of E over which the likelihood is averaged, ascending and equally likely."""

    @property
    def paths(self) -> int:
        return self.offsets.size

    def path_lengths(self, points: Floats) -> Floats:
        """d_mn(θ) = ‖θ − tx_m‖ + ‖θ − rx_n‖."""
        outward = np.linalg.norm(points[..., None, :] - self.transmitters, axis=-1)
        back = np.linalg.norm(points[..., None, :] - self.receivers, axis=-1)
        return np.asarray(back[..., :, None] + outward[..., None, :])

    @property
    def tones(self) -> list[Chirp]:
        """The waveforms if all are tones, and else none."""
        tones = [each for each in self.waveforms if isinstance(each, Chirp) and each.start == each.stop]
        return tones if len(tones) == len(self.waveforms) else []

    @property
    def baselines(self) -> Floats:
        """The length of each direct path."""
        return np.asarray(np.linalg.norm(self.receivers[:, None] - self.transmitters, axis=-1))

    def delays(self, path_lengths: Floats) -> Floats:
        return self.offsets + path_lengths * self.samples_per_metre

    def gains(self, delays: Floats) -> Floats:
        """`path_gains` for the paths with these delays."""
        return self.path_gains((delays - self.offsets) / self.samples_per_metre)

    def energy(self, snr_db: Floats) -> Floats:
        """E, from SNR = E·M/T with T in samples; the scale of `gains` makes this hold with path loss too."""
        return np.asarray(10 ** (snr_db / 10) * self.frame_samples / len(self.waveforms))

    def delay_range(self) -> tuple[Floats, Floats]:
        """Bounds on each path's delay over the region."""
        (tx_near, tx_far), (rx_near, rx_far) = map(
            self.region.distance_range, (self.transmitters, self.receivers)
        )
        shortest = np.maximum(np.add.outer(rx_near, tx_near), self.baselines)
        return self.delays(shortest), self.delays(np.add.outer(rx_far, tx_far))

    def tolerable_shift(self, loss: float) -> float:
        """The delay error at which the sharpest waveform loses that share of its energy."""
        return min(waveform.tolerable_shift(loss) for waveform in self.waveforms)

    def tolerable_range_error(self, loss: float) -> float:
        return self.tolerable_shift(loss) / self.samples_per_metre

    def _check_echoes_reach_frame(self) -> None:
        earliest, latest = self.delay_range()
        starts, ends = earliest - self.leads, latest - self.leads + self.lengths
        if not ((starts < self.frame_samples - 1) & (ends > 0)).any():
            raise InvalidInputError(
                f"No echo from the region falls in the frame: echoes span samples {starts.min():.6g} to "
                f"{ends.max():.6g}, and the frame 0 to {self.frame_samples - 1}. Check frame_start_s, "
                "frame_samples, propagation_speed_m_s, and that positions are in metres."
            )
