"""A column of dates: settles the order of day and month, and gives ISO 8601 labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from itertools import pairwise
from typing import Any

import numpy as np

from jodest.core import Array, Floats
from jodest.io.table.column import Column
from jodest.io.table.spellings import ORDERS, Day, Grain, Order, read_day, split_clock
from jodest.io.table.words import is_gap

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_PAST_MICROSECONDS = re.compile(r":\d\d\.\d{7}")
_MIDNIGHT = time()
_EPOCH = datetime(1970, 1, 1)
# From 1985 to 2100. Smaller numbers are more often counters than dates.
_UNIX_SECONDS = 4.7e8, 4.2e9
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True, slots=True)
class Dates:
    moments: list[datetime | None]
    grain: Grain | None
    """None where there are times of day."""
    short_years: bool = False

    def keys(self) -> list[datetime | None]:
        """Moments that can be compared: where some have a time zone, the others count as UTC."""
        if len({moment.tzinfo is None for moment in self.moments if moment}) == 1:
            return self.moments
        return [moment and moment.replace(tzinfo=moment.tzinfo or UTC) for moment in self.moments]

    def seconds(self) -> Floats:
        """Since 1970, with NaN for a gap. A time with no zone counts as UTC."""
        return np.array(
            [
                np.nan
                if not moment
                else moment.timestamp()
                if moment.tzinfo
                else (moment - _EPOCH).total_seconds()
                for moment in self.moments
            ]
        )

    def label(self, row: int) -> str | None:
        moment = self.moments[row]
        if moment is None:
            return None
        if self.grain == "week":
            return "{:04}-W{:02}".format(*moment.isocalendar())
        if self.grain == "quarter":
            return f"{moment.year:04}-Q{(moment.month + 2) // 3}"
        return moment.isoformat().replace("+00:00", "Z")[: {"month": 7, "day": 10, None: None}[self.grain]]


def has_nanoseconds(column: Column) -> bool:
    """ISO 8601 times finer than `datetime` holds, which are best kept as written."""
    return all(_ISO.fullmatch(cell) for cell in column.cells[:20]) and any(
        _PAST_MICROSECONDS.search(cell) for cell in column.cells[:20]
    )


def read_dates(column: Column, order: Order | None) -> Dates:
    try:
        if _ISO.fullmatch(column.cells[0]) and all(cell[4:5] == cell[7:8] == "-" for cell in column.cells):
            return _dates(list(map(datetime.fromisoformat, column.cells)), "day")
    except ValueError:
        pass

    split = [None if is_gap(cell) else split_clock(cell) for cell in column.cells]
    days: dict[str, Day] = {}
    orders = [order] if order else list(ORDERS)
    for row, entry in enumerate(split):
        if entry and entry[0] not in days:
            day = read_day(entry[0])
            orders = [order for order in orders if day and order in day.readings]
            if not day or not orders:
                raise column.fault(row, _complaint(day, order))
            days[entry[0]] = day

    chosen = _likeliest(column, list(days.values()), orders)
    moments: list[datetime | None] = []
    for row, entry in enumerate(split):
        moment = datetime.combine(days[entry[0]].readings[chosen], _MIDNIGHT) if entry else None
        if moment and entry and (clock := entry[1]):
            try:
                moment = (moment + clock.since_midnight).replace(tzinfo=clock.zone)
            except OverflowError:
                raise column.fault(row, _complaint(None, order)) from None
        moments.append(moment)
    grains = {day.grain for day in days.values()}
    return _dates(
        moments, grains.pop() if len(grains) == 1 else "day", any(day.short_year for day in days.values())
    )


def _dates(moments: list[Any], grain: Grain, short_years: bool = False) -> Dates:
    timed = any(moment and (moment.tzinfo or moment.time() != _MIDNIGHT) for moment in moments)
    return Dates(moments, None if timed else grain, short_years)


def _complaint(day: Day | None, order: Order | None) -> str:
    if day and day.readings:
        reason = (
            f"under `date_order={order}`"
            if order
            else "in the order of day and month that the dates above have"
        )
        return f"is not a date {reason}. Write every date the same way."
    return (
        "is not a date. Correct or remove it, or keep the rows and their labels as they stand with "
        "`row_order=file`."
    )


def _likeliest(column: Column, days: Sequence[Day], orders: list[Order]) -> Order:
    """Of the orders that make every cell a date: the only one that keeps time, or else has even steps."""
    readings = {tuple(day.readings[order] for day in days): order for order in orders}
    # Several rows a day run on from day to day, not from month to month.
    even = _has_even_days if len(column.cells) > 2 * len(days) else _has_even_days_or_months
    for test in (_is_monotonic, even):
        readings = {dates: order for dates, order in readings.items() if test(dates)} or readings
    if len(readings) == 1:
        return next(iter(readings.values()))
    choices = " or ".join(f"`date_order={order}` ({_ORDER_NAMES[order]})" for order in readings.values())
    raise column.fault(
        min(1, len(column.cells) - 1), f"can be read as more than one date, as can the rest. Set {choices}."
    )


def _is_monotonic(dates: Sequence[date]) -> bool:
    return len({later > earlier for earlier, later in pairwise(dates)}) <= 1


def _has_even_days(dates: Sequence[date]) -> bool:
    return len({later - earlier for earlier, later in pairwise(dates)}) <= 1


def _has_even_days_or_months(dates: Sequence[date]) -> bool:
    months = {
        12 * (later.year - earlier.year) + later.month - earlier.month for earlier, later in pairwise(dates)
    }
    return _has_even_days(dates) or (len(months) == 1 and months != {0})


def seconds_of(moments: Array) -> Floats:
    """datetime64 as seconds since 1970, with NaN for NaT."""
    seconds: Floats = (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return seconds


def unix_seconds(numbers: Floats) -> tuple[Floats, bool]:
    """Numbers as seconds since 1970 if they are Unix times in any usual unit, and whether they are."""
    known = numbers[~np.isnan(numbers)]
    for per_second in (1, 1e3, 1e6, 1e9) if len(known) else ():
        if _UNIX_SECONDS[0] <= known.min() / per_second <= known.max() / per_second < _UNIX_SECONDS[1]:
            return numbers / per_second, True
    return numbers, False


def time_axis(times: Floats | None) -> Floats | None:
    """Finite times, or None where they tell nothing. A row with no time lies between its neighbours."""
    if times is None:
        return None
    rows = np.flatnonzero(np.isfinite(times))
    known = times[rows]
    if len(known) < 2 or known.min() == known.max():
        return None
    if len(known) == len(times):
        return times
    steps = np.diff(known)
    if (steps < 0).any() and (steps > 0).any():
        return None
    # Rows before the first time or after the last go on at the mean step.
    every, step = np.arange(len(times)), (known[-1] - known[0]) / (rows[-1] - rows[0])
    filled: Floats = np.interp(every, rows, known) + step * (every - np.clip(every, rows[0], rows[-1]))
    return filled
