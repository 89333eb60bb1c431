"""The evidence for one change: a step, a ramp or a slope change in a line, or a change of variance.

The noise is AR(2), and its coefficients φ and scale are integrated out. For each φ the series is whitened,
and so are the regressors. A model that leaves the sum of squares S then has the evidence

    m = weight · S^(−(n − 1)/2) · Π_j (1 + g_j·k_j)^(−1/2),

where k_j is the squared norm of regressor j after the earlier ones are projected out, and g_j its prior
variance. S holds the squares that least squares leaves, and 1/(1 + g·k) of those that the change explains.
That part is capped, as under a heavy-tailed prior, so that no step is too tall.

L(X|τ) is the sum of m over φ and the models with a change at τ, over that sum for a flat and a sloping line.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jodest.changepoint.posterior import log_sum
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.preprocessing import (
    TINY,
    block_means,
    coefficient_bound,
    lag_coefficient,
    mean_of,
    quantile,
)
from jodest.changepoint.series import CHUNK, chunks, differences
from jodest.core import Array, Floats

_PAD = priors.WIDEST_RAMP
"""Room on both sides of the slope change's scores, for the ends of a ramp."""
_NEGLIGIBLE = 14.0
"""Models whose log m is this far below the best are left out of the sum."""
_UNDERFLOW = -600.0
_IMPOSSIBLE = -1e9
_SHOCK_REACH = np.arange(-2, 3)
_LEAST_SHARE = 1e-12
_CAP_SHARE, _CAP = 0.8, 1.5
"""An innovation's size counts up to this many times their 80% point, which is 1.9σ of Gaussian noise."""
LOCATING_CAP = 3.0
"""The same once a change is taken to be there, when large innovations say the most about where."""
_BOTH_CAPS = np.array([[[_CAP]], [[LOCATING_CAP]]])
_SIZE_SHAPE = 1.6
"""Of the Gamma distribution with the mean and variance of a Gaussian's absolute value, rounded down."""
_VARIANCE_EFFECT = 1.0
"""The prior variance of a change in the mean size, in units of the sizes' own variance."""
_LEAST_SIZE_SCATTER = 0.01
"""Of the squared mean size. However long the series, a change of a few percent is none that a person sees."""


class Design(NamedTuple):
    """What depends on the length alone.

    The models are each ramp in a flat line and in a sloping one, then a slope change, then that with a step.
    """

    basis: Floats
    """The whitened constant and trend, orthonormal."""
    null_weights: Floats
    """log m without its S, for each line of H0."""
    loadings: Floats
    """(2, model, φ, τ): what turns the two scores into the last coefficient, standardised."""
    shrinkage: Floats
    """(φ, model, τ): 1/(1 + g·k)."""
    weights: Floats
    """(φ, model, τ): log m without its S."""


def _from_each_on(rows: Floats) -> Floats:
    return np.add.accumulate(rows[..., ::-1], -1)[..., ::-1]


def _shifted(rows: Floats, by: int) -> Floats:
    """rows[t + by], and 0 past the ends."""
    out, n = np.zeros(rows.shape), rows.shape[-1]
    out[..., max(-by, 0) : n - max(by, 0)] = rows[..., max(by, 0) : n + min(by, 0)]
    return out


def _whiten(rows: Floats) -> Floats:
    """(batch, φ, time): the innovations under each noise, the first two from their exact distributions."""
    (first, second), (alone, given_one, correlation) = priors.COEFFICIENTS.T, priors.FIRST_DEVIATIONS
    x, white = rows[:, None], np.empty((len(rows), len(first), rows.shape[1]))
    white[..., 2:] = x[..., 2:] - first[:, None] * x[..., 1:-1] - second[:, None] * x[..., :-2]
    white[..., 0], white[..., 1] = x[..., 0] / alone, (x[..., 1] - correlation * x[..., 0]) / given_one
    return white


