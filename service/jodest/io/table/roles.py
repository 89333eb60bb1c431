"""Which columns hold the times, and which the values."""

import re
from dataclasses import dataclass

from jodest.core import InvalidInputError
from jodest.io.table import words
from jodest.io.table.cells import Look
from jodest.io.table.layout import Table
from jodest.io.table.time_columns import counts_rows, find_time_columns
from jodest.io.types import Wanted, listed, quoted

_MARKED_NUMBER = re.compile(r"\W?\d[\d.,]*+\D{1,12}")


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
        times = find_time_columns(table, chosen, dimensions)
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


def _value_columns(table: Table, times: list[int]) -> list[int]:
    free = [column for column in range(len(table.looks)) if column not in times]
    numeric = [column for column in free if table.looks[column] is Look.NUMBER]
    flags = [column for column in free if table.looks[column] is Look.FLAG]
    # A row number, or the year and month spelled out beside a date, is not what was measured.
    calendar = words.YEAR | words.MONTH | words.DAY | words.QUARTER | words.WEEK | words.DATE
    measured = [
        column
        for column in numeric
        if words.bare(table.name(column)) not in calendar and not counts_rows(table, column)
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
