"""Keeps a few cells to stand for many, without bias."""

import math

import numpy as np

from jodest._fastmath import exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array

BEAM = 2**13
"""The most cells whose exact likelihood is refined at once."""
_BITS = 24


def thin(log_value: Array, floor: float, most: int | None = None) -> tuple[Array, Array]:
    """Keeps each item with probability p = min(1, e^(log_value − floor)); returns which, and each −log p.

    The sampling is systematic, so the same frame always keeps the same cells. The floor is raised where it
    would keep more than `most`.
    """
    log_chance = (log_value - floor).astype(np.float32, copy=False)
    kept, log_weight = np.empty(len(log_value) + 1, np.int64), np.empty(len(log_value), np.float32)
    count = _thin(log_chance, kept, log_weight.view(np.int32), log_weight)
    if most is not None and count > most:
        return thin(log_value.astype(np.float64), floor_keeping(log_value, most))
    return kept[:count], log_weight[:count]


def floor_keeping(log_value: Array, count: int) -> float:
    """The floor at which `thin` keeps about `count` items, of more than that."""
    ordered = np.sort(log_value).astype(np.float64)
    below = np.logaddexp.accumulate(ordered)
    above = np.arange(len(ordered))[::-1]
    # Items above the floor are all kept, and those below it in proportion to their value.
    too_low = int(np.count_nonzero(above + np.exp(below - ordered) > count))
    last_below = max(too_low - 1, len(ordered) - count)
    return float(below[last_below] - math.log(count - above[last_below]))


@finite_kernel
def _thin(log_chance: Array, kept: Array, chance: Array, log_weight: Array) -> int:
    for i in range(len(log_chance)):
        chance[i] = np.int32(exp_negative(min(log_chance[i], np.float32(0))) * np.float32(1 << _BITS))
    credit = 1 << (_BITS - 1)
    for i in range(len(log_chance)):
        kept[np.uint64(credit >> _BITS)] = i
        credit += chance[i]
    count = credit >> _BITS
    for k in range(count):
        log_weight[k] = -min(log_chance[kept[k]], np.float32(0))
    return count
