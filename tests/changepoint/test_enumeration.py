"""Every family and cost against brute force."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from tests.changepoint import textbook
from tests.changepoint.cases import COSTS, EXACT, after, build, each, examine, spec

LENGTH = 17


def assert_matches(case, x, support, log_ratios, weights, **fields):
    with np.errstate(divide="ignore"):
        joint = log_ratios + np.log(weights / weights.sum())
    posterior, possible = softmax(joint), np.where(weights > 0, log_ratios, -np.inf)
    for cost in COSTS:
        model = build(cost, **case, **fields)
        found, likeliest = examine(model, x, with_posterior=True), examine(model, x, maximum_likelihood=True)
        assert found.log_likelihood_ratio == pytest.approx(logsumexp(joint), abs=1e-7)
        assert found.max_log_likelihood_ratio == pytest.approx(possible.max(), abs=1e-7)
        assert found.posterior["tau"] == support.tolist()
        assert found.posterior["probability"] == pytest.approx(posterior, abs=1e-7)
        least = textbook.least_expected_loss(cost, support, posterior)
        assert found.posterior_cost == pytest.approx(least, abs=1e-6)
        assert possible[support == likeliest.estimate["tau"]] == pytest.approx(possible.max(), abs=1e-7)
        for finding in found, likeliest:
            loss = textbook.expected_loss(cost, finding.estimate["tau"], support, posterior)
            assert finding.posterior_cost == pytest.approx(loss, abs=1e-6)
        low, high = found.estimate["credible_interval"]
        assert posterior[(low <= support) & (support <= high)].sum() >= 0.95 - 1e-9
        assert low <= found.estimate["first_changed_index"] <= high


@each(EXACT)
@pytest.mark.parametrize("own_prior", [False, True])
def test_evidence_estimate_and_cost_equal_the_enumeration(case, own_prior):
    rng = np.random.default_rng(3 + own_prior)
    x = build(**case, length=LENGTH).simulate(rng, 1, own_prior).data[0]
    support = np.arange(spec(**case).first_tau, LENGTH)
    log_ratios = np.array([textbook.log_ratio(case, x, tau) for tau in support])
    prior = rng.random(LENGTH) * (np.arange(LENGTH) % 5 != 2) if own_prior else np.ones(LENGTH)
    assert_matches(case, x, support, log_ratios, prior[support], prior=prior.tolist() if own_prior else None)


@each(EXACT)
def test_a_long_batch_scores_as_the_densities_do(case):
    model = build(**case, length=300)
    data = model.simulate(np.random.default_rng(5), 2, True).data
    batch = model.evidence(data)
    for i, x in enumerate(data):
        found = examine(model, x, maximum_likelihood=True)
        expected = textbook.log_ratio(case, x, found.estimate["tau"])
        assert found.max_log_likelihood_ratio == pytest.approx(expected, abs=1e-6)
        assert batch.log_likelihood_ratio[i] == pytest.approx(found.log_likelihood_ratio, abs=1e-8)
        assert batch.ml_posterior_cost[i] == pytest.approx(found.posterior_cost, abs=1e-8)


def test_each_cost_takes_its_own_estimate_from_the_robust_posterior():
    case, x = {"family": "robust"}, np.random.default_rng(2).standard_normal(60) + 1.5 * after(60, 25)
    found = examine(build(**case), x, with_posterior=True)
    log_ratios = np.log(np.array(found.posterior["probability"]) * 59 + 1e-300) + found.log_likelihood_ratio
    assert_matches(case, x, np.arange(1, 60), log_ratios, np.ones(59))


def test_a_gap_passes_its_prior_weight_to_the_next_value():
    case, rng = EXACT["mean, both known"], np.random.default_rng(1)
    x, prior = rng.standard_normal(12), rng.random(12)
    x[[3, 4, 11]] = np.nan
    support = np.flatnonzero(~np.isnan(x))
    log_ratios = np.array([textbook.log_ratio(case, x[support], tau) for tau in range(len(support))])
    weights = np.r_[prior[:3], prior[3:6].sum(), prior[6:11]]
    assert_matches(case, x, support, log_ratios, weights, prior=prior.tolist())
