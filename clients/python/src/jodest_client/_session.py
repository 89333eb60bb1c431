"""The core that both clients share. A flow yields the I/O that it needs done, and is sent the outcome."""

import os
import random
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from jodest_client._errors import InvalidInputError, JodestError, UnavailableError, error_from, foreign_reply
from jodest_client._types import Limits
from jodest_client._version import VERSION

T = TypeVar("T")
Parsed = TypeVar("Parsed", bound=BaseModel)

DEFAULT_URL = "http://127.0.0.1:8000"
FIRST_BACKOFF_S = 0.25
LONGEST_BACKOFF_S = 8.0
LONGEST_WAIT_S = 60.0
"""A longer `Retry-After` is raised to the caller, who may have better things to do."""

_NEVER_SENT = httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError
_TIMED_OUT = 408, 504


@dataclass(frozen=True, slots=True)
class Pause:
    seconds: float


Outcome: TypeAlias = httpx.Response | httpx.RequestError | None
Flow: TypeAlias = Generator[httpx.Request | Pause, Outcome, T]


class Session:
    def __init__(self, url: str | None, api_key: str | None, timeout: float | None, retries: int) -> None:
        self.url = _checked_url(url or os.environ.get("JODEST_URL") or DEFAULT_URL)
        self.limits: Limits | None = None
        self._retries = max(retries, 0)
        self._timeout = httpx.Timeout(timeout).as_dict()
        self._headers = {"User-Agent": f"jodest-client/{VERSION}"}
        if key := (api_key or os.environ.get("JODEST_API_KEY", "")).strip():
            # The HTTP library would refuse it later, with the key in its message.
            if not (key.isascii() and key.isprintable()):
                raise InvalidInputError("An API key holds printable ASCII characters only.")
            self._headers["Authorization"] = f"Bearer {key}"

    def send(
        self, method: str, *path: str, headers: dict[str, str] | None = None, **content: Any
    ) -> Flow[httpx.Response]:
        """One call, with retries where `_may_repeat` allows them."""
        request = httpx.Request(
            method,
            "/".join([self.url, *map(_segment, path)]),
            headers=self._headers | (headers or {}),
            extensions={"timeout": self._timeout},
            **content,
        )
        attempt = 0
        while True:
            outcome = yield request
            if isinstance(outcome, httpx.Response) and outcome.is_success:
                return outcome
            error = error_from(outcome) if isinstance(outcome, httpx.Response) else self._unreached(outcome)
            wait = _backoff(attempt) if error.retry_after is None else error.retry_after
            if not _may_repeat(request, error) or attempt == self._retries or wait > LONGEST_WAIT_S:
                raise error
            yield Pause(wait)
            attempt += 1

    def fetch(self, reply: type[Parsed], method: str, *path: str, **content: Any) -> Flow[Parsed]:
        """`send`, with the reply's JSON read as `reply`."""
        response = yield from self.send(method, *path, **content)
        try:
            return reply.model_validate_json(response.content)
        except ValidationError as cause:
            raise foreign_reply(response) from cause

    def _unreached(self, cause: httpx.RequestError | None) -> UnavailableError:
        if isinstance(cause, _NEVER_SENT):
            fix = "Is the service running there?"
        elif isinstance(cause, httpx.TimeoutException):
            fix = "Raise `timeout`, or send less at a time."
        else:
            fix = "The connection broke, perhaps because the service stopped while it had the request."
        error = UnavailableError(f"No answer from {self.url.rpartition('@')[2]}: {cause!r}. {fix}")
        error.__cause__ = cause
        return error


def _checked_url(url: str) -> str:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise InvalidInputError(f"Expected a URL such as {DEFAULT_URL}, got {url!r}.")
    return url.rstrip("/")


def _segment(text: str) -> str:
    # Slashes and dot segments are resolved on the way, so such a name would reach another route.
    if text in ("", ".", "..") or "/" in text:
        raise InvalidInputError(f"{text!r} cannot be the name of a detector or the id of a calibration.")
    return quote(text, safe="")


def _may_repeat(request: httpx.Request, error: JodestError) -> bool:
    """Whether sending the request again may help, and cannot make the service do its work twice.

    A request that timed out may still be running, and one whose connection broke may be what stopped the
    service. Repeating either would spread the harm to the next replica.
    """
    if not isinstance(error, UnavailableError):
        return False
    if error.status == 429:
        # The service's own 429 carries `Retry-After` unless waiting is of no use, as with too many detectors.
        return error.code is None or error.retry_after is not None
    if error.status == 503 or isinstance(error.__cause__, _NEVER_SENT):
        return True
    if "Idempotency-Key" in request.headers:  # However often it arrives, it starts one job.
        return True
    timed_out = error.status in _TIMED_OUT or isinstance(error.__cause__, httpx.TimeoutException)
    return request.method == "GET" and not timed_out


def _backoff(attempt: int) -> float:
    """Exponential, and jittered so that clients which failed together do not return together."""
    return min(FIRST_BACKOFF_S * 2.0 ** min(attempt, 10), LONGEST_BACKOFF_S) * random.uniform(0.5, 1.0)
