"""Takes calibration jobs from the queue, one at a time, and sees each to its end.

Merging trials and solving for thresholds hold the GIL and take memory. So a job gets a process of its own,
which in turn drives the local workers or the Dask cluster.
"""

import contextlib
import logging
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

from jodest.calibration import CalibrationRequest, DaskExecutor, Executor, ModelFactory, calibrate
from jodest.calibration.executors import Subprocess, local_executor
from jodest.core import JodestError, Model
from jodest.detector import Detector
from jodest.service.cache import DetectorCache
from jodest.service.conversion import outcome_of, read_request
from jodest.service.jobs import TrialCache
from jodest.service.settings import Settings
from jodest.service.store.errors import ConflictError, DatabaseUnavailableError, LoadingError, NotFoundError
from jodest.service.store.jobs import JobQueue
from jodest.service.store.records import Claim, Outcome

_log = logging.getLogger(__name__)
_HEARTBEAT_S = 0.5
_TICK_S = 0.2
_FAULT = "The calibration met a fault in Jodest or in a plug-in. The server's log has the details."


class _InterruptedError(Exception):
    """The job is no longer this process's to run, or the process is shutting down."""


class _ProcessDiedError(Exception):
    """Through no fault of the request, so the job is tried again."""


class Worker:
    """Runs the jobs of the detectors that this process has loaded."""

    def __init__(
        self,
        queue: JobQueue,
        cache: DetectorCache,
        trials: TrialCache,
        settings: Settings,
        stop: threading.Event,
    ) -> None:
        self._queue, self._cache, self._trials = queue, cache, trials
        self._settings, self._stop = settings, stop
        self._woken = threading.Event()

    def wake(self) -> None:
        """Looks at the queue now, without waiting for the next poll."""
        self._woken.set()

    def run(self) -> None:
        """Until `stop` is set."""
        while not self._stop.is_set():
            try:
                if claim := self._claim():
                    self._see_through(claim)
                    continue
            except DatabaseUnavailableError:
                pass  # The poller tells of it.
            except Exception:
                _log.exception("The job worker failed, and goes on")
            self._woken.wait(self._settings.poll_interval_s)
            self._woken.clear()

    def _claim(self) -> Claim | None:
        """A user's job if one waits; otherwise the recalibration of an outdated detector."""
        if claim := self._queue.claim(self._runnable()):
            return claim
        for detector in self._cache.loaded():
            job, version = detector.job, detector.model.statistic_version
            if job and detector.outdated and (claim := self._queue.claim_recalibration(job.id, version)):
                _log.warning("Calibration %s of %r is outdated, and is being repeated", job.id, detector.name)
                return claim
        return None

    def _runnable(self) -> set[tuple[str, str]]:
        return {(detector.name, detector.definition.hash) for detector in self._cache.loaded()}

    def _see_through(self, claim: Claim) -> None:
        job, queue = claim.job, self._queue
        _log.info("Calibration %s of %r started", job.id, job.detector)
        try:
            outcome = self._calibrate(claim)
        except (_InterruptedError, DatabaseUnavailableError):
            _log.info("Calibration %s stopped here", job.id)
            self._record(lambda: queue.release(claim, crashed=False))
        except _ProcessDiedError:
            _log.warning("The process of calibration %s died; the job goes back to the queue", job.id)
            self._record(lambda: queue.release(claim, crashed=True))
        except JodestError as error:
            message = str(error)
            _log.info("Calibration %s failed: %s", job.id, message)
            self._record(lambda: queue.fail(claim, message))
        except Exception:
            _log.exception("Calibration %s failed", job.id)
            self._record(lambda: queue.fail(claim, _FAULT))
        else:
            if self._record(lambda: queue.succeed(claim, outcome)):
                self._cache.refresh(job.detector)
                _log.info("Calibration %s of %r succeeded", job.id, job.detector)

    def _calibrate(self, claim: Claim) -> Outcome:
        try:
            detector, request = self._cache.get(claim.job.detector), read_request(claim.job.request)
        except (NotFoundError, ConflictError, LoadingError):
            raise _InterruptedError from None
        if detector.definition.hash != claim.job.definition_hash:
            raise _InterruptedError
        # The job ahead of this one may have left trials that answer it.
        return self._trials.answer(detector, request) or _simulate(
            detector, request, self._settings, self._heartbeat(claim)
        )

    def _heartbeat(self, claim: Claim) -> Callable[[float], None]:
        period, due = min(_HEARTBEAT_S, self._settings.job_lease_s / 4), 0.0

        def beat(progress: float) -> None:
            nonlocal due
            if self._stop.is_set():
                raise _InterruptedError
            if time.monotonic() >= due:
                # The work goes on through an outage; the claim shows afterwards whether it still counts.
                with contextlib.suppress(DatabaseUnavailableError):
                    if not self._queue.renew(claim, progress):
                        raise _InterruptedError
                    if claim.is_recalibration and self._queue.has_users_job(self._runnable()):
                        raise _InterruptedError
                due = time.monotonic() + period

        return beat

    def _record(self, write: Callable[[], bool]) -> bool:
        """Waits out an outage. On shutdown it gives up, and the lease runs out instead."""
        while True:
            with contextlib.suppress(DatabaseUnavailableError):
                return write()
            if self._stop.wait(self._settings.poll_interval_s):
                return False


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


def _simulate(
    detector: Detector, request: CalibrationRequest, settings: Settings, tick: Callable[[float], None]
) -> Outcome:
    """Calls `tick` with the progress several times a second. Raising from it stops the work."""
    executor = _executor(settings, detector.model, request)
    task = _Task(detector.definition.factory, request, detector.definition.hash, executor)
    if settings.calibration_workers == 0 and not settings.dask_scheduler:
        return task.run(tick, detector.model)

    process = Subprocess(_work, "jodest-job", settings.calibration_niceness)
    try:
        return _follow(process.pipe, task, tick)
    finally:
        process.stop()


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
            raise _ProcessDiedError from None
        if isinstance(message, Outcome):
            return message
        if isinstance(message, Exception):
            raise message
        tick(progress := message)


def _work(pipe: Connection) -> None:
    threadpool_limits(1)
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
