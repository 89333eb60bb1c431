"""The service's own JSON frames and series. Numbers are checked in bulk, which pydantic cannot do."""

from dataclasses import replace
from difflib import get_close_matches
from itertools import chain
from typing import Any

import numpy as np
import orjson

from jodest.core import Array, Floats, InvalidInputError
from jodest.io.arrays import Stored, array_items
from jodest.io.json_tables import read_json_table
from jodest.io.sources import Source
from jodest.io.table.timeline import series_item
from jodest.io.text import VALUE_BYTES, NotFiniteError, parse_json
from jodest.io.types import LONGEST_LABEL, Caps, Item, ItemError, Items, Wanted, listed, quoted

_FIELDS = {
    "iq": ("iq", "frame_id", "frame_time"),
    "series": ("values", "timestamps", "frame_id", "frame_time"),
}
_FORMS = {"iq": '{"iq": [receiver][sample][re, im]}', "series": '{"values": [...], "timestamps": [...]}'}
_NUMBERS = {int, float}
_NULL = type(None)
_LABELS = {str, int, float, _NULL}
# A train of pulses has channels, pulses, samples and their two parts.
_MOST_AXES = 4
# An array of rows that are longer than this holds a series in each. Shorter rows are those of a table.
_WIDEST_TABLE = 9
# How alike a name must be to one of the body's own fields, by difflib's ratio, to be taken for a typo.
_TYPO_RATIO = 0.75


def read_json(source: Source, wanted: Wanted) -> Items:
    """The service's own body, which is checked strictly, or else a table as other programs write it."""
    document, kind = _parsed(source, wanted), wanted.model.data_kind
    if isinstance(document, list):
        document = _as_body(document, wanted)
    if kind == "series" and not _is_own_body(document):
        return read_json_table(document, wanted)
    if not (isinstance(document, dict) and "items" in document):
        return Items.of([_item(document, wanted)])
    _refuse_unknown(document, ("items",))
    entries = document["items"]
    if not isinstance(entries, list):
        raise InvalidInputError(f"Expected `items` to be a list of {_FORMS[kind]}.")

    def get(index: int) -> Item:
        try:
            return _item(entries[index], wanted)
        except InvalidInputError as error:
            raise ItemError(index, error) from None

    return Items(len(entries), get)


def _parsed(source: Source, wanted: Wanted) -> Any:
    """Python writes a gap as NaN. That is taken for one in any series but the service's own body."""
    try:
        return parse_json(source, wanted.caps, lines=True)
    except NotFiniteError:
        if wanted.model.data_kind != "series":
            raise
        document = parse_json(source, wanted.caps, lines=True, nan_is_null=True)
        if _is_own_body(document):
            raise
        return document


def _as_body(entries: list[Any], wanted: Wanted) -> Any:
    """A bare list as the body that it stands for, unless it is a table."""
    field = _FIELDS[wanted.model.data_kind][0]
    first = next((entry for entry in entries if entry is not None), None)
    if isinstance(first, dict):
        return {"items": entries} if isinstance(first.get(field), list) else entries
    if field == "iq" or not isinstance(first, list):
        return entries if isinstance(first, str) and field != "iq" else {field: entries}
    if wanted.options.column or not set(map(type, first)) <= _NUMBERS | {list, _NULL}:
        return entries
    if len(first) == wanted.dimensions and list not in map(type, first):
        return {field: entries}
    is_batch = len(first) > _WIDEST_TABLE or list in map(type, first)
    return {"items": [{field: entry} for entry in entries]} if is_batch else entries


def _is_own_body(document: Any) -> bool:
    """Anything that is not plainly a table is held to the body's rules, so that a typo in it is refused."""
    if not isinstance(document, dict):
        return not isinstance(document, list)
    own, kinds = ("items", "iq", *_FIELDS["series"]), set(map(type, document.values()))
    if kinds == {dict}:
        return False
    if len(document) < 2 and not kinds <= {list}:
        return True
    lists = [name for name, entry in document.items() if isinstance(entry, list)][: len(own)]
    is_typo = any(get_close_matches(name[:LONGEST_LABEL].lower(), own, 1, _TYPO_RATIO) for name in lists)
    is_lone_list = len(document) == 1 and dict not in map(type, document[lists[0]][:1])
    return not document or is_typo or is_lone_list or any(name in document for name in own)


