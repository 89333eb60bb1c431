"""Places a detected change: to the sample in a long series, and at the most evident of several."""

from dataclasses import dataclass

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.robust.scoring import MOST_BLOCKS, Scores, detrend, lag_coefficient, score
from jodest.core import Floats

_CONVINCING = 3.0
"""A log L that noise alone reaches a few times in a thousand."""
_ZOOM = 8
_MOST_BREAKS = 8
_VISIBLE_SHARE = 0.04
"""Of the squares about one straight line, what a break must explain to stand out in a plot."""
_NOWHERE = -1e4


@dataclass(frozen=True, slots=True)
class Place:
    log_posterior: Floats
    """Up to a constant, for τ = 1…n − 1."""
    kind: str

    @property
    def split(self) -> int:
        return int(self.log_posterior.argmax()) + 1

    def within(self, start: int, length: int) -> "Place":
        """The same, as part of a longer series."""
        padding = start, length - 1 - start - len(self.log_posterior)
        return Place(np.pad(self.log_posterior, padding, constant_values=_NOWHERE), self.kind)


def place_change(values: Floats, scores: Scores) -> tuple[Place, bool]:
    """The place, and whether there seem to be other changes."""
    place = _sharpened(values, scores)
    if scores.log_ratio[0] < 0:
        return place, False
    sides = values[: place.split], values[place.split :]
    several = bool(scores.several[0]) or any(_changes(side) for side in sides)
    return (several and _most_evident(values, scores, place)) or place, several


def _changes(values: Floats) -> bool:
    return len(values) >= 8 and bool(score(values[None]).log_ratio[0] > _CONVINCING)


def _sharpened(values: Floats, scores: Scores) -> Place:
    """Scores ever shorter stretches around the change, for as long as it still shows in them."""
    coarse = Place(scores.log_posterior()[0], priors.KINDS[scores.kinds[0].sum(axis=1).argmax()])
    if scores.width == 1 or scores.log_ratio[0] < 0:
        return coarse
    n = len(values)
    size = max(n // _ZOOM, MOST_BLOCKS)
    start = int(np.clip(coarse.split - size // 2, 0, n - size))
    if np.exp(coarse.log_posterior[start : start + size - 1]).sum() < 0.95:
        return coarse
    stretch = values[start : start + size]
    closer = score(stretch[None])
    if closer.log_ratio[0] < _CONVINCING:
        return coarse
    fine = Place(_sharpened(stretch, closer).log_posterior, coarse.kind).within(start, n)
    return fine if _agrees(fine, coarse, 2 * scores.width) else coarse


def _agrees(fine: Place, rough: Place, slack: int) -> bool:
    near = rough.log_posterior[max(fine.split - 1 - slack, 0) : fine.split + slack]
    return bool(near.max() > rough.log_posterior.max() - 3)


def _line_squares(y: Floats) -> Floats:
    """[a, b]: the squares that a straight line leaves in y[a:b]; infinite where that is too short."""
    time = np.arange(len(y) + 1.0)
    sums = np.pad(np.cumsum([y, y * y, y * time[:-1]], axis=1), ((0, 0), (1, 0)))
    total, squares, moment = sums[:, None, :] - sums[:, :, None]
    size = time - time[:, None]
    count = np.maximum(size, 2.0)
    tilt = moment - total * (time + time[:, None] - 1) / 2
    left = squares - total**2 / count - 12 * tilt**2 / (count * (count**2 - 1))
    return np.where(size >= priors.SHORTEST_SEGMENT, np.maximum(left, 1e-12), np.inf)


def _best_edges(squares: Floats) -> list[int]:
    """The edges of the best piecewise-linear fit, by optimal partitioning."""
    n = len(squares) - 1
    penalty = _VISIBLE_SHARE * squares[0, n]
    costs, previous = np.zeros(n + 1), np.zeros(n + 1, np.int64)
    for stop in range(1, n + 1):
        options = costs[:stop] + squares[:stop, stop]
        previous[stop] = options.argmin()
        costs[stop] = options[previous[stop]] + penalty
    edges = [n]
    while edges[0]:
        edges.insert(0, int(previous[edges[0]]))
    return edges


def _most_evident(values: Floats, scores: Scores, likeliest: Place) -> Place | None:
    """The break that a piecewise-linear fit can least do without; None to keep the likeliest change.

    The likeliest may be a faint change in the noise of a series whose picture is all rises and falls.
    """
    y, width, n = scores.blocks[0], scores.width, len(values)
    squares = _line_squares(y)
    edges = np.array(_best_edges(squares))
    fitted = squares[edges[:-1], edges[1:]]
    if len(edges) < 3 or (fitted.sum() > 0.5 * squares[0, -1] and not scores.several[0]):
        return None
    gains = squares[edges[:-2], edges[2:]] - fitted[:-1] - fitted[1:]
    is_likeliest = np.abs(edges[1:-1] * width - likeliest.split) <= 2 * width
    if likeliest.kind != "spread" and (gains[is_likeliest] > 0.25 * gains.max()).any():
        return None

    first, middle, last = edges[gains.argmax() :][:3]
    phi = max(float(lag_coefficient(np.r_[detrend(y[first:middle]), detrend(y[middle:last])])), 0.0)
    independent = max((last - first) * (1 - phi) / (1 + phi), 4.0)
    inside = np.arange(first + 1, last)
    fit = -independent / 2 * np.log(squares[first, inside] + squares[inside, last])
    start, stop = first * width, n if last == len(y) else last * width
    nearest = np.clip((np.arange(1, stop - start) + width // 2) // width - 1, 0, len(fit) - 1)
    rough = Place(np.maximum(fit - fit.max(), _NOWHERE)[nearest], "level_and_slope")
    if stop - start >= 8:
        stretch = values[start:stop]
        local = _sharpened(stretch, score(stretch[None]))
        if local.kind != "spread" and _agrees(local, rough, width):
            return local.within(start, n)
    return rough.within(start, n)
