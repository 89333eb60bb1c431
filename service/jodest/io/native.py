"""The calls into other projects' native parsers: HDF5, calamine and Arrow.

This is also the program that `isolation` runs. It imports nothing of the package, so that it starts quickly.
"""

import io
import json
import pickle
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

TOO_LARGE = 3
"""The program's exit status where the data take more bytes than it may use."""
CELL_BYTES = 60
"""What one cell of a table takes as a Python object."""

_NOT_NUMBERS = b"char", b"cell", b"function_handle"
# pandas stores a period as its count since 1970, in the unit that the start of its `freq` names.
_PERIOD_UNITS = {
    "Y": "Y",
    "A": "Y",
    "Q": "3M",
    "M": "M",
    "W": "W",
    "D": "D",
    "h": "h",
    "H": "h",
    "min": "m",
    "s": "s",
}
_DEEPEST = 16
_MOST_SECONDS = 60
# The parser's own buffers, beyond the data that it returns.
_SPARE_BYTES = 2**28


def hdf5_datasets(file: IO[bytes]) -> dict[str, Any]:
    """The numeric datasets of an HDF5 file, unread, by their paths with dots."""
    import h5py

    return dict(_datasets(h5py.File(file, "r"), ()))


def hdf5_arrays(file: IO[bytes], most_bytes: int) -> dict[str, Any]:
    """The same, read."""
    found = hdf5_datasets(file)
    if sum(dataset.nbytes for dataset in found.values()) > most_bytes:
        raise MemoryError
    return {name: dataset[()] for name, dataset in found.items()}


