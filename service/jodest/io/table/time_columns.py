"""Finds the timestamps of a table: dates first, then the parts of a date, then numbers, then labels."""

from itertools import pairwise

from jodest.io.table import words
from jodest.io.table.cells import Look
from jodest.io.table.layout import Table

_CALENDAR = words.YEAR, words.MONTH | words.QUARTER | words.WEEK, words.DAY, words.HOUR


def find_time_columns(table: Table, chosen: list[int], dimensions: int) -> list[int]:
    """`chosen` are the columns that the user named as values."""
    free = {
        column: look
        for column, look in enumerate(table.looks)
        if column not in chosen and look is not Look.GAP
    }
    numeric, flags, dates, clocks, texts = (
        [column for column in free if free[column] is look]
        for look in (Look.NUMBER, Look.FLAG, Look.DATE, Look.CLOCK, Look.TEXT)
    )
    if dates:
        has_clock_beside = dates[0] + 1 in clocks and ":" not in "".join(table.top(dates[0]))
        return [dates[0], dates[0] + 1] if has_clock_beside else dates[:1]
    if calendar := _calendar(table, list(free)):
        return calendar

    spare = bool(chosen) or len(numeric) + len(flags) > dimensions
    leftmost = min([*free, *chosen], default=0)
    found = [column for column in numeric if _is_named_for_time(table, column, spare)]
    if spare and leftmost in numeric and _runs_like_time(table, leftmost):
        found.append(leftmost)

    first_value = min([*chosen, *numeric, *flags], default=0)
    labels = [column for column in texts if column < first_value or _name(table, column) in words.TIME]
    return (found or clocks or [column for column in labels if len(set(table.top(column))) > 1])[:1]


def counts_rows(table: Table, column: int) -> bool:
    """Whole numbers that rise or fall by one, or that rise in an unnamed first column under a header."""
    unnamed = column == 0 and bool(table.headers) and _name(table, 0) in ("", "unnamed: 0")
    steps = _steps(table, column)
    return set(steps) in ({1}, {-1}) or (unnamed and bool(steps) and min(steps) > 0)


def _calendar(table: Table, free: list[int]) -> list[int]:
    """A year, and as many of its finer parts as have columns."""
    parts: list[int] = []
    for names in _CALENDAR:
        column = next((column for column in free if _name(table, column) in names), None)
        if column is None:
            break
        parts.append(column)
    return parts


def _is_named_for_time(table: Table, column: int, spare: bool) -> bool:
    """A column called `time` may hold durations, so it must also run in order."""
    name = _name(table, column)
    if name not in words.TIME:
        return False
    steps = _steps(table, column)
    in_order = any(steps) and (min(steps) >= 0 or max(steps) <= 0)
    return name in words.DATE or _is_even(steps) or (spare and (in_order or _holds_dates(table, column)))


def _runs_like_time(table: Table, column: int) -> bool:
    return _is_even(_steps(table, column)) or counts_rows(table, column) or _holds_dates(table, column)


def _holds_dates(table: Table, column: int) -> bool:
    return all(map(words.NUMERIC_DATE.fullmatch, table.top(column)))


def _is_even(steps: list[float]) -> bool:
    return any(steps) and max(steps) - min(steps) <= 1e-6 * abs(steps[0])


def _steps(table: Table, column: int) -> list[float]:
    try:
        values = [float(cell.replace(",", ".")) for cell in table.top(column) if cell]
    except ValueError:
        return []
    return [later - earlier for earlier, later in pairwise(values)]


def _name(table: Table, column: int) -> str:
    return words.bare(table.name(column))
