"""What a user asks of a calibration, and what it reports."""

from datetime import datetime
from typing import Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from jodest.core.rules import Rule, Thresholds
from jodest.schema import Document

MAX_TRIALS = 100_000_000
"""Under H0, over all of a detector's sizes and nuisance values."""
CONSTRAINTS = ("beta", "reliable_fraction", "max_cost", "max_error_m")


class CalibrationRequest(Document):
    """A rule, its false-alarm rate, and at most one constraint that says which detections are H1r."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"rule": "two_step", "alpha": 1e-3, "reliable_fraction": 0.5, "seed": 1}]
        },
    )

    rule: Rule = "two_step"
    """`two_step` detects all it can, then labels each estimate H1r or H1u. `single_step` gives up detections
    for better estimates. `glrt` is the usual baseline, with the maximum-likelihood estimate."""
    alpha: float = Field(ge=1e-9, le=0.5)
    """α: the largest acceptable chance of deciding H1 when there is nothing."""
    beta: float | None = Field(None, gt=0, lt=1)
    """β: the largest acceptable chance of not deciding H1r when there is something."""
    reliable_fraction: float | None = Field(None, gt=0, le=1)
    """The share of the likelihood-ratio test's detections to keep as H1r."""
    max_cost: float | None = Field(None, gt=0, le=1e100)
    """λ itself: the largest posterior cost that is H1r, in the cost's units (m² for radar)."""
    max_error_m: float | None = Field(None, ge=1e-50, le=1e50)
    """For a radar, the same limit in metres: the largest root-mean-square position error that is H1r."""
    seed: int = Field(0, ge=0, lt=2**53)
    """The same seed gives the same thresholds, wherever the trials run."""
    trials: int | None = Field(None, ge=100, le=MAX_TRIALS)
    """How many trials set the thresholds under each hypothesis (under H1, at most 200,000). Half as many
    again are held out to measure the result. By default it follows from `alpha`."""
    precision: float | None = Field(None, ge=0.02, le=0.5)
    """Sample until the true false-alarm rate is within this fraction of α, with 95% confidence. By default,
    0.1 where that is quick, and never worse than 0.2."""
    null: Literal["simulated", "recorded"] = "simulated"
    """`recorded` sets γ from the detector's uploaded target-free frames instead of simulated noise."""
    sampling: Literal["auto", "plain", "importance"] = "auto"
    """How H0 is simulated. `auto` takes importance sampling where plain Monte Carlo would be slow."""

    @property
    def cost_limit(self) -> float | None:
        """λ, where the request states it."""
        return self.max_cost if self.max_error_m is None else self.max_error_m**2

    @field_validator("*", mode="before")
    @classmethod
    def _not_a_truth_value(cls, value: object) -> object:
        if isinstance(value, bool):  # It would pass for 0 or 1.
            raise ValueError("Expected a number or a name, not true or false")
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [f"`{name}`" for name in CONSTRAINTS if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"Each of {' and '.join(given)} would set λ. Give only one of them")
        if given and self.rule == "glrt":
            raise ValueError(
                f"The GLRT has one threshold, which α sets. Leave {given[0]} out, or use the two_step rule"
            )
        if self.null == "recorded" and self.sampling == "importance":
            raise ValueError("Recorded frames cannot be importance-sampled. Leave `sampling` out")
        return self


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
    statistic_version: int = 1
    """The version of the model's statistic for which the thresholds were set."""


Status: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Origin: TypeAlias = Literal["simulation", "kept_trials", "import", "shipped"]


class Job(BaseModel):
    """A calibration, from its request to its result."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    id: str
    detector: str
    status: Status
    progress: float
    """From 0 to 1. It never falls."""
    request: CalibrationRequest
    result: CalibrationResult | None
    """Once it has succeeded."""
    error: str | None
    """Why it failed, or why the service cancelled it."""
    active: bool
    """Whether the detector uses this calibration now."""
    origin: Origin
    """`kept_trials`: answered from an earlier job's trials. `shipped`: came with a built-in detector."""
    definition_hash: str
    """Of the one definition, background included, that this calibration is for."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
