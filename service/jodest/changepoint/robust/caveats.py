"""What the `robust` family saw in a series beside the change that it reports."""

import numpy as np

from jodest.changepoint.robust.filters import detrend, lag_coefficient
from jodest.changepoint.robust.scoring import Scores
from jodest.core import Array, Caveat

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


def caveats_of(
    scores: Scores, split: int, several: bool, period: float | None, positions: Array | None
) -> list[Caveat]:
    caveats = [_SEVERAL] if several else [_WANDER] if _wanders(scores, split) else []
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
