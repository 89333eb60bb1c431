"""A step or a bend in a line, under AR(1) noise whose coefficient φ and scale are integrated out.

For each φ the series is whitened, y_t = x_t − φ·x_{t−1}, and so are the regressors. A model that leaves the sum of
squares S then has the evidence

    m = weight · S^(−(n − 1)/2) · Π_j (1 + g_j·k_j)^(−1/2),

where k_j is the squared norm of regressor j after the earlier ones are projected out, and g_j its prior variance.
The estimates are not shrunk, as under a heavy-tailed prior, so that no trend is too steep and no step too tall.
L(X|τ) is the sum of m over φ and the models with a change at τ, over that sum for a flat and a sloping line.
Those models are four: a step in a flat line, and a step, a bend or both in a sloping one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.vector_math import exp, log
from jodest.compiled import kernel
from jodest.core import Floats


class Design(NamedTuple):
    """All that depends on the length alone. The first axis is φ, and the last is time or τ."""

    basis: Floats
    """The whitened constant and trend, orthonormal."""
    null_weights: Floats
    """log m without its S, for the flat and the sloping line."""
    loadings: Floats
    """(φ, model, 3, τ): turns the step's score, the bend's and the trend's into the model's last coefficient."""
    weights: Floats
    """(φ, model, τ): log m without its S."""


def whiten(rows: Floats, coefficient: Floats) -> Floats:
    first = np.sqrt(1 - coefficient**2) * rows[..., :1]
    return np.concatenate([first, rows[..., 1:] - coefficient * rows[..., :-1]], axis=-1)


def _from_each_on(rows: Floats) -> Floats:
    return np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]


@lru_cache(maxsize=32)
def design(n: int) -> Design:
    phi, time = priors.COEFFICIENTS[:, None], np.arange(n, dtype=np.float64)
    basis, triangle = np.linalg.qr(whiten(np.stack([np.ones(n), time]), phi[..., None]).mT)
    basis, norms = basis.mT, triangle.diagonal(axis1=1, axis2=2) ** 2

    # Whitened, a step is 1, 1 − φ, 1 − φ, … from τ on, and a bend is its running sum.
    step = np.where(time > 0, 1 - phi, 1.0)
    bend = np.cumsum(step, axis=1)
    step_on = phi[..., None] * basis + (1 - phi[..., None]) * _from_each_on(basis)
    bend_on = _from_each_on(step_on)

    def inner(a: Floats, a_on: Floats, b: Floats, b_on: Floats) -> Floats:
        return np.asarray(np.cumsum(a * b, axis=1)[:, ::-1] - (a_on * b_on).sum(axis=1))

    allowed = (time >= priors.SHORTEST_SEGMENT) & (time <= n - priors.SHORTEST_SEGMENT)
    k_step = np.where(allowed, inner(step, step_on, step, step_on), np.inf)
    k_bend = np.where(allowed, inner(bend, bend_on, bend, bend_on), np.inf)
    cross = inner(step, step_on, bend, bend_on)
    k_flat, k_both = k_step + step_on[:, 1] ** 2, k_bend - cross**2 / k_step

    loadings = np.zeros((len(phi), 4, 3, n))
    loadings[:, 0, 0], loadings[:, 0, 2] = k_flat**-0.5, step_on[:, 1] * k_flat**-0.5
    loadings[:, 1, 0], loadings[:, 2, 1] = k_step**-0.5, k_bend**-0.5
    loadings[:, 3, 0], loadings[:, 3, 1] = -cross / k_step * k_both**-0.5, k_both**-0.5

    def occam(size: Floats, k: Floats) -> Floats:
        return np.asarray(-0.5 * np.log1p(size**2 * k))

    tall, steep = priors.step_size(phi), priors.slope_size(phi, n)
    base = np.log(priors.COEFFICIENT_WEIGHTS[:, None]) + 0.5 * np.log((1 - phi**2) / norms[:, :1])
    flat = base + np.log(1 - priors.TREND_WEIGHT)
    sloping = base + np.log(priors.TREND_WEIGHT) + occam(steep, norms[:, 1:])
    bent = sloping - np.log(priors.TREND_WEIGHT)
    weights = [
        flat + occam(tall, k_flat),
        sloping + occam(tall, k_step),
        bent + occam(steep, k_bend),
        bent + occam(tall, k_step) + occam(steep, k_both),
    ]
    return Design(
        np.ascontiguousarray(basis), np.hstack([flat, sloping]), loadings, np.stack(weights, axis=1)
    )


@kernel
def _log_evidence(
    x: Floats,
    floor: float,
    coefficients: Floats,
    basis: Floats,
    null_weights: Floats,
    loadings: Floats,
    weights: Floats,
    null: Floats,
    changed: Floats,
) -> None:
    """Fills `null` (φ, line) and `changed` (φ, model, τ) with log m."""
    n, power = len(x), 0.5 * (len(x) - 1)
    y, step, bend = np.empty(n), np.empty(n), np.empty(n)
    for p in range(len(coefficients)):
        phi, constant, trend = coefficients[p], basis[p, 0], basis[p, 1]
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
            step[t] = y[t] + (1 - phi) * later
            later += y[t]
            running += step[t]
            bend[t] = running
        squares += n * floor
        null[p, 0] = null_weights[p, 0] - power * log(squares + tilt * tilt)
        null[p, 1] = null_weights[p, 1] - power * log(squares)
        for model in range(4):
            total = squares + (tilt * tilt if model == 0 else 0.0)
            on_step, on_bend, on_trend = loadings[p, model, 0], loadings[p, model, 1], loadings[p, model, 2]
            weight, out, nested = weights[p, model], changed[p, model], loadings[p, 1, 0]
            share = 1.0 if model == 3 else 0.0
            for t in range(n):
                last = on_step[t] * step[t] + on_bend[t] * bend[t] + on_trend[t] * tilt
                left = total - last * last - share * (nested[t] * step[t]) ** 2
                out[t] = weight[t] - power * log(max(left, n * floor))


@kernel
def _add_up(changed: Floats, peak: float, out: Floats) -> None:
    """Σ_φ m / e^peak for each kind of change."""
    for p in range(len(changed)):
        for model in range(4):
            terms, total = changed[p, model], out[max(model - 1, 0)]
            for t in range(len(terms)):
                total[t] += exp(terms[t] - peak)


def line_evidence(rows: Floats, floor: Floats) -> tuple[Floats, Floats, Floats]:
    """log m(H0) by φ and line; and m(H1|τ) by kind and τ, with the log of the factor taken out of it."""
    count, n = rows.shape
    parts = design(n)
    null = np.empty((count, len(priors.COEFFICIENTS), 2))
    changed, sums, peaks = np.empty(parts.weights.shape), np.zeros((count, 3, n)), np.empty(count)
    for i in range(count):
        _log_evidence(rows[i], floor[i, 0], priors.COEFFICIENTS, *parts, null[i], changed)
        peaks[i] = changed.max()
        _add_up(changed, peaks[i], sums[i])
    return null, sums, peaks
