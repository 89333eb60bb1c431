"""Timestamps as numbers on a time axis, for a series whose values stay in the order sent."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jodest.core import Array, Caveat, Floats, InvalidInputError, Observation
from jodest.io.table.column import Column
from jodest.io.table.dates import read_dates, seconds_of, time_axis, unix_seconds
from jodest.io.types import Item, Label, Options

_AS_SENT = "Indices count the values as they were sent. Set `row_order=file` to analyse them in that order."
_NEWEST_FIRST = Caveat(
    "newest_first", f"The timestamps run backwards, so the values were analysed oldest first. {_AS_SENT}"
)
_REORDERED = Caveat(
    "rows_reordered",
    f"The timestamps are out of order, so the values were analysed in time order. {_AS_SENT}",
)


def series_item(
    values: Array, labels: Sequence[Label] | None, moments: Array | None = None, *, options: Options
) -> Item:
    """`moments` are the labels as datetime64, where the caller has them. The model orders the values."""
    if labels is None or len(labels) != len(values):
        return Item(Observation(values, labels))
    times, dated = _times(labels, options) if moments is None else (seconds_of(moments), True)
    times = time_axis(times)
    if times is None or (times[1:] >= times[:-1]).all():
        return Item(Observation(values, labels, times=times, dated=dated and times is not None))
    if options.row_order == "file" or (options.row_order is None and not dated and _wraps_round(times)):
        return Item(Observation(values, labels))
    warning = _NEWEST_FIRST if (times[1:] <= times[:-1]).all() else _REORDERED
    warnings = () if options.row_order else (warning,)
    return Item(Observation(values, labels, times=times, dated=dated), warnings=warnings)


def _wraps_round(times: Floats) -> bool:
    """Whether numbers rise and start again from 0 or 1, as the hour of the day or a sequence number does."""
    restarts = times[1:][times[1:] < times[:-1]]
    return 2 * len(restarts) < len(times) and bool(np.isin(restarts, (0, 1)).all())


def _times(labels: Sequence[Label], options: Options) -> tuple[Floats | None, bool]:
    if str not in set(map(type, labels)):
        return unix_seconds(np.array(labels, np.float64))
    column = Column(
        "timestamps", ["" if label is None else str(label) for label in labels], range(len(labels))
    )
    with suppress(InvalidInputError):
        return read_dates(column, options.date_order).seconds(), True
    return None, False
