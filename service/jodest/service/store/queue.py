"""Jobs as runners see them. A runner holds a job on a lease, and loses it by falling silent."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, case, func, select, update

from jodest.service.store import rows
from jodest.service.store.database import Database, now
from jodest.service.store.records import UNFINISHED, Claim, Outcome
from jodest.service.store.tables import calibrations

MAX_ATTEMPTS = 8
_GAVE_UP = (
    f"The process that ran this job died {MAX_ATTEMPTS} times, perhaps for lack of memory. "
    "See the server's log, or ask for fewer trials."
)


class JobQueue:
    def __init__(self, database: Database, lease_s: float) -> None:
        self._database, self._lease_s = database, lease_s

    def claim(self, runnable: Collection[tuple[str, str]]) -> Claim | None:
        """The oldest job that waits, or whose owner is gone, for one of these (name, definition hash)."""
        with self._database.reading() as connection:  # Nearly every poll ends here, with no lock taken.
            if _next(connection, runnable) is None:
                return None
        with self._database.writing() as connection:
            while row := _next(connection, runnable):
                moment, token = now(connection), rows.new_id()
                job = update(calibrations).where(calibrations.c.id == row.id)
                if row.attempts >= MAX_ATTEMPTS:
                    connection.execute(
                        job.values(status="failed", error=_GAVE_UP, finished_at=moment, lease_token=None)
                    )
                    continue
                connection.execute(
                    job.values(
                        status="running",
                        attempts=row.attempts + 1,
                        lease_token=token,
                        lease_until=moment + self._lease_s,
                        started_at=func.coalesce(calibrations.c.started_at, moment),
                    )
                )
                return Claim(rows.read_job(connection, row.id), token)
        return None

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
                rows.activate(connection, claim.job.id)
            return held

    def fail(self, claim: Claim, message: str) -> bool:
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


def _update(connection: Connection, claim: Claim, **values: Any) -> bool:
    held = update(calibrations).where(
        calibrations.c.id == claim.job.id, calibrations.c.lease_token == claim.token
    )
    return connection.execute(held.values(values)).rowcount == 1


def _next(connection: Connection, runnable: Collection[tuple[str, str]]) -> Any:
    """A detector's jobs run one at a time and in order, so the last one asked for ends up active."""
    columns = ("id", "detector", "definition_hash", "status", "lease_until", "attempts")
    unfinished = select(*calibrations.c[columns]).where(calibrations.c.status.in_(UNFINISHED))
    first_of: dict[str, Any] = {}
    for row in connection.execute(unfinished.order_by(calibrations.c.sequence)):
        first_of.setdefault(row.detector, row)
    for row in first_of.values():
        if (row.detector, row.definition_hash) in runnable and (
            row.status == "queued" or row.lease_until < now(connection)
        ):
            return row
    return None
