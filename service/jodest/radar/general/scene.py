"""The geometry of a radar in general: each path's bistatic range, range rate and wavefront across an array.

A state is the position, from the region's centre, followed by the velocity if targets move. The paths form G
groups of M. Those of a group are recorded together, on one channel for each of the receiver's E elements: a
group is a receiver with all M transmitters, or one entry of `paths`. Frames here have the shape
(G, E, pulses, samples), with zeros for the elements that a smaller array lacks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.general.signals import Signal
from jodest.radar.geometry import Region
from jodest.radar.signal_model import BaseScene

RESOLUTION_PHASE = 2 * math.pi / math.sqrt(12)
"""A resolution cell's width in φ: the first null of a flat spectrum."""
ERROR_DEVIATIONS = 3.5
"""Echoes are looked for this many standard deviations of the stated errors away."""
# With many paths a finer set of energies costs time, and only sharpens the estimate of a nuisance.
_MOST_ENERGIES = 24
# A direction is undefined at the site itself.
NEAREST_M = 1e-12
# Finite differences step by this share of the prior's width, which balances curvature against rounding.
_DIFFERENCE = 1e-6
_SURVEY_STATES = 256


@dataclass(frozen=True, slots=True)
class Paths:
    """All that the likelihood needs to know about where targets' echoes fall. Leading axes count targets."""

    values: Floats
    """The three below, side by side: shape (..., G, 2M + E)."""
    sharing: int
    """M."""

    @property
    def ranges(self) -> Floats:
        """The bistatic range in metres, with shape (..., G, M)."""
        return self.values[..., : self.sharing]

    @property
    def rates(self) -> Floats:
        """Its rate of change."""
        return self.values[..., self.sharing : 2 * self.sharing]

    @property
    def offsets(self) -> Floats:
        """How much further the echo travels to each element than to its site, with shape (..., G, E)."""
        return self.values[..., 2 * self.sharing :]


class Geometry(NamedTuple):
    """What the kernels need of a scene."""

    sites: Floats
    site_rows: Array
    elements: Floats
    element_counts: Array
    phase_scales: Floats
    half_extent: Floats
    """In the region's own dimensions."""
    radius: float
    max_speed_m_s: float
    steps: Floats
    """Of the finite differences, in each of the state's numbers."""


