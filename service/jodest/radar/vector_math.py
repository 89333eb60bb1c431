"""Scalar pieces that several kernels share."""

import numpy as np

from jodest.compiled import inlined

LOWEST = np.float32(-3e38)
"""Stands for log 0 in kernels that assume finite numbers."""


@inlined
def exp_negative(x: np.float32) -> np.float32:
    """e^x for x ≤ 0, to about 3e-5, as (e^(x/256))^256. Unlike the library's, it vectorises."""
    t = (x if x > np.float32(-70) else np.float32(-70)) * np.float32(1 / 256)
    y = np.float32(1) + t * (
        np.float32(1) + t * (np.float32(1 / 2) + t * (np.float32(1 / 6) + t * np.float32(1 / 24)))
    )
    for _ in range(8):
        y *= y
    return y


@inlined
def unknown_noise_term(explained: float, degrees: float) -> float:
    """What becomes of Rᴴ(Q+I)⁻¹R when σ² is integrated out under the prior 1/σ², with ‖x‖² = degrees.

    The floor is the precision to which the explained energy is known.
    """
    return float(-degrees * np.log(max(1 - explained / degrees, 1e-7)))


@inlined
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Two products, where the compiler would make the factor complex and take four."""
    return complex(value.real * factor, value.imag * factor)
