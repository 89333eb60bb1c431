"""Replies as JSON or .npy. Large ones are encoded and sent in pieces, so that other requests can pass."""

import asyncio
import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import orjson
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from jodest.core import Array
from jodest.io import Bytes

JSON = "application/json"
NPY = "application/x-npy"
BINARY = "application/octet-stream"

_PIECE_BYTES = 2**20
_PIECE_VALUES = 2**15  # About 2 ms of encoding, during which no other thread runs.


def encoded(document: Any) -> bytes:
    """JSON, with NumPy's types allowed and null for NaN."""
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def json_reply(document: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """A reply small enough to encode at once."""
    return Response(encoded(document), status, headers, JSON)


def json_list(entries: Iterable[Iterable[bytes]]) -> Iterator[bytes]:
    """The pieces of a JSON list, from the pieces of its entries."""
    yield b"["
    for index, entry in enumerate(entries):
        if index:
            yield b","
        yield from entry
    yield b"]"


def json_array(array: Array) -> Iterator[bytes]:
    """The pieces of an array as nested JSON lists."""
    if array.size <= _PIECE_VALUES:
        return iter([encoded(np.ascontiguousarray(array))])
    if (rows := _PIECE_VALUES // array[0].size) == 0:
        return json_list(map(json_array, array))
    slices = (np.ascontiguousarray(array[start : start + rows]) for start in range(0, len(array), rows))
    return json_list([encoded(each)[1:-1]] for each in slices)


def npy_array(array: Array) -> list[Bytes]:
    """The pieces of an array's .npy file. They share the array's memory."""
    array = np.ascontiguousarray(array)
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return [file.getvalue(), array.reshape(-1).view(np.uint8).data]


class LargeReply(Response):
    """Sent no faster than the caller reads it, so it is never copied whole into the connection's buffer."""

    def __init__(
        self,
        pieces: Iterable[Bytes],
        media_type: str,
        patience_s: float,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        self._pieces, self._patience_s = list(pieces), patience_s
        length = {"Content-Length": str(sum(map(len, self._pieces)))}
        super().__init__(None, 200, {**(headers or {}), **length}, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        ready = bytearray()
        try:
            for piece in self._pieces:
                for start in range(0, len(piece), _PIECE_BYTES):
                    ready += memoryview(piece)[start : start + _PIECE_BYTES]
                    if len(ready) >= _PIECE_BYTES:
                        await self._send(send, ready, more=True)
                        await asyncio.sleep(0)
            await self._send(send, ready, more=False)
        except TimeoutError:  # A caller that stops reading must not hold the reply's memory for ever.
            raise ClientDisconnect from None

    async def _send(self, send: Send, ready: bytearray, *, more: bool) -> None:
        async with asyncio.timeout(self._patience_s):
            await send({"type": "http.response.body", "body": bytes(ready), "more_body": more})
        ready.clear()
