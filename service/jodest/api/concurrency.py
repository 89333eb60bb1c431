"""How requests share one process: its threads, its event loop and its memory.

Everything here is used from the event loop alone, so no count needs a lock.
"""

import asyncio
import contextlib
import contextvars
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakValueDictionary

from prometheus_client import Gauge

from jodest.api.errors import ProblemError

Input = TypeVar("Input")
Output = TypeVar("Output")

QUICK_S = 0.001
"""Work this short runs on the event loop, since handing it to a thread and back would cost as much."""
_NEVER_QUICK_S = 0.05  # A fifth of the 250 ms within which a health check must be answered.
_NEWEST_WEIGHT = 0.1
_MAX_KINDS = 4096
_SLICE_S = 0.02  # A batch gives its threads back this often, so that other batches need not wait for its end.
_BACKLOG_S = 0.005  # Tens of small requests, whose records take a fraction of a millisecond together.
_inline = threading.local()


class _WouldCompile(BaseException):
    """Not an `Exception`, so that no model's handler swallows it."""


@functools.cache
def _watch_the_compiler() -> None:
    """A rare frame may need a kernel of its own, and compiling that would stop the loop for seconds."""
    from numba.core import event

    class Refuser(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if getattr(_inline, "is_running", False):
                raise _WouldCompile

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compiler_lock", Refuser())


class Pool:
    """Threads behind bounded queues: what cannot be served soon is refused at once.

    Work belongs to a lane, such as a detector's. Each lane has its own queue and may use `threads` threads,
    and the pool has threads for `lanes` full lanes. So a flood in one lane neither delays nor sheds another.
    """

    def __init__(self, name: str, threads: int, lanes: int, max_queue: int, depth: Gauge) -> None:
        self._executor = ThreadPoolExecutor(threads * lanes, thread_name_prefix=f"jodest-{name}")
        self.threads = threads
        self._lane_capacity = threads + max_queue
        self._capacity = self._lane_capacity * lanes
        self._depth = depth.labels(name)
        self._admitted: Counter[Hashable] = Counter()
        self._total = 0
        self._turns: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()
        self._inline_this_turn = 0

    def check_room(self, lane: Hashable) -> None:
        """Raises a 503 where the lane's queue is full."""
        if self._admitted.get(lane, 0) >= self._lane_capacity or self._total >= self._capacity:
            raise _queue_is_full()

    def run_inline(self, work: Callable[[], Output]) -> Output | None:
        """Runs quick work on the event loop itself. None where it needs a kernel that is not loaded yet.

        Its queue is the requests that became ready in one turn of the loop, and has a lane's bound.
        """
        if self._inline_this_turn >= self._lane_capacity:
            raise _queue_is_full()
        if not self._inline_this_turn:
            asyncio.get_running_loop().call_soon(self._end_turn)
        self._inline_this_turn += 1
        _watch_the_compiler()
        _inline.is_running = True
        try:
            return work()
        except _WouldCompile:
            return None
        finally:
            _inline.is_running = False

    @contextlib.contextmanager
    def admitted(self, lane: Hashable) -> Iterator[None]:
        """A place in the queue for one request, which may then `submit` and `map`."""
        self.check_room(lane)
        self._count(lane, 1)
        try:
            yield
        finally:
            self._count(lane, -1)

    async def submit(self, lane: Hashable, work: Callable[[], Output]) -> Output:
        """Runs `work` on a thread, for a request that is admitted."""
        turn = self._turns.get(lane) or self._turns.setdefault(lane, asyncio.Semaphore(self.threads))
        async with turn:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._executor, contextvars.copy_context().run, work)

    async def run(self, lane: Hashable, work: Callable[[], Output]) -> Output:
        """Admits and submits."""
        with self.admitted(lane):
            return await self.submit(lane, work)

    async def map(
        self, lane: Hashable, work: Callable[[Input], Output], inputs: Sequence[Input], threads: int
    ) -> list[Output]:
        """`work` over `inputs` on `threads` threads. Of several failures it raises the first input's."""
        outputs: dict[int, Output] = {}
        failures: dict[int, Exception] = {}
        pending = enumerate(inputs)  # Shared by the threads: its `next` is atomic.

        def run_slice() -> bool:
            deadline = time.perf_counter() + _SLICE_S
            for index, given in pending:
                try:
                    outputs[index] = work(given)
                except Exception as error:
                    failures[index] = error
                if failures or time.perf_counter() > deadline:
                    return not failures
            return False

        async def run_slices() -> None:
            while await self.submit(lane, run_slice):
                pass

        await asyncio.gather(*(run_slices() for _ in range(min(threads, len(inputs)))))
        if failures:
            first = failures[min(failures)]
            failures.clear()  # The others' tracebacks refer back to this dict, and to the inputs.
            raise first
        return [outputs[index] for index in range(len(inputs))]

    def close(self) -> None:
        """Drops the work that has not started."""
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _end_turn(self) -> None:
        self._inline_this_turn = 0

    def _count(self, lane: Hashable, change: int) -> None:
        self._admitted[lane] += change
        if not self._admitted[lane]:
            del self._admitted[lane]
        self._total += change
        self._depth.set(self._total)


