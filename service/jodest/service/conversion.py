"""Between the store's records and the library's objects."""

import json
import time
from datetime import UTC, datetime

from jodest.builtin import Bundled
from jodest.calibration import Calibration, CalibrationRequest, Job
from jodest.core import InvalidInputError
from jodest.definition import Definition, json_text, stored_definition
from jodest.export import background_from_npy, background_to_npy
from jodest.service.store.records import DefinitionRecord, DetectorRecord, JobRecord, Origin, Outcome


def job_of(record: JobRecord) -> Job:
    """The job as users read it."""
    result, error = None, record.error
    if record.calibration is not None:
        try:
            result = Calibration.from_json(record.calibration).result
        except InvalidInputError as unreadable:  # One such row must not hide the rest of a list.
            error = str(unreadable)
    return Job(
        id=record.id,
        detector=record.detector,
        status=record.status,
        progress=record.progress,
        request=read_request(record.request),
        result=result,
        error=error,
        active=record.active,
        origin=record.origin,
        definition_hash=record.definition_hash,
        created_at=datetime.fromtimestamp(record.created_at, UTC),
        started_at=_time(record.started_at),
        finished_at=_time(record.finished_at),
    )


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def request_text(request: CalibrationRequest) -> str:
    """A request as it is stored."""
    return request.model_dump_json(exclude_none=True)


def read_request(text: str) -> CalibrationRequest:
    """The inverse of `request_text`."""
    return CalibrationRequest.model_validate_json(text)


def outcome_of(
    origin: Origin, calibration: Calibration, trials: bytes | None = None, trials_id: str | None = None
) -> Outcome:
    """A finished calibration, ready to be stored."""
    return Outcome(origin, request_text(calibration.request), calibration.to_json(), trials, trials_id)


def definition_record(definition: Definition) -> DefinitionRecord:
    """A definition as it is stored."""
    document = json_text(definition.document())
    return DefinitionRecord(document, definition.hash, background_to_npy(definition.background))


def read_definition_record(record: DefinitionRecord) -> Definition:
    """The inverse of `definition_record`."""
    definition = stored_definition(json.loads(record.definition), background_from_npy(record.background))
    if definition.hash != record.definition_hash:
        raise InvalidInputError("The stored definition does not match its hash.")
    return definition


def bundled_outcome(bundled: Bundled) -> Outcome:
    """A bundled calibration, ready to be stored."""
    return outcome_of("shipped", bundled.calibration, trials_id=bundled.id)


def bundled_record(bundled: Bundled) -> DetectorRecord:
    """The row that a built-in detector has before anyone recalibrates it."""
    outcome = bundled_outcome(bundled)
    calibration = JobRecord(
        id=bundled.id,
        detector=bundled.name,
        definition_hash=bundled.definition.hash,
        origin=outcome.origin,
        status="succeeded",
        progress=1.0,
        request=outcome.request,
        calibration=outcome.calibration,
        error=None,
        trials_id=outcome.trials_id,
        created_at=time.time(),
        started_at=None,
        finished_at=None,
        active=True,
    )
    return DetectorRecord(bundled.name, True, definition_record(bundled.definition), calibration)
