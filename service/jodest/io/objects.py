"""What a Python program holds, as observations: arrays, lists, pandas objects, paths, bytes and open files.

Each gives what the service gives for the body that the client makes of it. pandas is never imported: its
objects are known by their methods.
"""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError, Model
from jodest.io.arrays import Stored, array_items
from jodest.io.read import every_item, only_item, path_source, read_batch, read_one
from jodest.io.sources import Part, Source
from jodest.io.table.cells import cell_text
from jodest.io.table.grid import Table
from jodest.io.table.series import series_of_table
from jodest.io.table.timeline import series_item
from jodest.io.types import Caps, Item, ItemError, Items, Label, Labels, Options, Wanted

# A program's own data need no protection from it. The cap only stops a damaged archive from filling memory.
_LOCAL_CAPS = Caps(max_unpacked_bytes=2**34, max_items=sys.maxsize)
_NO_OPTIONS = Options()


def read_data(data: Any, model: Model, options: Options = _NO_OPTIONS, caps: Caps = _LOCAL_CAPS) -> Item:
    """One frame or series, from an array, a list with None for gaps, a pandas object, or files.

    A file is a path, bytes or an open file. A list of them is one recording, such as a SigMF pair.
    """
    wanted = Wanted(model, options, caps)
    if files := _files(data):
        return read_one(files, "", model, _with_own(options, data), caps)
    if _is_table(data, wanted):
        return only_item([_table_items(data, wanted)], wanted)
    return _item(data, wanted)


def read_data_batch(
    data: Any, model: Model, options: Options = _NO_OPTIONS, caps: Caps = _LOCAL_CAPS
) -> list[Item]:
    """Several frames or series: the rows of an array, the members of a list, the columns or groups of a
    DataFrame, or all that some files hold."""
    wanted = Wanted(model, options, caps, every_column=True)
    if files := _files(data):
        return read_batch(files, "", model, _with_own(options, data), caps)
    if _is_table(data, wanted):
        return every_item([_table_items(data, wanted)], wanted)
    if isinstance(data, np.ndarray) and data.size and data.dtype.kind != "O":
        return every_item([array_items(Stored.of(_numbers(data)), wanted)], wanted)
    members = (column for _, column in data.items()) if _is_data_frame(data) else data
    if not isinstance(members, Iterable):
        raise InvalidInputError(
            f"Expected an array, a list, a DataFrame or files, got {type(data).__name__}."
        )
    items = []
    for index, member in enumerate(members):
        try:
            items.append(read_data(member, model, options, caps))
        except InvalidInputError as error:
            raise ItemError(index, error) from None
    return items


def _item(data: Any, wanted: Wanted) -> Item:
    values = _numbers(_pandas_values(data) if _is_pandas(data) else data)
    if _is_pandas(data) and values.dtype.kind != "c" and wanted.model.data_kind == "series":
        labels, moments = _timestamps(data.index)
        return series_item(values, labels, wanted.options, moments)
    return only_item([array_items(Stored.of(values), wanted)], wanted)


def _files(data: Any) -> list[Source]:
    """The files that `data` stands for, if it is a file or a list of them. `paths` is the client's Files."""
    entries = data if isinstance(data, list | tuple) else data.paths if _is_client_files(data) else [data]
    return list(map(_file, entries)) if entries and all(map(_is_file, entries)) else []


def _is_client_files(data: Any) -> bool:
    return type(data).__name__ == "Files" and hasattr(data, "paths")


def _with_own(options: Options, data: Any) -> Options:
    if not _is_client_files(data):
        return options
    return Options.model_validate(data.options | options.model_dump(exclude_unset=True))


def _is_file(data: Any) -> bool:
    is_open = callable(getattr(data, "read", None))
    return is_open or isinstance(data, str | os.PathLike | bytes | bytearray | memoryview)