def _item(document: Any, wanted: Wanted) -> Item:
    kind = wanted.model.data_kind
    if not isinstance(document, dict):
        raise InvalidInputError(f"Expected a JSON object, {_FORMS[kind]}.")
    _refuse_unknown(document, _FIELDS[kind])
    if _FIELDS[kind][0] not in document:
        raise InvalidInputError(f"The field `{_FIELDS[kind][0]}` is missing. Expected {_FORMS[kind]}.")
    for field in ("frame_id", "frame_time"):
        label = document.get(field)
        if type(label) not in _LABELS or len(str(label)) > LONGEST_LABEL:
            raise InvalidInputError(
                f"Expected `{field}` to be a number, or text of up to {LONGEST_LABEL} characters."
            )
    item = _frame(document["iq"], wanted) if kind == "iq" else _series(document, wanted)
    return replace(item, frame_id=document.get("frame_id"), frame_time=document.get("frame_time"))


def _refuse_unknown(document: dict[str, Any], fields: tuple[str, ...]) -> None:
    if unknown := [name for name in document if name not in fields]:
        raise InvalidInputError(f"Unknown field {listed(unknown, 5)}. Expected only {listed(fields)}.")


def _frame(iq: Any, wanted: Wanted) -> Item:
    values: Array = _numbers(iq, "iq", _NUMBERS)
    shape = wanted.frame_shape
    has_pairs = values.ndim > 2 and values.shape[-1] == 2 and not (wanted.is_real and values.shape == shape)
    if has_pairs:
        values = values.view(np.complex128)[..., 0]
    elif not wanted.is_real:
        real = ", so the samples are real-valued" if values.ndim == len(shape) and values.size else ""
        form = "[receiver][sample]" if len(shape) == 2 else "[channel][pulse][sample]"
        raise InvalidInputError(
            f"Expected `iq` as {form}[re, im], of shape {(*shape, 2)}; got {values.shape}{real}."
        )
    frames = array_items(Stored.of(values), wanted)
    if frames.count > 1 or frames.leftover:
        raise InvalidInputError(f"Expected a frame of shape {shape}; got {values.shape}.")
    return frames.get(0)


def _series(document: dict[str, Any], wanted: Wanted) -> Item:
    values = _numbers(_with_whole_gaps(document["values"], wanted.caps), "values", _NUMBERS | {bool, _NULL})
    timestamps = document.get("timestamps")
    if timestamps is not None and not (
        isinstance(timestamps, list) and set(map(type, timestamps)) <= _LABELS
    ):
        raise InvalidInputError(
            "Expected `timestamps` to be a list of strings or numbers, one for each value."
        )
    return series_item(values, timestamps, wanted.options)


def _with_whole_gaps(values: Any, caps: Caps) -> Any:
    """Among rows of several dimensions, a lone null is a gap in each."""
    first = next((row for row in values if row is not None), None) if isinstance(values, list) else None
    if not isinstance(first, list):
        return values
    caps.check_bytes(len(values) * len(first) * VALUE_BYTES, "The JSON")
    gap = [None] * len(first)
    return [gap if row is None else row for row in values]


def _numbers(nested: Any, field: str, allowed: set[type]) -> Floats:
    """Nested lists as an array. NumPy alone would take "1.5" for a number."""
    if not isinstance(nested, list):
        raise InvalidInputError(f"Expected `{field}` to be a list, got {_shown(nested)}.")
    shape, level = [len(nested)], nested

    def place(index: int) -> str:
        return f"`{field}" + "".join(f"[{axis}]" for axis in np.unravel_index(index, shape)) + "`"

    while list in (types := set(map(type, level))) and len(shape) < _MOST_AXES:
        width = len(next(entry for entry in level if type(entry) is list))
        if types != {list} or set(map(len, level)) != {width}:
            index = next(i for i, entry in enumerate(level) if type(entry) is not list or len(entry) != width)
            raise InvalidInputError(
                f"Expected {place(index)} to be a list of {width}, as others are; got {_shown(level[index])}."
            )
        shape.append(width)
        level = list(chain.from_iterable(level))
    if not types <= allowed:
        index = next(i for i, entry in enumerate(level) if type(entry) not in allowed)
        raise InvalidInputError(f"Expected a number at {place(index)}, got {_shown(level[index])}.")
    return np.array(level, np.float64).reshape(shape)


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, list):
        return f"a list of {len(value)}"
    return "an object" if isinstance(value, dict) else orjson.dumps(value).decode()
