"""What a model extracts from data: all that rules and calibration ever see."""

from dataclasses import dataclass, field
from typing import Any

from jodest.core.arrays import Array, Floats


@dataclass(frozen=True, slots=True)
class Evidence:
    """Section II's quantities for a batch; every array has the batch as its first axis."""

    log_likelihood_ratio: Floats
    """log L(X) = log ∫ L(X|θ) π(θ) dθ."""
    estimate: Array
    """The Bayes estimate θ̂ = argmin_U C(U|X)."""
    posterior_cost: Floats
    """C_o = C(θ̂|X)."""
    max_log_likelihood_ratio: Floats
    """The GLRT's statistic, max_θ log L(X|θ)."""
    ml_estimate: Array
    """The θ at that maximum."""
    ml_posterior_cost: Floats
    """C(θ_ML|X), never below C_o."""


@dataclass(frozen=True, slots=True)
class Trials:
    """Monte Carlo trials reduced to the few numbers each that calibration needs."""

    log_likelihood_ratio: Floats
    posterior_cost: Floats
    max_log_likelihood_ratio: Floats
    ml_posterior_cost: Floats
    loss: Floats | None = None
    """C(θ̂, θ) against the truth; only under H1."""
    ml_loss: Floats | None = None
    """C(θ_ML, θ) against the truth; only under H1."""
    log_weight: Floats | None = None
    """Importance weights w, such that mean(w · 1{event}) estimates P₀(event); None for plain draws."""

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        *,
        loss: Floats | None = None,
        ml_loss: Floats | None = None,
        log_weight: Floats | None = None,
    ) -> "Trials":
        """Keeps what calibration needs of the evidence."""
        return cls(
            evidence.log_likelihood_ratio,
            evidence.posterior_cost,
            evidence.max_log_likelihood_ratio,
            evidence.ml_posterior_cost,
            loss,
            ml_loss,
            log_weight,
        )

    def __len__(self) -> int:
        return len(self.log_likelihood_ratio)


@dataclass(frozen=True, slots=True)
class Caveat:
    """A way in which the data or the definition contradict the model; the API's `warnings`."""

    code: str
    message: str


@dataclass(frozen=True, slots=True)
class Finding:
    """The evidence in one observation, ready to report. Every number is finite; dicts hold plain JSON."""

    log_likelihood_ratio: float
    max_log_likelihood_ratio: float
    posterior_cost: float
    """The posterior cost of `estimate`."""
    estimate: dict[str, Any]
    size: int | None = None
    """Selects the thresholds of a model that has several strata."""
    warnings: list[Caveat] = field(default_factory=list)
    posterior: dict[str, Any] | None = None
    detections: "list[Finding] | None" = None
    """Every target or change that `Model.detect_all` found, each given the others, in the order to show them.
    Empty means H0. None leaves the decision to the calibrated rule, on this finding's own figures."""
    p_value: float | None = None
    """Set where the decision rests on more than the calibrated statistic."""
