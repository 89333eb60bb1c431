"""Which character separates the columns: the one that leaves the most of each line as numbers and dates."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from jodest.core import InvalidInputError
from jodest.io.table.cells import Look, look_of, sample
from jodest.io.table.numbers import is_number
from jodest.io.types import Wanted, quoted

NONE = "\x1f"
"""For a single column: a separator that no text holds."""
BY_NAME = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "none": NONE}
_LONGEST_SAMPLE = 2000
_TOP = 40


def reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(lines: Sequence[str], wanted: Wanted) -> str:
    filled = [line[:_LONGEST_SAMPLE] for line in sample(lines) if line.strip()]
    data = [line for line in filled if re.search(r"\d", line)] or filled
    scores = {delimiter: _score(data, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if best == "," or scores[best] <= 0:
        # Spaces also occur inside labels, so they count only where they leave no label, or nothing else fits.
        spaced = _score(data, " ")
        if spaced > 0 and (scores[best] <= 0 or _most(_has_no_text(row) for row in _split(data, " "))):
            best = " "
        elif scores[best] < 0:
            return NONE
    if best in ", " and _most(is_number(line.strip()) for line in data):
        return _inside_numbers(lines, data, best, wanted)
    return best


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return (next(reader([line], delimiter), []) for line in lines)


def _most(votes: Iterable[bool]) -> bool:
    votes = list(votes)
    return 2 * sum(votes) > len(votes)


def _has_no_text(row: list[str]) -> bool:
    return Look.TEXT not in map(look_of, row) and not any(cell.endswith(",") for cell in row)


def _score(lines: Sequence[str], delimiter: str) -> int:
    """The characters that fall in cells of numbers and dates; -1 where most lines stay whole."""
    rows = [row for row in _split(lines, delimiter) if len(row) > 1]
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

    rows = list(_split((line for line in data if is_number(line.strip())), delimiter))
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    heading = len(next(_split([top[first - 1]], delimiter))) if first else None
    uneven = len(set(map(len, rows))) > 1
    if delimiter == "," and heading == len(rows[0]) > 1 and not uneven and not padded:
        return delimiter
    if uneven or padded or heading == 1 or (wanted.options.decimal == "comma" and delimiter == ","):
        return NONE
    if wanted.options.column or wanted.dimensions > 1:
        return delimiter
    name = "comma" if delimiter == "," else "space"
    raise InvalidInputError(
        f"A line such as {quoted(delimiter.join(rows[0]))} may be one number or separate columns. "
        f"Set `delimiter=none` for one number, or `delimiter={name}` for columns."
    )
