"""What every reader takes and gives."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from pydantic import BeforeValidator, Field

from jodest.core import Array, Caveat, InvalidInputError, LimitError, Model, Observation
from jodest.schema import Document

Bytes: TypeAlias = bytes | bytearray | memoryview
Label: TypeAlias = str | int | float | None
_Label = TypeVar("_Label", bound=Label, covariant=True)

LONGEST_LABEL = 256
"""Of a `frame_id` or `frame_time`, in characters."""


class UnsupportedFormatError(InvalidInputError):
    """A kind of body or file that this detector cannot take."""


class ChannelError(InvalidInputError):
    """Samples that are not laid out for the detector's number of receivers."""


class ItemError(InvalidInputError):
    """A fault in one item of a batch."""

    def __init__(self, index: int, cause: Exception | str) -> None:
        super().__init__(f"Item {index}: {cause}")
        self.index = index

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.index, ""), {"args": self.args}


class Labels(Sequence[_Label]):
    """Timestamps that are written out only when asked for: a result needs two of a million."""

    def __init__(self, label: Callable[[int], _Label], rows: Sequence[int] | Array) -> None:
        self._label, self._rows = label, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._label(row) for row in self._rows[index]]
        return self._label(self._rows[index])


@dataclass(slots=True)  # Not frozen, which would slow a batch by a microsecond for each item.
class Item:
    """An observation with the caller's own names for it, which results echo unchanged."""

    observation: Observation
    frame_id: Label = None
    frame_time: Label = None
    warnings: tuple[Caveat, ...] = ()
    """What the reader had to assume."""
    quantity: str = ""
    """What the values are, where the file names them."""


@dataclass(frozen=True, slots=True)
class Items:
    """The frames or series of one recording, each read when it is asked for."""

    count: int
    get: Callable[[int], Item]
    leftover: int = 0
    """Samples of each receiver that fill no whole frame."""
    name: str = ""
    choice: str = ""
    """What tells the items apart, and how to choose one, for a caller that takes only one."""

    @classmethod
    def of(cls, items: Sequence[Item]) -> "Items":
        """Items that have been read already."""
        return cls(len(items), items.__getitem__)

    def __iter__(self) -> Iterator[Item]:
        return map(self.get, range(self.count))


@dataclass(frozen=True, slots=True)
class Caps:
    """The most that one reading may take. A reader checks before it unpacks or allocates."""

    max_unpacked_bytes: int = 512 * 2**20
    max_items: int = 10_000
    share: float = 1.0
    """Of `max_unpacked_bytes`, for one of several files that are in memory together."""

    @property
    def allowance(self) -> int:
        """The bytes that this file may take."""
        return int(self.max_unpacked_bytes * self.share)

    def check_bytes(self, size: int, what: str) -> None:
        """Raises `LimitError` if `what` would take more than the allowance."""
        if size > self.allowance:
            limit = "the limit" if self.share == 1 else "its share of the limit"
            raise LimitError(
                f"{what} unpacks to more than {limit} of {self.max_unpacked_bytes:,} bytes. "
                "Split it into smaller parts."
            )

    def check_items(self, count: int) -> None:
        """Refuses an empty batch, and one with too many items."""
        if count == 0:
            raise InvalidInputError("The batch is empty. Send at least one item.")
        if count > self.max_items:
            raise LimitError(f"The batch has {count:,} items, and the limit is {self.max_items:,}. Split it.")


def _as_tuple(value: object) -> object:
    names = (value,) if isinstance(value, str | int) else value
    return tuple(map(_as_name, names)) if isinstance(names, list | tuple) else names


def _as_name(value: object) -> object:
    return str(value) if type(value) is int else value


_Name: TypeAlias = Annotated[str | None, BeforeValidator(_as_name)]


