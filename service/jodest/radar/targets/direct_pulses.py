"""Finds each direct pulse where it really is, cancels it, and takes its delay as a measurement of the sites'
errors.

A direct path's length is known, so what its pulse is late by is the sum of two clock errors and the survey
error along the baseline. The delays are found by their matched-filter peaks, and refined together by
Gauss–Newton steps.
"""

from typing import NamedTuple

import numpy as np

from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.targets.filtered_pulses import FilteredFit, FilteredPulses
from jodest.radar.targets.lag_filter import LagFilter
from jodest.radar.targets.pulse_echoes import PulseEchoes
from jodest.radar.targets.site_errors import SiteErrors

_REACH_IN_STDS = 5.0
_PHASES = 4
# Noise reaches this strength in one window in 10,000 or so.
_SIGNIFICANT = 12.0
# Fading makes a target's echo this many times its mean energy once in 20,000 times.
_OVER_ECHO = 10.0
# Pulses this far apart in power are picked one at a time, since the stronger one's sidelobes may hide the
# weaker.
_UNEQUAL = 10.0
_PICKING_ROUNDS = 3
_MAX_STEPS = 5
# The square of anything less underflows.
_SILENT = 1e-150
# Of a frame's mean power. Rounding leaves no less.
_LEAST_NOISE = 1e-12
# Steps and errors are in resolutions. What a step this short leaves, the derivative cancels to below −90 dB.
_SETTLED = 0.005
# Multipath and the receiver's filter keep even the strongest pulse from being timed better than this.
_LEAST_ERROR = 0.01
# A filter is allowed for if each of its components explains so many times what it would of noise.
_FILTER_GAIN = 2.0


class Cancelled(NamedTuple):
    """The direct pulses that were removed from a frame; shapes are (receivers, transmitters)."""

    ranges_m: Floats
    present: Array
    site_errors: SiteErrors | None
    """The sites' errors given the pulses, unless none was strong enough to time."""
    columns: Array | None
    """What was projected out, where a filter made that more than the pulses and their derivatives."""


