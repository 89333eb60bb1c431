"""95% confidence intervals."""

import math

import numpy as np

from jodest.calibration.schemas import Interval
from jodest.core import Array

Z = 1.96


def rounded(value: float) -> float:
    """Monte Carlo figures have no more than five good digits, and the rest would only fill the page."""
    return float(f"{value:.5g}")


def rounded_up(value: float, digits: int = 2) -> float:
    """For a bound in a message, so that asking for the printed value works."""
    step = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return rounded(math.ceil(value / step - 1e-9) * step)


def _interval(value: float, low: float, high: float) -> Interval:
    return Interval(value=rounded(value), low=rounded(max(low, 0.0)), high=rounded(high))


def proportion(rate: float, trials: float) -> Interval:
    """Wilson's score interval, which stays honest at 0 and 1."""
    rate, pull = min(rate, 1.0), Z**2 / trials
    centre = (rate + pull / 2) / (1 + pull)
    half = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return _interval(rate, centre - half if rate else 0.0, min(centre + half, 1.0))


def share(events: Array) -> Interval:
    """The share of the trials in which the event happened."""
    return proportion(float(events.mean()), len(events))


def mean(values: Array) -> Interval | None:
    """By the normal approximation. None for fewer than two values."""
    if len(values) < 2:
        return None
    centre = float(values.mean(dtype=np.float64))
    half = Z * float(values.std(ddof=1, dtype=np.float64)) / math.sqrt(len(values))
    return _interval(centre, centre - half, centre + half)


def ratio_of_means(above: Array, below: Array) -> Interval | None:
    """For paired values, by the delta method."""
    if len(above) < 2 or not below.any():
        return None
    scale = float(below.mean(dtype=np.float64))
    ratio = float(above.mean(dtype=np.float64)) / scale
    residuals = above - ratio * below.astype(np.float64)
    half = Z * float(residuals.std(ddof=1)) / math.sqrt(len(above)) / scale
    return _interval(ratio, ratio - half, ratio + half)
