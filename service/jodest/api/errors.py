"""Every failure as a short RFC 9457 problem document."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, Literal, TypeAlias

import orjson
from starlette.responses import Response

from jodest.api.documents import DocumentError
from jodest.api.logs import valid_unicode
from jodest.core import JodestError, LimitError, UnreachableError
from jodest.detector import NotCalibratedError
from jodest.io import ItemError, UnsupportedFormatError
from jodest.service.store import errors as stored
from jodest.validation import shortened

MEDIA_TYPE = "application/problem+json"
MAX_DETAIL_CHARACTERS = 1000

Code: TypeAlias = Literal[
    "bad_request",
    "unauthorized",
    "forbidden",
    "not_found",
    "method_not_allowed",
    "timeout",
    "not_calibrated",
    "conflict",
    "too_large",
    "unsupported_media_type",
    "invalid_input",
    "limit_exceeded",
    "unreachable",
    "too_many",
    "internal",
    "overloaded",
    "not_ready",
    "database_unavailable",
]
STATUS: dict[Code, int] = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "timeout": 408,
    "not_calibrated": 409,
    "conflict": 409,
    "too_large": 413,
    "unsupported_media_type": 415,
    "invalid_input": 422,
    "limit_exceeded": 422,
    "unreachable": 422,
    "too_many": 429,
    "internal": 500,
    "overloaded": 503,
    "not_ready": 503,
    "database_unavailable": 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}
_CODE_BY_ERROR: dict[type[JodestError], Code] = {
    stored.NotFoundError: "not_found",
    NotCalibratedError: "not_calibrated",
    stored.ConflictError: "conflict",
    stored.TooManyError: "too_many",
    stored.LoadingError: "not_ready",
    stored.DatabaseUnavailableError: "database_unavailable",
    UnsupportedFormatError: "unsupported_media_type",
    LimitError: "limit_exceeded",
    UnreachableError: "unreachable",
    JodestError: "invalid_input",
}

_logger = logging.getLogger(__name__)


class ProblemError(Exception):
    """A refusal. `members` are added to its document."""

    def __init__(
        self, code: Code, detail: str, *, headers: Mapping[str, str] | None = None, **members: Any
    ) -> None:
        super().__init__(detail)
        self.code, self.status = code, STATUS[code]
        self.headers = {**_HEADERS.get(self.status, {}), **(headers or {})}
        self._members = members

    @classmethod
    def of(cls, error: Exception) -> "ProblemError":
        """The problem that reports `error`. One that is not meant for the caller goes to the log instead."""
        if isinstance(error, ProblemError):
            return error
        if isinstance(error, DocumentError):
            errors = [{"field": field, "message": text} for field, text in error.fields.listed.items()]
            return cls("invalid_input", str(error), errors=errors)
        if isinstance(error, MemoryError):
            _logger.error("The process ran out of memory. Lower JODEST_MAX_MEMORY_BYTES.", exc_info=error)
            return cls("too_large", "The service ran out of memory on this request. Split it.")
        if not isinstance(error, JodestError):
            _logger.error("The request failed.", exc_info=error)
            return cls("internal", "The service failed. Its log has the cause, under this request's id.")
        code = next(_CODE_BY_ERROR[kind] for kind in type(error).__mro__ if kind in _CODE_BY_ERROR)
        problem = (
            cls(code, str(error), item=error.index) if isinstance(error, ItemError) else cls(code, str(error))
        )
        if isinstance(error, stored.TooManyError) and error.retry_after_s is not None:
            problem.headers["Retry-After"] = str(error.retry_after_s)
        return problem

    def document(self, request_id: str) -> dict[str, Any]:
        """The problem as JSON."""
        return {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": valid_unicode(shortened(str(self), MAX_DETAIL_CHARACTERS)),
            "code": self.code,
            "request_id": request_id,
            **self._members,
        }

    def response(self, request_id: str) -> Response:
        """The problem as a reply."""
        return Response(orjson.dumps(self.document(request_id)), self.status, self.headers, MEDIA_TYPE)
