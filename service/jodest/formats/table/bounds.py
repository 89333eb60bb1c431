"""Where the data start and stop, between titles and headers above and totals and notes below."""

import re
from collections.abc import Sequence

from jodest.core import Caveat, InvalidInputError
from jodest.formats.table.cells import VALUES, Look, look_of, sample
from jodest.formats.table.pattern import Pattern, is_blank
from jodest.formats.table.rows import Rows
from jodest.formats.table.words import TIME, bare
from jodest.formats.types import quoted

_MOST_NOTES, _MOST_NUMERIC_NOTES = 1000, 5
_NUMBER_AT_AN_END = re.compile(r"^\W{0,2}\d|[\s~<>≈]\d[\d.,]*$")


def first_data_row(rows: Rows, pattern: Pattern, header: bool | None) -> int:
    cells = rows.cells
    start = _first_certain(cells, pattern)
    if header is False:
        return next(index for index, row in enumerate(cells) if not is_blank(row) or row == [""])

    # Rows of gaps belong to the data if they hang from a header, or if they say that they are gaps.
    for index in range(start - 1, max(-1, start - 100 * _MOST_NOTES), -1):
        row = cells[index]
        keyless = pattern.look(row, pattern.key) is Look.GAP
        if _is_pandas_header(row) and keyless:
            break
        if pattern.may_be_data(row) or (keyless and pattern.has_value(row) and not pattern.is_total(row)):
            start = index
        elif not is_blank(row) and set(map(look_of, row)) == {Look.GAP} or row == [""]:
            start = index if pattern.has_one_typed_column else start
        elif pattern.has_heading(row):
            gaps_between = pattern.has_one_typed_column and not any(
                map(pattern.is_total, cells[index + 1 : start])
            )
            start = index + 1 if gaps_between else start
            break
        elif not is_blank(row) and not pattern.has_one_typed_column:
            break

    above = [index for index in range(start) if not is_blank(cells[index])]
    if above and pattern.has_one_typed_column and header is None:
        _refuse_mistyped_value(rows, pattern, above)
    if not (above and len(cells[above[-1]]) >= pattern.width - 1) and (
        header or _is_header(rows, pattern, start)
    ):
        return start + 1
    return start


def _first_certain(cells: Sequence[list[str]], pattern: Pattern) -> int:
    """The first row of data. Notes such as `Rows,60` may look like one, until a blank line and a header follow."""
    start, lookalikes = None, 0
    for index, row in enumerate(cells):
        if pattern.is_data(row):
            start, lookalikes = index if start is None else start, lookalikes + 1
            if lookalikes > _MOST_NUMERIC_NOTES:
                break
        elif start is not None and is_blank(cells[index - 1]) and _is_all_headings(row, pattern):
            if index < len(cells) - index - 1:
                start = None
    if start is None:
        start = next((index for index, row in enumerate(cells) if pattern.may_be_data(row)), None)
    if start is None:
        raise InvalidInputError(
            "The CSV file has no rows of data that are alike. Check it, or set `delimiter=NAME`."
        )
    return start


def _is_all_headings(row: Sequence[str], pattern: Pattern) -> bool:
    return all(pattern.look(row, column) is Look.TEXT for column in (pattern.key, *pattern.values))


def _is_pandas_header(row: Sequence[str]) -> bool:
    """pandas numbers the columns that have no names."""
    names = [cell.strip() for cell in (row[1:] if row and not row[0] else row)]
    return bool(names) and names == [str(number) for number in range(len(names))]


def _is_header(rows: Rows, pattern: Pattern, start: int) -> bool:
    """Whether a first row that looks like data holds names, as `month,2024` does."""
    row = rows.cells[start]
    if any(bare(cell.strip()) in TIME for cell in row if len(cell) > 2) and not pattern.is_dated:
        return (
            pattern.look(row, pattern.key) in VALUES
            and pattern.looks[0] is Look.TEXT
            and bare(row[0]) in TIME
        )
    below = [cell.strip() for other in sample(rows.cells[start + 1 :]) for cell in other if cell.strip()]
    if _is_pandas_header(row) and below and not any(cell.lstrip("-").isdecimal() for cell in below):
        raise InvalidInputError(
            f"Line {rows.lines[start]}, {quoted(','.join(row))}, may be a value or the header that pandas writes. "
            "Set `header=true` or `header=false`."
        )
    return False


def _refuse_mistyped_value(rows: Rows, pattern: Pattern, above: list[int]) -> None:
    """With no date beside it, a first value such as `about 12` would pass for the header, and shift every index."""
    row = rows.cells[above[-1]]
    cell = row[pattern.key].strip() if pattern.key < len(row) else ""
    under_another = above[-2:-1] == [above[-1] - 1] and pattern.has_heading(rows.cells[above[-2]])
    if (found := _NUMBER_AT_AN_END.search(cell[:200])) and (under_another or found.start() == 0):
        if look_of(cell) is Look.TEXT:
            raise InvalidInputError(
                f"Line {rows.lines[above[-1]]}: {quoted(cell)} is not a number. Correct it, or set `header=true` if "
                "it is the column's name."
            )


def data_end(rows: Rows, pattern: Pattern, start: int) -> tuple[int, list[Caveat]]:
    """The row after the last of the data, and a warning if what follows might have been a value."""
    stop, doubtful = len(rows.cells), None
    while stop > start + 1 and not pattern.may_be_data(row := rows.cells[stop - 1]):
        if (
            pattern.width == 1
            and len(row) == 1
            and look_of(row[0]) is Look.GAP
            and (row == [""] or row[0].strip())
        ):
            break
        stop -= 1
        if is_blank(row) or pattern.is_total(row):
            continue
        if pattern.has_value(row) or (pattern.has_one_typed_column and _ends_in_number(row, pattern.key)):
            doubtful = stop
    if doubtful is None:
        return stop, []
    message = (
        f"Line {rows.lines[doubtful]}, {quoted(' '.join(rows.cells[doubtful]))}, was taken for a footer and left "
        "out. If it is data, write it as the rows above."
    )
    return stop, [Caveat("rows_skipped", message)]


def _ends_in_number(row: Sequence[str], column: int) -> bool:
    return column < len(row) and _NUMBER_AT_AN_END.search(row[column].strip()[:200]) is not None
