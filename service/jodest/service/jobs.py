"""Starting, reading, cancelling and reactivating calibrations, and answering them from cached trials."""

import logging
import re
import threading
from collections.abc import Callable, Iterator

from jodest import builtin
from jodest.calibration import CachedTrials, CalibrationRequest, Job, can_reuse, check_request
from jodest.core import InvalidInputError
from jodest.definition import is_name
from jodest.detector import Detector
from jodest.service.cache import DetectorCache
from jodest.service.conversion import job_of, outcome_of, read_request, request_text
from jodest.service.store.errors import ConflictError, NotFoundError
from jodest.service.store.jobs import JobStore
from jodest.service.store.records import JobRecord, Outcome

_log = logging.getLogger(__name__)
_KEY = re.compile(r"[ -~]{1,255}")


class TrialCache:
    """Trials kept in the database, and those that are bundled with the built-in detectors."""

    def __init__(self, jobs: JobStore) -> None:
        self._jobs = jobs
        self._one_at_a_time = threading.Lock()  # Unpacked trials take tens of megabytes.

    def read(self, detector: Detector, trials_id: str) -> bytes | None:
        """The trials as they are stored, if they are still kept."""
        bundled = _bundled_with(detector)
        return bundled.trials() if bundled and bundled.id == trials_id else self._jobs.trials(trials_id)

    def of_active(self, detector: Detector) -> bytes | None:
        """The trials behind the calibration that the detector uses."""
        if (job := detector.job) is None:
            return None
        trials_id = job.id if job.origin == "shipped" else self._jobs.get(job.id).trials_id
        return self.read(detector, trials_id) if trials_id else None

    def answer(self, detector: Detector, request: CalibrationRequest) -> Outcome | None:
        """None where the request needs a simulation of its own."""
        for trials_id in self._candidates(detector, request):
            with self._one_at_a_time:
                stored = self.read(detector, trials_id)
                try:
                    cached = CachedTrials.from_bytes(stored) if stored else None
                except InvalidInputError as error:
                    _log.warning("Not using the trials kept for calibration %s: %s", trials_id, error)
                    continue
                if cached and (calibration := detector.from_cached_trials(request, cached)):
                    return outcome_of("kept_trials", calibration, trials_id=trials_id)
        return None

    def _candidates(self, detector: Detector, request: CalibrationRequest) -> Iterator[str]:
        for trials_id, earlier in self._jobs.with_trials(detector.name, detector.definition.hash).items():
            if can_reuse(read_request(earlier), request):
                yield trials_id
        if (bundled := _bundled_with(detector)) and can_reuse(
            bundled.calibration.request, builtin.with_bundled_effort(detector.name, request)
        ):
            yield bundled.id


def _bundled_with(detector: Detector) -> builtin.Bundled | None:
    if not (detector.builtin and detector.name in builtin.DEFINITIONS):
        return None
    bundled = builtin.bundled(detector.name)
    return bundled if bundled.definition.hash == detector.definition.hash else None


class Jobs:
    """Calibration jobs, as the routes and the commands use them."""

    def __init__(
        self, store: JobStore, cache: DetectorCache, trials: TrialCache, on_queued: Callable[[], None]
    ) -> None:
        self._store, self._cache, self._trials, self._on_queued = store, cache, trials, on_queued

    def submit(self, name: str, request: CalibrationRequest, idempotency_key: str | None = None) -> Job:
        """Queues a job. Where cached trials answer the request, the job has succeeded already."""
        if idempotency_key is not None and not _KEY.fullmatch(idempotency_key):
            raise InvalidInputError(
                "An Idempotency-Key is 1 to 255 printable ASCII characters, such as a UUID."
            )
        detector = self._cache.fresh(name)
        record = self._store.with_key(name, idempotency_key)
        if record is None:
            check_request(detector.model, request, detector.definition.background)
            answer = self._trials.answer(detector, request)
            text = request_text(request)
            record = self._store.submit(name, detector.definition.hash, text, idempotency_key, answer)
            self._on_queued()
        if read_request(record.request) != request:
            raise ConflictError(
                f"That Idempotency-Key started calibration {record.id}, with another request. Use a new key."
            )
        return self._shown(record)

    def job(self, job_id: str) -> Job:
        """One job, by its id."""
        return self._shown(self._store.get(job_id))

    def cancel(self, job_id: str) -> Job:
        """A job that has finished is returned unchanged."""
        return self._shown(self._store.cancel(job_id))

    def jobs(self, name: str) -> list[Job]:
        """The newest first."""
        return [self._shown(record) for record in self._store.of(_known(name))]

    def activate(self, name: str, job_id: str) -> Detector:
        """Makes an earlier calibration of the same definition the active one."""
        record = self._store.get(job_id)
        if (
            record.detector == name
            and (unreadable := job_of(record)).status == "succeeded"
            and unreadable.error
        ):
            raise ConflictError(unreadable.error)
        self._store.activate(_known(name), job_id)
        return self._cache.fresh(name)

    def _shown(self, record: JobRecord) -> Job:
        # Whoever reads "succeeded" here may detect at once, without waiting for this process's next poll.
        if record.active:
            self._cache.refresh(record.detector)
        return job_of(record)


def _known(name: str) -> str:
    if not is_name(name):
        raise NotFoundError.detector(name)
    return name
