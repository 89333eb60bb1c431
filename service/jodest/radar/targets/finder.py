"""What a frame with a detection holds: its targets, and whatever contradicts the radar's definition."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Caveat, Floats
from jodest.radar.targets import consistency
from jodest.radar.targets.cancellation import CLEAR_GAIN, UNRESOLVED, SuccessiveCancellation
from jodest.radar.targets.consistency import FOUND_STRENGTH, StrayEchoes, outer, positive_part
from jodest.radar.targets.echo_model import EchoModel, Peak
from jodest.radar.targets.explanation import (
    CERTAIN_LOG_RATIO,
    LEAST_SUPPORT,
    SIZES_APART,
    Explainer,
    Explanation,
    Rival,
    lack_paths,
    with_log_ratio,
)
from jodest.radar.targets.joint_fit import Fit, Placement
from jodest.radar.targets.screen import plainly_fits
from jodest.radar.targets.site_errors import RangeErrors, SiteErrors
from jodest.radar.targets.tone_ranges import ToneRanges

MAX_TARGETS = 20
"""The most targets that a caller may ask for."""
# More targets are fitted than were asked for, since those left out could make ghosts of the listed ones.
_SPARE_TARGETS = 5
# The search explains a target this much stronger than stated only in part, and leaves more than noise.
_FAR_STRONGER = 20.0
# Stated errors do not change a weak echo's posterior that is this many times wider than they are.
_NEGLIGIBLE_ERRORS = 10.0
# Two fits within this many resolutions of each other are of the same target.
_SAME_TARGET = 2.0
# A repair restores whole paths. A gain under this share of log L may come from a misfit that favours neither.
_LEAST_REPAIR = 0.01
# A repair at least a twentieth as likely as the best is named too: a symmetric layout makes faults alike.
_TIE = math.log(20)
_POINT = np.zeros(1)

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


class TargetFinder:
    """Looks further into frames in which a search has found a target."""

    def __init__(
        self, model: EchoModel, site_errors: SiteErrors | None = None, tones: ToneRanges | None = None
    ) -> None:
        """`site_errors` replaces the stated ones, where a frame's direct pulses have measured them."""
        self._model, self._layout = model, model.layout
        self._explainer = Explainer(model, site_errors or SiteErrors.stated(model.layout), tones)

    def with_stated_errors(self, frame: Array, peak: Peak) -> Peak:
        """A search's posterior, with the sites' errors and the target's size integrated out."""
        explainer, size = self._explainer, self._layout.region.dimensions
        diffuse = (
            peak.covariance[:size, :size].trace() > (_NEGLIGIBLE_ERRORS * explainer.largest_error_m) ** 2
        )
        if not explainer.largest_error_m or (diffuse and peak.log_ratio < CERTAIN_LOG_RATIO):
            return peak
        return explainer.posteriors(explainer.optimum(frame, explainer.placement([peak])), [peak])[0]

    def find(
        self, frame: Array, first: Peak, passes: Callable[[Peak], bool], max_detections: int | None
    ) -> Targets:
        """The targets of a frame whose search gave `first`, and passed the calibrated test `passes`.

        A frame that one target explains keeps that answer. Without `max_detections`, only the strongest is
        returned.
        """
        explainer = self._explainer
        if max_detections is None and not explainer.largest_error_m and self._fits_as_found(frame, first):
            return Targets([first], [])
        optimum = explainer.optimum(frame, explainer.placement([first]))
        if max_detections is None and explainer.largest_error_m and not self._layout.resolves_target:
            residual = explainer.less(optimum.fit, [0])
            if plainly_fits(optimum.fit, optimum.errors, residual):
                return Targets(explainer.posteriors(optimum, [first]), [], residual)

        def is_target(peak: Peak) -> bool:
            listed = max_detections is not None and peak.peak_log_ratio > 0 and passes(peak)
            return listed or peak.log_ratio > CERTAIN_LOG_RATIO

        lone = explanation = explainer.explanation([first], optimum)
        if max_detections is None and self._has_distant_company(lone):
            return Targets(self._checked(lone)[0], [_SEVERAL], lone.residual)
        if max_detections is not None or lone.disagree or lone.strays.deserve_a_search:
            explanation = self._likeliest(lone, is_target, max_detections)
        if _may_be_miswired(explanation) and (miswired := self._miswired(lone, explanation, is_target)):
            return miswired

        peaks, caveats = self._checked(explanation)
        strongest, *others = sorted(range(len(peaks)), key=lambda k: -peaks[k].log_ratio)
        if not others:
            as_found = peaks[0] is first and not self._is_far_stronger(explanation.best)
            return Targets(peaks, caveats, None if as_found else explanation.residual)

        if explanation.disagree:
            peaks[strongest] = self._where_first_found(peaks[strongest], first)
        (peak, *further), unresolved = self._merged(explanation.optimum.fit, peaks, [strongest, *others])
        caveats += [_UNRESOLVED_PAIR] * unresolved
        if max_detections is None and further:
            caveats = [_SEVERAL, *(caveat for caveat in caveats if caveat.code != _SEVERAL.code)]
        listed = [peak, *filter(passes, further)] if max_detections else [peak]
        isolated = self._explainer.less(explanation.best, others)
        return Targets(listed, list(dict.fromkeys(caveats)), explanation.residual, isolated)

    def _fits_as_found(self, frame: Array, peak: Peak) -> bool:
        """The checks at the search's own peak, with no iteration: all that most frames need."""
        errors = _no_errors(self._layout.transmitter.shape)
        fit = Fit(self._model, frame, Placement(peak.peak[None], errors.mean))
        residual = self._model.subtract(frame, fit.echoes.coordinates, fit.amplitudes, _POINT)
        return not self._is_far_stronger(fit) and plainly_fits(fit, errors, residual)

    def _has_distant_company(self, lone: Explanation) -> bool:
        """Whether a large target on a single path has another beyond its own extent. There are no ghosts to
        rule out, and a joint fit would move it by far less than its size."""
        layout = self._layout
        if layout.has_ghosts or not layout.resolves_target or not lone.strays.deserve_a_search:
            return False
        other = self._model.search(lone.residual)
        apart_m = np.linalg.norm((other.mean - lone.peaks[0].mean)[: layout.region.dimensions])
        return bool(other.log_ratio > CERTAIN_LOG_RATIO and apart_m > SIZES_APART * layout.target_size_m)

    def _is_far_stronger(self, fit: Fit) -> bool:
        return fit.mean_strengths.item(0) > _FAR_STRONGER * self._layout.energies[1]

    def _likeliest(
        self, lone: Explanation, is_target: Callable[[Peak], bool], max_detections: int | None
    ) -> Explanation:
        """Several targets, unless they are ghosts that share out the echoes of one whose paths are out of
        step."""
        if not self._layout.has_ghosts:
            return SuccessiveCancellation(self._explainer, is_target, (max_detections or 1) + 1).completed(
                lone
            )
        several = SuccessiveCancellation(self._explainer, is_target, most_fitted(max_detections)).completed(
            lone
        )
        if len(several.peaks) > 1 and lack_paths(several.best).any():
            misaligned = self._explainer.misaligned(lone)
            # A noise peak on a faded path gains a little too, and must not unsettle a good fit.
            if misaligned and misaligned.log_ratio > max(
                several.log_ratio, lone.log_ratio + CERTAIN_LOG_RATIO
            ):
                return misaligned
        return several

    def _miswired(
        self, lone: Explanation, explanation: Explanation, is_target: Callable[[Peak], bool]
    ) -> Targets | None:
        """The first answer, widened to cover the one after each repair that makes the paths agree, if any
        does."""
        explainer, first = self._explainer, lone.peaks[0]
        repairs = self._model.rewirings(lone.best.frame, _suspects(lone.best, lone.strays))
        searched = [(self._model.search(repaired), fault, repaired) for fault, repaired in repairs]
        searched.sort(key=lambda repair: -repair[0].log_ratio)
        least = first.log_ratio + max(CERTAIN_LOG_RATIO, _LEAST_REPAIR * first.log_ratio)
        cancellation, faults = SuccessiveCancellation(explainer, is_target, len(explanation.peaks)), {}
        for peak, fault, repaired in searched:
            if peak.log_ratio < max(least, searched[0][0].log_ratio - _TIE):
                break
            rewired = cancellation.completed(explainer.lone_target(repaired, peak), explanation.log_ratio)
            if not rewired.disagree and rewired.log_ratio > explanation.log_ratio + CLEAR_GAIN:
                faults[fault] = explainer.posteriors(rewired.optimum, rewired.peaks)[0]
        if not faults:
            return None
        (answer,), _ = self._checked(explainer.misaligned(lone) or lone)
        for peak in faults.values():
            answer = _covering(answer, peak.covariance + outer(peak.mean - answer.mean))
        message = f"{' Or: '.join(faults)} With that undone, the paths agree. The covariance was widened."
        return Targets([answer], [Caveat(_DISAGREEMENT.code, message)], explanation.residual)

    def _checked(self, explanation: Explanation) -> tuple[list[Peak], list[Caveat]]:
        """The targets' posteriors, widened wherever the frame contradicts the definition."""
        optimum, fit, strays = explanation.optimum, explanation.best, explanation.strays
        peaks = self._explainer.posteriors(optimum, explanation.peaks)
        if len(peaks) > 1:
            # A search that subtracts the others takes their amplitudes for certain, so it may overstate log
            # L.
            heights = np.minimum(
                optimum.fit.log_ratios_given_others(), [peak.peak_log_ratio for peak in peaks]
            )
            peaks = list(map(with_log_ratio, peaks, heights.tolist()))

        caveats, lost = [], consistency.lost_paths(fit, strays)
        if explanation.disagree or lost.any():
            fit = consistency.at_stray_echoes(fit, strays, lost) if lost.any() else fit
            estimates = np.array([peak.mean for peak in peaks])
            peaks = list(
                map(_covering, peaks, consistency.widened_covariances(fit, optimum.errors, estimates))
            )
            caveats.append(_DISAGREEMENT)
        elif strays.significant.any():
            caveats.append(_STRAYS)

        layout, spreads_m = self._layout, consistency.spreads_m(optimum.fit)
        ghostly = consistency.may_be_ghosts(optimum.fit)
        positions = np.diag(np.arange(len(layout.prior_std)) < layout.region.dimensions)
        for k, covariance in enumerate(self._explainer.covariances(optimum)):
            if explanation.rivals:
                peaks[k] = _covering(
                    peaks[k],
                    covariance + _error_under(explanation.rivals, peaks[k].mean, layout.region.dimensions),
                )
            if ghostly[k]:
                # A ghost says nothing of where its target is.
                peaks[k] = _covering(peaks[k], np.diag(layout.prior_std**2) / 2)
            if spreads_m[k]:
                peaks[k] = replace(peaks[k], covariance=peaks[k].covariance + spreads_m[k] ** 2 * positions)
                caveats += [_EXTENDED] * (_DISAGREEMENT not in caveats)
            if not layout.smooth and (apart_m := consistency.hidden_neighbour_m(optimum.fit, k)):
                both = consistency.unresolved_covariance(optimum, k, apart_m, peaks[k].mean)
                peaks[k] = _covering(peaks[k], both)
                caveats.append(_UNRESOLVED_PAIR)
            if consistency.lies_outside(layout.region, optimum.states[k], covariance):
                peaks[k] = _covering(peaks[k], covariance + outer(optimum.states[k] - peaks[k].mean))
                caveats.append(_OUTSIDE)
        return peaks, list(dict.fromkeys(caveats))

    def _where_first_found(self, peak: Peak, first: Peak) -> Peak:
        """A joint fit that does not fit is no better founded than the search, so the same target stays where
        that put it, and its covariance covers both places."""
        shift = peak.mean - first.mean
        if np.linalg.norm(shift[: self._layout.region.dimensions]) > _SAME_TARGET * self._layout.resolution_m:
            return peak
        return replace(peak, mean=first.mean, peak=first.peak, covariance=peak.covariance + outer(shift))

    def _merged(self, fit: Fit, peaks: list[Peak], order: list[int]) -> tuple[list[Peak], bool]:
        """The peaks in that order, with those that are parts of one target, or cannot be told apart, as one;
        and whether any could not."""
        size, unresolved = self._layout.region.dimensions, False
        overlaps = np.median(fit.overlaps(), axis=(0, 3))
        kept: dict[int, Peak] = {}
        for k in order:
            for j, peak in kept.items():
                apart = peaks[k].mean - peak.mean
                if np.linalg.norm(apart[:size]) < SIZES_APART * self._layout.target_size_m:
                    break
                if overlaps[j, k] > UNRESOLVED:
                    kept[j], unresolved = _covering(peak, peaks[k].covariance + outer(apart)), True
                    break
            else:
                kept[k] = peaks[k]
        return list(kept.values()), unresolved


