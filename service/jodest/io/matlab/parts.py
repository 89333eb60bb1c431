"""MATLAB keeps the real and imaginary parts of an array apart, and either may be integers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jodest.core import Array
from jodest.io.arrays import Stored
from jodest.io.samples import full_scale, scaled


def complex_array(
    shape: tuple[int, ...], dtype: np.dtype[Any], take_parts: Callable[[tuple[Any, ...]], tuple[Array, Array]]
) -> Stored:
    def take(index: tuple[Any, ...]) -> Array:
        pairs = scaled(np.stack(take_parts(index), axis=-1))
        return pairs.view(np.complex64 if pairs.dtype == np.float32 else np.complex128)[..., 0]

    return Stored(shape, True, take, full_scale(dtype))
