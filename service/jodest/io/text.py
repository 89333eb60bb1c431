"""Bytes to text and to JSON, whichever program saved them."""

import codecs
import re
from typing import Any

import orjson

from jodest.core import InvalidInputError
from jodest.io.sources import Source
from jodest.io.types import Bytes, Caps, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python's own codecs, which are no character sets: some take quadratic time.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7"}
# What a parsed number and a parsed list or object take in memory.
VALUE_BYTES, _CONTAINER_BYTES = 32, 72
_LINE_END = re.compile(r"\r\n?|\n")
_STRING_OR_NAN = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|NaN')


class NotFiniteError(InvalidInputError):
    """JSON with NaN or infinity, which the format does not have and Python's `json` writes."""


def decoded(data: Bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed. A byte-order mark outranks `encoding`."""
    head = bytes(data[:256])
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), encoding) or _unmarked_utf16(
        head
    )
    try:
        if encoding and codecs.lookup(encoding).name in _NOT_CHARSETS:
            raise LookupError
        return str(data, encoding or "utf-8").lstrip("\ufeff"), False
    except UnicodeError:
        if encoding is None:
            return str(data, "cp1252", "replace"), True
        raise InvalidInputError(
            f"The text is not valid {encoding}: it is truncated, or in another encoding. "
            "Save it as UTF-8, or set `encoding=NAME`."
        ) from None
    except (LookupError, ValueError):
        raise InvalidInputError(
            f"There is no encoding {quoted(encoding)}. Try `encoding=utf-8` or `encoding=cp1252`."
        ) from None


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators leave every other byte zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def parse_json(source: Source, caps: Caps, lines: bool = False, nan_is_null: bool = False) -> Any:
    """The document, unless it would pass the cap. With `lines`, JSON Lines give a list of their documents."""
    caps.check_bytes(source.size, "The JSON")
    text, assumed = decoded(source.view())
    if assumed:
        raise InvalidInputError("Expected JSON in UTF-8, but these bytes are not. Save it as UTF-8.")
    if len(text) * _CONTAINER_BYTES > caps.allowance:
        values = text.count(",") + text.count(":") + (text.count("\n") if lines else 0)
        containers = text.count("[") + text.count("{")
        caps.check_bytes(values * VALUE_BYTES + containers * _CONTAINER_BYTES, "The JSON")
    if nan_is_null:
        text = _STRING_OR_NAN.sub(lambda match: match[1] or "null", text)
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        if not (lines and "after document" in error.msg and _LINE_END.search(text[: error.pos].lstrip())):
            raise _json_error(error, text, error.lineno) from None
    documents = []
    for number, line in enumerate(_LINE_END.split(text), 1):
        try:
            documents += [orjson.loads(line.lstrip("\ufeff"))] if line.strip() else []
        except orjson.JSONDecodeError as error:
            raise _json_error(error, line, number) from None
    return documents


def _json_error(error: orjson.JSONDecodeError, text: str, line: int) -> InvalidInputError:
    where, found = f"line {line}, column {error.colno}", text[error.pos : error.pos + 20]
    if "infinity" in error.msg or re.match(r"-?(NaN|Inf)", found, re.IGNORECASE):
        return NotFiniteError(
            f"Expected finite numbers, but the JSON has NaN or infinity at {where}. A gap in a series is "
            "null."
        )
    if error.pos >= len(text.rstrip()):
        return InvalidInputError(f"The JSON is truncated: it ends at {where} before it is complete.")
    return InvalidInputError(f"Expected valid JSON, but at {where} it has {quoted(found)}: {error.msg}.")
