"""One tree of exceptions, and the reading of a problem document into it."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from math import isfinite
from typing import TYPE_CHECKING, Any

import httpx

if TYPE_CHECKING:
    from jodest_client._calibration_types import Calibration


class JodestError(Exception):
    """Base of every error that the client raises. Its text is `detail`: the cause and the fix."""

    status: int | None = None
    """The HTTP status; None where the service gave no answer."""
    code: str | None = None
    """The problem's stable name, such as `not_calibrated`."""
    request_id: str | None = None
    """Finds the request in the service's log."""
    retry_after: float | None = None
    """Seconds that the service asked the caller to wait."""

    def __init__(self, detail: str) -> None:
        super().__init__(detail)
        self.detail = detail
        self.problem: dict[str, Any] = {}
        """The whole RFC 9457 document; empty where there was none."""

    def __str__(self) -> str:
        return self.detail


class InvalidInputError(JodestError, ValueError):
    """The data, file, definition or request cannot be used as given, or is past a limit."""

    item: int | None = None
    """The index of the bad item in a batch."""


class AuthError(JodestError):
    """The key is missing, wrong, or may only detect and read."""


class NotFoundError(JodestError):
    """No such detector or calibration."""


class ConflictError(JodestError):
    """The detector's state forbids the call; most often it has no calibration yet."""


class UnavailableError(JodestError):
    """The service could not be reached, gave no answer in time, or stayed busy through every retry."""


class CalibrationError(JodestError):
    """The calibration failed, was cancelled, or outlasted the wait."""

    calibration: "Calibration"
    """The job as last seen."""


_BY_STATUS: dict[int, type[JodestError]] = {
    **dict.fromkeys((400, 413, 415, 422), InvalidInputError),
    **dict.fromkeys((401, 403), AuthError),
    404: NotFoundError,
    409: ConflictError,
    **dict.fromkeys((408, 429, 502, 503, 504), UnavailableError),
}


def error_from(response: httpx.Response) -> JodestError:
    """A gateway's own error page is no problem document, so every field may be absent."""
    problem = _problem(response)
    fallback = f"{response.status_code} {response.reason_phrase} from {_address(response)}"
    error = _BY_STATUS.get(response.status_code, JodestError)(str(problem.get("detail", fallback)))
    error.status = response.status_code
    error.code = problem.get("code")
    error.request_id = response.headers.get("x-request-id")
    error.retry_after = _seconds(response.headers.get("retry-after", ""))
    error.problem = problem
    if isinstance(error, InvalidInputError):
        error.item = problem.get("item")
    return error


def foreign_reply(response: httpx.Response) -> JodestError:
    return JodestError(f"The reply from {_address(response)} is not Jodest's. Check the URL.")


def _address(response: httpx.Response) -> httpx.URL:
    """Without any password that the URL holds for a gateway."""
    return response.request.url.copy_with(userinfo=b"")


def _problem(response: httpx.Response) -> dict[str, Any]:
    try:
        document = response.json()
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def _seconds(retry_after: str) -> float | None:
    """`Retry-After` is a number of seconds or an HTTP date."""
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            moment = parsedate_to_datetime(retry_after)
        except ValueError:
            return None
        seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
    return max(seconds, 0.0) if isfinite(seconds) else None