@dataclass(kw_only=True, eq=False)
class GeneralScene(BaseScene):
    """Any radar that the definition can describe."""

    signals: Sequence[Signal]
    """One for each transmitter. Transmitters that send the same share one object."""
    pairs: Array | None
    """The transmitter and receiver of each path that has a channel of its own; None where they share."""
    starts_s: Floats
    """What each transmitter adds to the delay."""
    sample_rate_hz: float | None
    arrays: Sequence[Floats]
    """Each receiver's elements, as offsets of three coordinates."""
    pulses: int
    pulse_interval_s: float | None
    max_speed_m_s: float
    cancel_stationary: bool
    real_samples: bool
    dechirped: bool
    """Whether recorded frames are the conjugates of what `signals` describe."""

    def __post_init__(self) -> None:
        if self.pairs is None:
            self.receiver = np.arange(len(self.receivers))
            self.transmitter = np.tile(np.arange(len(self.transmitters)), (len(self.receivers), 1))
        else:
            self.receiver, self.transmitter = self.pairs[:, 1].copy(), self.pairs[:, :1].copy()
        # An array is located by its centroid, from which its elements' ranges differ least.
        centroids = np.array([elements.mean(axis=0) for elements in self.arrays])
        self.receivers = self.receivers + centroids
        self.arrays = [elements - centroid for elements, centroid in zip(self.arrays, centroids, strict=True)]
        self.sites = np.vstack([self.transmitters, self.receivers])
        self.site_rows = np.column_stack([self.transmitter, len(self.transmitters) + self.receiver])
        """For each group, the rows in `sites` of its transmitters and then of its receiver."""
        self.element_counts = np.array([len(self.arrays[n]) for n in self.receiver])
        self.is_element = np.arange(self.element_counts.max()) < self.element_counts[:, None]
        self.elements = np.zeros((*self.is_element.shape, 3))
        self.elements[self.is_element] = np.concatenate([self.arrays[n] for n in self.receiver])

        self.distinct_signals = list(dict.fromkeys(self.signals))
        self.kind = np.array([self.distinct_signals.index(s) for s in self.signals])[self.transmitter]
        """Each path's index in `distinct_signals`."""
        speed = self.propagation_speed_m_s
        self.samples_per_metre = self.of_paths("delay_rate_hz") / speed
        self.cycles_per_metre = self.of_paths("frequency_hz") / speed
        lateness = self.starts_s[self.transmitter] + self.receiver_delays_s[self.receiver, None]
        self.delay_offsets = lateness * self.of_paths("delay_rate_hz")
        self.pulse_times_s = (np.arange(self.pulses) - (self.pulses - 1) / 2) * (self.pulse_interval_s or 0.0)

        self.dimensions = self.region.dimensions
        self.moves = self.max_speed_m_s > 0
        self.speeds = Region.ball([0.0] * self.dimensions, self.max_speed_m_s)
        variances = [self.region.variances] + [self.speeds.variances] * self.moves
        self.prior_variances = np.concatenate(variances)
        self.state_size = len(self.prior_variances)
        self.energies = self.energy(self._snr_nodes(_MOST_ENERGIES))
        """The values of E for one element over which the likelihood is averaged, equally likely."""
        self.phase_scales = self._phase_scales()
        self.geometry = Geometry(
            self.sites,
            self.site_rows,
            self.elements,
            self.element_counts,
            self.phase_scales,
            self.region.half_extent[: self.dimensions].copy(),
            float(self.region.radius),
            float(self.max_speed_m_s),
            _DIFFERENCE * np.sqrt(self.prior_variances),
        )
        self.log_prior = -math.log(self.region.volume) - (math.log(self.speeds.volume) if self.moves else 0.0)
        """The log of the prior's density where it is not zero."""
        self.path_values = (len(self.receiver), 2 * self.transmitter.shape[1] + self.is_element.shape[1])
        self.phase_count = 1 + self.moves + self.is_element.shape[1] * self.has_arrays
        """F: how many φ each path has."""

    @property
    def paths(self) -> int:
        return int(self.transmitter.size)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """Of a frame in this package, with its groups and elements apart."""
        return *self.is_element.shape, self.pulses, self.frame_samples

    @property
    def has_arrays(self) -> bool:
        """Whether any receiver has several elements."""
        return bool(self.is_element.shape[1] > 1)

    @property
    def duration_s(self) -> float:
        """The time over which an echo is coherent."""
        longest = max(signal.duration_s for signal in self.signals)
        return self.pulses * (self.pulse_interval_s or 0.0) if self.pulses > 1 else longest

    def of_paths(self, attribute: str) -> Floats:
        """That attribute of each path's signal, with shape (G, M)."""
        return np.take([getattr(signal, attribute) for signal in self.distinct_signals], self.kind).astype(
            float
        )

    def grouped(self, recorded: Array) -> Array:
        """One frame as it was recorded, in this package's shape and convention. It may be a view."""
        channels = recorded.reshape(-1, self.pulses, self.frame_samples)
        channels = channels.conj() if self.dechirped else channels
        if self.is_element.all():
            return channels.reshape(self.frame_shape)
        frame = np.zeros(self.frame_shape, channels.dtype)
        frame[self.is_element] = channels
        return frame

    def recorded(self, frame: Array) -> Array:
        """The inverse of `grouped`."""
        channels = frame[self.is_element].reshape(self.description["frame_shape"])
        return channels.conj() if self.dechirped else channels

    def energy(self, snr_db: Floats | float) -> Floats:
        """E for one element. Of a real echo, only the half at positive frequencies counts."""
        samples = self.frame_samples * self.pulses / (2 if self.real_samples else 1)
        return np.asarray(10 ** (snr_db / 10) * samples / self.transmitter.shape[1])

    def tolerable_range_error(self, loss: float) -> float:
        return math.sqrt(loss) / float(self.phase_scales[..., 0].max())

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """States from the prior."""
        regions = [self.region] + [self.speeds] * self.moves
        return np.hstack([region.sample(rng, count)[:, : self.dimensions] for region in regions])

    def nearest(self, states: Floats) -> Floats:
        """The closest state that the prior allows, to each row. Rows may be positions alone."""
        inside = np.array(states, order="C")
        confine(inside, self.geometry)
        return inside

    def trace(self, states: Floats) -> Paths:
        """The paths of targets with these states, of shape (n, state_size). Positions alone are at rest."""
        values = np.empty((len(states), *self.path_values))
        trace(np.ascontiguousarray(states), self.geometry, self.legs(), values)
        return Paths(values, self.transmitter.shape[1])

    def linearise(self, states: Floats) -> Paths:
        """The paths and then their derivatives by each of the state's numbers: (n, 1 + state_size, ...)."""
        values = np.empty((len(states), 1 + self.state_size, *self.path_values))
        nudged = np.empty((1 + self.state_size, self.state_size))
        linearise(np.ascontiguousarray(states), self.geometry, nudged, self.legs(), values)
        return Paths(values, self.transmitter.shape[1])

    def tangents(self, delays: Floats, shifts_hz: Floats) -> Array:
        """`Signal.tangents` of each path's own signal, for arguments whose first axes are (G, M)."""
        if len(self.distinct_signals) == 1:
            return self.signals[0].tangents(delays, shifts_hz, self.frame_samples)
        tangents = np.empty((3, *delays.shape, self.frame_samples), np.complex64)
        for kind, signal in enumerate(self.distinct_signals):
            chosen = self.kind == kind
            tangents[:, chosen] = signal.tangents(delays[chosen], shifts_hz[chosen], self.frame_samples)
        return tangents

    def legs(self) -> Floats:
        """Scratch space for the kernel `trace`."""
        return np.zeros((2 + len(self.sites), 3))

    def path_lengths(self, points: Floats) -> Floats:
        return self.trace(points[:, : self.dimensions]).ranges

    def range_limits(self, with_errors: bool = True) -> tuple[Floats, Floats]:
        """Bounds on each path's bistatic range over the region, at any element."""
        (tx_near, tx_far), (rx_near, rx_far) = map(
            self.region.distance_range, (self.transmitters, self.receivers)
        )
        reach = np.linalg.norm(self.elements, axis=2).max(axis=1, keepdims=True)
        reach = reach + with_errors * ERROR_DEVIATIONS * np.hypot(
            self.site_std_m, self.tolerances.target_size_m
        )
        shortest = np.maximum(tx_near[self.transmitter] + rx_near[self.receiver, None], self.baselines)
        return shortest - reach, tx_far[self.transmitter] + rx_far[self.receiver, None] + reach

    def delay_limits(self) -> Floats:
        """The least and the greatest delay of each path, in samples, with shape (2, G, M)."""
        return np.sort(self.delay_offsets + self.samples_per_metre * np.array(self.range_limits()), axis=0)

    @property
    def site_std_m(self) -> Floats:
        """The standard deviation that the sites' clocks and surveys give each path's bistatic range."""
        errors, speed = self.tolerances, self.propagation_speed_m_s
        outward = np.hypot(errors.transmitter_position_m, speed * errors.transmitter_start_s)
        back = np.hypot(errors.receiver_position_m, speed * errors.receiver_delay_s)
        return np.asarray(np.hypot(outward[self.transmitter], back[self.receiver, None]))

    @property
    def baselines(self) -> Floats:
        """The length of each direct path."""
        legs = self.transmitters[self.transmitter] - self.receivers[self.receiver, None]
        return np.asarray(np.linalg.norm(legs, axis=-1))

    def phases(self, paths: Paths) -> Floats:
        """Coordinates φ for each path, in radians, with shape (..., paths·F). A steering vector that is off
        by a small Δφ captures the share 1 − ‖Δφ‖² of the echo's energy: ‖Δφ‖² is the variance of the error in
        phase, over the samples, the pulses and the elements. φ is linear in the paths' values."""
        values = paths.values.reshape(-1, *self.path_values)
        flat = np.empty((len(values), self.paths * self.phase_count))
        phases(values, self.geometry, flat)
        return flat.reshape(*paths.values.shape[:-2], -1)

    def drift_phases(self, nearer_share: float) -> tuple[float, float, float]:
        """The RMS errors in phase from holding the fastest target at one range, one Doppler shift and one
        direction for a whole frame. A survey error turns a line of sight too, and counts in the last. That
        share of the region is nearer to a site, and has larger ones."""
        states = self.sample(np.random.default_rng(0), _SURVEY_STATES)
        travel, size = self.max_speed_m_s * self.duration_s, self.dimensions
        slopes = np.linalg.norm(self.linearise(states).ranges[:, 1 : 1 + size], axis=1).max(axis=0)
        walk = float((slopes * self.phase_scales[..., 0]).max()) * travel / math.sqrt(12)
        legs = np.pad(states[:, :size], ((0, 0), (0, 3 - size)))[:, None] - self.sites
        distance = max(np.quantile(np.linalg.norm(legs, axis=2).min(axis=1), nearer_share), NEAREST_M)
        turn = float(np.abs(self.phase_scales[..., 3]).max() / distance) * (size > 1) / math.sqrt(12)
        aperture = math.sqrt(((self.elements**2).sum(axis=(1, 2)) / self.element_counts).max())
        errors = self.tolerances
        survey = ERROR_DEVIATIONS * (errors.transmitter_position_m.max() + errors.receiver_position_m.max())
        sight = math.hypot(travel * aperture, survey * travel, math.sqrt(12) * survey * aperture)
        # Passing a site at the distance d bends a leg by v²t²/2d, whose RMS over the frame is v²T²/27d.
        return walk, 2 * math.sqrt(12) * turn * travel**2 / 27, turn * sight

    def _phase_scales(self) -> Floats:
        """For each path: ∂φ₀/∂range, ∂φ₀/∂rate, ∂φ₁/∂rate and the wavenumber. The first three factor the
        covariance of frequency and time over the echo."""
        bandwidth = self.of_paths("rms_bandwidth_hz")
        coupled = self.of_paths("coupling") / bandwidth
        # The notch takes some of the information: of two pulses it leaves one number, and so no phase.
        kept = 1 - (2 / self.pulses) ** 2 * self.cancel_stationary
        variance = self.of_paths("rms_duration_s") ** 2 + kept * self.pulse_times_s.var()
        times = coupled, np.sqrt(np.maximum(variance - coupled**2, 0.0)), 1.0
        scales = bandwidth / self.propagation_speed_m_s, *(time * self.cycles_per_metre for time in times)
        return 2 * np.pi * np.stack(scales, axis=-1)


