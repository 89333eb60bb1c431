"""What every reader takes and gives."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from jodest.core import InvalidInputError, LimitError, Observation
from jodest.schema import Document

Bytes: TypeAlias = bytes | bytearray | memoryview
Label: TypeAlias = str | int | float | None


class UnsupportedFormatError(InvalidInputError):
    """A kind of body or file that this detector cannot take."""


class ItemError(InvalidInputError):
    """A fault in one item of a batch."""

    def __init__(self, index: int, cause: Exception) -> None:
        super().__init__(f"Item {index}: {cause}")
        self.index = index


@dataclass(frozen=True, slots=True)
class Item:
    """An observation with the caller's own names for it, which results echo unchanged."""

    observation: Observation
    frame_id: Label = None
    frame_time: Label = None


@dataclass(frozen=True, slots=True)
class Caps:
    max_unpacked_bytes: int = 512 * 2**20
    max_items: int = 10_000

    def check_bytes(self, size: int, what: str) -> None:
        if size > self.max_unpacked_bytes:
            raise LimitError(
                f"{what} unpacks to more than the limit of {self.max_unpacked_bytes:,} bytes. "
                "Split it into smaller parts."
            )

    def check_items(self, count: int) -> None:
        if count == 0:
            raise InvalidInputError("The batch is empty. Send at least one item.")
        if count > self.max_items:
            raise LimitError(f"The batch has {count:,} items, and the limit is {self.max_items:,}. Split it.")


def _listed(value: object) -> object:
    return (value,) if isinstance(value, str) else value


class Options(Document):
    """What a body cannot say about itself. A format ignores the options of other formats."""

    datatype: str | None = Field(None, examples=["ci16_le"])
    """Raw IQ: the sample type, by its SigMF name, such as `cf32_le`, `ci16_le` or `cu8`."""
    layout: Literal["interleaved", "planar"] | None = None
    """Raw IQ: `interleaved` (the default) has every receiver's first sample, then every receiver's second;
    `planar` has a frame of the first receiver, then the same frame of the second."""
    variable: str | None = None
    """MATLAB: the variable to read, with dots for the fields of a struct."""
    column: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    """CSV: the column of values, by name or by position from 1. Repeat it for several dimensions."""
    time_column: str | None = None
    """CSV: the column of timestamps, by name or by position from 1, or `none`."""
    header: bool | None = None
    """CSV: whether a row of column names stands above the values."""
    encoding: str | None = Field(None, examples=["cp1251"])
    """CSV: the text encoding, where the file is not Unicode or Western European."""
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space", "none"] | None = None
    """CSV: what separates the columns; `none` for a single column."""
    decimal: Literal["point", "comma"] | None = None
    """CSV: the decimal mark."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """CSV: the order of day, month and year in a date such as 01/02/03."""
    row_order: Literal["time", "file"] | None = None
    """CSV: `time` sorts the rows by their timestamps; `file` keeps them as they stand."""
