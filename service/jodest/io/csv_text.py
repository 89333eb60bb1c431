"""CSV and its relatives: bytes as rows of cells, without their comments and fences."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from jodest.core import InvalidInputError
from jodest.io.native import CELL_BYTES
from jodest.io.sources import Source
from jodest.io.table.cells import is_number
from jodest.io.table.grid import Look, Rows, look_of, sample, split_lines
from jodest.io.table.series import series_of_rows
from jodest.io.table.words import SPREADSHEET_ERROR
from jodest.io.text import decoded
from jodest.io.types import Items, Wanted, quoted

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Python's csv module writes the first of these on Windows, unless told otherwise.
_LINE_ENDS = "\r\r\n", "\r\n", "\r"
_SEP_LINE = re.compile(r'"?sep=([,;\t |:^~])"?[,;\t ]*$', re.IGNORECASE)
# A comment, a code fence, the rule under the header of a Markdown table, or nothing but spaces.
_ASIDE = re.compile(
    r"^ ++$|^ *+(#(?!\d|#*+[,;\t]|##++$)|```|\|?[ :]*+-{3}[-: ]*+[|+][-|+: ]*+$)", re.MULTILINE
)
# What a line takes in memory.
_LINE_BYTES = 150
# For a single column: a separator that no text holds.
_NONE = "\x1f"
_BY_NAME = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "none": _NONE}
_LONGEST_SAMPLE = 2000
_TOP = 40


def read_csv(source: Source, wanted: Wanted) -> Items:
    """The series of a table of text."""
    try:
        return series_of_rows(_rows(source, wanted), wanted)
    except InvalidInputError as error:
        if source.name or re.search(rb"[\r\n]", source.view()):
            raise
        hint = "The body is one line: `curl -d` drops line breaks, and `--data-binary` keeps them."
        raise type(error)(f"{error} {hint}") from None


def _rows(source: Source, wanted: Wanted) -> Rows:
    wanted.caps.check_bytes(source.size, "The CSV file")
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
        delimiter = _BY_NAME[wanted.options.delimiter]
    else:
        delimiter = stated[1] if stated else _find_delimiter(lines, wanted)
    wanted.caps.check_bytes(line_bytes + text.count(delimiter) * CELL_BYTES, "The CSV file")

    cells, numbers = _split(lines, numbers, delimiter)
    return Rows(cells, numbers, delimiter, comments, assumed)


def _is_aside(line: str) -> bool:
    return _ASIDE.match(line) is not None and not SPREADSHEET_ERROR.match(line.lstrip())


def _split(lines: list[str], numbers: Sequence[int], delimiter: str) -> tuple[list[list[str]], Sequence[int]]:
    try:
        cells = list(split_lines(lines, delimiter))
        if len(cells) == len(lines):
            return cells, numbers
    except csv.Error:
        pass
    # Some cell spans lines. That is right for a quoted note, but a stray quote would swallow rows.
    cells, starts, start = [], [], 0
    rows = split_lines((line + "\n" for line in lines), delimiter, strict=True)
    try:
        for row in rows:
            cells.append(row)
            starts.append(numbers[start])
            start = rows.line_num
    except csv.Error:
        cause = "has a quote that is not closed" if '"' in lines[start] else "is too long"
        raise InvalidInputError(f"Line {numbers[start]}: a cell {cause}. Correct the line.") from None
    return cells, starts


def _find_delimiter(lines: Sequence[str], wanted: Wanted) -> str:
    """The character that leaves the most of each line as numbers and dates."""
    filled = [line[:_LONGEST_SAMPLE] for line in sample(lines) if line.strip()]
    data = [line for line in filled if re.search(r"\d", line)] or filled
    scores = {delimiter: _score(data, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if best == "," or scores[best] <= 0:
        # Spaces also occur inside labels, so they count only where they leave no label, or nothing else fits.
        spaced = _score(data, " ")
        if spaced > 0 and (scores[best] <= 0 or _most(_has_no_text(row) for row in _rows_of(data, " "))):
            best = " "
        elif scores[best] < 0:
            return _NONE
    if best in ", " and _most(is_number(line.strip()) for line in data):
        return _inside_numbers(lines, data, best, wanted)
    return best


def _rows_of(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return (next(split_lines([line], delimiter), []) for line in lines)


def _most(votes: Iterable[bool]) -> bool:
    votes = list(votes)
    return 2 * sum(votes) > len(votes)


def _has_no_text(row: list[str]) -> bool:
    return Look.TEXT not in map(look_of, row) and not any(cell.endswith(",") for cell in row)


def _score(lines: Sequence[str], delimiter: str) -> int:
    """The characters that fall in cells of numbers and dates; -1 where most lines stay whole."""
    rows = [row for row in _rows_of(lines, delimiter) if len(row) > 1]
    if 2 * len(rows) <= len(lines):
        return -1
    return sum(
        len(cell.strip()) for row in rows for cell in row if look_of(cell) not in (Look.TEXT, Look.GAP)
    )


def _inside_numbers(lines: Sequence[str], data: Sequence[str], delimiter: str, wanted: Wanted) -> str:
    """Lines such as 12,5 or 1 234 are either two columns or one number."""
    top = [line[:_LONGEST_SAMPLE].strip() for line in lines[: 10 * _TOP] if line.strip()]
    first = next((row for row, line in enumerate(top) if is_number(line)), 0)
    firsts = [line.partition(delimiter)[0] for line in top[first : first + _TOP] if is_number(line)]
    if len(firsts) > 3 and all(cell.isdecimal() and len(cell) < 20 for cell in firsts):
        steps = {int(later) - int(earlier) for earlier, later in pairwise(firsts)}
        if len(steps) == 1 and steps != {0}:
            return delimiter

    rows = list(_rows_of((line for line in data if is_number(line.strip())), delimiter))
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    heading = len(next(_rows_of([top[first - 1]], delimiter))) if first else None
    uneven = len(set(map(len, rows))) > 1
    if delimiter == "," and heading == len(rows[0]) > 1 and not uneven and not padded:
        return delimiter
    if uneven or padded or heading == 1 or (wanted.options.decimal == "comma" and delimiter == ","):
        return _NONE
    if wanted.options.column or wanted.dimensions > 1:
        return delimiter
    name = "comma" if delimiter == "," else "space"
    raise InvalidInputError(
        f"A line such as {quoted(delimiter.join(rows[0]))} may be one number or separate columns. "
        f"Set `delimiter=none` for one number, or `delimiter={name}` for columns."
    )