def _step_scores(white: Floats) -> Floats:
    """The inner product with a whitened step at each τ, which is 1, 1 − φ₁, and then 1 − φ₁ − φ₂."""
    total, second = priors.PERSISTENCE[:, None], priors.COEFFICIENTS[:, 1:]
    scores = (1 - total) * _from_each_on(white) + total * white
    scores[..., :-1] += second * white[..., 1:]
    return np.asarray(scores)


def _occam(size: Floats, norm: Floats) -> Floats:
    return np.asarray(-0.5 * np.log1p(size**2 * norm))


@lru_cache(maxsize=4)
def _design(n: int) -> Design:
    time, (alone, given_one, _) = np.arange(n, dtype=np.float64), priors.FIRST_DEVIATIONS
    basis, triangle = np.linalg.qr(_whiten(np.stack([np.ones(n), time])).transpose(1, 2, 0))
    basis, norms = np.ascontiguousarray(basis.transpose(2, 0, 1)), triangle.diagonal(axis1=1, axis2=2) ** 2
    tall, steep = priors.STEP_SIZES[:, None], priors.slope_sizes(n)[:, None]
    level = -np.log(alone * given_one)[:, None] - 0.5 * np.log(norms[:, :1])
    lines = np.hstack([level, level + _occam(steep, norms[:, 1:])])
    null = np.c_[lines, level + _occam(np.array(priors.FAINT_SLOPE), np.ones(1))]
    null += np.log(np.outer(priors.NULL_WEIGHTS, priors.NULL_LINE_WEIGHTS))
    lines += np.log(priors.CHANGE_WEIGHTS)[:, None]
    flat, sloping = (lines + np.log([1 - priors.CHANGE_TREND_WEIGHT, priors.CHANGE_TREND_WEIGHT])).T[
        ..., None
    ]

    # A slope change is the running sum of a step, and a ramp is two slope changes.
    step = _whiten(np.r_[0.0, 0.0, np.ones(n)][None])[0, :, 2:]
    bend, step_on = np.cumsum(step, axis=1), _step_scores(basis)
    bend_on = _from_each_on(step_on)

    def inner(a: Floats, a_on: Floats, b: Floats, b_on: Floats) -> Floats:
        """Of two shapes that start at each time, with the line projected out."""
        return np.asarray(np.cumsum(a * b, axis=1)[:, ::-1] - (a_on * b_on).sum(axis=0))

    def norm(a: Floats, a_on: Floats, lead: int = 0) -> Floats:
        # A shape must start after the two values that are whitened in their own way.
        allowed = (time >= max(priors.SHORTEST_SEGMENT, lead + 2)) & (time <= n - priors.SHORTEST_SEGMENT)
        return np.where(allowed, _shifted(inner(a, a_on, a, a_on), -lead), np.inf)

    loadings, inflations, weights = [], [], []
    for width, lead, weight in priors.ramps(n):
        ramp_on = bend_on - _shifted(bend_on, width)
        k_sloping, on_trend = norm(bend - _shifted(bend, -width), ramp_on, lead), _shifted(ramp_on[1], -lead)
        for line, k, share in ((flat, k_sloping + on_trend**2, on_trend), (sloping, k_sloping, 0.0)):
            loadings.append([k**-0.5, share * k**-0.5])
            inflations.append((tall / width) ** 2 * k)
            weights.append(line + np.log(weight) + _occam(tall / width, k))

    k_step, k_bend, cross = norm(step, step_on), norm(bend, bend_on), inner(step, step_on, bend, bend_on)
    k_both = k_bend - cross**2 / k_step
    loadings += [[np.zeros(k_bend.shape), k_bend**-0.5], [-cross / k_step * k_both**-0.5, k_both**-0.5]]
    inflations += [steep**2 * k_bend, np.minimum(tall**2 * k_step, steep**2 * k_both)]
    weights += [
        lines[:, 1:] + _occam(steep, k_bend),
        lines[:, 1:] + _occam(tall, k_step) + _occam(steep, k_both),
    ]
    return Design(
        basis,
        null,
        np.ascontiguousarray(np.array(loadings).swapaxes(0, 1)),
        1 / (1 + np.stack(inflations, axis=1)),
        np.maximum(np.stack(weights, axis=1), _IMPOSSIBLE),
    )


