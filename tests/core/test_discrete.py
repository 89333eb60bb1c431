"""Evidence over a finite support, against the defining sums."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.core import Cost, discrete_evidence

PLACES = st.lists(st.tuples(st.floats(-30, 30), st.just(0.0) | st.floats(0.01, 5)), min_size=1, max_size=8)


@given(PLACES.filter(lambda places: any(weight for _, weight in places)))
def test_every_quantity_follows_its_definition(places):
    logs, prior = np.array(places).T
    joint = [math.exp(log) * weight / prior.sum() for log, weight in places]

    def cost_of(guess):
        return sum(p * (theta - guess) ** 2 for theta, p in enumerate(joint)) / sum(joint)

    mean = sum(p * theta for theta, p in enumerate(joint)) / sum(joint)
    likeliest = max(np.flatnonzero(prior), key=lambda theta: logs[theta])
    evidence = discrete_evidence(logs[None], np.arange(len(places)), Cost("squared"), prior)
    assert evidence.log_likelihood_ratio[0] == pytest.approx(math.log(sum(joint)), abs=1e-9)
    assert (evidence.estimate[0], evidence.posterior_cost[0]) == pytest.approx((mean, cost_of(mean)))
    assert (evidence.ml_estimate[0], evidence.max_log_likelihood_ratio[0]) == (likeliest, logs[likeliest])
    assert evidence.ml_posterior_cost[0] == pytest.approx(cost_of(likeliest))


@pytest.mark.parametrize("shift", [-1e6, 1e6])
def test_neither_a_huge_ratio_nor_a_far_origin_loses_the_posterior(shift):
    evidence = discrete_evidence(np.log([[1.0, 3.0]]) + shift, np.array([1e9, 1e9 + 1]), Cost("squared"))
    assert evidence.log_likelihood_ratio[0] - shift == pytest.approx(math.log(2))
    assert evidence.posterior_cost[0] == pytest.approx(3 / 16)
