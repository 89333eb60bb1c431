"""Readies a user's series for scoring: cycles out, and gaps closed."""

from typing import NamedTuple

import numpy as np

from jodest.changepoint.robust.cleaning import despike, rounding_variance
from jodest.changepoint.robust.filters import accumulate, fit_line, lag_coefficient
from jodest.changepoint.robust.scoring import score
from jodest.changepoint.robust.seasons import seasonal_part
from jodest.changepoint.robust.waves import wavy_part
from jodest.core import Array, Floats

# No real cycle repeats exactly, and a plot hides a change that is small beside it.
_UNEXPLAINED_SHARE = 0.1
_FEWEST_SWITCHINGS = 7


class Acyclic(NamedTuple):
    values: Floats
    period: float | None = None
    """Of the strongest cycle, in samples."""
    least_noise: float = 0.0


def remove_cycles(values: Floats, positions: Array | None) -> Acyclic:
    time = None if positions is None else positions - positions[0]
    if time is not None and time[-1] > 3 * len(values):
        return Acyclic(values)
    adjusted, strongest, period = values, 0.0, None
    for find in (seasonal_part, wavy_part):
        if found := find(adjusted if time is None else np.interp(np.arange(time[-1] + 1), time, adjusted)):
            part, cycle = found
            adjusted = adjusted - (part if time is None else part[time])
            if (size := float(np.sqrt(part @ part / len(part)))) > strongest:
                strongest, period = size, cycle
    if period is None or _is_few_steps(values, period):
        return Acyclic(values)
    return Acyclic(adjusted, period, _UNEXPLAINED_SHARE * strongest)


def _is_few_steps(values: Floats, period: float) -> bool:
    """A few evenly spaced steps make a cycle too, but a plot shows them as changes."""
    if len(values) > _FEWEST_SWITCHINGS * period:
        return False
    # A staircase can follow a smooth cycle too, but gains far less than this on each value.
    scores = score(values[None])
    return bool(scores.staircase[0] and scores.log_ratio[0] > 0.05 * scores.blocks.size)


def close_gaps(values: Floats, positions: Array | None) -> Floats:
    """An evenly spaced series with the same innovations, so that drift across a gap is no step."""
    if positions is None or positions[-1] - positions[0] == len(positions) - 1:
        return values
    gaps = np.diff(positions)
    slope = np.median(np.diff(values) / gaps)
    level = (values - slope * (positions - positions[0]))[None]
    more, residuals = fit_line(despike(level, rounding_variance(values[None])[0], True)[0], positions)
    phi = float(np.clip(lag_coefficient(residuals), 0.0, 0.9999))
    scale = np.sqrt((1 - phi**2) / (1 - phi ** (2.0 * gaps)))
    closed = np.r_[residuals[0], (residuals[1:] - phi**gaps * residuals[:-1]) * scale][None]
    accumulate(closed, np.array([phi]))
    return np.asarray(closed[0] + (slope + more) * np.arange(len(values)))
