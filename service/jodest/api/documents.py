"""Reads JSON documents and query strings into their schemas."""

from typing import Any, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError

from jodest.core import InvalidInputError
from jodest.definition import definition_type
from jodest.export import Export
from jodest.io import Bytes, Caps, Part, parse_json
from jodest.registry import load_plugins
from jodest.validation import FieldErrors, shortened

Parsed = TypeVar("Parsed", bound=BaseModel)

_MAX_PARAMETERS = 256
_DEFINITION_EXPANSION = 16  # From JSON text to Python's objects.
_REPEATABLE = "column"


class DocumentError(InvalidInputError):
    """A document or a query with bad fields, which the problem lists one by one."""

    def __init__(self, fields: FieldErrors) -> None:
        super().__init__(fields)
        self.fields = fields


def parse_document(schema: type[Parsed], body: Bytes, caps: Caps) -> Parsed:
    """An empty body stands for `{}`."""
    return _validated(schema, _json_object(body, caps))


def checked_definition(body: Bytes, plugins: str, caps: Caps) -> tuple[dict[str, Any], int]:
    """In a helper process: a valid definition's JSON, and its size. Refusing one can take seconds."""
    load_plugins(plugins)
    _validated(definition_type(), document := _json_object(body, caps))
    return document, _DEFINITION_EXPANSION * len(body)


def checked_export(body: Bytes, plugins: str, max_background_bytes: int) -> tuple[bytes, int]:
    """In a helper process: a valid export file, unpacked and with nothing else in it, and its size."""
    load_plugins(plugins)
    content = Export.from_bytes(bytes(body), max_background_bytes).to_bytes()
    return content, len(content)


def _json_object(body: Bytes, caps: Caps) -> dict[str, Any]:
    document = parse_json(Part("", body), caps) if body else {}
    if not isinstance(document, dict):
        raise InvalidInputError("The body must be a JSON object, in braces.")
    return document


def _validated(schema: type[Parsed], document: dict[str, Any]) -> Parsed:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise DocumentError(FieldErrors.of(error, document, schema)) from None


def parse_query(schema: type[Parsed], query: bytes) -> Parsed:
    """Only `column` may be given more than once."""
    try:
        pairs = parse_qsl(
            query.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MAX_PARAMETERS
        )
    except ValueError:
        raise InvalidInputError(
            f"Expected a query of at most {_MAX_PARAMETERS} parameters, in UTF-8."
        ) from None
    given: dict[str, Any] = {}
    for name, value in pairs:
        if name == _REPEATABLE:
            given.setdefault(name, []).append(value)
        elif name in given:
            raise DocumentError(FieldErrors({shortened(name, 100): "Give this query parameter only once"}))
        else:
            given[name] = value
    return _validated(schema, given)