class Options(Document):
    """What a body cannot say about itself. A format ignores the options of other formats."""

    datatype: str | None = Field(None, examples=["ci16_le"])
    """Raw samples: their type, by its SigMF name, such as `cf32_le`, `ci16_le`, `cu8` or `ri16_le`."""
    layout: Literal["interleaved", "planar", "per_receiver", "dca1000", "dca1000_4_lanes"] | None = None
    """Raw samples: `interleaved` (the default) has every channel's first sample, then every channel's second;
    `planar` has a frame of the first channel, then the same frame of the second; `per_receiver` has one file
    for each channel; `dca1000` is the I I Q Q order of TI's capture card, and `dca1000_4_lanes` its order for
    the xWR12xx and xWR14xx."""
    pulse_layout: Literal["gated", "continuous"] | None = None
    """Recordings of pulse trains: `gated` if each pulse's samples follow those of the pulse before, and
    `continuous` if the time between the pulses was recorded too."""
    variable: str | None = None
    """MATLAB and .npz: the variable to read, with dots for the fields of a struct. Touchstone: the parameter
    of each channel, such as `S21` or `S21,S31`."""
    sheet: _Name = None
    """Workbooks: the sheet, by name or by position from 1."""
    column: Annotated[tuple[str, ...], BeforeValidator(_as_tuple)] = ()
    """Tables: the column of values, by name or by position from 1. Repeat it for several dimensions."""
    time_column: _Name = None
    """Tables: the column of timestamps, by name or by position from 1, or `none`."""
    group_column: _Name = None
    """Tables: the column, by name or by position from 1, whose labels split a long table into one series for
    each group; or `none`."""
    group: _Name = None
    """Tables: the one group to read, by its label."""
    header: bool | None = None
    """CSV and workbooks: whether a row of column names stands above the values."""
    encoding: str | None = Field(None, examples=["cp1251"])
    """CSV: the text encoding, where the file is not Unicode or Western European."""
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space", "none"] | None = None
    """CSV: what separates the columns; `none` for a single column."""
    decimal: Literal["point", "comma"] | None = None
    """Tables: the decimal mark of numbers that are written as text."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Timestamps: the order of day, month and year in a date such as 01/02/03."""
    row_order: Literal["time", "file"] | None = None
    """Timestamps: `time` puts the values in time order; `file` keeps them as they stand."""


@dataclass(frozen=True, slots=True)
class Wanted:
    """What a reader is asked for."""

    model: Model
    options: Options
    caps: Caps
    files: int = 1
    """How many files share the channels between them."""
    every_column: bool = False
    """Whether each column of a table is a series, where `column` names none."""

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """What one file holds of one frame: (channels, samples), or (channels, pulses, samples)."""
        shape = self.model.shape
        if shape is None or len(shape) not in (2, 3):
            raise UnsupportedFormatError("This detector has no fixed frame of receivers × samples to fill.")
        return shape[0] // self.files, *shape[1:]

    @property
    def pulses(self) -> int:
        """In one frame."""
        return math.prod(self.frame_shape[1:-1])

    @property
    def is_real(self) -> bool:
        """Whether frames are real samples, not I and Q."""
        return bool(getattr(self.model, "real_samples", False))

    @property
    def dimensions(self) -> int:
        """How many numbers a series has at each time."""
        shape = self.model.shape
        if shape is None:
            return int(self.model.describe().get("dimensions", 1))
        return shape[1] if len(shape) > 1 else 1


def quoted(text: object, limit: int = 60) -> str:
    """A user's text for a message: short, and free of control characters."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(texts: Sequence[object], limit: int = 12) -> str:
    """The first few of a user's texts, quoted."""
    return ", ".join(map(quoted, texts[:limit])) + (", ..." if len(texts) > limit else "")


def counted(count: int, noun: str) -> str:
    """`1 frame`, `2 frames`."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def in_words(frame_shape: Sequence[int]) -> str:
    """`2 receivers × 500 samples`."""
    nouns = ("receiver", "sample") if len(frame_shape) == 2 else ("channel", "pulse", "sample")
    return " × ".join(map(counted, frame_shape, nouns))
