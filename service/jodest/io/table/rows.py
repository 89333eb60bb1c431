"""A file's bytes as rows of cells, without its comments and fences."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from jodest.core import InvalidInputError
from jodest.io.sources import Source
from jodest.io.table.delimiters import BY_NAME, find_delimiter, reader
from jodest.io.table.words import SPREADSHEET_ERROR
from jodest.io.text import decoded
from jodest.io.types import UnsupportedFormatError, Wanted

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Python's csv module writes the first of these on Windows, unless told otherwise.
_LINE_ENDS = "\r\r\n", "\r\n", "\r"
_SEP_LINE = re.compile(r'"?sep=([,;\t |:^~])"?[,;\t ]*$', re.IGNORECASE)
# A comment, a code fence, the rule under the header of a Markdown table, or nothing but spaces.
_ASIDE = re.compile(
    r"^ ++$|^ *+(#(?!\d|#*+[,;\t]|##++$)|```|\|?[ :]*+-{3}[-: ]*+[|+][-|+: ]*+$)", re.MULTILINE
)
# What a line and a cell take in memory.
_LINE_BYTES, CELL_BYTES = 150, 60
_ROW_OF_VALUES, _MOST_COLUMNS = 10, 20_000


@dataclass(frozen=True, slots=True)
class Rows:
    cells: list[list[str]]
    lines: Sequence[int]
    """Where each row starts in the file, from 1."""
    delimiter: str
    comments: dict[int, str]
    """By line."""
    code_page_assumed: bool


def read_rows(source: Source, wanted: Wanted) -> Rows:
    if source.read(0, 4) in (_OLD_EXCEL, b"PK\x03\x04"):
        raise UnsupportedFormatError("This is a spreadsheet's workbook. Save the sheet as CSV.")
    text, assumed = decoded(source.view(), wanted.options.encoding)
    if len(_CONTROL.findall(text[:1000])) > 0.02 * len(text[:1000]):
        raise InvalidInputError("Expected CSV, but these bytes are not text. Save the table as CSV in UTF-8.")
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    # Joined files have a byte-order mark each. Ctrl-Z ends a DOS file, and zeros a logger's.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00\n")
    line_bytes = text.count("\n") * _LINE_BYTES
    wanted.caps.check_bytes(line_bytes, "The CSV file")
    lines = text.split("\n")

    stated = _SEP_LINE.match(lines[0])
    comments = {}
    numbers: Sequence[int] = range(1, len(lines) + 1)
    if stated or (any(sign in text for sign in ("#", "```", "---", "\n ")) and _ASIDE.search(text)):
        comments = {number: line for number, line in enumerate(lines, 1) if _is_aside(line)}
        numbers = [number for number in numbers[bool(stated) :] if number not in comments]
        lines = [lines[number - 1] for number in numbers]
    if wanted.options.delimiter:
        delimiter = BY_NAME[wanted.options.delimiter]
    else:
        delimiter = stated[1] if stated else find_delimiter(lines, wanted)
    wanted.caps.check_bytes(line_bytes + text.count(delimiter) * CELL_BYTES, "The CSV file")

    cells, numbers = _upright(*_split(lines, numbers, delimiter))
    if max(map(len, cells), default=0) > _MOST_COLUMNS:
        raise InvalidInputError(
            f"The table has more than {_MOST_COLUMNS:,} columns. Put each series down a column."
        )
    return Rows(cells, numbers, delimiter, comments, assumed)


def _is_aside(line: str) -> bool:
    return _ASIDE.match(line) is not None and not SPREADSHEET_ERROR.match(line.lstrip())


def _split(lines: list[str], numbers: Sequence[int], delimiter: str) -> tuple[list[list[str]], Sequence[int]]:
    try:
        cells = list(reader(lines, delimiter))
        if len(cells) == len(lines):
            return cells, numbers
    except csv.Error:
        pass
    # Some cell spans lines. That is right for a quoted note, but a stray quote would swallow rows.
    cells, starts, start = [], [], 0
    rows = reader((line + "\n" for line in lines), delimiter, strict=True)
    try:
        for row in rows:
            cells.append(row)
            starts.append(numbers[start])
            start = rows.line_num
    except csv.Error:
        cause = "has a quote that is not closed" if '"' in lines[start] else "is too long"
        raise InvalidInputError(f"Line {numbers[start]}: a cell {cause}. Correct the line.") from None
    return cells, starts


def _upright(cells: list[list[str]], numbers: Sequence[int]) -> tuple[list[list[str]], Sequence[int]]:
    """One or two long rows can only be a series written across."""
    if not 0 < len(cells) <= 2 or len(cells[-1]) < _ROW_OF_VALUES:
        return cells, numbers
    turned = [list(row) for row in zip_longest(*cells, fillvalue="")]
    return turned, [numbers[-1]] * len(turned)
