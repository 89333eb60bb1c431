"""What a user asks of a calibration."""

from typing import Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from jodest.core.rules import Rule
from jodest.schema import Document

MAX_TRIALS = 100_000_000
"""Under H0, over all of a detector's sizes and nuisance values."""
CONSTRAINTS = ("beta", "reliable_fraction", "max_cost")


class CalibrationRequest(Document):
    """A rule, its false-alarm rate, and at most one of `beta`, `reliable_fraction` and `max_cost`."""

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