@finite_kernel
def confine(states: Floats, geometry: Geometry) -> None:
    """Moves each state to the closest that the prior allows."""
    half_extent, dimensions = geometry.half_extent, len(geometry.half_extent)
    for n in range(len(states)):
        for first in range(0, states.shape[1], dimensions):
            radius, squared = geometry.max_speed_m_s if first else geometry.radius, 0.0
            for i in range(first, first + dimensions):
                squared += states[n, i] ** 2
            # A ball lies within its box, and a box within its ball, so only one of the two limits binds.
            in_box = not first and radius > half_extent[0]
            for i in range(first, first + dimensions):
                if in_box:
                    states[n, i] = min(max(states[n, i], -half_extent[i]), half_extent[i])
                elif squared > radius * radius:
                    states[n, i] *= radius / np.sqrt(squared)


@finite_kernel
def linearise(states: Floats, geometry: Geometry, nudged: Floats, legs: Floats, values: Floats) -> None:
    """The kernel of `GeneralScene.linearise`."""
    size, steps = states.shape[1], geometry.steps
    for n in range(len(states)):
        for row in range(1 + size):
            for i in range(size):
                nudged[row, i] = states[n, i] + (steps[i] if row == 1 + i else 0.0)
        block = values[n]
        trace(nudged, geometry, legs, block)
        for i in range(size):
            for g in range(block.shape[1]):
                for j in range(block.shape[2]):
                    block[1 + i, g, j] = (block[1 + i, g, j] - block[0, g, j]) / steps[i]


