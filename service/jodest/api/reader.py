"""Parses bodies in helper processes.

A parser can hold the interpreter's lock for seconds, take far more memory than its input suggests, or crash
in native code. In a process of its own, none of that reaches another request.
"""

import contextlib
import io
import mmap
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar, cast, overload

from jodest.api.multipart import MULTIPART, split_files
from jodest.calibration.executors import Subprocess
from jodest.core import InvalidInputError, JodestError, LimitError, Model
from jodest.io import Bytes, Caps, Item, Label, Options, read_batch, read_one

Output = TypeVar("Output")

BASE_BYTES = 256 * 2**20
"""What a helper may take for the interpreter and the parsers' libraries, besides its request's memory."""
_WATCH_S = 0.01  # A process fills at most some tens of megabytes in this time.
_ITEM_BYTES = 1024  # An item's own objects.
_MESSAGE_BYTES = 2**18
_LABELS_IN_A_BLOCK = 4096
_PLAIN = (type(None), bool, int, float, str, tuple)


@dataclass(frozen=True, slots=True)
class Upload:
    """A request's body, with what the request says about it."""

    body: Bytes
    content_type: str
    options: Options
    is_batch: bool

    def read(self, model: Model, caps: Caps) -> list[Item]:
        """The frames or series that it holds."""
        is_multipart = self.content_type.lstrip().lower().startswith(MULTIPART)
        source = split_files(self.body, self.content_type) if is_multipart else self.body
        if self.is_batch:
            return read_batch(source, self.content_type, model, self.options, caps)
        return [read_one(source, self.content_type, model, self.options, caps)]

    def read_for_sending(self, outline: "ModelOutline", caps: Caps) -> tuple[list[Item], int]:
        """In a helper: the items, and the bytes that they will take in the server."""
        items = self.read(cast(Model, outline), caps)
        for index, item in enumerate(items):
            if (labels := item.observation.timestamps) is not None:
                items[index] = replace(
                    item, observation=replace(item.observation, timestamps=_PackedLabels(labels))
                )
        return items, sum(map(item_bytes, items))


def item_bytes(item: Item) -> int:
    """About the memory that an item takes."""
    observation = item.observation
    arrays = observation.values, observation.times, observation.timestamps
    return _ITEM_BYTES + sum(getattr(array, "nbytes", 0) for array in arrays)


class ModelOutline:
    """What a reader may ask of a model: its plain public attributes, and its description."""

    def __init__(self, model: Model) -> None:
        for name in dir(model):
            if not name.startswith("_") and _is_plain(value := getattr(model, name, ...)):
                setattr(self, name, value)
        self._description = model.describe()

    def describe(self) -> dict[str, Any]:
        """The model's own."""
        return self._description


def _is_plain(value: object) -> bool:
    return type(value) in _PLAIN and (not isinstance(value, tuple) or all(map(_is_plain, value)))


class _PackedLabels(Sequence[Label]):
    """Timestamps in pickled blocks. As objects, millions would stall the server when made and when freed."""

    def __init__(self, labels: Sequence[Label]) -> None:
        self._count = len(labels)
        starts = range(0, self._count, _LABELS_IN_A_BLOCK)
        self._blocks = [pickle.dumps(list(labels[start : start + _LABELS_IN_A_BLOCK])) for start in starts]
        self._open: tuple[int, list[Label]] = -1, []
        self.nbytes = sum(map(len, self._blocks))

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Label: ...
    @overload
    def __getitem__(self, index: slice) -> list[Label]: ...
    def __getitem__(self, index: int | slice) -> Label | list[Label]:
        if isinstance(index, slice):
            return [self[each] for each in range(self._count)[index]]
        block, offset = divmod(range(self._count)[index], _LABELS_IN_A_BLOCK)
        if (opened := self._open)[0] != block:
            self._open = opened = block, pickle.loads(self._blocks[block])
        return opened[1][offset]


