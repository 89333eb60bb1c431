"""Tables in JSON as other programs write them: every `orient` of pandas, JSON Lines, and Prometheus' API."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np

from jodest.core import Array, InvalidInputError
from jodest.io.native import CELL_BYTES
from jodest.io.table import words
from jodest.io.table.grid import Look, Table, look_of
from jodest.io.table.series import series_of_table
from jodest.io.types import Items, Wanted, listed, quoted

_Named: TypeAlias = list[tuple[str, Sequence[Any] | Array]]

_INTEGER = re.compile(r"-?\d{1,19}")
# The names of the columns that pandas' own `read_json` takes for dates.
_DATE_NAME = re.compile(r".*_(at|time)|timestamp.*|modified|date|datetime", re.IGNORECASE)
_SECONDS_1985, _MILLISECONDS_A_DAY = 4.7e8, 86_400_000
# The least number that is a date since 1973 in each unit. In the unit before, it would be past the year 5000.
_EPOCH_UNITS = {"ns": 1e17, "us": 1e14, "ms": 1e11}
_DEEPEST, _SAMPLE = 4, 20
_FORMS = (
    'Expected {"values": [...], "timestamps": [...]}, an array of numbers, records, a table as pandas writes '
    "it or a Prometheus range query"
)


def read_json_table(document: Any, wanted: Wanted) -> Items:
    """The series of a parsed document that is not the service's own body."""
    if (
        isinstance(document, dict)
        and document.get("status") in ("success", "error")
        and "schema" not in document
    ):
        data = document.get("data")
        if document["status"] == "error" or (isinstance(data, dict) and "resultType" in data):
            return _prometheus(document, wanted)
    index, columns = _columns(document, wanted)
    index = [(name, values) for name, values in index if not _counts_from_zero(values)]
    named = index + columns
    if any(len(values) != len(named[0][1]) for _, values in named):
        raise InvalidInputError(
            f"{_FORMS}. These columns differ in length: {listed([name for name, _ in named])}."
        )
    may_be_dates = len(named) > 1
    named = [
        (
            name,
            _as_dates(values)
            if may_be_dates and (place < len(index) or _is_for_dates(name, place))
            else values,
        )
        for place, (name, values) in enumerate(named)
    ]
    return series_of_table(Table.of(named, len(index)), wanted)


def _columns(document: Any, wanted: Wanted) -> tuple[_Named, _Named]:
    """The index and the columns."""
    if isinstance(document, list):
        return [], _of_rows(document, wanted)
    data, kinds = document.get("data"), set(map(type, document.values()))
    if isinstance(data, list) and isinstance(document.get("schema"), dict):  # orient="table"
        keys, columns = document["schema"].get("primaryKey"), _of_rows(data, wanted)
        keys = keys if isinstance(keys, list) else []
        return [column for column in columns if column[0] in keys], [
            column for column in columns if column[0] not in keys
        ]
    if isinstance(data, list) and set(document) <= {"name", "columns", "index", "data"}:  # orient="split"
        columns, labels = _of_rows(data, wanted), document.get("index")
        names = document.get("columns", [document.get("name") or ""])
        if isinstance(names, list) and len(names) == len(columns):
            columns = [(str(name), values) for name, (_, values) in zip(names, columns, strict=True)]
        return _of_rows(labels, wanted) if isinstance(labels, list) else [], columns
    if kinds == {dict}:
        return _of_mappings(document, wanted)
    if not kinds & {list, dict}:  # A Series, with orient="index".
        return [("", _keys(document))], [("", list(document.values()))]
    if kinds == {list} and len(document) > 1:
        return [], list(document.items())
    # An API's reply has its records under one name, beside facts about them.
    inner = [
        entry
        for entry in document.values()
        if isinstance(entry, list) and entry and isinstance(entry[0], dict)
    ]
    if len(inner) != 1:
        raise InvalidInputError(
            f"{_FORMS}. Got an object with the unknown fields {listed(list(document), 5)}."
        )
    return [], _of_rows(inner[0], wanted)


def _of_rows(rows: list[Any], wanted: Wanted) -> _Named:
    """Records, lists of cells, or single cells."""
    kinds = set(map(type, rows))
    if kinds == {dict}:
        rows = [_flattened(row) if dict in map(type, row.values()) else row for row in rows]
        names = dict.fromkeys(chain.from_iterable(rows))
        wanted.caps.check_bytes(len(rows) * len(names) * CELL_BYTES, "The JSON")
        return [(name, [row.get(name) for row in rows]) for name in names]
    if kinds == {list} and len(set(map(len, rows))) == 1:
        return [("", column) for column in zip(*rows, strict=True)]
    if kinds & {list, dict}:
        odd = next(
            n
            for n, row in enumerate(rows)
            if type(row) is not type(rows[0]) or (type(row) is list and len(row) != len(rows[0]))
        )
        raise InvalidInputError(f"{_FORMS}. Row {odd + 1} of this array is not like its first.")
    return [("", rows)]


