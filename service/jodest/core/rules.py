"""The decision rules of section II. They take one observation's numbers or whole arrays of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from jodest.core.evidence import Evidence, Finding, Trials

Rule: TypeAlias = Literal["two_step", "single_step", "glrt"]
Decision: TypeAlias = Literal["H0", "H1r", "H1u"]
Scored: TypeAlias = Evidence | Finding | Trials


@dataclass(frozen=True, slots=True)
class Thresholds:
    """γ decides whether there is a detection, and λ whether its C_o is low enough."""

    log_gamma: float | None
    """None stands for γ = 0: the branch of Theorem 1 that tests C_o alone."""
    lambda_: float | None
    """None stands for no limit on C_o."""


def statistic(rule: Rule, scored: Scored, lambda_: float | None = None) -> Any:
    """The number that `rule` compares with log γ.

    For the single-step test it is log(L·(λ − C_o)), and −∞ where that product is not positive: γ ≥ 0, so
    the sign alone decides those, and L itself is never formed.
    """
    if rule == "glrt":
        return scored.max_log_likelihood_ratio
    if rule == "two_step" or lambda_ is None:
        return scored.log_likelihood_ratio
    with np.errstate(divide="ignore"):
        return scored.log_likelihood_ratio + np.log(np.maximum(lambda_ - scored.posterior_cost, 0.0))


def detects(rule: Rule, scored: Scored, thresholds: Thresholds) -> Any:
    """Whether the decision is H1. A tie goes to H0, so the same input always gets the same answer."""
    log_gamma = -np.inf if thresholds.log_gamma is None else thresholds.log_gamma
    return statistic(rule, scored, thresholds.lambda_) > log_gamma


def trusts(rule: Rule, scored: Scored, thresholds: Thresholds) -> Any:
    """Whether the decision is H1r. Only the two-step test has a second step: C_o ≤ λ (Lemma 2)."""
    detected = detects(rule, scored, thresholds)
    if rule != "two_step" or thresholds.lambda_ is None:
        return detected
    return detected & (scored.posterior_cost <= thresholds.lambda_)


def decide(rule: Rule, finding: Finding, thresholds: Thresholds) -> Decision:
    """H0, H1r or H1u for one observation."""
    if trusts(rule, finding, thresholds):
        return "H1r"
    return "H1u" if detects(rule, finding, thresholds) else "H0"


@dataclass(frozen=True, slots=True)
class Query:
    """What a caller asks of a model, with the calibrated test that the answer is held to."""

    rule: Rule
    alpha: float
    thresholds: Callable[[int | None], Thresholds]
    """For observations of a size; None where the model has one stratum."""
    p_value: Callable[[Finding], float]
    """The chance under H0 of a statistic at least as large as the finding's."""
    max_detections: int | None = None
    """How many detections to list; None where the caller wants the single answer."""
    with_posterior: bool = False

    @property
    def maximum_likelihood(self) -> bool:
        """Whether estimates are the GLRT's."""
        return self.rule == "glrt"

    def detects(self, finding: Finding) -> bool:
        """Whether the finding passes the calibrated test."""
        return bool(detects(self.rule, finding, self.thresholds(finding.size)))
