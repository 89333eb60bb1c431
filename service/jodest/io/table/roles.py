"""Which columns of a table hold the times, the values and the groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.table import words
from jodest.io.table.grid import Look, Table
from jodest.io.types import Labels, Wanted, listed, quoted

_MARKED_NUMBER = re.compile(r"\W?\d[\d.,]*+\D{1,12}")
_CALENDAR = words.YEAR, words.MONTH | words.QUARTER | words.WEEK, words.DAY, words.HOUR
# A column holds groups if they have this many rows on average, and if times that mostly repeat in the whole
# table hardly do within a group.
_FEWEST_GROUP_ROWS, _MOST_DISTINCT_TIMES, _FEWEST_DISTINCT_PAIRS = 2, 0.9, 0.95
# Bounds the search in a wide table. Labels come before numbers.
_MOST_GROUP_CANDIDATES = 12


@dataclass(frozen=True, slots=True)
class Groups:
    """The split of a long table into series."""

    columns: list[int]
    rows: dict[str, Array]
    """By each group's label, in the order of their first rows."""


@dataclass(frozen=True, slots=True)
class Roles:
    """Which columns hold the times, and which the values."""

    times: list[int]
    """One column, or the parts of a date from the largest; empty where there are no times."""
    series: list[list[int]]
    """The columns of each series, one for each of its dimensions."""


def assign_roles(table: Table, wanted: Wanted) -> Roles:
    """By the options, and else by the columns' names and cells."""
    options, dimensions = wanted.options, wanted.dimensions
    chosen = [named_column(table, name) for name in options.column]
    if options.time_column is None or options.time_column.lower() == "none":
        times = _time_columns(table, chosen, dimensions)
    else:
        times = [named_column(table, options.time_column, "time_column")]
    values = chosen or _value_columns(table, times)
    if options.time_column is not None and options.time_column.lower() == "none":
        times = []

    names = listed([table.name(column) or str(column + 1) for column in values])
    if dimensions > 1 and len(values) != dimensions:
        raise InvalidInputError(
            f"The detector takes {dimensions} dimensions, and the columns of values are {names}. "
            "Give `column=NAME` once for each dimension."
        )
    if dimensions == 1 and len(values) > 1 and not (chosen or wanted.every_column or table.was_turned):
        raise InvalidInputError(f"Several columns hold numbers: {names}. Choose one with `column=NAME`.")
    return Roles(times, [values] if dimensions > 1 else [[column] for column in values])


def named_column(table: Table, name: str, option: str = "column") -> int:
    """By its exact name, else its name in any case in any row of the header, else its position."""
    columns = range(len(table.looks))
    found = [column for column in columns if name and table.name(column) == name]
    for header in table.headers:
        found = found or [column for column in columns if _folded(header[column]) == _folded(name) != ""]
    if len(found) > 1:
        raise InvalidInputError(
            f"Columns {found[0] + 1} and {found[1] + 1} are both named {quoted(name)}. Choose by position, "
            f"as in `{option}={found[0] + 1}`."
        )
    if found or (name.isdecimal() and len(name) < 9 and int(name) - 1 in columns):
        return found[0] if found else int(name) - 1
    known = f"The columns are {listed(table.headers[0])}" if table.headers else "The columns have no names"
    raise InvalidInputError(
        f"There is no column {quoted(name)}. {known}; positions run from 1 to {len(columns)}."
    )


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _value_columns(table: Table, times: list[int]) -> list[int]:
    free = [column for column in range(table.indexes, len(table.looks)) if column not in times]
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
    cells = table.top(column)
    return len(set(cells)) > 1 and 2 * sum(bool(_MARKED_NUMBER.fullmatch(cell)) for cell in cells) > len(
        cells
    )


def _time_columns(table: Table, chosen: list[int], dimensions: int) -> list[int]:
    """Dates first, then the parts of a date, then numbers, then labels. `chosen` are the user's values."""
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
    labels = [column for column in labels if len(set(table.top(column))) > 1]
    index = [column for column in numeric if column < table.indexes and _is_in_order(_steps(table, column))]
    return (found or clocks or labels or index)[:1]


