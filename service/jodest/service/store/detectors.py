"""Definitions, and which calibration is active for each."""

from sqlalchemy import Connection, delete, func, insert, select, update

from jodest.service.store import rows
from jodest.service.store.database import Database
from jodest.service.store.errors import ConflictError, StaleError, TooManyError
from jodest.service.store.records import DefinitionRecord, DetectorRecord, Outcome, State
from jodest.service.store.tables import backgrounds, calibrations, detectors, kept_trials


class DetectorStore:
    """The stored detectors."""

    def __init__(self, database: Database, max_detectors: int) -> None:
        self._database, self._max_detectors = database, max_detectors

    def states(self) -> dict[str, State]:
        """What each detector is now, by name."""
        query = select(detectors.c.name, detectors.c.definition_hash, detectors.c.calibration_id)
        with self._database.reading() as connection:
            return {name: State(*state) for name, *state in connection.execute(query)}

    def load(self, name: str, *, with_background: bool = True) -> DetectorRecord | None:
        """The definition with its active calibration. The background can be large, so it may be left out."""
        with self._database.reading() as connection:
            row = connection.execute(select(detectors).where(detectors.c.name == name)).first()
            if row is None:
                return None
            frames = select(backgrounds.c.frames).where(backgrounds.c.detector == name)
            background = connection.scalar(frames) if with_background else None
            active = rows.read_job(connection, row.calibration_id) if row.calibration_id else None
        stored = DefinitionRecord(row.definition, row.definition_hash, background)
        return DetectorRecord(name, row.builtin, stored, active)

    def check_room(self) -> None:
        """Refuses a new detector before the work of building it."""
        with self._database.reading() as connection:
            self._check_room(connection)

    def save(
        self, name: str, new: DefinitionRecord, replacing: str | None, imported: Outcome | None = None
    ) -> bool:
        """Returns whether the detector is new. `replacing` is the hash that the caller last saw, if any."""
        with self._database.writing() as connection:
            row = connection.execute(select(detectors).where(detectors.c.name == name)).first()
            held = row.definition_hash if row else None
            if held != new.definition_hash:
                if held != replacing:
                    raise StaleError(name)
                if row is None:
                    self._check_room(connection)
                elif row.builtin:
                    raise builtin_conflict(name)
                _write_definition(connection, name, new, builtin=False, exists=row is not None)
            if imported:
                _adopt(connection, name, new.definition_hash, imported)
            return row is None

    def delete(self, name: str) -> None:
        """Cancels the detector's jobs too. They stay readable by id."""
        with self._database.writing() as connection:
            rows.current_hash(connection, name)
            gone = connection.execute(delete(detectors).where(detectors.c.name == name, ~detectors.c.builtin))
            if not gone.rowcount:
                raise builtin_conflict(name)
            owned = rows.owned_by(name)
            rows.cancel_jobs(connection, owned, "The detector was deleted.")
            ids = select(calibrations.c.id).where(owned)
            connection.execute(delete(kept_trials).where(kept_trials.c.id.in_(ids)))
            connection.execute(update(calibrations).where(owned).values(orphaned=True))

    def install_builtin(self, name: str, new: DefinitionRecord, job_id: str, bundled: Outcome) -> None:
        """Stores what this release ships. A user's own calibration, or own detector of that name, stays."""
        with self._database.writing() as connection:
            row = connection.execute(select(detectors).where(detectors.c.name == name)).first()
            if row is not None and not row.builtin:
                return
            changed = row is None or row.definition_hash != new.definition_hash
            if changed:
                _write_definition(connection, name, new, builtin=True, exists=row is not None)
            if not rows.read_jobs(connection, calibrations.c.id == job_id):
                rows.insert_job(connection, job_id, name, new.definition_hash, bundled.request)
                rows.succeed(connection, job_id, bundled)
            active = None if changed or row is None else rows.read_job(connection, row.calibration_id)
            if active is None or (active.origin == "shipped" and active.id != job_id):
                rows.activate(connection, job_id)

    def _check_room(self, connection: Connection) -> None:
        count = connection.execute(select(func.count()).where(~detectors.c.builtin)).scalar_one()
        if count >= self._max_detectors:
            raise TooManyError(
                f"This service holds at most {self._max_detectors} detectors besides the built-in ones. "
                "Delete one, or raise JODEST_MAX_DETECTORS."
            )


def builtin_conflict(name: str) -> ConflictError:
    """The refusal to change a built-in detector."""
    return ConflictError(
        f"{name!r} is built in: it can be recalibrated, but not changed or deleted. Use another name."
    )


def _write_definition(
    connection: Connection, name: str, new: DefinitionRecord, *, builtin: bool, exists: bool
) -> None:
    values = {"definition": new.definition, "definition_hash": new.definition_hash, "calibration_id": None}
    if exists:
        connection.execute(update(detectors).where(detectors.c.name == name).values(values))
        connection.execute(delete(backgrounds).where(backgrounds.c.detector == name))
        rows.cancel_jobs(connection, rows.owned_by(name), "The detector's definition changed.")
    else:
        connection.execute(insert(detectors).values(name=name, builtin=builtin, **values))
    if new.background is not None:
        connection.execute(insert(backgrounds).values(detector=name, frames=new.background))


def _adopt(connection: Connection, name: str, definition_hash: str, imported: Outcome) -> None:
    """Importing the same file twice adds one calibration, not two."""
    same = rows.owned_by(name) & (calibrations.c.calibration == imported.calibration)
    if known := rows.read_jobs(connection, same):
        job_id = known[0].id
    else:
        job_id = rows.new_id()
        rows.insert_job(connection, job_id, name, definition_hash, imported.request)
        rows.succeed(connection, job_id, imported)
    rows.activate(connection, job_id)
