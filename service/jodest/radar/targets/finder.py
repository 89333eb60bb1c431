"""Every target in a frame, by successive cancellation and a joint refit.

The strongest target is subtracted, and the rest of the frame is searched again. After each new target, all
are fitted together and any that the others make needless is dropped, which is what removes a ghost made of
two targets' paths. Last, each is searched for anew with the others subtracted, so that its posterior keeps
all its peaks. This is the scheme of RELAX (Li and Stoica, IEEE Trans. Signal Processing 44(2), 1996).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Caveat, Floats
from jodest.radar.targets import consistency
from jodest.radar.targets.consistency import FOUND_STRENGTH, StrayEchoes, outer, positive_part
from jodest.radar.targets.echo_model import EchoModel, Peak
from jodest.radar.targets.joint_fit import Fit, Optimum, Placement, maximise
from jodest.radar.targets.site_errors import RangeErrors, SiteErrors, path_std_m

MAX_TARGETS = 20
"""The most targets that a caller may ask for."""
# So many more targets are fitted than were asked for, since those left out could make ghosts of the listed
# ones.
_SPARE_TARGETS = 5
_MAX_ROUNDS = 3
# Fits that differ by less than this in log L are the same fit, to within their convergence.
_CLEAR_GAIN = 1.0
_FAR_STRONGER = 20.0
# Two fits within this many resolutions of each other are of the same target.
_SAME_TARGET = 2.0
# A repair at least a twentieth as likely as the best is named too.
_TIE = math.log(20)
_TONE_TOLERANCE = 0.02
# Noise gives L > 1,000 in at most one frame in 1,000, whatever α is, by Markov's inequality.
_CERTAIN_LOG_RATIO = math.log(1e3)
# Echoes within this many times `target_size_m` are one detection.
_SIZES_APART = 3.0
# A receiver's filter may leave more than noise beside an echo this strong. So many resolutions then go with
# it.
_STRONG_ECHO, _STRONG_EXTENT = 300.0, 3.0
# Two echoes whose squared correlation is above this cannot be told apart.
_UNRESOLVED = 0.5
# A widened search's covariance is this many times that of its highest peak only if it has others.
_SECOND_PEAK = 3.0
# A posterior this many times wider than the stated errors is not changed by them, unless its echoes are
# strong.
_NEGLIGIBLE_ERRORS = 10.0
# Ghosts lack whole receivers. Real targets seldom have under this share of the paths that fading should leave
# them.
_LEAST_SUPPORT = 0.72
# The strengths to which echoes are levelled in turn, each while some target has under this share of its
# paths. They lie between the noise's peaks and most real echoes.
_REASSOCIATIONS = (14.0, _LEAST_SUPPORT), (7.0, 0.51), (25.0, 0.4)
# A repair restores whole paths. A gain under this share of log L may come from a misfit that favours neither.
_LEAST_REPAIR = 0.01

_DISAGREEMENT = Caveat(
    "paths_disagree",
    "No one position explains all the paths, so the covariance was widened to match. Check the sites' "
    "positions and clocks, sample_rate_hz and propagation_speed_m_s, or state their errors with "
    "position_std_m, start_std_s and delay_std_s. A target outside the region does this too, and so does a "
    "fast one, which needs carrier_hz and max_speed_m_s.",
)
_EXTENDED = Caveat(
    "paths_disagree",
    "A target's echoes are not those of one point, so its covariance was widened. It may be two targets too "
    "close to resolve, or have multipath. If it is one large target, state target_size_m.",
)
_OUTSIDE = Caveat(
    "outside_region",
    "A target seems to lie outside the region, so its covariance was widened. Enlarge the region.",
)
_STRAYS = Caveat(
    "unexplained_signal",
    "A strong echo belongs to no target in the region. Look for multipath, clutter, direct paths, wrong "
    "delays, or a target outside the region.",
)
_UNRESOLVED_PAIR = Caveat(
    "multiple_targets",
    "Two targets are too close to resolve. They are one detection, whose covariance covers both.",
)
_SEVERAL = Caveat(
    "multiple_targets",
    "The frame holds more than one target, and this is the strongest. Give max_detections to list them.",
)


class Targets(NamedTuple):
    """What a frame holds."""

    peaks: list[Peak]
    """Strongest first, each given the others, and never empty."""
    caveats: list[Caveat]
    residual: Array | None = None
    """The frame less all the targets' echoes, unless it holds one target that fits as the search found it."""
    isolated: Array | None = None
    """The frame less all the targets but the strongest, where there are several."""


