"""The first contact with a database, where a fault is the operator's to mend."""

import logging
import threading
import time
from pathlib import Path

from sqlalchemy import URL

from jodest.core import JodestError
from jodest.service.store.database import Database
from jodest.service.store.errors import DatabaseUnavailableError
from jodest.service.store.files import SQLITE_FILE, is_file
from jodest.service.store.migrate import migrate, stored_revision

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
        if (database.is_sqlite and not is_file(_file(database))) or stored_revision(database) is None:
            return False
        migrate(database)
    except DatabaseUnavailableError as error:
        raise cannot_open(database, error.reason) from None
    return True


def _file(database: Database) -> Path:
    return Path(str(database.url.database))


def cannot_open(database: Database, reason: str) -> JodestError:
    if database.is_sqlite:
        return JodestError(
            f"Cannot open the database {_file(database)}: {reason}. "
            "Give a writable folder with --data-dir or JODEST_DATA_DIR."
        )
    return JodestError(f"Cannot open the database: {reason}. Check JODEST_DATABASE_URL and the server.")
