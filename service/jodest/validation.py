"""Checks users' documents, and words pydantic's errors: few, short, and at the document's own paths."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from jodest.core import InvalidInputError

_Path: TypeAlias = tuple[str | int, ...]

Checked = TypeVar("Checked", bound=BaseModel)

MAX_LISTED = 5
_MAX_READ = 20_000  # Reading an error takes a kilobyte, and a large document can hold millions.
_LONGEST_NAME = 64  # Comparing names takes time that grows as the square of their length.
_LENGTH = re.compile(r"(?:Tuple|List)( should have at .* items?) after validation, not \d+")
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
        raise InvalidInputError(f"{preface}{FieldErrors.of(error, document, schema)}") from None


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
    def of(
        cls, error: ValidationError, document: Any, schema: type[BaseModel] | None = None
    ) -> "FieldErrors":
        """With the `schema` that raised `error`, an unknown name is answered with the nearest valid one."""
        if error.error_count() > _MAX_READ:
            return cls({"": f"It has {error.error_count():,} errors. Try a small part of it first"})
        by_path: dict[_Path, list[Mapping[str, Any]]] = {}
        for detail in error.errors(include_url=False, include_context=False, include_input=False):
            by_path.setdefault(_real_path(detail["loc"], document, detail["type"]), []).append(detail)
        # A union fails once for each member. Where one member had the right type, the rest are noise.
        inner = {path[:depth] for path in by_path for depth in range(len(path))}
        failures = {}
        for path, details in by_path.items():
            # A list is also called too short when its only member has failed.
            telling = [d for d in details if not _is_mismatch(d["type"]) and d["type"] != "too_short"]
            if telling or path not in inner:
                failures[path] = telling or details
        listed = {}
        for path, details in list(failures.items())[:MAX_LISTED]:
            nearest = schema and details[0]["type"] == "extra_forbidden" and _nearest(schema, document, path)
            message = f"Unknown name. The nearest valid one is `{nearest}`" if nearest else _message(details)
            listed[shortened(".".join(map(str, path)), 100)] = message
        return cls(listed, max(len(failures) - MAX_LISTED, 0))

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


def _nearest(schema: type[BaseModel], document: Any, path: _Path) -> str | None:
    """The valid name that is most like the last step of `path`, if any is like it."""
    schemas = [schema]
    for step in path[:-1]:
        document = document[step]
        if isinstance(step, str):
            fields = [each.model_fields[step] for each in schemas if step in each.model_fields]
            schemas = [inner for field in fields for inner in _schemas_in(field.annotation)]
        if isinstance(document, dict):  # Of a union's members, the one that the document names.
            named = [each for each in schemas if document.get("kind") in _kinds_of(each)]
            schemas = named or schemas
    names = sorted({field.alias or name for each in schemas for name, field in each.model_fields.items()})
    wrong = str(path[-1])[:_LONGEST_NAME].lower()
    # A unit is the part most often left off, and it may be most of a short name.
    completions = [name for name in names if name.startswith(f"{wrong}_")]
    return next(iter(completions or difflib.get_close_matches(wrong, names, n=1)), None)


def _schemas_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _schemas_in(argument)


def _kinds_of(schema: type[BaseModel]) -> tuple[Any, ...]:
    return get_args(schema.model_fields["kind"].annotation) if "kind" in schema.model_fields else ()


def _is_mismatch(kind: str) -> bool:
    return kind.endswith(("_type", "_parsing")) or kind == "literal_error"


def _message(details: Sequence[Mapping[str, Any]]) -> str:
    texts = (_MESSAGES.get(d["type"], d["msg"]).removeprefix("Value error, ").rstrip(".") for d in details)
    first, *others = dict.fromkeys(_LENGTH.sub(r"The list\1", text) for text in texts)
    return shortened(", or ".join([first, *(text.removeprefix("Input should be ") for text in others)]), 300)
