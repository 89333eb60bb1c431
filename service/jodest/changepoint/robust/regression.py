"""A step, a ramp or a bend in a line, under AR(1) noise whose coefficient φ and scale are integrated out.

For each φ the series is whitened, y_t = x_t − φ·x_{t−1}, and so are the regressors. A model that leaves the
sum of squares S then has the evidence

    m = weight · S^(−(n − 1)/2) · Π_j (1 + g_j·k_j)^(−1/2),

where k_j is the squared norm of regressor j after the earlier ones are projected out, and g_j its prior
variance. S holds the squares that least squares leaves, and 1/(1 + g_j·k_j) of those that each regressor of
the change explains. That part is capped, as under a heavy-tailed prior, so that no step is too tall.

L(X|τ) is the sum of m over φ and the models with a change at τ, over that sum for a flat and a sloping line.
"""

import numpy as np

from jodest._fastmath import exp, log
from jodest._jit import finite_kernel
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.design import design
from jodest.core import Array, Floats

_PAD = 16
"""Room on both sides of the bend's scores, for the ends of a ramp."""
_NEGLIGIBLE = 25.0
"""Models whose log m is this far below the best are left out of the sum."""


@finite_kernel
def _project(x: Floats, coefficients: Floats, basis: Floats, bends: Floats, totals: Floats) -> None:
    """For each φ: the score of a bend at each τ; and S of the sloping line, and the trend's score."""
    n = len(x)
    for p in range(len(coefficients)):
        phi, constant, trend, y = coefficients[p], basis[p, 0], basis[p, 1], bends[p, _PAD:]
        y[0] = np.sqrt(1 - phi * phi) * x[0]
        for t in range(n - 1):
            y[t + 1] = x[t + 1] - phi * x[t]
        level = tilt = squares = later = running = 0.0
        for t in range(n):
            level += y[t] * constant[t]
            tilt += y[t] * trend[t]
        for t in range(n):
            y[t] -= level * constant[t] + tilt * trend[t]
            squares += y[t] * y[t]
        for t in range(n - 1, -1, -1):
            running += y[t] + (1 - phi) * later
            later += y[t]
            y[t] = running
        totals[p, 0], totals[p, 1] = squares, tilt


@finite_kernel
def _squares_left(
    bends: Floats, totals: Floats, ramps: Array, loadings: Floats, left: Floats, least: Floats
) -> None:
    """S for each φ, model and τ, and its least over τ."""
    models, n = left.shape[1], left.shape[2]
    most_added = 2 * priors.DEAREST_SIZE / n
    for p in range(len(left)):
        squares, tilt, bend, step = totals[p, 0], totals[p, 1], bends[p, _PAD:], loadings[p, 1]
        for model in range(models):
            bent = model >= models - 2
            ramp = 0 if bent else model // 2
            start, stop = bends[p, _PAD + ramps[ramp, 0] :], bends[p, _PAD + ramps[ramp, 1] :]
            total = squares if bent or model % 2 else squares + tilt * tilt
            own, out, lowest = loadings[p, model], left[p, model], 1e300
            with_step = 1.0 if model == models - 1 else 0.0
            for t in range(n):
                rise = start[t] - stop[t]
                last = (own[0, t] * rise + own[1, t] * (bend[t] if bent else tilt)) ** 2
                earlier = with_step * (step[0, t] * rise) ** 2
                fitted = max(total - last - earlier, 0.0)
                out[t] = fitted + min(last * own[2, t] + earlier * step[2, t], most_added * fitted)
                lowest = min(lowest, out[t])
            least[p, model] = lowest


@finite_kernel
def _add_up(
    left: Floats, least: Floats, floor: float, weights: Floats, heaviest: Floats, sums: Floats
) -> float:
    """Σ m/e^peak over φ and the models of each kind. Returns the peak, a close bound on log m."""
    models, n = left.shape[1], left.shape[2]
    power, peak = 0.5 * (n - 1), -1e300
    for p in range(len(left)):
        for model in range(models):
            least[p, model] = heaviest[p, model] - power * log(least[p, model] + floor)
            peak = max(peak, least[p, model])
    for p in range(len(left)):
        for model in range(models):
            if least[p, model] > peak - _NEGLIGIBLE:
                squares, weight, out = left[p, model], weights[p, model], sums[max(model - models + 3, 0)]
                for t in range(n):
                    out[t] += exp(weight[t] - power * log(squares[t] + floor) - peak)
    return peak


def line_evidence(rows: Floats, floor: Floats) -> tuple[Floats, Floats, Floats]:
    """log m(H0) by φ and line; and m(H1|τ) by kind and τ, with the log of the factor taken out of it."""
    count, n = rows.shape
    basis, null_weights, ramps, loadings, weights = design(n)
    heaviest, left, least = weights.max(axis=2), np.empty(weights.shape), np.empty(weights.shape[:2])
    bends, totals = np.zeros((len(basis), n + 2 * _PAD)), np.empty((count, len(basis), 2))
    sums, peaks = np.zeros((count, 3, n)), np.empty(count)
    for i in range(count):
        _project(rows[i], priors.COEFFICIENTS, basis, bends, totals[i])
        _squares_left(bends, totals[i], ramps, loadings, left, least)
        peaks[i] = _add_up(left, least, n * floor[i, 0], weights, heaviest, sums[i])
    squares = totals[..., :1] + totals[..., 1:] ** 2 * (1, 0) + n * floor[..., None]
    return null_weights - 0.5 * (n - 1) * np.log(squares), sums, peaks
