"""Calibration jobs and their results, as the service reports them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from jodest_client._reply import Caveat, Reply, Thresholds


class Interval(Reply):
    """A figure measured on held-out trials, with its 95% confidence interval."""

    value: float
    low: float
    high: float


class OperatingPoint(Reply):
    """A point of the trade-off curve. To use it, calibrate again with its `reliable_fraction`."""

    reliable_fraction: float
    beta: float
    lambda_: float | None = Field(alias="lambda")
    conditional_cost: float | None
    mean_posterior_cost: float | None


class Rates(Reply):
    false_alarm_rate: Interval
    detection_rate: Interval
    conditional_cost: Interval | None
    """The mean true error of the estimates called reliable."""


class Glrt(Rates):
    """The baseline test at the same α."""

    log_gamma: float | None


class Performance(Rates):
    """The thresholds for data of one size, and what they achieve."""

    size: int | None
    thresholds: Thresholds
    reliable_rate: Interval
    """1 − β."""
    reliable_fraction: Interval | None
    mean_posterior_cost: Interval | None
    cost_ratio: Interval | None
    """True error over C_o; 1 where the posterior is honest."""
    min_beta: float
    precision: float
    effective_sample_size: float


class CalibrationResult(Performance):
    rule: str
    alpha: float
    trade_off: list[OperatingPoint] = Field(repr=False)
    glrt: Glrt | None
    strata: list[Performance] = Field(repr=False)
    """One for each calibrated size; empty where the data have only one."""
    sampling: str
    trials: dict[str, int]
    warnings: list[Caveat]
    seed: int
    version: str
    statistic_version: int = 1
    """The version of the model's statistic for which the thresholds were set."""
    definition_hash: str


class Calibration(Reply):
    """A calibration job, and its result once it has succeeded."""

    id: str
    detector: str
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    progress: float
    """From 0 to 1."""
    request: dict[str, Any]
    result: CalibrationResult | None
    error: str | None
    active: bool
    """Whether the detector uses it now."""
    origin: str
    """`simulation`, `kept_trials`, `import` or `shipped`."""
    definition_hash: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @property
    def finished(self) -> bool:
        return self.status not in ("queued", "running")