def _queue_is_full() -> ProblemError:
    return ProblemError("overloaded", "The service's queue is full. Send less, or try again shortly.")


class Timings:
    """Learns which kinds of work are quick enough to run on the event loop, from their CPU time."""

    def __init__(self) -> None:
        self._seconds: dict[Hashable, float] = {}

    def is_quick(self, kind: Hashable) -> bool:
        """False for a kind of work that has not been timed yet."""
        return self._seconds.get(kind, QUICK_S) < QUICK_S

    def record(self, kind: Hashable, seconds: float) -> None:
        """Updates the kind's exponentially weighted mean."""
        if len(self._seconds) >= _MAX_KINDS:
            self._seconds.clear()
        # A little noise is clipped. A long run counts in full, and keeps its kind on threads for a while.
        if seconds < _NEVER_QUICK_S:
            seconds = min(seconds, 4 * QUICK_S)
        mean = self._seconds.get(kind, seconds)
        self._seconds[kind] = mean + _NEWEST_WEIGHT * (seconds - mean)


class Backlog:
    """Holds logging and counting back for a moment, and then does it for many requests at once.

    Done between two small detections, it would push each one's code out of the processor's caches.
    """

    def __init__(self) -> None:
        self._work: list[Callable[[], None]] = []

    def add(self, work: Callable[[], None]) -> None:
        """Runs `work` within `_BACKLOG_S`."""
        if not self._work:
            asyncio.get_running_loop().call_later(_BACKLOG_S, self.clear)
        self._work.append(work)

    def clear(self) -> None:
        """Runs all that waits, in order."""
        waiting, self._work = self._work, []
        for work in waiting:
            work()


class MemoryBudget:
    """The memory that all of a process's requests may hold together.

    The last eighth is only for small requests, so that large ones can never shut them out.
    """

    def __init__(self, total_bytes: int, wait_s: float, gauge: Gauge) -> None:
        self.total_bytes = total_bytes
        self.request_bytes = total_bytes - total_bytes // 8
        """The most that one request may hold."""
        self._small_bytes = total_bytes // 64
        self._wait_s, self._gauge = wait_s, gauge
        self._held = self._held_by_waiting = 0
        self._freed = asyncio.Event()

    def try_resize(self, reservation: "Reservation", size: int) -> bool:
        """Changes the reservation if there is room now. Raises a 413 where there never will be."""
        if size > self.request_bytes:
            raise ProblemError(
                "too_large",
                f"This request needs about {size:,} bytes of memory, and the service allows one request "
                f"{self.request_bytes:,}. Split it, or raise JODEST_MAX_MEMORY_BYTES.",
            )
        change = size - reservation.size
        if change > 0 and self._held + change > self._limit_for(size):
            return False
        self._held += change
        reservation.size = size
        self._gauge.set(self._held)
        if change < 0:
            self._freed.set()
        return True

    async def resize(self, reservation: "Reservation", size: int) -> None:
        """Changes the reservation, waiting a while for room. Raises a 413 or a 503."""
        if self.try_resize(reservation, size):
            return
        # Waiting requests keep what they hold. One that needs their memory too would only deadlock with them.
        if self._held_by_waiting + size > self._limit_for(size):
            raise memory_is_full()
        self._held_by_waiting += (held := reservation.size)
        try:
            async with asyncio.timeout(self._wait_s):
                while not self.try_resize(reservation, size):
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            raise memory_is_full() from None
        finally:
            self._held_by_waiting -= held

    def _limit_for(self, size: int) -> int:
        return self.total_bytes if size <= self._small_bytes else self.request_bytes


class Reservation:
    """One request's share of the budget. It is taken before the memory is, and ends with the reply."""

    __slots__ = ("_budget", "size")

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget, self.size = budget, 0

    @property
    def room(self) -> int:
        """How much more this request could ever hold."""
        return self._budget.request_bytes - self.size

    async def add(self, size: int) -> None:
        """Waits for `size` more bytes."""
        await self._budget.resize(self, self.size + size)

    def add_now(self, size: int) -> None:
        """Takes `size` more bytes at once, or gives some back if it is negative."""
        if not self._budget.try_resize(self, self.size + size):
            raise memory_is_full()


def memory_is_full() -> ProblemError:
    """The 503 for a request that would fit on its own."""
    return ProblemError("overloaded", "Other requests hold the service's memory. Try again shortly.")
