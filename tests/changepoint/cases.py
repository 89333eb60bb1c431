"""The definitions that the tests go through, and series to try them on."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jodest
from jodest.changepoint.spec import ChangepointSpec
from jodest.core import Cost, Observation
from jodest.io import Item

_STANDARD = {"mean": 0, "std": 1}
INDEPENDENT = {
    "mean": {"family": "gaussian_mean"},
    "mean, level known": {"family": "gaussian_mean", "before": {"mean": 1}},
    "mean, scale known": {"family": "gaussian_mean", "before": {"std": 2}},
    "mean, before known": {"family": "gaussian_mean", "before": {"mean": 1, "std": 2}},
    "mean, both known": {"family": "gaussian_mean", "before": _STANDARD, "after": {"mean": 0.8}},
    "means": {"family": "gaussian_mean", "dimensions": 3},
    "means, before known": {"family": "gaussian_mean", "before": {"mean": [1, -1], "std": 2}},
    "means, both known": {
        "family": "gaussian_mean",
        "before": {"mean": [0, 0], "std": 1},
        "after": {"mean": [0.5, -0.5]},
    },
    "variance": {"family": "gaussian_variance"},
    "variance, level known": {"family": "gaussian_variance", "before": {"mean": 2}},
    "variance, before known": {"family": "gaussian_variance", "before": {"mean": 2, "std": 3}},
    "variance, both known": {"family": "gaussian_variance", "before": _STANDARD, "after": {"std": 2}},
    "mean and variance": {"family": "gaussian_mean_variance"},
    "mean and variance, before known": {"family": "gaussian_mean_variance", "before": {"mean": 2, "std": 3}},
    "mean and variance, both known": {
        "family": "gaussian_mean_variance",
        "before": _STANDARD,
        "after": {"mean": 0.5, "std": 1.5},
    },
    "poisson": {"family": "poisson"},
    "poisson, own shape": {"family": "poisson", "rate_prior": {"shape": 3}},
    "poisson, own prior": {"family": "poisson", "rate_prior": {"shape": 1, "mean": 2}},
    "poisson, before known": {"family": "poisson", "before": {"rate": 9}},
    "poisson, before known, own prior": {
        "family": "poisson",
        "before": {"rate": 3},
        "rate_prior": {"shape": 2, "mean": 5},
    },
    "poisson, both known": {"family": "poisson", "before": {"rate": 3}, "after": {"rate": 5}},
    "bernoulli": {"family": "bernoulli"},
    "bernoulli, before known": {"family": "bernoulli", "before": {"probability": 0.2}},
    "bernoulli, both known": {
        "family": "bernoulli",
        "before": {"probability": 0.2},
        "after": {"probability": 0.6},
    },
    "exponential": {"family": "exponential"},
    "exponential, before known": {"family": "exponential", "before": {"rate": 4}},
    "exponential, both known": {"family": "exponential", "before": {"rate": 4}, "after": {"rate": 1.5}},
}
EXACT = INDEPENDENT | {
    "autoregression": {
        "family": "gaussian_ar",
        "before": {"mean": 0, "std": 1, "coefficients": [0.6]},
        "after": {"mean": 0.5, "std": 1.2, "coefficients": [-0.2, 0.3]},
    }
}
ALL = EXACT | {"robust": {"family": "robust"}}
ZERO_ONE = Cost("zero_one")
COSTS = [ZERO_ONE, Cost("window", 2), Cost("absolute"), Cost("squared")]


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases.keys())


def spec(**fields):
    return ChangepointSpec(kind="changepoint", **fields)


def build(cost=ZERO_ONE, **fields):
    return spec(**fields).build(cost, None)


def examine(model, values, **options):
    return model.examine(Observation(np.asarray(values, float)), **options)


def builtin(name):
    return jodest.load(name)


def detect(name, values, timestamps=None, *, times=None, dated=False, **options):
    observation = Observation(np.asarray(values, float), timestamps, times=times, dated=dated)
    return builtin(name).decider.answer(Item(observation), **options)


def listed(name, values, **options):
    """Every change's estimate."""
    return [each["estimate"] for each in detect(name, values, max_detections=1000, **options)["detections"]]


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


def alarm_rate(name, rows):
    return np.mean([detect(name, row)["decision"] != "H0" for row in rows])


def margin(rate, *counts):
    """Three and a half standard errors of a rate that is estimated from each of these many trials."""
    return 3.5 * np.sqrt(rate * (1 - rate) * sum(1 / count for count in counts))


def autoregression(rng, coefficient, shape):
    noise = rng.standard_normal(shape)
    if abs(coefficient) < 1:
        noise[..., 0] /= np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], noise)


def after(length, place):
    return (np.arange(length) >= place).astype(float)


def staircase(rng, length, count, size, spacing, signs=None):
    """Levels with `count` steps at least `spacing` apart, and the steps' locations."""
    splits = np.sort(rng.integers(0, length - spacing * (count + 1), count)) + spacing * np.arange(
        1, count + 1
    )
    moves = np.zeros(length)
    moves[splits] = size * (rng.choice([-1, 1], count) if signs is None else signs)
    return np.cumsum(moves), splits