def _flattened(record: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """Nested fields get names with dots, as in `cpu.load`."""
    flat: dict[str, Any] = {}
    for name, entry in record.items():
        is_nested = isinstance(entry, dict) and depth < _DEEPEST
        flat |= (
            _flattened(entry, f"{prefix}{name[:100]}.", depth + 1) if is_nested else {prefix + name: entry}
        )
    return flat


def _of_mappings(document: dict[str, dict[str, Any]], wanted: Wanted) -> tuple[_Named, _Named]:
    """orient="index" has the rows outside, and orient="columns" has them inside."""
    inner = dict.fromkeys(chain.from_iterable(document.values()))
    if (_label_rows(document), len(document)) > (_label_rows(inner), len(inner)):
        return [("", _keys(document))], _of_rows(list(document.values()), wanted)
    wanted.caps.check_bytes(len(document) * len(inner) * CELL_BYTES, "The JSON")
    return [("", _keys(inner))], [
        (name, [cells.get(key) for key in inner]) for name, cells in document.items()
    ]


def _label_rows(keys: Iterable[str]) -> bool:
    return all(look_of(key) in (Look.NUMBER, Look.DATE, Look.CLOCK) for key in islice(keys, _SAMPLE))


def _keys(mapping: dict[str, Any]) -> list[Any]:
    """JSON turns an index of integers into text."""
    return list(map(int, mapping)) if all(map(_INTEGER.fullmatch, mapping)) else list(mapping)


def _counts_from_zero(labels: Sequence[Any] | Array) -> bool:
    return list(labels) == list(range(len(labels)))


def _is_for_dates(name: str, place: int) -> bool:
    return (
        bool(_DATE_NAME.fullmatch(name[:100])) or words.bare(name) in words.TIME or (place, name) == (0, "")
    )


def _as_dates(values: Sequence[Any] | Array) -> Sequence[Any] | Array:
    """Whole numbers as the dates that they count since 1970, if they are large enough to be such."""
    known = [value for value in values if value is not None]
    if set(map(type, known)) != {int} or (largest := max(map(abs, known))) >= 2**63:
        return values
    unit = next((unit for unit, least in _EPOCH_UNITS.items() if largest >= least), None)
    if unit is None and largest and not any(value % _MILLISECONDS_A_DAY for value in known):
        unit = "ms"
    unit = unit or ("s" if min(known) >= _SECONDS_1985 else None)
    return np.array(values, f"M8[{unit}]") if unit else values


def _prometheus(document: dict[str, Any], wanted: Wanted) -> Items:
    """The reply to /api/v1/query_range, as a long table with a group for each series."""
    if document["status"] == "error":
        raise InvalidInputError(
            f"This reply reports an error, not data: {quoted(document.get('error'), 200)}."
        )
    kind, results = document["data"]["resultType"], document["data"].get("result")
    if kind != "matrix":
        raise InvalidInputError(
            f"This Prometheus reply is a {quoted(kind)}, with one time only. Use /api/v1/query_range."
        )
    if not results:
        raise InvalidInputError("The Prometheus query matched no series.")
    names, times, values = [], [], []
    try:
        for result in results:
            labels = dict(result.get("metric", {}))
            name = str(labels.pop("__name__", ""))
            name += (
                "{" + ",".join(f'{key}="{label}"' for key, label in labels.items()) + "}" if labels else ""
            )
            for time, value in result["values"]:
                names.append(name)
                times.append(round(float(time) * 1000))
                values.append(float(value))
        moments = np.array(times, np.int64).view("M8[ms]")
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise InvalidInputError(
            'Expected each result of a Prometheus range query to have `values` such as [[1704067200, "1.5"]].'
        ) from None
    options = wanted.options.model_copy(
        update={"group_column": "series" if len(results) > 1 or wanted.options.group else "none"}
    )
    table = Table.of([("time", moments), ("value", np.array(values)), ("series", names)])
    table = replace(table, looks=[Look.DATE, Look.NUMBER, Look.TEXT])
    return series_of_table(table, replace(wanted, options=options))
