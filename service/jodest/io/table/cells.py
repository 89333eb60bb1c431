"""What a cell looks like."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import TypeVar

from jodest.io.table.numbers import is_number
from jodest.io.table.spellings import read_day, split_clock
from jodest.io.table.words import FLAGS, is_gap

_T = TypeVar("_T")
_SAMPLE = 150


class Look(Enum):
    GAP = auto()
    NUMBER = auto()
    FLAG = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


VALUES = Look.NUMBER, Look.FLAG
TIMES = Look.DATE, Look.CLOCK


def look_of(cell: str) -> Look:
    cell = cell.strip()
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


def sample(entries: Sequence[_T]) -> Sequence[_T]:
    """Entries from all through a long sequence. The step is odd, in case every other one is blank."""
    return entries[:: len(entries) // _SAMPLE | 1]
