"""Workbooks (.xlsx, .xlsm, .xlsb, .xls and .ods), whose sheets are searched for a table as CSV files are."""

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from jodest.core import InvalidInputError
from jodest.io import native
from jodest.io.isolation import isolated
from jodest.io.sources import Source, naming
from jodest.io.table.cells import cell_text, is_number
from jodest.io.table.grid import Rows, is_blank
from jodest.io.table.series import frame_id, series_of_rows
from jodest.io.types import Item, Items, Wanted, listed, quoted

# A sheet with fewer numbers than this is a cover or a page of notes.
_FEWEST_NUMBERS = 8
# How far down a sheet the name of a column is looked for.
_HEADER_ROWS = 100


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    first_row: int
    cells: list[list[Any]]


def read_workbook(source: Source, wanted: Wanted) -> Items:
    """The sheet that `sheet` names, or else the one with a table of numbers. A batch takes all of those."""
    sheets = [
        _Sheet(*sheet) for sheet in isolated(native.workbook_sheets, source, wanted.caps, "The workbook")
    ]
    chosen = _chosen(sheets, wanted)
    if len(chosen) > 1 and not wanted.every_column:
        names = listed([sheet.name for sheet in chosen])
        raise InvalidInputError(f"Several sheets hold numbers: {names}. Choose one with `sheet=NAME`.")
    items: list[Item] = []
    for sheet in chosen:
        with naming(f"Sheet {quoted(sheet.name)}" if len(sheets) > 1 else ""):
            found = series_of_rows(_rows(sheet, wanted), wanted)
            if len(chosen) == 1:
                return found
            wanted.caps.check_items(len(items) + found.count)
            items += [replace(item, frame_id=frame_id(sheet.name, item.frame_id)) for item in found]
    return Items.of(items)


def _chosen(sheets: list[_Sheet], wanted: Wanted) -> list[_Sheet]:
    name, names = wanted.options.sheet, [sheet.name for sheet in sheets]
    if name is not None:
        folded = [known.strip().casefold() for known in names]
        for spellings, spelling in (
            (names, name),
            (folded, name.strip().casefold()),
            ([str(n + 1) for n in range(len(names))], name),
        ):
            if spelling in spellings:
                return [sheets[spellings.index(spelling)]]
        raise InvalidInputError(f"There is no sheet {quoted(name)}. The sheets are {listed(names)}.")
    visible = [sheet for sheet in sheets if sheet.is_visible and sheet.cells]
    if not visible:
        raise InvalidInputError(
            f"The workbook's sheets, {listed(names)}, are empty or hidden. Name one with `sheet=NAME`."
        )
    tables = [sheet for sheet in visible if _count_numbers(sheet) >= _FEWEST_NUMBERS] or [
        max(visible, key=_count_numbers)
    ]
    return [sheet for sheet in tables if _has_columns(sheet, wanted)] or tables


def _count_numbers(sheet: _Sheet) -> int:
    """Up to `_FEWEST_NUMBERS`."""
    cells = (cell for row in sheet.cells for cell in row if cell != "")
    return len(list(islice((cell for cell in cells if is_number(cell_text(cell))), _FEWEST_NUMBERS)))


def _has_columns(sheet: _Sheet, wanted: Wanted) -> bool:
    """A column that is given by its position may be in any sheet."""
    names = {name.strip().casefold() for name in wanted.options.column if not name.isdecimal()}
    return not names or names <= {
        cell_text(cell).casefold() for row in sheet.cells[:_HEADER_ROWS] for cell in row
    }


def _rows(sheet: _Sheet, wanted: Wanted) -> Rows:
    """As the sheet would be saved in CSV, where an empty cell of a single column is a blank line."""
    mark = wanted.options.decimal
    cells = [[cell_text(cell, mark) for cell in row] for row in sheet.cells]
    cells = [[] if len(row) == 1 and is_blank(row) else row for row in cells]
    return Rows(cells, range(sheet.first_row, sheet.first_row + len(cells)), line_noun="Row")
