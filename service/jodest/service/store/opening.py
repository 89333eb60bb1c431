"""Opening a database and upgrading its schema. An error here is the operator's to fix."""

import logging
import os
import threading
import time
from pathlib import Path

from sqlalchemy import URL, Connection, inspect

from jodest.core import JodestError
from jodest.service.store.database import Database
from jodest.service.store.errors import ConflictError, DatabaseUnavailableError
from jodest.service.store.records import SQLITE_FILE

REVISION = "0001"
SCRIPTS = Path(__file__).with_name("migrations")

_log = logging.getLogger(__name__)
_RETRY_S = 0.5


def locate(url: str | None, data_dir: Path) -> Database:
    """Connects to nothing yet."""
    return Database(url or URL.create("sqlite", database=str(data_dir.absolute() / SQLITE_FILE)))


def prepare(database: Database, wait_s: float, stop: threading.Event) -> None:
    """Creates or upgrades the schema, waiting for a server that is itself still starting."""
    if database.is_sqlite:
        try:
            _file(database).parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_open(database, error.strerror or str(error)) from None
    deadline, told = time.monotonic() + (0 if database.is_sqlite else wait_s), None
    while True:
        try:
            return migrate(database)
        except DatabaseUnavailableError as error:
            if time.monotonic() >= deadline or stop.wait(_RETRY_S):
                raise cannot_open(database, error.reason) from None
            if error.reason != told:
                _log.warning("Waiting for the database: %s", told := error.reason)


def open_existing(database: Database) -> bool:
    """Whether anything was ever stored. It creates nothing, but does upgrade an older schema."""
    try:
        # `Path.is_file` would raise for a folder that may not be entered.
        is_missing = database.is_sqlite and not os.path.isfile(_file(database))  # noqa: PTH113
        if is_missing or stored_revision(database) is None:
            return False
        migrate(database)
    except DatabaseUnavailableError as error:
        raise cannot_open(database, error.reason) from None
    return True


def _file(database: Database) -> Path:
    return Path(str(database.url.database))


def cannot_open(database: Database, reason: str) -> JodestError:
    """The error that tells the operator which setting to check."""
    if database.is_sqlite:
        return JodestError(
            f"Cannot open the database {_file(database)}: {reason}. "
            "Give a writable folder with --data-dir or JODEST_DATA_DIR."
        )
    return JodestError(f"Cannot open the database: {reason}. Check JODEST_DATABASE_URL and the server.")


def stored_revision(database: Database) -> str | None:
    """None for an empty database."""
    with database.reading() as connection:
        return _revision(connection)


def migrate(database: Database) -> None:
    """Safe when replicas start together: the upgrade is one transaction under the writers' lock."""
    if stored_revision(database) == REVISION:
        return
    # Alembic takes longer to import than all the rest of a usual start.
    from alembic import command
    from alembic.config import Config

    with database.writing() as connection:
        _revision(connection)
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(SCRIPTS).replace("%", "%%"))
        command.upgrade(config, REVISION)


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    revision: str | None = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if revision is not None and revision > REVISION:
        raise ConflictError(
            f"The database has schema {revision}, but this release knows only up to {REVISION}. "
            "Upgrade Jodest, or use another database."
        )
    return revision
