"""Threads behind a bounded queue: what cannot be served soon is refused at once."""

import asyncio
import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from prometheus_client import Gauge

from jodest.api.problems import ProblemError

Input = TypeVar("Input")
Output = TypeVar("Output")

# A batch gives its threads back this often, so that single frames do not wait for its end.
_SLICE_S = 0.02


def _overloaded() -> ProblemError:
    return ProblemError("overloaded", "The service's queue is full. Send less, or try again shortly.")


class Pool:
    """Used from the event loop alone, so its counts need no lock."""

    def __init__(self, name: str, threads: int, max_queue: int, depth: Gauge) -> None:
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix=f"jodest-{name}")
        self.threads = threads
        self._capacity = threads + max_queue
        self._depth = depth.labels(name)
        self._admitted = 0
        self._inline_this_turn = 0

    def check_room(self) -> None:
        if self._admitted >= self._capacity:
            raise _overloaded()

    def admit_inline(self) -> None:
        """Admits work that runs on the event loop itself.

        Its queue is the requests that became ready in one turn of the loop, and has the same bound.
        """
        if self._inline_this_turn >= self._capacity:
            raise _overloaded()
        if not self._inline_this_turn:
            asyncio.get_running_loop().call_soon(self._end_turn)
        self._inline_this_turn += 1

    def _end_turn(self) -> None:
        self._inline_this_turn = 0

    @contextlib.contextmanager
    def admitted(self) -> Iterator[None]:
        """A place in the queue for one request, which may then `submit` and `map`."""
        self.check_room()
        self._admitted += 1
        self._depth.set(self._admitted)
        try:
            yield
        finally:
            self._admitted -= 1
            self._depth.set(self._admitted)

    async def submit(self, work: Callable[[], Output]) -> Output:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._executor, contextvars.copy_context().run, work)

    async def run(self, work: Callable[[], Output]) -> Output:
        with self.admitted():
            return await self.submit(work)

    async def map(self, work: Callable[[Input], Output], inputs: Sequence[Input]) -> list[Output]:
        """`work` over `inputs` on every thread. Of several failures it raises that of the first input."""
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

        async def lane() -> None:
            while await self.submit(run_slice):
                pass

        await asyncio.gather(*(lane() for _ in range(min(self.threads, len(inputs)))))
        if failures:
            first = failures[min(failures)]
            failures.clear()  # The others' tracebacks refer back to this dict, and to the inputs.
            raise first
        return [outputs[index] for index in range(len(inputs))]

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
