"""Thresholds that meet a request's constraints on given trials: Theorem 1 and Lemma 2 of the paper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jodest.calibration.intervals import rounded_up
from jodest.calibration.null_distribution import NullSample
from jodest.calibration.schemas import CalibrationRequest
from jodest.core import Array, Floats, Trials, UnreachableError
from jodest.core.rules import Rule, Thresholds, detects

# λ this far above every cost leaves L·(λ − C_o) ranking trials as L does.
_FAR = 1e9


def worst_thresholds(
    nulls: Sequence[NullSample], rule: Rule, lambda_: float | None, levels: Floats
) -> Floats:
    """The thresholds at which no null's false-alarm rate is above each of `levels`."""
    each = [null.thresholds(rule, lambda_, levels) for null in nulls]
    return np.asarray(np.max(each, axis=0))


@dataclass(frozen=True, slots=True)
class Solver:
    """Finds thresholds that hold α under every null, from one stratum's trials."""

    nulls: Sequence[NullSample]
    present: Trials
    alpha: float
    size: int | None = None

    def solve(self, request: CalibrationRequest) -> Thresholds:
        """For whichever constraint on the error the request gives."""
        if request.beta is not None:
            return self.keeping(request.rule, self._count_for(request.beta))
        if request.reliable_fraction is not None:
            return self.keeping_fraction(request.rule, request.reliable_fraction)
        return self.at(request.rule, request.cost_limit)

    def at(self, rule: Rule, lambda_: float | None = None) -> Thresholds:
        """γ from α, for a given λ."""
        log_gamma = float(worst_thresholds(self.nulls, rule, lambda_, np.array([self.alpha]))[0])
        return Thresholds(log_gamma if math.isfinite(log_gamma) else None, lambda_)

    def detected(self) -> Array:
        """The H1 trials that the likelihood-ratio test at α detects."""
        return np.asarray(detects("two_step", self.present, self.at("two_step")))

    def keeping_fraction(self, rule: Rule, fraction: float, tolerance: float = 1e-7) -> Thresholds:
        """The thresholds at which this share of the likelihood-ratio test's detections are H1r."""
        if fraction == 1 and rule == "two_step":
            return self.at(rule)
        return self.keeping(rule, math.ceil(fraction * int(self.detected().sum()) - 1e-9), tolerance)

    def keeping(self, rule: Rule, count: int, tolerance: float = 1e-7) -> Thresholds:
        """The lowest λ, with its γ, at which `count` of the H1 trials are H1r."""
        if rule == "single_step":
            return self._single_step(max(count, 1), tolerance)
        costs = self.present.posterior_cost[self.detected()]
        # Lemma 2. With no detections to go by, the costs of all the trials are the best guide to λ.
        return self.at(rule, _limit(costs if len(costs) else self.present.posterior_cost, max(count, 1)))

    def _single_step(self, count: int, tolerance: float) -> Thresholds:
        """Theorem 1. Along γ(λ), which holds α, the detection rate rises with λ towards 1 − β(α)."""
        low = _limit(self.present.posterior_cost, count)
        best = self.at("single_step", low)
        if self._keeps(best, count):  # Always so on the first branch, where P₀(C_o ≤ λ_o) ≤ α and γ = 0.
            return best
        high = _FAR * _limit(self.present.posterior_cost, len(self.present))
        best = self.at("single_step", high)
        while high > low * (1 + tolerance):
            middle = math.sqrt(low) * math.sqrt(high)
            candidate = self.at("single_step", middle)
            if self._keeps(candidate, count):
                high, best = middle, candidate
            else:
                low = middle
        return best

    def _keeps(self, thresholds: Thresholds, count: int) -> bool:
        return bool(detects("single_step", self.present, thresholds).sum() >= count)

    def _count_for(self, beta: float) -> int:
        count = math.ceil((1 - beta) * len(self.present) - 1e-9)
        detected = int(self.detected().sum())
        if count <= detected:
            return count
        least = rounded_up(1 - detected / len(self.present), digits=3)
        where = "" if self.size is None else f" at size {self.size}"
        raise UnreachableError(
            f"β = {beta:g} cannot be met{where}: with α = {self.alpha:g}, even the best test misses "
            f"β(α) = {least:g}. Ask for a `beta` of at least that, a larger `alpha`, or a "
            "`reliable_fraction` instead."
        )


def _limit(costs: Floats, count: int) -> float:
    """A λ just above the `count` lowest costs, and so above any that equal them but for rounding."""
    return float(np.partition(costs, count - 1)[count - 1]) * (1 + 1e-6) + 1e-30


@dataclass(frozen=True, slots=True)
class Sample:
    """Trials under H0 and under H1."""

    nulls: tuple[NullSample, ...]
    """One for each null distribution."""
    present: Trials

    def precision(self, rule: Rule, lambda_: float | None, alpha: float) -> float:
        """That of the worst null."""
        return max(null.precision(rule, lambda_, alpha) for null in self.nulls)

    def precision_for(self, request: CalibrationRequest, size: int | None) -> float:
        """The single-step test needs the likelihood-ratio test's threshold too, for β(α)."""
        first = self.precision("glrt" if request.rule == "glrt" else "two_step", None, request.alpha)
        if request.rule != "single_step" or first > 0.5:
            return first
        thresholds = Solver(self.nulls, self.present, request.alpha, size).solve(request)
        return max(first, self.precision(request.rule, thresholds.lambda_, request.alpha))


@dataclass(frozen=True, slots=True)
class StratumTrials:
    """All the trials for observations of one size."""

    size: int | None
    setting: Sample
    """Sets the thresholds."""
    held_out: Sample
    """Measures them."""
    plain: tuple[NullSample, ...] = ()
    """Beside importance sampling, a few plain trials of each null: for large p-values, and as a check."""

    def solver(self, alpha: float) -> Solver:
        """On the trials that set the thresholds."""
        return Solver(self.setting.nulls, self.setting.present, alpha, self.size)
