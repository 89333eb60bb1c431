"""Checks users' documents, and words pydantic's errors: few, short, and at the document's own paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from pydantic import BaseModel, ValidationError

from jodest.core import InvalidInputError

_Path: TypeAlias = tuple[str | int, ...]

Checked = TypeVar("Checked", bound=BaseModel)

MAX_LISTED = 5
_MAX_READ = 20_000  # Reading an error takes a kilobyte, and a large document can hold millions.
_MESSAGES = {
    "extra_forbidden": "Unknown name. Check its spelling",
    "missing": "It is required",
    "union_tag_not_found": "It needs a `kind`",
    "tuple_type": "Input should be a list",
    "model_type": "Input should be an object",
    "model_attributes_type": "Input should be an object",
}


def validated(schema: type[Checked], document: Any, preface: str = "") -> Checked:
    """The document as an instance of `schema`, or an `InvalidInputError` that names its bad fields."""
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise InvalidInputError(f"{preface}{FieldErrors.of(error, document)}") from None


def shortened(text: str, length: int) -> str:
    """Bounds text that may quote a user. It keeps both ends, as a message ends with its fix."""
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-(length // 2) + 1 :]}"


@dataclass(frozen=True, slots=True)
class FieldErrors:
    """What is wrong with a document, field by field."""

    listed: dict[str, str]
    """A message for each of the first few fields; "" names the whole document."""
    unlisted: int = 0

    @classmethod
    def of(cls, error: ValidationError, document: Any) -> "FieldErrors":
        if error.error_count() > _MAX_READ:
            return cls({"": f"It has {error.error_count():,} errors. Try a small part of it first"})
        by_path: dict[_Path, list[Mapping[str, Any]]] = {}
        for detail in error.errors(include_url=False, include_context=False, include_input=False):
            by_path.setdefault(_real_path(detail["loc"], document, detail["type"]), []).append(detail)
        # A union fails once for each member. Where one member had the right type, the rest are noise.
        inner = {path[:depth] for path in by_path for depth in range(len(path))}
        messages = {}
        for path, details in by_path.items():
            telling = [detail for detail in details if not _is_mismatch(detail["type"])]
            if telling or path not in inner:
                messages[path] = _message(telling or details)
        first = list(messages.items())[:MAX_LISTED]
        listed = {shortened(".".join(map(str, path)), 100): message for path, message in first}
        return cls(listed, len(messages) - len(first))

    def __str__(self) -> str:
        sentences = [f"`{field}`: {text}." if field else f"{text}." for field, text in self.listed.items()]
        return " ".join(sentences) + (f" There are {self.unlisted:,} more errors." if self.unlisted else "")


def _real_path(location: Sequence[str | int], document: Any, kind: str) -> _Path:
    """`location` without the names that pydantic gives to the members of a union."""
    path = []
    for depth, step in enumerate(location, 1):
        in_list = isinstance(document, list) and isinstance(step, int) and step < len(document)
        if in_list or (isinstance(document, dict) and step in document):
            path.append(step)
            document = document[step]
        elif kind == "missing" and depth == len(location):
            path.append(step)
    return tuple(path)


def _is_mismatch(kind: str) -> bool:
    return kind.endswith(("_type", "_parsing")) or kind == "literal_error"


def _message(details: Sequence[Mapping[str, Any]]) -> str:
    texts = (_MESSAGES.get(d["type"], d["msg"]).removeprefix("Value error, ").rstrip(".") for d in details)
    first, *others = dict.fromkeys(texts)
    return shortened(", or ".join([first, *(text.removeprefix("Input should be ") for text in others)]), 300)