def _file(data: Any) -> Source:
    if isinstance(data, str | os.PathLike):
        return path_source(Path(data))
    if not hasattr(data, "read"):
        return Part("", memoryview(data).cast("B"))
    name, content = getattr(data, "name", ""), data.read()
    # The mark outranks an `encoding` option, since the text has been decoded already.
    return Part(
        name if isinstance(name, str) else "",
        content.encode("utf-8-sig") if isinstance(content, str) else content,
    )


def _is_table(data: Any, wanted: Wanted) -> bool:
    """Whether a DataFrame's columns must be chosen as a file's are, or are its series or dimensions."""
    if not _is_data_frame(data) or wanted.model.data_kind != "series":
        return False
    options = wanted.options
    if options.column or options.time_column or options.group_column or options.group:
        return True
    fits = wanted.every_column or data.shape[1] == wanted.dimensions
    return not fits or data.index.nlevels > 1 or any(_holds_labels(column) for _, column in data.items())


def _table_items(data: Any, wanted: Wanted) -> Items:
    levels = range(0 if _is_default(data.index) else data.index.nlevels)
    columns = [
        *((data.index.names[level], data.index.get_level_values(level)) for level in levels),
        *data.items(),
    ]
    named = [(_column_name(name), _column_values(column)) for name, column in columns]
    return series_of_table(Table.of(named, len(levels)), wanted)


def _column_name(name: Any) -> str:
    return " ".join(map(cell_text, name if isinstance(name, tuple) else [name]))


def _column_values(column: Any) -> Array | list[Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufMm":
        return np.asarray(column)
    return [None if is_gap else cell for cell, is_gap in zip(column.tolist(), column.isna(), strict=True)]


def _numbers(data: Any) -> Array:
    try:
        values = np.asarray(data)
        if values.dtype.kind in "SU" or (
            values.dtype.kind == "O" and any(isinstance(v, str) for v in values.flat)
        ):
            raise TypeError("it holds text")
        if values.dtype.kind in "Ob":
            values = values.astype(np.float64)  # None becomes NaN, which is a gap.
    except (TypeError, ValueError) as cause:
        raise InvalidInputError(f"Expected an array of numbers: {cause}") from None
    if values.dtype.kind not in "iufc" or values.ndim == 0:
        raise InvalidInputError(f"Expected an array of numbers, got {values.dtype} of shape {values.shape}.")
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    # Masked entries are gaps, and `asarray` exposes whatever lies under the mask.
    is_masked = hasattr(data, "fill_value") and np.ma.is_masked(data)
    return np.where(data.mask, np.nan, values) if is_masked else values


def _is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "to_numpy")


def _is_data_frame(data: Any) -> bool:
    return _is_pandas(data) and data.ndim == 2


def _holds_labels(column: Any) -> bool:
    kind = column.dtype.kind
    return kind in "Mm" or (kind == "O" and any(not hasattr(cell, "__float__") for cell in column.dropna()))


def _pandas_values(data: Any) -> Array:
    if data.ndim == 1 and _holds_labels(data):
        raise InvalidInputError(
            f"The column {data.name!r} holds dates or text. Give numbers, with any times as the index."
        )
    values: Array = data.to_numpy()
    return np.where(data.isna(), np.nan, values) if values.dtype.kind == "O" else values


def _is_default(index: Any) -> bool:
    """pandas' own 0, 1, 2, … says nothing."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _timestamps(index: Any) -> tuple[Sequence[Label] | None, Array | None]:
    """The index's labels, and its moments where pandas holds them as an array."""
    if _is_default(index):
        return None, None
    index = index.to_flat_index()
    if index.dtype.kind in "iu" and not index.hasnans:
        return index.tolist(), None
    missing = index.isna()
    if index.dtype.kind == "M":
        return Labels(
            lambda row: None if missing[row] else _label(index[row]), range(len(index))
        ), index.values
    return [None if gap else _label(entry) for entry, gap in zip(index.tolist(), missing, strict=True)], None


def _label(label: Any) -> Label:
    if isinstance(label, int | float):
        return label
    return str(label.isoformat() if hasattr(label, "isoformat") else label)
