"""What the commands that work on the database share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from jodest.service import Service

DataDir = Annotated[
    Path | None,
    typer.Option(help="Where the database is kept. (JODEST_DATA_DIR)", show_default="~/.local/share/jodest"),
]


@contextlib.contextmanager
def opened_service(**options: Any) -> Iterator["Service"]:
    """A service that loads only the detectors asked for. A server may be using the same database."""
    from jodest.core import JodestError
    from jodest.service import DatabaseUnavailableError, Service
    from jodest.service.settings import Settings

    # Unlike a replica, a person at a terminal would rather hear at once that the database is down.
    service = Service(Settings.load(database_wait_s=0, **options))
    try:
        service.open()
        yield service
    except DatabaseUnavailableError as error:
        raise JodestError(f"The database is unavailable: {error.reason}.") from None
    finally:
        service.close()
