"""A column of cells that knows where in the file each came from."""

from collections.abc import Sequence
from dataclasses import dataclass

from jodest.core import InvalidInputError
from jodest.io.types import quoted


@dataclass(frozen=True, slots=True)
class Column:
    label: str
    """Its name in quotes, or its position."""
    cells: list[str]
    lines: Sequence[int]

    def fault(self, row: int, complaint: str) -> InvalidInputError:
        return InvalidInputError(
            f"Line {self.lines[row]}, column {self.label}: {quoted(self.cells[row])} {complaint}"
        )
