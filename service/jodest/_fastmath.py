"""Scalar functions for kernels. They vectorise, where numba's own log and exp call the C library."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from jodest._jit import inlined, kernel

_LOG_2 = 0.6931471805599453
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


_bits = _reinterpret(types.float64, types.int64)
_from_bits = _reinterpret(types.int64, types.float64)


@kernel
def log(x: float) -> float:
    """For finite x > 0: with x = 2^e·m and m near 1, log x = e·log 2 + 2·atanh((m − 1)/(m + 1))."""
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    m = _from_bits(_bits(x) - (exponent << _MANTISSA_BITS))
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    zz = z * z  # Even and odd powers apart: two short chains run side by side.
    even = 1.0 + zz * (1 / 5 + zz * (1 / 9 + zz * (1 / 13 + zz / 17)))
    series = even + z * (1 / 3 + zz * (1 / 7 + zz * (1 / 11 + zz / 15)))
    return np.int32(exponent) * _LOG_2 + 2.0 * s * series  # type: ignore[no-any-return]


@kernel
def exp(x: float) -> float:
    """For x < 700: e^x = 2^k·e^r with |r| ≤ ½·log 2. It is 0 below −600, which keeps clear of subnormals."""
    bounded = max(x, -600.0)
    k = np.floor(bounded / _LOG_2 + 0.5)
    r = bounded - k * _LOG_2
    tail = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r / 3628800)))
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail)))))
    power = _from_bits((np.int64(np.int32(k)) + 1023) << _MANTISSA_BITS)
    return series * power if x > -600.0 else 0.0


TINY, HUGE = 1e-300, 1e300
"""Stand for 0 in a divisor and for infinity, in kernels that assume finite numbers."""

LOWEST = np.float32(-3e38)
"""Stands for log 0 in kernels that assume finite numbers."""


LEAST_EXPONENT = np.float32(-70)
"""e to this power is negligible beside 1, and still well clear of single precision's subnormal numbers."""


@inlined
def exp_bounded(x: Any) -> Any:
    """e^x from `LEAST_EXPONENT` to 0, to about 3e-5, as (e^(x/256))^256. For singles, or lanes of them."""
    t = x * np.float32(1 / 256)
    y = np.float32(1) + t * (
        np.float32(1) + t * (np.float32(1 / 2) + t * (np.float32(1 / 6) + t * np.float32(1 / 24)))
    )
    for _ in range(8):
        y *= y
    return y


@inlined
def exp_negative(x: np.float32) -> np.float32:
    """e^x for any x ≤ 0. Unlike the library's, it vectorises."""
    return exp_bounded(x if x > LEAST_EXPONENT else LEAST_EXPONENT)  # type: ignore[no-any-return]


LEAST_UNEXPLAINED = 1e-7
"""The share of a frame's energy to which single-precision matched filters know what an echo explains."""


@inlined
def unknown_noise_term(explained: float, degrees: float) -> float:
    """What becomes of Rᴴ(Q+I)⁻¹R when σ² is integrated out under the prior 1/σ², with ‖x‖² = degrees."""
    return -degrees * log(max(1 - explained / degrees, LEAST_UNEXPLAINED))


@inlined
def power(value: complex) -> float:
    """|z|², without the root that `abs` takes."""
    return value.real * value.real + value.imag * value.imag
