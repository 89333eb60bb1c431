"""Checks of a series against its family's assumptions, made on the two sides of the estimated change.

Each check needs a departure that is both beyond chance and large enough to matter, so that clean data draw a
warning about once in a hundred series at any length.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from jodest.changepoint.sides import Side, Sides, summarise_sides
from jodest.core import Caveat, Floats

_USE_SERIES = "Use the `series` detector."
_CHANCE = 3.3
"""Standard errors that chance exceeds about once in a thousand times."""
_STEP_BY_CHANCE = 19.0
"""The z² that the best step in a side exceeds about as seldom."""

Divergence: TypeAlias = Callable[[float, float], float]
"""Kullback and Leibler's, of the law with the first mean from that with the second."""


def distinct(caveats: list[Caveat]) -> list[Caveat]:
    """One warning of each kind."""
    return list({caveat.code: caveat for caveat in caveats}.values())


def level_caveats(sides: Sides) -> list[Caveat]:
    return autocorrelation(sides) + outliers(sides) + further_changes(sides)


def _varied(sides: Sides) -> list[Side]:
    return [side for side in sides if side.size >= 4 and side.squares > 0]


def autocorrelation(sides: Sides) -> list[Caveat]:
    varied = _varied(sides)
    n = sum(side.size for side in varied)
    if not n:
        return []
    r = sum((side.size * side.lagged / side.squares + 1) for side in varied) / n
    # A low bar, since even mild autocorrelation multiplies the false alarms.
    if r < max(2.7 / math.sqrt(n), 0.03):
        return []
    message = (
        f"Neighbouring values are correlated ({min(r, 1):.2f}), so false alarms are more frequent than α."
    )
    return [Caveat("autocorrelation", f"{message} {_USE_SERIES}")]


def _limit(chance: float, degrees: float) -> float:
    """The square of Student's t that is as rare as a Gaussian z² of `chance` (Wallace's approximation)."""
    return degrees * math.expm1(min(chance * degrees / (degrees - 0.5) ** 2, 50.0))


def outliers(sides: Sides) -> list[Caveat]:
    """A value far outside the rest of its side. A side of one or two values is likely one itself."""
    n = sides[0].size + sides[1].size
    chance = 2 * math.log(n) + 8.5
    for side, other in (sides, sides[::-1]):
        if side.size >= 4:
            reach = max(float(side.values.max()) - side.mean, side.mean - float(side.values.min()))
            own = reach * reach * side.size / (side.size - 1)
            far = own * (side.size - 2) > _limit(chance, side.size - 2) * (side.squares - own) and own > 0
        else:
            far = side.size > 0 and (side.mean - other.mean) ** 2 > _limit(chance, n - 4) * other.variance
        if far:
            message = "Some values lie too far out for Gaussian noise, and can pass for a change."
            return [Caveat("outliers", f"{message} {_USE_SERIES}")]
    return []


def heavy_tails(squares: Sides) -> list[Caveat]:
    """Takes the squared deviations, whose variance is twice their squared mean for Gaussian noise."""
    varied = _varied(squares)
    n = sum(side.size for side in varied)
    if not n:
        return []
    excess = sum(side.squares / side.mean / side.mean for side in varied) / n - 2
    if excess < max(4 * math.sqrt(24 / n), 0.3):
        return []
    message = (
        f"The tails are heavier than Gaussian (excess kurtosis {excess:.1f}), which raises false alarms."
    )
    return [Caveat("outliers", f"{message} {_USE_SERIES}")]


def _steps_again(side: Side, chance: float) -> bool:
    degrees = side.size - 2
    return side.split_gain * degrees > _limit(chance, degrees) * (side.squares - side.split_gain)


def _deviance(side: Side, divergence: Divergence) -> float:
    parts = side.values[: side.split], side.values[side.split :]
    return 2 * sum(len(part) * divergence(float(part.mean()), side.mean) for part in parts)


def scale_divergence(mean: float, reference: float) -> float:
    """Between two exponential laws. Between two Gaussians of those variances it is half as large."""
    return mean / reference - 1 - math.log(max(mean / reference, 1e-300))


def count_divergence(mean: float, reference: float) -> float:
    """Between two Poisson laws."""
    return mean * math.log(max(mean / reference, 1e-300)) - mean + reference


def further_changes(sides: Sides, divergence: Divergence | None = None) -> list[Caveat]:
    """Skewed values need their law's `divergence` too: one large value at an end would pass for a step."""
    stepping = [side for side in _varied(sides) if _steps_again(side, _STEP_BY_CHANCE)]
    if not any(divergence is None or _deviance(side, divergence) > _STEP_BY_CHANCE for side in stepping):
        return []
    message = (
        "The series seems to change more than once, or to drift. Examine each side of this change on its "
        "own, or use the `series` detector."
    )
    return [Caveat("multiple_changes", message)]


def level_change(values: Floats) -> list[Caveat]:
    whole = summarise_sides(values, 0)[1]
    if not (whole.squares > 0 and _steps_again(whole, 25.0) and whole.split_gain > 0.05 * whole.squares):
        return []
    message = "The level changes, which can pass for a change in variance. Use `mean-shift` or `series`."
    return [Caveat("level_change", message)]


def unequal_spread(sides: Sides) -> list[Caveat]:
    if len(_varied(sides)) < 2:
        return []
    log_ratio = math.log(sides[1].variance) - math.log(sides[0].variance)
    error = math.sqrt(sum(2 / (side.size - 3) for side in sides))
    if abs(log_ratio) < max(_CHANCE * error, math.log(2)):
        return []
    message = "The spread differs between the two sides. Use `variance-shift` or `series`."
    return [Caveat("unequal_spread", message)]


def overdispersion(sides: Sides, variances: Sequence[float]) -> list[Caveat]:
    """Pearson's statistic against the variance that the law gives each side."""
    pairs = [(side, variance) for side, variance in zip(sides, variances, strict=True) if variance > 0]
    degrees = sum(side.size - 1 for side, _ in pairs)
    if degrees < 1:
        return []
    ratio = sum(side.squares / variance for side, variance in pairs) / degrees
    # Wilson and Hilferty's cube root, with room for laws whose tails are longer than Gaussian.
    if ratio < max((1 + _CHANCE * math.sqrt(1 / (3 * degrees))) ** 3, 1.1):
        return []
    message = f"The variance is {ratio:.1f} times what this family allows, which raises false alarms."
    return [Caveat("overdispersion", f"{message} {_USE_SERIES}")]


def law_mismatch(sides: Sides, laws: Sequence[tuple[float | None, float | None]]) -> list[Caveat]:
    """Compares each side with the mean and variance that the definition gives it."""
    for name, side, (mean, variance) in zip(("before", "after"), sides, laws, strict=True):
        if side.size < 20:
            continue
        scale = variance or side.variance
        wrong_mean = mean is not None and 0 < 25 * scale < side.size * (side.mean - mean) ** 2
        bound = math.exp(5 * math.sqrt(2 / side.size))
        if wrong_mean or (variance and not 1 / bound < side.variance / variance < bound):
            message = (
                f"The values {name} the change do not follow the law given. Correct it, or leave it out."
            )
            return [Caveat("law_mismatch", message)]
    return []
