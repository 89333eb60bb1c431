"""Where tasks run. Every executor hands them back in order, so the choice never changes a result."""

import logging
import os
import pickle
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Protocol, TypeAlias

from threadpoolctl import threadpool_limits

from jodest.calibration.sample_size import planned_seconds
from jodest.calibration.schemas import CalibrationRequest
from jodest.calibration.tasks import Chunk, ModelFactory, Simulator
from jodest.core import JodestError, Model, Trials

HEARTBEAT_S = 0.2

Runner: TypeAlias = Callable[[Sequence[Chunk]], Iterator[Trials | None]]
"""Yields each chunk's trials in order, and None every `HEARTBEAT_S` while it waits for them."""


class ExecutorError(JodestError):
    """The trials could not be run. The request itself may be sound."""


class Executor(Protocol):
    """Somewhere to run a calibration's trials."""

    def open(self, factory: ModelFactory, model: Model) -> AbstractContextManager[Runner]:
        """Takes what one calibration needs. Leaving the context stops any work in hand."""
        ...


class InlineExecutor:
    """Runs in the calling thread."""

    def open(self, factory: ModelFactory, model: Model) -> AbstractContextManager[Runner]:
        simulator = Simulator(model)
        return nullcontext(lambda chunks: map(simulator.run, chunks))


_LOWEST_PRIORITY = 19
_QUEUED = 2  # Chunks that a worker holds, so that it never waits for the next.
_AHEAD = 16  # Chunks for each worker that may finish before the oldest unfinished one.
_WORKER_START_S = 2.0  # Roughly what a worker takes to import and to build a model.
_DEATHS_EACH = 3  # More than this is no accident.


class LocalExecutor:
    """Runs in worker processes, by default one for each core.

    `ProcessPoolExecutor` will not do: it cannot stop a busy worker, its workers outlive a killed parent, and
    the death of one breaks the pool.
    """

    def __init__(self, workers: int | None = None, niceness: int = _LOWEST_PRIORITY) -> None:
        usable = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        self._workers, self._niceness = workers or usable or 1, niceness

    @contextmanager
    def open(self, factory: ModelFactory, model: Model) -> Iterator[Runner]:
        pool = _Pool(factory, self._workers, self._niceness)
        try:
            yield pool.run
        finally:
            for worker in pool.workers:
                worker.stop()


class Subprocess:
    """Runs `target(pipe)` in a fresh interpreter, which ends when this process does.

    It never imports the caller's main module, so scripts need no `__main__` guard and notebooks work.
    """

    def __init__(self, target: Callable[[Connection], None], name: str, niceness: int) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.pipe: Connection
        self.pipe, theirs = context.Pipe()
        watched, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(target=_run_child, args=(target, theirs, watched), name=name)
        self._process.start()
        theirs.close()
        watched.close()
        # Set from here, so that the child's imports yield to detection too.
        if sys.platform != "win32" and niceness:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + niceness)
                if sys.platform == "linux" and niceness >= _LOWEST_PRIORITY:
                    os.sched_setscheduler(self._process.pid, os.SCHED_IDLE, os.sched_param(0))

    def stop(self) -> None:
        """Ends the process at once, even in the middle of a kernel."""
        self._process.terminate()
        self._lifeline.close()
        self._process.join()
        self.pipe.close()


def _run_child(target: Callable[[Connection], None], pipe: Connection, lifeline: Connection) -> None:
    def exit_with_parent() -> None:
        wait([lifeline])  # The parent's end closes however it dies, `kill -9` included.
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent acts on it.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logging.getLogger("jodest").setLevel(logging.ERROR)  # The parent tells of compilation.
    threading.Thread(target=exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        target(pipe)


class _Worker(Subprocess):
    def __init__(self, niceness: int) -> None:
        super().__init__(_work, "jodest-trials", niceness)
        self.ready = False
        self.queue: deque[int] = deque()


class _Pool:
    def __init__(self, factory: ModelFactory, size: int, niceness: int) -> None:
        import cloudpickle  # Unlike pickle, it can send a model that was defined in a notebook.

        self._factory, self._size, self._niceness = cloudpickle.dumps(factory), size, niceness
        self.workers: list[_Worker] = []
        self._deaths = 0

    def run(self, chunks: Sequence[Chunk]) -> Iterator[Trials | None]:
        unsent = deque(range(len(chunks)))
        done: dict[int, Trials] = {}
        for turn in range(len(chunks)):
            while turn not in done:
                while len(self.workers) < min(self._size, len(chunks)):
                    self.workers.append(_Worker(self._niceness))
                # A stalled chunk holds the others back, so that results cannot pile up behind it.
                self._send(chunks, unsent, turn + _AHEAD * self._size)
                answered = wait([worker.pipe for worker in self.workers], HEARTBEAT_S)
                for worker in [worker for worker in self.workers if worker.pipe in answered]:
                    try:
                        self._receive(worker, done)
                    except (EOFError, OSError):
                        unsent = deque(sorted([*self._remove(worker), *unsent]))
                yield None
            yield done.pop(turn)

    def _send(self, chunks: Sequence[Chunk], unsent: deque[int], limit: int) -> None:
        for depth in range(_QUEUED):
            for worker in self.workers:
                if worker.ready and len(worker.queue) == depth and unsent and unsent[0] < limit:
                    worker.queue.append(unsent.popleft())
                    with suppress(OSError):  # A dead worker is found when its pipe is next read.
                        worker.pipe.send(chunks[worker.queue[-1]])

    def _receive(self, worker: _Worker, done: dict[int, Trials]) -> None:
        message = worker.pipe.recv()
        if isinstance(message, Exception):
            raise message
        if worker.ready:
            done[worker.queue.popleft()] = message
        else:
            worker.pipe.send_bytes(self._factory)
            worker.ready = True

    def _remove(self, worker: _Worker) -> deque[int]:
        """Returns the chunks that it left undone."""
        worker.stop()
        self.workers.remove(worker)
        self._deaths += 1
        if self._deaths >= _DEATHS_EACH * self._size:
            raise ExecutorError(
                f"The processes that run the trials died {self._deaths} times, probably for lack of "
                "memory. Use fewer workers or a smaller definition."
            )
        return worker.queue


def _work(pipe: Connection) -> None:
    pipe.send(None)
    factory = pipe.recv_bytes()
    try:
        model = pickle.loads(factory)()
        threadpool_limits(1)
        simulator = Simulator(model)
        while True:
            pipe.send(simulator.run(pipe.recv()))
    except JodestError as error:
        pipe.send(error)
    except Exception:
        pipe.send(RuntimeError(f"The model failed in a worker:\n{traceback.format_exc()}"))


def local_executor(model: Model, request: CalibrationRequest, workers: int | None, niceness: int) -> Executor:
    """Worker processes, unless `workers` is 0 or the trials would be over before they had started."""
    if workers == 0 or planned_seconds(model, request) < _WORKER_START_S:
        return InlineExecutor()
    return LocalExecutor(workers, niceness)
