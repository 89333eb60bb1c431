"""A table as one or more series: one for each column of values, and for each group of a long table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np

from jodest.core import Array, Caveat, Floats, InvalidInputError, Observation
from jodest.io.table.cells import Column, decimal_mark, numbers
from jodest.io.table.grid import Look, Rows, Table, check_width, sample
from jodest.io.table.layout import find_table
from jodest.io.table.pivots import turned, turned_table, upright
from jodest.io.table.roles import Groups, Roles, assign_roles, find_groups
from jodest.io.table.timeline import Timeline, read_timeline, time_axis, time_order
from jodest.io.table.words import GROUP, NUMERIC_DATE, bare
from jodest.io.types import LONGEST_LABEL, Item, Items, Label, Labels, Wanted, listed, quoted

_GAP_CODES = -99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0
# Fewer values than this may add up to the next by chance, and are too few for a group.
_FEWEST_TERMS = 8
# How many other columns may prove the decimal mark.
_MOST_WITNESSES = 20


def series_of_rows(rows: Rows, wanted: Wanted) -> Items:
    """The series of a CSV file or a worksheet."""
    table = turned(rows, wanted)
    if table is None:
        rows = upright(rows)
        check_width(max(map(len, rows.cells), default=0))
        table = find_table(rows, wanted)
        if table.has_empty_rows and not _plan(table, wanted)[1].times:
            table = find_table(rows, wanted, empty_rows_are_gaps=True)
    return _series(table, wanted, may_have_total=True)


def series_of_table(table: Table, wanted: Wanted) -> Items:
    """The series of a table whose columns have names and types."""
    return _series(turned_table(table, wanted) or table, wanted, may_have_total=False)


def frame_id(*names: Label) -> Label:
    """The names that tell one series from the others, as one label within the limit."""
    given = [name for name in names if name is not None]
    if len(given) == 1 and not isinstance(given[0], str):
        return given[0]
    return ": ".join(map(str, given))[:LONGEST_LABEL] if given else None


def _plan(table: Table, wanted: Wanted) -> tuple[Groups | None, Roles]:
    options = wanted.options
    if table.was_turned and options.group is not None:
        options = options.model_copy(update={"column": (options.group,), "group": None})
        wanted = replace(wanted, options=options)
    groups = find_groups(table, wanted)
    if groups is None:
        if options.group is not None:
            raise InvalidInputError("No column plainly holds groups. Name it with `group_column=NAME`.")
        return None, assign_roles(table, wanted)
    if options.group is not None:
        if options.group not in groups.rows:
            raise InvalidInputError(
                f"There is no group {quoted(options.group)}. The groups are {listed(list(groups.rows))}."
            )
        groups = replace(groups, rows={options.group: groups.rows[options.group]})
    return groups, assign_roles(
        table.preview(max(groups.rows.values(), key=len), without=groups.columns), wanted
    )


def _series(table: Table, wanted: Wanted, may_have_total: bool) -> Items:
    options = wanted.options
    groups, roles = _plan(table, wanted)
    numeric = [column for column, look in zip(table.columns, table.looks, strict=True) if look is Look.NUMBER]
    witnesses = [
        cell for column in numeric[:_MOST_WITNESSES] if column.array is None for cell in sample(column.cells)
    ]
    witnesses = [cell for cell in witnesses if not NUMERIC_DATE.fullmatch(cell)]

    def values_of(column: Column) -> Floats:
        return numbers(column, options.decimal or decimal_mark(column, witnesses, table.delimiter))

    values_at = cache(lambda position: values_of(table.columns[position]))
    timeline = read_timeline(table, roles.times, options, values_of) if roles.times else None
    caveats = [*table.caveats, *_about_labels(table, timeline)]
    first, count = values_at(roles.series[0][0]), table.count
    if may_have_total and not (groups or (timeline and timeline.dated)) and _ends_with_total(first):
        count -= 1
        line = table.columns[roles.series[0][0]].lines[-1]
        message = f"Line {line} is the sum of the values above it, so it was left out as a total."
        caveats.append(Caveat("rows_skipped", message))
    if not groups and options.group_column is None:
        caveats += _possible_groups(table, roles)
    parts: dict[str, Array] | dict[None, Array] = groups.rows if groups else {None: np.arange(count)}
    ordered = {
        group: time_order(timeline, rows, options.row_order) if timeline else (rows, [])
        for group, rows in parts.items()
    }
    names = list(ordered)

    def get(index: int) -> Item:
        group, positions = names[index // len(roles.series)], roles.series[index % len(roles.series)]
        rows, about_order = ordered[group]
        dimensions, warnings = [], [*caveats, *about_order]
        for position in positions:
            column, values = table.columns[position], values_at(position)[rows]
            if np.isnan(values).all():
                within = "" if group is None else f" in the group {quoted(group)}"
                raise InvalidInputError(f"Column {column.label} has no values{within}.")
            dimensions.append(values)
            warnings += _gap_codes(values, column, rows)
        quantity = ", ".join(filter(None, map(table.name, positions)))[:LONGEST_LABEL]
        name = frame_id(group, (quantity or positions[0] + 1) if len(roles.series) > 1 else None)
        series = np.stack(dimensions, axis=1) if len(dimensions) > 1 else dimensions[0]
        return Item(_observation(series, timeline, rows), name, None, tuple(warnings), quantity)

    return Items(len(names) * len(roles.series), get, choice=_choice(table, groups, roles))


def _observation(values: Floats, timeline: Timeline | None, rows: Array) -> Observation:
    if timeline is None:
        return Observation(values)
    times = None if timeline.times is None else time_axis(timeline.times[rows])
    # Rows that the user keeps out of time order are evenly spaced as they stand.
    times = None if times is None or (np.diff(times) < 0).any() else times
    return Observation(
        values, Labels(timeline.label, rows), times=times, dated=timeline.dated and times is not None
    )


def _choice(table: Table, groups: Groups | None, roles: Roles) -> str:
    if groups and len(groups.rows) > 1:
        name = " and ".join(table.columns[column].label for column in groups.columns)
        return (
            f"The table has a series for each label in column {name} (its `group_column`): "
            f"{listed(list(groups.rows))}. Choose one with `group=NAME`."
        )
    names = listed([table.name(columns[0]) or columns[0] + 1 for columns in roles.series])
    return f"The table has the series {names}. Choose one with `column=NAME`."


def _about_labels(table: Table, timeline: Timeline | None) -> Sequence[Caveat]:
    if timeline is None:
        return ()
    if not table.code_page_assumed or timeline.keys is not None or "".join(timeline.column.cells).isascii():
        return timeline.caveats
    message = (
        "The file is not Unicode, so its labels were read as cp1252. If they look wrong, set `encoding=NAME`."
    )
    return *timeline.caveats, Caveat("encoding_assumed", message)


def _possible_groups(table: Table, roles: Roles) -> list[Caveat]:
    """Rows that share no time show no groups, but a column such as `sensor` suggests them."""
    values = set(chain.from_iterable(roles.series))
    for position, column in enumerate(table.columns):
        is_named_so = bare(table.name(position)).removesuffix("id").strip(" _") in GROUP
        if (
            is_named_so
            and position not in values
            and 1 < len(set(column.cells)) <= table.count / _FEWEST_TERMS
        ):
            message = (
                f"The rows were read as one series, though column {column.label} has several labels. If each "
                "is "
                "a series of its own, set `group_column=NAME`; if not, `group_column=none`."
            )
            return [Caveat("possible_groups", message)]
    return []


def _ends_with_total(values: Floats) -> bool:
    terms = values[:-1][~np.isnan(values[:-1])]
    with np.errstate(all="ignore"):
        stands_out = np.count_nonzero(terms) >= _FEWEST_TERMS and abs(values[-1]) > 3 * np.abs(terms).max()
        return bool(stands_out and abs(terms.sum() - values[-1]) <= 1e-6 * abs(values[-1]))


def _gap_codes(values: Floats, column: Column, rows: Array) -> list[Caveat]:
    """Climate files write -999 for a gap, but it is a number, and it may be meant."""
    lowest = float(np.nanmin(values))
    if lowest not in _GAP_CODES or (values[values != lowest] < 0.7 * lowest).any():
        return []
    message = (
        f"The value {lowest:g}, first on {column.line_noun.lower()} "
        f"{column.lines[rows[np.nanargmin(values)]]}, was read as a number. "
        "If it stands for a gap, leave those cells empty."
    )
    return [Caveat("gap_code", message)]
