"""A user's series, checked and with its gaps closed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.changepoint.families.base import Family
from jodest.changepoint.lengths import check_length
from jodest.core import Array, Floats, InvalidInputError, Observation

# Sums of squares must neither overflow nor vanish.
_LARGEST, _FINEST = 1e100, 1e-100


@dataclass(frozen=True, slots=True)
class Observed:
    values: Floats
    positions: Array | None
    """The index of each value in the series as sent; None where there was no gap."""
    length: int
    """As sent."""
    timestamps: Sequence[Any] | None

    @classmethod
    def of(cls, observation: Observation, family: Family) -> "Observed":
        values = _shaped(observation.values, family.dimensions)
        length, positions, timestamps = len(values), None, observation.timestamps
        if timestamps is not None and len(timestamps) != length:
            raise InvalidInputError(
                f"Expected {length} timestamps, one for each value; got {len(timestamps)}."
            )
        check_length(length, family.min_length)
        low, high = values.min(), values.max()
        if low != low:
            positions = np.flatnonzero(~np.isnan(values.reshape(length, -1)).any(axis=1))
            check_length(len(positions), family.min_length)
            values = values[positions]
            low, high = values.min(), values.max()

        observed = cls(values, positions, length, timestamps)
        if max(-low, high) > _LARGEST:
            observed._refuse(np.abs(values) > _LARGEST, f"a finite number no larger than {_LARGEST:g}")
        if forbidden := family.forbidden(values):
            observed._refuse(*forbidden)
        if 0 < high - low < _FINEST:
            raise InvalidInputError(
                f"The values differ by less than {_FINEST:g}. Send them in smaller units."
            )
        return observed

    def _refuse(self, wrong: Array, expected: str) -> None:
        if wrong.any():
            where = tuple(np.argwhere(wrong)[0])
            value = float(self.values[where])
            raise InvalidInputError(
                f"The value at index {self.index(where[0])} is {value}. Expected {expected}."
            )

    def index(self, observed: int) -> int:
        return int(observed if self.positions is None else self.positions[observed])

    def support(self, first_tau: int) -> Array:
        """Every possible τ. A change within a gap is placed at the first value after it."""
        return (np.arange(self.length) if self.positions is None else self.positions)[first_tau:]

    def place(self, split: int) -> dict[str, Any]:
        """The neighbours of a change that follows `split` observed values."""
        first, last = self.index(split), self.index(split - 1) if split else None
        fields: dict[str, Any] = {"tau": first, "first_changed_index": first, "last_unchanged_index": last}
        if self.timestamps is not None:
            fields["first_changed_timestamp"] = self.timestamps[first]
            fields["last_unchanged_timestamp"] = None if last is None else self.timestamps[last]
        return fields


def _shaped(values: Array, dimensions: int) -> Floats:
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
    # numba compiles anew for a read-only or unaligned array, which would keep a request waiting.
    if values.dtype == np.float64 and values.flags.carray:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(values, np.float64, order="C")
