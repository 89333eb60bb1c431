"""Timestamps as labels to echo, as an order for the rows, and as numbers on a time axis."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jodest.core import Array, Caveat, Floats, InvalidInputError, Observation
from jodest.io.table import words
from jodest.io.table.cells import Column, numbers
from jodest.io.table.dates import Dates, has_nanoseconds, plain_iso, read_dates, split_clock
from jodest.io.table.grid import Look, Table, commonest_look
from jodest.io.types import Item, Label, Options, quoted

_TWO_YEARS = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_NAME_AND_NUMBER = re.compile(r"[^\W\d]{3}-[0-3]\d")
_DAY_S = 86_400
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")
_SPREADSHEET_DAYS = 10_000, 80_000
_SPREADSHEET_NAMES = (words.DATE | words.MONTH | words.WEEK | words.DAY) - {"timestamp"}
# From 1985 to 2100. Smaller numbers are more often counters than dates.
_UNIX_SECONDS = 4.7e8, 4.2e9
_YEARS = 1600, 2200
# Floats hold every whole number below this.
_EXACT = 2**53
# Powers of a larger time would overflow in a regression.
_LARGEST_TIME = 1e30
# Enough to tell what a program's timestamps are, since it writes them all alike.
_FEW_CELLS = 5

_AS_SENT = "Indices count the values as they were sent. Set `row_order=file` to analyse them in that order."
_NEWEST_FIRST = Caveat(
    "newest_first", f"The timestamps run backwards, so the values were analysed oldest first. {_AS_SENT}"
)
_REORDERED = Caveat(
    "rows_reordered",
    f"The timestamps are out of order, so the values were analysed in time order. {_AS_SENT}",
)


@dataclass(frozen=True, slots=True)
class Timeline:
    """The timestamps of a table's rows."""

    column: Column
    label: Callable[[int], Label]
    """Of one row. It can be pickled, with the observation that holds it."""
    keys: Floats | None = None
    """What orders the rows, with NaN for a row that has no time; None for labels that tell no order."""
    times: Floats | None = None
    """Where the rows lie on a time axis."""
    dated: bool = False
    """Whether `times` are seconds since 1970."""
    may_sort: bool = True
    """False where the keys wrap round, as two-digit years do."""
    caveats: tuple[Caveat, ...] = ()


def series_item(
    values: Array, labels: Sequence[Label] | None, options: Options, moments: Array | None = None
) -> Item:
    """A series that stays in the order sent, for the model to put in time order.

    `moments` are the labels as datetime64, where the caller has them.
    """
    if labels is None or len(labels) != len(values) or not len(values):
        return Item(Observation(values, labels))
    warnings: tuple[Caveat, ...] = ()
    moments = plain_iso(labels) if moments is None else moments
    if moments is not None:
        times, dated = Dates(moments, None, None).seconds(), True
    elif str not in set(map(type, labels)):
        times, dated = _numeric_times(np.array(labels, np.float64))
    else:
        times, dated, warnings = _times_of_text(labels, options)
    axis = time_axis(times)
    if axis is not None and (axis[1:] < axis[:-1]).any():
        if options.row_order == "file" or (options.row_order is None and not dated and _wraps_round(axis)):
            axis = None
        elif options.row_order is None:
            warnings = (_NEWEST_FIRST if (axis[1:] <= axis[:-1]).all() else _REORDERED,)
    return Item(Observation(values, labels, times=axis, dated=dated and axis is not None), warnings=warnings)


def _times_of_text(labels: Sequence[Label], options: Options) -> tuple[Floats, bool, tuple[Caveat, ...]]:
    column = Column(
        "timestamps", ["" if label is None else str(label).strip() for label in labels], range(len(labels))
    )
    unknown, look = np.full(len(labels), np.nan), commonest_look(column, _FEW_CELLS)
    try:
        timeline = _timeline(column, look, "", options, partial(numbers, mark=options.decimal or "point"))
    except InvalidInputError:
        message = (
            "The timestamps could not all be read as dates, or in only one way, so the values were taken in "
            "the "
            "order sent and as evenly spaced. Write the dates as 2024-01-31, or set `date_order=ORDER`."
        )
        return unknown, False, (Caveat("times_not_read", message),) if look is Look.DATE else ()
    if timeline.times is None or not (timeline.may_sort or _is_monotonic(timeline.times)):
        return unknown, False, ()
    return timeline.times, timeline.dated, ()


