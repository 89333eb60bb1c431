"""A calibration job, as users read it."""

import hashlib
import json
import time
from datetime import UTC, datetime

from pydantic import BaseModel, ConfigDict

from jodest.calibration import Calibration, CalibrationRequest, CalibrationResult
from jodest.core import InvalidInputError
from jodest.service.store.records import JobRecord, Origin, Outcome, Status


class Job(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    id: str
    detector: str
    status: Status
    progress: float
    """From 0 to 1. It never falls."""
    request: CalibrationRequest
    result: CalibrationResult | None
    """Once it has succeeded."""
    error: str | None
    """Why it failed, or why the service cancelled it."""
    active: bool
    """Whether the detector uses this calibration now."""
    origin: Origin
    """`kept_trials`: answered from an earlier job's trials. `shipped`: came with a built-in detector."""
    definition_hash: str
    """Of the one definition, background included, that this calibration is for."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, record: JobRecord) -> "Job":
        result, error = None, record.error
        if record.calibration is not None:
            try:
                result = read_calibration(record.calibration).result
            except InvalidInputError as unreadable:  # One such row must not hide the rest of a list.
                error = str(unreadable)
        return cls(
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
    return request.model_dump_json(exclude_none=True)


def read_request(text: str) -> CalibrationRequest:
    return CalibrationRequest.model_validate_json(text)


def read_calibration(text: str) -> Calibration:
    try:
        document = json.loads(text)
    except ValueError:
        document = {}  # Which `from_dict` reports as damaged.
    return Calibration.from_dict(document)


def outcome_of(
    origin: Origin, calibration: Calibration, trials: bytes | None = None, trials_id: str | None = None
) -> Outcome:
    text = json.dumps(calibration.to_dict(), allow_nan=False)
    return Outcome(origin, request_text(calibration.request), text, trials, trials_id)


def unstored_record(job_id: str, name: str, definition_hash: str, outcome: Outcome) -> JobRecord:
    """The record of a calibration that is used straight from a file."""
    return JobRecord(
        id=job_id,
        detector=name,
        definition_hash=definition_hash,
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


def content_id(prefix: str, *parts: str) -> str:
    """An id that is the same wherever the same calibration is read from a file."""
    return f"{prefix}-{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]}"
