"""Tables that run across: a column for each year or date, and grids of years by months or quarters."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby, islice, pairwise, takewhile, zip_longest
from typing import Any

from jodest.core import Caveat, InvalidInputError
from jodest.io.native import CELL_BYTES
from jodest.io.table import words
from jodest.io.table.cells import Column, cell_text, is_number
from jodest.io.table.grid import TIMES, Look, Rows, Table, cell_of, column_label, is_blank, look_of, sample
from jodest.io.types import Wanted, listed, quoted

# R puts an X before a name that is a number, and the World Bank writes `1960 [YR1960]`.
_YEAR = re.compile(r"(?:X|YR?|FY ?)?((?:1[5-9]|2[01])\d\d)(?: ?\[.*\])?", re.IGNORECASE)
_QUARTER = re.compile(r"(?:q|qtr ?|quarter )([1-4])", re.IGNORECASE)
# Fewer periods than this are no series, and are more likely the names of a few columns.
_FEWEST_PERIODS = 5
# The header is looked for among the first few rows that are wide enough, under at most this many others.
_HEADER_CANDIDATES, _MOST_TITLE_ROWS = 4, 100
_ROW_OF_VALUES = 10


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
        if table := _years_down(rows, index, header) or _periods_across(rows, index, header, wanted):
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


def _parts_of_year(names: Sequence[str]) -> dict[int, str]:
    """The places of the twelve months or the four quarters, each with its ending, as in 2024-01."""
    names = [name.lower().rstrip(".") for name in names]
    months = [words.MONTH_NUMBERS.get(name, 0) for name in names]
    if any(words.bare(name) in words.YEAR for name in names[:2]) and not any(months):
        months = [int(name) if name.isdecimal() and len(name) < 3 else 0 for name in names]
    quarters = [int(match[1]) if (match := _QUARTER.fullmatch(name)) else 0 for name in names]
    for numbers, count, form in (months, 12, "-{:02}"), (quarters, 4, "-Q{}"):
        if [number for number in numbers if number] == list(range(1, count + 1)):
            return {place: form.format(number) for place, number in enumerate(numbers) if number}
    return {}


def _years_down(rows: Rows, index: int, header: list[str]) -> Table | None:
    """A row for each year, and a column for each month or quarter. Other columns, such as a sum, are left."""
    parts = _parts_of_year(header)
    below = list(zip(rows.cells[index + 1 :], rows.lines[index + 1 :], strict=True)) if parts else []
    before = range(min(parts, default=0))
    years = next(
        (c for c in before if any(_year(cell_of(row, c)) for row, _ in below[:_FEWEST_PERIODS])), None
    )
    if years is None:
        return None
    labels = [column for column in before if column != years and header[column]]
    entries: list[tuple[Any, ...]] = []
    caveats: list[Caveat] = []
    for row, line in below:
        if year := _year(cell_of(row, years)):
            named = [cell_of(row, column) for column in labels]
            entries += [(line, year + ending, cell_of(row, place), *named) for place, ending in parts.items()]
        elif (
            not caveats
            and _has_number(row, parts)
            and not words.TOTAL.match(cell_of(row, years))
            and row != rows.cells[index]
        ):
            message = f"{rows.line_noun} {line}, {quoted(' '.join(row))}, has no year, so it was left out."
            caveats.append(Caveat("rows_skipped", message))
    return replace(_long_table(entries, [header[column] for column in labels], rows), caveats=caveats)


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
    above = {cell_of(rows.cells[index - 1], place) for place in places} if index else set()
    below = [
        (row, line)
        for row, line in zip(rows.cells[index + 1 :], rows.lines[index + 1 :], strict=True)
        if row != rows.cells[index] and _has_number(row, places)
    ]
    labels = {column: [cell_of(row, column) for row, _ in below] for column in range(places[0])}
    runs_down = any(look_of(cell) in TIMES for cell in sample(labels.get(0, [])))
    is_data = len(above) == len(places) or (
        below and _period_columns([cell.strip() for cell in below[0][0]]) == places
    )
    if (
        not below
        or runs_down
        or is_data
        or (labels and words.bare(header[0]) in words.ELAPSED | words.DAY and len(below) > 1)
    ):
        return None
    wanted.caps.check_bytes(len(below) * len(places) * CELL_BYTES, "The table")
    periods = [_year(header[place]) or header[place] for place in places]
    parts = next(filter(None, (_parts_of_year(["year", *cells]) for cells in labels.values())), {})
    if (
        parts
        and _year(header[places[0]])
        and (words.bare(header[0]) in words.MONTH or not labels[0][0].isdecimal())
    ):
        entries = [
            (below[row - 1][1], year + ending, cell_of(below[row - 1][0], place))
            for place, year in zip(places, periods, strict=True)
            for row, ending in parts.items()
        ]
        return _long_table(entries, [], rows)

    is_years = _year(header[places[0]]) is not None
    columns = [Column("of periods", periods, [rows.lines[index]] * len(places), None, rows.line_noun)]
    names = _row_names(labels, header, len(below), wanted)
    for place, (name, (row, line)) in enumerate(zip(names[0], below, strict=True), 1):
        cells = [cell_of(row, column) for column in places]
        columns.append(Column(column_label(name, place), cells, [line] * len(places), None, rows.line_noun))
    looks = [Look.NUMBER if is_years else Look.DATE] + [Look.NUMBER] * len(below)
    headers = [["year" if is_years else "date", *row] for row in names]
    return Table(columns, looks, headers, indexes=1, was_turned=True)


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
