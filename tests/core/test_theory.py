"""The paper's claims themselves, on a problem small enough to search over every test.

X takes 300 values, so a randomised test is a vector in [0, 1]³⁰⁰ and the best one solves a linear programme.
"""

import numpy as np
import pytest
from scipy.optimize import linprog

from jodest.core import Cost, discrete_evidence
from jodest.core.rules import Thresholds, detects, trusts

SUPPORT = np.arange(5)
PRIOR = np.array([0.1, 0.3, 0.2, 0.25, 0.15])
_rng = np.random.default_rng(0)
F0 = _rng.dirichlet(np.full(300, 0.7))
GIVEN_THETA = _rng.dirichlet(np.full(300, 0.5), size=len(SUPPORT)).T
F1 = GIVEN_THETA @ PRIOR


@pytest.fixture(params=[Cost("squared"), Cost("absolute"), Cost("zero_one"), Cost("window", 1)], ids=str)
def cost(request):
    return request.param


@pytest.fixture
def evidence(cost):
    return discrete_evidence(np.log(GIVEN_THETA / F0[:, None]), SUPPORT, cost, PRIOR)


def risk(cost, estimate):
    """Σ_θ C(θ̂(X), θ) f₁(X|θ) π(θ) for each X, with no use of C_o."""
    return sum(
        cost.loss(estimate, np.array(theta)) * GIVEN_THETA[:, theta] * PRIOR[theta] for theta in SUPPORT
    )


def least_risk(risks, alpha, power, allowed=1.0):
    bounds = np.c_[np.zeros(len(F0)), np.broadcast_to(allowed, len(F0))]
    return linprog(risks, A_ub=[F0], b_ub=[alpha], A_eq=[F1], b_eq=[power], bounds=bounds).fun


def test_the_posterior_cost_is_the_real_error_of_every_observation(cost, evidence):
    assert risk(cost, evidence.estimate) == pytest.approx(evidence.posterior_cost * F1)
    assert risk(cost, evidence.ml_estimate) == pytest.approx(evidence.ml_posterior_cost * F1)


def test_lemma_1_the_bayes_estimate_is_best_whatever_the_detector(cost, evidence):
    for rival in (evidence.ml_estimate, *(np.full(len(F0), theta) for theta in SUPPORT)):
        assert np.all(risk(cost, evidence.estimate) <= risk(cost, rival) + 1e-15)


def test_no_test_detects_more_than_the_first_step_at_its_alpha(evidence):
    detected = detects("two_step", evidence, Thresholds(0.5, None))
    best = -linprog(-F1, A_ub=[F0], b_ub=[F0 @ detected], bounds=(0, 1)).fun
    assert F1 @ detected == pytest.approx(best)


@pytest.mark.parametrize("log_gamma", [None, -3.0, -1.5])
def test_theorem_1_no_test_with_the_same_alpha_and_beta_costs_less(cost, evidence, log_gamma):
    thresholds = Thresholds(log_gamma, np.quantile(evidence.posterior_cost, 0.7))
    detected, risks = detects("single_step", evidence, thresholds), risk(cost, evidence.estimate)
    alpha = 1.0 if log_gamma is None else F0 @ detected  # On the first branch, α does not bind.
    assert 0.05 < F1 @ detected < 0.95
    assert risks @ detected == pytest.approx(least_risk(risks, alpha, F1 @ detected))


def test_lemma_2_no_second_step_that_keeps_as_many_costs_less(cost, evidence):
    thresholds = Thresholds(0.5, np.median(evidence.posterior_cost))
    detected, reliable = detects("two_step", evidence, thresholds), trusts("two_step", evidence, thresholds)
    risks = risk(cost, evidence.estimate)
    assert 0 < reliable.sum() < detected.sum()
    assert risks @ reliable == pytest.approx(least_risk(risks, 1.0, F1 @ reliable, allowed=detected))
