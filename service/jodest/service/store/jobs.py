"""Calibration jobs as users see them: submitted, read, cancelled, made active again."""

from typing import get_args

from sqlalchemy import Connection, func, select

from jodest.service.store import rows
from jodest.service.store.database import Database
from jodest.service.store.errors import ConflictError, StaleError, TooManyError
from jodest.service.store.records import JobRecord, Outcome, Status
from jodest.service.store.tables import calibrations, kept_trials

MAX_LISTED = 200


class JobStore:
    def __init__(self, database: Database, max_queued: int) -> None:
        self._database, self._max_queued = database, max_queued

    def submit(
        self, name: str, definition_hash: str, request: str, key: str | None, answer: Outcome | None = None
    ) -> JobRecord:
        """Queues a job, or records it as done where its `answer` is known. A `key` gives one job ever."""
        with self._database.writing() as connection:
            if earlier := _with_key(connection, name, key):
                return earlier
            if rows.current_hash(connection, name) != definition_hash:
                raise StaleError(name)
            queued = select(func.count()).where(calibrations.c.status == "queued")
            if answer is None and connection.execute(queued).scalar_one() >= self._max_queued:
                raise TooManyError(
                    f"{self._max_queued} calibrations are queued already. Wait for one, or cancel one.", 10
                )
            job_id = rows.new_id()
            rows.insert_job(connection, job_id, name, definition_hash, request, key)
            if answer:
                rows.succeed(connection, job_id, answer)
                rows.activate(connection, job_id)
            return rows.read_job(connection, job_id)

    def with_key(self, name: str, key: str | None) -> JobRecord | None:
        with self._database.reading() as connection:
            return _with_key(connection, name, key)

    def get(self, job_id: str) -> JobRecord:
        with self._database.reading() as connection:
            return rows.read_job(connection, job_id)

    def of(self, name: str) -> list[JobRecord]:
        with self._database.reading() as connection:
            rows.current_hash(connection, name)
            return rows.read_jobs(connection, rows.owned_by(name), MAX_LISTED)

    def counts(self) -> dict[str, int]:
        query = select(calibrations.c.status, func.count()).group_by(calibrations.c.status)
        with self._database.reading() as connection:
            found = dict(connection.execute(query).all())
        return {status: found.get(status, 0) for status in get_args(Status)}

    def cancel(self, job_id: str) -> JobRecord:
        with self._database.writing() as connection:
            job = rows.read_job(connection, job_id)
            rows.cancel_jobs(connection, calibrations.c.id == job.id, None)
            return rows.read_job(connection, job.id)

    def activate(self, name: str, job_id: str) -> None:
        with self._database.writing() as connection:
            definition_hash, job = rows.current_hash(connection, name), rows.read_job(connection, job_id)
            if not rows.read_jobs(connection, rows.owned_by(name) & (calibrations.c.id == job.id)):
                raise ConflictError(f"Calibration {job.id} is not one of {name!r}. Choose one from its list.")
            if job.status != "succeeded":
                raise ConflictError(f"Calibration {job.id} is {job.status}. Choose one that has succeeded.")
            if job.definition_hash != definition_hash:
                raise ConflictError(
                    f"Calibration {job.id} was made for another definition of {name!r}. "
                    "Put that definition back, or calibrate this one."
                )
            rows.activate(connection, job.id)

    def with_trials(self, name: str, definition_hash: str) -> dict[str, str]:
        """The requests, by id and newest first, of the simulations whose trials are still kept."""
        query = (
            select(calibrations.c.id, calibrations.c.request)
            .join(kept_trials)
            .where(rows.owned_by(name), calibrations.c.definition_hash == definition_hash)
            .order_by(calibrations.c.sequence.desc())
        )
        with self._database.reading() as connection:
            return dict(connection.execute(query).all())

    def trials(self, trials_id: str) -> bytes | None:
        with self._database.reading() as connection:
            kept: bytes | None = connection.scalar(
                select(kept_trials.c.trials).where(kept_trials.c.id == trials_id)
            )
        return kept


def _with_key(connection: Connection, name: str, key: str | None) -> JobRecord | None:
    if key is None:
        return None
    found = rows.read_jobs(connection, rows.owned_by(name) & (calibrations.c.idempotency_key == key))
    return found[0] if found else None
