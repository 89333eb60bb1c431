"""Which columns hold the times, and which the values."""

import re
from dataclasses import dataclass
from itertools import pairwise

from jodest.core import InvalidInputError
from jodest.formats.table import words
from jodest.formats.table.cells import TIMES, Look
from jodest.formats.table.layout import Table
from jodest.formats.types import Wanted, listed, quoted

_TOP = 200
_MARKED_NUMBER = re.compile(r"\W?\d[\d.,]*+\D{1,12}")
_CALENDAR = words.YEAR, words.MONTH | words.QUARTER | words.WEEK, words.DAY, words.HOUR


@dataclass(frozen=True, slots=True)
class Roles:
    times: list[int]
    """One column, or the parts of a date from the largest; empty where there are no times."""
    series: list[list[int]]
    """The columns of each series, one for each of its dimensions."""


def assign_roles(table: Table, wanted: Wanted) -> Roles:
    options, dimensions = wanted.options, wanted.dimensions
    chosen = [_named(table, name) for name in options.column]
    if options.time_column is None or options.time_column.lower() == "none":
        times = _time_columns(table, chosen, dimensions)
    else:
        times = [_named(table, options.time_column)]
    values = chosen or _value_columns(table, times)
    if options.time_column is not None and options.time_column.lower() == "none":
        times = []

    names = listed([table.name(column) or str(column + 1) for column in values])
    if dimensions > 1 and len(values) != dimensions:
        raise InvalidInputError(
            f"The detector takes {dimensions} dimensions, and the columns of values are {names}. "
            "Give `column=NAME` once for each dimension."
        )
    if dimensions == 1 and len(values) > 1 and not chosen and not wanted.every_column:
        raise InvalidInputError(f"Several columns hold numbers: {names}. Choose one with `column=NAME`.")
    return Roles(times, [values] if dimensions > 1 else [[column] for column in values])


def _named(table: Table, name: str) -> int:
    """By its exact name, else its name in any case in any row of the header, else its position."""
    columns = range(len(table.looks))
    found = [column for column in columns if name and table.name(column) == name]
    for header in table.headers:
        found = found or [column for column in columns if _folded(header[column]) == _folded(name) != ""]
    if len(found) > 1:
        raise InvalidInputError(
            f"Columns {found[0] + 1} and {found[1] + 1} are both named {quoted(name)}. Choose by position, "
            f"as in `column={found[0] + 1}`."
        )
    if found or (name.isdecimal() and len(name) < 9 and int(name) - 1 in columns):
        return found[0] if found else int(name) - 1
    known = f"The columns are {listed(table.headers[0])}" if table.headers else "The columns have no names"
    raise InvalidInputError(
        f"There is no column {quoted(name)}. {known}; positions run from 1 to {len(columns)}."
    )


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _time_columns(table: Table, chosen: list[int], dimensions: int) -> list[int]:
    free = [
        column for column, look in enumerate(table.looks) if column not in chosen and look is not Look.GAP
    ]
    dates, clocks = ([column for column in free if table.looks[column] is look] for look in TIMES)
    if dates:
        timed = ":" in "".join(row[dates[0]] for row in table.rows[:_TOP] if dates[0] < len(row))
        return dates[:1] if timed or dates[0] + 1 not in clocks else [dates[0], dates[0] + 1]

    names = {column: words.bare(table.name(column)) for column in free}
    numeric = [column for column in free if table.looks[column] is Look.NUMBER]
    calendar: list[int] = []
    for part in _CALENDAR:
        found = [column for column in free if names[column] in part]
        if not found:
            break
        calendar.append(found[0])
    if calendar:
        return calendar

    flags = [column for column in free if table.looks[column] is Look.FLAG]
    spare = bool(chosen) or len(numeric) + len(flags) > dimensions
    for column in numeric:
        steps = _steps(table, column)
        ordered = bool(steps) and (min(steps) >= 0 or max(steps) <= 0) and any(steps)
        counter = ordered and max(steps) - min(steps) <= 1e-6 * abs(steps[0])
        is_date = all(map(words.NUMERIC_DATE.fullmatch, _top(table, column)))
        if is_date and spare and (column == free[0] or names[column] in words.TIME):
            return [column]
        if names[column] in words.DATE or (names[column] in words.TIME and (counter or (ordered and spare))):
            return [column]
        # A row number gives way to a column that is named for time.
        if (
            counter
            and spare
            and column == free[0] < min(chosen, default=column + 1)
            and not any(names[other] in words.TIME for other in numeric[1:])
        ):
            return [column]
    if numeric and spare and numeric[0] == 0 and _counts_rows(table, numeric[0]):
        return numeric[:1]

    first_value = min([*chosen, *numeric, *flags], default=0)
    labels = [column for column in free if table.looks[column] is Look.TEXT]
    labels = [column for column in labels if column < first_value or names[column] in words.TIME]
    return (clocks or [column for column in labels if len(set(_top(table, column))) > 1])[:1]


def _value_columns(table: Table, times: list[int]) -> list[int]:
    free = [column for column in range(len(table.looks)) if column not in times]
    numeric = [column for column in free if table.looks[column] is Look.NUMBER]
    flags = [column for column in free if table.looks[column] is Look.FLAG]
    # A row number, or the year and month spelled out beside a date, is not what was measured.
    calendar = words.YEAR | words.MONTH | words.DAY | words.QUARTER | words.WEEK | words.DATE
    measured = [
        column
        for column in numeric
        if words.bare(table.name(column)) not in calendar and not _counts_rows(table, column)
    ]
    # Numbers with a word or a mark on each may be what was meant, and must not lose to another column unseen.
    marked = [column for column in free if _holds_marked_numbers(table, column)]
    if values := sorted(measured + marked) or flags or numeric:
        return values
    others = [table.name(column) or str(column + 1) for column in free]
    cause = f"; the cells of {listed(others)} are empty or text" if others else ""
    raise InvalidInputError(
        f"The table has times and no column of values{cause}. Add the values as plain numbers, or name their "
        "column with `column=NAME`."
    )


def _holds_marked_numbers(table: Table, column: int) -> bool:
    if table.looks[column] is not Look.TEXT:
        return False
    cells = _top(table, column)
    return len(set(cells)) > 1 and 2 * sum(bool(_MARKED_NUMBER.fullmatch(cell)) for cell in cells) > len(
        cells
    )


def _top(table: Table, column: int) -> list[str]:
    return [row[column].strip() for row in table.rows[:_TOP] if column < len(row)]


def _steps(table: Table, column: int) -> list[float]:
    try:
        values = [float(cell.replace(",", ".")) for cell in _top(table, column) if cell]
    except ValueError:
        return []
    return [later - earlier for earlier, later in pairwise(values)]


def _counts_rows(table: Table, column: int) -> bool:
    """A column of whole numbers that rises or falls by one, or an unnamed first column under a header."""
    unnamed = column == 0 and bool(table.headers) and words.bare(table.name(0)) in ("", "unnamed: 0")
    steps = _steps(table, column)
    return set(steps) in ({1}, {-1}) or (unnamed and bool(steps) and min(steps) > 0)
