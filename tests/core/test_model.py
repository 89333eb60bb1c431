"""What a model gets for writing only `simulate` and `evidence`."""

import json

import numpy as np
import pytest

from jodest.core import Cost, InvalidInputError, Model, Observation, Simulation, discrete_evidence


class Spike(Model):
    """One of six unit-variance values is raised by 2."""

    shape = (6,)
    cost = Cost("squared")

    def simulate(self, rng, count, present):
        place = rng.integers(6, size=count)
        return Simulation(
            rng.standard_normal((count, 6)) + 2 * present * np.eye(6)[place], place if present else None
        )

    def evidence(self, data):
        return discrete_evidence(2 * data - 2, np.arange(6), self.cost)


def test_trials_pair_each_estimate_with_its_truth():
    trials = Spike().trials(np.random.default_rng(0), 20_000, True)
    for error in (trials.loss - trials.posterior_cost, trials.ml_loss - trials.ml_posterior_cost):
        assert abs(error.mean()) < 4 * error.std() / np.sqrt(len(trials))
    assert trials.loss.mean() < trials.ml_loss.mean()


def test_under_h0_the_likelihood_ratio_averages_one():
    trials = Spike().trials(np.random.default_rng(0), 100_000, False)
    deviation = np.sqrt((np.exp(4) - 1) / 6 / len(trials))
    assert np.exp(trials.log_likelihood_ratio).mean() == pytest.approx(1, abs=4 * deviation)
    assert trials.loss is None


def test_a_finding_holds_the_estimate_that_was_asked_for_as_plain_json():
    observation = Observation(np.array([0, 0, 0, 0, 1.0, 0]))
    bayes, likeliest = (Spike().examine(observation, maximum_likelihood=ml) for ml in (False, True))
    weights = np.exp(2 * observation.values)
    assert json.loads(json.dumps(bayes.estimate))["theta"] == pytest.approx(
        weights @ range(6) / weights.sum()
    )
    assert likeliest.estimate == {"theta": 4}
    assert likeliest.posterior_cost == pytest.approx(
        bayes.posterior_cost + (4 - bayes.estimate["theta"]) ** 2
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [([0.0] * 5, r"shape \(6,\), got \(5,\)"), ([np.nan] * 6, "finite"), ([1.7e308] * 6, "too large")],
)
def test_bad_observations_are_refused(values, message):
    with pytest.raises(InvalidInputError, match=message):
        Spike().examine(Observation(np.array(values)))


def test_a_model_of_one_shape_simulates_no_other():
    model = Spike()
    assert model.at_length(None) is model.at_length(6) is model
    with pytest.raises(InvalidInputError, match="Leave `length` out"):
        model.at_length(7)