@finite_kernel
def trace(states: Floats, geometry: Geometry, scratch: Floats, values: Floats) -> None:
    """The kernel of `GeneralScene.trace`. `scratch` takes each site's distance and its rate of change, then
    the position and the velocity."""
    sites, site_rows, elements = geometry.sites, geometry.site_rows, geometry.elements
    dimensions, sharing, position, velocity = (
        len(geometry.half_extent),
        site_rows.shape[1] - 1,
        scratch[-2],
        scratch[-1],
    )
    for n in range(len(states)):
        for i in range(dimensions):
            position[i] = states[n, i]
            velocity[i] = states[n, dimensions + i] if states.shape[1] > dimensions else 0.0
        for s in range(len(sites)):
            x, y, z = position[0] - sites[s, 0], position[1] - sites[s, 1], position[2] - sites[s, 2]
            scratch[s, 0] = max(np.sqrt(x * x + y * y + z * z), NEAREST_M)
            scratch[s, 1] = (x * velocity[0] + y * velocity[1] + z * velocity[2]) / scratch[s, 0]
        for g in range(len(site_rows)):
            back = site_rows[g, sharing]
            distance = scratch[back, 0]
            for m in range(sharing):
                values[n, g, m] = scratch[site_rows[g, m], 0] + distance
                values[n, g, sharing + m] = scratch[site_rows[g, m], 1] + scratch[back, 1]
            for e in range(elements.shape[1]):
                # ‖r − o‖ − ‖r‖, in a form that keeps its digits far from the array.
                growth = 0.0
                for i in range(3):
                    growth += elements[g, e, i] * (elements[g, e, i] - 2 * (position[i] - sites[back, i]))
                values[n, g, 2 * sharing + e] = 0.0
                if growth != 0:
                    further = np.sqrt(max(distance * distance + growth, 0.0))
                    values[n, g, 2 * sharing + e] = growth / (further + distance)


@finite_kernel
def phases(values: Floats, geometry: Geometry, flat: Floats) -> None:
    """The kernel of `GeneralScene.phases`."""
    scales, element_counts = geometry.phase_scales, geometry.element_counts
    groups, sharing = scales.shape[:2]
    width, count = values.shape[2] - 2 * sharing, flat.shape[1] // (groups * sharing)
    first = count - (width if width > 1 else 0)
    for n in range(len(values)):
        for g in range(groups):
            elements, mean = element_counts[g], 0.0
            for e in range(elements):
                mean += values[n, g, 2 * sharing + e] / elements
            for m in range(sharing):
                p, rate = (g * sharing + m) * count, values[n, g, sharing + m]
                flat[n, p] = scales[g, m, 0] * (values[n, g, m] + mean) + scales[g, m, 1] * rate
                if first > 1:
                    flat[n, p + 1] = scales[g, m, 2] * rate
                for e in range(count - first):
                    offset = values[n, g, 2 * sharing + e] - mean if e < elements else 0.0
                    flat[n, p + first + e] = scales[g, m, 3] * offset / np.sqrt(elements)