class Helpers:
    """Starts helper processes as they are needed, and keeps a few for the next request."""

    def __init__(self, most_idle: int) -> None:
        self._most_idle = most_idle
        self._idle: list[_Helper] = []
        self._lock = threading.Lock()

    def call(self, work: Callable[[], Output], max_bytes: int) -> Output:
        """Runs `work`, which must pickle. A helper that takes more than `max_bytes` is ended."""
        helper = self._take()
        try:
            answer = helper.call(work, BASE_BYTES + max_bytes)
        except BaseException:
            helper.stop()
            raise
        with self._lock:
            # Python seldom gives memory back, so a helper that has grown is not kept.
            if kept := len(self._idle) < self._most_idle and helper.resident_bytes() < BASE_BYTES // 2:
                self._idle.append(helper)
        if not kept:
            helper.stop()
        if isinstance(answer, Exception):
            raise answer
        return cast(Output, answer)

    def close(self) -> None:
        """Ends the idle helpers, and each of the others when its work is done."""
        with self._lock:
            idle, self._idle, self._most_idle = self._idle, [], 0
        for helper in idle:
            helper.stop()

    def _take(self) -> "_Helper":
        with self._lock:
            while self._idle:
                if (helper := self._idle.pop()).is_alive():
                    return helper
                helper.stop()
        return _Helper()


class _Stream(io.RawIOBase):
    """A pipe of messages as a file, which pickle streams through with no long hold on the GIL."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._unread = pipe, memoryview(b"")

    def send(self, value: object) -> None:
        pickle.dump(value, self, pickle.HIGHEST_PROTOCOL)

    def receive(self) -> Any:
        return pickle.load(cast(io.BufferedReader, self))

    def write(self, data: Any) -> int:
        view = pickle.PickleBuffer(data).raw()
        for start in range(0, len(view), _MESSAGE_BYTES):
            self._pipe.send_bytes(view[start : start + _MESSAGE_BYTES])
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer), 0
        while filled < len(view):
            self._unread = self._unread or memoryview(self._pipe.recv_bytes())
            count = min(len(self._unread), len(view) - filled)
            view[filled : filled + count], self._unread = self._unread[:count], self._unread[count:]
            filled += count
        return filled


class _Helper(Subprocess):
    def __init__(self) -> None:
        super().__init__(_serve_calls, "jodest-reader", niceness=0)
        self._outgrown = False

    def call(self, work: Callable[[], object], max_bytes: int) -> object:
        """What `work` returns or raises."""
        stream, done = _Stream(self.pipe), threading.Event()
        threading.Thread(target=self._watch, args=(done, max_bytes), name="jodest-watch", daemon=True).start()
        try:
            stream.send(work)
            return stream.receive()
        except (EOFError, OSError):
            if self._outgrown:
                raise _too_much_memory() from None
            raise InvalidInputError(
                "The reader failed on this body. It may be damaged: save it again, or in another format."
            ) from None
        finally:
            done.set()

    def is_alive(self) -> bool:
        return not self._outgrown and bool(self._process.is_alive())

    def resident_bytes(self) -> int:
        """With its children's. 0 where there is no /proc: the readers' own checks then stand alone."""
        pages = 0
        for pid in (self._process.pid, *self._children()):
            with contextlib.suppress(OSError, IndexError):
                pages += int(Path(f"/proc/{pid}/statm").read_bytes().split()[1])
        return pages * mmap.PAGESIZE

    def _children(self) -> list[int]:
        """Some readers run a native parser in a further process."""
        with contextlib.suppress(OSError):
            pid = self._process.pid
            return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split()))
        return []

    def _watch(self, done: threading.Event, max_bytes: int) -> None:
        while not done.wait(_WATCH_S):
            if self.resident_bytes() > max_bytes:
                self._outgrown = True
                for pid in (*self._children(), self._process.pid):
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGTERM)
                return


def _too_much_memory() -> LimitError:
    return LimitError(
        "Reading this body takes more memory than the service allows one request. Split it, send arrays as "
        ".npy, or raise JODEST_MAX_MEMORY_BYTES."
    )


def _serve_calls(pipe: Connection) -> None:
    stream = _Stream(pipe)
    while True:
        stream.send(_outcome(stream.receive()))


def _outcome(work: Callable[[], object]) -> object:
    try:
        return work()
    except JodestError as error:
        return error.with_traceback(None)
    except MemoryError:
        return _too_much_memory()
    except Exception:
        return RuntimeError(traceback.format_exc())
