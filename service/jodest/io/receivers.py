"""Several files that each hold some of the receivers, as one recording."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jodest.core import Caveat, InvalidInputError, Observation
from jodest.io.sigmf.times import GIGA, nanoseconds
from jodest.io.types import Item, Items, Wanted


def side_by_side(files: Sequence[Items], wanted: Wanted) -> Items:
    samples = wanted.frame_shape[1]
    count = min(file.count for file in files)
    leftover = max((file.count - count) * samples + file.leftover for file in files)

    def get(index: int) -> Item:
        items = [file.get(index) for file in files]
        scales = {item.observation.full_scale for item in items}
        values = np.concatenate([item.observation.values for item in items])
        observation = Observation(values, full_scale=scales.pop() if len(scales) == 1 else None)
        return replace(items[0], observation=observation, warnings=_misalignment(items, wanted))

    return Items(count, get, leftover, ", ".join(file.name for file in files))


def _misalignment(items: Sequence[Item], wanted: Wanted) -> tuple[Caveat, ...]:
    try:
        times = [nanoseconds(item.frame_time) for item in items if isinstance(item.frame_time, str)]
    except InvalidInputError:  # JSON may give its frame any label for a time.
        return ()
    spread_s = (max(times, default=0) - min(times, default=0)) / GIGA
    if spread_s * (wanted.model.sample_rate_hz or 0) <= 0.5:
        return ()
    message = (
        f"The receivers' files put the start of this frame up to {spread_s:.3g} s apart, and it was taken "
        "to start at once in all. If the times are right, align the files or give each receiver its "
        "delay_s."
    )
    return (Caveat("receivers_not_aligned", message),)
