"""What holds for any series at all."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.changepoint.builtin import DEFINITIONS
from jodest.core import InvalidInputError, Observation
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


@pytest.mark.parametrize("name", DEFINITIONS)
def test_memory_is_a_few_times_the_series(name):
    values = np.random.default_rng(0).poisson(20 + 9 * after(500_000, 200_000)).astype(float)
    detect(name, values[::1000])
    tracemalloc.start()
    try:
        detect(name, values)
        assert tracemalloc.get_traced_memory()[1] < 8 * values.nbytes
    finally:
        tracemalloc.stop()
