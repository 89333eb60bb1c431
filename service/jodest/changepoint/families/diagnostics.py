"""Checks of a series against its family's assumptions, made on the segments between its changes.

Each check needs a departure that is both beyond chance and large enough to matter, so that clean data draw a
warning about once in a hundred series at any length.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from jodest._jit import kernel
from jodest.core import Caveat, Floats

_USE_SERIES = "Use the `series` detector."
_CHANCE = 3.3
"""Standard errors that chance exceeds about once in a thousand times."""
_CORRELATION_CHANCE, _LEAST_CORRELATION = 2.7, 0.03
"""A low bar, since even mild autocorrelation multiplies the false alarms."""
_OUTLIER_CHANCE = 8.5
"""Added to 2·log n, it gives the z² that the furthest of n values exceeds a few times in a thousand."""
_KURTOSIS_CHANCE, _LEAST_KURTOSIS = 4.0, 0.3
_STEP_WORTH_A_SEARCH = 18.0
"""The z² that the best step in a segment exceeds a few times in a thousand."""
_LEVEL_CHANCE, _LEAST_LEVEL_SHARE = 25.0, 0.05
_LEAST_LOG_RATIO, _LEAST_DISPERSION = math.log(2.0), 1.1
_MISMATCH_CHANCE, _FEWEST_COMPARED = 5.0, 20
_FEWEST_VARIED = 4
_RUNS = 256


class Summary(NamedTuple):
    """The few sums that describe a segment."""

    size: int
    mean: float = 0.0
    squares: float = 0.0
    variance: float = 0.0
    """The unbiased estimate."""
    lagged: float = 0.0
    """Σ (x_t − mean)(x_{t+1} − mean)."""
    step: float = 0.0
    """The most that a step within it takes off `squares`."""
    reach: float = 0.0
    """The distance of the furthest value from the mean."""


Summaries: TypeAlias = Sequence[Summary]


@kernel
def _summarise(values: Floats, first: int, stop: int) -> tuple[int, float, float, float, float, float, float]:
    """A step is tried only between runs, so that a long segment's sums vectorise."""
    x = values[first:stop]
    n, pivot, offset = len(x), x[0], 0.0
    for i in range(n):
        offset += x[i] - pivot
    offset /= n
    running = step = lagged = 0.0
    stride = n // _RUNS + 1
    for start in range(0, n - stride, stride):
        run, k = x[start : start + stride], start + stride
        for i in range(stride):
            running += run[i] - pivot - offset
        step = max(step, running * running * n / (k * (n - k)))
    last = x[n - 1] - pivot - offset
    # Sizes are ordered as their bits are, and only a maximum of integers vectorises.
    later, squares, bits = x[1:], last * last, np.float64(abs(last)).view(np.int64)
    for i in range(n - 1):
        own = x[i] - pivot - offset
        squares += own * own
        lagged += own * (later[i] - pivot - offset)
        bits = max(bits, np.float64(abs(own)).view(np.int64))
    return n, pivot + offset, squares, squares / max(n - 1, 1), lagged, step, np.int64(bits).view(np.float64)


def summarise(values: Floats, edges: Sequence[int]) -> list[Summary]:
    """One summary for each segment, empty ones included."""
    return [
        Summary._make(_summarise(values, start, stop)) if stop > start else Summary(0)
        for start, stop in pairwise(edges)
    ]


def pooled_variance(segments: Summaries) -> float:
    """The unbiased estimate of a variance that the segments share."""
    squares, degrees = 0.0, 0
    for part in segments:
        squares, degrees = squares + part.squares, degrees + part.size - 1
    return squares / max(degrees, 1)


def _is_varied(part: Summary) -> bool:
    return part.size >= _FEWEST_VARIED and part.squares > 0


def _limit(chance: float, degrees: float) -> float:
    """The square of Student's t that is as rare as a Gaussian z² of `chance` (Wallace's approximation)."""
    return degrees * math.expm1(min(chance * degrees / (degrees - 0.5) ** 2, 50.0))


def _stands_out(explained: float, segment: Summary, chance: float) -> bool:
    """Student's test of one parameter that takes `explained` off the segment's squares."""
    score, left = explained * (segment.size - 2), segment.squares - explained
    # Student's limit is above the Gaussian one, which settles nearly every case.
    return score > max(chance * left, 0.0) and score > _limit(chance, segment.size - 2) * left


def unsettled(segments: Summaries, warnings: Sequence[Caveat]) -> bool:
    """Whether a search for more changes could find any: a few leave a step, and many leave the
    autocorrelation that `warnings` then hold."""
    for part in segments:
        if _stands_out(part.step, part, _STEP_WORTH_A_SEARCH) and _is_varied(part):
            return True
    return bool(warnings) and any(warning.code == "autocorrelation" for warning in warnings)