@dataclass(frozen=True)
class _Explanation:
    """Some targets fitted to a frame, and what they leave."""

    peaks: list[Peak]
    optimum: Optimum
    disagree: bool
    best: Fit
    """The optimum's fit or, where the delays disagree, one with each echo at its own delay."""
    residual: Array
    moved: int = 0
    """How many of its echoes `best` took from wherever they lay on their paths."""

    @property
    def log_ratio(self) -> float:
        """log L of all the targets together, with each one's Occam factor, and one for each moved echo."""
        occam = sum(peak.log_ratio - peak.peak_log_ratio for peak in self.peaks)
        if not self.moved:
            return self.optimum.fit.log_ratio + occam
        return self.best.log_ratio + occam - self.moved * math.log(self.strays.cells)

    @cached_property
    def strays(self) -> StrayEchoes:
        return StrayEchoes.in_residual(self.best.model, self.residual, self.best.noise)


class TargetFinder:
    """Looks further into frames in which a search has found a target."""

    def __init__(self, model: EchoModel, site_errors: SiteErrors | None = None) -> None:
        """`site_errors` replaces the stated ones, where a frame's direct pulses have measured them."""
        self._model, self._layout = model, model.layout
        self._site_errors = site_errors or SiteErrors.stated(model.layout)
        # A ghost is made of several targets' echoes on different paths.
        self._has_ghosts = model.layout.transmitter.size > 1
        self._largest_error_m = float(path_std_m(model.layout).max())

    def with_stated_errors(self, frame: Array, peak: Peak) -> Peak:
        """A search's posterior, with the sites' errors and the target's size integrated out."""
        size = self._layout.region.dimensions
        diffuse = np.trace(peak.covariance[:size, :size]) > (_NEGLIGIBLE_ERRORS * self._largest_error_m) ** 2
        if not self._largest_error_m or (diffuse and peak.log_ratio < _CERTAIN_LOG_RATIO):
            return peak
        return self._corrected(self._maximised(frame, self._placement([peak])), [peak])[0]

    def find(
        self, frame: Array, first: Peak, passes: Callable[[Peak], bool], max_detections: int | None
    ) -> Targets:
        """The targets of a frame whose search gave `first`, and passed the calibrated test `passes`.

        A frame that one target explains keeps that answer. Without `max_detections`, only the strongest is
        returned.
        """
        if max_detections is None and not self._largest_error_m and self._plainly_fits(frame, first):
            return Targets([first], [])

        def is_target(peak: Peak) -> bool:
            return peak.log_ratio > _CERTAIN_LOG_RATIO or (max_detections is not None and passes(peak))

        alone = explanation = self._explained(frame, [first], self._placement([first]))
        if max_detections is not None or alone.disagree or alone.strays.deserve_a_search:
            most = most_fitted(max_detections) if self._has_ghosts else (max_detections or 1) + 1
            explanation = self._completed(alone, is_target, most)
            if self._has_ghosts and len(explanation.peaks) > 1 and _lack_paths(explanation.best).any():
                misaligned = self._misaligned(alone)
                if misaligned and misaligned.log_ratio > explanation.log_ratio:
                    explanation = misaligned
        doubtful = self._has_ghosts and _is_doubtful(explanation)
        if doubtful and (miswired := self._miswired(alone, explanation, is_target)):
            return miswired

        peaks, caveats = self._checked(explanation)
        strongest, *others = sorted(range(len(peaks)), key=lambda k: -peaks[k].log_ratio)
        if others and explanation.disagree:
            peaks[strongest] = self._where_first_found(peaks[strongest], first)
        peaks = self._merged(explanation.optimum.fit, peaks, caveats)
        peaks = [peak for rank, peak in enumerate(peaks) if not rank or passes(peak)]
        if max_detections is None and len(peaks) > 1:
            peaks, caveats = (
                peaks[:1],
                [_SEVERAL, *(caveat for caveat in caveats if caveat != _UNRESOLVED_PAIR)],
            )
        if not others:
            # The search explains a target far stronger than stated only in part, so what it leaves is no
            # residual.
            as_found = (
                peaks[0] is first and explanation.best.energies[0] < _FAR_STRONGER * self._layout.energies[1]
            )
            return Targets(peaks, caveats, None if as_found else explanation.residual)
        return Targets(peaks, caveats, explanation.residual, self._less(explanation.best, others))

    def _where_first_found(self, peak: Peak, first: Peak) -> Peak:
        """A joint fit that does not fit is no better founded than the search, so the same target stays where
        that put it, and its covariance covers both places."""
        shift = peak.mean - first.mean
        if np.linalg.norm(shift[: self._layout.region.dimensions]) > _SAME_TARGET * self._layout.resolution_m:
            return peak
        return replace(peak, mean=first.mean, peak=first.peak, covariance=peak.covariance + outer(shift))

    def _plainly_fits(self, frame: Array, peak: Peak) -> bool:
        """The checks at the search's own peak, with no iteration: all that most frames need."""
        fit = Fit(self._model, frame, self._placement([peak]))
        if fit.strengths.mean() > _FAR_STRONGER * self._layout.energies[1]:
            return False
        errors = RangeErrors.none(fit.amplitudes.shape)
        solution = fit.solve(errors)
        if consistency.delays_disagree(fit, errors, solution) or consistency.rests_on_few_paths(fit):
            return False
        if consistency.extents_m(fit)[0] if self._layout.smooth else consistency.hidden_neighbour_m(fit, 0):
            return False
        if consistency.lies_outside(
            self._layout.region, peak.peak + solution.shift[0], solution.covariance[0]
        ):
            return False
        residual = self._model.subtract(frame, fit.echoes.coordinates, fit.amplitudes, np.zeros(1))
        return not StrayEchoes.in_residual(self._model, residual, fit.noise).deserve_a_search

    def _placement(self, peaks: list[Peak]) -> Placement:
        states = np.array([peak.peak for peak in peaks])
        if peaks[0].offsets_m is not None:
            return Placement(
                states, np.stack([peak.offsets_m for peak in peaks if peak.offsets_m is not None], axis=1)
            )
        if self._site_errors.mean.any():
            return Placement(states, self._site_errors.of_targets(states).mean)
        groups, members = self._layout.transmitter.shape
        return Placement(states, np.zeros((groups, len(peaks), members)))

    def _maximised(self, frame: Array, placement: Placement) -> Optimum:
        return maximise(Fit(self._model, frame, placement), self._site_errors.of_targets(placement.states))

    def _explained(self, frame: Array, peaks: list[Peak], placement: Placement) -> _Explanation:
        return self._with_residual(peaks, self._maximised(frame, placement))

    def _with_residual(self, peaks: list[Peak], optimum: Optimum) -> _Explanation:
        disagree = consistency.delays_disagree(optimum.fit, optimum.errors, optimum.solution)
        if disagree and self._largest_error_m and len(peaks) == 1:
            # The climb may have stopped short of errors that are large, but as stated.
            again = maximise(consistency.with_free_delays(optimum.fit, optimum.errors).fit, optimum.errors)
            if not consistency.delays_disagree(again.fit, again.errors, again.solution):
                optimum, disagree = again, False
        # Free delays would let a ghost swallow the echoes that could still expose it.
        freed = disagree and (len(peaks) == 1 or not _lack_paths(optimum.fit).any())
        best = consistency.with_free_delays(optimum.fit, optimum.errors).fit if freed else optimum.fit
        return _Explanation(peaks, optimum, disagree, best, self._less(best, list(range(len(peaks)))))

    def _less(self, fit: Fit, targets: list[int]) -> Array:
        """The frame without these targets."""
        coordinates, amplitudes = (
            array.take(targets, axis=1) for array in (fit.echoes.coordinates, fit.amplitudes)
        )
        return self._model.subtract(fit.frame, coordinates, amplitudes, self._extents_m(fit)[targets])

    def _extents_m(self, fit: Fit) -> Floats:
        """How far each target's echoes reach beyond those of a point."""
        layout = self._layout
        if layout.resolves_target:
            return np.full(len(fit.energies), 2 * _SIZES_APART * layout.target_size_m)
        distorted = [
            energy > _STRONG_ECHO and consistency.is_distorted(fit, k)
            for k, energy in enumerate(fit.energies.tolist())
        ]
        return _STRONG_EXTENT * layout.resolution_m * np.array(distorted)

    def _completed(
        self, explanation: _Explanation, is_target: Callable[[Peak], bool], most: int
    ) -> _Explanation:
        """Adds targets until the residual holds none, and searches for each again given the others."""
        for _ in range(_MAX_ROUNDS):
            grown = self._grown(explanation, is_target, most)
            if len(grown.peaks) == 1 and grown is explanation:
                break
            if not self._has_ghosts and _are_apart(grown.best):
                return grown
            for strength, least_support in _REASSOCIATIONS:
                if _lack_paths(grown.best, least_support).any():
                    grown = self._reassociated(grown, strength, is_target, most)
            explanation, moved = self._searched_again(grown, is_target)
            if not moved:
                break
        return explanation

    def _grown(self, explanation: _Explanation, is_target: Callable[[Peak], bool], most: int) -> _Explanation:
        for _ in range(2 * most):
            if len(explanation.peaks) >= most or not is_target(
                found := self._model.search(explanation.residual)
            ):
                break
            everyone = list(range(len(explanation.peaks)))
            grown = self._joined(explanation, everyone, [found], is_target)
            if not any(peak is found for peak in grown.peaks):
                break
            explanation = grown
        return explanation

    def _joined(
        self, explanation: _Explanation, kept: list[int], found: list[Peak], is_target: Callable[[Peak], bool]
    ) -> _Explanation:
        """Some of an explanation's targets, and some new ones."""
        (states, offsets_m), new = explanation.optimum.fit.placement, self._placement(found)
        placement = Placement(
            np.vstack([states[kept], new.states]), np.hstack([offsets_m[:, kept], new.offsets_m])
        )
        return self._pruned(
            explanation.best.frame, [explanation.peaks[k] for k in kept] + found, placement, is_target
        )

    def _reassociated(
        self, explanation: _Explanation, strength: float, is_target: Callable[[Peak], bool], most: int
    ) -> _Explanation:
        """A likelier explanation, if ghosts have shared out real targets' echoes among them, or else the
        same.

        A ghost wins a search by taking the strongest echoes of several targets, but it has echoes on fewer
        paths than they do. So the echoes of such targets, and of any that share one with them, are cut down
        to one strength, and searched again.
        """
        fit = explanation.best
        doubtful = _lack_paths(fit)
        doubtful |= (fit.overlaps()[:, doubtful] > _UNRESOLVED).any(axis=(0, 1, 3))
        if doubtful.sum() < 2:
            return explanation
        ceiling = np.sqrt(strength * fit.noise)[:, None, None] * doubtful[:, None]
        excess = fit.amplitudes * np.maximum(1 - ceiling / (np.abs(fit.amplitudes) + np.finfo(float).tiny), 0)
        levelled = self._model.subtract(
            fit.frame, fit.echoes.coordinates, excess, self._extents_m(fit) * ~doubtful
        )
        found: list[Peak] = []
        while len(found) < doubtful.sum() and is_target(peak := self._model.search(levelled)):
            found.append(peak)
            one = Fit(self._model, levelled, self._placement([peak]))
            levelled = self._model.subtract(levelled, one.echoes.coordinates, one.amplitudes, np.zeros(1))
        if not found:
            return explanation
        other = self._grown(
            self._joined(explanation, np.flatnonzero(~doubtful).tolist(), found, is_target), is_target, most
        )
        return other if other.log_ratio > explanation.log_ratio + _CLEAR_GAIN else explanation

    def _pruned(
        self, frame: Array, peaks: list[Peak], placement: Placement, is_target: Callable[[Peak], bool]
    ) -> _Explanation:
        """The joint fit, after dropping one by one the targets that fail the test given the others."""
        while True:
            optimum = self._maximised(frame, placement)
            given = _given_others(optimum.fit, peaks, optimistic=True)
            failing = [k for k, peak in enumerate(given) if not is_target(peak)]
            if len(peaks) == 1 or not failing:
                return self._with_residual(peaks, optimum)
            weakest = min(failing, key=lambda k: given[k].log_ratio)
            states, offsets_m = optimum.fit.placement
            peaks = peaks[:weakest] + peaks[weakest + 1 :]
            placement = Placement(np.delete(states, weakest, 0), np.delete(offsets_m, weakest, 1))

    def _searched_again(
        self, explanation: _Explanation, is_target: Callable[[Peak], bool]
    ) -> tuple[_Explanation, bool]:
        """Each target's posterior given the others, and whether any of them turned out to be elsewhere."""
        fit, count = explanation.best, len(explanation.peaks)
        if count == 1:
            return replace(explanation, peaks=[self._model.search(fit.frame)]), False
        peaks = [
            self._model.search(self._less(fit, [other for other in range(count) if other != k]))
            for k in range(count)
        ]
        (states, offsets_m), new = explanation.optimum.fit.placement, self._placement(peaks)
        jumps = (
            self._model.echoes(new.states).coordinates[..., 0]
            + new.offsets_m
            - explanation.optimum.fit.echoes.coordinates[..., 0]
        )
        # Without Newton's method, these searches are all that refines a fit.
        near = self._layout.resolution_m * (1.0 if self._layout.smooth else _TONE_TOLERANCE)
        moved = np.median(np.abs(jumps), axis=(0, 2)) > near
        if moved.any():
            placement = Placement(
                np.where(moved[:, None], new.states, states),
                np.where(moved[:, None], new.offsets_m, offsets_m),
            )
            other = self._pruned(fit.frame, peaks, placement, is_target)
            if (
                len(other.peaks) < count
                or other.optimum.fit.log_ratio > explanation.optimum.fit.log_ratio + _CLEAR_GAIN
            ):
                return other, True
        return replace(explanation, peaks=peaks), False

    def _misaligned(self, alone: _Explanation) -> _Explanation | None:
        """The first target, with each path's strongest echo for its own: what large errors of timing look
        like."""
        moved = (alone.strays.strengths[:, None] > alone.best.strengths) & alone.strays.are_plausible[:, None]
        if not moved.any():
            return None
        start = consistency.at_stray_echoes(alone.best, alone.strays, moved)
        best = consistency.with_free_delays(start, alone.optimum.errors).fit
        return replace(
            alone, disagree=True, best=best, residual=self._less(best, [0]), moved=int(moved.sum())
        )

    def _miswired(
        self, alone: _Explanation, explanation: _Explanation, is_target: Callable[[Peak], bool]
    ) -> Targets | None:
        """The first answer, widened to cover the one after each repair that makes the paths agree, if any
        does."""
        first = alone.peaks[0]
        repairs = self._model.rewirings(alone.best.frame, _suspects(alone.best, alone.strays))
        searched = [(self._model.search(repaired), fault, repaired) for fault, repaired in repairs]
        highest = max((peak.log_ratio for peak, _, _ in searched), default=-math.inf)
        least_gain = max(_CERTAIN_LOG_RATIO, _LEAST_REPAIR * first.log_ratio)
        faults, covered = [], []
        for peak, fault, repaired in sorted(searched, key=lambda repair: -repair[0].log_ratio):
            # In a symmetric layout, two faults can look exactly alike.
            if peak.log_ratio < max(first.log_ratio + least_gain, highest - _TIE):
                break
            rewired = self._explained(repaired, [peak], self._placement([peak]))
            rewired = self._completed(rewired, is_target, len(explanation.peaks))
            if not rewired.disagree and rewired.log_ratio > explanation.log_ratio + _CLEAR_GAIN:
                faults.append(fault)
                covered.append(self._corrected(rewired.optimum, rewired.peaks)[0])
        if not faults:
            return None
        (answer,), _ = self._checked(self._misaligned(alone) or alone)
        for peak in covered:
            answer = _covering(answer, peak.covariance + outer(peak.mean - answer.mean))
        message = f"{' Or: '.join(faults)} With that undone, the paths agree. The covariance was widened."
        return Targets([answer], [Caveat("paths_disagree", message)], explanation.residual)

    def _checked(self, explanation: _Explanation) -> tuple[list[Peak], list[Caveat]]:
        """The targets' posteriors, widened wherever the frame contradicts the definition."""
        layout, optimum, fit, strays = self._layout, explanation.optimum, explanation.best, explanation.strays
        peaks = self._corrected(optimum, explanation.peaks)
        if len(peaks) > 1:
            peaks = _given_others(optimum.fit, peaks)
        caveats, lost = [], consistency.lost_paths(fit, strays)
        if explanation.disagree or lost.any():
            fit = consistency.at_stray_echoes(fit, strays, lost) if lost.any() else fit
            widened = consistency.widened_covariances(
                fit, optimum.errors, np.array([peak.mean for peak in peaks])
            )
            peaks = [_covering(peak, covariance) for peak, covariance in zip(peaks, widened, strict=True)]
            caveats.append(_DISAGREEMENT)
        elif strays.significant.any():
            caveats.append(_STRAYS)

        for k, extent_m in enumerate(consistency.extents_m(optimum.fit).tolist()):
            if extent_m:
                spread = np.diag(extent_m**2 * (np.arange(len(layout.prior_std)) < layout.region.dimensions))
                peaks[k] = replace(peaks[k], covariance=peaks[k].covariance + spread)
                caveats += [_EXTENDED] * (_EXTENDED not in caveats and not explanation.disagree)
        for k, (state, covariance) in enumerate(
            zip(optimum.states, optimum.solution.covariance, strict=True)
        ):
            if not layout.smooth and (apart_m := consistency.hidden_neighbour_m(optimum.fit, k)):
                covering = consistency.unresolved_covariance(
                    optimum.fit, optimum.errors, k, apart_m, peaks[k].mean
                )
                peaks[k] = _covering(peaks[k], covering)
                caveats += [_UNRESOLVED_PAIR] * (_UNRESOLVED_PAIR not in caveats)
            if consistency.lies_outside(layout.region, state, covariance):
                peaks[k] = _covering(peaks[k], covariance + outer(state - peaks[k].mean))
                caveats += [_OUTSIDE] * (_OUTSIDE not in caveats)
        return peaks, caveats

    def _corrected(self, optimum: Optimum, peaks: list[Peak]) -> list[Peak]:
        """Each search's posterior, with what the search left out: the errors, and the other targets'
        uncertainty.

        Laplace's approximation gives a peak's covariance with those and without them. The difference is added
        to the search's covariance, which keeps any further peaks, and the shape of a curved or truncated one.
        """
        if len(peaks) == 1 and not self._largest_error_m:
            return peaks
        layout, corrected = self._layout, []
        size = layout.region.dimensions
        covariances = self._with_target_size(optimum) if layout.target_size_m else optimum.solution.covariance
        as_searched = RangeErrors.none(layout.transmitter[:, None].shape)
        if layout.search_std_m is not None:
            as_searched = as_searched.with_path_errors(layout.search_std_m[:, None])
        for k, (peak, state, full) in enumerate(zip(peaks, optimum.states, covariances, strict=True)):
            alone = optimum.fit.alone(k).solve(as_searched).covariance[0]
            if layout.search_std_m is None:
                covariance = peak.covariance + positive_part(full - alone)
            elif peak.covariance.trace() > _SECOND_PEAK * alone.trace():
                covariance = full + positive_part(peak.covariance - alone)
            else:
                covariance = full
            one_peak = np.trace(covariance[:size, :size]) < 2 * np.trace(full[:size, :size])
            if self._largest_error_m and layout.smooth and one_peak:
                inside = consistency.nearest_inside(layout.region, state)
                peak = replace(peak, mean=inside, peak=inside)
            corrected.append(replace(peak, covariance=covariance))
        return corrected

    def _with_target_size(self, optimum: Optimum) -> Floats:
        """The covariances, with the size's part at least its square. The scatterers that the paths see may
        all lie to one side of the centre, which no number of paths averages out."""
        size, errors = self._layout.region.dimensions, optimum.errors
        covariances = optimum.solution.covariance.copy()
        of_point = optimum.fit.solve(errors._replace(variance=np.zeros_like(errors.variance))).covariance
        least = np.eye(size) * self._layout.target_size_m**2 / size
        for covariance, point in zip(covariances[:, :size, :size], of_point[:, :size, :size], strict=True):
            covariance += positive_part(point + least - covariance)
        return covariances

    def _merged(self, fit: Fit, peaks: list[Peak], caveats: list[Caveat]) -> list[Peak]:
        """Strongest first, with those that are parts of one target, or cannot be told apart, as one."""
        if len(peaks) == 1:
            return peaks
        size, overlaps = self._layout.region.dimensions, fit.overlaps()
        kept: dict[int, Peak] = {}
        for k in sorted(range(len(peaks)), key=lambda k: -peaks[k].log_ratio):
            for j, peak in kept.items():
                apart = peaks[k].mean - peak.mean
                if np.linalg.norm(apart[:size]) < _SIZES_APART * self._layout.target_size_m:
                    break
                if np.median(overlaps[:, j, k]) > _UNRESOLVED:
                    kept[j] = _covering(peak, peaks[k].covariance + outer(apart))
                    caveats += [_UNRESOLVED_PAIR] * (_UNRESOLVED_PAIR not in caveats)
                    break
            else:
                kept[k] = peaks[k]
        return list(kept.values())


