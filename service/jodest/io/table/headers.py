"""The names of a table's columns, among the titles, groups and units that may stand above its data."""

import re

from jodest.io.table.cells import Look, cell_of
from jodest.io.table.delimiters import reader
from jodest.io.table.pattern import Pattern, is_blank
from jodest.io.table.rows import Rows
from jodest.io.table.words import DATE, TIME, YEAR, bare

_HEADER_ROWS = 3
_UNIT = re.compile(r"[(\[].*[)\]]|units?|-", re.IGNORECASE)


def find_headers(rows: Rows, pattern: Pattern, start: int) -> list[list[str]]:
    """The rows that name columns, the likeliest first."""
    above = _rows_above(rows, start) or _commented_header(rows, pattern, start)
    if above and rows.delimiter != "," and _skips_row_names(above[0], pattern):
        above[0] = ["", *above[0]]

    def merit(row: list[str]) -> tuple[bool, ...]:
        return (
            not (pattern.is_total(row) and pattern.has_value(row)),
            any(bare(cell) in DATE | YEAR for cell in row),
            any(bare(cell) in TIME for cell in row),
            pattern.has_heading(row),
            not any(_UNIT.fullmatch(cell[:100]) for cell in row),
            bool(cell_of(row, pattern.values[-1])),
        )

    # A title is one cell over several columns.
    named = [row for row in above if pattern.is_single_column or any(row[1:])]
    return sorted(named, key=merit, reverse=True)


def _rows_above(rows: Rows, start: int) -> list[list[str]]:
    """The nearest first."""
    above: list[list[str]] = []
    for row in reversed(rows.cells[:start]):
        if len(above) == _HEADER_ROWS or (above and is_blank(row)):
            break
        if not is_blank(row):
            above.append([cell.strip() for cell in row])
    return above


def _commented_header(rows: Rows, pattern: Pattern, start: int) -> list[list[str]]:
    """As numpy.savetxt writes it."""
    comment = rows.comments.get(rows.lines[min(start, len(rows.lines) - 1)] - 1, "")[:10_000]
    row = [cell.strip() for cell in next(reader([comment.lstrip(" #")], rows.delimiter), [])]
    return [row] if "#" in comment and len(row) == pattern.width and pattern.has_heading(row) else []


def _skips_row_names(row: list[str], pattern: Pattern) -> bool:
    """R's write.table gives its first column no name, and no separator either."""
    one_short = len(row) == pattern.width - 1 == pattern.values[-1]
    return one_short and pattern.looks[0] is not Look.DATE and bare(row[0]) not in TIME
