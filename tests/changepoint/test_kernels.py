"""Each compiled loop against a plain twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import detrend
from scipy.special import gammaln, logsumexp

from jodest import _fastmath
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.posterior import Posterior, binned, credible_columns
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.cleaning import despike, rounding_variance
from jodest.changepoint.robust.filters import accumulate
from jodest.changepoint.robust.picture import sketch
from jodest.changepoint.robust.regression import line_evidence
from jodest.changepoint.robust.segments import PRICE, segments_evidence
from jodest.changepoint.sides import summarise_sides
from jodest.core import discrete_evidence
from tests.changepoint.cases import COSTS, after, autoregression

seeds = st.integers(0, 2**32)


@given(st.floats(1e-300, 1e300), st.floats(-599, 699))
def test_log_and_exp(positive, exponent):
    assert _fastmath.log(positive) == pytest.approx(np.log(positive), rel=1e-13, abs=1e-14)
    assert _fastmath.exp(exponent) == pytest.approx(np.exp(exponent), rel=1e-11, abs=0)
    assert _fastmath.exp(-np.inf) == 0


@given(seeds, st.integers(2, 400), st.floats(0.01, 1e3), st.floats(0.01, 100))
def test_the_gamma_integral(seed, runs, shape, rate):
    events = np.random.default_rng(seed).poisson(rate, runs).astype(float)

    def evidence(part):
        z, exposure = shape + part.sum(), rate * len(part)
        return gammaln(z) - gammaln(shape) + shape * np.log(shape) - z * np.log(shape + exposure) + exposure

    expected = [evidence(events[:t]) + evidence(events[t:]) - evidence(events) for t in range(1, runs)]
    found = gamma_log_ratios(events[None], np.array([[rate]]), shape, 1, runs)
    assert found[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("cost", COSTS, ids=lambda cost: cost.kind)
def test_the_posterior_is_the_cores(cost):
    rng = np.random.default_rng(0)
    log_ratios, support, prior = (
        5 * rng.standard_normal((20, 700)),
        np.arange(1, 701),
        rng.random(700).round(1),
    )
    expected = discrete_evidence(log_ratios, support, cost, prior)
    found = Posterior.of(log_ratios.copy(), prior).evidence(support, cost)
    for name in expected.__slots__:
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-9), name


@given(seeds, st.integers(2, 5000))
def test_the_interval_and_the_bins(seed, length):
    probability = np.random.default_rng(seed).dirichlet(np.full(length, 0.3))
    assert credible_columns(probability) == tuple(np.searchsorted(np.cumsum(probability), [0.025, 0.975]))
    bins = binned(probability, np.arange(length))
    assert len(bins["tau"]) == len(bins["probability"]) <= 1000
    assert sum(bins["probability"]) == pytest.approx(1)


@given(seeds, st.integers(2, 250))
def test_a_sides_summary(seed, length):
    x = 1e6 + np.random.default_rng(seed).standard_normal(length)
    side, centred = summarise_sides(x, 0)[1], x - x.mean()
    gain = max(k * centred[:k].mean() ** 2 + (length - k) * centred[k:].mean() ** 2 for k in range(1, length))
    expected = x.mean(), centred @ centred, centred[1:] @ centred[:-1], gain
    assert side[1:5] == pytest.approx(expected, abs=1e-6)
    assert gain == pytest.approx(
        sum(len(part) * part.mean() ** 2 for part in np.split(centred, [side.split]))
    )


@given(seeds, st.integers(8, 100), st.booleans())
def test_despiking(seed, length, keep_size):
    time = np.arange(length)
    x = np.random.default_rng(seed).standard_cauchy(length) + 3 * time
    slope = np.quantile(np.diff(x), 0.5, method="higher")
    noise = np.sort(np.abs(np.diff(x) - slope))[int(0.8 * (length - 1))] / 1.812
    middle = [
        np.median((x - slope * time)[c - 2 : c + 3]) for c in np.clip(time, 2, length - 3)
    ] + slope * time
    expected = np.clip(x, middle - 3 * noise, middle + 3 * noise)
    if not keep_size:
        expected = np.where(np.abs(x - middle) > 5 * noise, middle, expected)
    assert despike(x[None], np.zeros((1, 1)), keep_size)[0] == pytest.approx(expected)


def test_rounding_is_the_smallest_move_unless_the_series_is_exact():
    rows = np.array([[0, 0.5, 0.5, 2, 1, 1, 0, 0], [1, 1, 9, 1, 1, 2, 2, 2], [4] * 8], float)
    variance, moves = rounding_variance(rows)
    assert variance.ravel() == pytest.approx([0.25 / 12, 0, 0])
    assert moves.ravel().tolist() == [4, 3, 0]


def test_accumulating_is_the_ar_filter():
    noise = np.random.default_rng(0).standard_normal((2, 30))
    accumulate(noise, np.array([1.0, 1.0]))
    assert noise == pytest.approx(autoregression(np.random.default_rng(0), 1.0, (2, 30)))
    pulse = np.eye(1, 5)
    accumulate(pulse, np.array([0.5]))
    assert pulse[0] == pytest.approx(0.5 ** np.arange(5))


def regression_evidence(x, line, change):
    """Σ_φ m, by QR of the whitened regressors. Each comes with its prior deviation, as a function of φ."""
    n, terms, regressors = len(x), [], [*line, *change]
    for phi, weight in zip(priors.COEFFICIENTS, priors.COEFFICIENT_WEIGHTS, strict=True):
        whitener = np.eye(n) - phi * np.eye(n, k=-1)
        whitener[0, 0] = np.sqrt(1 - phi**2)
        columns = np.column_stack([np.ones(n), *(column for column, _ in regressors), x])
        triangle = np.linalg.qr(whitener @ columns, mode="r")
        level, *norms, squares = triangle.diagonal() ** 2
        inflation = 1 + np.array([size(phi) ** 2 for _, size in regressors]) * norms
        added = (triangle[1:-1, -1] ** 2 / inflation)[len(line) :].sum()
        squares += min(added, 2 * priors.DEAREST_SIZE / n * squares)
        volume = np.log(level * inflation.prod())
        terms.append(np.log(weight * whitener[0, 0]) - (volume + (n - 1) * np.log(squares)) / 2)
    return logsumexp(terms)


@pytest.mark.parametrize("n", [8, 21, 50])
def test_the_lines_evidence_is_that_of_each_regression(n):
    time = np.arange(n)
    x = autoregression(np.random.default_rng(n), 0.4, n) + 2 * after(n, n // 2) + 0.05 * time
    trend = time, lambda phi: priors.slope_size(phi, n)

    def in_either_line(*regressors):
        both = regression_evidence(x, [], regressors), regression_evidence(x, [trend], regressors)
        return logsumexp(both, b=[1 - priors.TREND_WEIGHT, priors.TREND_WEIGHT])

    null, sums, peak = line_evidence(x[None], np.full((1, 1), 1e-14))
    assert logsumexp(null) == pytest.approx(in_either_line())
    assert not sums[0, :, [0, 1, 2, n - 2, n - 1]].any()
    for tau in range(3, n - 2, 1 + n // 10):
        step, bend = (after(n, tau), priors.step_size), (np.cumsum(after(n, tau)), trend[1])
        ramps = [
            np.log(weight)
            + in_either_line((np.clip((time - tau + 1 + lead) / width, 0, 1), priors.step_size))
            for width, lead, weight in priors.ramps(n)
        ]
        expected = logsumexp(ramps), *(regression_evidence(x, [trend], r) for r in ([bend], [step, bend]))
        assert sums[0, :, tau] == pytest.approx(np.exp(np.array(expected) - peak[0]), rel=1e-6, abs=1e-9)


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_several_changes_are_binary_segmentations(seed, sloped):
    rng, n = np.random.default_rng(seed), 32
    x = rng.standard_normal(n) + 9 * rng.standard_normal(4).repeat(8)

    def left(cuts):
        parts = np.split(x, sorted(cuts))
        return np.concatenate([detrend(part, type="linear" if sloped else "constant") for part in parts])

    cuts, best = [], -np.inf
    while options := [t for t in range(n) if all(abs(t - cut) >= 3 for cut in (0, n, *cuts))]:
        squares, cuts = np.sum(left(cuts) ** 2), [*cuts, min(options, key=lambda t: left([*cuts, t]).var())]
        r = left(cuts)
        if (squares - r @ r) * n < (12 if sloped else 4) * squares:
            break
        if len(cuts) >= 2:
            innovations = r @ r - max(r[1:] @ r[:-1], 0) ** 2 / (r @ r)
            best = max(best, -(n - 1) / 2 * np.log(innovations) - len(cuts) * (np.log(n) + PRICE[sloped]))
    expected = best - np.log(n) / 2 - 1.5 - PRICE[sloped]
    assert segments_evidence(x[None], np.zeros((1, 1)), sloped)[0] == pytest.approx(expected)


def test_the_sketch_recovers_a_picture_of_lines():
    y = np.r_[np.zeros(20), np.linspace(5, 9, 25), np.linspace(2, -3, 15)]
    edges, gains, unexplained = sketch(y)
    assert edges.tolist() == [0, 20, 45, 60]
    first = np.polyfit(np.arange(45), y[:45], 1, full=True)[1][0]
    assert (gains[0], unexplained) == pytest.approx((first, 0), abs=1e-6)
