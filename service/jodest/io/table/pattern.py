"""What a row of data looks like in a table, and so which rows are titles, headers or notes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jodest.core import InvalidInputError
from jodest.io.table.cells import TIMES, VALUES, Look, cell_of, look_of, sample
from jodest.io.table.words import TOTAL
from jodest.io.types import quoted

_MOST_SAMPLED_CELLS = 20_000
_DIGIT = re.compile(r"\d")


def is_blank(row: Sequence[str]) -> bool:
    return not "".join(row).strip()


@dataclass(frozen=True, slots=True)
class Pattern:
    looks: list[Look]
    """The commonest look of each column."""
    width: int
    """The commonest number of cells in a row."""
    values: list[int]
    """The columns of numbers."""
    key: int
    """The column that tells data from the rest: of dates if there is one, else the first of numbers."""

    @classmethod
    def of(cls, rows: Sequence[list[str]]) -> "Pattern":
        seen = _with_values(sample(rows))
        # In a long column that is nearly all gaps, the sample may miss every value.
        seen = seen or _with_values(sample([row for row in rows if row and _DIGIT.search(row[-1])]))
        if not seen:
            last = next((row for row in reversed(rows) if not is_blank(row)), None)
            if last is None:
                raise InvalidInputError("The CSV file is empty.")
            raise InvalidInputError(
                f"The CSV file has no column of numbers: its last row is {quoted(' | '.join(last))}. "
                "Give it rows of plain numbers, without units, or set `delimiter=NAME`."
            )
        width = Counter(map(len, reversed(seen))).most_common(1)[0][0]
        seen = [row for row in reversed(seen) if len(row) >= width]
        looks = []
        for column in range(max(map(len, seen))):
            found = Counter(row[column] for row in seen if column < len(row) and row[column] is not Look.GAP)
            looks.append(found.most_common(1)[0][0] if found else Look.GAP)
        values = [column for column, look in enumerate(looks) if look in VALUES]
        values = values or [next(column for column, look in enumerate(seen[0]) if look in VALUES)]
        dated = [column for column, look in enumerate(looks) if look in TIMES]
        return cls(looks, width, values, (dated or values)[0])

    @property
    def is_dated(self) -> bool:
        return self.looks[self.key] in TIMES

    @property
    def has_one_typed_column(self) -> bool:
        return self.values == [self.key]

    @property
    def is_single_column(self) -> bool:
        return len(self.looks) - self.looks.count(Look.GAP) == 1

    def look(self, row: Sequence[str], column: int) -> Look:
        return look_of(cell_of(row, column))

    def has_value(self, row: Sequence[str]) -> bool:
        """Besides the key, where there are other columns of numbers."""
        columns = [column for column in self.values if column != self.key] or self.values
        return any(self.look(row, column) in VALUES for column in columns)

    def has_heading(self, row: Sequence[str]) -> bool:
        return any(self.look(row, column) is Look.TEXT for column in self.values)

    def is_all_headings(self, row: Sequence[str]) -> bool:
        return all(self.look(row, column) is Look.TEXT for column in (self.key, *self.values))

    def is_bare_gap(self, row: Sequence[str]) -> bool:
        """In a single column: NA, or the pair of quotes that pandas writes for an empty cell."""
        is_gap = self.is_single_column and set(map(look_of, row)) == {Look.GAP}
        return is_gap and (row == [""] or not is_blank(row))

    def is_total(self, row: Sequence[str]) -> bool:
        labels = row[: max(self.key, self.values[0]) + 1]
        return not self._has_key(row, TIMES) and any(TOTAL.match(cell.strip()) for cell in labels)

    def is_data(self, row: Sequence[str]) -> bool:
        """Beyond doubt."""
        return (
            self._has_key(row)
            and self.has_value(row)
            and not self.has_heading(row)
            and not self.is_total(row)
        )

    def may_be_data(self, row: Sequence[str]) -> bool:
        """A row next to the data whose value is missing or mistyped, or whose key is."""
        if self.is_total(row):
            return False
        if self._has_key(row):
            return len(row) > 1 or self.width == 1
        return cell_of(row, self.key)[:1].isdecimal() and self.has_value(row)

    def _has_key(self, row: Sequence[str], looks: Sequence[Look] | None = None) -> bool:
        return self.look(row, self.key) in (looks or (TIMES if self.is_dated else VALUES))


def _with_values(rows: Sequence[list[str]]) -> list[list[Look]]:
    step = sum(map(len, rows)) // _MOST_SAMPLED_CELLS + 1
    looks = ([look_of(cell) for cell in row] for row in rows[::-step][::-1])
    return [row for row in looks if Look.NUMBER in row or Look.FLAG in row]
