"""Puts the rows in time order, and says so where that changes their indices."""

import operator
from collections.abc import Sequence

from jodest.core import Caveat, InvalidInputError
from jodest.io.table.timeline import Timeline
from jodest.io.types import quoted


def time_order(timeline: Timeline, count: int, row_order: str | None) -> tuple[Sequence[int], list[Caveat]]:
    """The first `count` rows, oldest first."""
    rows: Sequence[int] = range(count)
    if row_order == "file":
        return rows, []
    column = timeline.column
    if timeline.keys is None:
        if row_order == "time":
            raise column.fault(0, "is not a date or a number, so `row_order=time` cannot sort by it.")
        return rows, []
    keys = timeline.keys[:count]
    timed = [row for row in rows if keys[row] is not None]
    known = [keys[row] for row in timed]
    rises, falls = (list(map(compare, known, known[1:])) for compare in (operator.lt, operator.gt))
    repeats = len(known) - len(set(known))

    caveats = []
    if any(falls):
        if not any(rises):
            rows, found = rows[::-1], "newest first"
        elif len(timed) == count and (row_order == "time" or (timeline.may_sort and not repeats)):
            rows, found = sorted(rows, key=keys.__getitem__), "out of order"
        else:
            turn = (falls if sum(falls) < sum(rises) else rises).index(True)
            raise _disorder(timeline, timed[turn + 1], timed[turn], bool(repeats))
        message = (
            f"The rows are {found} in column {column.label}, and were put in time order: index 0 is the "
            f"oldest, on line {column.lines[rows[0]]}. Set `row_order=file` to keep them as they stand."
        )
        caveats += [Caveat("rows_reordered", message)] if row_order is None else []
    if repeats:
        message = (
            f"{repeats:,} of the rows repeat a time in column {column.label}. If the table holds several "
            "series, such as one for each site, send them one by one."
        )
        caveats.append(Caveat("repeated_times", message))
    return rows, caveats


def _disorder(timeline: Timeline, row: int, previous: int, repeats: bool) -> InvalidInputError:
    cause = (
        ", and times repeat, as where several series are stacked or the clocks went back" if repeats else ""
    )
    return timeline.column.fault(
        row,
        f"is out of order after {quoted(timeline.column.cells[previous])}{cause}. Set `row_order=file` to "
        "keep the rows as they stand, or `row_order=time` to sort them.",
    )
