"""uvicorn's HTTP/1.1, corrected in four ways.

It loses the body of a request that offers an upgrade, as every one from Java's client does; it buffers
headers without a limit; it refuses a malformed request in plain text; and it sends a reply's head apart
from its body. The corrections override private methods, so pyproject.toml holds uvicorn to one minor version.
"""

import asyncio
import secrets
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from jodest.api.errors import ProblemError

MAX_HEAD_BYTES = 2**16
_TOO_LONG = f"The URL and headers may have at most {MAX_HEAD_BYTES:,} bytes. Shorten them."
_NOT_HTTP = "The request is not valid HTTP/1.1. Check its headers, and use http://, not https://."


class _CorkedTransport:
    """Holds back one reply's head until its body begins.

    A gateway that has passed a head on can no longer ask another replica, should this one die.
    """

    __slots__ = ("_head", "_transport")

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = b""
        """Empty until it is written, and None once it is sent."""

    def write(self, data: bytes) -> None:
        if self._head:
            data, self._head = self._head + data, None
        elif self._head is not None and not data.startswith(STATUS_LINE[100]):
            self._head = data
            return
        self._transport.write(data)

    def is_closing(self) -> bool:
        return self._transport.is_closing()

    def close(self) -> None:
        self._transport.close()


class Protocol(HttpToolsProtocol):
    """One connection."""

    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        unfinished = self.scope if self._in_head() else None
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            self._decline_upgrade(data[offer.args[0] :])
            return
        except httptools.HttpParserError:
            self._refuse(_TOO_LONG if self._head_bytes > MAX_HEAD_BYTES else _NOT_HTTP)
            return
        # Only whole reads inside one head are counted: its first read may also hold the last request's body.
        still_unfinished = unfinished is self.scope and self._in_head()
        self._head_bytes = self._head_bytes + len(data) if still_unfinished else 0
        if self._head_bytes > MAX_HEAD_BYTES:
            self._refuse(_TOO_LONG)

    def on_headers_complete(self) -> None:
        size = len(self.url) + sum(len(name) + len(value) for name, value in self.headers)
        if size > MAX_HEAD_BYTES:
            self._head_bytes = size
            raise ValueError(_TOO_LONG)  # Which stops the parser.
        super().on_headers_complete()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        if cycle.scope["method"] != "HEAD":
            cycle.transport = cast(asyncio.Transport, _CorkedTransport(cycle.transport))
        super()._start_asgi_task(cycle, app)

    def _in_head(self) -> bool:
        return self.scope is not None and (self.cycle is None or self.cycle.scope is not self.scope)

    def _should_upgrade(self) -> bool:
        """Keeps the base class from starting a request at whose head the parser has stopped."""
        return True

    def _decline_upgrade(self, rest: bytes) -> None:
        """Parses the request again without its offer."""
        headers = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        if len(headers) == len(self.headers):
            self._refuse("This service is not a proxy.")
            return
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.scope["http_version"].encode())
        self.parser = httptools.HttpRequestParser(self)
        self.data_received(b"\r\n".join([start, *headers, b"", rest]))

    def _refuse(self, detail: str) -> None:
        request_id = secrets.token_hex(8)
        self.logger.warning("Refused request %s. %s", request_id, detail)
        problem = ProblemError(
            "bad_request", detail, headers={"X-Request-ID": request_id, "Connection": "close"}
        )
        response = problem.response(request_id)
        headers = b"".join(b"%b: %b\r\n" % header for header in response.raw_headers)
        self.transport.write(STATUS_LINE[400] + headers + b"\r\n" + response.body)
        self.transport.close()
