"""A level that drifts under its noise passes for changes, and `series` says where that may be so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import jodest
from jodest.changepoint.robust import drift


def is_warned(result):
    return any(warning.code == "random_walk" for warning in result.warnings)


@given(st.integers(8, 60), st.integers(0, 2**16))
def test_the_likelihoods_of_drifts_against_their_covariance_matrices(length, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(3, length)).cumsum(axis=1) + 50
    moves, second = np.diff(rows), np.diff(np.eye(length)).T
    expected = []
    for share in drift._DRIFTS:
        covariance = share * np.eye(length - 1) + second @ second.T
        white = np.linalg.solve(np.linalg.cholesky(covariance), moves.T)
        squares = np.linalg.lstsq(white[:, :-1], white[:, -1])[1].item()
        expected.append(-np.linalg.slogdet(covariance).logabsdet / 2 - (length - 1) / 2 * np.log(squares))
    found = drift.log_likelihoods(drift.cosine_transform(rows))[-len(expected) :]
    np.testing.assert_allclose(found - found[0], np.array(expected) - expected[0], atol=1e-5)


@pytest.mark.parametrize(("length", "share", "count"), [(200, 0.3, 100), (1500, 0.1, 40)])
def test_about_half_of_the_changes_in_a_drift_or_more_are_warned_of(length, share, count):
    rng = np.random.default_rng(length)
    series = rng.normal(share * rng.normal(size=(count, length)).cumsum(axis=1))
    alarms = [each for each in jodest.load("series").detect_batch(series, max_detections=10) if each.detected]
    assert sum(map(is_warned, alarms)) >= binom.ppf(1e-3, len(alarms), 0.55) > 0


@pytest.mark.parametrize(
    ("length", "levels"),
    [
        (200, {80: 3}),
        (200, {40: 3, 90: -3, 150: 3}),
        (1500, {600: 1}),
        (1500, {1495: 8}),
        (200, {100: 5, 108: -5}),
    ],
    ids=["a step", "three", "a faint one", "a recent one", "a pulse"],
)
def test_true_steps_are_not_called_a_drift(length, levels):
    level = sum(size * (np.arange(length) >= split) for split, size in levels.items())
    results = jodest.load("series").detect_batch(np.random.default_rng(0).normal(level, 1, (30, length)))
    assert sum(each.detected for each in results) >= 28
    assert sum(map(is_warned, results)) <= binom.isf(1e-3, 30, 0.01)
