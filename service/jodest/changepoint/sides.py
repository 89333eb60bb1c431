"""The few sums that describe a series on each side of a change."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jodest._jit import kernel
from jodest.core import Floats


class Side(NamedTuple):
    values: Floats
    mean: float
    squares: float
    lagged: float
    """Σ (x_t − mean)(x_{t+1} − mean)."""
    split_gain: float
    """The most that a further step takes off `squares`."""
    split: int
    """The values before that step."""

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def variance(self) -> float:
        return self.squares / max(self.size - 1, 1)


Sides: TypeAlias = Sequence[Side]


@kernel
def _summarise(x: Floats) -> tuple[float, float, float, float, int]:
    """Works in 256 runs or so, whose sums vectorise; a further step is sought only between runs."""
    n, pivot, offset = len(x), x[0], 0.0
    for i in range(n):
        offset += x[i] - pivot
    offset /= n
    squares = lagged = running = gain = 0.0
    stride, split = n // 256 + 1, 0
    for start in range(0, n, stride):
        run = x[start : start + stride]
        for i in range(len(run)):
            running += run[i] - pivot - offset
        k = start + len(run)
        if k < n and running * running * n > gain * k * (n - k):
            gain, split = running * running * n / (k * (n - k)), k
    later = x[1:]
    for i in range(n - 1):
        squares += (x[i] - pivot - offset) ** 2
        lagged += (x[i] - pivot - offset) * (later[i] - pivot - offset)
    return pivot + offset, squares + (x[n - 1] - pivot - offset) ** 2, lagged, gain, split


def summarise_sides(values: Floats, split: int) -> list[Side]:
    return [
        Side(part, *(_summarise(part) if len(part) else (0.0, 0.0, 0.0, 0.0, 0)))
        for part in (values[:split], values[split:])
    ]


def summarise_channels(values: Floats, split: int) -> list[list[Side]]:
    channels = [values] if values.ndim == 1 else np.ascontiguousarray(values.T)
    return [summarise_sides(channel, split) for channel in channels]


def pooled_variance(sides: Sides) -> float:
    return (sides[0].squares + sides[1].squares) / (sides[0].size + sides[1].size - 2)
