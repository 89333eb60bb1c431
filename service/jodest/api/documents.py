"""JSON documents and query strings in, JSON replies out."""

import codecs
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar
from urllib.parse import parse_qsl

import orjson
from pydantic import BaseModel, ValidationError
from starlette.responses import Response

from jodest.api.problems import ProblemError, shortened
from jodest.formats.types import Bytes

Parsed = TypeVar("Parsed", bound=BaseModel)

JSON = "application/json"
MAX_LISTED_ERRORS = 5
_MAX_PARAMETERS = 256
_REPEATABLE = "column"


def json_reply(document: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, JSON)


def invalid(errors: Sequence[Mapping[str, Any]], noun: str = "field") -> ProblemError:
    """Pydantic's errors without the input that they quote, and only the first few."""
    listed = [_explained(error, noun) for error in errors[:MAX_LISTED_ERRORS]]
    sentences = [f"`{entry['field']}`: {entry['message']}." for entry in listed]
    if len(errors) > len(listed):
        sentences.append(f"There are {len(errors) - len(listed):,} more errors.")
    return ProblemError("invalid_input", " ".join(sentences), errors=listed)


def _explained(error: Mapping[str, Any], noun: str) -> dict[str, str]:
    message = error["msg"].removeprefix("Value error, ").rstrip(".")
    if error["type"] == "extra_forbidden":
        message = f"Unknown {noun}. Check its spelling against /docs"
    field = ".".join(map(str, error["loc"])) or "body"
    return {"field": shortened(field, 100), "message": shortened(message, 300)}


def _validated(schema: type[Parsed], given: object, noun: str) -> Parsed:
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        details = error.errors(include_url=False, include_context=False, include_input=False)
        raise invalid(details, noun) from None


def parse_document(schema: type[Parsed], body: Bytes) -> Parsed:
    """An empty body stands for `{}`."""
    try:
        document = orjson.loads(_as_utf8(bytes(body)) or b"{}")
    except orjson.JSONDecodeError as error:
        raise ProblemError(
            "invalid_input",
            f"The body is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Numbers must be finite.",
        ) from None
    except UnicodeError:
        raise ProblemError("invalid_input", "The body is not text. Send JSON in UTF-8.") from None
    if not isinstance(document, dict):
        raise ProblemError("invalid_input", "The body must be a JSON object, in braces.")
    return _validated(schema, document, "field")


def _as_utf8(body: bytes) -> bytes:
    """Editors on Windows save a file with a byte-order mark, and PowerShell saves it as UTF-16."""
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return body.decode("utf-16").encode()
    return body.removeprefix(codecs.BOM_UTF8)


def parse_query(schema: type[Parsed], query: bytes) -> Parsed:
    try:
        pairs = parse_qsl(
            query.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MAX_PARAMETERS
        )
    except ValueError:
        raise ProblemError(
            "invalid_input", f"Expected a query of at most {_MAX_PARAMETERS} parameters, in UTF-8."
        ) from None
    given: dict[str, Any] = {}
    for name, value in pairs:
        if name == _REPEATABLE:
            given.setdefault(name, []).append(value)
        elif name in given:
            raise invalid([{"type": "repeated", "loc": [name], "msg": "Give this query parameter only once"}])
        else:
            given[name] = value
    return _validated(schema, given, "query parameter")
