"""Answers a calibration from the trials of an earlier one."""

import logging
import threading
from collections.abc import Iterator

from jodest.calibration import CalibrationRequest, KeptTrials, can_reuse
from jodest.core import InvalidInputError
from jodest.service import builtin
from jodest.service.detector import Detector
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

    def answer(self, detector: Detector, request: CalibrationRequest) -> Outcome | None:
        """None where the request needs a simulation of its own."""
        for trials_id, asked in self._candidates(detector, request):
            with self._one_at_a_time:
                kept = self._unpack(detector, trials_id)
                if kept and (calibration := kept.answer(asked)):
                    return outcome_of("kept_trials", calibration, trials_id=trials_id)
        return None

    def _candidates(
        self, detector: Detector, request: CalibrationRequest
    ) -> Iterator[tuple[str, CalibrationRequest]]:
        for trials_id, earlier in self._jobs.with_trials(detector.name, detector.definition_hash).items():
            if can_reuse(read_request(earlier), request):
                yield trials_id, request
        if shipped := _shipped_with(detector):
            made = read_request(shipped.outcome.request)
            # They are finer than the default, so they also serve a request that leaves the effort open.
            if request.trials is None and request.precision is None:
                request = request.model_copy(update={"trials": made.trials, "precision": made.precision})
            if can_reuse(made, request):
                yield shipped.id, request

    def _unpack(self, detector: Detector, trials_id: str) -> KeptTrials | None:
        stored = self.read(detector, trials_id)
        try:
            return KeptTrials.from_bytes(stored) if stored else None
        except InvalidInputError as error:
            _log.warning("Not using the trials kept for calibration %s: %s", trials_id, error)
            return None


def _shipped_with(detector: Detector) -> builtin.Shipped | None:
    if not (detector.builtin and detector.name in builtin.DEFINITIONS):
        return None
    shipped = builtin.shipped(detector.name)
    return shipped if shipped.blueprint.hash == detector.definition_hash else None
