"""The trials of one stratum, and how well they fix its thresholds."""

from dataclasses import dataclass

from jodest.calibration.nulls import NullSample
from jodest.calibration.request import CalibrationRequest
from jodest.calibration.solving import Solver
from jodest.core import Trials
from jodest.core.rules import Rule


@dataclass(frozen=True, slots=True)
class Sample:
    nulls: tuple[NullSample, ...]
    """One for each null law."""
    present: Trials

    def precision(self, rule: Rule, lambda_: float | None, alpha: float) -> float:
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
    size: int | None
    setting: Sample
    """Sets the thresholds."""
    held_out: Sample
    """Measures them."""
    plain: tuple[NullSample, ...] = ()
    """Beside importance sampling, a few plain trials of each null: for large p-values, and as a check."""

    def solver(self, alpha: float) -> Solver:
        return Solver(self.setting.nulls, self.setting.present, alpha, self.size)