class DirectPulses:
    """For frames as they were recorded."""

    def __init__(self, echoes: PulseEchoes) -> None:
        self._echoes, self._scene = echoes.unprojected(), echoes.scene
        scene, layout = echoes.scene, echoes.layout
        self._filtered = FilteredPulses(self._echoes) if scene.adaptive_noise and layout.smooth else None
        self._stated = SiteErrors.stated(layout)
        reach_m = _REACH_IN_STDS * np.linalg.norm(self._stated.direct_loadings, axis=-1) + layout.resolution_m
        self._baselines = scene.baselines
        earliest, latest = scene.delays(self._baselines - reach_m), scene.delays(self._baselines + reach_m)
        self._filter = LagFilter(scene, earliest.min(), latest.max(), _PHASES)
        delays = self._filter.delays()
        self._first_ranges_m = (self._filter.first_delays - scene.offsets) / scene.samples_per_metre
        self._windows = (delays >= earliest[..., None]) & (delays <= latest[..., None])
        self._strong = (
            _OVER_ECHO * layout.energies[1] * scene.gains(scene.delays(self._baselines)) ** 2 + _SIGNIFICANT
        )
        # Over a frame's mean power, which the pulses themselves may make up.
        self._least_peak = min(_SIGNIFICANT, scene.frame_samples / (4 * len(scene.waveforms)))
        self._curvatures = (
            np.array([waveform.curvature for waveform in scene.waveforms]) * scene.samples_per_metre**2
        )

    def cancel(self, frame: Array) -> Cancelled | None:
        """Removes the direct pulses in place. Returns None if there are none."""
        echoes, layout = self._echoes, self._echoes.layout
        levels = np.maximum(np.sqrt(np.vecdot(frame, frame).real / frame.shape[1]), _SILENT)[:, None]
        scaled = frame / levels
        power, ranges_m = self._peaks(scaled)
        if power.max() < self._least_peak:
            return None
        if not layout.smooth or any(max(row) > _UNEQUAL * min(row) for row in power.tolist()):
            ranges_m = self._picked_in_turn(scaled, ranges_m)
        ranges_m, weights, strengths = self._refined(scaled, ranges_m)
        significant, strong = strengths > _SIGNIFICANT, strengths > self._strong
        if not strong.any() and 2 * significant.sum() <= significant.size:
            return None  # These may be a target's echoes.

        coordinates, kept = ranges_m[:, None, :, None], np.concatenate([significant] * 2, axis=1)
        residual, columns = echoes.less(scaled, coordinates, weights * kept), None
        if filtered := self._through_filter(scaled, ranges_m, significant, residual):
            plain = np.vecdot(residual, residual).real
            (residual, _, columns), ranges_m = filtered
            # What the filter changed had been taken for noise.
            strengths *= ((plain + _LEAST_NOISE) / (np.vecdot(residual, residual).real + _LEAST_NOISE))[
                :, None
            ]
            strong = strengths > self._strong
        elif np.count_nonzero(residual) < residual.size:
            # An edge that fell on the wrong sample has been blanked by now, so a second pass removes the bias
            # that it gave.
            residual = echoes.less(
                residual, coordinates, echoes.least_squares(residual, coordinates)[0] * kept
            )
        np.multiply(levels, residual, out=frame)
        if not strong.any():
            return Cancelled(ranges_m, significant, None, columns)
        variances = np.full(strengths.shape, self._scene.samples_per_metre**-2 / 12)
        if layout.smooth:
            variances = (
                1 / (2 * np.maximum(strengths, 1) * self._curvatures)
                + (_LEAST_ERROR * layout.resolution_m) ** 2
            )
        site_errors = self._stated.given_direct_paths(ranges_m - self._baselines, strong / variances)
        return Cancelled(ranges_m, significant, site_errors, columns)

    def _through_filter(
        self, frame: Array, ranges_m: Floats, present: Array, unfiltered: Array
    ) -> tuple[FilteredFit, Floats] | None:
        """The pulses as a filter has shaped them, and their ranges, if that leaves clearly less than the
        `unfiltered` residual."""
        if self._filtered is None:
            return None
        resolution_m, plain = self._echoes.layout.resolution_m, np.vecdot(unfiltered, unfiltered).real
        for _ in range(_MAX_STEPS):
            fit = self._filtered.fit(frame, ranges_m, present)
            left, (_, count, samples) = np.vecdot(fit.residual, fit.residual).real, fit.columns.shape
            if ((plain - left) * (samples - count) <= _FILTER_GAIN * count * left).all():
                return None
            ranges_m = ranges_m + fit.steps_m.clip(-resolution_m, resolution_m)
            if np.abs(fit.steps_m).max() < _SETTLED * resolution_m:
                break
        return fit, ranges_m

    def _peaks(self, frame: Array) -> tuple[Floats, Floats]:
        """The largest |R|² in each path's window, and its bistatic range."""
        power = self._filter.power(frame) * self._windows
        peaks = power.max(axis=-1)
        ranges_m = self._first_ranges_m + power.argmax(axis=-1) / (_PHASES * self._scene.samples_per_metre)
        return peaks, np.where(peaks > 0, ranges_m, self._baselines)

    def _picked_in_turn(self, frame: Array, ranges_m: Floats) -> Floats:
        """Each transmitter's peak with the others' pulses subtracted."""
        transmitters = ranges_m.shape[1]
        for m in list(range(transmitters)) * (1 if self._echoes.layout.smooth else _PICKING_ROUNDS):
            ranges_m, weights, _ = self._refined(frame, ranges_m)
            weights[:, m::transmitters] = 0
            ranges_m[:, m] = self._peaks(self._echoes.less(frame, ranges_m[:, None, :, None], weights))[1][
                :, m
            ]
        return ranges_m

    def _refined(self, frame: Array, ranges_m: Floats) -> tuple[Floats, Array, Floats]:
        """The pulses' ranges, the weights of their steering vectors and derivatives, and their strengths."""
        layout, transmitters = self._echoes.layout, ranges_m.shape[1]
        steps, strengths = np.zeros(ranges_m.shape), np.empty(ranges_m.shape)
        for _ in range(_MAX_STEPS):
            ranges_m = ranges_m + steps
            fitted, left = self._echoes.least_squares(frame, ranges_m[:, None, :, None])
            weights = pulses = fitted.copy()
            if not layout.smooth:
                # A tone's derivative is a multiple of the tone, so the two weights mean nothing apart.
                products = self._echoes.products(frame, ranges_m[:, None, :, None])
                pulses = np.tile(np.matvec(products[:, :transmitters, :-1], weights), 2)
            longest_m = _newton_steps(pulses, left / frame.shape[1], layout.resolution_m, steps, strengths)
            if not layout.smooth or longest_m < _SETTLED * layout.resolution_m:
                break
        return ranges_m, weights, strengths


@finite_kernel
def _newton_steps(weights: Array, noise: Floats, most_m: float, steps: Floats, strengths: Floats) -> float:
    """A pulse that is late by δ has δ times its own weight on its derivative. Returns the longest step."""
    (receivers, transmitters), longest = steps.shape, 0.0
    for n in range(receivers):
        for m in range(transmitters):
            amplitude, slope = weights[n, m], weights[n, transmitters + m]
            power = amplitude.real**2 + amplitude.imag**2
            strengths[n, m] = power / max(noise[n], _LEAST_NOISE)
            late = (slope * amplitude.conjugate()).real / power if strengths[n, m] > _SIGNIFICANT else 0.0
            steps[n, m] = min(max(late, -most_m), most_m)
            longest = max(longest, abs(steps[n, m]))
    return longest
