"""Lines, blocks and AR(1) filters, along the last axis."""

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Floats


def fit_line(rows: Floats, time: Array | None = None) -> tuple[Floats, Floats]:
    """The least-squares slope, and what the line leaves."""
    n = rows.shape[-1]
    offsets = np.arange((1 - n) / 2, n / 2) if time is None else time - time.mean()
    residuals = rows - rows.mean(axis=-1, keepdims=True)
    slope = residuals @ offsets / max(offsets @ offsets, 0.5)
    residuals -= slope[..., None] * offsets
    return slope, residuals


def detrend(rows: Floats) -> Floats:
    return fit_line(rows)[1]


def block_means(rows: Floats, width: int) -> Floats:
    """The last block also takes what is left over."""
    starts = np.arange(rows.shape[-1] // width) * width
    return np.asarray(np.add.reduceat(rows, starts, axis=-1) / np.diff(starts, append=rows.shape[-1]))


def lag_coefficient(residuals: Floats) -> Floats:
    """Burg's estimate of φ, which stays within ±1."""
    early, late = residuals[..., :-1], residuals[..., 1:]
    return np.asarray(2 * np.vecdot(early, late) / (np.vecdot(early, early) + np.vecdot(late, late) + 1e-300))


def whiten(rows: Floats, coefficient: Floats) -> Floats:
    """e_t = x_t − φ·x_{t−1}, the first value scaled to the same variance."""
    first = np.sqrt(1 - coefficient**2) * rows[..., :1]
    return np.concatenate([first, rows[..., 1:] - coefficient * rows[..., :-1]], axis=-1)


@kernel
def accumulate(innovations: Floats, coefficients: Floats) -> None:
    """x_t = φ·x_{t−1} + e_t, in place, for a batch."""
    for row in range(len(innovations)):
        for t in range(1, innovations.shape[1]):
            innovations[row, t] += coefficients[row] * innovations[row, t - 1]
