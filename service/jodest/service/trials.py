"""Answers a calibration from the trials of an earlier one."""

import logging
import threading
from collections.abc import Iterator

from jodest import builtin
from jodest.calibration import CachedTrials, CalibrationRequest, can_reuse
from jodest.core import InvalidInputError
from jodest.detector import Detector
from jodest.service.job import outcome_of, read_request
from jodest.service.store.jobs import JobStore
from jodest.service.store.records import Outcome

_log = logging.getLogger(__name__)


class TrialShelf:
    """Trials kept in the database, and those that ship with the built-in detectors."""

    def __init__(self, jobs: JobStore) -> None:
        self._jobs = jobs
        self._one_at_a_time = threading.Lock()  # Unpacked trials take tens of megabytes.

    def read(self, detector: Detector, trials_id: str) -> bytes | None:
        shipped = _shipped_with(detector)
        return shipped.trials() if shipped and shipped.id == trials_id else self._jobs.trials(trials_id)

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
                try:
                    cached = (
                        CachedTrials.from_bytes(stored)
                        if (stored := self.read(detector, trials_id))
                        else None
                    )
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
        if (bundled := _shipped_with(detector)) and can_reuse(
            bundled.calibration.request, builtin.with_bundled_effort(detector.name, request)
        ):
            yield bundled.id


def _shipped_with(detector: Detector) -> builtin.Bundled | None:
    if not (detector.builtin and detector.name in builtin.DEFINITIONS):
        return None
    bundled = builtin.bundled(detector.name)
    return bundled if bundled.definition.hash == detector.definition.hash else None
