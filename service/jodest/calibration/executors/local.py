"""Runs chunks in spawned processes of low priority.

`ProcessPoolExecutor` will not do: it cannot stop a busy worker, its workers outlive a killed parent, and the
death of one breaks the pool.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from threadpoolctl import threadpool_limits

from jodest.calibration.chunks import Chunk, Recipe, Simulator
from jodest.calibration.executors.base import HEARTBEAT_S, ExecutorError, Runner
from jodest.core import JodestError, Model, Trials

_LOWEST_PRIORITY = 19
_QUEUED = 2
_AHEAD = 16
_DEATHS_EACH = 3


class LocalExecutor:
    def __init__(self, workers: int | None = None, niceness: int = _LOWEST_PRIORITY) -> None:
        usable = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        self._workers, self._niceness = workers or usable or 1, niceness

    @contextmanager
    def open(self, recipe: Recipe, model: Model) -> Iterator[Runner]:
        pool = _Pool(recipe, self._workers, self._niceness)
        try:
            yield pool.run
        finally:
            for worker in pool.workers:
                worker.stop()


class _Worker:
    def __init__(self, niceness: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs,), name="jodest-trials", daemon=True)
        self._process.start()
        theirs.close()
        self.ready = False
        self.queue: deque[int] = deque()
        # Set from here, so that the worker's imports yield to detection too.
        if sys.platform != "win32" and niceness and self._process.pid:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + niceness)
                if sys.platform == "linux" and niceness >= _LOWEST_PRIORITY:
                    os.sched_setscheduler(self._process.pid, os.SCHED_IDLE, os.sched_param(0))

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


class _Pool:
    def __init__(self, recipe: Recipe, size: int, niceness: int) -> None:
        self._recipe, self._size, self._niceness = recipe, size, niceness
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
                        unsent = deque(sorted([*self._bury(worker), *unsent]))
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
            worker.pipe.send(self._recipe)
            worker.ready = True

    def _bury(self, worker: _Worker) -> deque[int]:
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
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent acts on it.
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        pipe.send(None)
        recipe = pipe.recv_bytes()
        try:
            model = pickle.loads(recipe).build()
            threadpool_limits(1)
            simulator = Simulator(model)
            while True:
                pipe.send(simulator.run(pipe.recv()))
        except JodestError as error:
            pipe.send(error)
        except Exception:
            pipe.send(RuntimeError(f"The model failed in a worker:\n{traceback.format_exc()}"))


def _die_with_parent() -> None:
    """The parent's end of a pipe closes however it dies, `kill -9` included."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
