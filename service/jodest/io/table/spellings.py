"""The ways to spell one date or time of day. Which of them a column uses is decided in `dates`."""

import re
from datetime import date, timedelta, timezone
from typing import Literal, NamedTuple, TypeAlias

from jodest.io.table.words import MONTH_NUMBERS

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


class Day(NamedTuple):
    readings: dict[Order, date]
    """The date under each order of day, month and year that makes it one."""
    grain: Grain
    short_year: bool


class Clock(NamedTuple):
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