def _is_monotonic(times: Floats) -> bool:
    steps = np.diff(times[~np.isnan(times)])
    return not ((steps < 0).any() and (steps > 0).any())


def _wraps_round(times: Floats) -> bool:
    """Whether numbers rise and start again from 0 or 1, as the hour of the day or a sequence number does."""
    restarts = times[1:][times[1:] < times[:-1]]
    return 2 * len(restarts) < len(times) and bool(np.isin(restarts, (0, 1)).all())


def time_axis(times: Floats) -> Floats | None:
    """Finite times, or None where they tell nothing. A row with no time lies between its neighbours."""
    if len(times) > 1 and -_LARGEST_TIME < times.min() < times.max() < _LARGEST_TIME:
        return times
    rows = np.flatnonzero(np.abs(times) < _LARGEST_TIME)
    known = times[rows]
    if len(known) < 2 or known.min() == known.max() or not _is_monotonic(known):
        return None
    # Rows before the first time or after the last go on at the mean step.
    every, step = np.arange(len(times)), (known[-1] - known[0]) / (rows[-1] - rows[0])
    filled: Floats = np.interp(every, rows, known) + step * (every - np.clip(every, rows[0], rows[-1]))
    return filled


def read_timeline(
    table: Table, times: list[int], options: Options, values_of: Callable[[Column], Floats]
) -> Timeline:
    """`times` are one column, or the parts of a date from the largest."""
    if len(times) > 1:
        return _timeline(_joined(table, times), Look.DATE, "", options, values_of)
    return _timeline(
        table.columns[times[0]], table.looks[times[0]], words.bare(table.name(times[0])), options, values_of
    )


def _timeline(
    column: Column, look: Look, name: str, options: Options, values_of: Callable[[Column], Floats]
) -> Timeline:
    if look is Look.NUMBER and all(words.NUMERIC_DATE.fullmatch(cell) for cell in column.cells):
        look = Look.DATE
    as_written = Timeline(
        column, partial(_as_written, column.cells if column.array is None else column.array)
    )
    if (years := _fiscal_years(column)) is not None:
        return replace(as_written, keys=years, times=years)
    if (
        all(map(_NAME_AND_NUMBER.fullmatch, column.cells))
        and len({cell[:3] for cell in column.cells[:4]}) == 1
    ):
        look = Look.TEXT  # Jan-10, Jan-11 and so on are more likely days than years.
    try:
        if look is Look.DATE:
            dates = read_dates(column, options.date_order)
            if dates.short_years and options.row_order == "file" and not options.date_order:
                return as_written
            is_fine = column.array is None and has_nanoseconds(column)
            return _dated(column, dates, as_written.label if is_fine else dates.label)
        if look is Look.NUMBER:
            return _numbered(column, values_of(column), name)
    except InvalidInputError:
        if options.row_order != "file":
            raise
        return as_written

    if look is Look.CLOCK:
        return _clocked(as_written)
    if options.row_order is None and re.search(r"\d{4}|\d[-/.]\d|\d-\w{3}|^\w{3}-\d\d$", column.cells[0]):
        message = (
            f"The labels in column {column.label} could not be read as dates, so the rows were taken as they "
            "stand. Check that the oldest comes first, or write the dates as 2024-01-31."
        )
        return replace(as_written, caveats=(Caveat("times_not_read", message),))
    return as_written


def _as_written(cells: Sequence[str] | Array, row: int) -> str | None:
    return str(cells[row]) or None


