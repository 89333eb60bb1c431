"""Each cost's estimate is the minimiser of its posterior cost."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.core import Cost

PLAIN_LOSSES = {
    Cost("squared"): lambda error: error**2,
    Cost("absolute"): abs,
    Cost("zero_one"): lambda error: float(error != 0),
    Cost("window", 2): lambda error: float(abs(error) > 2),
}
WEIGHTS = st.lists(st.just(0.0) | st.floats(1e-6, 1), min_size=1, max_size=12).filter(any)


@pytest.mark.parametrize("cost", PLAIN_LOSSES, ids=lambda cost: cost.kind)
@given(weights=WEIGHTS, gaps=st.lists(st.integers(1, 4), min_size=12, max_size=12))
def test_no_place_costs_less_than_the_bayes_estimate(cost, weights, gaps):
    posterior, support = np.array(weights) / sum(weights), np.cumsum(gaps)[: len(weights)]

    def expected_loss(guess):
        return sum(p * PLAIN_LOSSES[cost](guess - theta) for theta, p in zip(support, posterior, strict=True))

    estimate = cost.bayes_estimate(support, posterior[None])
    claimed = cost.posterior_cost(estimate, support, posterior[None])[0]
    assert claimed == pytest.approx(expected_loss(estimate[0]), abs=1e-9)
    rivals = support if cost.kind == "window" else np.arange(0, support[-1] + 1, 0.25)
    assert claimed <= min(map(expected_loss, rivals)) + 1e-9


def test_of_the_windows_that_cover_a_sharp_peak_the_centred_one_is_taken():
    assert Cost("window", 3).bayes_estimate(np.arange(20), np.eye(20)[[11]]) == [11]


def test_the_loss_of_a_vector_goes_by_its_length():
    estimate, truth = np.array([[3.0, 5.0]]), np.array([[0.0, 1.0]])
    costs = Cost("squared"), Cost("absolute"), Cost("window", 5), Cost("window", 4)
    assert [cost.loss(estimate, truth)[0] for cost in costs] == [25, 5, 0, 1]
