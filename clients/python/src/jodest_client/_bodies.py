"""Turns what callers hold (arrays, pandas objects, lists, files) into request bodies."""

import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jodest_client._errors import InvalidInputError

NPY = "application/x-npy"
JSON = "application/json"

Body: TypeAlias = dict[str, Any]
"""The arguments of `httpx.Request` that carry the data."""
Option: TypeAlias = str | int | bool | Sequence[str] | None
"""The value of one of the service's reading options."""


class Files:
    """Files for the service to read, each by its suffix: one, one for each receiver, or a SigMF pair.

    `options` are the service's reading options, such as `datatype="ci16_le"` or `column="flow"`.
    """

    def __init__(self, *paths: str | os.PathLike[str], **options: Option) -> None:
        self.paths = tuple(map(Path, paths))
        self.options = options


FileData: TypeAlias = Files | str | os.PathLike[str] | bytes | IO[Any] | Sequence[str | os.PathLike[str]]
Data: TypeAlias = ArrayLike | Sequence[float | None] | FileData
Batch: TypeAlias = Iterable[ArrayLike | Sequence[float | None]] | FileData


@dataclass(frozen=True, slots=True)
class Observation:
    values: NDArray[Any]
    timestamps: list[Any] | None = None

    @classmethod
    def of(cls, data: Any) -> "Observation":
        if _is_pandas(data):
            return cls(_numbers(_pandas_values(data)), _timestamps(data.index))
        return cls(_numbers(data))

    def as_json(self) -> bytes:
        if np.iscomplexobj(self.values):
            return encode_json({"iq": np.stack([self.values.real, self.values.imag], axis=-1)})
        document: dict[str, Any] = {"values": np.ma.masked_where(np.isnan(self.values), self.values)}
        if self.timestamps is not None:
            document["timestamps"] = self.timestamps
        return encode_json(document)


def observations(batch: Any) -> list[Observation]:
    """The items of a batch: the rows of an array, the columns of a DataFrame, or the members of a list."""
    items = (column for _, column in batch.items()) if hasattr(batch, "columns") else batch
    return [Observation.of(item) for item in items]


def single_bodies(data: Any, options: Mapping[str, Option]) -> Iterator[Body]:
    """The body for one frame or series, and then any other reading of it, for use if the first is refused.

    Only the detector knows whether a DataFrame's numeric columns are dimensions, or a table to choose from.
    """
    if body := file_body(data, options):
        yield body
        return
    observation = Observation.of(data)
    is_plain = observation.timestamps is None
    yield npy_body(observation.values) if is_plain else typed_body(JSON, observation.as_json())
    if _is_pandas(data) and data.ndim == 2 and data.shape[1] > 1 and not np.iscomplexobj(observation.values):
        yield _table_body(data)


def file_body(data: Any, options: Mapping[str, Option]) -> Body | None:
    """The body for data that the service reads as files; None for arrays and series.

    Files are read whole, so that a retry sends the same bytes.
    """
    if isinstance(data, Files):
        return _multipart(data.paths) | {"params": given(**data.options)}
    if _is_table(data, options):
        return _table_body(data if data.ndim == 2 else data.to_frame(data.name or "value"))
    files = data if isinstance(data, list | tuple) else [data]
    return _multipart(files) if files and all(map(_is_file, files)) else None


def _table_body(table: Any) -> Body:
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    text = table.to_csv(index=not _is_default(table.index), header=names)
    return typed_body("text/csv", f"sep=,\n{text}".encode("utf-8-sig"))


def _multipart(files: Sequence[Any]) -> Body:
    return {"files": [("file", (*_named_content(file), "application/octet-stream")) for file in files]}


def _is_file(data: object) -> bool:
    return isinstance(data, str | os.PathLike | bytes) or callable(getattr(data, "read", None))


def _named_content(file: Any) -> tuple[str, bytes]:
    if isinstance(file, str | os.PathLike):
        return Path(file).name, Path(file).read_bytes()
    content = file if isinstance(file, bytes) else file.read()
    # The mark outranks an `encoding` option, since the text has been decoded already.
    content = content.encode("utf-8-sig") if isinstance(content, str) else content
    return Path(str(getattr(file, "name", "data"))).name, content


def _is_table(data: Any, options: Mapping[str, Option]) -> bool:
    """Whether this is a pandas object whose columns must be chosen as a file's are."""
    if not _is_pandas(data):
        return False
    if data.ndim == 1:
        return bool(data.index.nlevels > 1 and any(options.get(name) for name in ("group_column", "group")))
    chooses = any(options.get(name) for name in ("column", "time_column", "group_column", "group"))
    return chooses or data.index.nlevels > 1 or any(_holds_labels(column) for _, column in data.items())


def npy_body(values: NDArray[Any]) -> Body:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return typed_body(NPY, buffer.getvalue())


def given(**fields: Any) -> dict[str, Any]:
    """The fields that are not None; the service has the defaults for the rest."""
    return {name: value for name, value in fields.items() if value is not None}


def json_body(document: Any) -> Body:
    return typed_body(JSON, encode_json(document))


def typed_body(media_type: str, content: bytes) -> Body:
    return {"content": content, "headers": {"Content-Type": media_type}}


def encode_json(document: Any) -> bytes:
    try:
        return json.dumps(document, default=_plain, allow_nan=False, separators=(",", ":")).encode()
    except ValueError:
        raise InvalidInputError("Expected finite numbers, but found an infinity or NaN.") from None


def _plain(value: Any) -> Any:
    """Lets a definition hold NumPy values; complex ones become the service's `[re, im]` pairs."""
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InvalidInputError(f"A {type(value).__name__} cannot be sent as JSON.")


def _numbers(data: Any) -> NDArray[Any]:
    try:
        values = np.asarray(data)
        if values.dtype.kind == "O" and any(isinstance(value, str) for value in values.flat):
            raise TypeError("it holds text")
        if values.dtype.kind in "Ob":
            values = values.astype(np.float64)  # None becomes NaN, which is a gap
    except (TypeError, ValueError) as cause:
        raise InvalidInputError(f"Expected an array of numbers: {cause}") from None
    if values.dtype.kind not in "iufc" or values.ndim == 0:
        raise InvalidInputError(f"Expected an array of numbers, got {values.dtype} of shape {values.shape}.")
    # Masked entries are gaps; `asarray` would expose whatever lies under the mask.
    return np.where(data.mask, np.nan, values) if np.ma.is_masked(data) else values


def _is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "to_numpy")


def _holds_labels(column: Any) -> bool:
    kind = column.dtype.kind
    return kind in "Mm" or (kind == "O" and any(not hasattr(cell, "__float__") for cell in column.dropna()))


def _pandas_values(data: Any) -> NDArray[Any]:
    for name, column in data.items() if data.ndim == 2 else [(data.name, data)]:
        if _holds_labels(column):
            raise InvalidInputError(
                f"The column {name!r} holds dates or text. Send numbers, with any times as the index."
            )
    values: NDArray[Any] = data.to_numpy()
    return np.where(data.isna(), np.nan, values) if values.dtype.kind == "O" else values


def _is_default(index: Any) -> bool:
    """pandas' own 0, 1, 2, … says nothing."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _timestamps(index: Any) -> list[Any] | None:
    """The index's labels as JSON."""
    if _is_default(index):
        return None
    labels = index.to_flat_index()
    return [
        None if missing else _label(label)
        for label, missing in zip(labels.tolist(), labels.isna(), strict=True)
    ]


def _label(label: Any) -> Any:
    if isinstance(label, int | float):
        return label
    return label.isoformat() if hasattr(label, "isoformat") else str(label)
