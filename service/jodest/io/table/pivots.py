"""Tables that run across: a column for each year or date, and grids of years by months or quarters."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby, islice, pairwise, takewhile, zip_longest
from typing import Any, NamedTuple

from jodest.core import Caveat, InvalidInputError
from jodest.io.native import CELL_BYTES
from jodest.io.table import words
from jodest.io.table.cells import Column, cell_text, is_number
from jodest.io.table.grid import (
    TIMES,
    Look,
    Rows,
    Table,
    cell_of,
    check_width,
    column_label,
    is_blank,
    look_of,
    sample,
)
from jodest.io.types import Wanted, listed, quoted

# R puts an X before a name that is a number, and the World Bank writes `1960 [YR1960]`.
_YEAR = re.compile(r"(?:X|YR?|FY ?)?((?:1[5-9]|2[01])\d\d)(?:\.0)?(?: ?\[.*\])?", re.IGNORECASE)
_TWO_YEARS = re.compile(r"(\d{4})[-/–](?:\d\d){1,2}")
_QUARTER = re.compile(r"(?:q|qtr ?|quarter )([1-4])", re.IGNORECASE)
# Fewer periods than this are no series, and are more likely the names of a few columns.
_FEWEST_PERIODS = 5
# The header is looked for among the first few rows that are wide enough, under at most this many others.
_HEADER_CANDIDATES, _MOST_TITLE_ROWS = 4, 100
_ROW_OF_VALUES = 10
# A row that is longer than this holds no months, and has a period in its middle if it holds periods at all.
_LONG_ROW = 100


def turned(rows: Rows, wanted: Wanted) -> Table | None:
    """The table with its periods down a column, if the file has them across."""
    options = wanted.options
    if options.header is False or (options.time_column or "none").lower() != "none":
        return None
    top = enumerate(rows.cells[:_MOST_TITLE_ROWS])
    wide = (index for index, row in top if len(row) - row.count("") >= _FEWEST_PERIODS)
    for index in islice(wide, _HEADER_CANDIDATES):
        header = [cell.strip() for cell in rows.cells[index]]
        # A user who names one of these columns wants it as it stands.
        if {name.casefold() for name in options.column} & {cell.casefold() for cell in header}:
            return None
        wanted.caps.check_bytes(len(rows.cells) * len(header) * CELL_BYTES, "The table")
        grid = _years_down(rows, index, header) if wanted.dimensions == 1 else None
        if table := grid or _periods_across(rows, index, header, wanted):
            return replace(table, delimiter=rows.delimiter, code_page_assumed=rows.code_page_assumed)
    return None


def turned_table(table: Table, wanted: Wanted) -> Table | None:
    """The same, where the names of the columns are known."""
    header = table.headers[0]
    if not (_parts_of_year(header) or _period_columns(header)):
        return None
    wanted.caps.check_bytes(table.count * len(header) * CELL_BYTES, "The table")
    mark = wanted.options.decimal
    columns = [
        c.cells if c.array is None else [cell_text(value, mark) for value in c.array.tolist()]
        for c in table.columns
    ]
    return turned(
        Rows([header, *map(list, zip(*columns, strict=True))], range(table.count + 1), line_noun="Row"),
        wanted,
    )


def upright(rows: Rows) -> Rows:
    """One or two long rows can only be a series written across."""
    cells = rows.cells
    if not 0 < len(cells) <= 2 or len(cells[-1]) < _ROW_OF_VALUES:
        return rows
    down = [list(row) for row in zip_longest(*cells, fillvalue="")]
    return replace(rows, cells=down, lines=[rows.lines[-1]] * len(down))


def _year(cell: str) -> str | None:
    match = _YEAR.fullmatch(cell)
    return match[1] if match else None


class _Part(NamedTuple):
    """A month or a quarter in a grid."""

    place: int
    ending: str
    """Of its label: the -01 of 2024-01."""
    years_on: int
    """1 once a year that starts in another month, as a financial one does, has passed December."""

    def label(self, year: str) -> str:
        return f"{int(year) + self.years_on}{self.ending}"


def _parts_of_year(names: Sequence[str]) -> list[_Part]:
    """The months or quarters among some names, in time order."""
    if len(names) > _LONG_ROW:
        return []
    names = [name.lower().rstrip(".") for name in names]
    months = [words.MONTH_NUMBERS.get(name, 0) for name in names]
    if any(words.bare(name) in words.YEAR for name in names[:2]) and not any(months):
        months = [int(name) if name.isdecimal() and len(name) < 3 else 0 for name in names]
        months = months if sorted(filter(None, months)) == list(range(1, 13)) else []
    quarters = [int(match[1]) if (match := _QUARTER.fullmatch(name)) else 0 for name in names]
    for numbers, count, fewest, form in (months, 12, _FEWEST_PERIODS, "-{:02}"), (quarters, 4, 4, "-Q{}"):
        found = [(number, place) for place, number in enumerate(numbers) if number]
        if len(dict(found)) == len(found) >= fewest:
            runs_on = all((later - earlier) % count == 1 for (earlier, _), (later, _) in pairwise(found))
            found = found if runs_on else sorted(found)
            return [_Part(place, form.format(number), number < found[0][0]) for number, place in found]
    return []


def _years_down(rows: Rows, index: int, header: list[str]) -> Table | None:
    """A row for each year, and a column for each month or quarter. Other columns, such as a sum, are left."""
    parts = _parts_of_year(header)
    if not parts:
        return None
    places = sorted(part.place for part in parts)
    below = list(zip(rows.cells[index + 1 :], rows.lines[index + 1 :], strict=True))
    named = [column for column, name in enumerate(header) if words.bare(name) in words.YEAR]
    firsts = (
        (column, cell_of(row, column))
        for column in [*named, *range(places[0])]
        for row, _ in below[:_FEWEST_PERIODS]
    )
    years, first = next(((column, cell) for column, cell in firsts if _first_year(cell)), (None, ""))
    if years is None:
        return None
    labels = [column for column in range(places[0]) if column != years and header[column]]
    entries: list[tuple[Any, ...]] = []
    skipped = []
    for row, line in below:
        if year := _first_year(cell_of(row, years)):
            group = [cell_of(row, column) for column in labels]
            entries += [(line, part.label(year), cell_of(row, part.place), *group) for part in parts]
        elif _has_number(row, places) and not _is_total(row[: places[0]]) and row != rows.cells[index]:
            message = f"{rows.line_noun} {line}, {quoted(' '.join(row))}, has no year, so it was left out."
            skipped.append(Caveat("rows_skipped", message))
    table = _long_table(entries, [header[column] for column in labels], rows)
    return replace(table, caveats=skipped[:1] + _about_year(first, parts))


def _first_year(cell: str) -> str | None:
    """Of 2023, or of 2023/24."""
    match = _TWO_YEARS.fullmatch(cell)
    return match[1] if match else _year(cell)


def _about_year(cell: str, parts: list[_Part]) -> list[Caveat]:
    if not parts[-1].years_on or _TWO_YEARS.fullmatch(cell):
        return []
    message = (
        f"The years run over New Year, and {quoted(cell)} was taken for the one that starts in "
        f"{parts[0].label(_year(cell) or cell)}. If each is named for its end, every timestamp is a year "
        "late."
    )
    return [Caveat("year_assumed", message)]


def _is_total(labels: Sequence[str]) -> bool:
    return any(words.TOTAL.fullmatch(label.strip(" :")) for label in labels)


def _long_table(entries: list[tuple[Any, ...]], labels: list[str], rows: Rows) -> Table:
    """`entries` are a line, a period, a value and the labels of its group."""
    while len(entries) > 1 and words.is_gap(entries[-1][2]):  # The months that are still to come.
        entries.pop()
    lines, *cells = zip(*entries, strict=True)
    names = ["date", "", *labels]
    shown = ["of periods", "of values", *map(quoted, labels)]
    columns = [
        Column(label, column, lines, None, rows.line_noun) for label, column in zip(shown, cells, strict=True)
    ]
    return Table(columns, [Look.DATE, Look.NUMBER] + [Look.TEXT] * len(labels), [names])


def _period_columns(header: Sequence[str]) -> list[int]:
    """The longest stretch of names that are years in order, or that are dates."""
    if len(header) < _FEWEST_PERIODS:
        return []

    def kind(place: int) -> str:
        cell = header[place]
        return (
            "year" if _year(cell) else "date" if not cell.isdecimal() and look_of(cell) is Look.DATE else ""
        )

    if len(header) > _LONG_ROW and not kind(len(header) // 2):
        return []
    stretches = [list(places) for found, places in groupby(range(len(header)), kind) if found]
    places = max(stretches, key=len, default=[])
    years = [int(_year(header[place]) or 0) for place in places]
    steps = {later - earlier for earlier, later in pairwise(years)}
    # A few measured values may happen to rise, but not in even steps, and not for long.
    is_long = len(places) >= 2 * _FEWEST_PERIODS and (min(steps) > 0 or max(steps) < 0)
    in_order = not any(years) or is_long or (len(steps) == 1 and steps != {0})
    return places if len(places) >= _FEWEST_PERIODS and in_order else []


def _periods_across(rows: Rows, index: int, header: list[str], wanted: Wanted) -> Table | None:
    """A column for each period, and a row for each series or for each month."""
    places = _period_columns(header)
    if not places:
        return None
    below = [
        (row, line)
        for row, line in zip(rows.cells[index + 1 :], rows.lines[index + 1 :], strict=True)
        if row != rows.cells[index] and _has_number(row, places)
    ]
    below = [(row, line) for row, line in below if not _is_total(row[: places[0]][:1])] or below
    labels = {column: [cell_of(row, column) for row, _ in below] for column in range(places[0])}
    if (
        not below
        or _is_data(rows, index, places, below[0][0])
        or _has_times_down(header[0], labels.get(0, []))
    ):
        return None
    periods = [_year(header[place]) or header[place] for place in places]
    is_years = _year(header[places[0]]) is not None
    # Rows that are numbered 1 to 12 are months only if their column is named so.
    hint = "year" if words.bare(header[0]) in words.MONTH else ""
    parts = next(filter(None, (_parts_of_year([hint, *cells]) for cells in labels.values())), [])
    if parts and is_years:
        entries = [
            (below[part.place - 1][1], part.label(year), cell_of(below[part.place - 1][0], place))
            for place, year in zip(places, periods, strict=True)
            for part in parts
        ]
        return replace(_long_table(entries, [], rows), caveats=_about_year(periods[0], parts))

    check_width(len(below))
    columns = [Column("of periods", periods, [rows.lines[index]] * len(places), None, rows.line_noun)]
    names = _row_names(labels, header, len(below), wanted)
    for place, (name, (row, line)) in enumerate(zip(names[0], below, strict=True), 1):
        cells = [cell_of(row, column) for column in places]
        columns.append(Column(column_label(name, place), cells, [line] * len(places), None, rows.line_noun))
    looks = [Look.NUMBER if is_years else Look.DATE] + [Look.NUMBER] * len(below)
    headers = [["year" if is_years else "date", *row] for row in names]
    return Table(columns, looks, headers, indexes=1, was_turned=True)


def _is_data(rows: Rows, index: int, places: list[int], following: list[str]) -> bool:
    """Values may look like years. Then each has a name above it, or the next row looks the same."""
    above = {cell_of(rows.cells[index - 1], place) for place in places} if index else set()
    return len(above) == len(places) or _period_columns([cell.strip() for cell in following]) == places


def _has_times_down(name: str, cells: list[str]) -> bool:
    """Then the names across are those of series, however much they look like years."""
    is_named_so = len(cells) > 1 and words.bare(name) in words.ELAPSED | words.DAY
    return is_named_so or any(look_of(cell) in TIMES for cell in sample(cells))


def _row_names(
    labels: dict[int, list[str]], header: list[str], count: int, wanted: Wanted
) -> list[list[str]]:
    """Each column of labels, after the one that names the series: the first that tells them all apart."""
    chosen = (wanted.options.group_column or "none").casefold()
    main = [
        cells for column, cells in labels.items() if chosen in (header[column].casefold(), str(column + 1))
    ]
    if not main and chosen != "none":
        raise InvalidInputError(
            f"There is no column {quoted(wanted.options.group_column)}. The columns of labels are "
            f"{listed(header[: len(labels)])}."
        )
    distinct = [cells for cells in labels.values() if len(set(cells)) == count and not is_blank(cells)]
    main = main or [cells for cells in distinct if not cells[0].isdecimal()] or distinct
    varying = [cells for cells in labels.values() if len(set(cells)) > 1]
    joined = [" / ".join(cells[row] for cells in varying) for row in range(count)]
    return [main[0] if main else joined, *labels.values()]


def _has_number(row: Sequence[str], places: Iterable[int]) -> bool:
    return any(is_number(cell_of(row, place)) for place in takewhile(lambda place: place < len(row), places))
