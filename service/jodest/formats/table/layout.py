"""The table proper: its rows of data, and the names of its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from jodest.core import Caveat, InvalidInputError
from jodest.formats.table.bounds import data_end, first_data_row
from jodest.formats.table.cells import Look, look_of
from jodest.formats.table.column import Column
from jodest.formats.table.delimiters import reader
from jodest.formats.table.pattern import Pattern, is_blank
from jodest.formats.table.rows import Rows
from jodest.formats.table.words import TIME, bare
from jodest.formats.types import quoted

_HEADER_ROWS = 3
_UNIT = re.compile(r"[(\[].*[)\]]|units?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Table:
    rows: list[list[str]]
    lines: list[int]
    looks: list[Look]
    headers: list[list[str]]
    """The rows that name the columns, with the main one first, each as wide as `looks`."""
    caveats: list[Caveat]

    def name(self, column: int) -> str:
        return self.headers[0][column] if self.headers else ""

    def column(self, column: int) -> Column:
        cells = [row[column].strip() if column < len(row) else "" for row in self.rows]
        return Column(quoted(self.name(column)) if self.name(column) else str(column + 1), cells, self.lines)


def find_table(rows: Rows, header: bool | None) -> Table:
    pattern = Pattern.of(rows.cells)
    start = first_data_row(rows, pattern, header)
    stop, caveats = data_end(rows, pattern, start)
    headers = [] if header is False else _headers(rows, pattern, start)
    width = max([pattern.width, *map(len, headers[:1])])

    # Files that were joined end to end repeat their header.
    repeated = next((row for row in rows.cells[max(0, start - 1) : start] if pattern.has_heading(row)), None)
    kept = [index for index in range(start, stop) if rows.cells[index] != repeated]
    kept = _without_blanks(rows, kept, pattern, caveats)
    if not kept:
        raise InvalidInputError("The CSV file has a header and no rows of data.")
    _check_widths(rows, kept, pattern, width, headers)
    return Table(
        [rows.cells[index] for index in kept],
        [rows.lines[index] for index in kept],
        (pattern.looks + [Look.GAP] * width)[:width],
        [([cell.strip() for cell in row] + [""] * width)[:width] for row in headers],
        caveats,
    )


def _headers(rows: Rows, pattern: Pattern, start: int) -> list[list[str]]:
    above: list[list[str]] = []
    for row in reversed(rows.cells[:start]):
        if len(above) == _HEADER_ROWS or (above and is_blank(row)):
            break
        if not is_blank(row):
            above.append(row)
    if not above:  # numpy.savetxt writes the header as a comment.
        comment = rows.comments.get(rows.lines[start] - 1, "")[:10_000].lstrip(" #")
        row = next(reader([comment], rows.delimiter), [])
        above = [row] if len(row) == pattern.width and pattern.has_heading(row) and "`" not in comment else []

    last = pattern.values[-1]
    if rows.delimiter != "," and above and len(above[0]) == pattern.width - 1 == last > 0:
        if (
            pattern.looks[0] is not Look.DATE and bare(above[0][0]) not in TIME
        ):  # R gives its row names no header.
            above[0] = ["", *above[0]]
    # A title is one cell over several columns.
    named = [
        row
        for row in above
        if sum(bool(cell.strip()) for cell in row) > 1 or any(row[1:]) or pattern.width == 1
    ]

    def merit(row: list[str]) -> tuple[bool, ...]:
        cells = [cell.strip() for cell in row]
        return (
            not pattern.is_total(row) or not pattern.has_value(row),
            any(bare(cell) in TIME for cell in cells if cell),
            not any(_UNIT.fullmatch(cell) for cell in cells),
            all(column < len(cells) and bool(cells[column]) for column in pattern.values[-1:]),
        )

    return sorted(named, key=merit, reverse=True)


def _without_blanks(rows: Rows, kept: list[int], pattern: Pattern, caveats: list[Caveat]) -> list[int]:
    """In a single column, a spreadsheet saves an empty cell as a blank line. Elsewhere one is just spacing."""
    filled = [index for index in kept if "".join(rows.cells[index]).strip()]
    columns = sum(look is not Look.GAP for look in pattern.looks)
    if len(filled) == len(kept) or columns > 1:
        return filled
    bare_lines = [index for index in kept if not rows.cells[index]]
    if pattern.width > 1 or len(bare_lines) >= len(filled) - 1 and _is_double_spaced(filled):
        return [index for index in kept if rows.cells[index]]
    if bare_lines:
        message = (
            f"Blank lines ({len(bare_lines):,}, from line {rows.lines[bare_lines[0]]}) were read as gaps, and count "
            "in the indices. Remove them if they are only spacing."
        )
        caveats.append(Caveat("blank_lines", message))
    return kept


def _is_double_spaced(filled: Sequence[int]) -> bool:
    return bool(filled) and list(filled) == list(range(filled[0], filled[-1] + 1, 2))


def _check_widths(
    rows: Rows, kept: list[int], pattern: Pattern, width: int, headers: list[list[str]]
) -> None:
    """A cell too many is usually half of a number such as 1,234 that has no quotes."""
    allowed = len(headers[0]) if headers and rows.delimiter == "," else width
    for index in kept:
        row = rows.cells[index]
        if len(row) <= allowed:
            continue
        last_number = (
            max((column for column, cell in enumerate(row) if look_of(cell) is Look.NUMBER), default=0)
            if (len(row) > pattern.width)
            else 0
        )
        if not is_blank(row[allowed:]) or last_number > pattern.values[-1]:
            raise InvalidInputError(
                f"Line {rows.lines[index]} has {len(row)} cells, and the table has {allowed} columns: "
                f"{quoted(rows.delimiter.join(row))}. Put quotes around any number or text that holds the separator."
            )
