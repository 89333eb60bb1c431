"""Bytes to text, whichever program saved them."""

import codecs

from jodest.core import InvalidInputError
from jodest.io.types import Bytes, quoted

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
