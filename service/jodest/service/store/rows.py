"""Steps that several of the store's transactions share."""

import dataclasses
import uuid

from sqlalchemy import ColumnElement, Connection, and_, delete, func, insert, select, update

from jodest.service.store.database import now
from jodest.service.store.errors import NotFoundError, StaleError
from jodest.service.store.records import UNFINISHED, JobRecord, Outcome
from jodest.service.store.tables import calibrations, detectors, kept_trials

KEPT_SIMULATIONS = 5
_JOB_COLUMNS = [
    calibrations.c[field.name] for field in dataclasses.fields(JobRecord) if field.name != "active"
]
_IS_ACTIVE = select(detectors.c.name).where(detectors.c.calibration_id == calibrations.c.id).exists()


def new_id() -> str:
    """A random id for a job."""
    return uuid.uuid4().hex


def owned_by(name: str) -> ColumnElement[bool]:
    """Selects a detector's jobs, and not those of a deleted one of the same name."""
    return and_(calibrations.c.detector == name, ~calibrations.c.orphaned)


def read_jobs(connection: Connection, where: ColumnElement[bool], limit: int = 1) -> list[JobRecord]:
    """The newest first."""
    query = (
        select(*_JOB_COLUMNS, _IS_ACTIVE.label("active"))
        .where(where)
        .order_by(calibrations.c.sequence.desc())
    )
    return [JobRecord(**row._asdict()) for row in connection.execute(query.limit(limit))]


def read_job(connection: Connection, job_id: str) -> JobRecord:
    """Raises `NotFoundError` for an unknown id."""
    # PostgreSQL answers a NUL in a parameter with an error, not with no rows.
    found = read_jobs(connection, calibrations.c.id == job_id) if job_id.isprintable() else []
    if not found:
        raise NotFoundError.calibration(job_id)
    return found[0]


def is_active(connection: Connection, job_id: str) -> bool:
    """Whether some detector uses this calibration."""
    return connection.scalar(select(detectors.c.name).where(detectors.c.calibration_id == job_id)) is not None


def current_hash(connection: Connection, name: str) -> str:
    """Of the detector's stored definition. Raises `NotFoundError` for an unknown name."""
    found: str | None = connection.scalar(select(detectors.c.definition_hash).where(detectors.c.name == name))
    if found is None:
        raise NotFoundError.detector(name)
    return found


def cancel_jobs(connection: Connection, where: ColumnElement[bool], why: str | None) -> None:
    """Cancels the unfinished jobs among those selected, which voids their leases."""
    connection.execute(
        update(calibrations)
        .where(where, calibrations.c.status.in_(UNFINISHED))
        .values(status="cancelled", error=why, finished_at=now(connection), lease_token=None)
    )


def insert_job(
    connection: Connection, job_id: str, name: str, definition_hash: str, request: str, key: str | None = None
) -> None:
    """Queues a job."""
    connection.execute(
        insert(calibrations).values(
            id=job_id,
            detector=name,
            definition_hash=definition_hash,
            origin="simulation",
            status="queued",
            request=request,
            idempotency_key=key,
            created_at=now(connection),
        )
    )


def succeed(connection: Connection, job_id: str, outcome: Outcome) -> None:
    """Stores a job's calibration and trials, without making it active."""
    moment = now(connection)
    connection.execute(
        update(calibrations)
        .where(calibrations.c.id == job_id)
        .values(
            status="succeeded",
            progress=1.0,
            origin=outcome.origin,
            calibration=outcome.calibration,
            trials_id=job_id if outcome.trials else outcome.trials_id,
            started_at=func.coalesce(calibrations.c.started_at, moment),
            finished_at=moment,
            lease_token=None,
        )
    )
    if outcome.trials:
        connection.execute(insert(kept_trials).values(id=job_id, trials=outcome.trials))


def activate(connection: Connection, job_id: str) -> None:
    """The only way in which a calibration becomes active, and only for the definition it was made for."""
    job = read_job(connection, job_id)
    changed = connection.execute(
        update(detectors)
        .where(detectors.c.name == job.detector, detectors.c.definition_hash == job.definition_hash)
        .values(calibration_id=job_id)
    )
    if not changed.rowcount:
        raise StaleError(job.detector)
    _drop_old_trials(connection, job)


def _drop_old_trials(connection: Connection, active: JobRecord) -> None:
    older = (
        select(kept_trials.c.id)
        .join(calibrations)
        .where(owned_by(active.detector))
        .order_by(calibrations.c.sequence.desc())
        .offset(KEPT_SIMULATIONS)
    )
    doomed = set(connection.scalars(older)) - {active.trials_id}
    connection.execute(delete(kept_trials).where(kept_trials.c.id.in_(doomed)))
