"""Finds the table in rows of cells: where its data start and stop, and which row names its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jodest.core import Caveat, InvalidInputError
from jodest.io.native import CELL_BYTES
from jodest.io.table.cells import Column
from jodest.io.table.grid import (
    TIMES,
    VALUES,
    Look,
    Rows,
    Table,
    cell_of,
    column_label,
    is_blank,
    look_of,
    sample,
    split_lines,
)
from jodest.io.table.words import DATE, SUBTOTAL, TIME, TOTAL, YEAR, bare
from jodest.io.types import Wanted, quoted

_MOST_SAMPLED_CELLS = 20_000
_DIGIT = re.compile(r"\d")
_MOST_NUMERIC_NOTES = 5
# `12.5*` or `about 12`; and the names that only look like that, `Sensor 1` and `Sales 2024`.
_MISTYPED = re.compile(r"^\W{0,2}\d|[\s~<>≈]\d[\d.,]*+$")
_NUMBERED_NAME = re.compile(r"(?!about|approx|around|ca\b)[^\W\d].* (\d\d?|19\d\d|20\d\d)", re.IGNORECASE)
_HEADER_ROWS = 3
_UNIT = re.compile(r"[(\[].*[)\]]|units?|-", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class _Pattern:
    """What a row of data looks like, and so which rows are titles, headers or notes."""

    looks: list[Look]
    """The commonest look of each column."""
    width: int
    """The commonest number of cells in a row."""
    values: list[int]
    """The columns of numbers."""
    key: int
    """The column that tells data from the rest: of dates if there is one, else the first of numbers."""

    @classmethod
    def of(cls, rows: Sequence[list[str]]) -> "_Pattern":
        seen = _with_values(sample(rows))
        # In a long column that is nearly all gaps, the sample may miss every value.
        seen = seen or _with_values(sample([row for row in rows if row and _DIGIT.search(row[-1])]))
        if not seen:
            last = next((row for row in reversed(rows) if not is_blank(row)), None)
            if last is None:
                raise InvalidInputError("The table is empty.")
            raise InvalidInputError(
                f"The table has no column of numbers: its last row is {quoted(' | '.join(last))}. "
                "Give it rows of plain numbers, without units, or set `delimiter=NAME`."
            )
        width = Counter(map(len, reversed(seen))).most_common(1)[0][0]
        seen = [row for row in reversed(seen) if len(row) >= width]
        looks = []
        for column in range(max(map(len, seen))):
            found = Counter(row[column] for row in seen if column < len(row) and row[column] is not Look.GAP)
            looks.append(found.most_common(1)[0][0] if found else Look.GAP)
        values = [column for column, look in enumerate(looks) if look in VALUES]
        values = values or [next(column for column, look in enumerate(seen[0]) if look in VALUES)]
        dated = [column for column, look in enumerate(looks) if look in TIMES]
        return cls(looks, width, values, (dated or values)[0])

    @property
    def is_dated(self) -> bool:
        return self.looks[self.key] in TIMES

    @property
    def has_one_typed_column(self) -> bool:
        return self.values == [self.key]

    @property
    def is_single_column(self) -> bool:
        return len(self.looks) - self.looks.count(Look.GAP) == 1

    def look(self, row: Sequence[str], column: int) -> Look:
        return look_of(cell_of(row, column))

    def has_value(self, row: Sequence[str]) -> bool:
        """Besides the key, where there are other columns of numbers."""
        columns = [column for column in self.values if column != self.key] or self.values
        return any(self.look(row, column) in VALUES for column in columns)

    def has_heading(self, row: Sequence[str]) -> bool:
        return any(self.look(row, column) is Look.TEXT for column in self.values)

    def is_all_headings(self, row: Sequence[str]) -> bool:
        return all(self.look(row, column) is Look.TEXT for column in (self.key, *self.values))

    def is_bare_gap(self, row: Sequence[str]) -> bool:
        """In a single column: NA, or the pair of quotes that pandas writes for an empty cell."""
        is_gap = self.is_single_column and set(map(look_of, row)) == {Look.GAP}
        return is_gap and (row == [""] or not is_blank(row))

    def is_total(self, row: Sequence[str]) -> bool:
        labels = row[: max(self.key, self.values[0]) + 1]
        return not self._has_key(row, TIMES) and any(TOTAL.match(cell.strip()) for cell in labels)

    def is_data(self, row: Sequence[str]) -> bool:
        """Beyond doubt."""
        return (
            self._has_key(row)
            and self.has_value(row)
            and not self.has_heading(row)
            and not self.is_total(row)
        )

    def may_be_data(self, row: Sequence[str]) -> bool:
        """A row next to the data whose value is missing or mistyped, or whose key is."""
        if self.is_total(row):
            return False
        if self._has_key(row):
            return len(row) > 1 or self.width == 1
        return cell_of(row, self.key)[:1].isdecimal() and self.has_value(row)

    def _has_key(self, row: Sequence[str], looks: Sequence[Look] | None = None) -> bool:
        return self.look(row, self.key) in (looks or (TIMES if self.is_dated else VALUES))


def _with_values(rows: Sequence[list[str]]) -> list[list[Look]]:
    step = sum(map(len, rows)) // _MOST_SAMPLED_CELLS + 1
    looks = ([look_of(cell) for cell in row] for row in rows[::-step][::-1])
    return [row for row in looks if Look.NUMBER in row or Look.FLAG in row]


def find_table(rows: Rows, wanted: Wanted, empty_rows_are_gaps: bool = False) -> Table:
    """The rows of data, between the titles and headers above them and the totals and notes below."""
    pattern, header = _Pattern.of(rows.cells), wanted.options.header
    wanted.caps.check_bytes(len(rows.cells) * len(pattern.looks) * CELL_BYTES, "The table")
    start = _data_start(rows, pattern, header)
    stop, caveats = _data_end(rows, pattern, start)
    headers = [] if header is False else _find_headers(rows, pattern, start)
    width = max([pattern.width, *map(len, headers[:1])])

    # Files that were joined end to end repeat their header.
    repeated = rows.cells[start - 1] if start and pattern.has_heading(rows.cells[start - 1]) else None
    body = [index for index in range(start, stop) if rows.cells[index] != repeated]
    kept = _without_spacing(rows, body, pattern, empty_rows_are_gaps, caveats)
    if not kept:
        raise InvalidInputError("The table has a header and no rows of data.")
    _check_widths(rows, kept, pattern, len(headers[0]) if headers and rows.delimiter == "," else width)
    if pattern.looks[0] is Look.TEXT and not pattern.is_dated:
        _refuse_subtotals(rows, kept)
    data, lines = [rows.cells[index] for index in kept], [rows.lines[index] for index in kept]
    headers = [(row + [""] * width)[:width] for row in headers]
    columns = [
        Column(
            column_label(headers[0][column] if headers else "", column),
            [cell_of(row, column) for row in data],
            lines,
            None,
            rows.line_noun,
        )
        for column in range(width)
    ]
    has_empty_rows = len(kept) < len(body) and any(rows.cells[index] for index in set(body) - set(kept))
    looks = (pattern.looks + [Look.GAP] * width)[:width]
    return Table(columns, looks, headers, caveats, rows.delimiter, rows.code_page_assumed, has_empty_rows)


def _without_spacing(
    rows: Rows, body: list[int], pattern: _Pattern, empty_rows_are_gaps: bool, caveats: list[Caveat]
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


def _check_widths(rows: Rows, kept: list[int], pattern: _Pattern, width: int) -> None:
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


def _data_start(rows: Rows, pattern: _Pattern, header: bool | None) -> int:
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


def _first_certain(cells: Sequence[list[str]], pattern: _Pattern) -> int:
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
        raise InvalidInputError("The table has no rows of data that are alike. Set `delimiter=NAME`.")
    return start


def _with_leading_gaps(rows: Rows, pattern: _Pattern, start: int, header: bool | None) -> int:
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
    rows: Rows, pattern: _Pattern, heading: int, header: bool | None, start: int, under_header: int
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


def _holds_names(rows: Rows, pattern: _Pattern, start: int) -> bool:
    """Whether a first row that looks like data is the header, as `month,2024` is."""
    row = rows.cells[start]
    below = [cell.strip() for other in sample(rows.cells[start + 1 :]) for cell in other if cell.strip()]
    if _is_pandas_header(row) and below and not any(cell.lstrip("-").isdecimal() for cell in below):
        raise InvalidInputError(
            f"Line {rows.lines[start]}, {quoted(','.join(row))}, may be a value or the header that pandas "
            "writes. Set `header=true` or `header=false`."
        )
    return pattern.looks[0] is Look.TEXT and len(cell_of(row, 0)) > 2 and bare(cell_of(row, 0)) in TIME


def _refuse_doubtful_top(rows: Rows, pattern: _Pattern, above: int, header: bool | None) -> None:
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


def _is_mistyped(row: Sequence[str], pattern: _Pattern) -> bool:
    cell = cell_of(row, pattern.key)[:200]
    return pattern.look(row, pattern.key) is Look.TEXT and _MISTYPED.search(cell) is not None


def _data_end(rows: Rows, pattern: _Pattern, start: int) -> tuple[int, list[Caveat]]:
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


def _find_headers(rows: Rows, pattern: _Pattern, start: int) -> list[list[str]]:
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


def _commented_header(rows: Rows, pattern: _Pattern, start: int) -> list[list[str]]:
    """As numpy.savetxt writes it."""
    comment = rows.comments.get(rows.lines[min(start, len(rows.lines) - 1)] - 1, "")[:10_000]
    row = [cell.strip() for cell in next(split_lines([comment.lstrip(" #")], rows.delimiter), [])]
    return [row] if "#" in comment and len(row) == pattern.width and pattern.has_heading(row) else []


def _skips_row_names(row: list[str], pattern: _Pattern) -> bool:
    """R's write.table gives its first column no name, and no separator either."""
    one_short = len(row) == pattern.width - 1 == pattern.values[-1]
    return one_short and pattern.looks[0] is not Look.DATE and bare(row[0]) not in TIME