def _clocked(as_written: Timeline) -> Timeline:
    """Times of day start again at midnight, so each is taken to be within half a day of the one before."""
    clocks = [split_clock(cell)[1] for cell in as_written.column.cells]
    times = np.array([clock.since_midnight.total_seconds() if clock else np.nan for clock in clocks])
    known = ~np.isnan(times)
    times[known] = np.unwrap(times[known], period=_DAY_S)
    is_backwards = 2 * np.count_nonzero(np.diff(times[known]) < 0) > np.count_nonzero(known)
    keys = -np.arange(len(times), dtype=np.float64) if is_backwards else None
    return replace(as_written, keys=keys, times=times if _is_monotonic(times) else None)


def _fiscal_years(column: Column) -> Floats | None:
    """2009-10 is October only if the rows around it are months too."""
    years = []
    for cell in column.cells:
        match = _TWO_YEARS.fullmatch(cell)
        if not match or (int(match[2]) - int(match[1])) % 100 != 1:
            return None
        years.append(int(match[1]))
    return np.array(years, np.float64)


def _dated(column: Column, dates: Dates, label: Callable[[int], Label]) -> Timeline:
    # Counted from one of the dates, the keys keep their microseconds.
    keys = dates.seconds(since=dates.local[np.argmin(np.isnat(dates.local))])
    return Timeline(column, label, keys, dates.seconds(), dated=True, may_sort=not dates.short_years)


def _joined(table: Table, times: list[int]) -> Column:
    """A date and a time of day, or a year with its month, day and hour, as one column."""
    first, *rest = (table.columns[column] for column in times)
    if table.looks[times[0]] is Look.DATE:
        form = "{} {}"
    else:
        part = words.bare(table.name(times[1]))
        form = "{}-Q{}" if part in words.QUARTER else "{}-W{}" if part in words.WEEK else "{}-{}"
        form += ("", "-{}", "-{} {}:00")[len(times) - 2] if part in words.MONTH else ""
    firsts = [cell.partition("T")[0] for cell in first.cells] if first.array is not None else first.cells
    rows = zip(firsts, *(column.cells for column in rest), strict=True)
    cells = [
        form.format(*parts).replace("QQ", "Q").replace("WW", "W").strip() if parts[0] else ""
        for parts in rows
    ]
    return replace(first, cells=cells, array=None)


def _numbered(column: Column, values: Floats, name: str) -> Timeline:
    known = values[~np.isnan(values)]
    if len(known) and _are_spreadsheet_days(known, name):
        dates = Dates.of(_SPREADSHEET_EPOCH + np.round(values * _DAY_S).astype("m8[s]"))
        return _dated(column, dates, dates.label)

    is_whole = bool(((known == np.round(known)) & (np.abs(known) < 2**63)).all())
    exact: Array = values
    keys = values
    if is_whole and len(known) and np.abs(known).max() >= _EXACT and all(map(str.isdecimal, column.cells)):
        exact = np.array(
            [int(cell.lstrip("0") or 0) for cell in column.cells], np.uint64
        )  # Nanoseconds since 1970.
        keys = (exact - exact.min()).astype(np.float64)
    times, dated = _numeric_times(values)
    return Timeline(column, partial(_number_label, exact, is_whole), keys, times, dated, may_sort=is_whole)


def _number_label(values: Array, is_whole: bool, row: int) -> Label:
    return None if np.isnan(values[row]) else int(values[row]) if is_whole else float(values[row])


def _are_spreadsheet_days(values: Floats, name: str) -> bool:
    """By the column's name, or by fractions such as .0416666667, which are whole seconds of a day."""
    low, high = _SPREADSHEET_DAYS
    if not low < values.min() <= values.max() < high:
        return False
    top = values[:100].tolist()
    on_seconds = all(abs(value * _DAY_S - round(value * _DAY_S)) < 0.001 for value in top)
    return name in _SPREADSHEET_NAMES or (on_seconds and any(value != round(value, 7) for value in top))


