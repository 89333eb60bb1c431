"""The ways to spell a date or a time of day, and a whole column of them as moments with ISO 8601 labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jodest.core import Array, Floats
from jodest.io.table.cells import Column
from jodest.io.table.words import MONTH_NUMBERS, is_gap

Order: TypeAlias = Literal["dmy", "mdy", "ymd"]
Grain: TypeAlias = Literal["day", "week", "month", "quarter"]
ORDERS: tuple[Order, ...] = "dmy", "mdy", "ymd"

_LONGEST = 64
_FIRST_SHORT_YEAR = 1940
_CLOCK = re.compile(
    r"(?:^|[t_]|,? +)(\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?"
    r"(?: ?([ap])\.?m\b\.?)?(?: ?(z|utc|gmt)\b)?(?: ?([+-])([01]\d):?([0-5]\d)?)?(?= \d{4}$|$)"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun|mo|di|mi|do|fr|sa|so)(\w{0,3}day)?\.?,? +")
_YEAR, _SMALL, _NAME = r"(?P<y>\d{4})", r"\d\d?", r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY, _JOIN = rf"(?P<d>{_SMALL})(?:st|nd|rd|th|er|\.)?", r"(?:[-/ ]| de )?"
_THREE_NUMBERS = re.compile(rf"({_SMALL})([-/.]) ?({_SMALL})\2 ?(\d{{4}}|\d\d)\.?")
_FORMS: list[tuple[Grain, re.Pattern[str]]] = [
    ("day", re.compile(rf"{_YEAR}[-/.年] ?(?P<m>{_SMALL})[-/.月] ?(?P<d>{_SMALL})[.日]?")),
    ("day", re.compile(rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)")),
    ("day", re.compile(rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}")),
    ("day", re.compile(rf"{_DAY}{_JOIN}{_NAME},?{_JOIN}(?P<y>\d{{4}}|\d\d)")),
    ("day", re.compile(rf"{_NAME}[-/ ]+{_DAY}(?:, ?|[-/ ]){_YEAR}")),
    ("month", re.compile(rf"{_YEAR}(?:[-/年]|-?m)(?P<m>{_SMALL})月?")),
    ("month", re.compile(rf"(?P<m>{_SMALL})[-/.]{_YEAR}")),
    ("month", re.compile(rf"{_NAME},?{_JOIN}{_YEAR}")),
    ("month", re.compile(rf"{_YEAR}[-/ ]{_NAME}")),
    ("month", re.compile(rf"{_NAME}-(?P<y>\d\d)")),
    ("quarter", re.compile(rf"{_YEAR}[-/ ]?q(?P<m>[1-4])")),
    ("quarter", re.compile(rf"q(?P<m>[1-4])[-/ ]?{_YEAR}")),
    ("week", re.compile(rf"{_YEAR}[- ]?w(?P<m>{_SMALL})")),
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_PAST_MICROSECONDS = re.compile(r":\d\d\.\d{7}")
_MIDNIGHT = time()
_PLAIN_ISO_LINES = re.compile(
    r"(?:(?!0000)\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?\n)++", re.ASCII
)
_NAIVE_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_EPOCH, _NAT = np.datetime64(0, "us"), np.iinfo(np.int64).min
_GRAIN_OF_UNIT: dict[tuple[str, int], Grain] = {("M", 1): "month", ("M", 3): "quarter"}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Day(NamedTuple):
    """A date as one cell spells it."""

    readings: dict[Order, date]
    """The date under each order of day, month and year that makes it one."""
    grain: Grain
    short_year: bool


class Clock(NamedTuple):
    """A time of day."""

    since_midnight: timedelta
    zone: timezone | None


def split_clock(cell: str) -> tuple[str, Clock | None]:
    """What is left of a cell, in lower case, and its time of day."""
    text = cell[: _LONGEST + 1].lower().replace("\u202f", " ").replace("\u00a0", " ")
    match = _CLOCK.search(text) if ":" in text else None
    if match is None or int(match[1]) > 24:
        return text, None
    hour, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    microseconds = int(fraction[:6].ljust(6, "0"))
    elapsed = timedelta(0, 3600 * hours + 60 * int(minute) + int(second or 0), microseconds)
    offset = timedelta(hours=int(sign + zone_hours or 0), minutes=int(sign + (zone_minutes or "0")))
    return text[: match.start()] + text[match.end() :], Clock(
        elapsed, timezone(offset) if utc or sign else None
    )


def read_day(text: str) -> Day | None:
    """`text` is in lower case, with no time of day. A date that does not exist has no readings."""
    text = _WEEKDAY.sub("", text)
    if match := _THREE_NUMBERS.fullmatch(text):
        readings = {}
        for order in ORDERS[: 3 if len(match[4]) == len(match[1]) == 2 else 2]:
            fields = dict(zip(order, match.group(1, 3, 4), strict=True))
            if day := _date("day", fields["y"], int(fields["m"]), int(fields["d"])):
                readings[order] = day
        if match[2] == "." and "dmy" in readings:  # No country writes month.day.year.
            readings.pop("mdy", None)
        return Day(readings, "day", len(match[4]) == 2)
    for grain, form in _FORMS:
        if match := form.fullmatch(text):
            fields = match.groupdict()
            month = MONTH_NUMBERS.get(fields["name"]) if "name" in fields else int(fields["m"])
            if month is not None:
                day = _date(grain, fields["y"], month, int(fields.get("d", 1)))
                return Day(dict.fromkeys(ORDERS, day) if day else {}, grain, len(fields["y"]) == 2)
    return None


def _date(grain: Grain, year_digits: str, part: int, day: int) -> date | None:
    """`part` counts months, weeks or quarters."""
    year = int(year_digits)
    if len(year_digits) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    try:
        if grain == "week":
            return date.fromisocalendar(year, part, 1)
        return date(year, 3 * part - 2 if grain == "quarter" else part, day)
    except ValueError:
        return None


@dataclass(frozen=True, slots=True)
class Dates:
    """A column's dates, with or without times of day."""

    local: Array
    """As written, in datetime64[us], with NaT for a gap."""
    offsets_s: Floats | None
    """Of each time zone from UTC, with NaN where a cell has none."""
    grain: Grain | None
    """None where there are times of day."""
    short_years: bool = False

    @classmethod
    def of(
        cls, local: Array, offsets_s: Floats | None = None, grain: Grain = "day", short_years: bool = False
    ) -> "Dates":
        """Finds out whether there are times of day."""
        local = local.astype("M8[us]")
        timed = offsets_s is not None or (local > local.astype("M8[D]")).any()
        return cls(local, offsets_s, None if timed else grain, short_years)

    def seconds(self, since: np.datetime64 = _EPOCH) -> Floats:
        """With NaN for a gap. A time with no zone counts as UTC."""
        seconds: Floats = (self.local - since) / np.timedelta64(1, "s")
        return seconds if self.offsets_s is None else seconds - np.nan_to_num(self.offsets_s)

    def label(self, row: int) -> str | None:
        """In ISO 8601, no finer than the column is."""
        moment = self.local[row].item()
        if not isinstance(moment, datetime):  # A gap, or a year outside 1 to 9999.
            return None if moment is None else str(self.local[row])
        if self.grain == "week":
            return "{:04}-W{:02}".format(*moment.isocalendar())
        if self.grain == "quarter":
            return f"{moment.year:04}-Q{(moment.month + 2) // 3}"
        if self.offsets_s is not None and not np.isnan(self.offsets_s[row]):
            moment = moment.replace(tzinfo=timezone(timedelta(seconds=self.offsets_s[row])))
        return moment.isoformat().replace("+00:00", "Z")[: {"month": 7, "day": 10, None: None}[self.grain]]


