"""Numbers as each country writes them. A column has one decimal mark, which its cells must prove."""

import math
import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np

from jodest.core import Floats
from jodest.io.table.column import Column
from jodest.io.table.words import FLAGS, is_gap

Mark: TypeAlias = Literal["point", "comma"]

_PLAIN = str.maketrans("−–－＋．，％’\u00a0\u202f\u2009", "---+.,%'   ", "\u200b\u200e\u200f\ufeff")
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥￥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"
_MEASURE = r"%|°[CF]?|[kmµM]?(?:g|m|s|l|L|W|Wh|V|A|Hz|Pa)|cm|hPa|min|h|lbs?|bar|ppm|dBm?|[kKMG]B|m/s|km/h"
_UNIT = f"{_CURRENCY}|{_MEASURE}"
_NUMBER = re.compile(
    rf"(?P<sign>[-+(]?) ?(?P<before>{_CURRENCY}|%)? *+(?P<late_sign>[-+(]?)"
    r"(?P<digits>[.,]?\d++(?:[.,' ]\d++)*+\.?)(?P<exponent>[eEdD][-+]?\d++)?"
    rf" *+(?P<after>{_UNIT})?(?P<closing>[-)]?)"
)
_ACCOUNTING_ZERO = re.compile(rf"(?:{_CURRENCY}) *+-|- *+(?:{_CURRENCY})")
_DIGITS: dict[Mark, re.Pattern[str]] = {
    "point": re.compile(r"(\d*+|[1-9]\d{0,2}([,' ])\d{3}(\2\d{3})*+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*+)?"),
    "comma": re.compile(r"(\d*+|[1-9]\d{0,2}([.' ])\d{3}(\2\d{3})*+)(,\d++)?"),
}
_TO_PYTHON = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)


def marks_of(cell: str) -> list[Mark]:
    """The decimal marks under which a cell is a number."""
    match = _NUMBER.fullmatch(cell.translate(_PLAIN))
    return [mark for mark, digits in _DIGITS.items() if digits.fullmatch(match["digits"])] if match else []


def is_number(cell: str) -> bool:
    return bool(marks_of(cell) or _INFINITY.fullmatch(cell) or _ACCOUNTING_ZERO.fullmatch(cell))


def decimal_mark(column: Column, others: Iterable[str], delimiter: str) -> Mark:
    """`others` are cells of the table's other numeric columns, which follow the same convention."""
    marked = [cell for cell in column.cells if "." in cell or "," in cell]
    if not marked:
        return "point"
    if proven := _proven(marked) or _proven(others):
        return proven

    # Every mark has three digits after it, as in 1,120.
    marked = [cell for cell in marked if marks_of(cell)]
    if not marked:
        return "point"
    has_commas, has_points = (any(mark in cell for cell in marked) for mark in ",.")
    whole = [cell.lstrip("-") for cell in column.cells if cell.lstrip("-").isdecimal()]
    # Beside 963, 1,120 is no decimal: whatever keeps its last zero would have written 963,000.
    if (
        has_commas != has_points
        and any(len(cell) == 3 for cell in whole)
        and any(cell[-1] == "0" for cell in marked)
    ):
        return "point" if has_commas else "comma"
    if not has_commas and (delimiter == "," or (delimiter != ";" and not whole)):
        return "point"
    raise column.fault(
        column.cells.index(marked[0]),
        "may have a decimal mark or a thousands mark, and no other cell tells which. "
        "Set `decimal=point` (1,234.5) or `decimal=comma` (1.234,5).",
    )


def _proven(cells: Iterable[str]) -> Mark | None:
    return next((marks[0] for marks in map(marks_of, cells) if len(marks) == 1), None)


def numbers(column: Column, mark: Mark) -> Floats:
    """The column's values, with NaN for a gap."""
    values = []
    units: dict[str, list[int]] = {}
    for row, cell in enumerate(column.cells):
        try:
            if "_" in cell or (mark == "comma" and "." in cell):
                raise ValueError
            value = float(cell.replace(",", ".") if mark == "comma" else cell)
        except ValueError:
            value, unit = _dressed(column, row, mark)
            if unit:
                units.setdefault(unit, []).append(row)
        values.append(value)
    array = np.array(values, np.float64)
    if np.isinf(array).any():
        raise column.fault(
            int(np.isinf(array).argmax()), "is not finite. Correct it, or leave it empty for a gap."
        )
    _check_units(column, units, array)
    return array


def _dressed(column: Column, row: int, mark: Mark) -> tuple[float, str | None]:
    """A value with thousands marks, a currency or an accountant's minus; and its unit."""
    cell = column.cells[row].translate(_PLAIN)
    if is_gap(cell):
        return math.nan, None
    if cell.lower() in FLAGS or _ACCOUNTING_ZERO.fullmatch(cell):
        return FLAGS.get(cell.lower(), 0.0), None
    match = _NUMBER.fullmatch(cell)
    signs = match["sign"] + match["late_sign"] + match["closing"] if match else ""
    if not match or signs not in ("", "+", "-", "()") or not marks_of(cell):
        raise column.fault(row, "is not a number. Correct it, or leave it empty for a gap.")
    if mark not in marks_of(cell):
        raise column.fault(
            row, f"is not a number with a decimal {mark}, as the column is read. Use one mark throughout."
        )
    value = float(match["digits"].translate(_TO_PYTHON[mark]) + "e" + (match["exponent"] or "e0")[1:])
    return -value if signs in ("-", "()") else value, match["before"] or match["after"]


def _check_units(column: Column, units: dict[str, list[int]], values: Floats) -> None:
    rows = list(units.values())
    if len(rows) > 1:
        raise column.fault(rows[1][0], "has another unit than the cells above. Use one unit throughout.")
    # A currency's sign is often on the first row alone. Another unit may change the scale, as 5% or 5m does.
    scales = any(re.fullmatch(_MEASURE, unit) for unit in units)
    if scales and np.count_nonzero(np.nan_to_num(np.delete(values, rows[0]))):
        raise column.fault(rows[0][0], "has a unit, and other cells have none. Use one unit throughout.")