def line_evidence(rows: Floats, floor: Floats) -> tuple[Floats, Floats]:
    """log m(H0); and log m(H1|τ) for a change of level, of slope and of both, as (batch, 3, τ).

    `floor` is the least variance of the noise, as a column.
    """
    at_once = 2 * CHUNK // _design(rows.shape[1]).weights.size + 1
    if len(rows) <= at_once:
        return _line_evidence(rows, floor)
    parts = [_line_evidence(rows[part], floor[part]) for part in chunks(len(rows), at_once)]
    null, changes = map(np.concatenate, zip(*parts, strict=True))
    return null, changes


def _line_evidence(rows: Floats, floor: Floats) -> tuple[Floats, Floats]:
    count, n = rows.shape
    design, white, power = _design(n), _whiten(rows), (n - 1) / 2
    level, tilt = np.vecdot(white, design.basis[:, None])[..., None]
    white -= level * design.basis[0] + tilt * design.basis[1]
    squares = np.vecdot(white, white)[..., None] + tilt**2 * (1, 0, 1 / (1 + priors.FAINT_SLOPE**2))
    explained = _explained(white, tilt, design.loadings)
    models = explained.shape[2]
    totals, floor = squares[..., [*[0, 1] * (models // 2 - 1), 1, 1]], n * floor[..., None]

    least = np.maximum(totals - explained.max(axis=3), 0.0) + floor
    bounds = design.weights[..., n // 2] - power * np.log(least)
    row, noise, model = np.nonzero(bounds > bounds.max(axis=(1, 2), keepdims=True) - _NEGLIGIBLE)
    gains = explained[row, noise, model]
    left = np.maximum(totals[row, noise, model, None] - gains, 0.0)
    left += np.minimum(gains * design.shrinkage[noise, model], 2 * priors.LARGEST_SIZE_PENALTY / n * left)
    terms = design.weights[noise, model] - power * np.log(left + floor[row, 0])
    peaks = np.maximum.reduceat(terms.max(axis=1), np.searchsorted(row, np.arange(count)))
    terms = np.exp(np.maximum(terms - peaks[row, None], _UNDERFLOW))
    cells = 3 * row + np.maximum(model - models + 3, 0)
    sums = ((np.arange(3 * count)[:, None] == cells) @ terms).reshape(count, 3, n)
    changes = np.log(sums + TINY) + peaks[:, None, None]

    lines = log_sum(design.null_weights - power * np.log(squares + floor))
    shock = _shock_evidence(white, squares[..., 1:2] + floor, sums.sum(axis=1).argmax(axis=1))
    return log_sum(np.concatenate([lines, lines + shock], axis=1)), changes


def _explained(white: Floats, tilt: Floats, loadings: Floats) -> Floats:
    """(batch, φ, model, τ): the squares that each change explains."""
    n, steps = white.shape[2], _step_scores(white)
    bends = np.zeros((*white.shape[:2], n + 2 * _PAD))
    np.add.accumulate(steps[..., ::-1], -1, out=bends[..., -_PAD - 1 : _PAD - 1 : -1])
    scores, (own, shared) = np.empty((loadings.shape[1], *white.shape)), loadings
    for i, (width, lead, _) in enumerate(priors.ramps(n)):
        flat, rise, start = scores[2 * i], scores[2 * i + 1], _PAD - lead
        np.subtract(bends[..., start : start + n], bends[..., start + width : start + width + n], out=rise)
        np.multiply(own[2 * i], rise, out=flat)
        flat += shared[2 * i] * tilt
        rise *= own[2 * i + 1]
    np.multiply(shared[-2:, None], bends[..., _PAD:-_PAD], out=scores[-2:])
    scores[-1] += own[-1] * steps
    np.square(scores, out=scores)
    scores[-1] += scores[1]
    return scores.transpose(1, 2, 0, 3)


def _shock_evidence(white: Floats, squares: Floats, splits: Array) -> Floats:
    """For each φ, what one outsized innovation next to `splits` multiplies m(H0) by, as a logarithm."""
    n = white.shape[2]
    at = np.minimum(np.maximum(splits[:, None] + _SHOCK_REACH, 1), n - 1)
    near = white[np.arange(len(white))[:, None], :, at].mT
    gains = log_sum(-(n - 1) / 2 * np.log(np.maximum(1 - near**2 / squares, _LEAST_SHARE)))
    gains += np.log(priors.SHOCK_WEIGHT / n / priors.STEP_SIZES)
    return np.where(priors.PERSISTENCE < priors.FADING, gains, _IMPOSSIBLE)


def innovation_sizes(innovations: Floats, floor: Floats | float, cap: Floats | float = _CAP) -> Floats:
    """Their distances from the median, capped so that neither spikes nor skew decide anything."""
    sizes = np.sqrt((innovations - quantile(innovations, 0.5)) ** 2 + floor)
    return np.asarray(np.minimum(sizes, cap * quantile(sizes, _CAP_SHARE)))


def variance_profile(sizes: Floats, counts: Array) -> Floats:
    """The log-likelihood of a change of variance before each block but the first, up to a constant.

    `sizes` are the blocks' means, and `counts` the values in each.
    """
    totals, seen = (sizes * counts).cumsum(axis=-1), counts.cumsum()
    before, after = (totals[..., :-1], seen[:-1]), (totals[..., -1:] - totals[..., :-1], seen[-1] - seen[:-1])
    return np.asarray(-_SIZE_SHAPE * sum(m * np.log(np.maximum(s, TINY) / m) for s, m in (before, after)))


def variance_log_ratios(innovations: Floats, floor: Floats, edges: Array) -> Floats:
    """log L(X|τ) for a change of variance at each block's start.

    The evidence is that of a step in the mean of their sizes, which holds for noise of any distribution. The
    Gamma likelihood, which locates the change better, shares it out over τ.
    """
    n, (means, fuller) = len(edges) - 1, block_means(innovation_sizes(innovations, floor, _BOTH_CAPS), edges)
    splits = np.arange(priors.SHORTEST_SEGMENT, n - priors.SHORTEST_SEGMENT + 1)
    inner = slice(priors.SHORTEST_SEGMENT - 1, n - priors.SHORTEST_SEGMENT)
    centred, norms = means - (usual := mean_of(means)), splits * (n - splits) / n
    sums, effect = centred.cumsum(axis=1)[:, inner], _VARIANCE_EFFECT * int(edges[-1]) / n
    gains = sums**2 / (norms + 1 / effect)
    # Volatility comes in clusters, so the sizes count as fewer values by their own autocorrelation.
    at = gains.argmax(axis=1)
    best, split = (sums[np.arange(len(at)), at] / norms[at])[:, None], splits[at, None]
    rest = centred - best * ((np.arange(n) < split) - split / n)
    phi = np.maximum(np.minimum(lag_coefficient(rest) - n**-0.5, coefficient_bound(means, 1)), 0.0)[:, None]
    floor = _LEAST_SIZE_SCATTER * usual**2
    gains /= np.vecdot(centred, centred)[:, None] / (n - 1) + floor
    evidence = log_sum(gains / 2 * (1 - phi) / (1 + phi) - 0.5 * np.log1p(effect * norms))

    profile, log_ratios = (
        variance_profile(fuller, differences(edges))[:, inner],
        np.full(means.shape, -np.inf),
    )
    log_ratios[:, 1:][:, inner] = profile + (evidence - log_sum(profile))[:, None]
    return log_ratios
