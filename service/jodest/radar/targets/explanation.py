"""Some targets fitted to a frame together: what they leave of it, and each one's posterior given the rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.targets import consistency
from jodest.radar.targets.consistency import FOUND_STRENGTH, StrayEchoes, positive_part
from jodest.radar.targets.echo_model import EchoModel, Peak
from jodest.radar.targets.joint_fit import Fit, Optimum, Placement, maximise
from jodest.radar.targets.site_errors import RangeErrors, SiteErrors
from jodest.radar.targets.tone_ranges import ToneRanges, misleads, sampled_region, weighed

CERTAIN_LOG_RATIO = math.log(1e3)
"""Noise gives L > 1,000 in at most one frame in 1,000, whatever α is, by Markov's inequality."""
SIZES_APART = 3.0
"""Echoes within this many times `target_size_m` are one detection."""
LEAST_SUPPORT = 0.72
"""A ghost lacks whole receivers. Fading seldom leaves a real target under this share of its paths."""
# A receiver's filter may leave more than noise beside an echo this strong, out to so many resolutions.
_STRONG_ECHO, _STRONG_EXTENT = 300.0, 3.0
# A point leaves about (size/resolution)² of a small target's energy. This much of it stands out from noise.
_VISIBLE_BLUR = 3.0
# A search's covariance is this many times that of its highest peak only if it has others.
_SECOND_PEAK = 3.0
# Where other peaks add as much again to the covariance, the highest one is no longer the estimate.
_ONE_PEAK = 2.0
# One scatterer errs by the whole square of the target's size, and a cloud of them by about half of it.
_OFF_CENTRE_SHARE = 2 / 3
_OVER_ROUNDING = 1 + 1e-9


class Rival(NamedTuple):
    """Another way to share a frame's echoes among targets."""

    probability: float
    states: Floats


@dataclass(frozen=True)
class Explanation:
    """One account of a frame."""

    peaks: list[Peak]
    """Each target's search."""
    optimum: Optimum
    disagree: bool
    """Whether the paths' delays contradict the optimum."""
    best: Fit
    """The optimum's fit or, where the delays disagree, one with each echo at its own delay."""
    residual: Array
    moved: int = 0
    """How many of its echoes `best` took from wherever they lay on their paths."""
    rivals: tuple[Rival, ...] = ()

    @property
    def log_ratio(self) -> float:
        """log L of all the targets together, with each one's Occam factor, and one for each moved echo."""
        occam = sum(peak.log_ratio - peak.peak_log_ratio for peak in self.peaks)
        if not self.moved:
            return self.optimum.fit.log_ratio + occam
        return self.best.log_ratio + occam - self.moved * math.log(self.strays.cells)

    @cached_property
    def strays(self) -> StrayEchoes:
        """The echoes that it leaves."""
        return StrayEchoes.in_residual(self.best.model, self.residual, self.best.noise)


