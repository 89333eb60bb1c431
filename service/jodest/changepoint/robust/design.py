"""The regressors of `regression`, reduced to what depends on the length alone."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.robust.filters import whiten
from jodest.core import Array, Floats


class Design(NamedTuple):
    """The first axis is φ, and the last is time or τ.

    The models are each ramp in a flat line and in a sloping one, then a bend, then a bend with a step.
    """

    basis: Floats
    """The whitened constant and trend, orthonormal."""
    null_weights: Floats
    """log m without its S, for the flat and the sloping line."""
    ramps: Array
    """(ramp, 2): where it starts and stops, from τ."""
    loadings: Floats
    """(φ, model, 3, τ): two that turn scores into the last coefficient, standardised; and its 1/(1 + gk)."""
    weights: Floats
    """(φ, model, τ): log m without its S."""


def _from_each_on(rows: Floats) -> Floats:
    return np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]


def _shifted(rows: Floats, by: int) -> Floats:
    """rows[t + by], and 0 past the ends."""
    out, n = np.zeros(rows.shape), rows.shape[-1]
    out[..., max(-by, 0) : n - max(by, 0)] = rows[..., max(by, 0) : n + min(by, 0)]
    return out


def _shrinkage(size: Floats, norm: Floats) -> Floats:
    return np.asarray(1 / (1 + size**2 * norm))


def _occam(size: Floats, norm: Floats) -> Floats:
    return np.asarray(-0.5 * np.log1p(size**2 * norm))


@lru_cache(maxsize=16)
def design(n: int) -> Design:
    phi, time = priors.COEFFICIENTS[:, None], np.arange(n, dtype=np.float64)
    basis, triangle = np.linalg.qr(whiten(np.stack([np.ones(n), time]), phi[..., None]).mT)
    basis, norms = basis.mT, triangle.diagonal(axis1=1, axis2=2) ** 2
    tall, steep = priors.step_size(phi), priors.slope_size(phi, n)
    base = np.log(priors.COEFFICIENT_WEIGHTS[:, None]) + 0.5 * np.log((1 - phi**2) / norms[:, :1])
    bent = base + _occam(steep, norms[:, 1:])
    flat, sloping = base + np.log(1 - priors.TREND_WEIGHT), bent + np.log(priors.TREND_WEIGHT)

    # Whitened, a step is 1, 1 − φ, 1 − φ, … from τ on. A bend is its running sum, and a ramp two bends.
    step = np.where(time > 0, 1 - phi, 1.0)
    bend = np.cumsum(step, axis=1)
    step_on = phi[..., None] * basis + (1 - phi[..., None]) * _from_each_on(basis)
    bend_on = _from_each_on(step_on)
    allowed = (time >= priors.SHORTEST_SEGMENT) & (time <= n - priors.SHORTEST_SEGMENT)

    def inner(a: Floats, a_on: Floats, b: Floats, b_on: Floats) -> Floats:
        """Of two shapes that start at each time, with the line projected out."""
        return np.asarray(np.cumsum(a * b, axis=1)[:, ::-1] - (a_on * b_on).sum(axis=1))

    def norm(a: Floats, a_on: Floats, lead: int = 0) -> Floats:
        return np.where(allowed, _shifted(inner(a, a_on, a, a_on), -lead), np.inf)

    loadings, weights, ramps = [], [], priors.ramps(n)
    for width, lead, weight in ramps:
        ramp_on = bend_on - _shifted(bend_on, width)
        k_sloping = norm(bend - _shifted(bend, -width), ramp_on, lead)
        on_trend = _shifted(ramp_on[:, 1], -lead)
        for line, k, share in ((flat, k_sloping + on_trend**2, on_trend), (sloping, k_sloping, 0.0)):
            loadings.append([k**-0.5, share * k**-0.5, _shrinkage(tall / width, k)])
            weights.append(line + np.log(weight) + _occam(tall / width, k))

    k_step, k_bend, cross = norm(step, step_on), norm(bend, bend_on), inner(step, step_on, bend, bend_on)
    k_both = k_bend - cross**2 / k_step
    loadings.append([np.zeros(k_bend.shape), k_bend**-0.5, _shrinkage(steep, k_bend)])
    loadings.append([-cross / k_step * k_both**-0.5, k_both**-0.5, _shrinkage(steep, k_both)])
    weights += [bent + _occam(steep, k_bend), bent + _occam(tall, k_step) + _occam(steep, k_both)]
    return Design(
        np.ascontiguousarray(basis),
        np.hstack([flat, sloping]),
        np.array([(-ramp.lead, ramp.width - ramp.lead) for ramp in ramps]),
        np.ascontiguousarray(np.moveaxis(np.array(loadings), 2, 0)),
        np.maximum(np.stack(weights, axis=1), -1e9),
    )
