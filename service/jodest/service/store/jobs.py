"""Calibration jobs: `JobStore` as users see them, and `JobQueue` as the processes that run them do."""

from collections.abc import Collection
from typing import Any, get_args

from sqlalchemy import Connection, case, func, select, update

from jodest.service.store import rows
from jodest.service.store.database import Database, now
from jodest.service.store.errors import ConflictError, StaleError, TooManyError
from jodest.service.store.records import UNFINISHED, Claim, JobRecord, Outcome, Status
from jodest.service.store.tables import calibrations, kept_trials

MAX_LISTED = 200
MAX_ATTEMPTS = 8
_GAVE_UP = (
    f"The process that ran this job died {MAX_ATTEMPTS} times, perhaps for lack of memory. "
    "See the server's log, or ask for fewer trials."
)
# Starts the idempotency key of a job that replaces an outdated calibration. No user's key holds a tab.
_RECALIBRATION = "recalibration\t"


class JobStore:
    """Submits, reads, cancels and reactivates jobs."""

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
        """The job that this idempotency key started, if any."""
        with self._database.reading() as connection:
            return _with_key(connection, name, key)

    def get(self, job_id: str) -> JobRecord:
        """Raises `NotFoundError` for an unknown id."""
        with self._database.reading() as connection:
            return rows.read_job(connection, job_id)

    def of(self, name: str) -> list[JobRecord]:
        """A detector's jobs, newest first."""
        with self._database.reading() as connection:
            rows.current_hash(connection, name)
            return rows.read_jobs(connection, rows.owned_by(name), MAX_LISTED)

    def counts(self) -> dict[str, int]:
        """How many jobs have each status."""
        query = select(calibrations.c.status, func.count()).group_by(calibrations.c.status)
        with self._database.reading() as connection:
            found = dict(connection.execute(query).all())
        return {status: found.get(status, 0) for status in get_args(Status)}

    def cancel(self, job_id: str) -> JobRecord:
        """Cancels a job that is unfinished, and returns it as it then is."""
        with self._database.writing() as connection:
            job = rows.read_job(connection, job_id)
            rows.cancel_jobs(connection, calibrations.c.id == job.id, None)
            return rows.read_job(connection, job.id)

    def activate(self, name: str, job_id: str) -> None:
        """Makes one of a detector's finished calibrations the active one."""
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
        """The cached trials, or None where they have been dropped."""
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