def autocorrelation(segments: Summaries) -> list[Caveat]:
    """The lag-one correlation, corrected for the bias that each segment's own mean gives it."""
    n, total = 0, 0.0
    for part in segments:
        if _is_varied(part):
            n, total = n + part.size, total + part.size * part.lagged / part.squares + 1
    if not n or total < _CORRELATION_CHANCE * math.sqrt(n) or total < _LEAST_CORRELATION * n:
        return []
    r = min(total / n, 1)
    message = f"Neighbouring values are correlated ({r:.2f}), so false alarms are more frequent than α."
    return [Caveat("autocorrelation", f"{message} {_USE_SERIES}")]


def outliers(segments: Summaries) -> list[Caveat]:
    """A value far outside the rest of its segment. A segment of a few values is likely one itself."""
    n = sum([part.size for part in segments])
    chance = 2 * math.log(n) + _OUTLIER_CHANCE
    for part in segments:
        if part.size >= _FEWEST_VARIED:
            far = _stands_out(part.reach**2 * part.size / (part.size - 1), part, chance)
        else:
            largest = max(segments, key=lambda other: other.size)
            far = part.size > 0 and (part.mean - largest.mean) ** 2 > _limit(chance, n - 4) * largest.variance
        if far:
            message = "Some values lie too far out for Gaussian noise, and can pass for a change."
            return [Caveat("outliers", f"{message} {_USE_SERIES}")]
    return []


def heavy_tails(squares: Summaries) -> list[Caveat]:
    """Takes the squared deviations, whose variance is twice their squared mean for Gaussian noise."""
    n, total = 0, 0.0
    for part in filter(_is_varied, squares):
        n, total = n + part.size, total + part.squares / part.mean / part.mean
    if not n or (excess := total / n - 2) < max(_KURTOSIS_CHANCE * math.sqrt(24 / n), _LEAST_KURTOSIS):
        return []
    message = (
        f"The tails are heavier than Gaussian (excess kurtosis {excess:.1f}), which raises false alarms."
    )
    return [Caveat("outliers", f"{message} {_USE_SERIES}")]


def level_change(whole: Summary) -> list[Caveat]:
    """A step in the mean, for a family that takes the mean to be constant."""
    if not (
        whole.step > _LEAST_LEVEL_SHARE * whole.squares and _stands_out(whole.step, whole, _LEVEL_CHANCE)
    ):
        return []
    message = "The level changes, which can pass for a change in variance. Use `mean-shift` or `series`."
    return [Caveat("level_change", message)]


def unequal_variance(segments: Summaries) -> list[Caveat]:
    """Compares neighbouring segments, and asks more of each pair where there are many."""
    varied = list(filter(_is_varied, segments))
    for before, after in pairwise(varied):
        if (log_ratio := abs(math.log(after.variance) - math.log(before.variance))) < _LEAST_LOG_RATIO:
            continue
        chance = _CHANCE**2 + 2 * math.log(len(varied) - 1)
        if log_ratio**2 >= chance * (2 / (before.size - 3) + 2 / (after.size - 3)):
            message = "The variance differs between the segments. Use `variance-shift` or `series`."
            return [Caveat("unequal_spread", message)]
    return []


def overdispersion(segments: Summaries, variance_at: Callable[[float], float]) -> list[Caveat]:
    """Pearson's statistic against the variance that the family has at each segment's mean."""
    degrees, total = 0, 0.0
    for part in segments:
        if (variance := variance_at(part.mean)) > 0:
            degrees, total = degrees + part.size - 1, total + part.squares / variance
    if degrees < 1:
        return []
    ratio = total / degrees
    # Wilson and Hilferty's cube root, with room for distributions whose tails are longer than Gaussian.
    if ratio < max((1 + _CHANCE * math.sqrt(1 / (3 * degrees))) ** 3, _LEAST_DISPERSION):
        return []
    message = f"The variance is {ratio:.1f} times what this family allows, which raises false alarms."
    return [Caveat("overdispersion", f"{message} {_USE_SERIES}")]


def law_mismatch(segments: Summaries, laws: Sequence[tuple[float | None, float | None]]) -> list[Caveat]:
    """Compares each segment with the mean and variance that the definition gives it."""
    for index, (part, (mean, variance)) in enumerate(zip(segments, laws, strict=True)):
        if part.size < _FEWEST_COMPARED:
            continue
        limit = _MISMATCH_CHANCE**2 * (variance or part.variance)
        wrong_mean = mean is not None and 0 < limit < part.size * (part.mean - mean) ** 2
        bound = math.exp(_MISMATCH_CHANCE * math.sqrt(2 / part.size))
        if wrong_mean or (variance and not 1 / bound < part.variance / variance < bound):
            message = (
                f"The values {'after' if index else 'before'} the change do not follow the distribution "
                "given. Correct it, or leave it out."
            )
            return [Caveat("law_mismatch", message)]
    return []
