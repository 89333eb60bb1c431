"""JSON documents and query strings in, JSON replies out."""

from collections.abc import Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qsl

import orjson
from pydantic import BaseModel, ValidationError
from starlette.responses import Response

from jodest.api.problems import ProblemError
from jodest.io import Caps, Part
from jodest.io.json_body import parse_json
from jodest.io.types import Bytes
from jodest.validation import FieldErrors, shortened

Parsed = TypeVar("Parsed", bound=BaseModel)

JSON = "application/json"
_MAX_PARAMETERS = 256
_REPEATABLE = "column"


def json_reply(document: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, JSON)


def invalid(faults: FieldErrors) -> ProblemError:
    errors = [{"field": field, "message": message} for field, message in faults.listed.items()]
    return ProblemError("invalid_input", str(faults), errors=errors)


def _validated(schema: type[Parsed], document: dict[str, Any]) -> Parsed:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise invalid(FieldErrors.of(error, document)) from None


def parse_document(schema: type[Parsed], body: Bytes, caps: Caps) -> Parsed:
    """An empty body stands for `{}`."""
    document = parse_json(Part("", body), caps) if body else {}
    if not isinstance(document, dict):
        raise ProblemError("invalid_input", "The body must be a JSON object, in braces.")
    return _validated(schema, document)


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
            raise invalid(FieldErrors({shortened(name, 100): "Give this query parameter only once"}))
        else:
            given[name] = value
    return _validated(schema, given)
