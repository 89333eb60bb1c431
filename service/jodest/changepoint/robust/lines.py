"""Piecewise-linear segmentation of a series' block means: the few straight lines that its plot shows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jodest.changepoint import segmentation
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.preprocessing import TINY, detrend, lag_coefficient
from jodest.core import Array, Floats

_VISIBLE_SHARE = 0.04
"""Of the squares about one straight line, what a slope change must explain. A smooth curve needs ever more
lines as its noise falls, and this is what stops them at the two or three that a person would draw."""
_CURVED, _CURVED_SHARE, _PLOT_SHARE = 0.5, 0.1, 1e-3
"""Where the residuals are this smooth, lines only approximate a curve. A break must then explain a tenth of
the squares about one line, and a thousandth of those about the mean, which is about a hundredth of the plot's
height."""
_CANDIDATES = 16
_LEAST_GAIN = 4.0
BREAK_PENALTY = 4.5
"""The log evidence that a break pays for its new level and slope, beside log n for its location."""
_SHORT = 75.0
"""Over n, a further penalty: a random walk of a few dozen values often looks like three lines."""
_JOINED = 1.3
"""Two lines are taken to meet unless that leaves this many times the squares, or more than chance would."""
_FEWEST_INDEPENDENT = 8.0
_LEAST_SHARE = 1e-12
"""Of the squares. It keeps the likelihood of an exact fit finite."""


class Lines(NamedTuple):
    """The lines of a batch."""

    edges: Array
    gains: Floats
    """For each edge: the log-likelihood that it adds, or 0 unless it is a break that the plot shows."""
    slopes: Floats
    """(batch, block): that of each block's line."""
    residuals: Floats

    def breaks(self) -> Array:
        """How many each row has."""
        return np.bincount(self.edges // (self.slopes.shape[1] + 1)) - 2

    def log_evidence(self, floor: Floats) -> Floats:
        """log m by Schwarz's criterion in AR(1) noise, on `regression`'s scale. One break is left to that."""
        n, residuals = self.residuals.shape[1], self.residuals
        squares = np.vecdot(residuals, residuals) + n * floor[:, 0]
        innovations = squares - np.maximum(np.vecdot(residuals[:, 1:], residuals[:, :-1]), 0.0) ** 2 / squares
        penalty = (
            self.breaks() * (np.log(n) + BREAK_PENALTY) + 0.5 * np.log(n) + BREAK_PENALTY + 1.5 + _SHORT / n
        )
        return np.where(self.breaks() > 1, -(n - 1) / 2 * np.log(innovations) - penalty, -np.inf)


def _moments(sums: Floats, count: Array | int) -> tuple[Floats, Floats, Floats, Floats]:
    """A segment's mean, mean time, slope, and Σ(t − t̄)², from its sums of y, t·y, t and t²."""
    mean, centre = sums[..., 0] / count, sums[..., 2] / count
    spread = np.maximum(sums[..., 3] - centre * sums[..., 2], 1e-9)
    return mean, centre, (sums[..., 1] - centre * sums[..., 0]) / spread, spread


def _log_likelihood(sums: Floats, count: Array | int) -> Floats:
    mean, _, slope, spread = _moments(sums, count)
    return np.asarray((mean * mean * count + slope * slope * spread) / 2)


def _prefix_sums(rows: Floats, time: Floats) -> Floats:
    return segmentation.prefix_sums(
        np.stack(np.broadcast_arrays(rows, rows * time, time, time * time), axis=-1)
    )


def fit_lines(rows: Floats, floor: Floats, time: Floats | None = None) -> Lines:
    """A break is kept where it is a jump, or is both visible and more than noise."""
    count, n = rows.shape
    time = np.arange(n) - n / 2 if time is None else time - time[n // 2]
    sums, least = _prefix_sums(rows, time), segmentation.threshold(n, 1.0) + _LEAST_GAIN
    flat, explained = sums.reshape(-1, 4), segmentation.likelihood_gain(sums, _log_likelihood)
    between = np.r_[time[0], (time[1:] + time[:-1]) / 2, time[-1]]
    gaps = np.maximum(np.r_[1.0, np.diff(time), 1.0] / np.median(np.diff(time)), 1.0)

    def fitted(edges: Array) -> tuple[Floats, Floats]:
        lengths = np.diff(edges) * (np.diff(edges // (n + 1)) == 0)
        moments = _moments(np.diff(flat[edges], axis=0), np.diff(edges))[:3]
        mean, centre, slope = (np.repeat(moment, lengths).reshape(count, n) for moment in moments)
        return slope, rows - mean - slope * (time - centre)

    about_one = fitted(segmentation.with_ends(np.empty(0, np.int64), sums))[1]
    visible = _VISIBLE_SHARE * (np.vecdot(about_one, about_one) + n * floor[:, 0]) / 2

    def tests(residuals: Floats, edges: Array) -> Callable[[Array, Array, Array], tuple[Floats, Floats]]:
        """The gains of a break and of its jump, in noise with the residuals' long-run variance."""
        parameters = 2 * (np.bincount(edges // (n + 1)) - 1)
        variance = np.vecdot(residuals, residuals) / np.maximum(n - parameters, 1) + floor[:, 0]
        phi = np.minimum(np.maximum(lag_coefficient(residuals), 0.0), 1 - 1 / n)
        long_run = variance * (1 + phi) / (1 - phi)

        def gains(start: Array, split: Array, stop: Array) -> tuple[Floats, Floats]:
            row, at = np.divmod(split, n + 1)
            first, last = np.array([start, split]), np.array([split, stop])
            mean, centre, slope, spread = _moments(flat[last] - flat[first], last - first)
            ends = mean + slope * (between[at] - centre)
            error = (1 / (last - first) + (between[at] - centre) ** 2 / spread).sum(axis=0) * long_run[row]
            error += 2 * variance[row] * (phi[row] - phi[row] ** gaps[at])
            return explained(start, split, stop) / long_run[row], (ends[1] - ends[0]) ** 2 / (2 * error)

        return gains

    def fit(edges: Array) -> tuple[segmentation.Gain, segmentation.Gain]:
        gains = tests(residuals := fitted(edges)[1], edges)
        # Smooth residuals leave few independent locations to choose from.
        needed = _LEAST_GAIN + np.log(n) * (1 - np.maximum(lag_coefficient(residuals), 0.0))

        def gain(start: Array, split: Array, stop: Array) -> Floats:
            (whole, jump), shown = (
                gains(start, split, stop),
                explained(start, split, stop) / visible[split // (n + 1)],
            )
            return np.asarray(np.maximum(least * np.minimum(whole / needed[split // (n + 1)], shown), jump))

        return gain, explained

    width = max(n // _CANDIDATES, priors.SHORTEST_SEGMENT)
    grid = np.arange(width, n - priors.SHORTEST_SEGMENT + 1, width) + (n + 1) * np.arange(count)[:, None]
    edges = segmentation.with_ends(grid.ravel(), sums)
    for _ in range(2):  # Or two breaks on either side of a corner might each seem needed.
        edges = segmentation.relocate(edges, n, explained, priors.SHORTEST_SEGMENT)
    edges, _ = segmentation.search(edges, n, fit, least, priors.SHORTEST_SEGMENT)
    at, (slopes, residuals) = segmentation.changes_of(edges, n), fitted(edges)
    gains, sides = np.zeros(len(edges)), (edges[at - 1], edges[at], edges[at + 1])
    in_plot = np.maximum(_PLOT_SHARE * n / 2 * rows.var(axis=1), _CURVED_SHARE / _VISIBLE_SHARE * visible)
    shown = (
        explained(*sides)
        > np.where(lag_coefficient(residuals) > _CURVED, in_plot, visible)[edges[at] // (n + 1)]
    )
    gains[at] = tests(residuals, edges)(*sides)[0] * shown
    return Lines(edges, gains, slopes, residuals)


def one_break(y: Floats) -> tuple[Floats, str]:
    """log L of a break before each value from the second on, and its kind.

    The likelihood counts only as many values as are independent, given what the two lines leave.
    """
    n, residuals = len(y), detrend(y)
    total, time = residuals @ residuals + TINY, np.arange(n, dtype=np.float64) - (n - 1) / 2
    splits = np.arange(priors.SHORTEST_SEGMENT, n - priors.SHORTEST_SEGMENT + 1)
    gain = segmentation.likelihood_gain(_prefix_sums(residuals[None], time), _log_likelihood)
    left, kind = 1 - 2 * gain(np.array(0), splits, np.array(n)) / total, "level_and_slope"
    split = splits[left.argmin()]
    phi = max(float(lag_coefficient(np.r_[detrend(y[:split]), detrend(y[split:])])), 0.0)

    # The hinge is 1, 2, … from the split on.
    scores, m = np.cumsum(np.cumsum(residuals[::-1]))[::-1][splits], n - splits
    norms = m * (m + 1) * splits * (splits - 1) * (2 * m * splits + splits - m + 1) / (6 * n * (n * n - 1))
    joined, independent = 1 - scores**2 / norms / total, max(n * (1 - phi) / (1 + phi), _FEWEST_INDEPENDENT)
    beyond_chance = np.exp(2 * (np.log(n) + _LEAST_GAIN) / independent)
    if joined.min() < min(_JOINED, beyond_chance) * max(left.min(), _LEAST_SHARE):
        left, kind = joined, "slope"
    log_ratios = np.full(n - 1, -np.inf)
    log_ratios[splits - 1] = -independent / 2 * np.log(np.maximum(left, _LEAST_SHARE))
    return log_ratios, kind
