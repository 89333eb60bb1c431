"""From a request's body to observations, within the request's share of memory.

What a body unpacks to is unknown until it is read. So each read is given an allowance, which is reserved
first, and one that exceeds it is repeated with a larger one.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import TypeVar

from prometheus_client import Gauge

from jodest.api.concurrency import Pool, Reservation
from jodest.api.errors import ProblemError
from jodest.api.reader import Helpers, ModelOutline, Upload, item_bytes
from jodest.api.settings import ServerSettings
from jodest.core import LimitError, Model
from jodest.io import Caps, Item, is_plain

Parsed = TypeVar("Parsed")

SMALL_BYTES = 2**18
"""JSON of this size is parsed in about 10 ms, whatever it holds."""
_SMALL_ALLOWANCE = 2 * 2**20
_PLAIN_EXPANSION = 8  # From one byte to a double.
_USUAL_EXPANSION = 16  # Text to Python's objects, or ordinary compression.
_NPY = b"\x93NUMPY"


class Lane(Enum):
    """Where a body is read. Neither a plain array nor a small file ever waits for a large file's parser."""

    HERE = auto()
    SMALL_HELPER = auto()
    LARGE_HELPER = auto()


class Uploads:
    """Reads arrays and small JSON in this process, and every other body in a helper process."""

    def __init__(self, settings: ServerSettings, depth: Gauge) -> None:
        self.caps = Caps(max_unpacked_bytes=settings.max_unpacked_bytes, max_items=settings.max_batch_items)
        self._small_caps = self._caps_with(_SMALL_ALLOWANCE)
        self._helpers = Helpers(settings.detection_threads)
        self.pool = Pool("reading", settings.detection_threads, len(Lane), settings.max_queue, depth)

    def read_small(self, upload: Upload, model: Model) -> list[Item] | None:
        """At once, on the calling thread. None unless the body is small, simple, and unpacks to little."""
        if len(upload.body) <= SMALL_BYTES and _is_local(upload, model):
            try:
                return upload.read(model, self._small_caps)
            except LimitError:
                pass
        return None

    async def read(self, upload: Upload, model: Model, memory: Reservation) -> list[Item]:
        """Any body. Afterwards `memory` holds what the items take."""
        size = len(upload.body)
        try:
            if not _is_local(upload, model):
                return await self.in_helper(partial(self._helpers_read, upload, model), size, memory)
            most = min(memory.room, self.caps.max_unpacked_bytes)
            tries = [min(_SMALL_ALLOWANCE + widening * size, most) for widening in (0, _PLAIN_EXPANSION)]
            attempts = dict.fromkeys([*tries, most], Lane.HERE)
            return await self._first_that_fits(partial(self._read_here, upload, model), attempts, memory)
        except LimitError as error:
            raise ProblemError("too_large", str(error)) from None

    async def in_helper(
        self, work_for: Callable[[Caps], Callable[[], tuple[Parsed, int]]], size: int, memory: Reservation
    ) -> Parsed:
        """Parses a body of `size` bytes in a helper process.

        `work_for` makes the work, which must pickle. That returns what it parsed, and the bytes that this
        takes in the server, which `memory` holds afterwards.
        """

        def parse(reserved: int) -> tuple[Parsed, int]:
            # The helper has a copy of the body, and the result is in both processes while it is handed over.
            return self._helpers.call(work_for(self._caps_with(max(reserved - size, 0) // 2)), reserved)

        # Were it to ask for all the memory, it would have to wait until no other request held any.
        most = memory.room * 3 // 4
        usual = min(size + 2 * (_SMALL_ALLOWANCE + _USUAL_EXPANSION * size), most)
        attempts = {
            usual: Lane.SMALL_HELPER if size <= SMALL_BYTES else Lane.LARGE_HELPER,
            most: Lane.LARGE_HELPER,
        }
        return await self._first_that_fits(parse, attempts, memory)

    def close(self) -> None:
        """Ends the threads and the helpers."""
        self.pool.close()
        self._helpers.close()

    async def _first_that_fits(
        self, parse: Callable[[int], tuple[Parsed, int]], attempts: dict[int, Lane], memory: Reservation
    ) -> Parsed:
        """`attempts` gives the bytes to reserve for each, in rising order, and where it runs."""

        async def attempt(reserved: int) -> Parsed:
            with self.pool.admitted(lane := attempts[reserved]):
                await memory.add(reserved)
                kept = 0
                try:
                    parsed, kept = await self.pool.submit(lane, partial(parse, reserved))
                finally:
                    memory.add_now(min(kept - reserved, 0))
            return parsed

        *earlier, last = attempts
        for reserved in earlier:
            with contextlib.suppress(LimitError):
                return await attempt(reserved)
        return await attempt(last)

    def _read_here(self, upload: Upload, model: Model, reserved: int) -> tuple[list[Item], int]:
        items = upload.read(model, self._caps_with(reserved))
        return items, sum(map(item_bytes, items))

    @staticmethod
    def _helpers_read(upload: Upload, model: Model, caps: Caps) -> Callable[[], tuple[list[Item], int]]:
        return partial(upload.read_for_sending, ModelOutline(model), caps)

    def _caps_with(self, allowance: int) -> Caps:
        return replace(self.caps, max_unpacked_bytes=min(allowance, self.caps.max_unpacked_bytes))


def _is_local(upload: Upload, model: Model) -> bool:
    """Whether the body's length bounds the work of reading it, and that work lets other threads run."""
    body = upload.body
    if len(body) > SMALL_BYTES:
        has_samples = body[: len(_NPY)] == _NPY or (model.data_kind == "iq" and upload.options.datatype)
        if not has_samples or "json" in upload.content_type.lower():
            return False
    return is_plain(body, upload.content_type, model.data_kind, upload.options)
