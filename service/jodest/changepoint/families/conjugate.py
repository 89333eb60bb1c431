"""The Gamma integral that the families with an unknown rate or precision reduce to.

A segment's evidence, against a rate of 1, is

    m = ∫ λ^events · e^(−(λ − 1)·exposure) Gamma(λ; a, a) dλ.

With z = a + events and μ = a + exposure, log m = z·log(z/μ) − (z − μ) + e(z) − e(a), where e(z) is
log Γ(z) − (z·log z − z). In this form it keeps its precision where a difference of two log Γ has none left.
"""

import math
from typing import Any

import numpy as np

from jodest._fastmath import log
from jodest._jit import kernel, step
from jodest.core import Floats

_CHUNK = 128
"""Running totals are taken this many at a time, so that the logarithms between them vectorise."""
_STIRLING_FROM = 6.0
"""From here on four terms of Stirling's series are good to 10⁻¹⁰. Smaller arguments are shifted by as
much."""
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@kernel
def _stirling(z: float) -> float:
    """e(z), for z of 6 or more."""
    v = 1.0 / z
    u = v * v
    return _HALF_LOG_TWO_PI - 0.5 * log(z) + v * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680)))


@kernel
def _shift(z: float) -> float:
    """e(z) − e(z + 6), from Γ(z + 1) = z·Γ(z)."""
    w = z + _STIRLING_FROM
    product = z * (z + 1) * (z + 2) * (z + 3) * (z + 4) * (z + 5)
    return z * log(w / z) - _STIRLING_FROM + log(w**6 / product)


@kernel
def _shifted(z: float) -> float:
    return z + _STIRLING_FROM * (z < _STIRLING_FROM)


@step
def _accumulate(runs: Floats, first: int, stride: int, done: int, total: float, out: Floats) -> float:
    """Goes on with a running total, `done` runs after the first. A single run stands for all."""
    if len(runs) == 1:  # Multiplying gathers no rounding error.
        for k in range(len(out)):
            out[k] = (done + k + 1) * runs[0]
    else:
        for k in range(len(out)):
            total += runs[np.uint64(first + stride * (done + k))]
            out[k] = total
    return total


@kernel
def _log_ratios(
    events: Floats, exposure: Floats, shapes: Floats, runs: int, work: Floats, out: Floats
) -> None:
    """Sums log m of the last 1, 2, … runs from the right; and where `out` leaves the first run out, adds
    log m of the first 1, 2, … runs, less that of them all."""
    n, seen, expected, terms = out.shape[1], work[0], work[1], work[2]
    for row in range(len(out)):
        shape, result, whole = shapes[row % len(shapes), 0], out[row], 0.0
        constant = _stirling(_shifted(shape)) + (_shift(shape) if shape < _STIRLING_FROM else 0.0)
        own_events, own_exposure = events[row % len(events)], exposure[row % len(exposure)]
        for forwards in range(1 + runs - n):
            first, stride, seen_total, expected_total = (
                (1 - forwards) * (runs - 1),
                2 * forwards - 1,
                0.0,
                0.0,
            )
            for done in range(0, runs, _CHUNK):
                size = min(_CHUNK, runs - done)
                seen_total = _accumulate(own_events, first, stride, done, seen_total, seen[:size])
                expected_total = _accumulate(
                    own_exposure, first, stride, done, expected_total, expected[:size]
                )
                for k in range(size):
                    z, mu = shape + seen[k], shape + expected[k]
                    terms[k] = z * log(z / mu) - (z - mu) + _stirling(_shifted(z)) - constant
                for k in range(size):
                    if shape + seen[k] >= _STIRLING_FROM:
                        break
                    terms[k] += _shift(shape + seen[k])
                if forwards:
                    for k in range(min(size, n - done)):
                        result[np.uint64(done + k)] += terms[k] - whole
                else:
                    for k in range(min(size, n - done)):
                        result[np.uint64(n - 1 - done - k)] = terms[k]
                    whole = terms[size - 1]


def gamma_log_ratios(events: Floats, exposure: Floats, shape: Any, first_tau: int, runs: int) -> Floats:
    """log L(X|τ) from each run's events and exposure, which broadcast to (batch, runs). `shape` is a
    number, or a column.

    With `first_tau` 0 the rate before the change is known to be 1. Otherwise both sides are unknown:
    L(X|τ) = m(before)·m(after) / m(all).
    """
    out = np.empty((max(len(events), len(exposure)), runs - first_tau))
    shapes = shape if isinstance(shape, np.ndarray) else np.array([[shape]], np.float64)
    _log_ratios(events, exposure, shapes, runs, np.empty((3, _CHUNK)), out)
    return out
