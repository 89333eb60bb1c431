"""Every target in a frame, by successive cancellation and a joint refit.

The strongest target is subtracted, and the rest of the frame is searched again. After each new target, all
are fitted together and any that the others make needless is dropped, which removes most ghosts made of
several targets' paths. Where some could still be ghosts, their echoes are shared out afresh. Last, each is
searched for anew with the others subtracted, so that its posterior keeps all its peaks. This is the scheme
of RELAX (Li and Stoica, IEEE Trans. Signal Processing 44(2), 1996).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jodest.core import Array
from jodest.radar.targets import association
from jodest.radar.targets.association import HALF_SUPPORT, LEVELLED_STRENGTH
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.explanation import (
    LEAST_SUPPORT,
    Explainer,
    Explanation,
    Rival,
    lack_paths,
    with_log_ratio,
)
from jodest.radar.targets.joint_fit import Fit, Placement

CLEAR_GAIN = 1.0
"""Fits that differ by less than this in log L are the same fit, to within their convergence."""
UNRESOLVED = 0.5
"""Two echoes whose squared correlation is above this cannot be told apart."""
_MAX_ROUNDS = 3
# A move by this share of a resolution changes no bistatic range by more than a whole one.
_SAME_PEAK = 0.5
# Ghosts take the same echoes as their targets, and fall short of their log L by less than this share.
_GHOSTS_SHORTFALL = 0.15
# Tones have no Newton's method, so a search that moves them by this share of a resolution refits them.
_TONE_TOLERANCE = 0.02
# The strengths to which echoes are levelled in turn, each if some target has under this share of its paths.
# They lie between the noise's peaks and most real echoes.
_REASSOCIATIONS = (LEVELLED_STRENGTH, LEAST_SUPPORT), (7.0, HALF_SUPPORT), (25.0, 0.4)


class SuccessiveCancellation:
    """Fits up to `most` targets, each of which passes `is_target` given the others."""

    def __init__(self, explainer: Explainer, is_target: Callable[[Peak], bool], most: int) -> None:
        self._explainer, self._model, self._is_target, self._most = (
            explainer,
            explainer.model,
            is_target,
            most,
        )

    def completed(self, explanation: Explanation, to_beat: float = -math.inf) -> Explanation:
        """With every further target. The same object, if there is none. It gives up on targets whose log L is
        too far below `to_beat` for another association to make that up."""
        for _ in range(_MAX_ROUNDS):
            grown = self._grown(explanation)
            if len(grown.peaks) == 1 and grown is explanation:
                break
            if grown.log_ratio < (1 - _GHOSTS_SHORTFALL) * to_beat:
                return grown
            if not self._model.layout.has_ghosts and _are_apart(grown.best):
                return grown
            explanation, moved = self._searched_again(self._without_ghosts(grown))
            if not moved:
                break
        return explanation

    def _grown(self, explanation: Explanation) -> Explanation:
        # A new target may only replace an old one, so there can be more steps than targets.
        for _ in range(2 * self._most):
            if len(explanation.peaks) >= self._most:
                break
            found = self._model.search(explanation.residual)
            if not self._is_target(found):
                break
            grown = self._joined(explanation, list(range(len(explanation.peaks))), [found])
            if found not in grown.peaks:
                break
            explanation = grown
        return explanation

    def _joined(self, explanation: Explanation, kept: list[int], found: list[Peak]) -> Explanation:
        """Some of an explanation's targets, and some new ones."""
        (states, offsets_m), new = explanation.optimum.fit.placement, self._explainer.placement(found)
        placement = Placement(
            np.vstack([states[kept], new.states]), np.hstack([offsets_m[:, kept], new.offsets_m])
        )
        return self._pruned(explanation.best.frame, [explanation.peaks[k] for k in kept] + found, placement)

    def _pruned(self, frame: Array, peaks: list[Peak], placement: Placement) -> Explanation:
        """The joint fit, after dropping one by one the targets that fail the test given the others."""
        while True:
            optimum = self._explainer.optimum(frame, placement)
            heights = optimum.fit.log_ratios_given_others().tolist()
            # Errors that were fitted raise the joint height over what a widened search integrates to.
            given = [
                with_log_ratio(peak, height if peak.offsets_m is None else min(height, peak.peak_log_ratio))
                for peak, height in zip(peaks, heights, strict=True)
            ]
            energies = (np.abs(optimum.fit.amplitudes) ** 2).sum(axis=(0, 2))
            sidelobes = energies < self._model.layout.sidelobe_share * energies.max()
            failing = [k for k, peak in enumerate(given) if sidelobes[k] or not self._is_target(peak)]
            if len(peaks) == 1 or not failing:
                return self._explainer.explanation(peaks, optimum)
            weakest = min(failing, key=lambda k: given[k].log_ratio)
            states, offsets_m = optimum.fit.placement
            peaks = peaks[:weakest] + peaks[weakest + 1 :]
            placement = Placement(np.delete(states, weakest, 0), np.delete(offsets_m, weakest, 1))

    def _without_ghosts(self, explanation: Explanation) -> Explanation:
        """Where associations can be ranked, one levelled search is enough to find the echoes for them."""
        if not association.can_rank(explanation.best):
            for strength, least_support in _REASSOCIATIONS:
                if lack_paths(explanation.best, least_support).any():
                    explanation = self._reassociated(explanation, strength)
            return explanation
        explanation = self._reassociated(explanation, LEVELLED_STRENGTH)
        return self._with_rivals(explanation) if association.is_in_doubt(explanation.best) else explanation

    def _reassociated(self, explanation: Explanation, strength: float) -> Explanation:
        """A likelier explanation, if ghosts have shared out real targets' echoes among them, or else the
        same.

        A ghost wins a search by taking the strongest echoes of several targets, but it has echoes on fewer
        paths than they do. So the echoes of such targets, and of any that share one with them, are cut down
        to one strength and searched again.
        """
        fit = explanation.best
        doubtful = _may_trade_echoes(fit)
        if doubtful.sum() < 2:
            return explanation
        level = np.sqrt(strength * fit.noise)[:, None, None] * doubtful[:, None]
        excess = fit.amplitudes * (
            1 - level / np.maximum(np.abs(fit.amplitudes), level + np.finfo(float).tiny)
        )
        extents_m = self._explainer.extents_m(fit, list(range(len(doubtful)))) * ~doubtful
        levelled = self._model.subtract(fit.frame, fit.echoes.coordinates, excess, extents_m)
        found: list[Peak] = []
        while len(found) < doubtful.sum() and self._is_target(peak := self._model.search(levelled)):
            found.append(peak)
            one = Fit(self._model, levelled, self._explainer.placement([peak]))
            levelled = self._model.subtract(levelled, one.echoes.coordinates, one.amplitudes, np.zeros(1))
        if not found or self._are_at(found, fit, doubtful):
            return explanation
        other = self._grown(self._joined(explanation, np.flatnonzero(~doubtful).tolist(), found))
        return other if other.log_ratio > explanation.log_ratio + CLEAR_GAIN else explanation

    def _are_at(self, peaks: list[Peak], fit: Fit, targets: Array) -> bool:
        """Whether the peaks are just these targets again, so that a fit would only climb back to them."""
        layout, known = self._model.layout, fit.placement.states[targets]
        if len(peaks) != len(known) or not layout.smooth or known.shape[1] > layout.region.dimensions:
            return False
        apart_m = np.linalg.norm(known[:, None] - [peak.peak for peak in peaks], axis=2)
        return bool(apart_m.min(axis=1).max() < _SAME_PEAK * layout.resolution_m)

    def _with_rivals(self, explanation: Explanation) -> Explanation:
        """The likeliest way to share out the same echoes, with the others that are nearly as likely."""
        doubtful = _may_trade_echoes(explanation.best)
        if doubtful.sum() < 2:
            return explanation
        fits, probabilities = association.alternatives(self._explainer, explanation, doubtful)
        best = int(probabilities.argmax())
        if probabilities[best] > probabilities[0] * math.exp(CLEAR_GAIN):
            placement = fits[best].fit.placement
            peaks = association.unsearched(explanation, placement.states)
            explanation = self._grown(self._pruned(explanation.best.frame, peaks, placement))
        else:
            best = 0
        rivals = [Rival(probabilities.item(k), each.states) for k, each in enumerate(fits) if k != best]
        return replace(explanation, rivals=tuple(rivals))

    def _searched_again(self, explanation: Explanation) -> tuple[Explanation, bool]:
        """Each target's posterior given the others, and whether any of them turned out to be elsewhere."""
        best, fit, layout = explanation.best, explanation.optimum.fit, self._model.layout
        everyone = range(len(explanation.peaks))
        if len(everyone) == 1:
            return replace(explanation, peaks=[self._model.search(fit.frame)]), False
        peaks = [
            self._model.search(self._explainer.less(best, [j for j in everyone if j != k])) for k in everyone
        ]
        new = self._explainer.placement(peaks)
        ranges_m = self._model.echoes(new.states).coordinates[..., 0] + new.offsets_m
        jumps_m = np.median(np.abs(ranges_m - fit.echoes.coordinates[..., 0]), axis=(0, 2))
        moved = jumps_m[:, None] > layout.resolution_m * (1.0 if layout.smooth else _TONE_TOLERANCE)
        if moved.any():
            placement = Placement(*(np.where(moved, *pair) for pair in zip(new, fit.placement, strict=True)))
            other = self._pruned(fit.frame, peaks, placement)
            if len(other.peaks) < len(peaks) or other.optimum.fit.log_ratio > fit.log_ratio + CLEAR_GAIN:
                return other, True
        return replace(explanation, peaks=peaks), False


def _may_trade_echoes(fit: Fit) -> Array:
    """Which targets could be ghosts, or share an echo with one that could."""
    doubtful = lack_paths(fit) | association.meet_by_chance(fit)
    if not doubtful.any():
        return np.asarray(doubtful)
    return np.asarray(doubtful | (fit.overlaps()[:, doubtful] > UNRESOLVED).any(axis=(0, 1, 3)))


def _are_apart(fit: Fit) -> bool:
    """Whether no target's echoes overlap another's, or their derivatives, enough to move it. An echo in a
    null of another is where it pulls that one most."""
    (_, targets, members), products = fit.amplitudes.shape, fit.products[:, :-1, :-1]
    owners = np.arange(targets).repeat(members)
    others = np.concatenate([owners, owners.repeat(fit.echoes.coordinates.shape[-1])])[:, None] != owners
    energies = np.diagonal(products, axis1=1, axis2=2).real
    pulls = np.abs(products[..., : len(owners)]) ** 2 * fit.strengths.max()
    return bool((pulls <= energies[..., None] * energies[:, None, : len(owners)])[:, others].all())