def has_nanoseconds(column: Column) -> bool:
    """ISO 8601 times finer than `datetime` holds, which are best kept as written."""
    return all(_ISO.fullmatch(cell) for cell in column.cells[:20]) and any(
        _PAST_MICROSECONDS.search(cell) for cell in column.cells[:20]
    )


def plain_iso(cells: Sequence[Any]) -> Array | None:
    """The usual timestamps, in ISO 8601 with no zone and no gap, which NumPy reads in bulk; else None."""
    with suppress(TypeError, ValueError):
        if _ISO.fullmatch(cells[0]) and _PLAIN_ISO_LINES.fullmatch("\n".join(cells) + "\n"):
            return np.array(cells, "M8[us]")
    return None


def read_dates(column: Column, order: Order | None) -> Dates:
    """Settles the order of day and month for the whole column, unless `order` gives it."""
    if column.array is not None and column.array.dtype.kind == "M":
        return Dates.of(column.array, grain=_GRAIN_OF_UNIT.get(np.datetime_data(column.array.dtype), "day"))
    if (plain := plain_iso(column.cells)) is not None:
        return Dates.of(plain)
    with suppress(ValueError):
        if _ISO.fullmatch(column.cells[0]) and all(cell[4:5] == cell[7:8] == "-" for cell in column.cells):
            return _dates(list(map(datetime.fromisoformat, column.cells)), "day")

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
    offsets = [moment and moment.utcoffset() for moment in moments]
    microseconds = [(m.replace(tzinfo=None) - _NAIVE_EPOCH) // _MICROSECOND if m else _NAT for m in moments]
    offsets_s = np.array([np.nan if offset is None else offset.total_seconds() for offset in offsets])
    local = np.array(microseconds, np.int64).view("M8[us]")
    return Dates.of(local, None if np.isnan(offsets_s).all() else offsets_s, grain, short_years)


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
