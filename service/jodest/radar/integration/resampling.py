"""Systematic resampling: keeps a few cells to stand for many, without bias.

An item whose value is above a threshold is always kept. Any other is kept with a chance in proportion to its
value, and then weighs as much as the threshold. This is the resampling of Fearnhead and Clifford, "On-line
inference for hidden Markov models via particle filters", JRSS B 65(4), 2003. The comb has a fixed start, so
the same frame always keeps the same cells.
"""

import math

import numpy as np

from jodest._fastmath import LOWEST, exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array

# Chances are added up as whole multiples of 2^−24, which single precision holds exactly.
_CHANCE_BITS = 24
# The threshold keeps the count asked for to within this share, unless values tie or the steps run out.
COUNT_TOLERANCE, _MAX_STEPS = 0.02, 200
OVERSHOOT = 1.5
"""Only ties make a threshold keep this many times the count asked for."""


def resample(log_value: Array, threshold: float, most: float = math.inf) -> tuple[Array, Array]:
    """Keeps each item with the chance p = min(1, e^(log_value − threshold)); returns which, and −log p.

    Where values are so large that they round to ties, no threshold gives the count that was wanted. If more
    than `most` are kept, they are thinned evenly.
    """
    if log_value.dtype != np.float32:
        log_value, threshold = (log_value - threshold).astype(np.float32), 0.0
    kept, log_weight = np.empty(len(log_value) + 1, np.int64), np.empty(len(log_value), np.float32)
    count = _comb(log_value, float(threshold), kept, log_weight.view(np.int32), log_weight)
    if count <= most:
        return kept[:count], log_weight[:count]
    step = math.ceil(count / most)
    return kept[:count:step].copy(), log_weight[:count:step] + np.float32(math.log(step))


def resample_to(log_value: Array, count: float, least: float = float(LOWEST)) -> tuple[Array, Array, float]:
    """`resample` at the threshold of `threshold_keeping`, which it returns too."""
    threshold = threshold_keeping(log_value, count, least)
    return *resample(log_value, threshold, OVERSHOOT * count), threshold


def threshold_keeping(log_value: Array, count: float, least: float = float(LOWEST)) -> float:
    """The threshold at which `resample` keeps about `count` items, or `least` if that keeps fewer."""
    return _solve_threshold(log_value.astype(np.float32, copy=False), float(count), float(least))


@finite_kernel
def _comb(log_value: Array, threshold: float, kept: Array, chance: Array, log_weight: Array) -> int:
    """Keeps an item wherever the running sum of the chances passes a whole number and a half."""
    level, whole = np.float32(threshold), np.float32(1 << _CHANCE_BITS)
    for i in range(len(log_value)):
        chance[i] = np.int32(exp_negative(min(log_value[i] - level, np.float32(0))) * whole)
    credit = 1 << (_CHANCE_BITS - 1)
    for i in range(len(log_value)):
        kept[np.uint64(credit >> _CHANCE_BITS)] = i
        credit += chance[i]
    count = credit >> _CHANCE_BITS
    for k in range(count):
        log_weight[k] = max(level - log_value[kept[k]], np.float32(0))
    return count


@finite_kernel
def _solve_threshold(log_value: Array, count: float, least: float) -> float:
    """Newton's method on the log of the number kept, within a bracket. It takes a few passes, and no sort."""
    if len(log_value) <= count:
        return least
    largest = LOWEST
    for i in range(len(log_value)):
        largest = log_value[i] if log_value[i] > largest else largest
    top = float(largest)
    low, high = least, top + math.log(len(log_value) / count)
    threshold, is_bracketed = max(top - math.log(count), least), False
    for _ in range(_MAX_STEPS):
        level, kept, certain = np.float32(threshold), np.float32(0), np.float32(0)
        for i in range(len(log_value)):
            kept += exp_negative(min(log_value[i] - level, np.float32(0)))
            certain += np.float32(1) if log_value[i] >= level else np.float32(0)
        excess = math.log(kept / count)
        if abs(kept - count) <= COUNT_TOLERANCE * count or (excess < 0 and threshold <= least):
            return threshold
        if excess > 0:
            low, is_bracketed = threshold, True
        else:
            high = threshold
        # Across a gap in the values the slope is 0. The step then only multiplies the distance from the top.
        longest = 3 * abs(top - threshold) + 1
        slope = max(float((kept - certain) / kept), abs(excess) / longest)
        threshold = max(threshold + excess / slope, least)
        if is_bracketed and not low < threshold < high:
            threshold = (low + high) / 2
        if is_bracketed and np.float32(low) == np.float32(threshold):
            break
    return low
