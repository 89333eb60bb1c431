"""Places a detected change: to the sample in a long series, and at the most evident of several."""

from dataclasses import dataclass, replace

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.robust.filters import block_means
from jodest.changepoint.robust.picture import one_break, sketch
from jodest.changepoint.robust.scoring import MOST_BLOCKS, Scores, per_value
from jodest.core import Floats

_CONVINCING = 2.5
"""A log L that noise alone reaches a few times in a thousand."""
_ZOOM = 8
_SCORABLE = 2 * priors.SHORTEST_SEGMENT + 2


@dataclass(frozen=True, slots=True)
class Place:
    probability: Floats
    """Of τ = start + 1, start + 2, …; elsewhere it is 0."""
    kind: str
    start: int = 0

    @property
    def split(self) -> int:
        return self.start + int(self.probability.argmax()) + 1

    def moved(self, by: int) -> "Place":
        return replace(self, start=self.start + by)

    def near(self, split: int, reach: int) -> Floats:
        column = split - self.start - 1
        return self.probability[max(column - reach, 0) : max(column + reach + 1, 0)]

    def allows(self, other: "Place", reach: int) -> bool:
        return bool(self.near(other.split, reach).max(initial=0.0) > 0.05 * self.probability.max())

    def apart_from(self, earlier: int, later: int) -> "Place":
        """Given that the change is the one at `split`, and not its neighbour on either side."""
        first = max((earlier + self.split) // 2 - self.start, 0)
        kept = self.probability[first : (self.split + later + 1) // 2 - self.start]
        return Place(kept / kept.sum(), self.kind, self.start + first)

    def everywhere(self, length: int) -> Floats:
        probability = np.zeros(length - 1)
        probability[self.start : self.start + len(self.probability)] = self.probability
        return probability


def place_change(values: Floats, scores: Scores) -> tuple[Place, bool]:
    """The place, and whether there seem to be other changes."""
    likeliest = _sharpened(values, scores)
    if scores.log_ratio[0] < 0:
        return likeliest, False
    several = _changes_again(values, scores, likeliest.split)
    # Spread often grows with the level, and then the line's change is the one that shows.
    also_bends = likeliest.kind == "spread" and scores.kinds[0, :-1].sum() > np.exp(
        2 * _CONVINCING - scores.log_ratio[0]
    )
    evident = _most_evident(values, scores, likeliest) if several or also_bends else None
    place = evident or likeliest
    if scores.staircase[0] and place.kind == "level_and_slope":  # The slopes only stand in for other steps.
        place = replace(place, kind="level")
    return place, several or evident is not None


def _changes_again(values: Floats, scores: Scores, split: int) -> bool:
    for side in values[:split], values[split:]:
        side = block_means(side, max(scores.width // _ZOOM, 1))  # Far quicker, and finer than the plot.
        if len(side) >= _SCORABLE and scores.rescore(side).log_ratio[0] > _CONVINCING:
            return True
    return False


def _sharpened(values: Floats, scores: Scores) -> Place:
    """Scores ever shorter stretches around the change, for as long as it still shows in them."""
    coarse = Place(scores.probability()[0], priors.KINDS[scores.kinds[0].sum(axis=1).argmax()])
    if scores.width == 1 or scores.log_ratio[0] < 0:
        return coarse
    size = max(len(values) // _ZOOM, MOST_BLOCKS)
    start = int(np.clip(coarse.split - size // 2, 0, len(values) - size))
    if coarse.probability[start : start + size - 1].sum() < 0.95:
        return coarse
    stretch = values[start : start + size]
    closer = scores.rescore(stretch)
    if closer.log_ratio[0] < _CONVINCING:
        return coarse
    fine = _sharpened(stretch, closer).moved(start)
    if not coarse.allows(fine, 2 * scores.width):
        return coarse
    # A slope shows from afar. A step that fills few blocks shows only from near.
    return fine if coarse.kind == "spread" else replace(fine, kind=coarse.kind)


def _most_evident(values: Floats, scores: Scores, likeliest: Place) -> Place | None:
    """The break that the plot can least do without; None where the plot is mostly noise.

    The likeliest change may be a faint one in the noise of a series whose picture is all rises and falls.
    """
    y, width = scores.blocks[0], scores.width
    edges, gains, unexplained = sketch(y)
    if not len(gains) or (unexplained > 0.5 and not scores.staircase[0]):
        return None
    bounds = np.r_[edges[:-1] * width, len(values)].tolist()
    nearest = int(np.abs(edges[1:-1] * width - likeliest.split).argmin())
    shows = abs(bounds[nearest + 1] - likeliest.split) <= 2 * width and gains[nearest] > 0.25 * gains.max()
    if shows and likeliest.kind != "spread":
        return likeliest.apart_from(bounds[nearest], bounds[nearest + 2])

    best = int(gains.argmax())
    stretch = values[bounds[best] : bounds[best + 2]]
    blocks, kind = one_break(y[edges[best] : edges[best + 2]])
    place = Place(per_value(blocks, width, len(stretch)), kind)
    if len(stretch) >= _SCORABLE:
        # The noise's law places a jump far better. A bend it puts where the drift turns, not at the corner.
        local = _sharpened(stretch, scores.rescore(stretch))
        jumps = local.kind.startswith("level") and local.near(local.split, width).sum() > 0.5
        if jumps and place.allows(local, 2 * width):
            place = local.apart_from(0, len(stretch))
    return place.moved(bounds[best])
