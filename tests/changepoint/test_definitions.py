"""Definitions that are refused, and what the others make of a length."""

import numpy as np
import pytest

from jodest.changepoint.spec import ChangepointEstimate
from jodest.core import InvalidInputError, LimitError
from tests.changepoint.cases import ALL, build, each, examine

STANDARD = {"mean": 0, "std": 1}


def autoregressions(before, after):
    laws = ({**STANDARD, "coefficients": coefficients} for coefficients in (before, after))
    return {"family": "gaussian_ar", **dict(zip(("before", "after"), laws, strict=True))}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"family": "poisson", "before": {"mean": 1}}, "takes `rate`, not `mean`"),
        ({"family": "robust", "before": {"mean": 1}}, "takes no field"),
        ({"family": "gaussian_mean", "after": STANDARD}, "both laws must be whole"),
        ({"family": "gaussian_mean", "before": STANDARD, "after": STANDARD}, "the same law"),
        ({"family": "gaussian_mean", "before": {"mean": [0, 0]}, "dimensions": 3}, "needs 3 number"),
        ({"family": "gaussian_mean_variance", "before": {"mean": 0}}, "both `mean`, `std`, or neither"),
        ({"family": "gaussian_ar"}, "use `robust`"),
        (autoregressions([1.0], [0.5]), "not of a stationary process"),
        (autoregressions([0.5], [0.501]), "too alike"),
        ({"family": "poisson", "dimensions": 2}, "Only family gaussian_mean"),
        ({"family": "poisson", "before": {"rate": 1e10}}, "at most 1e"),
        ({"family": "bernoulli", "rate_prior": {"shape": 1}}, "for family poisson"),
        ({"family": "poisson", "length": 20, "prior": [1] * 10}, "needs 20 weights"),
        ({"family": "poisson", "prior": [1] + [0] * 10}, "a positive weight"),
        ({"family": "robust", "prior": [1] * 10}, "takes no `prior`"),
        ({"family": "gaussian_mean", "dimensions": 8, "length": 9}, "at least 12 values"),
    ],
)
def test_a_definition_is_refused_with_its_cause(fields, cause):
    with pytest.raises(ValueError, match=cause):
        build(**fields)


@each(ALL)
def test_simulated_data_are_valid_and_the_estimate_fits_its_schema(case):
    model = build(**case)
    simulation = model.at_length(30).simulate(np.random.default_rng(0), 3, True)
    assert simulation.data.shape[:2] == (3, 30)
    assert 0 <= model.label(simulation.truth[0])["tau"] < 30
    ChangepointEstimate.model_validate(examine(model, simulation.data[0]).estimate, extra="forbid")
    sizes = [stratum.size for stratum in model.strata()]
    assert sizes == sorted(set(sizes))


def test_a_fixed_length_is_held_to():
    model = build(family="gaussian_mean", length=20)
    assert [stratum.size for stratum in model.strata()] == [20]
    for wrong in lambda: examine(model, np.arange(21)), lambda: model.at_length(21):
        with pytest.raises(InvalidInputError, match="series of 20 values"):
            wrong()
    assert "gaps" in {warning.code for warning in examine(model, np.r_[np.nan, np.ones(19)]).warnings}


def test_a_length_past_the_limit_is_refused():
    with pytest.raises(LimitError, match="at most 100,000,000"):
        build(family="poisson").at_length(10**9)


def test_an_autoregression_names_the_gap_that_it_cannot_cross():
    with pytest.raises(InvalidInputError, match="index 4 is a gap"):
        examine(build(**ALL["autoregression"]), np.r_[np.ones(4), np.nan, np.ones(9)])
