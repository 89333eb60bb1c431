"""From a request's body to observations, within the request's share of memory.

What a body unpacks to is unknown until it is read. So each read is given an allowance, which is reserved
first, and one that exceeds it is repeated with a larger one.
"""

import contextlib
from dataclasses import replace
from enum import Enum, auto
from functools import partial

from prometheus_client import Gauge

from jodest.api.concurrency import Pool, Reservation
from jodest.api.errors import ProblemError
from jodest.api.reader import Helpers, ModelOutline, Upload
from jodest.api.settings import ServerSettings
from jodest.core import LimitError, Model
from jodest.io import Caps, Item, is_plain

SMALL_BYTES = 2**18
"""JSON of this size is parsed in about 10 ms, whatever it holds."""
_SMALL_ALLOWANCE = 2 * 2**20
_PLAIN_EXPANSION = 8  # From one byte to a double.
_USUAL_EXPANSION = 16  # Text to Python's objects, or ordinary compression.
_NPY = b"\x93NUMPY"
_ITEM_BYTES = 1024  # An item's own objects.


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
        self.helpers = Helpers(settings.detection_threads)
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
        if _is_local(upload, model):
            read, most = self._read_here, min(memory.room, self.caps.max_unpacked_bytes)
            lane = last_lane = Lane.HERE
            tries = [_SMALL_ALLOWANCE, _SMALL_ALLOWANCE + _PLAIN_EXPANSION * size]
        else:
            # Were it to ask for all the memory, it would have to wait until no other request held any.
            read, most = self._read_in_helper, memory.room * 3 // 4
            lane, last_lane = (
                Lane.LARGE_HELPER if size > SMALL_BYTES else Lane.SMALL_HELPER,
                Lane.LARGE_HELPER,
            )
            tries = [size + 2 * (_SMALL_ALLOWANCE + _USUAL_EXPANSION * size)]

        async def attempt(reserved: int, lane: Lane) -> list[Item]:
            await memory.add(reserved)
            kept = 0
            try:
                items, held = await self.pool.submit(lane, partial(read, upload, model, reserved))
                kept = min(reserved, held + _ITEM_BYTES * len(items))
            finally:
                memory.add_now(kept - reserved)
            return items

        with self.pool.admitted(lane):
            for reserved in tries:
                if reserved < most:
                    with contextlib.suppress(LimitError):
                        return await attempt(reserved, lane)
            try:
                return await attempt(most, last_lane)
            except LimitError as error:
                raise ProblemError("too_large", str(error)) from None

    def close(self) -> None:
        """Ends the threads and the helpers."""
        self.pool.close()
        self.helpers.close()

    def _read_here(self, upload: Upload, model: Model, reserved: int) -> tuple[list[Item], int]:
        items = upload.read(model, self._caps_with(reserved))
        return items, sum(item.observation.values.nbytes for item in items)

    def _read_in_helper(self, upload: Upload, model: Model, reserved: int) -> tuple[list[Item], int]:
        # The helper has a copy of the body, and the items are in both processes while they are handed over.
        caps = self._caps_with(max(reserved - len(upload.body), 0) // 2)
        return self.helpers.call(partial(upload.read_for_sending, ModelOutline(model), caps), reserved)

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
