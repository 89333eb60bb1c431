"""The timestamps of a table's rows, in whichever form it has them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from jodest.core import Caveat, Floats, InvalidInputError
from jodest.io.table import words
from jodest.io.table.cells import Look
from jodest.io.table.column import Column
from jodest.io.table.dates import Dates, has_nanoseconds, read_dates, unix_seconds
from jodest.io.table.layout import Table
from jodest.io.table.spellings import split_clock
from jodest.io.types import Label, Options

_TWO_YEARS = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_NAME_AND_NUMBER = re.compile(r"[^\W\d]{3}-[0-3]\d")
_DAY = timedelta(1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = 10_000, 80_000
_SPREADSHEET_NAMES = (words.DATE | words.MONTH | words.WEEK | words.DAY) - {"timestamp"}


@dataclass(frozen=True, slots=True)
class Timeline:
    column: Column
    label: Callable[[int], Label]
    keys: Sequence[Any] | None = None
    """What orders the rows, with None for a row that has no time; None for labels that tell no order."""
    may_sort: bool = True
    """False where the keys wrap round, as two-digit years do."""
    caveats: tuple[Caveat, ...] = ()
    has_dates: bool = False
    times: Floats | None = None
    dated: bool = False


def read_timeline(
    table: Table, times: list[int], options: Options, numbers: Callable[[Column], Floats]
) -> Timeline:
    column, look = table.column(times[0]), table.looks[times[0]]
    if len(times) > 1:
        column, look = _joined(table, times), Look.DATE
    elif look is Look.NUMBER and all(words.NUMERIC_DATE.fullmatch(cell) for cell in column.cells):
        look = Look.DATE
    as_written = Timeline(column, lambda row: column.cells[row] or None)
    if years := _fiscal_years(column):
        return replace(as_written, keys=years)
    if (
        all(map(_NAME_AND_NUMBER.fullmatch, column.cells))
        and len({cell[:3] for cell in column.cells[:4]}) == 1
    ):
        look = Look.TEXT  # Jan-10, Jan-11 and so on are more likely days than years.
    try:
        if look is Look.DATE:
            dates = read_dates(column, options.date_order)
            if dates.short_years and options.row_order == "file" and not options.date_order:
                return as_written
            return _dated(column, dates, as_written.label if has_nanoseconds(column) else dates.label)
        if look is Look.NUMBER:
            return _numbered(column, numbers(column), words.bare(table.name(times[0])))
    except InvalidInputError:
        if options.row_order != "file":
            raise
        return as_written

    if look is Look.CLOCK:
        clocks = [split_clock(cell)[1] for cell in column.cells]
        keys = [clock and clock.since_midnight for clock in clocks]
        # Times of day start again at midnight, so they only tell whether the file runs backwards.
        known = [key for key in keys[:50] if key is not None]
        backwards = 2 * sum((later - earlier) % _DAY > _DAY / 2 for earlier, later in pairwise(known)) > len(
            known
        )
        return replace(as_written, keys=range(len(keys), 0, -1) if backwards else None)
    if options.row_order is None and re.search(r"\d{4}|\d[-/.]\d|\d-\w{3}|^\w{3}-\d\d$", column.cells[0]):
        message = (
            f"The labels in column {column.label} could not be read as dates, so the rows were taken as they "
            "stand. Check that the oldest comes first, or write the dates as 2024-01-31."
        )
        return replace(as_written, caveats=(Caveat("times_not_read", message),))
    return as_written


def _fiscal_years(column: Column) -> list[int] | None:
    """2009-10 is October only if the rows around it are months too."""
    years = []
    for cell in column.cells:
        match = _TWO_YEARS.fullmatch(cell)
        if not match or (int(match[2]) - int(match[1])) % 100 != 1:
            return None
        years.append(int(match[1]))
    return years


def _dated(column: Column, dates: Dates, label: Callable[[int], Label]) -> Timeline:
    return Timeline(
        column,
        label,
        dates.keys(),
        may_sort=not dates.short_years,
        has_dates=True,
        times=dates.seconds(),
        dated=True,
    )


def _joined(table: Table, times: list[int]) -> Column:
    """A date and a time of day, or a year with its month, day and hour, as one column."""
    first, *rest = (table.column(column) for column in times)
    if table.looks[times[0]] is Look.DATE:
        form = "{} {}"
    else:
        part = words.bare(table.name(times[1]))
        form = "{}-Q{}" if part in words.QUARTER else "{}-W{}" if part in words.WEEK else "{}-{}"
        form += ("", "-{}", "-{} {}:00")[len(times) - 2] if part in words.MONTH else ""
    rows = zip(first.cells, *(column.cells for column in rest), strict=True)
    cells = [
        form.format(*parts).replace("QQ", "Q").replace("WW", "W").strip() if parts[0] else ""
        for parts in rows
    ]
    return replace(first, cells=cells)


def _numbered(column: Column, values: Floats, name: str) -> Timeline:
    keys: list[Any] = [None if value != value else value for value in values.tolist()]
    known = [key for key in keys if key is not None]
    if known and _are_spreadsheet_days(known, name):
        moments = [key and _SPREADSHEET_EPOCH + timedelta(seconds=round(key * 86_400)) for key in keys]
        dates = Dates(moments, "day" if all(key.is_integer() for key in known) else None)
        return _dated(column, dates, dates.label)

    times, dated = unix_seconds(values)
    whole = all(key.is_integer() and abs(key) < 2**63 for key in known)
    if whole:  # A count of nanoseconds has more digits than a float.
        keys = [
            None if key is None else int(cell) if cell.isdecimal() and len(cell) < 20 else int(key)
            for key, cell in zip(keys, column.cells, strict=True)
        ]
    return Timeline(column, keys.__getitem__, keys, may_sort=whole, times=times, dated=dated)


def _are_spreadsheet_days(values: list[float], name: str) -> bool:
    """By the column's name, or by fractions such as .0416666667, which are whole seconds of a day."""
    low, high = _SPREADSHEET_DAYS
    if not low < min(values) <= max(values) < high:
        return False
    top = values[:100]
    on_seconds = all(abs(value * 86_400 - round(value * 86_400)) < 0.001 for value in top)
    return name in _SPREADSHEET_NAMES or (on_seconds and any(value != round(value, 7) for value in top))
