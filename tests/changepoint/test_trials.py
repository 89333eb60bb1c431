"""C_o is the real error, and the cheap trials of a long series stand for the series itself."""

import numpy as np
import pytest
from scipy.stats import ks_2samp

from jodest.core import Model
from tests.changepoint.cases import COSTS, EXACT, after, build, each, examine, margin

CHIEF = {name: EXACT[name] for name in ("mean", "means", "variance", "poisson", "autoregression")}
OTHERS = [
    pytest.param(EXACT[name], id=name, marks=pytest.mark.acceptance) for name in EXACT if name not in CHIEF
]


def assert_same_mean(loss, posterior_cost, allowance):
    difference = loss - posterior_cost
    error = difference.std() / np.sqrt(len(difference))
    # Several hundred such checks run, and chance fails one of them once in 300 seeds.
    assert abs(difference.mean()) < 4.5 * error + allowance * posterior_cost.mean()


@each(EXACT)
@pytest.mark.parametrize("cost", COSTS, ids=lambda cost: cost.kind)
@pytest.mark.parametrize("count", [1500, pytest.param(20_000, marks=pytest.mark.acceptance)])
def test_mean_loss_is_mean_posterior_cost(case, cost, count):
    """Exactly so, but where the prior is centred on the series and no simulation can draw from it."""
    fixed_prior = case["family"] == "gaussian_mean" or {"std", "rate", "probability"} & set(
        case.get("before", ())
    )
    allowance = 0 if fixed_prior else 0.1 if case["family"] == "bernoulli" else 0.05
    trials = build(cost, **case, length=100).trials(np.random.default_rng(0), count, True)
    assert_same_mean(trials.loss, trials.posterior_cost, allowance)
    assert_same_mean(trials.ml_loss, trials.ml_posterior_cost, allowance)


@pytest.mark.parametrize(
    ("length", "count"),
    [(60, 100), *(pytest.param(n, 400, marks=pytest.mark.acceptance) for n in (100, 2000))],
)
def test_the_robust_cost_is_the_error_of_its_detections(length, count):
    model = build(family="robust", length=length)
    simulation = model.simulate(np.random.default_rng(2), count, True)
    found = [(examine(model, x), tau) for x, tau in zip(simulation.data, simulation.truth, strict=True)]
    found = [
        (finding.estimate, finding.posterior_cost, tau)
        for finding, tau in found
        if finding.log_likelihood_ratio > 2
    ]
    wrong, costs = np.array([(estimate["tau"] != tau, cost) for estimate, cost, tau in found]).T
    assert_same_mean(wrong, costs, allowance=0)
    held = [
        estimate["credible_interval"][0] <= tau <= estimate["credible_interval"][1]
        for estimate, _, tau in found
    ]
    assert np.mean(held) > 0.95 - margin(0.95, len(held))


@pytest.mark.acceptance
@pytest.mark.parametrize("length", [100, 2000])
def test_the_robust_cost_holds_after_cycles_zooming_and_the_choice_among_changes(length):
    model = build(family="robust")
    simulation = model.at_length(length).simulate(np.random.default_rng(2), 800, True)
    found = [examine(model, x) for x in simulation.data]
    places = np.array([finding.estimate["tau"] for finding in found])
    costs = np.array([finding.posterior_cost for finding in found])
    assert_same_mean((places != simulation.truth) * 1.0, costs, allowance=0)
    low, high = np.array([finding.estimate["credible_interval"] for finding in found]).T
    assert np.mean((low <= simulation.truth) & (simulation.truth <= high)) > 0.9


def test_the_robust_cost_of_a_clean_step_is_within_a_fifth_of_the_error():
    """The error is that of the exact posterior, which knows that the change is a step in white noise."""
    rows = np.random.default_rng(0).normal(3 * after(200, 80), 1, (150, 200))
    robust, exact = (build(family=family).evidence(rows) for family in ("robust", "gaussian_mean"))
    assert np.mean(robust.estimate != exact.estimate) < 0.05
    assert robust.posterior_cost.mean() == pytest.approx(exact.posterior_cost.mean(), rel=0.2)


@pytest.mark.parametrize("case", [*(pytest.param(CHIEF[name], id=name) for name in CHIEF), *OTHERS])
@pytest.mark.parametrize("present", [False, True], ids=["H0", "H1"])
def test_trials_by_runs_follow_the_law_of_whole_series(case, present):
    model, rng = build(**case, length=1500), np.random.default_rng(3)
    # Cheap trials share their τ in groups, of which one each is independent.
    apart = 16 if present else 1
    cheap, whole = model.trials(rng, 500 * apart, present), Model.trials(model, rng, 500, present)
    names = ["log_likelihood_ratio", *(["posterior_cost"] if present else ["max_log_likelihood_ratio"])]
    for name in names:
        assert (
            ks_2samp(getattr(cheap, name)[::apart].round(6), getattr(whole, name).round(6)).pvalue > 1e-4
        ), name
