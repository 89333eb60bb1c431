"""The table proper: its rows of data, and the names of its columns."""

from dataclasses import dataclass

from jodest.core import Caveat, InvalidInputError
from jodest.io.table.bounds import data_end, data_start
from jodest.io.table.cells import Look, cell_of
from jodest.io.table.column import Column
from jodest.io.table.headers import find_headers
from jodest.io.table.pattern import Pattern, is_blank
from jodest.io.table.rows import CELL_BYTES, Rows
from jodest.io.table.words import SUBTOTAL
from jodest.io.types import Wanted, quoted

_TOP_ROWS = 200


@dataclass(frozen=True, slots=True)
class Table:
    rows: list[list[str]]
    lines: list[int]
    looks: list[Look]
    headers: list[list[str]]
    """The rows that name the columns, with the main one first, each as wide as `looks`."""
    caveats: list[Caveat]
    has_empty_rows: bool
    """Whether rows of bare separators were left out."""

    def name(self, column: int) -> str:
        return self.headers[0][column] if self.headers else ""

    def top(self, column: int) -> list[str]:
        """Enough of a column's cells to tell how it runs."""
        return [cell_of(row, column) for row in self.rows[:_TOP_ROWS]]

    def column(self, column: int) -> Column:
        cells = [cell_of(row, column) for row in self.rows]
        return Column(quoted(self.name(column)) if self.name(column) else str(column + 1), cells, self.lines)


def find_table(rows: Rows, wanted: Wanted, empty_rows_are_gaps: bool = False) -> Table:
    pattern, header = Pattern.of(rows.cells), wanted.options.header
    wanted.caps.check_bytes(len(rows.cells) * len(pattern.looks) * CELL_BYTES, "The CSV file")
    start = data_start(rows, pattern, header)
    stop, caveats = data_end(rows, pattern, start)
    headers = [] if header is False else find_headers(rows, pattern, start)
    width = max([pattern.width, *map(len, headers[:1])])

    # Files that were joined end to end repeat their header.
    repeated = rows.cells[start - 1] if start and pattern.has_heading(rows.cells[start - 1]) else None
    body = [index for index in range(start, stop) if rows.cells[index] != repeated]
    kept = _without_spacing(rows, body, pattern, empty_rows_are_gaps, caveats)
    if not kept:
        raise InvalidInputError("The CSV file has a header and no rows of data.")
    _check_widths(rows, kept, pattern, len(headers[0]) if headers and rows.delimiter == "," else width)
    if pattern.looks[0] is Look.TEXT and not pattern.is_dated:
        _refuse_subtotals(rows, kept)
    return Table(
        [rows.cells[index] for index in kept],
        [rows.lines[index] for index in kept],
        (pattern.looks + [Look.GAP] * width)[:width],
        [(row + [""] * width)[:width] for row in headers],
        caveats,
        len(kept) < len(body) and any(rows.cells[index] for index in set(body) - set(kept)),
    )


def _without_spacing(
    rows: Rows, body: list[int], pattern: Pattern, empty_rows_are_gaps: bool, caveats: list[Caveat]
) -> list[int]:
    """A spreadsheet saves an empty cell of a single column as a blank line. Elsewhere one is spacing."""
    filled = [index for index in body if not is_blank(rows.cells[index])]
    if len(filled) == len(body) or not (pattern.is_single_column or empty_rows_are_gaps):
        return filled
    double_spaced = len(filled) > 1 and filled == list(range(filled[0], filled[-1] + 1, 2))
    kept = [index for index in body if rows.cells[index]] if pattern.width > 1 or double_spaced else body
    if blank := [index for index in kept if is_blank(rows.cells[index]) and rows.cells[index] != [""]]:
        message = (
            f"Blank lines ({len(blank):,}, from line {rows.lines[blank[0]]}) were read as gaps, and count in "
            "the indices. Remove them if they are only spacing."
        )
        caveats.append(Caveat("blank_lines", message))
    return kept


def _check_widths(rows: Rows, kept: list[int], pattern: Pattern, width: int) -> None:
    """A cell too many is usually half of a number such as 1,234 that has no quotes."""
    for index in kept:
        row = rows.cells[index]
        if len(row) <= width:
            continue
        pushed_along = pattern.look(row, pattern.values[-1] + 1) is Look.NUMBER
        if pushed_along or not is_blank(row[width:]):
            raise InvalidInputError(
                f"Line {rows.lines[index]} has {len(row)} cells, and the table has {width} columns: "
                f"{quoted(rows.delimiter.join(row))}. Put quotes around any cell that holds the separator."
            )


def _refuse_subtotals(rows: Rows, kept: list[int]) -> None:
    """Among dates, such a row is refused as no date. Among labels it would pass for a value."""
    totals = [index for index in kept if SUBTOTAL.search(rows.cells[index][0])]
    if 0 < 2 * len(totals) < len(kept):
        raise InvalidInputError(
            f"Line {rows.lines[totals[0]]}, {quoted(rows.cells[totals[0]][0])}, is a total among the values. "
            "Remove it."
        )
