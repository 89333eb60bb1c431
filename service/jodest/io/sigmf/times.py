"""RFC 3339 times as whole nanoseconds, which `datetime` would round to microseconds."""

import re
from datetime import datetime, timedelta

from jodest.core import InvalidInputError
from jodest.io.types import quoted

_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d):([0-6]\d)(?:\.(\d+))?(Z|[+-]\d\d:?\d\d)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1)
GIGA = 10**9


def nanoseconds(text: str) -> int:
    try:
        match = _TIME.fullmatch(text.strip().upper())
        if match is None:
            raise ValueError
        minute = datetime.fromisoformat(match[1] + (match[4] or "Z"))
    except ValueError:
        raise InvalidInputError(
            f"Expected core:datetime to be like 2026-01-31T12:00:00.123456789Z, got {quoted(text)}."
        ) from None
    return (round(minute.timestamp()) + int(match[2])) * GIGA + int((match[3] or "")[:9].ljust(9, "0"))


def iso_time(time_ns: int) -> str:
    seconds, fraction = divmod(time_ns, GIGA)
    try:
        return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}.{fraction:09}Z"
    except OverflowError:
        raise InvalidInputError(
            "A frame's time falls outside the years 1 to 9999. Check core:datetime."
        ) from None
