"""What every reader takes and gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from jodest.core import Caveat, InvalidInputError, LimitError, Model, Observation
from jodest.schema import Document

Bytes: TypeAlias = bytes | bytearray | memoryview
Label: TypeAlias = str | int | float | None


class UnsupportedFormatError(InvalidInputError):
    """A kind of body or file that this detector cannot take."""


class ChannelError(InvalidInputError):
    """Samples that are not laid out for the detector's number of receivers."""


class ItemError(InvalidInputError):
    """A fault in one item of a batch."""

    def __init__(self, index: int, cause: Exception) -> None:
        super().__init__(f"Item {index}: {cause}")
        self.index = index


class Labels(Sequence[Label]):
    """Timestamps that are written out only when asked for: a result needs two of a million."""

    def __init__(self, label: Callable[[int], Label], rows: Sequence[int]) -> None:
        self._label, self._rows = label, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._label(row) for row in self._rows[index]]
        return self._label(self._rows[index])


@dataclass(frozen=True, slots=True)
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

    @classmethod
    def of(cls, items: Sequence[Item]) -> "Items":
        return cls(len(items), items.__getitem__)

    def __iter__(self) -> Iterator[Item]:
        return map(self.get, range(self.count))


@dataclass(frozen=True, slots=True)
class Caps:
    max_unpacked_bytes: int = 512 * 2**20
    max_items: int = 10_000
    share: float = 1.0
    """Of `max_unpacked_bytes`, for one of several files that are in memory together."""

    @property
    def allowance(self) -> int:
        return int(self.max_unpacked_bytes * self.share)

    def check_bytes(self, size: int, what: str) -> None:
        if size > self.allowance:
            limit = "the limit" if self.share == 1 else "its share of the limit"
            raise LimitError(
                f"{what} unpacks to more than {limit} of {self.max_unpacked_bytes:,} bytes. "
                "Split it into smaller parts."
            )

    def check_items(self, count: int) -> None:
        if count == 0:
            raise InvalidInputError("The batch is empty. Send at least one item.")
        if count > self.max_items:
            raise LimitError(f"The batch has {count:,} items, and the limit is {self.max_items:,}. Split it.")


def _as_tuple(value: object) -> object:
    return (value,) if isinstance(value, str) else value


class Options(Document):
    """What a body cannot say about itself. A format ignores the options of other formats."""

    datatype: str | None = Field(None, examples=["ci16_le"])
    """Raw IQ: the sample type, by its SigMF name, such as `cf32_le`, `ci16_le` or `cu8`."""
    layout: Literal["interleaved", "planar", "per_receiver"] | None = None
    """Raw IQ: `interleaved` (the default) has every receiver's first sample, then every receiver's second;
    `planar` has a frame of the first receiver, then the same frame of the second; `per_receiver` has one file
    for each receiver."""
    variable: str | None = None
    """MATLAB and .npz: the variable to read, with dots for the fields of a struct."""
    column: Annotated[tuple[str, ...], BeforeValidator(_as_tuple)] = ()
    """CSV: the column of values, by name or by position from 1. Repeat it for several dimensions."""
    time_column: str | None = None
    """CSV: the column of timestamps, by name or by position from 1, or `none`."""
    group_column: str | None = None
    """Tables: the column, by name or by position from 1, whose labels split a long table into one series for
    each group; or `none`."""
    sheet: str | None = None
    """Workbooks: the sheet, by name or by position from 1."""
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


@dataclass(frozen=True, slots=True)
class Wanted:
    """What a reader is asked for."""

    model: Model
    options: Options
    caps: Caps
    files: int = 1
    """How many files share the receivers between them."""
    every_column: bool = False
    """Whether each column of a table is a series, where `column` names none."""

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The receivers and samples that one file holds of one frame."""
        shape = self.model.shape
        if shape is None or len(shape) != 2:
            raise UnsupportedFormatError("This detector has no fixed frame of receivers × samples to fill.")
        return shape[0] // self.files, shape[1]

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
    return ", ".join(map(quoted, texts[:limit])) + (", ..." if len(texts) > limit else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
