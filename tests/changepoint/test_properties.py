"""What holds for any series at all."""

import json
import subprocess
import sys
import tracemalloc
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.changepoint.builtin import DEFINITIONS
from jodest.core import InvalidInputError, LimitError, Observation
from jodest.io import Item
from tests.changepoint.cases import ALL, COSTS, after, build, builtin, detect, each, examine

LEVELS = st.sampled_from([0.0, 1.0, 2.0, 0.1, -3.0, 1e-90, 1e-12, 1e9, 1e12, 1e100, -1e100, np.nan])


@st.composite
def awkward_series(draw):
    """Runs of extremes, ties and gaps, perhaps repeated, with or without noise."""
    runs = draw(st.lists(st.tuples(LEVELS, st.integers(1, 30)), min_size=1, max_size=6))
    values = np.tile(np.repeat(*zip(*runs, strict=True)), draw(st.sampled_from([1, 1, 4, 30])))
    return values + draw(st.sampled_from([0, 0, 1e-60, 1])) * np.random.default_rng(0).poisson(2, len(values))


def assert_sound(model, values):
    try:
        found = examine(model, values, with_posterior=True)
    except InvalidInputError:
        return
    query = builtin("mean-shift").require_calibration().query(1000)
    every = model.detect_all([Observation(values)], query)[0].detections
    json.dumps(
        [[each.log_likelihood_ratio, each.posterior_cost, each.estimate] for each in every], allow_nan=False
    )
    assert all(a.estimate["tau"] < b.estimate["tau"] for a, b in pairwise(every))
    json.dumps([found.log_likelihood_ratio, found.max_log_likelihood_ratio, found.estimate], allow_nan=False)
    assert 0 <= found.posterior_cost < np.inf
    assert sum(found.posterior["probability"]) == pytest.approx(1)
    assert not np.isnan(values[found.estimate["first_changed_index"]]).any()


@each(ALL)
@settings(max_examples=12)
@given(values=awkward_series(), cost=st.sampled_from(COSTS))
def test_any_series_gets_finite_numbers_or_a_reason(case, values, cost):
    model = build(cost, **case)
    dimensions = model.describe()["dimensions"]
    assert_sound(model, values if dimensions == 1 else np.c_[(values[::-1], *[values] * (dimensions - 1))])


@pytest.mark.parametrize("name", DEFINITIONS)
@given(values=awkward_series())
def test_a_p_value_is_a_probability_that_agrees_with_the_decision(name, values):
    assert_sound(builtin(name).model, values)
    try:
        result = detect(name, values)
    except InvalidInputError:
        return
    assert 0 < result["p_value"] <= 1
    assert (result["p_value"] <= 0.01) == (result["decision"] != "H0")


@pytest.mark.parametrize("family", ["gaussian_mean", "gaussian_variance", "gaussian_mean_variance", "robust"])
@settings(max_examples=15)
@given(length=st.integers(8, 900), offset=st.floats(-1e6, 1e6), power=st.integers(-80, 80))
def test_offset_and_scale_change_nothing(family, length, offset, power):
    values = np.random.default_rng(length).standard_normal(length) + 2 * after(length, length // 3)
    plain, moved = (examine(build(family=family), x) for x in (values, (values + offset) * 10.0**power))
    assert moved.log_likelihood_ratio == pytest.approx(plain.log_likelihood_ratio, abs=1e-4)
    assert (moved.estimate["tau"], moved.warnings) == (plain.estimate["tau"], plain.warnings)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_how_an_array_is_stored_changes_nothing_and_it_is_left_alone(name):
    values = np.random.default_rng(0).poisson(20 + 20 * after(60, 25)).astype(float)
    original, frozen = values.copy(), np.frombuffer(values.tobytes())
    forms = [frozen, values.repeat(2)[::2], values[:, None], *map(values.astype, ("u1", ">i4", "f4", ">f8"))]
    expected = detect(name, values)
    assert all(builtin(name).decider.answer(Item(Observation(form))) == expected for form in forms)
    assert (values == original).all()


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


LONG = 2_000_000
LONG_SERIES = {
    "int8": lambda rng, x: (3 * x).astype(np.int8),
    "no change, with gaps": lambda rng, x: (
        np.where(rng.random(LONG) < 0.01, np.nan, 0.0) + rng.standard_normal(LONG)
    ),
    "a trend and a cycle": lambda rng, x: x + np.arange(LONG) / 100 + np.resize(9 * rng.random(24), LONG),
    "gaps in a random walk": lambda rng, x: np.where(rng.random(LONG) < 0.02, np.nan, np.cumsum(x)),
    "held": lambda rng, x: x[np.maximum.accumulate(np.arange(LONG) * (rng.random(LONG) < 0.85))],
}


@pytest.mark.parametrize(
    "kind", ["int8", *(pytest.param(k, marks=pytest.mark.acceptance) for k in [*LONG_SERIES][1:])]
)
def test_series_needs_at_most_24_bytes_a_value(kind):
    rng, model = np.random.default_rng(0), builtin("series").model
    item = Item(Observation(LONG_SERIES[kind](rng, rng.normal(after(LONG, 700_000)))))
    peak = peak_bytes(lambda: builtin("series").decider.answer(item, max_detections=50, posterior=True))
    assert peak < model.working_bytes((LONG,), 50) < 25 * LONG + 2**23


@each(
    {
        name: ALL[name]
        for name in ("mean", "means", "mean and variance", "bernoulli", "autoregression", "robust")
    }
)
@pytest.mark.parametrize(
    "cost", [COSTS[0], pytest.param(COSTS[1], marks=pytest.mark.acceptance)], ids=["zero_one", "window"]
)
def test_working_bytes_covers_simulating_and_detecting(case, cost):
    model, rng = build(cost, **case, length=400_000), np.random.default_rng(0)
    query = builtin("mean-shift").require_calibration().query(10, with_posterior=True)
    model.detect_all([Observation(np.ones(model.shape))], query)
    allowed = model.working_bytes(model.shape, 10)
    for present in False, True:
        assert peak_bytes(partial(model.simulate, rng, 1, present)) < allowed
    assert peak_bytes(partial(model.simulate_several, rng, 2)) < allowed
    for drawn in model.simulate(rng, 1, False), model.simulate_several(rng, 3):
        assert (
            peak_bytes(partial(model.detect_all, [Observation(drawn.data[0].astype(np.float32))], query))
            < allowed
        )


def test_a_series_that_is_too_long_is_refused_before_any_array_is_made():
    def refuse():
        with pytest.raises(LimitError, match="at most 100,000,000"):
            examine_as_sent(Observation(np.broadcast_to(np.int8(1), 100_000_001)))

    examine_as_sent = builtin("series").model.examine
    assert peak_bytes(refuse) < 100_000


def test_series_starts_without_numba_or_scipy():
    code = (
        "import sys, jodest; assert jodest.detect('series', [0, 1] * 20 + [9, 8] * 20).detected;"
        "sys.exit(bool({'numba', 'scipy'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
