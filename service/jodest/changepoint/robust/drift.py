"""Whether a level that drifts explains a series as well as the changes that were found in it.

The rival is the local level model, a random walk seen through white noise (Harvey, "Forecasting, Structural
Time Series Models and the Kalman Filter", 1989). The statistic's autoregressions do not cover it: the noise
hides the walk from one value to the next, and its slow wander then passes for steps. In the discrete cosine
transform its terms are independent, with variances σ²·(1 + q/(4·sin²(ω/2))), and so nearly are those of AR(1)
noise. Generalised least squares is then a weighted sum.
"""

import math
from functools import lru_cache

import numpy as np

from jodest.changepoint.robust.preprocessing import TINY, block_steps
from jodest.core import Array, Floats

_DRIFTS = np.geomspace(1e-4, 10, 11)
"""q: the variance of the walk's moves over that of the noise."""
_COEFFICIENTS = np.array([0.0, 0.2, 0.4, 0.6, 0.75])
"""φ of the stationary noises. Anything more persistent is a drift itself."""
_AS_WELL = 0.5
"""In log-likelihood: fits that differ by less than this are equally good."""
_CLEAR = 3.0
"""In log-likelihood: a change that gains this much beyond its penalty stands, even in a drift."""
_MOST_COLUMNS, _BLOCKS_PER_COLUMN = 24, 4
"""More changes than these allow would take long to fit, and would fit anything."""
_RIDGE = 1e-10
"""Of each column's squares. It keeps the fit finite for changes within one block, and for an exact series."""


def could_be_drift(blocks: Floats, edges: Array, steps: list[int], bends: list[int]) -> bool:
    """For the means of the blocks between `edges`, and the splits at which the level or the slope changes.

    True if a drift fits better than stationary noise and, by Schwarz's criterion, no worse than the changes
    do; or if one is there beside them, and leaves them in doubt.
    """
    count, changes = len(blocks), len({*steps, *bends})
    if not 0 < len(steps) + len(bends) <= min(_MOST_COLUMNS, count // _BLOCKS_PER_COLUMN):
        return False
    time = (edges[1:] + edges[:-1]) / 2
    hinges = np.maximum(time - np.array(bends)[:, None], 0)
    terms = cosine_transform(np.vstack([time, block_steps(edges, steps), hinges, blocks]))
    without, given = (log_likelihoods(each) for each in (terms[[0, -1]], terms))
    given -= changes * math.log(count / changes)
    (steady, drift), (changed, changed_in_drift) = (
        (each[: len(_COEFFICIENTS)].max(), each[len(_COEFFICIENTS) :].max()) for each in (without, given)
    )
    if drift > max(steady, changed - _AS_WELL):
        return True
    return bool(changed + _AS_WELL < changed_in_drift < drift + _CLEAR * changes and drift > steady)


def cosine_transform(rows: Floats) -> Floats:
    """Σ_t x_t·cos(ω(t + ½)) at ω = πk/n, for k from 1. Leaving k = 0 out integrates the level out."""
    n = rows.shape[1]
    spectra = np.fft.rfft(rows, 2 * n)[:, 1:n]
    return np.asarray((spectra * np.exp(-0.5j * np.pi * np.arange(1, n) / n)).real)


def log_likelihoods(terms: Floats) -> Floats:
    """Of the last row given the others, with σ at its best: in each stationary noise, then in each drift."""
    count = terms.shape[1]
    precisions, log_weights = _noises(count)
    gram = (terms * precisions[:, None]) @ terms.T
    diagonal = np.einsum("nii->ni", gram)
    diagonal += _RIDGE * diagonal + TINY
    return np.asarray(log_weights - count * np.log(np.linalg.cholesky(gram)[:, -1, -1]))


@lru_cache(16)
def _noises(count: int) -> tuple[Floats, Floats]:
    """The precision of each of so many terms in each noise, and what the noise adds to the log-likelihood.

    A φ that is not 0 pays Schwarz's penalty. A drift pays none, since it is only to be warned of.
    """
    cosines, phi = np.cos(np.pi * np.arange(1, count + 1) / (count + 1)), _COEFFICIENTS[:, None]
    precisions = np.vstack([1 + phi * (phi - 2 * cosines), 1 / (1 + _DRIFTS[:, None] / (2 - 2 * cosines))])
    penalties = np.r_[_COEFFICIENTS > 0, np.zeros(len(_DRIFTS))] * math.log(count) / 2
    return precisions, np.log(precisions).sum(axis=1) / 2 - penalties