@functools.cache
def _no_errors(paths: tuple[int, ...]) -> RangeErrors:
    return RangeErrors.none((paths[0], 1, paths[1]))


def most_fitted(max_detections: int | None) -> int:
    """How many targets may be fitted together to answer for so many."""
    return (max_detections or 1) + _SPARE_TARGETS


def _may_be_miswired(explanation: Explanation) -> bool:
    """Whether a wiring fault might explain the frame better than these targets do."""
    fit, strays, layout = explanation.best, explanation.strays, explanation.best.model.layout
    found, several = fit.strengths > FOUND_STRENGTH, len(explanation.peaks) > 1
    # Tones overlap so much that a shifted receiver often fits two targets by chance.
    if not layout.has_ghosts or (several and not layout.smooth):
        return False
    if several:
        # Most targets being heard by every receiver, where they should be, shows that the wiring is right.
        heard = [own for own in found.swapaxes(0, 1) if own.any(axis=1).all()]
        if 2 * sum(consistency.is_overdetermined(layout, own) for own in heard) > len(explanation.peaks):
            return False
        expected = np.exp(-FOUND_STRENGTH / (1 + fit.energies[:, None] * fit.echoes.gains**2)).sum()
        lacking = bool(found.sum() < LEAST_SUPPORT * expected)
    else:
        lacking = consistency.rests_on_few_paths(fit)
    if lacking or explanation.moved:
        return True
    if not (strays.deserve_a_search and _suspects(fit, strays)):
        return False
    return bool(strays.significant.any()) or not consistency.is_overdetermined(
        layout, np.asarray(found.all(axis=1))
    )


def _suspects(fit: Fit, strays: StrayEchoes) -> list[int]:
    """The groups that hold more in stray echoes than in their weakest target's, the worst first."""
    surplus = strays.strengths.sum(axis=1) - fit.strengths.sum(axis=2).min(axis=1)
    return [group for group in np.argsort(-surplus).tolist() if surplus[group] > 0]


def _error_under(rivals: tuple[Rival, ...], estimate: Floats, dimensions: int) -> Floats:
    """What rival explanations add to the mean squared error: under each, the truth is its nearest target."""
    moment = np.zeros((len(estimate), len(estimate)))
    for probability, states in rivals:
        errors = states - estimate
        moment += probability * outer(errors[np.linalg.norm(errors[:, :dimensions], axis=1).argmin()])
    return moment


def _covering(peak: Peak, covariance: Floats) -> Peak:
    """The peak, with a covariance that is at least its own and this one in every direction."""
    return replace(peak, covariance=peak.covariance + positive_part(covariance - peak.covariance))
