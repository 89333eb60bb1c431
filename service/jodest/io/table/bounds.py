"""Where the data start and stop, between titles and headers above and totals and notes below."""

import re
from collections.abc import Sequence

from jodest.core import Caveat, InvalidInputError
from jodest.io.table.cells import Look, cell_of, sample
from jodest.io.table.pattern import Pattern, is_blank
from jodest.io.table.rows import Rows
from jodest.io.table.words import TIME, bare
from jodest.io.types import quoted

_MOST_NUMERIC_NOTES = 5
# `12.5*` or `about 12`; and the names that only look like that, `Sensor 1` and `Sales 2024`.
_MISTYPED = re.compile(r"^\W{0,2}\d|[\s~<>≈]\d[\d.,]*+$")
_NUMBERED_NAME = re.compile(r"(?!about|approx|around|ca\b)[^\W\d].* (\d\d?|19\d\d|20\d\d)", re.IGNORECASE)


def data_start(rows: Rows, pattern: Pattern, header: bool | None) -> int:
    cells = rows.cells
    start = _with_leading_gaps(rows, pattern, _first_certain(cells, pattern), header)
    if header is False:
        return start
    above = next((index for index in reversed(range(start)) if not is_blank(cells[index])), None)
    if above is None or len(cells[above]) < pattern.width - 1:
        return start + 1 if header or _holds_names(rows, pattern, start) else start
    if pattern.has_one_typed_column:
        _refuse_doubtful_top(rows, pattern, above, header)
    return start


def _first_certain(cells: Sequence[list[str]], pattern: Pattern) -> int:
    """Notes such as `Rows,60` look like data, until a blank line and a header follow them."""
    start, lookalikes = None, 0
    for index, row in enumerate(cells):
        if pattern.is_data(row):
            start, lookalikes = index if start is None else start, lookalikes + 1
            if lookalikes > _MOST_NUMERIC_NOTES:
                break
        elif 2 * index < len(cells) and is_blank(cells[index - 1]) and pattern.is_all_headings(row):
            start = None
    if start is None:
        start = next((index for index, row in enumerate(cells) if pattern.may_be_data(row)), None)
    if start is None:
        raise InvalidInputError("The CSV file has no rows of data that are alike. Set `delimiter=NAME`.")
    return start


def _with_leading_gaps(rows: Rows, pattern: Pattern, start: int, header: bool | None) -> int:
    """Goes up from a row of data over the rows whose value is missing, since they count in the indices."""
    # A label with no value, or a blank line in a single column, is a gap only if a header stands above it.
    under_header = start
    for index in reversed(range(start)):
        row = rows.cells[index]
        keyless = pattern.look(row, pattern.key) is Look.GAP
        if keyless and _is_pandas_header(row) and header is not False:
            break
        if pattern.may_be_data(row) or pattern.is_bare_gap(row) or (keyless and pattern.has_value(row)):
            if not pattern.is_total(row):
                start = under_header = index
        elif pattern.has_heading(row):
            return _below_heading(rows, pattern, index, header, start, under_header)
        elif pattern.has_one_typed_column and keyless:
            is_labelled = any(pattern.look(row, column) is Look.TEXT for column in range(len(row)))
            under_header = index if is_labelled or pattern.is_single_column else under_header
        elif not is_blank(row):
            break
    return start


def _below_heading(
    rows: Rows, pattern: Pattern, heading: int, header: bool | None, start: int, under_header: int
) -> int:
    """An empty cell is a gap under a column's name, and spacing under a title. A title has several words."""
    text = cell_of(rows.cells[heading], pattern.key)
    may_be_title = header is False or (header is None and pattern.is_single_column and " " in text)
    if not may_be_title:
        return under_header
    if header is None and rows.cells[heading + 1] == [""]:
        raise InvalidInputError(
            f"The empty cell on line {rows.lines[heading + 1]} is a gap if {quoted(text)} names the column, "
            "and spacing if that is a title. Set `header=true` or `header=false`."
        )
    return next(index for index in range(start, len(rows.cells)) if not is_blank(rows.cells[index]))


def _is_pandas_header(row: Sequence[str]) -> bool:
    """pandas numbers the columns that have no names."""
    names = [cell.strip() for cell in (row[1:] if row and not row[0] else row)]
    return bool(names) and names == [str(number) for number in range(len(names))]


def _holds_names(rows: Rows, pattern: Pattern, start: int) -> bool:
    """Whether a first row that looks like data is the header, as `month,2024` is."""
    row = rows.cells[start]
    below = [cell.strip() for other in sample(rows.cells[start + 1 :]) for cell in other if cell.strip()]
    if _is_pandas_header(row) and below and not any(cell.lstrip("-").isdecimal() for cell in below):
        raise InvalidInputError(
            f"Line {rows.lines[start]}, {quoted(','.join(row))}, may be a value or the header that pandas "
            "writes. Set `header=true` or `header=false`."
        )
    return pattern.looks[0] is Look.TEXT and len(cell_of(row, 0)) > 2 and bare(cell_of(row, 0)) in TIME


def _refuse_doubtful_top(rows: Rows, pattern: Pattern, above: int, header: bool | None) -> None:
    """With no date beside the values, a row taken wrongly for the header or for a gap shifts every index."""
    cell = cell_of(rows.cells[above], pattern.key)
    under_another = above > 0 and pattern.has_heading(rows.cells[above - 1])
    is_name = header or (not under_another and _NUMBERED_NAME.fullmatch(cell[:200]))
    if _is_mistyped(rows.cells[above], pattern) and not is_name:
        raise InvalidInputError(
            f"Line {rows.lines[above]}: {quoted(cell)} is not a number. Correct it, or set `header=true` if "
            "it is the column's name."
        )
    if rows.cells[above + 1] == ["-"] and rows.cells.count(["-"]) == 1:
        raise InvalidInputError(
            f"Line {rows.lines[above + 1]}: '-' may be a gap, or say that the column has no unit. "
            "Write NA for a gap, or remove the line."
        )


def _is_mistyped(row: Sequence[str], pattern: Pattern) -> bool:
    cell = cell_of(row, pattern.key)[:200]
    return pattern.look(row, pattern.key) is Look.TEXT and _MISTYPED.search(cell) is not None


def data_end(rows: Rows, pattern: Pattern, start: int) -> tuple[int, list[Caveat]]:
    """The row after the last of the data, and a warning if what follows might have been a value."""
    stop, doubtful = len(rows.cells), None
    while stop > start + 1:
        row = rows.cells[stop - 1]
        if pattern.may_be_data(row) or pattern.is_bare_gap(row):
            break
        stop -= 1
        has_number = pattern.has_value(row) or (pattern.has_one_typed_column and _is_mistyped(row, pattern))
        if has_number and not pattern.is_total(row):
            doubtful = stop
    if doubtful is None:
        return stop, []
    message = (
        f"Line {rows.lines[doubtful]}, {quoted(' '.join(rows.cells[doubtful]))}, was taken for a footer and "
        "left out. If it is data, write it as the rows above."
    )
    return stop, [Caveat("rows_skipped", message)]
