"""A user's series: checked, put in order of time, and with its gaps closed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jodest.core import Array, Floats, InvalidInputError, LimitError, Observation

MIN_LENGTH = 8
MAX_LENGTH = 100_000_000
USUAL_LENGTH = 200
CHUNK = 1 << 15
"""Long arrays are worked on in pieces of this many values, so that temporaries are small and stay in
cache."""

# Sums of squares must neither overflow nor vanish.
_LARGEST, _FINEST = 1e100, 1e-100


def check_length(length: int, minimum: int) -> None:
    """Refuses a series that is too short or too long."""
    if length < minimum:
        raise InvalidInputError(f"A series needs at least {minimum} values, gaps not counted; got {length}.")
    if length > MAX_LENGTH:
        raise LimitError(
            f"A series may hold at most {MAX_LENGTH:,} values; got {length:,}. Average it first."
        )


def chunks(length: int, size: int = CHUNK) -> Iterator[slice]:
    """Consecutive slices that cover `length` values."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def differences(rows: Array) -> Array:
    """`np.diff` without its overhead, which on a short series is several times the work."""
    return np.subtract(rows[..., 1:], rows[..., :-1])


def kept_positions(keep: Array) -> Array:
    """Where `keep` is true, in half the memory of `flatnonzero`."""
    positions, done = np.empty(np.count_nonzero(keep), np.int32), 0
    for part in chunks(len(keep)):
        found = np.flatnonzero(keep[part]) + part.start
        positions[done : done + len(found)] = found
        done += len(found)
    return positions


@dataclass(slots=True)
class Series:
    """A *split* counts the observed values before a change. A *position* counts the gaps too."""

    values: Floats
    """The observed values, in order of time."""
    positions: Array | None
    """The position of each value; None where there is no gap."""
    length: int
    """With the gaps."""
    order: Array | None
    """The index as sent of each position; None where the rows came in order."""
    timestamps: Sequence[Any] | None
    """As sent."""
    times: Floats | None
    """Of each position."""
    dated: bool

    @classmethod
    def of(cls, observation: Observation, dimensions: int, min_length: int, copy: bool = False) -> "Series":
        """With `copy`, `values` never shares memory with the observation, and may be overwritten."""
        sent = _shaped(observation.values, dimensions)
        length, timestamps, times = len(sent), observation.timestamps, observation.times
        check_length(length, min_length)
        if timestamps is not None and len(timestamps) != length:
            raise InvalidInputError(
                f"Expected {length} timestamps, one for each value; got {len(timestamps)}."
            )
        values, order, positions = sent, None, None
        if times is not None and (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")
            values, times = values[order], times[order]
        low, high = _extremes(values)
        if low != low:
            observed = np.asarray(~np.isnan(values.reshape(length, -1)).any(axis=1))
            check_length(int(np.count_nonzero(observed)), min_length)
            values, positions = values[observed], kept_positions(observed)
            low, high = _extremes(values)
        # numba compiles anew for a read-only or unaligned array, which would keep a request waiting.
        if values.dtype != np.float64 or not values.flags.carray:
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.array(values, np.float64, order="C")
        elif copy and values is sent:
            values = values.copy()

        series = cls(values, positions, length, order, timestamps, times, observation.dated)
        if max(-low, high) > _LARGEST:
            series.refuse(lambda x: np.abs(x) > _LARGEST, f"a finite number no larger than {_LARGEST:g}")
        if 0 < high - low < _FINEST:
            raise InvalidInputError(
                f"The values differ by less than {_FINEST:g}. Send them in smaller units."
            )
        return series

    def refuse(self, is_wrong: Callable[[Floats], Array], expected: str) -> None:
        """Raises for the first value that `is_wrong` marks."""
        for part in chunks(len(self.values)):
            if (wrong := is_wrong(self.values[part])).any():
                where = tuple(np.argwhere(wrong)[0])
                index, value = self.index(part.start + where[0]), float(self.values[part][where])
                raise InvalidInputError(f"The value at index {index} is {value}. Expected {expected}.")

    def keeping(self, keep: Array) -> "Series":
        """The series with a gap in place of each value that `keep` leaves out. Overwrites `values`."""
        positions = kept_positions(keep)
        for part in chunks(len(positions)):
            self.values[part] = self.values[positions[part]]
            if self.positions is not None:
                positions[part] = self.positions[positions[part]]
        return replace(self, values=self.values[: len(positions)], positions=positions)

    def position(self, split: int) -> int:
        """τ for a change at `split`. A change within a gap is placed at the first value after it."""
        return int(split if self.positions is None else self.positions[split])

    def support(self, start: int, stop: int) -> Array:
        """τ for each split in that range."""
        return np.arange(start, stop) if self.positions is None else self.positions[start:stop]

    def index(self, split: int) -> int:
        """The index as sent of the value that follows `split`."""
        position = split if self.positions is None else int(self.positions[split])
        return position if self.order is None else int(self.order[position])


def _extremes(values: Array) -> tuple[float, float]:
    """Both are NaN if any value is."""
    if values.size <= CHUNK:  # The search for an index has a third of a reduction's overhead.
        return float(values.item(values.argmin())), float(values.item(values.argmax()))
    return float(values.min()), float(values.max())


def _shaped(values: Array, dimensions: int) -> Array:
    if values.dtype.kind not in "fiub":
        raise InvalidInputError(f"Expected real numbers, got values of type {values.dtype}.")
    if dimensions == 1 and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if dimensions == 1 and values.ndim != 1:
        raise InvalidInputError(
            f"Expected one series, of shape (n,); got {values.shape}. Send several series as a batch, or "
            "define a gaussian_mean detector with `dimensions`."
        )
    if dimensions > 1 and values.shape[1:] != (dimensions,):
        raise InvalidInputError(f"Expected a series of shape (n, {dimensions}); got {values.shape}.")
    return values
