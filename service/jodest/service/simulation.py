"""Runs one calibration away from the process that serves detections.

Merging trials and solving for thresholds hold the GIL and take memory, so they get a process of their own,
which in turn drives the workers or the Dask cluster.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

from jodest.calibration import (
    CalibrationRequest,
    DaskExecutor,
    Executor,
    ModelFactory,
    calibrate,
)
from jodest.calibration.executors import local_executor
from jodest.core import JodestError, Model
from jodest.detector import Detector
from jodest.service.job import outcome_of
from jodest.service.settings import Settings
from jodest.service.store.records import Outcome

_TICK_S = 0.2
_GRACE_S = 1.0


class ProcessDiedError(Exception):
    """Through no fault of the request, so the job is tried again."""


@dataclass(frozen=True, slots=True)
class _Task:
    factory: ModelFactory
    request: CalibrationRequest
    definition_hash: str
    executor: Executor

    def run(self, progress: Callable[[float], None], model: Model | None = None) -> Outcome:
        model = model or self.factory()
        calibration, kept = calibrate(
            self.factory,
            self.request,
            model=model,
            executor=self.executor,
            definition_hash=self.definition_hash,
            progress=progress,
        )
        return outcome_of("simulation", calibration, kept.to_bytes())


def simulate(
    detector: Detector, request: CalibrationRequest, settings: Settings, tick: Callable[[float], None]
) -> Outcome:
    """Calls `tick` with the progress several times a second. Raising from it stops the work."""
    executor = _executor(settings, detector.model, request)
    task = _Task(detector.definition.factory, request, detector.definition.hash, executor)
    if settings.calibration_workers == 0 and not settings.dask_scheduler:
        return task.run(tick, detector.model)

    context = multiprocessing.get_context("spawn")
    pipe, theirs = context.Pipe()
    process = context.Process(target=_work, args=(theirs,), name="jodest-job")
    process.start()
    theirs.close()
    try:
        if sys.platform != "win32" and process.pid:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + settings.calibration_niceness)
        return _follow(pipe, task, tick)
    finally:
        pipe.close()  # Its next report fails, and it stops its workers on the way out.
        process.join(_GRACE_S)
        process.kill()
        process.join()


def _executor(settings: Settings, model: Model, request: CalibrationRequest) -> Executor:
    if settings.dask_scheduler:
        return DaskExecutor(settings.dask_scheduler)
    return local_executor(model, request, settings.calibration_workers, settings.calibration_niceness)


def _follow(pipe: Connection, task: _Task, tick: Callable[[float], None]) -> Outcome:
    progress = 0.0
    while True:
        try:
            message = pipe.recv() if pipe.poll(_TICK_S) else progress
            if message is None:  # Sent any earlier, a large task would block while the process imports.
                pipe.send(task)
                continue
        except (EOFError, OSError):
            raise ProcessDiedError from None
        if isinstance(message, Outcome):
            return message
        if isinstance(message, Exception):
            raise message
        tick(progress := message)


def _work(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent acts on it.
    threadpool_limits(1)
    # The pipe breaks however the parent dies, `kill -9` included.
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send(None)
        task = pipe.recv_bytes()
        answer: Outcome | Exception
        try:
            answer = pickle.loads(task).run(_Reporter(pipe))
        except JodestError as error:
            answer = JodestError(str(error))
        except Exception:
            answer = RuntimeError(traceback.format_exc())
        pipe.send(answer)


class _Reporter:
    """Reports at most once a tick, since each message wakes a thread of the serving process."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._due = pipe, 0.0

    def __call__(self, progress: float) -> None:
        if time.monotonic() >= self._due:
            self._pipe.send(float(progress))
            self._due = time.monotonic() + _TICK_S / 2