class Explainer:
    """Fits targets to frames, under one distribution of the sites' errors."""

    def __init__(self, model: EchoModel, site_errors: SiteErrors, tones: ToneRanges | None) -> None:
        self._tones = tones
        self.model, self._layout, self._site_errors = model, model.layout, site_errors
        self.largest_error_m = site_errors.largest_m

    def placement(self, peaks: list[Peak]) -> Placement:
        """Where searches put their targets' echoes."""
        states = np.array([peak.peak for peak in peaks])
        if offsets_m := [peak.offsets_m for peak in peaks if peak.offsets_m is not None]:
            return Placement(states, np.stack(offsets_m, axis=1))
        return self.placement_at(states)

    def placement_at(self, states: Floats) -> Placement:
        """Where the echoes of targets in these states are expected."""
        if self._site_errors.mean.any():
            return Placement(states, self._site_errors.of_targets(states).mean)
        groups, members = self._layout.transmitter.shape
        return Placement(states, np.zeros((groups, len(states), members)))

    def optimum(self, frame: Array, placement: Placement) -> Optimum:
        """The joint fit that is nearest to `placement`."""
        return maximise(*self._fit_with_errors(frame, placement))

    def start(self, frame: Array, placement: Placement) -> Optimum:
        """The fit at `placement` itself, whose solution says what a climb from there promises."""
        fit, errors = self._fit_with_errors(frame, placement)
        fit.weigh(fit.measured_energies())
        return Optimum(fit, errors, fit.solve(errors))

    def _fit_with_errors(self, frame: Array, placement: Placement) -> tuple[Fit, RangeErrors]:
        fit = Fit(self.model, frame, placement)
        errors = self._site_errors.of_echoes(placement.states, fit.echoes.jacobian)
        if self._layout.target_size_m and not self._layout.resolves_target:
            # Glint: where scatterers cancel, the variance of their apparent range grows as the echo fades.
            fading = fit.mean_strengths[:, None] / np.maximum(fit.strengths, 1)
            errors = errors._replace(variance=errors.variance * np.maximum(fading / 2, 1))
        return fit, errors

    def lone_target(self, frame: Array, peak: Peak) -> Explanation:
        """The frame as this target and noise."""
        return self.explanation([peak], self.optimum(frame, self.placement([peak])))

    def explanation(self, peaks: list[Peak], optimum: Optimum) -> Explanation:
        """Tests a joint fit's delays, and subtracts its echoes."""
        disagree = consistency.delays_disagree(optimum.fit, optimum.errors, optimum.solution)
        best = optimum.fit
        # Free delays would let a ghost swallow the echoes that could still expose it.
        if disagree and (len(peaks) == 1 or not lack_paths(best).any()):
            best = consistency.with_free_delays(best, optimum.errors).fit
            if self.largest_error_m:
                # The climb may have stopped short of errors that are large, but as stated.
                again = maximise(Fit(self.model, best.frame, best.placement), optimum.errors)
                if not consistency.delays_disagree(again.fit, again.errors, again.solution):
                    optimum, disagree, best = again, False, again.fit
        return Explanation(peaks, optimum, disagree, best, self.less(best, list(range(len(peaks)))))

    def misaligned(self, lone: Explanation) -> Explanation | None:
        """A lone target with each path's strongest echo for its own, as after large errors of timing."""
        moved = (lone.strays.strengths[:, None] > lone.best.strengths) & lone.strays.are_plausible[:, None]
        if not moved.any():
            return None
        start = consistency.at_stray_echoes(lone.best, lone.strays, moved)
        best = consistency.with_free_delays(start, lone.optimum.errors).fit
        return replace(lone, disagree=True, best=best, residual=self.less(best, [0]), moved=int(moved.sum()))

    def less(self, fit: Fit, targets: list[int]) -> Array:
        """The frame without these targets."""
        coordinates, amplitudes = fit.echoes.coordinates.take(targets, 1), fit.amplitudes.take(targets, 1)
        return self.model.subtract(fit.frame, coordinates, amplitudes, self.extents_m(fit, targets))

    def extents_m(self, fit: Fit, targets: list[int]) -> Floats:
        """How far in bistatic range these targets' echoes reach beyond those of a point."""
        layout = self._layout
        if layout.resolves_target:
            return np.full(len(targets), 2 * SIZES_APART * layout.target_size_m)
        extents_m, blur = np.zeros(len(targets)), (layout.target_size_m / layout.resolution_m) ** 2
        for place, k in enumerate(targets):
            if fit.energies[k] > _STRONG_ECHO and consistency.is_distorted(fit, k):
                extents_m[place] = _STRONG_EXTENT * layout.resolution_m
            elif fit.energies[k] * blur > _VISIBLE_BLUR:
                extents_m[place] = 2 * SIZES_APART * layout.target_size_m
        return extents_m

    def posteriors(self, optimum: Optimum, peaks: list[Peak]) -> list[Peak]:
        """Each search's posterior with what the search left out: the errors, and the doubt about the other
        targets.

        Laplace's approximation gives a peak's covariance with those and without them. The difference is added
        to the search's covariance, which keeps any further peaks, and the shape of a curved or truncated one.
        """
        if len(peaks) == 1 and not self.largest_error_m:
            return peaks
        layout, size, posteriors = self._layout, self._layout.region.dimensions, []
        as_searched = RangeErrors.none(layout.transmitter[:, None].shape)
        if layout.search_std_m is not None:
            as_searched = as_searched.with_path_errors(layout.search_std_m[:, None])
        for k, (peak, full) in enumerate(zip(peaks, self.covariances(optimum), strict=True)):
            alone = optimum.fit.alone(k).solve(as_searched).covariance[0]
            if layout.search_std_m is None:
                covariance = peak.covariance + positive_part(full - alone)
            elif peak.covariance.trace() > _SECOND_PEAK * alone.trace():
                covariance = full + positive_part(peak.covariance - alone)
            else:
                covariance = full
            has_one_peak = covariance[:size, :size].trace() < _ONE_PEAK * full[:size, :size].trace()
            mean, highest = peak.mean, peak.peak
            if self.largest_error_m and layout.smooth and has_one_peak:
                mean = highest = consistency.nearest_inside(layout.region, optimum.states[k])
            elif misleads(layout, self.largest_error_m) and peak.log_ratio > CERTAIN_LOG_RATIO:
                mean, covariance = weighed(
                    optimum, k, *self._edge_ranges(optimum.fit, k), self._sampled_region
                )
            elif layout.search_std_m is not None and len(mean) > size:
                # The widened search's lattice is far coarser than the fit's velocity.
                covariance = covariance + consistency.outer(mean - optimum.states[k])
            # The estimate is of the target's centre, so C_o is never below the square of its size.
            if (short := _OVER_ROUNDING * layout.target_size_m**2 - covariance[:size, :size].trace()) > 0:
                covariance = covariance + np.diag(np.arange(len(mean)) < size) * short / size
            posteriors.append(replace(peak, mean=mean, covariance=covariance, peak=highest))
        return posteriors

    def _edge_ranges(self, fit: Fit, target: int) -> tuple[Floats, Floats]:
        """A target's bistatic ranges as its pulses' edges show them, and their variances."""
        if self._tones is None:
            # The search has spread a part of each path's error over the others.
            variances = fit.range_variances()[:, target] + self.largest_error_m**2 / 2
            return fit.echoes.coordinates[:, target, :, 0], variances
        others = [k for k in range(len(fit.energies)) if k != target]
        return self._tones.measured(self.less(fit, others) if others else fit.frame, fit, target)

    @cached_property
    def _sampled_region(self) -> tuple[Floats, Floats]:
        return sampled_region(self.model)

    def covariances(self, optimum: Optimum) -> Floats:
        """Laplace's, widened for the target's size.

        The scatterers that the paths see may all lie to one side of the centre, which no number of paths
        averages out. So most of the size's square is added to a point's covariance.
        """
        size, errors = self._layout.region.dimensions, optimum.errors
        if not self._layout.target_size_m:
            return optimum.solution.covariance
        covariances = optimum.solution.covariance.copy()
        of_point = optimum.fit.solve(errors._replace(variance=np.zeros_like(errors.variance))).covariance
        least = np.eye(size) * self._layout.target_size_m**2 / size
        for covariance, point in zip(covariances[:, :size, :size], of_point[:, :size, :size], strict=True):
            covariance += positive_part(point + _OFF_CENTRE_SHARE * least - covariance)
        return covariances


def with_log_ratio(peak: Peak, peak_log_ratio: float) -> Peak:
    """The same posterior with another height."""
    log_ratio = peak.log_ratio + peak_log_ratio - peak.peak_log_ratio
    return replace(peak, log_ratio=log_ratio, peak_log_ratio=peak_log_ratio)


def lack_paths(fit: Fit, least_support: float = LEAST_SUPPORT) -> Array:
    """Which targets have echoes on as few paths as a ghost could."""
    return np.asarray((fit.strengths > FOUND_STRENGTH).mean(axis=(0, 2)) < least_support)
