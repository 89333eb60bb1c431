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
from jodest.service.calibrating import Calibrator
from jodest.service.editing import Editor
from jodest.service.job import bundled_outcome, definition_record
from jodest.service.registry import Registry
from jodest.service.runner import JobRunner
from jodest.service.settings import Settings
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.errors import DatabaseUnavailableError
from jodest.service.store.jobs import JobQueue, JobStore
from jodest.service.store.opening import cannot_open, locate, prepare
from jodest.service.store.records import Status
from jodest.service.trials import TrialShelf

_log = logging.getLogger(__name__)
_SHUTDOWN_S = 5


class Service:
    """`get`, `summaries`, `limits` and `job_counts` read memory alone. Every other call may block."""

    def __init__(self, settings: Settings) -> None:
        load_plugins(settings.plugins)
        self.settings, self.ready, self.database_up = settings, False, False
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self._job_counts = dict.fromkeys(get_args(Status), 0)

        self._database = database = locate(settings.secret_database_url(), settings.data_dir)
        self._detectors = DetectorStore(database, settings.max_detectors)
        self._jobs = JobStore(database, settings.max_queued_jobs)
        self._registry = registry = Registry(self._detectors)
        shelf = TrialShelf(self._jobs)
        self._runner = JobRunner(
            JobQueue(database, settings.job_lease_s), registry, shelf, settings, self._stop
        )
        editor = Editor(self._detectors, registry, shelf, settings.max_background_bytes)
        calibrator = Calibrator(self._jobs, registry, shelf, self._runner.wake)

        self.get, self.summaries = registry.get, registry.summaries
        self.put, self.set_background, self.delete = editor.put, editor.set_background, editor.delete
        self.export, self.import_ = editor.export, editor.import_
        self.submit, self.cancel, self.activate = calibrator.submit, calibrator.cancel, calibrator.activate
        self.job, self.jobs = calibrator.job, calibrator.jobs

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
        """Loads and warms every detector, then follows the database and runs jobs until `close`."""
        self.open()
        builtin.import_models()
        while not self._poll() and not self._stop.wait(self.settings.poll_interval_s):
            pass
        self._spawn(self._follow_database)
        self.run_jobs()
        self.ready = not self._stop.is_set()

    def run_jobs(self) -> None:
        """Starts running the jobs of the detectors loaded here."""
        self._spawn(self._runner.run)

    def close(self) -> None:
        """A running job goes back to the queue."""
        self.ready = False
        self._stop.set()
        self._runner.wake()
        for thread in self._threads:
            thread.join(_SHUTDOWN_S)
        self._database.close()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def find(self, name: str) -> Detector:
        """`get`, after catching up with the database if it is up."""
        if self.database_up:
            with contextlib.suppress(DatabaseUnavailableError):
                self._registry.refresh(name)
        return self.get(name)

    def catch_up(self) -> None:
        if self.database_up:
            with contextlib.suppress(DatabaseUnavailableError):
                self._registry.refresh_all()

    def job_counts(self) -> dict[str, int]:
        """The whole database's, by status, as last polled."""
        return self._job_counts

    def limits(self) -> dict[str, int]:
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

    def _poll(self) -> bool:
        try:
            self._job_counts = self._jobs.counts()
            self._registry.refresh_all(self._stop.is_set)
        except DatabaseUnavailableError as error:
            if self.database_up:
                _log.error("The database is unavailable; detection goes on. %s", error.reason)
            self.database_up = False
        else:
            if not self.database_up:
                _log.info("The database is back")
            self.database_up = True
        return self.database_up
