"""A CSV file as one or more series."""

import re
from collections.abc import Sequence

import numpy as np

from jodest.core import Caveat, Floats, InvalidInputError, Observation
from jodest.io.sources import Source
from jodest.io.table.cells import Look, cell_of, sample
from jodest.io.table.column import Column
from jodest.io.table.dates import time_axis
from jodest.io.table.layout import find_table
from jodest.io.table.numbers import decimal_mark, numbers
from jodest.io.table.ordering import time_order
from jodest.io.table.roles import assign_roles
from jodest.io.table.rows import read_rows
from jodest.io.table.timeline import read_timeline
from jodest.io.table.words import NUMERIC_DATE
from jodest.io.types import Item, Items, Labels, Wanted

_GAP_CODES = -99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0
_FEWEST_TERMS = 8
_MOST_WITNESSES = 20


def read_csv(source: Source, wanted: Wanted) -> Items:
    try:
        return _read_table(source, wanted)
    except InvalidInputError as error:
        if source.name or re.search(rb"[\r\n]", source.view()):
            raise
        hint = "The body is one line: `curl -d` drops line breaks, and `--data-binary` keeps them."
        raise type(error)(f"{error} {hint}") from None


def _read_table(source: Source, wanted: Wanted) -> Items:
    options = wanted.options
    rows = read_rows(source, wanted)
    table = find_table(rows, wanted)
    roles = assign_roles(table, wanted)
    if not roles.times and table.has_empty_rows:
        table = find_table(rows, wanted, empty_rows_are_gaps=True)
    numeric = [column for column, look in enumerate(table.looks) if look is Look.NUMBER]
    witnesses = [cell_of(row, column) for row in sample(table.rows) for column in numeric[:_MOST_WITNESSES]]
    witnesses = [cell for cell in witnesses if not NUMERIC_DATE.fullmatch(cell)]

    def values_of(column: Column) -> Floats:
        return numbers(column, options.decimal or decimal_mark(column, witnesses, rows.delimiter))

    timeline = read_timeline(table, roles.times, options, values_of) if roles.times else None
    count, caveats = len(table.rows), list(table.caveats)
    first = values_of(table.column(roles.series[0][0]))
    if not (timeline and timeline.has_dates) and _ends_with_total(first):
        count -= 1
        message = f"Line {table.lines[-1]} is the sum of the values above it, so it was left out as a total."
        caveats.append(Caveat("rows_skipped", message))
    order: Sequence[int] = range(count)
    labels = None
    if timeline:
        order, about_order = time_order(timeline, count, options.row_order)
        labels = Labels(timeline.label, order)
        caveats += [*timeline.caveats, *about_order]
        if rows.code_page_assumed and not timeline.keys and not "".join(timeline.column.cells).isascii():
            message = (
                "The file is not Unicode, so its labels were read as cp1252. If they look wrong, set "
                "`encoding=NAME`."
            )
            caveats.append(Caveat("encoding_assumed", message))
    positions = (
        np.arange(order.start, order.stop, order.step) if isinstance(order, range) else np.array(order)
    )

    times = time_axis(timeline.times[positions]) if timeline and timeline.times is not None else None
    times = None if times is None or (np.diff(times) < 0).any() else times
    dated = bool(timeline and timeline.dated and times is not None)

    def get(index: int) -> Item:
        parts: list[Floats] = []
        warnings = list(caveats)
        for position in roles.series[index]:
            column = table.column(position) if index or parts else None
            values = first if column is None else values_of(column)
            if np.isnan(values).all():
                raise InvalidInputError(f"Column {table.column(position).label} has no values.")
            parts.append(values[positions])
            warnings += _gap_codes(values, table.lines)
        quantity = ", ".join(filter(None, map(table.name, roles.series[index])))
        name = (quantity or roles.series[index][0] + 1) if len(roles.series) > 1 else None
        series = np.stack(parts, axis=1) if len(parts) > 1 else parts[0]
        return Item(
            Observation(series, labels, times=times, dated=dated), name, None, tuple(warnings), quantity
        )

    return Items(len(roles.series), get)


def _ends_with_total(values: Floats) -> bool:
    terms = values[:-1][~np.isnan(values[:-1])]
    with np.errstate(all="ignore"):
        stands_out = np.count_nonzero(terms) >= _FEWEST_TERMS and abs(values[-1]) > 3 * np.abs(terms).max()
        return bool(stands_out and abs(terms.sum() - values[-1]) <= 1e-6 * abs(values[-1]))


def _gap_codes(values: Floats, lines: Sequence[int]) -> list[Caveat]:
    """Climate files write -999 for a gap, but it is a number, and it may be meant."""
    lowest = float(np.nanmin(values))
    if lowest not in _GAP_CODES or (values[values != lowest] < 0.7 * lowest).any():
        return []
    message = (
        f"The value {lowest:g}, first on line {lines[int(np.nanargmin(values))]}, was read as a number. "
        "If it stands for a gap, leave those cells empty."
    )
    return [Caveat("gap_code", message)]
