"""The two forms in which a reader hands over a table: rows of text, or columns that have names and types."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np

from jodest.core import Array, Caveat, InvalidInputError
from jodest.io.table.cells import Column, cell_text, is_number
from jodest.io.table.dates import read_day, split_clock
from jodest.io.table.words import FLAGS, is_gap
from jodest.io.types import Labels, quoted

_T = TypeVar("_T")
_SAMPLE = 150
_TOP_ROWS, _MOST_COLUMNS = 200, 20_000
# A plain number or an ISO date, which most cells are, needs none of the slower tests.
_USUAL = re.compile(r"(-?\d++(?:\.\d++)?)|\d{4}-\d\d-\d\d(?:[T ][01]\d:[0-5]\d:[0-5]\dZ?)?", re.ASCII)


class Look(Enum):
    """What a cell holds."""

    GAP = auto()
    NUMBER = auto()
    FLAG = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


VALUES = Look.NUMBER, Look.FLAG
TIMES = Look.DATE, Look.CLOCK


@dataclass(frozen=True, slots=True)
class Rows:
    """Cells of text, among which the table has yet to be found."""

    cells: list[list[str]]
    lines: Sequence[int]
    """Where each row starts in the file, from 1."""
    delimiter: str = ","
    comments: dict[int, str] = field(default_factory=dict)
    """By line."""
    code_page_assumed: bool = False
    line_noun: str = "Line"


@dataclass(frozen=True, slots=True)
class Table:
    """Columns of equal length, with their names."""

    columns: list[Column]
    looks: list[Look]
    """The commonest look of each column."""
    headers: list[list[str]]
    """The rows that name the columns, with the main one first."""
    caveats: list[Caveat] = field(default_factory=list)
    delimiter: str = ","
    code_page_assumed: bool = False
    has_empty_rows: bool = False
    """Whether rows of bare separators were left out."""
    indexes: int = 0
    """How many of the first columns label the rows, as pandas' index does, and so hold no values."""
    was_turned: bool = False
    """Whether each column of values is a row of the file, and so plainly a series of its own."""

    @classmethod
    def of(cls, named: Sequence[tuple[str, Array | Sequence[Any]]], indexes: int = 0) -> "Table":
        """From columns that a file stores with their names and types. None and NaN are gaps."""
        if not named or not len(named[0][1]):
            raise InvalidInputError("The table has no rows of data.")
        check_width(len(named))
        columns = [_typed(column_label(name, place), values) for place, (name, values) in enumerate(named)]
        return cls(
            columns, list(map(commonest_look, columns)), [[name for name, _ in named]], indexes=indexes
        )

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.columns[0].cells)

    def name(self, column: int) -> str:
        """Empty where the table has no header."""
        return self.headers[0][column] if self.headers else ""

    def top(self, column: int) -> Sequence[str]:
        """Enough of a column's cells to tell how it runs."""
        return self.columns[column].cells[:_TOP_ROWS]

    def preview(self, rows: Array, without: Sequence[int]) -> "Table":
        """The first of some rows, with some columns emptied: enough to tell what the others are for."""
        top = rows[:_TOP_ROWS].tolist()
        columns = [
            replace(column, cells=[column.cells[row] for row in top], array=None) for column in self.columns
        ]
        looks = [Look.GAP if column in without else look for column, look in enumerate(self.looks)]
        return replace(self, columns=columns, looks=looks)


def check_width(columns: int) -> None:
    """Bounds the time that choosing among the columns takes."""
    if columns > _MOST_COLUMNS:
        raise InvalidInputError(
            f"The table has more than {_MOST_COLUMNS:,} series or columns. Put each series down a column, or "
            "split the table."
        )


def column_label(name: str, place: int) -> str:
    """A column in a message: its name in quotes, or else its position."""
    return quoted(name) if name else str(place + 1)


def _typed(label: str, values: Array | Sequence[Any]) -> Column:
    lines = range(1, len(values) + 1)
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "iufMm"):
        types = set(map(type, values))
        if not types <= {int, float, type(None)}:
            return Column(label, list(map(cell_text, values)), lines, None, "Row")
        array = np.array(values)
        values = array if array.dtype.kind in "iuf" else array.astype(np.float64)
    array = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values

    def cell(row: int) -> str:
        return str(array[row]).replace("NaT", "") if array.dtype.kind == "M" else cell_text(array[row].item())

    return Column(label, Labels(cell, range(len(array))), lines, array, "Row")


def commonest_look(column: Column, among: int = _SAMPLE) -> Look:
    """Of the cells that are no gaps."""
    if column.array is not None:
        return (
            Look.GAP
            if np.isnan(column.array).all()
            else Look.DATE
            if column.array.dtype.kind == "M"
            else Look.NUMBER
        )
    looks = Counter(map(look_of, sample([cell for cell in column.cells if cell], among)))
    del looks[Look.GAP]
    return looks.most_common(1)[0][0] if looks else Look.GAP


def look_of(cell: str) -> Look:
    """What one cell holds, whatever the cells around it do."""
    cell = cell.strip()
    if usual := _USUAL.fullmatch(cell):
        return Look.NUMBER if usual[1] else Look.DATE
    if is_gap(cell):
        return Look.GAP
    if is_number(cell):
        return Look.NUMBER
    if cell.lower() in FLAGS:
        return Look.FLAG
    text, clock = split_clock(cell)
    if clock and not text:
        return Look.CLOCK
    return Look.DATE if read_day(text) else Look.TEXT


def cell_of(row: Sequence[str], column: int) -> str:
    """A row may leave out its last cells."""
    return row[column].strip() if column < len(row) else ""


def sample(entries: Sequence[_T], count: int = _SAMPLE) -> Sequence[_T]:
    """Entries from all through a long sequence. The step is odd, in case every other one is blank."""
    return entries[:: len(entries) // count | 1]


def is_blank(row: Sequence[str]) -> bool:
    """Whether no cell of a row holds anything."""
    return not "".join(row).strip()


def split_lines(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    """A `csv.reader`. Where the delimiter is a space, any run of spaces and tabs is one."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
