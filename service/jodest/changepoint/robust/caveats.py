"""What the `robust` family saw in a series beside the change that it reports."""

import numpy as np

from jodest.changepoint.robust.filters import block_means, detrend, lag_coefficient
from jodest.changepoint.robust.scoring import Scores
from jodest.core import Array, Caveat, Floats

_VISIBLE_EXCURSION = 0.55
"""Of the series' range, which noise about the middle cannot reach."""
_SEVERAL = Caveat(
    "multiple_changes",
    "The series seems to change more than once, and this is the most evident change. Examine each side "
    "of it on its own to find the others.",
)
_WANDER = Caveat(
    "random_walk",
    "The series wanders like a random walk, so only a sharp or large change can be told from chance. To "
    "find a change in its growth, send its differences.",
)
_SKEWED = Caveat(
    "skewed",
    "The series bursts to one side again and again, as rainfall or sparse sales do, and a run of bursts can "
    "pass for a change. Use `count-rate` for counts; otherwise send sums over longer periods, or logarithms.",
)
_NEIGHBOURS = 4


def caveats_of(
    values: Floats, scores: Scores, split: int, several: bool, period: float | None, positions: Array | None
) -> list[Caveat]:
    caveats = [_SEVERAL] if several else [_WANDER] if _wanders(scores, split) else []
    if _is_skewed(block_means(values, scores.width)):
        caveats.append(_SKEWED)
    if period:
        message = f"A cycle of about {period:.4g} values was taken out. A change in it is not sought."
        caveats.append(Caveat("seasonality", message))
    block = int(np.abs(scores.set_aside[0]).argmax())
    if abs(scores.set_aside[0, block]) > _VISIBLE_EXCURSION:
        index = block * scores.width if positions is None else positions[block * scores.width]
        message = (
            f"An excursion near index {index} is too brief for a series this long, and was set aside as a "
            "spike. Send the stretch around it to examine it."
        )
        caveats.append(Caveat("outliers", message))
    return caveats


def _wanders(scores: Scores, split: int) -> bool:
    sides = np.split(scores.blocks[0], [max(split // scores.width, 1)])
    residuals = np.concatenate([detrend(side) for side in sides])
    return bool(residuals.std() > 1e-6 and lag_coefficient(residuals) > 0.87)


def _is_skewed(values: Floats) -> bool:
    """About a running median, which follows steps and trends, one tail is three times as long as the other.
    The tails are read a few values in from their ends, so that a lone spike does not count."""
    if len(values) < 40:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * _NEIGHBOURS + 1)
    residuals = np.sort(windows[:, _NEIGHBOURS] - np.sort(windows)[:, _NEIGHBOURS])
    depth = max(3, len(values) // 40)
    shorter, longer = sorted(
        [-residuals[: depth + 1], residuals[: -depth - 2 : -1]], key=lambda tail: tail[-1]
    )
    # A tail of one or two distinct values is only rounding.
    return bool(len(set(longer)) > 2 and longer[-1] > max(3 * shorter[-1], 0.05 * np.ptp(values)))