def _datasets(group: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Links, and data kept in other files, are never followed."""
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        entry = group[name]
        if {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"} & set(entry.attrs):
            continue
        if isinstance(entry, h5py.Group):
            if len(path) < _DEEPEST:
                yield from _datasets(entry, (*path, name))
        elif isinstance(entry, h5py.Dataset) and entry.shape and not (entry.external or entry.is_virtual):
            dtype = entry.dtype
            parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
            numeric = all(
                part.kind in ("fiu" if dtype.names else "fiubc") and part.itemsize <= 16 for part in parts
            )
            if numeric and entry.attrs.get("MATLAB_class") not in _NOT_NUMBERS:
                yield ".".join((*path, name)), entry


def workbook_sheets(file: IO[bytes], most_bytes: int) -> list[tuple[str, bool, int, list[list[Any]]]]:
    """Each worksheet's name, whether it is visible, the number of its first row from 1, and its cells."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook, sheets = CalamineWorkbook.from_filelike(file), []
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            try:
                sheet = workbook.get_sheet_by_name(about.name)
            except CalamineError as error:
                raise MemoryError if "limit exceeded" in str(error) else error from None
            most_bytes -= sheet.height * (sheet.width + 1) * 2 * CELL_BYTES
            if most_bytes < 0:
                raise MemoryError
            rows = sheet.to_python()
            # Cells that share one long string each get a copy of it.
            most_bytes -= sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
            top, left = sheet.start or (0, 0)
            for (first, column), (last, last_column) in sheet.merged_cell_ranges or ():
                if column == last_column and first >= top and 0 <= column - left < sheet.width:
                    _fill_down(rows[first - top : last - top + 1], column - left)
            sheets.append((about.name, about.visible == SheetVisibleEnum.Visible, top + 1, rows))
    if most_bytes < 0:
        raise MemoryError
    return sheets


def _fill_down(rows: list[list[Any]], column: int) -> None:
    """A label that is merged down a column holds for all of its rows. A value counts only once."""
    if rows and (not isinstance(rows[0][column], float) or (column == 0 and len(rows[0]) > 1)):
        for row in rows:
            row[column] = rows[0][column]


def parquet_columns(file: IO[bytes], most_bytes: int) -> list[tuple[str, bool, Any]]:
    """Each plain column's name, whether it is pandas' index, and its values as an array or a list."""
    import numpy as np
    import pyarrow.parquet
    from pyarrow import types

    parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
    about = parquet.metadata
    packed = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    if max(packed, about.num_rows * (about.num_columns + 1) * np.dtype(float).itemsize) > most_bytes:
        raise MemoryError
    table = parquet.read(use_threads=False)
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])

    columns: list[tuple[str, bool, Any]] = []
    for index in indexes:
        # pandas stores an evenly spaced index of integers as its bounds alone.
        if isinstance(index, dict) and (index["start"], index["step"]) != (0, 1):
            columns.append(
                (str(index["name"] or ""), True, index["start"] + index["step"] * np.arange(len(table)))
            )
    for field, column in zip(table.schema, table.columns, strict=True):
        if types.is_nested(field.type):
            continue
        column = column.cast("string") if types.is_decimal(field.type) else column
        is_array = types.is_primitive(column.type) and not (
            types.is_time(column.type) or types.is_boolean(column.type)
        )
        is_zoned = getattr(column.type, "tz", None) is not None
        most_bytes -= column.nbytes + (0 if is_array and not is_zoned else len(column) * 2 * CELL_BYTES)
        if most_bytes < 0:
            raise MemoryError
        values = _numpy(column) if is_array else column.to_pylist()
        if types.is_decimal(field.type):
            values = np.array(values, np.float64)
        elif is_zoned:
            values = _in_zone(values, column.type.tz)
        elif (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
            values = _periods(values, json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"])
        columns.append(
            ("" if field.name.startswith("__index_level_") else field.name, field.name in indexes, values)
        )
    return sorted(columns, key=lambda column: not column[1])


def _numpy(column: Any) -> Any:
    """With NaN or NaT for a null. Arrow's own `to_numpy` imports pandas wherever that is installed."""
    import numpy as np
    from pyarrow import types

    kind = column.type
    if types.is_temporal(kind):
        unit = getattr(kind, "unit", "D" if kind.bit_width == 32 else "ms")
        dtype = f"{'m' if types.is_duration(kind) else 'M'}8[{unit}]"
        column = column.cast(f"int{kind.bit_width}")
    else:
        dtype = "f8" if column.null_count or not types.is_integer(kind) else ""
    array = column.combine_chunks()
    letter = "f" if types.is_floating(array.type) else "u" if types.is_unsigned_integer(array.type) else "i"
    stored = np.frombuffer(array.buffers()[1] or b"", f"{letter}{array.type.bit_width // 8}")
    values = stored[array.offset : array.offset + len(array)].astype(dtype or stored.dtype)
    if array.null_count:
        valid = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
        values[valid[array.offset : array.offset + len(array)] == 0] = None
    return values


def _in_zone(moments: Any, name: str) -> list[datetime | None]:
    """Arrow's zones are names such as Europe/Paris, or offsets such as +01:00."""
    from zoneinfo import ZoneInfo

    zone = (
        datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else UTC if name == "UTC" else ZoneInfo(name)
    )
    return [
        moment and moment.replace(tzinfo=UTC).astimezone(zone) for moment in moments.astype("M8[us]").tolist()
    ]


def _periods(counts: Any, frequency: str) -> Any:
    """Their starts. Periods that are not tied to the calendar stay as counts."""
    unit = _PERIOD_UNITS.get(frequency.removesuffix("-DEC").removesuffix("-SUN"))
    if unit == "W":  # Week 1 starts on Monday 29 December 1969.
        return (7 * counts - 10).astype("M8[D]")
    return counts + 1970 if unit == "Y" else counts.astype(f"M8[{unit}]") if unit else counts


def _limit_resources(most_bytes: int) -> None:
    """A file may unpack to far more than it says, and the parent may not live to stop a loop."""
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[5])
    for limit, most in (
        (resource.RLIMIT_DATA, pages * resource.getpagesize() + 2 * most_bytes + _SPARE_BYTES),
        (resource.RLIMIT_CPU, _MOST_SECONDS),
        (resource.RLIMIT_CORE, 0),
    ):
        hard = resource.getrlimit(limit)[1]
        resource.setrlimit(limit, (most if hard == resource.RLIM_INFINITY else min(most, hard),) * 2)


def _main(function: str, most_bytes: int) -> int:
    file = io.BytesIO(sys.stdin.buffer.read())
    if sys.platform == "linux":
        _limit_resources(most_bytes)
    try:
        parsed = pickle.dumps(globals()[function](file, most_bytes), pickle.HIGHEST_PROTOCOL)
    except MemoryError:
        return TOO_LARGE
    if len(parsed) > most_bytes:
        return TOO_LARGE
    sys.stdout.buffer.write(parsed)
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1], int(sys.argv[2])))
