"""All that a transport or a command needs, in one object."""

import contextlib
import logging
import threading
from collections.abc import Callable
from typing import Self, get_args

from jodest import builtin
from jodest.calibration import MAX_TRIALS
from jodest.detector import Detector
from jodest.registry import load_plugins
from jodest.service.cache import DetectorCache
from jodest.service.conversion import bundled_outcome, definition_record
from jodest.service.detectors import Detectors
from jodest.service.jobs import Jobs, TrialCache
from jodest.service.settings import Settings
from jodest.service.startup import load_builtins, load_stored
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.errors import DatabaseUnavailableError
from jodest.service.store.jobs import JobQueue, JobStore
from jodest.service.store.opening import cannot_open, locate, prepare
from jodest.service.store.records import Status
from jodest.service.worker import Worker

_log = logging.getLogger(__name__)
_SHUTDOWN_S = 5


class Service:
    """`get`, `listing`, `loading` and `limits` read memory alone. Every other call may block."""

    def __init__(self, settings: Settings) -> None:
        load_plugins(settings.plugins)
        self.settings, self.ready, self.database_up = settings, False, False
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self.job_counts = dict.fromkeys(get_args(Status), 0)
        """The whole database's, by status, as last polled."""

        self._database = database = locate(settings.secret_database_url(), settings.data_dir)
        self._detectors = DetectorStore(database, settings.max_detectors)
        self._jobs = JobStore(database, settings.max_queued_jobs)
        self._cache = cache = DetectorCache(self._detectors)
        trials = TrialCache(self._jobs)
        self._worker = Worker(JobQueue(database, settings.job_lease_s), cache, trials, settings, self._stop)
        detectors = Detectors(self._detectors, cache, trials, settings.max_background_bytes)
        jobs = Jobs(self._jobs, cache, trials, self._worker.wake)

        self.get, self.listing, self.loading = cache.get, cache.listing, cache.loading
        self.put, self.delete = detectors.put, detectors.delete
        self.set_background, self.check_background_size = (
            detectors.set_background,
            detectors.check_background_size,
        )
        self.export, self.import_ = detectors.export, detectors.import_
        self.submit, self.cancel, self.activate = jobs.submit, jobs.cancel, jobs.activate
        self.job, self.jobs = jobs.job, jobs.jobs

    @property
    def disk_full(self) -> bool:
        """Whether this process's latest write to the database failed for lack of space."""
        return self._database.disk_full

    def open(self) -> None:
        """Prepares the database and loads nothing: enough for a command that works on one detector."""
        prepare(self._database, self.settings.database_wait_s, self._stop)
        for bundled in map(builtin.bundled, builtin.DEFINITIONS):
            record = definition_record(bundled.definition)
            try:
                self._detectors.install_builtin(bundled.name, record, bundled.id, bundled_outcome(bundled))
            except DatabaseUnavailableError as error:
                raise cannot_open(self._database, error.reason) from None
        self.database_up = True

    def start(self) -> None:
        """Loads and warms the detectors, then follows the database and runs jobs until `close`.

        It waits for the built-in detectors, and only briefly for the stored ones, which go on loading.
        """
        self.open()
        while not self._stop.is_set():
            try:
                load_builtins(self._cache, self._stop)
                load_stored(self._cache, self._stop)
                break
            except DatabaseUnavailableError as error:
                _log.warning("Waiting for the database: %s", error.reason)
                self._stop.wait(self.settings.poll_interval_s)
        self._poll()
        self._spawn(self._follow_database)
        self.run_jobs()
        self.ready = not self._stop.is_set()

    def run_jobs(self) -> None:
        """Starts running the jobs of the detectors loaded here."""
        self._spawn(self._worker.run)

    def close(self) -> None:
        """A running job goes back to the queue."""
        self.ready = False
        self._stop.set()
        self._worker.wake()
        for thread in self._threads:
            thread.join(_SHUTDOWN_S)
        self._database.close()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def find(self, name: str, *, wait: bool = True) -> Detector:
        """`get`, after catching up with the database if it is up. See `DetectorCache.fresh` for `wait`."""
        if self.database_up:
            with contextlib.suppress(DatabaseUnavailableError):
                return self._cache.fresh(name, wait=wait)
        return self.get(name)

    def catch_up(self) -> None:
        """Looks for other processes' changes now, if the database is up."""
        if self.database_up:
            with contextlib.suppress(DatabaseUnavailableError):
                self._cache.refresh_all()

    def limits(self) -> dict[str, int]:
        """Those that the service itself enforces."""
        names = ("max_detectors", "max_queued_jobs", "max_background_bytes")
        return {**{name: getattr(self.settings, name) for name in names}, "max_trials": MAX_TRIALS}

    def _spawn(self, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=work, name=f"jodest-{work.__name__.strip('_')}", daemon=True)
        thread.start()
        self._threads.append(thread)

    def _follow_database(self) -> None:
        while not self._stop.wait(self.settings.poll_interval_s):
            try:
                self._poll()
            except Exception:
                _log.exception("Polling the database failed, and goes on")

    def _poll(self) -> None:
        try:
            self.job_counts = self._jobs.counts()
            self._cache.refresh_all()
        except DatabaseUnavailableError as error:
            if self.database_up:
                _log.error("The database is unavailable; detection goes on. %s", error.reason)
            self.database_up = False
        else:
            if not self.database_up:
                _log.info("The database is back")
            self.database_up = True
