"""What the built-in detectors say of known series, and of input that is awkward or wrong."""

import numpy as np
import pytest

from jodest.changepoint.builtin import DEFINITIONS
from jodest.core import Cost, InvalidInputError, Observation
from jodest.io import Item
from tests.changepoint.cases import after, build, builtin, codes, detect, examine

LEVEL_DETECTORS = ["mean-shift", "series"]


@pytest.fixture
def table(shared):
    return lambda name: np.loadtxt(shared / "data" / "series" / f"{name}.csv", delimiter=",", skiprows=1).T


@pytest.mark.parametrize("name", LEVEL_DETECTORS)
def test_the_nile_falls_after_1898(table, name):
    years, flow = table("nile")
    result = detect(name, flow, years.tolist())
    estimate = result["estimate"]
    assert (result["decision"], estimate["tau"], estimate["last_unchanged_timestamp"]) == ("H1r", 28, 1898)
    assert 25 <= estimate["credible_interval"][0] < estimate["credible_interval"][1] <= 32
    assert (estimate["before"]["mean"], estimate["after"]["mean"]) == pytest.approx(
        (1097.75, 849.97), abs=0.01
    )
    assert not result["warnings"]


def test_coal_mine_disasters(table):
    counts, model = table("coal")[1], {"family": "poisson", "rate_prior": {"shape": 1, "mean": 1}}
    mode, mean = examine(build(**model), counts), examine(build(Cost("squared"), **model), counts)
    assert (mode.estimate["tau"], 1 - mode.posterior_cost) == pytest.approx((41, 0.245), abs=5e-4)
    assert (mean.estimate["tau"], mean.posterior_cost) == pytest.approx((40.07, 5.98), abs=5e-3)
    assert detect("count-rate", counts)["estimate"]["tau"] == 41
    assert abs(detect("series", counts)["estimate"]["tau"] - 41) <= 5


def test_text_messages_are_overdispersed(table):
    counts = table("text-messages")[1]
    posterior = examine(
        build(family="poisson", rate_prior={"shape": 1}), counts, with_posterior=True
    ).posterior
    chance = dict(zip(posterior["tau"], posterior["probability"], strict=True))
    assert (chance[45], chance[44]) == pytest.approx((0.486, 0.365), abs=5e-4)
    result = detect("count-rate", counts)
    assert (result["estimate"]["tau"], "overdispersion" in codes(result)) == (45, True)


def with_gaps(x):
    return np.where(np.isin(np.arange(len(x)), (10, 11, 60)), np.nan, x)


@pytest.mark.parametrize("name", LEVEL_DETECTORS)
@pytest.mark.parametrize(
    "transform",
    [np.copy, lambda x: x + 1e9, lambda x: x * 1e-12, lambda x: x * 100, np.negative, with_gaps],
    ids=["plain", "offset", "tiny", "large", "negated", "gaps"],
)
def test_a_step_stays_at_85(name, transform):
    for seed in range(5):
        result = detect(
            name, transform(np.random.default_rng(seed).standard_normal(200) + 5 * after(200, 85))
        )
        estimate = result["estimate"]
        assert (result["decision"], estimate["tau"], estimate["last_unchanged_index"]) == ("H1r", 85, 84)
        assert 0 < result["p_value"] < 0.01


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("length", [8, 50, 3001])
@pytest.mark.parametrize("value", [0, 7, 1e9])
def test_a_constant_series_is_h0(name, length, value):
    result = detect(name, np.full(length, value))
    assert (result["decision"], result["estimate"], result["warnings"]) == ("H0", None, [])
    assert 0.01 < result["p_value"] <= 1


@pytest.mark.parametrize("name", LEVEL_DETECTORS)
def test_twenty_ones_and_thirty_twos(name):
    result = detect(name, [1] * 20 + [2] * 30)
    estimate = result["estimate"]
    assert (result["decision"], estimate["tau"], estimate["credible_interval"]) == ("H1r", 20, [20, 20])
    assert (estimate["before"]["mean"], estimate["after"]["mean"], result["warnings"]) == (1, 2, [])
    assert np.isfinite(result["log_likelihood_ratio"])
    assert 0 <= result["posterior_cost"] < 1e-6


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_change_in_a_million_values_is_placed_to_the_sample(name):
    rng, changed = np.random.default_rng(0), after(10**6, 654_321)
    values = rng.poisson(400 + 300 * changed)
    if name == "variance-shift":
        values = rng.standard_normal(10**6) * (1 + 20 * changed)
    result = detect(name, values)
    assert (result["decision"], result["estimate"]["tau"]) == ("H1r", 654_321)


def test_a_change_within_a_gap_has_both_neighbours():
    values = np.r_[np.zeros(20), [np.nan] * 5, np.ones(20)]
    estimate = detect("mean-shift", values, [f"day {i}" for i in range(45)])["estimate"]
    assert (estimate["last_unchanged_index"], estimate["first_changed_index"]) == (19, 25)
    assert (estimate["last_unchanged_timestamp"], estimate["first_changed_timestamp"]) == ("day 19", "day 25")


def test_with_known_laws_the_whole_series_may_have_changed():
    model = build(family="gaussian_mean", before={"mean": 0, "std": 1}, after={"mean": 4})
    estimate = examine(model, np.full(10, 4)).estimate
    assert (estimate["tau"], estimate["last_unchanged_index"]) == (0, None)


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([1, 2, 3], "at least 8 values.*got 3"),
        ([], "at least 8 values.*got 0"),
        ([1, 2] + [np.nan] * 20, "gaps not counted; got 2"),
        ([1] * 9 + [np.nan, np.inf], "index 10 is inf"),
        (np.ones((20, 2)), r"shape \(n,\); got \(20, 2\)"),
        (np.ones(()), r"shape \(n,\)"),
        (np.ones(20, complex), "real numbers"),
    ],
)
def test_a_series_that_cannot_be_read_is_refused(name, values, cause):
    with pytest.raises(InvalidInputError, match=cause):
        builtin(name).decider.answer(Item(Observation(np.asarray(values))))


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", -1), ("poisson", 2.5), ("bernoulli", 2), ("exponential", -0.5)]
)
def test_an_impossible_value_is_refused_with_its_index_as_sent(family, value):
    with pytest.raises(InvalidInputError, match=f"index 6 is {value}"):
        examine(build(family=family), [1, np.nan, 1, 0, 1, 1, value, 1, 1, 1])


def test_timestamps_must_match_the_values():
    with pytest.raises(InvalidInputError, match="Expected 10 timestamps"):
        detect("series", np.arange(10), [1, 2])
