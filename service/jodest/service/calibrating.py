"""Starting, reading, cancelling and reactivating calibrations."""

import re
from collections.abc import Callable

from jodest.calibration import CalibrationRequest, Job, check_request
from jodest.core import InvalidInputError
from jodest.definition import is_name
from jodest.detector import Detector
from jodest.service.job import job_of, read_request, request_text
from jodest.service.registry import Registry
from jodest.service.store.errors import ConflictError, NotFoundError
from jodest.service.store.jobs import JobStore
from jodest.service.store.records import JobRecord
from jodest.service.trials import TrialShelf

_KEY = re.compile(r"[ -~]{1,255}")


class Calibrator:
    def __init__(
        self, store: JobStore, registry: Registry, shelf: TrialShelf, on_queued: Callable[[], None]
    ) -> None:
        self._store, self._registry, self._shelf, self._on_queued = store, registry, shelf, on_queued

    def submit(self, name: str, request: CalibrationRequest, idempotency_key: str | None = None) -> Job:
        """Queues a job. Where kept trials answer the request, the job has succeeded already."""
        if idempotency_key is not None and not _KEY.fullmatch(idempotency_key):
            raise InvalidInputError(
                "An Idempotency-Key is 1 to 255 printable ASCII characters, such as a UUID."
            )
        detector = self._registry.fresh(name)
        record = self._store.with_key(name, idempotency_key)
        if record is None:
            check_request(detector.model, request, detector.definition.background)
            answer = self._shelf.answer(detector, request)
            text = request_text(request)
            record = self._store.submit(name, detector.definition.hash, text, idempotency_key, answer)
            self._on_queued()
        if read_request(record.request) != request:
            raise ConflictError(
                f"That Idempotency-Key started calibration {record.id}, with another request. Use a new key."
            )
        return self._shown(record)

    def job(self, job_id: str) -> Job:
        return self._shown(self._store.get(job_id))

    def cancel(self, job_id: str) -> Job:
        """A job that has finished is returned unchanged."""
        return self._shown(self._store.cancel(job_id))

    def jobs(self, name: str) -> list[Job]:
        """The newest first."""
        return [self._shown(record) for record in self._store.of(_known(name))]

    def activate(self, name: str, job_id: str) -> Detector:
        record = self._store.get(job_id)
        if (
            record.detector == name
            and (unreadable := job_of(record)).status == "succeeded"
            and unreadable.error
        ):
            raise ConflictError(unreadable.error)
        self._store.activate(_known(name), job_id)
        return self._registry.fresh(name)

    def _shown(self, record: JobRecord) -> Job:
        # Whoever reads "succeeded" here may detect at once, without waiting for this process's next poll.
        if record.active:
            self._registry.refresh(record.detector)
        return job_of(record)


def _known(name: str) -> str:
    if not is_name(name):
        raise NotFoundError.detector(name)
    return name
