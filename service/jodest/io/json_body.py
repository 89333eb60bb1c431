"""JSON frames and series. Long lists of numbers are checked in bulk, which a pydantic model cannot do."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import orjson

from jodest.core import Floats, InvalidInputError, Observation
from jodest.io.arrays import Stored, array_items
from jodest.io.sources import Source
from jodest.io.text import decoded
from jodest.io.timestamps import series_item
from jodest.io.types import Caps, Item, ItemError, Items, Wanted, listed, quoted

_FIELDS = {
    "iq": ("iq", "frame_id", "frame_time"),
    "series": ("values", "timestamps", "frame_id", "frame_time"),
}
_FORMS = {"iq": '{"iq": [receiver][sample][re, im]}', "series": '{"values": [...], "timestamps": [...]}'}
_NUMBERS = {int, float}
_NULL = type(None)
_LABELS = {str, int, float, _NULL}
_LONGEST_LABEL = 256

# What a parsed number and a parsed list or object take in memory.
_VALUE_BYTES, _CONTAINER_BYTES = 32, 72


def parse_json(source: Source, caps: Caps) -> Any:
    text, assumed = decoded(source.view())
    if assumed:
        raise InvalidInputError("Expected JSON in UTF-8, but these bytes are not. Save it as UTF-8.")
    if len(text) * _CONTAINER_BYTES > caps.max_unpacked_bytes:
        containers = text.count("[") + text.count("{")
        caps.check_bytes(text.count(",") * _VALUE_BYTES + containers * _CONTAINER_BYTES, "The JSON")
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        if "infinity" in error.msg or re.match(
            r"-?(NaN|Inf)", text[error.pos : error.pos + 4], re.IGNORECASE
        ):
            message = (
                f"Expected finite numbers, but the JSON has NaN or infinity at {where}. A gap in a series "
                "is null."
            )
        elif error.pos >= len(text.rstrip()):
            message = f"The JSON is truncated: it ends at {where} before it is complete."
        else:
            found = quoted(text[error.pos : error.pos + 20])
            message = f"Expected valid JSON, but at {where} it has {found}: {error.msg}."
        raise InvalidInputError(message) from None


def read_json(source: Source, wanted: Wanted) -> Items:
    document = parse_json(source, wanted.caps)
    if not (isinstance(document, dict) and "items" in document):
        return Items.of([_item(document, wanted)])
    _refuse_unknown(document, ("items",))
    entries = document["items"]
    if not isinstance(entries, list):
        raise InvalidInputError(f"Expected `items` to be a list of {_FORMS[wanted.model.data_kind]}.")

    def get(index: int) -> Item:
        try:
            return _item(entries[index], wanted)
        except InvalidInputError as error:
            raise ItemError(index, error) from None

    return Items(len(entries), get)


def _item(document: Any, wanted: Wanted) -> Item:
    kind = wanted.model.data_kind
    if not isinstance(document, dict):
        raise InvalidInputError(f"Expected a JSON object, {_FORMS[kind]}.")
    _refuse_unknown(document, _FIELDS[kind])
    if _FIELDS[kind][0] not in document:
        raise InvalidInputError(f"The field `{_FIELDS[kind][0]}` is missing. Expected {_FORMS[kind]}.")
    for field in ("frame_id", "frame_time"):
        label = document.get(field)
        if type(label) not in _LABELS or len(str(label)) > _LONGEST_LABEL:
            raise InvalidInputError(
                f"Expected `{field}` to be a number, or text of up to {_LONGEST_LABEL} characters."
            )
    item = Item(_frame(document["iq"], wanted)) if kind == "iq" else _series(document, wanted)
    return replace(item, frame_id=document.get("frame_id"), frame_time=document.get("frame_time"))


def _refuse_unknown(document: dict[str, Any], fields: tuple[str, ...]) -> None:
    if unknown := [name for name in document if name not in fields]:
        raise InvalidInputError(f"Unknown field {listed(unknown, 5)}. Expected only {listed(fields)}.")


def _frame(iq: Any, wanted: Wanted) -> Observation:
    pairs = _numbers(iq, "iq", _NUMBERS)
    if pairs.ndim != 3 or pairs.shape[2] != 2:
        real = ", so the samples are real-valued" if pairs.ndim == 2 and pairs.size else ""
        raise InvalidInputError(
            f"Expected `iq` as [receiver][sample][re, im], of shape {(*wanted.frame_shape, 2)}; "
            f"got {pairs.shape}{real}."
        )
    frames = array_items(Stored.of(pairs.view(np.complex128)[..., 0]), wanted)
    if frames.count > 1 or frames.leftover:
        raise InvalidInputError(f"Expected a frame of shape {wanted.frame_shape}; got {pairs.shape[:2]}.")
    return frames.get(0).observation


def _series(document: dict[str, Any], wanted: Wanted) -> Item:
    values = _numbers(_with_whole_gaps(document["values"], wanted.caps), "values", _NUMBERS | {bool, _NULL})
    timestamps = document.get("timestamps")
    if timestamps is not None and not (
        isinstance(timestamps, list) and set(map(type, timestamps)) <= _LABELS
    ):
        raise InvalidInputError(
            "Expected `timestamps` to be a list of strings or numbers, one for each value."
        )
    return series_item(values, timestamps, options=wanted.options)


def _with_whole_gaps(values: Any, caps: Caps) -> Any:
    """Among rows of several dimensions, a lone null is a gap in each."""
    first = next((row for row in values if row is not None), None) if isinstance(values, list) else None
    if not isinstance(first, list):
        return values
    caps.check_bytes(len(values) * len(first) * _VALUE_BYTES, "The JSON")
    gap = [None] * len(first)
    return [gap if row is None else row for row in values]


def _numbers(nested: Any, field: str, allowed: set[type]) -> Floats:
    """Nested lists as an array. NumPy alone would take "1.5" for a number."""
    if not isinstance(nested, list):
        raise InvalidInputError(f"Expected `{field}` to be a list, got {_shown(nested)}.")
    shape, level = [len(nested)], nested

    def place(index: int) -> str:
        return f"`{field}" + "".join(f"[{axis}]" for axis in np.unravel_index(index, shape)) + "`"

    while list in (types := set(map(type, level))) and len(shape) < 4:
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
