"""Receives request bodies, within limits on each one and on all of them together."""

import asyncio

from prometheus_client import Gauge
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message, Scope

from jodest.api.concurrency import MemoryBudget, Reservation
from jodest.api.errors import ProblemError
from jodest.api.responses import JSON
from jodest.api.settings import ServerSettings
from jodest.io import Bytes
from jodest.validation import shortened

_HEADERS = "jodest.headers"
_HELD = "jodest.held_bytes"
_MEMORY = "jodest.memory"
_UNCOUNTED_BYTES = 2**16  # The bound on the queue is bound enough for bodies this small.


def header(scope: Scope, name: bytes) -> str:
    """A header's value, or "". Starlette's own look-up scans them all each time, and raises on a miss."""
    headers: dict[bytes, bytes] = scope.get(_HEADERS) or scope.setdefault(_HEADERS, dict(scope["headers"]))
    return headers.get(name, b"").decode("latin-1")


def media_type(scope: Scope) -> str:
    """The Content-Type without its parameters."""
    return header(scope, b"content-type").partition(";")[0].strip().lower()


class Bodies:
    """Keeps count of what each request holds. It is used from the event loop alone, so it needs no lock."""

    def __init__(self, settings: ServerSettings, budget: MemoryBudget, gauge: Gauge) -> None:
        self._budget = budget
        self._max_body = min(settings.max_body_bytes, budget.request_bytes)
        self._max_json = min(settings.max_json_bytes, self._max_body)
        self._max_held = max(settings.max_buffered_bytes, self._max_body)
        self._timeout_s = settings.body_timeout_s
        self._held, self._gauge = 0, gauge

    def limits(self) -> dict[str, int]:
        """Those in force, which the memory budget may have lowered."""
        return {
            "max_body_bytes": self._max_body,
            "max_json_bytes": self._max_json,
            "max_buffered_bytes": self._max_held,
        }

    async def read_as(self, request: Request, expected: str, limit: int | None = None) -> Bytes:
        """A body of one type. No form can send these types, so another site's page cannot change state."""
        sent = media_type(request.scope)
        if sent == expected or not _has_body(request.scope):
            return await self.read(request, limit)
        got = f"not {shortened(sent, 60)}" if sent else "which is missing"
        raise ProblemError("unsupported_media_type", f"Send the header `Content-Type: {expected}`, {got}.")

    async def read(self, request: Request, limit: int | None = None) -> Bytes:
        """The whole body, which counts as held until `release`."""
        scope = request.scope
        if header(scope, b"content-encoding").lower() not in ("", "identity"):
            raise ProblemError("unsupported_media_type", "Send the body as it is, with no Content-Encoding.")
        limit = min(limit or self._max_body, self._max_json if media_type(scope) == JSON else self._max_body)
        declared = int(header(scope, b"content-length") or 0)
        self._check(scope, declared, declared, limit)

        # Until its first bytes come a request holds no memory, so the usual one is spared a timer.
        message = await request.receive()
        if not message.get("more_body") and 0 < declared <= _UNCOUNTED_BYTES and "body" in message:
            whole: bytes = message["body"]
            return whole
        body = bytearray(self._take(message, scope, limit))
        while message.get("more_body"):
            message = await self._next_piece(request)
            body += self._take(message, scope, limit)
        return body

    def memory_of(self, scope: Scope) -> Reservation:
        """The request's share of the memory budget."""
        memory: Reservation = scope.get(_MEMORY) or scope.setdefault(_MEMORY, Reservation(self._budget))
        return memory

    def release(self, scope: Scope) -> None:
        """Gives back all that the request holds."""
        if memory := scope.pop(_MEMORY, None):
            memory.add_now(-memory.size)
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

    def _take(self, message: Message, scope: Scope, limit: int) -> bytes:
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        piece: bytes = message.get("body", b"")
        total = scope.get(_HELD, 0) + len(piece)
        self._check(scope, total, len(piece), limit)
        # As they arrive, so that a sender who only announces a large body holds nothing.
        self.memory_of(scope).add_now(len(piece))
        scope[_HELD] = total
        self._hold(len(piece))
        return piece

    def _check(self, scope: Scope, total: int, more: int, limit: int) -> None:
        if total > limit:
            is_json_limit = limit == self._max_json and media_type(scope) == JSON
            fix = "Split it, or send arrays as .npy." if is_json_limit else "Split it."
            raise ProblemError("too_large", f"This body may have at most {limit:,} bytes. {fix}")
        if self._held + more > self._max_held:
            raise ProblemError("overloaded", "The service holds as many bodies as it may. Try again shortly.")


def _has_body(scope: Scope) -> bool:
    return header(scope, b"content-length") not in ("", "0") or bool(header(scope, b"transfer-encoding"))
