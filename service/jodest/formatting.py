"""Numbers and text as people read them."""

import math
from collections.abc import Sequence

_LENGTH_UNITS = ("km", 1e3), ("m", 1.0), ("mm", 1e-3), ("µm", 1e-6)
# Finer positions are in metres however far off they are, so that the targets of a list share a unit.
_LEAST_ERROR_IN_KM_M = 300
# For an estimate whose error is zero or nearly so, as on a fixed grid.
_EXACT_DECIMALS = 4


def number(value: float, digits: int = 3) -> str:
    """With this many significant digits, and separators between the thousands."""
    text = f"{value:.{digits}g}"
    if (abs(value) < 999 and "e+" not in text) or not abs(value) < 1e15:
        return text
    decimals = min(digits, 17) - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def resolved(value: float, step: float) -> str:
    """With enough digits to tell `value` from a neighbour `step` away."""
    if value == 0 or step <= 0:
        return number(value, 6)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(step)) + 1
    return number(value, min(digits, 17)) if digits > 0 else "0"


def percent(share: float) -> str:
    """Keeps 99.97% from being shown as certainty."""
    return "under 0.01%" if share < 1e-4 else f"{number(100 * share, 5 if share > 0.999 else 3)}%"


def length_unit(metres: float) -> tuple[str, float]:
    """The name and size of the unit that suits this length."""
    for unit in _LENGTH_UNITS:
        if metres >= unit[1]:
            break
    return unit


def length(metres: float) -> str:
    """A length in the unit that suits it."""
    unit, size = length_unit(metres)
    return f"{number(metres / size)} {unit}"


def position(metres: Sequence[float], error: float) -> str:
    """Coordinates, to a tenth of their `error`."""
    extent = max(error, *map(abs, metres))
    unit, size = length_unit(extent if error >= _LEAST_ERROR_IN_KM_M else min(extent, 1.0))
    return f"{vector([value / size for value in metres], error / size)} {unit}"


def vector(values: Sequence[float], error: float) -> str:
    """Components in brackets, to a tenth of their `error`. A single component needs no brackets."""
    decimals = 1 - math.floor(math.log10(error)) if error > 0 else _EXACT_DECIMALS
    if decimals < 0:
        values, decimals = [round(value, decimals) for value in values], 0
    form = f"z.{min(decimals, _EXACT_DECIMALS)}f"
    text = ", ".join([format(value, form) for value in values])
    return text if len(values) == 1 else f"({text})"


def printable(text: str) -> str:
    """A file's text must not be able to steer the terminal."""
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)
