"""A change in spread: the innovations' sizes, capped, as Gamma variables whose scale may change."""

import numpy as np

from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.cleaning import quantile, sampled
from jodest.changepoint.robust.filters import block_means, detrend, lag_coefficient
from jodest.core import Floats

# The Gamma shape that matches |innovation|: Gaussian noise would allow 1.75, and heavy tails need less.
_SHAPE = 1.4
# However long its blocks, a change in spread of a few percent is none that a person would see.
_LARGEST_SHAPE = 40.0


def spread_log_ratios(rows: Floats, floor: Floats, width: int) -> Floats:
    """log L(X|τ) at the start of each block; −∞ too near the ends."""
    sizes = _innovation_sizes(rows, floor)
    if width > 1:
        sizes = block_means(sizes, width)
    sizes /= sizes.mean(axis=1, keepdims=True)
    shape = _shape(sizes, width)
    inside = gamma_log_ratios(shape, shape * sizes, priors.SPREAD_SHAPE, 1, sizes.shape[1])
    log_ratios = np.full(sizes.shape, -np.inf)
    first, last = priors.SHORTEST_SEGMENT, sizes.shape[1] - priors.SHORTEST_SEGMENT
    log_ratios[:, first : last + 1] = inside[:, first - 1 : last]
    return log_ratios


def _innovation_sizes(rows: Floats, floor: Floats) -> Floats:
    residuals, at = detrend(rows), sampled(rows.shape[1])
    sizes = np.empty(rows.shape)
    np.multiply(residuals[:, :-1], -lag_coefficient(residuals)[:, None], out=sizes[:, 1:])
    sizes[:, 1:] += residuals[:, 1:]
    sizes[:, 0] = sizes[:, 1]  # The first has no past to be predicted from.
    sizes -= quantile(sizes[:, at], 0.5)
    sizes *= sizes
    sizes += floor
    np.minimum(sizes, 9 * quantile(sizes[:, at], 0.8), out=sizes)
    return np.sqrt(sizes, out=sizes)


def _shape(sizes: Floats, width: int) -> Floats:
    """Four fifths of the shape that neighbours show, since a change hardly moves their differences."""
    early, late = sizes[:, :-1], sizes[:, 1:]
    if width == 1:  # Sizes of mean 1 have the variance 1/k.
        shape = 2 / (np.mean((late - early) ** 2, axis=1, keepdims=True) + 1e-9)
    else:  # The mean of ((a − b)/(a + b))² is 1/(2k + 1), whatever the scale.
        shape = 0.5 / (np.mean(((late - early) / (late + early)) ** 2, axis=1, keepdims=True) + 1e-9) - 0.5
    return np.asarray(np.clip(0.8 * shape, 0.1, min(width * _SHAPE, _LARGEST_SHAPE)))
