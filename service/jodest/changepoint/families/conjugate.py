"""The Gamma integral that every conjugate family here reduces to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jodest.changepoint.families.base import from_each_on
from jodest.changepoint.vector_math import log
from jodest.compiled import inlined, kernel
from jodest.core import Floats


@inlined
def _log_gamma_excess(z: float) -> float:
    """log Γ(z) − (z·log z − z), from Stirling's series at z + 6."""
    w = z + 6.0
    u = 1.0 / (w * w)
    series = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / w
    shift = z * (z + 1.0) * (z + 2.0) * (z + 3.0) * (z + 4.0) * (z + 5.0) * u * u * u
    near = min(z, 1e8)  # Further out, z·log(w/z) has reached 6 and only its rounding error grows.
    return near * log(1.0 + 6.0 / near) - 6.0 - 0.5 * log(w * shift * shift) + series + 0.9189385332046727


@kernel
def _integrate(events: Floats, exposure: Floats, shapes: Floats, out: Floats) -> None:
    for row in range(len(out)):
        shape, seen, expected, result = shapes[row], events[row], exposure[row], out[row]
        constant = _log_gamma_excess(shape)
        for i in range(len(result)):
            z, mu = shape + seen[i], shape + expected[i]
            result[i] = z * log(z / mu) - (z - mu) + _log_gamma_excess(z) - constant


def gamma_evidence(events: Floats, exposure: Floats, shape: Any) -> Floats:
    """log ∫ λ^events · e^(−(λ − 1)·exposure) Gamma(λ; a, a) dλ, with one shape a for each row.

    It is the likelihood ratio of an unknown rate against a rate of 1. Written as a deviance, it keeps its
    precision at totals where the difference of two log Γ would have none left.
    """
    out = np.empty(np.broadcast_shapes(events.shape, exposure.shape))

    def whole(array: Floats) -> Floats:
        return np.ascontiguousarray(array) if array.shape == out.shape else np.full(out.shape, array)

    _integrate(whole(events), whole(exposure), np.full(len(out), np.ravel(shape), np.float64), out)
    return out


def split_evidence(segment: Callable[..., Floats], statistics: tuple[Floats, ...], first_tau: int) -> Floats:
    """log L(X|τ), given the log evidence of a segment's totals against a reference law.

    With `first_tau` 0 the reference is the known law before the change. Otherwise both sides are unknown:
    L(X|τ) = m(before)·m(after) / m(all).
    """
    after = segment(*(from_each_on(runs) for runs in statistics))
    if first_tau == 0:
        return after
    before = segment(*(np.cumsum(runs[:, :-1], axis=1) for runs in statistics))
    before += after[:, 1:]
    before -= after[:, :1]
    return before
