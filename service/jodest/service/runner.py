"""Takes jobs from the queue, one at a time, and sees each to its end."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable

from jodest.core import JodestError
from jodest.service.job import read_request
from jodest.service.registry import Registry
from jodest.service.settings import Settings
from jodest.service.simulation import ProcessDiedError, simulate
from jodest.service.store.errors import DatabaseUnavailableError
from jodest.service.store.jobs import JobQueue
from jodest.service.store.records import Claim, Outcome
from jodest.service.trials import TrialShelf

_log = logging.getLogger(__name__)
_HEARTBEAT_S = 0.5
_FAULT = "The calibration met a fault in Jodest or in a plug-in. The server's log has the details."


class _InterruptedError(Exception):
    """The job is no longer this process's to run, or the process is shutting down."""


class JobRunner:
    def __init__(
        self,
        queue: JobQueue,
        registry: Registry,
        shelf: TrialShelf,
        settings: Settings,
        stop: threading.Event,
    ) -> None:
        self._queue, self._registry, self._shelf = queue, registry, shelf
        self._settings, self._stop = settings, stop
        self._woken = threading.Event()

    def wake(self) -> None:
        self._woken.set()

    def run(self) -> None:
        """Until `stop` is set. Only jobs for detectors that this process has loaded are taken."""
        while not self._stop.is_set():
            try:
                if claim := self._queue.claim(self._registry.loaded()):
                    self._see_through(claim)
                    continue
            except DatabaseUnavailableError:
                pass  # The poller tells of it.
            except Exception:
                _log.exception("The job runner failed, and goes on")
            self._woken.wait(self._settings.poll_interval_s)
            self._woken.clear()

    def _see_through(self, claim: Claim) -> None:
        job, queue = claim.job, self._queue
        _log.info("Calibration %s of %r started", job.id, job.detector)
        try:
            outcome = self._calibrate(claim)
        except (_InterruptedError, DatabaseUnavailableError):
            _log.info("Calibration %s stopped here", job.id)
            self._record(lambda: queue.release(claim, crashed=False))
        except ProcessDiedError:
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
                self._registry.refresh(job.detector)
                _log.info("Calibration %s of %r succeeded", job.id, job.detector)

    def _calibrate(self, claim: Claim) -> Outcome:
        detector, request = self._registry.get(claim.job.detector), read_request(claim.job.request)
        if detector.definition.hash != claim.job.definition_hash:
            raise _InterruptedError
        # The job ahead of this one may have left trials that answer it.
        return self._shelf.answer(detector, request) or simulate(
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
                due = time.monotonic() + period

        return beat

    def _record(self, write: Callable[[], bool]) -> bool:
        """Waits out an outage. On shutdown it gives up, and the lease runs out instead."""
        while True:
            with contextlib.suppress(DatabaseUnavailableError):
                return write()
            if self._stop.wait(self._settings.poll_interval_s):
                return False