class JobQueue:
    """A runner holds a job on a lease, and loses it by falling silent."""

    def __init__(self, database: Database, lease_s: float) -> None:
        self._database, self._lease_s = database, lease_s

    def claim(self, runnable: Collection[tuple[str, str]]) -> Claim | None:
        """The oldest job that waits, or whose owner is gone, for one of these (name, definition hash)."""
        with self._database.reading() as connection:  # Nearly every poll ends here, with no lock taken.
            if _next(connection, runnable) is None:
                return None
        with self._database.writing() as connection:
            while row := _next(connection, runnable):
                if row.attempts < MAX_ATTEMPTS:
                    return self._lease(connection, row.id)
                connection.execute(
                    update(calibrations)
                    .where(calibrations.c.id == row.id)
                    .values(status="failed", error=_GAVE_UP, finished_at=now(connection), lease_token=None)
                )
        return None

    def has_users_job(self, runnable: Collection[tuple[str, str]]) -> bool:
        """Whether `claim` would give a job that a user asked for."""
        with self._database.reading() as connection:
            row = _next(connection, runnable)
            return row is not None and _replaced_by(connection, row.id) is None

    def claim_recalibration(self, outdated_id: str, statistic_version: int) -> Claim | None:
        """Starts a job that repeats the request of an active but outdated calibration.

        There is one such job ever, whichever process asks. If it succeeded earlier, it becomes active again.
        The job is claimed as it is made, so a replica of the older release does not take it.
        """
        key = f"{_RECALIBRATION}{outdated_id}\t{statistic_version}"
        with self._database.reading() as connection:
            name = (outdated := rows.read_job(connection, outdated_id)).detector
            if (earlier := _with_key(connection, name, key)) and earlier.status != "succeeded":
                return None
        with self._database.writing() as connection:
            unfinished = rows.owned_by(name) & calibrations.c.status.in_(UNFINISHED)
            if not rows.is_active(connection, outdated.id) or rows.read_jobs(connection, unfinished):
                return None
            if earlier := _with_key(connection, name, key):
                if earlier.status == "succeeded":
                    rows.activate(connection, earlier.id)
                return None
            job_id = rows.new_id()
            rows.insert_job(connection, job_id, name, outdated.definition_hash, outdated.request, key)
            return self._lease(connection, job_id)

    def _lease(self, connection: Connection, job_id: str) -> Claim:
        moment, token = now(connection), rows.new_id()
        connection.execute(
            update(calibrations)
            .where(calibrations.c.id == job_id)
            .values(
                status="running",
                attempts=calibrations.c.attempts + 1,
                lease_token=token,
                lease_until=moment + self._lease_s,
                started_at=func.coalesce(calibrations.c.started_at, moment),
            )
        )
        return Claim(rows.read_job(connection, job_id), token, _replaced_by(connection, job_id) is not None)

    def renew(self, claim: Claim, progress: float) -> bool:
        """Whether the claim still holds. Progress never falls, though a job taken over starts again."""
        furthest = case((calibrations.c.progress < progress, progress), else_=calibrations.c.progress)
        with self._database.writing() as connection:
            return _update(connection, claim, progress=furthest, lease_until=now(connection) + self._lease_s)

    def succeed(self, claim: Claim, outcome: Outcome) -> bool:
        """Stores the calibration and makes it active, together. False where the claim has lapsed."""
        with self._database.writing() as connection:
            if held := _update(connection, claim, lease_token=None):
                rows.succeed(connection, claim.job.id, outcome)
                if not _is_overtaken(connection, claim.job.id):
                    rows.activate(connection, claim.job.id)
            return held

    def fail(self, claim: Claim, message: str) -> bool:
        """Ends the job with this error. False where the claim has lapsed."""
        text = message.replace("\0", "").encode(errors="replace").decode()
        with self._database.writing() as connection:
            return _update(
                connection, claim, status="failed", error=text, finished_at=now(connection), lease_token=None
            )

    def release(self, claim: Claim, *, crashed: bool) -> bool:
        """Puts the job back. An orderly shutdown does not count against it."""
        attempts = calibrations.c.attempts - (0 if crashed else 1)
        with self._database.writing() as connection:
            return _update(connection, claim, status="queued", attempts=attempts, lease_token=None)


def _replaced_by(connection: Connection, job_id: str) -> str | None:
    """The id of the outdated calibration, if this job is a recalibration."""
    key = connection.scalar(select(calibrations.c.idempotency_key).where(calibrations.c.id == job_id)) or ""
    return key.split("\t")[1] if key.startswith(_RECALIBRATION) else None


def _is_overtaken(connection: Connection, job_id: str) -> bool:
    """Whether this is a recalibration, and a user has activated another calibration since it began."""
    outdated_id = _replaced_by(connection, job_id)
    return outdated_id is not None and not rows.is_active(connection, outdated_id)


def _update(connection: Connection, claim: Claim, **values: Any) -> bool:
    held = update(calibrations).where(
        calibrations.c.id == claim.job.id, calibrations.c.lease_token == claim.token
    )
    return connection.execute(held.values(values)).rowcount == 1


def _next(connection: Connection, runnable: Collection[tuple[str, str]]) -> Any:
    """A detector's jobs run one at a time and in order, so the last one asked for ends up active.

    Recalibrations come after every user's job.
    """
    columns = ("id", "detector", "definition_hash", "status", "lease_until", "attempts", "idempotency_key")
    unfinished = select(*calibrations.c[columns]).where(calibrations.c.status.in_(UNFINISHED))
    first_of: dict[str, Any] = {}
    in_order = connection.execute(unfinished.order_by(calibrations.c.sequence))
    for row in sorted(in_order, key=lambda row: (row.idempotency_key or "").startswith(_RECALIBRATION)):
        first_of.setdefault(row.detector, row)
    for row in first_of.values():
        if (row.detector, row.definition_hash) in runnable and (
            row.status == "queued" or row.lease_until < now(connection)
        ):
            return row
    return None
