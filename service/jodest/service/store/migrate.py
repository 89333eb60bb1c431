"""Brings a database to this release's schema."""

from pathlib import Path

from sqlalchemy import Connection, inspect

from jodest.service.store.database import Database
from jodest.service.store.errors import ConflictError

REVISION = "0001"
SCRIPTS = Path(__file__).with_name("migrations")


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
