"""A column of cells, and numbers as each country writes them. Its cells must prove its decimal mark."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any, Literal, TypeAlias

import numpy as np

from jodest.core import Array, Floats, InvalidInputError
from jodest.io.table.words import FLAGS, is_gap
from jodest.io.types import quoted

Mark: TypeAlias = Literal["point", "comma"]

_PLAIN = str.maketrans("−–－＋．，％’\u00a0\u202f\u2009", "---+.,%'   ", "\u200b\u200e\u200f\ufeff")
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥￥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"
_PREFIXES = {
    "n": 1e-9,
    "µ": 1e-6,
    "μ": 1e-6,
    "u": 1e-6,
    "m": 1e-3,
    "": 1.0,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
    "T": 1e12,
}
# Each unit as a multiple of another. A column may mix the multiples of one.
_MULTIPLES: dict[str, tuple[str, float]] = {
    **{
        prefix + base: (base, factor)
        for base in ("s", "g", "m", "l", "L", "W", "Wh", "V", "A", "Hz", "Pa", "B", "B/s", "b/s", "bps")
        for prefix, factor in _PREFIXES.items()
    },
    **{
        f"{prefix}iB{rate}": (f"B{rate}", 1024.0**n)
        for n, prefix in enumerate("KMGT", 1)
        for rate in ("", "/s")
    },
    **dict.fromkeys(["sec", "secs"], ("s", 1.0)),
    **dict.fromkeys(["min", "mins"], ("s", 60.0)),
    **dict.fromkeys(["h", "hour", "hours"], ("s", 3600.0)),
    **dict.fromkeys(["day", "days"], ("s", 86_400.0)),
    "cm": ("m", 0.01),
    "hPa": ("Pa", 100.0),
    "bar": ("Pa", 1e5),
    "mbar": ("Pa", 100.0),
    # As dashboards shorten a count: 950, 1.2 K, 3 M.
    "": ("", 1.0),
    "k": ("", 1e3),
    "K": ("", 1e3),
    "M": ("", 1e6),
    "Mil": ("", 1e6),
    "Bil": ("", 1e9),
}
# KB is not among the multiples, since it stands for 1,000 bytes as often as for 1,024.
_MEASURE = "|".join([*filter(None, _MULTIPLES), "%|°[CF]?|lbs?|ppm|dBm?|KB|m/s|km/h"])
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


@dataclass(frozen=True, slots=True)
class Column:
    """A column of cells that knows where in the file each came from."""

    label: str
    """Its name in quotes, or its position."""
    cells: Sequence[str]
    lines: Sequence[int]
    array: Array | None = None
    """The cells as numbers or datetime64, where the file stores them so."""
    line_noun: str = "Line"

    def fault(self, row: int, complaint: str) -> InvalidInputError:
        """An error that shows one cell and its place."""
        return InvalidInputError(
            f"{self.line_noun} {self.lines[row]}, column {self.label}: {quoted(self.cells[row])} {complaint}"
        )


def cell_text(value: Any, mark: Mark | None = None) -> str:
    """A value that a file stores with its type, as a cell of text that is read back the same."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        # Exactly three digits after the mark would leave it open to be a thousands mark.
        text += "0" if text[-4:-3] == "." and text[-3:].isdecimal() else ""
        return text.replace(".", ",") if mark == "comma" else text
    return value.isoformat() if isinstance(value, date | time) else str(value).strip()


def marks_of(cell: str) -> list[Mark]:
    """The decimal marks under which a cell is a number."""
    match = _NUMBER.fullmatch(cell.translate(_PLAIN))
    return [mark for mark, digits in _DIGITS.items() if digits.fullmatch(match["digits"])] if match else []


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(marks_of(cell) or _INFINITY.fullmatch(cell) or _ACCOUNTING_ZERO.fullmatch(cell))


def decimal_mark(column: Column, others: Iterable[str], delimiter: str) -> Mark:
    """`others` are cells of the table's other numeric columns, which follow the same convention."""
    marked = [] if column.array is not None else [cell for cell in column.cells if "." in cell or "," in cell]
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
    if column.array is not None and column.array.dtype.kind != "M":
        return _finite(column, column.array.astype(np.float64))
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
    return _finite(column, _in_one_unit(column, units, np.array(values, np.float64)))


def _finite(column: Column, values: Floats) -> Floats:
    if (infinite := np.isinf(values)).any():
        raise column.fault(int(infinite.argmax()), "is not finite. Correct it, or leave it empty for a gap.")
    return values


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


def _in_one_unit(column: Column, units: dict[str, list[int]], values: Floats) -> Floats:
    """The values in the unit of the first, where the cells have several multiples of one unit."""
    if not units:
        return values
    # Zero is the same in every unit. A currency's sign is often on the first row alone.
    plain = np.setdiff1d(np.flatnonzero(np.nan_to_num(values)), np.concatenate(list(units.values())))
    if len(plain) and any(re.fullmatch(_MEASURE, unit) for unit in units):
        units = units | {"": plain.tolist()}
    first, *others = sorted(units, key=lambda unit: units[unit][0])
    base, scale = _MULTIPLES.get(first, (first, 1.0))
    for unit in others:
        other_base, factor = _MULTIPLES.get(unit, (unit, 1.0))
        if other_base != base and "" in (first, unit):
            raise column.fault(
                units[first or unit][0], "has a unit, and other cells have none. Use one unit throughout."
            )
        if other_base != base:
            raise column.fault(
                units[unit][0], "has another unit than the cells above. Use one unit throughout."
            )
        # Rounded, so that 1.01 s is 1010 ms and not the float beside it.
        values[units[unit]] = [
            float(f"{value * (factor / scale):.15g}") for value in values[units[unit]].tolist()
        ]
    return values