def _counts_rows(table: Table, column: int) -> bool:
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
    return (
        name in words.DATE
        or _is_even(steps)
        or (spare and (_is_in_order(steps) or _holds_dates(table, column)))
    )


def _runs_like_time(table: Table, column: int) -> bool:
    return _is_even(_steps(table, column)) or _counts_rows(table, column) or _holds_dates(table, column)


def _holds_dates(table: Table, column: int) -> bool:
    return all(map(words.NUMERIC_DATE.fullmatch, table.top(column)))


def _is_in_order(steps: list[float]) -> bool:
    return any(steps) and (min(steps) >= 0 or max(steps) <= 0)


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


def find_groups(table: Table, wanted: Wanted) -> Groups | None:
    """By `group_column`, or else by the column that tells apart the rows that share a time."""
    name = wanted.options.group_column
    if table.was_turned or (name or "").lower() == "none":
        return None
    columns = (
        [named_column(table, name, "group_column")] if name is not None else _plain_groups(table, wanted)
    )
    if not columns:
        return None
    codes, labels = _coded(table, columns)
    ends = np.cumsum(np.bincount(codes))
    wanted.caps.check_items(1 if wanted.options.group else len(labels))
    return Groups(
        columns, dict(zip(labels, np.split(np.argsort(codes, kind="stable"), ends[:-1]), strict=True))
    )


def _plain_groups(table: Table, wanted: Wanted) -> list[int]:
    options, every = wanted.options, range(len(table.looks))
    if len(every) - table.looks.count(Look.GAP) < wanted.dimensions + 2:
        return []
    chosen = [named_column(table, name) for name in options.column]
    if (options.time_column or "none").lower() != "none":
        times = [named_column(table, options.time_column or "", "time_column")]
    else:
        # Times that start again with each group do not run in order, so their name must do.
        named = [c for c in every if c not in chosen and _name(table, c) in words.TIME - words.ROW_NUMBER]
        times = [
            c
            for c in _time_columns(table, chosen, wanted.dimensions)
            if c >= table.indexes or table.looks[c] is not Look.NUMBER
        ]
        times = (
            times if times and (table.looks[times[0]] is not Look.TEXT or times[0] in named) else named[:1]
        )
    if not times:
        return []
    moments, distinct = _coded(table, times)
    if len(distinct) > _MOST_DISTINCT_TIMES * table.count:
        return []

    def splits(columns: list[int]) -> bool:
        codes, labels = _coded(table, columns)
        pairs = len(np.unique(codes * len(distinct) + moments))
        # Measured numbers tell the rows apart too, but they take far more values than any time has rows.
        is_code = table.looks[columns[0]] is not Look.NUMBER or len(labels) <= np.bincount(moments).max()
        return (
            is_code
            and 1 < len(labels) <= table.count / _FEWEST_GROUP_ROWS
            and pairs >= _FEWEST_DISTINCT_PAIRS * table.count
        )

    free = [column for column in every if column not in times + chosen]
    texts = [column for column in free if table.looks[column] in (Look.TEXT, Look.FLAG)][
        :_MOST_GROUP_CANDIDATES
    ]
    numeric = [column for column in free if table.looks[column] is Look.NUMBER]
    numeric = [
        c
        for c in numeric
        if (chosen or len(numeric) > wanted.dimensions) and _name(table, c) not in words.TIME - {"id"}
    ]
    candidates = [[column] for column in (texts + numeric)[:_MOST_GROUP_CANDIDATES]]
    varying = [column for column in texts if len(set(table.columns[column].cells)) > 1]
    return next(filter(splits, candidates + [varying] * (len(varying) > 1)), [])


def _coded(table: Table, columns: Sequence[int]) -> tuple[Array, Sequence[str]]:
    """Each row's number among the distinct labels in some columns, and those labels."""
    first = table.columns[columns[0]]
    if len(columns) == 1 and first.array is not None:
        _, starts, codes = np.unique(first.array, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(starts))[codes], Labels(first.cells.__getitem__, np.sort(starts))
    numbers: dict[str, int] = {}
    labels = map(" / ".join, zip(*(table.columns[column].cells for column in columns), strict=True))
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels]), list(numbers)
