"""Each kernel and vectorised formula against a plain twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.special import gammaln, logsumexp, softmax

from jodest import _fastmath
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.families.diagnostics import summarise
from jodest.changepoint.families.model import normalise
from jodest.changepoint.posterior import Location, Posterior
from jodest.changepoint.robust import priors, timeaxis
from jodest.changepoint.robust.lines import fit_lines, one_break
from jodest.changepoint.robust.preprocessing import accumulate, despike, rounding_variance
from jodest.changepoint.robust.regression import line_evidence
from jodest.changepoint.robust.steps import Noise, Sample, Steps
from jodest.changepoint.segmentation import prefix_sums
from jodest.changepoint.series import CHUNK, Series
from jodest.core import Observation, discrete_evidence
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


@pytest.mark.parametrize("kernel", [None, normalise])
@settings(max_examples=20)
@given(seeds, st.sampled_from([8, 90, 5000, 2 * CHUNK + 5]), st.sampled_from([0.1, 300]))
def test_a_location_its_interval_and_its_bins(kernel, seed, length, sharpness):
    log_ratios = sharpness * np.cumsum(np.random.default_rng(seed).standard_normal(length - 1)) / length**0.5
    location, probability = Location.of(1, log_ratios.copy(), kernel=kernel), softmax(log_ratios)
    assert location.log_likelihood_ratio == pytest.approx(logsumexp(log_ratios) - np.log(length - 1))
    assert location.interval() == tuple(1 + np.searchsorted(np.cumsum(probability), [0.025, 0.975]))
    bins = location.binned(Series.of(Observation(np.zeros(length)), 1, 8), 1)
    assert len(bins["tau"]) <= 1000
    assert bins["probability"] == pytest.approx(np.add.reduceat(probability, np.array(bins["tau"]) - 1))


@given(seeds, st.integers(2, 250))
def test_a_segments_summary(seed, length):
    x = 1e6 + np.random.default_rng(seed).standard_normal(length)
    centred = x - x.mean()
    gain = max(k * centred[:k].mean() ** 2 + (length - k) * centred[k:].mean() ** 2 for k in range(1, length))
    moments = x.mean(), centred @ centred, x.var(ddof=1), centred[1:] @ centred[:-1]
    expected = length, *moments, gain, np.abs(centred).max()
    assert summarise(x, (0, length))[0] == pytest.approx(expected, abs=1e-6)


@settings(max_examples=20)
@given(seeds, st.integers(8, 100) | st.integers(CHUNK + 3, CHUNK + 6))
def test_despiking(seed, length):
    time = np.arange(length)
    x = np.random.default_rng(seed).standard_cauchy(length)
    if length > 100:  # Quantiles come from a sample there, so most of the moves are made equal.
        x *= (time > CHUNK - 50) | (time < 50)
    x += 3 * time
    slope = np.quantile(np.diff(x), 0.5, method="higher")
    noise = np.hypot(np.sort(np.abs(np.diff(x) - slope))[int(0.8 * (length - 1))] / 1.812, 0.5)
    windows = np.lib.stride_tricks.sliding_window_view(x - slope * time, 5)
    middle = np.pad(np.median(windows, axis=1), 2, "edge") + slope * time
    expected = np.where(
        np.abs(x - middle) > 5 * noise, middle, np.clip(x, middle - 3 * noise, middle + 3 * noise)
    )
    despike(x[None], 0.25)
    assert np.allclose(x, expected, rtol=0, atol=1e-8)


def test_rounding_is_the_smallest_move_unless_the_series_is_exact():
    rows = np.array([[0, 0.5, 0.5, 2, 1, 1, 0, 0], [1, 1, 9, 1, 1, 2, 2, 2], [4] * 8], float)
    variance, moves = rounding_variance(rows)
    assert variance.ravel() == pytest.approx([0.25 / 12, 0, 0])
    assert moves.ravel().tolist() == [4, 3, 0]


@pytest.mark.parametrize("length", [30, CHUNK + 9])
def test_accumulating_is_the_ar_filter(length):
    noise, coefficients = (
        np.random.default_rng(0).standard_normal((3, length)),
        np.array([[1.0], [0.5], [-0.9]]),
    )
    expected = [lfilter([1], [1, -phi], row) for (phi,), row in zip(coefficients, noise, strict=True)]
    accumulate(noise, coefficients)
    assert np.allclose(noise, expected)


def whitener(first, second, n):
    """From the Yule–Walker autocovariances of the AR(2) process."""
    correlations = [1, first / (1 - second)]
    while len(correlations) < n:
        correlations.append(first * correlations[-1] + second * correlations[-2])
    variance = 1 / (1 - first * correlations[1] - second * correlations[2])
    return np.linalg.inv(np.linalg.cholesky(variance * toeplitz(correlations)))


def regression_evidence(x, noise_weights, line, change=(), faint=False):
    """Σ_φ m, by QR of the whitened regressors. Each comes with its prior deviation under each φ."""
    n, terms, regressors = len(x), [], [*line, *change]
    for i, weight in enumerate(noise_weights):
        white = whitener(*priors.COEFFICIENTS[i], n)
        columns = np.column_stack([np.ones(n), *(column for column, _ in regressors), x])
        triangle = np.linalg.qr(white @ columns, mode="r")
        level, *norms, squares = triangle.diagonal() ** 2
        inflation = 1 + np.array([sizes[i] ** 2 for _, sizes in regressors]) * norms
        explained = triangle[1:-1, -1] ** 2
        if faint:
            inflation[0] = 1 + priors.FAINT_SLOPE**2
            squares += explained[0] / inflation[0]
        if change:
            added = explained[len(line) :].sum() / inflation[len(line) :].min()
            squares += min(added, 2 * priors.LARGEST_SIZE_PENALTY / n * squares)
        volume = np.log(level * inflation.prod())
        terms.append(np.log(weight * white.diagonal().prod()) - (volume + (n - 1) * np.log(squares)) / 2)
    return logsumexp(terms)


@pytest.mark.parametrize("n", [8, 21, 50])
def test_the_lines_evidence_is_that_of_each_regression(n, monkeypatch):
    monkeypatch.setattr(priors, "SHOCK_WEIGHT", 1e-200)
    time = np.arange(n)
    x = autoregression(np.random.default_rng(n), 0.4, n) + 2 * after(n, n // 2) + 0.05 * time
    trend, tall = (time, priors.slope_sizes(n)), priors.STEP_SIZES

    def changed(line, *change):
        return regression_evidence(x, priors.CHANGE_WEIGHTS, line, change)

    null, changes = line_evidence(x[None], np.full((1, 1), 1e-14))
    lines = [regression_evidence(x, priors.NULL_WEIGHTS, [trend][:i], faint=i == 2) for i in range(3)]
    assert null[0] == pytest.approx(logsumexp(lines, b=priors.NULL_LINE_WEIGHTS))
    assert (changes[0][:, [0, 1, 2, n - 2, n - 1]] < changes.max() - 500).all()
    for tau in range(4, n - 2, 1 + n // 5):
        step, bend = (after(n, tau), tall), (np.cumsum(after(n, tau)), trend[1])
        ramps = [
            np.log(weight * share) + changed(line, (np.clip((time - tau + 1 + lead) / width, 0, 1), tall))
            for width, lead, weight in priors.ramps(n)
            for line, share in (([], 1 - priors.CHANGE_TREND_WEIGHT), ([trend], priors.CHANGE_TREND_WEIGHT))
        ]
        expected = np.array([logsumexp(ramps), changed([trend], bend), changed([trend], step, bend)])
        assert np.exp(changes[0, :, tau] - changes.max()) == pytest.approx(
            np.exp(expected - changes.max()), abs=1e-4
        )


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_a_steps_gain_is_that_of_generalised_least_squares(phi):
    """The closed form neglects the two ends, which matter little in this many values."""
    n, split = 600, 250
    x = autoregression(np.random.default_rng(0), phi, n) * np.sqrt(1 - phi**2) + 5 * after(n, split)
    sample = Sample(1, np.zeros((2, 1, n - 1)), np.full((1, 1), 1e-12), np.full(1, 0.9999))
    noise = Noise(prefix_sums(x[None]), sample, edges := np.array([0, split, n]))
    assert noise.phi[0] == pytest.approx(phi, abs=4 * np.sqrt((1 - phi**2) / n))
    white = whitener(noise.phi[0], 0.0, n) / np.sqrt(1 - noise.phi[0] ** 2)
    triangle = np.linalg.qr(white @ np.c_[np.ones(n), after(n, split), x], mode="r")
    assert noise.explained(*edges[:, None])[0] == pytest.approx(triangle[1, 2] ** 2 / 2, rel=0.05)


@pytest.mark.parametrize("n", [40, CHUNK + 7])
def test_the_steps_together_are_compared_with_a_line_by_two_autoregressions(n):
    splits, time = [11, 25], np.arange(n)
    x = autoregression(np.random.default_rng(0), 0.5, n) + 3 * after(n, 11) - 5 * after(n, 25)
    sample, edges = Sample(1, np.zeros((2, 1, n - 1)), np.zeros((1, 1)), np.ones(1) / 2), np.r_[0, splits, n]
    steps = Steps(edges, np.zeros(4), Noise(prefix_sums(x[None]), sample, edges), np.array([2]))

    def innovations(residuals, left_out):
        runs = np.delete(np.lib.stride_tricks.sliding_window_view(residuals, 3), left_out, axis=0)
        return np.linalg.lstsq(runs[:, :2], runs[:, 2])[1][0] / len(runs)

    about_line = innovations(x - np.polyval(np.polyfit(time, x, 1), time), [])
    about_steps = innovations(
        np.hstack([part - part.mean() for part in np.split(x, splits)]), [9, 10, 23, 24]
    )
    assert steps.against_autoregression()[0] == pytest.approx(
        (n - 4) / 2 * np.log(about_line / about_steps), abs=1e-4
    )


def test_autoregressions_in_real_time_are_generalised_least_squares():
    rng = np.random.default_rng(0)
    time, columns = np.cumsum(rng.choice([0.5, 1, 7], 30)), rng.standard_normal((3, 30))
    for phi, factor in zip(timeaxis._COEFFICIENTS, timeaxis.autoregressions(columns, time), strict=True):
        covariance = phi ** np.abs(time - time[:, None])
        covariance /= np.exp(np.linalg.slogdet(covariance)[1] / 30)
        assert factor @ factor.T == pytest.approx(columns @ np.linalg.solve(covariance, columns.T), abs=1e-6)


def test_the_lines_of_a_plot_are_recovered():
    y = np.r_[np.zeros(20), np.linspace(5, 9, 25), np.linspace(2, -3, 15)]
    lines = fit_lines(y[None], np.full((1, 1), 1e-9))
    assert lines.edges.tolist() == [0, 20, 45, 60]
    assert lines.slopes[0, [0, 20, 45]] == pytest.approx([0, 4 / 24, -5 / 14], abs=1e-9)
    assert np.abs(lines.residuals).max() < 1e-9


@pytest.mark.parametrize(("jump", "kind"), [(0, "slope"), (9, "level_and_slope")])
def test_one_break_orders_the_locations_as_their_regressions_do(jump, kind):
    n = 40
    y = np.random.default_rng(0).normal(np.cumsum(after(n, 15)) + jump * after(n, 15))
    log_ratios, found = one_break(y)
    shapes = [[np.cumsum(after(n, tau)), *[after(n, tau)][:jump]] for tau in range(3, n - 2)]
    squares = [np.linalg.lstsq(np.c_[np.ones(n), np.arange(n), *shape], y)[1][0] for shape in shapes]
    assert found == kind
    assert np.corrcoef(log_ratios[2:-2], np.log(squares))[0, 1] == pytest.approx(-1)
