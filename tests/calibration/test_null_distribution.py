"""Thinning bounds the memory, and changes no threshold."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.calibration.null_distribution import NullCollector, NullSample, select
from jodest.core import Trials
from jodest.core.rules import statistic
from tests.calibration.models import run


def plain_threshold(values, weights, alpha):
    """The lowest value that, with all above it, weighs no more than α(n + 1)."""
    weight, threshold = 0.0, max(values)
    for value, own in sorted(zip(values, weights, strict=True), key=lambda pair: -pair[0]):
        weight += own
        if value == -np.inf:
            return value
        if weight > alpha * (len(values) + 1):
            return threshold
        threshold = value
    return -np.inf


@given(
    seed=st.integers(0, 1000),
    correlation=st.floats(-1, 1),
    weighted=st.booleans(),
    alpha=st.sampled_from([0.002, 0.03]),
    lambda_=st.floats(0.01, 100),
)
def test_thresholds_are_those_of_the_whole_sample(seed, correlation, weighted, alpha, lambda_):
    z = np.random.default_rng(seed).standard_normal((4, 6000))
    cost = np.exp(correlation * z[0] + np.sqrt(1 - correlation**2) * z[1])
    log_weight = z[3] / 2 - 1 / 8 if weighted else np.zeros(6000)
    trials = Trials(z[0], cost, z[0] + z[2], cost, log_weight=log_weight)
    collector = NullCollector(alpha)
    for part in (slice(4000), slice(4000, None)):
        collector.add(select(trials, part))
        compressed = collector.sample()
    for rule in ("two_step", "single_step", "glrt"):
        found = compressed.thresholds(rule, lambda_, np.array([alpha]))[0]
        expected = plain_threshold(
            statistic(rule, trials, lambda_).tolist(), np.exp(log_weight).tolist(), alpha
        )
        assert found == pytest.approx(expected, abs=2e-5)
    assert compressed.weight.sum() == pytest.approx(np.exp(log_weight).sum(), rel=0.03)


def test_one_heavy_trial_at_the_threshold_spoils_the_precision():
    values = np.arange(1000.0)[::-1]
    light, heavy = np.full(1000, 0.01), np.r_[np.full(50, 0.01), 900, np.full(949, 0.01)]
    precisions = [
        NullSample(Trials(*[values] * 4), w, 1000).precision("two_step", None, 1e-3) for w in (light, heavy)
    ]
    assert precisions[0] == pytest.approx(1.96 * np.sqrt(0.9 / 100))
    assert precisions[1] > 100


def test_memory_does_not_grow_with_the_trials():
    def peak(**fields):
        tracemalloc.start()
        try:
            run(**fields)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(alpha=1e-4, trials=2_000_000) < 1.1 * peak(alpha=1e-3, trials=200_000)


def test_nor_does_it_grow_with_the_false_alarms():
    rng, collector, sizes = np.random.default_rng(0), NullCollector(0.2), []
    for _ in range(20):
        collector.add(Trials(*rng.standard_normal((4, 50_000))))
        sizes.append(len(collector.sample().weight))
    assert sizes[-1] < 1.1 * sizes[9]
