"""What a calibration reports."""

from typing import Literal, TypeAlias

from pydantic import ConfigDict, Field

from jodest.core.rules import Rule, Thresholds
from jodest.schema import Document

Sampling: TypeAlias = Literal["plain", "importance", "recorded"]


class _HasLambda(Document):
    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    lambda_: float | None = Field(validation_alias="lambda", serialization_alias="lambda")
    """λ, the limit on the posterior cost C_o; null for no limit."""


class ThresholdValues(_HasLambda):
    """The two thresholds of a rule."""

    log_gamma: float | None
    """The natural log of γ; null for γ = 0, where the single-step test looks at C_o alone."""

    @classmethod
    def of(cls, thresholds: Thresholds) -> "ThresholdValues":
        return cls(log_gamma=thresholds.log_gamma, lambda_=thresholds.lambda_)


class Interval(Document):
    """A figure measured on trials that had no part in setting the thresholds, with its 95% interval."""

    value: float
    low: float
    high: float


class TradeOffPoint(_HasLambda):
    """One choice of λ at this α. Ask for its `reliable_fraction` to operate there."""

    reliable_fraction: float
    """The share of the likelihood-ratio test's detections kept as H1r."""
    beta: float
    """The chance of not deciding H1r when there is something."""
    conditional_cost: float
    """The mean true error of the H1r estimates."""
    mean_posterior_cost: float
    """The mean C_o of the same estimates."""


class GlrtBaseline(Document):
    """The generalised likelihood-ratio test at the same α, on the same trials."""

    log_gamma: float
    """Its threshold on max log L(X|θ)."""
    false_alarm_rate: Interval
    detection_rate: Interval
    conditional_cost: Interval | None
    """The mean true error of its maximum-likelihood estimates."""


class TrialCounts(Document):
    """Trials drawn, over all sizes and nuisance values."""

    h0: int
    """Under H0, to set the thresholds."""
    h1: int
    """Under H1, to set the thresholds."""
    held_out_h0: int
    """Under H0, to measure the result."""
    held_out_h1: int
    """Under H1, to measure the result."""


class CalibrationWarning(Document):
    """Something to read before relying on the calibration."""

    code: str
    message: str


class Performance(Document):
    """The thresholds for observations of one size, and what they achieve."""

    size: int | None
    """The size, such as a series' length, to which these figures refer; null where there is only one."""
    thresholds: ThresholdValues
    false_alarm_rate: Interval
    """The chance of H1r or H1u when there is nothing, at the nuisance value that set the threshold."""
    detection_rate: Interval
    """The chance of H1r or H1u when there is something."""
    reliable_rate: Interval
    """The chance of H1r when there is something: 1 − β."""
    reliable_fraction: Interval | None
    """H1r decisions over the detections of the likelihood-ratio test at α; null if there were none."""
    conditional_cost: Interval | None
    """The mean true error of the H1r estimates, in the cost's units; null if there were too few."""
    mean_posterior_cost: Interval | None
    """The mean posterior cost of the same estimates: the error that the detector claims."""
    cost_ratio: Interval | None
    """`conditional_cost` over `mean_posterior_cost`. It is 1 when C_o is the real error."""
    min_beta: float
    """β(α): the miss rate of the likelihood-ratio test, which no rule can better."""
    precision: float
    """The 95% bound on the threshold's own error: the true false-alarm rate is at most α·(1 + precision)."""
    effective_sample_size: float
    """The number of equally weighted false alarms that would fix the threshold as well."""


class CalibrationResult(Performance):
    """The thresholds and the evidence for them. With several sizes, the top level is the middle one."""

    rule: Rule
    alpha: float
    trade_off: list[TradeOffPoint]
    """Error against reliable fraction, for this rule; for `glrt`, that of the two-step test."""
    glrt: GlrtBaseline | None
    """Null where these trials cannot place the GLRT's threshold."""
    strata: list[Performance]
    """The figures at each calibrated size; empty where there is only one."""
    sampling: Sampling
    """Where the trials under H0 came from."""
    trials: TrialCounts
    warnings: list[CalibrationWarning]
    seed: int
    version: str
    """The release of Jodest that ran the trials."""
    definition_hash: str
    """Identifies the exact definition to which the thresholds belong."""
