"""Connections and transactions, alike on SQLite and PostgreSQL."""

import contextlib
import logging
import shutil
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url, text

from jodest.core import InvalidInputError
from jodest.service.store.errors import DatabaseUnavailableError

_log = logging.getLogger(__name__)
_PATIENCE_S = 30
_POSTGRES_DISK_FULL = "53100"  # The SQLSTATE `disk_full`.
_JOURNAL_BYTES = 2**16  # With less room than this, SQLite cannot even begin its journal.
_WRITE_LOCK = int.from_bytes(b"jodest")
# A server that vanishes without closing its sockets is noticed in seconds, not after TCP's two hours.
_POSTGRES_OPTIONS = {
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "15000",
    "application_name": "jodest",
}
# A replica that freezes inside a transaction loses the lock before the others give up waiting for it.
_POSTGRES_LOCK = text(
    f"SELECT set_config('lock_timeout', '{_PATIENCE_S}s', true),"
    f" set_config('idle_in_transaction_session_timeout', '{_PATIENCE_S - 10}s', true),"
    f" pg_advisory_xact_lock({_WRITE_LOCK})"
)
_URL_HELP = (
    "JODEST_DATABASE_URL must look like postgresql://user:password@host/database or sqlite:////path/file"
)


class Database:
    """Writers take turns, across all processes, so no check-then-write in the store can race."""

    def __init__(self, url: str | URL) -> None:
        try:
            self.url = make_url(url)
        except (exc.ArgumentError, ValueError):
            raise InvalidInputError(f"{_URL_HELP}.") from None
        self.disk_full = False
        """Whether the latest write failed for lack of space."""
        self._write_fault: str | None = None
        backend = self.url.get_backend_name()
        self.is_sqlite = backend == "sqlite"
        if self.is_sqlite and self.url.database not in (None, "", ":memory:"):
            self._engine = _sqlite_engine(self.url)
        elif backend in ("postgresql", "postgres"):
            self._engine = _postgres_engine(self.url)
        else:
            raise InvalidInputError(f"{_URL_HELP}; no other database is supported.")

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """A transaction that sees one snapshot."""
        with self._transaction() as connection:
            connection.exec_driver_sql(
                "BEGIN" if self.is_sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that holds the writers' lock."""
        try:
            with self._transaction() as connection:
                connection.execute(text("BEGIN IMMEDIATE") if self.is_sqlite else _POSTGRES_LOCK)
                yield connection
        except DatabaseUnavailableError as error:
            # A full disk fails writes alone, so nothing else would tell of it.
            if error.reason != self._write_fault:
                _log.error("Cannot write to the database: %s", error.reason)
            self._write_fault, self.disk_full = error.reason, error.disk_full
            raise
        self._write_fault, self.disk_full = None, False

    def close(self) -> None:
        """Closes every pooled connection."""
        self._engine.dispose()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except exc.IntegrityError:
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = getattr(error, "orig", error)
            reason = str(cause).strip().partition("\n")[0]
            raise DatabaseUnavailableError(reason, disk_full=self._is_out_of_space(cause)) from error

    def _is_out_of_space(self, cause: object) -> bool:
        if not self.is_sqlite:
            return getattr(cause, "sqlstate", None) == _POSTGRES_DISK_FULL
        if getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            return True
        # A journal that cannot be created is reported as an I/O error, or as a file that does not open.
        with contextlib.suppress(OSError):
            return shutil.disk_usage(Path(str(self.url.database)).parent).free < _JOURNAL_BYTES
        return False


def now(connection: Connection) -> float:
    """The one clock that all replicas share."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").scalar_one())


def _sqlite_engine(url: URL) -> Engine:
    # The rollback journal stays on: before SQLite 3.51.3, write-ahead logging has a race that corrupts.
    # The driver's own transactions are off, because it cannot begin one with IMMEDIATE.
    engine = create_engine(
        url.set(drivername="sqlite"),
        connect_args={"timeout": _PATIENCE_S, "isolation_level": None},
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def enforce_foreign_keys(connection: Any, _: Any) -> None:
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def _postgres_engine(url: URL) -> Engine:
    url = url.set(drivername="postgresql+psycopg", query={**_POSTGRES_OPTIONS, **url.query})
    try:
        return create_engine(url, pool_pre_ping=True, isolation_level="READ COMMITTED", hide_parameters=True)
    except ImportError:
        raise InvalidInputError("PostgreSQL needs a driver. Install Jodest's `postgres` extra.") from None