def most_fitted(max_detections: int | None) -> int:
    """How many targets may be fitted together to answer for so many."""
    return (max_detections or 1) + _SPARE_TARGETS


def _given_others(fit: Fit, peaks: list[Peak], optimistic: bool = False) -> list[Peak]:
    """The peaks with log L given the other targets. A search that subtracts those ignores the doubt in their
    amplitudes."""
    given = []
    for peak, joint in zip(peaks, fit.log_ratios_given_others().tolist(), strict=True):
        height = joint if optimistic and peak.offsets_m is None else min(joint, peak.peak_log_ratio)
        given.append(
            replace(peak, log_ratio=peak.log_ratio + height - peak.peak_log_ratio, peak_log_ratio=height)
        )
    return given


def _is_doubtful(explanation: _Explanation) -> bool:
    """Whether a wiring fault might explain the frame better than these targets do."""
    fit, strays = explanation.best, explanation.strays
    if len(explanation.peaks) > 1 and not fit.model.layout.smooth:
        return False  # Tones overlap so much that a shifted receiver often fits two targets by chance.
    if len(explanation.peaks) > 1:
        expected = np.exp(-FOUND_STRENGTH / (1 + fit.energies[:, None] * fit.echoes.gains**2)).sum()
        if (fit.strengths > FOUND_STRENGTH).sum() < _LEAST_SUPPORT * expected:
            return True
    elif consistency.rests_on_few_paths(fit):
        return True
    return bool(explanation.moved) or (strays.deserve_a_search and bool(_suspects(fit, strays)))


def _are_apart(fit: Fit) -> bool:
    """Whether no target's echoes overlap another's enough to move it."""
    others = ~np.eye(len(fit.energies), dtype=bool)
    return bool((fit.overlaps()[:, others] * fit.strengths.max() < 1).all())


def _lack_paths(fit: Fit, least_support: float = _LEAST_SUPPORT) -> Array:
    """Which targets have echoes on as few paths as a ghost could."""
    return np.asarray((fit.strengths > FOUND_STRENGTH).mean(axis=(0, 2)) < least_support)


def _suspects(fit: Fit, strays: StrayEchoes) -> list[int]:
    """The groups that hold more in stray echoes than in their weakest target's, the worst first."""
    surplus = strays.strengths.sum(axis=1) - fit.strengths.sum(axis=2).min(axis=1)
    return [group for group in np.argsort(-surplus).tolist() if surplus[group] > 0]


def _covering(peak: Peak, covariance: Floats) -> Peak:
    """The peak, with a covariance that is at least its own and this one in every direction."""
    return replace(peak, covariance=peak.covariance + positive_part(covariance - peak.covariance))
