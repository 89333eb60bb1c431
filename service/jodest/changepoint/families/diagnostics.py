"""Checks of a series against its family's assumptions, made on the segments between its changes.

Each check needs a departure that is both beyond chance and large enough to matter, so that clean data draw a
warning about once in a hundred series at any length.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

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
_LEAST_VARIANCE_RATIO, _LEAST_DISPERSION = 2.0, 1.1
_MISMATCH_CHANCE, _FEWEST_COMPARED = 5.0, 20
_FEWEST_VARIED = 4
_RUNS = 256


class Summary(NamedTuple):
    """The few sums that describe a segment."""

    values: Floats
    mean: float
    squares: float
    lagged: float
    """Σ (x_t − mean)(x_{t+1} − mean)."""
    step: float
    """The most that a step within it takes off `squares`."""

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.values)

    @property
    def variance(self) -> float:
        """The unbiased estimate."""
        return self.squares / max(self.size - 1, 1)


Summaries: TypeAlias = Sequence[Summary]


@kernel
def _summarise(x: Floats) -> tuple[float, float, float, float]:
    """Works in runs, whose sums vectorise; a step is tried only between runs."""
    n, pivot, offset = len(x), x[0], 0.0
    for i in range(n):
        offset += x[i] - pivot
    offset /= n
    squares = lagged = running = step = 0.0
    stride = n // _RUNS + 1
    for start in range(0, n, stride):
        run = x[start : start + stride]
        for i in range(len(run)):
            running += run[i] - pivot - offset
        k = start + len(run)
        if k < n:
            step = max(step, running * running * n / (k * (n - k)))
    later = x[1:]
    for i in range(n - 1):
        squares += (x[i] - pivot - offset) ** 2
        lagged += (x[i] - pivot - offset) * (later[i] - pivot - offset)
    return pivot + offset, squares + (x[n - 1] - pivot - offset) ** 2, lagged, step


def summarise(values: Floats, edges: Sequence[int]) -> list[Summary]:
    """One summary for each segment, empty ones included."""
    parts = (values[start:stop] for start, stop in pairwise(edges))
    return [Summary(part, *(_summarise(part) if len(part) else (0.0, 0.0, 0.0, 0.0))) for part in parts]


def pooled_variance(segments: Summaries) -> float:
    """The unbiased estimate of a variance that the segments share."""
    return sum(part.squares for part in segments) / max(sum(part.size - 1 for part in segments), 1)


def _varied(segments: Summaries) -> list[Summary]:
    return [part for part in segments if part.size >= _FEWEST_VARIED and part.squares > 0]


def _limit(chance: float, degrees: float) -> float:
    """The square of Student's t that is as rare as a Gaussian z² of `chance` (Wallace's approximation)."""
    return degrees * math.expm1(min(chance * degrees / (degrees - 0.5) ** 2, 50.0))


def _steps(segment: Summary, chance: float) -> bool:
    degrees = segment.size - 2
    return segment.step * degrees > _limit(chance, degrees) * (segment.squares - segment.step)


def unsettled(segments: Summaries) -> bool:
    """Whether a search for more changes could find any: a few leave a step, and many autocorrelation."""
    stepping = any(_steps(part, _STEP_WORTH_A_SEARCH) for part in _varied(segments))
    return stepping or bool(autocorrelation(segments))


def autocorrelation(segments: Summaries) -> list[Caveat]:
    """The lag-one correlation, corrected for the bias that each segment's own mean gives it."""
    varied = _varied(segments)
    if not (n := sum(part.size for part in varied)):
        return []
    r = sum((part.size * part.lagged / part.squares + 1) for part in varied) / n
    if r < max(_CORRELATION_CHANCE / math.sqrt(n), _LEAST_CORRELATION):
        return []
    message = (
        f"Neighbouring values are correlated ({min(r, 1):.2f}), so false alarms are more frequent than α."
    )
    return [Caveat("autocorrelation", f"{message} {_USE_SERIES}")]


def outliers(segments: Summaries) -> list[Caveat]:
    """A value far outside the rest of its segment. A segment of a few values is likely one itself."""
    n = sum(part.size for part in segments)
    chance, largest = 2 * math.log(n) + _OUTLIER_CHANCE, max(segments, key=lambda part: part.size)
    for part in segments:
        if part.size >= _FEWEST_VARIED:
            reach = max(float(part.values.max()) - part.mean, part.mean - float(part.values.min()))
            own = reach * reach * part.size / (part.size - 1)
            far = own * (part.size - 2) > _limit(chance, part.size - 2) * (part.squares - own) and own > 0
        else:
            far = part.size > 0 and (part.mean - largest.mean) ** 2 > _limit(chance, n - 4) * largest.variance
        if far:
            message = "Some values lie too far out for Gaussian noise, and can pass for a change."
            return [Caveat("outliers", f"{message} {_USE_SERIES}")]
    return []


def heavy_tails(squares: Summaries) -> list[Caveat]:
    """Takes the squared deviations, whose variance is twice their squared mean for Gaussian noise."""
    varied = _varied(squares)
    if not (n := sum(part.size for part in varied)):
        return []
    excess = sum(part.squares / part.mean / part.mean for part in varied) / n - 2
    if excess < max(_KURTOSIS_CHANCE * math.sqrt(24 / n), _LEAST_KURTOSIS):
        return []
    message = (
        f"The tails are heavier than Gaussian (excess kurtosis {excess:.1f}), which raises false alarms."
    )
    return [Caveat("outliers", f"{message} {_USE_SERIES}")]


def level_change(values: Floats) -> list[Caveat]:
    """A step in the mean, for a family that takes the mean to be constant."""
    (whole,) = summarise(values, (0, len(values)))
    if not (whole.step > _LEAST_LEVEL_SHARE * whole.squares and _steps(whole, _LEVEL_CHANCE)):
        return []
    message = "The level changes, which can pass for a change in variance. Use `mean-shift` or `series`."
    return [Caveat("level_change", message)]


def unequal_variance(segments: Summaries) -> list[Caveat]:
    """Compares neighbouring segments, and asks more of each pair where there are many."""
    pairs = list(pairwise(_varied(segments)))
    for before, after in pairs:
        log_ratio = math.log(after.variance) - math.log(before.variance)
        limit = (_CHANCE**2 + 2 * math.log(len(pairs))) * sum(2 / (part.size - 3) for part in (before, after))
        if abs(log_ratio) >= max(math.sqrt(limit), math.log(_LEAST_VARIANCE_RATIO)):
            message = "The variance differs between the segments. Use `variance-shift` or `series`."
            return [Caveat("unequal_spread", message)]
    return []


def overdispersion(segments: Summaries, variances: Sequence[float]) -> list[Caveat]:
    """Pearson's statistic against the variance that the family gives each segment."""
    pairs = [(part, variance) for part, variance in zip(segments, variances, strict=True) if variance > 0]
    degrees = sum(part.size - 1 for part, _ in pairs)
    if degrees < 1:
        return []
    ratio = sum(part.squares / variance for part, variance in pairs) / degrees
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