def _numeric_times(values: Floats) -> tuple[Floats, bool]:
    """Numbers on a time axis, and whether they are dates: Unix times in any usual unit, or packed digits."""
    known = ~np.isnan(values)
    if not known.any():
        return values, False
    if (moments := _packed_dates(values[known])) is not None:
        times = values.copy()
        times[known] = Dates.of(moments).seconds()
        return times, True
    low, high = values[known].min(), values[known].max()
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= low / per_second <= high / per_second < _UNIX_SECONDS[1]:
            return values / per_second, True
    return values, False


def _packed_dates(values: Floats) -> Array | None:
    """Numbers such as 202412 or 2024123123, which would leap at each year's end if taken as they are."""
    digits = len(f"{values[0]:.0f}") - 4
    if digits not in (1, 2, 3, 4, 6, 8, 10) or not (np.abs(values) < _EXACT).all() or (values % 1).any():
        return None
    years, rest = np.divmod(values.astype(np.int64), 10**digits)
    if years.min() < _YEARS[0] or years.max() >= _YEARS[1] or rest.min() < 1:
        return None
    start = (years - 1970).astype("M8[Y]")
    if digits <= 3:
        # Quarters, months, weeks and days of the year: their digits, their count and their length.
        for width, most, length in (1, 4, "3M"), (2, 12, "M"), (2, 53, "7D"), (3, 366, "D"):
            if width == digits and rest.max() <= most and years.min() < years.max():
                return np.asarray(start + (rest - 1).astype(f"m8[{length}]"))
        return None
    month, day, hour, minute, second = (
        rest * 10 ** (10 - digits) // 10**shift % 100 for shift in (8, 6, 4, 2, 0)
    )
    if not (
        (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (hour <= 24) & (minute < 60) & (second < 60)
    ).all():
        return None
    seconds = (day - 1) * _DAY_S + 3600 * hour + 60 * minute + second
    return np.asarray(start + (month - 1).astype("m8[M]") + seconds.astype("m8[s]"))


def time_order(timeline: Timeline, rows: Array, row_order: str | None) -> tuple[Array, list[Caveat]]:
    """Some rows of a table, oldest first, with a warning where that changes their indices."""
    column = timeline.column
    if timeline.keys is None and row_order == "time":
        raise column.fault(0, "is not a date or a number, so `row_order=time` cannot sort by it.")
    if timeline.keys is None or row_order == "file":
        return rows, []
    timed = rows[~np.isnan(timeline.keys[rows])]
    known = timeline.keys[timed]
    rises, falls = known[1:] > known[:-1], known[1:] < known[:-1]
    repeats = 0 if rises.all() else len(known) - len(np.unique(known))

    caveats = []
    if falls.any():
        if not rises.any():
            rows, found = rows[::-1], "newest first"
        elif len(timed) == len(rows) and (row_order == "time" or (timeline.may_sort and not repeats)):
            rows, found = rows[np.argsort(known, kind="stable")], "out of order"
        else:
            turn = (falls if falls.sum() < rises.sum() else rises).argmax()
            raise _disorder(timeline, timed[turn + 1], timed[turn], bool(repeats))
        message = (
            f"The rows are {found} in column {column.label}, and were put in time order: index 0 is the "
            f"oldest, on {column.line_noun.lower()} {column.lines[rows[0]]}. Set `row_order=file` to keep "
            "them as they stand."
        )
        caveats += [Caveat("rows_reordered", message)] if row_order is None else []
    if repeats:
        message = (
            f"{repeats:,} of the rows repeat a time in column {column.label}. If the table holds several "
            "series, such as one for each site, name their column with `group_column=NAME`."
        )
        caveats.append(Caveat("repeated_times", message))
    return rows, caveats


def _disorder(timeline: Timeline, row: int, previous: int, repeats: bool) -> InvalidInputError:
    cause = (
        ", and times repeat, as where several series are stacked or the clocks went back" if repeats else ""
    )
    return timeline.column.fault(
        row,
        f"is out of order after {quoted(timeline.column.cells[previous])}{cause}. Set `row_order=file` to "
        "keep the rows as they stand, or `row_order=time` to sort them.",
    )
