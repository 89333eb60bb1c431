"""Reads request bodies, within limits on each one and on all of them together."""

import asyncio

from prometheus_client import Gauge
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message, Scope

from jodest.api.documents import JSON
from jodest.api.problems import ProblemError
from jodest.api.settings import ServerSettings
from jodest.io.types import Bytes
from jodest.validation import shortened

_HEADERS = "jodest.headers"
_HELD = "jodest.held_bytes"
_UNCOUNTED_BYTES = 2**16  # The bound on the queue is bound enough for bodies this small.


def header(scope: Scope, name: bytes) -> str:
    """A header's value, or "". Starlette's own look-up scans them all each time, and raises on a miss."""
    headers: dict[bytes, bytes] = scope.get(_HEADERS) or scope.setdefault(_HEADERS, dict(scope["headers"]))
    return headers.get(name, b"").decode("latin-1")


def media_type(scope: Scope) -> str:
    return header(scope, b"content-type").partition(";")[0].strip().lower()


class Intake:
    """Used from the event loop alone, so its count needs no lock."""

    def __init__(self, settings: ServerSettings, gauge: Gauge) -> None:
        self._max_body = settings.max_body_bytes
        self._max_json = min(settings.max_json_bytes, self._max_body)
        self._max_held = max(settings.max_buffered_bytes, self._max_body)
        self._timeout_s = settings.body_timeout_s
        self._held, self._gauge = 0, gauge

    def limits(self) -> dict[str, int]:
        return {
            "max_body_bytes": self._max_body,
            "max_json_bytes": self._max_json,
            "max_buffered_bytes": self._max_held,
        }

    async def read_as(self, request: Request, expected: str) -> Bytes:
        """A body of one type. No form can send these types, so another site's page cannot change state."""
        sent = media_type(request.scope)
        if sent == expected or not _has_body(request.scope):
            return await self.read(request)
        got = f"not {shortened(sent, 60)}" if sent else "which is missing"
        raise ProblemError("unsupported_media_type", f"Send the header `Content-Type: {expected}`, {got}.")

    async def read(self, request: Request) -> Bytes:
        """The whole body, which counts as held until `release`."""
        scope = request.scope
        if header(scope, b"content-encoding").lower() not in ("", "identity"):
            raise ProblemError("unsupported_media_type", "Send the body as it is, with no Content-Encoding.")
        is_json = media_type(scope) == JSON
        declared = int(header(scope, b"content-length") or 0)
        self._check(declared, declared, is_json)

        # Until its first bytes come a request holds no memory, so the usual one is spared a timer.
        message = await request.receive()
        if not message.get("more_body") and 0 < declared <= _UNCOUNTED_BYTES and "body" in message:
            whole: bytes = message["body"]
            return whole
        body = bytearray(self._take(message, scope, is_json))
        while message.get("more_body"):
            message = await self._next_piece(request)
            body += self._take(message, scope, is_json)
        return body

    def release(self, scope: Scope) -> None:
        if _HELD in scope:
            self._hold(-scope.pop(_HELD))

    def _hold(self, change: int) -> None:
        self._held += change
        self._gauge.set(self._held)

    async def _next_piece(self, request: Request) -> Message:
        try:
            async with asyncio.timeout(self._timeout_s):
                return await request.receive()
        except TimeoutError:
            raise ProblemError(
                "timeout",
                f"The body stalled for {self._timeout_s:g} s. Check its Content-Length, and send it again.",
                headers={"Connection": "close"},
            ) from None

    def _take(self, message: Message, scope: Scope, is_json: bool) -> bytes:
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        piece: bytes = message.get("body", b"")
        total = scope.get(_HELD, 0) + len(piece)
        self._check(total, len(piece), is_json)
        scope[_HELD] = total
        self._hold(len(piece))
        return piece

    def _check(self, total: int, more: int, is_json: bool) -> None:
        if is_json and total > self._max_json:
            raise ProblemError(
                "too_large",
                f"A JSON body may have at most {self._max_json:,} bytes. Split it, or send arrays as .npy.",
            )
        if total > self._max_body:
            raise ProblemError("too_large", f"A body may have at most {self._max_body:,} bytes. Split it.")
        if self._held + more > self._max_held:
            raise ProblemError("overloaded", "The service holds as many bodies as it may. Try again shortly.")


def _has_body(scope: Scope) -> bool:
    return header(scope, b"content-length") not in ("", "0") or bool(header(scope, b"transfer-encoding"))
