"""`jodest serve`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(help_text: str, variable: str, default: str, *names: str) -> Any:
    # The settings read the variable, so that it is checked in one place; here it is only named.
    return typer.Option(*names, help=f"{help_text} Default: {default}. (JODEST_{variable})")


def serve(
    host: Annotated[str | None, _option("The address to listen on.", "HOST", "127.0.0.1")] = None,
    port: Annotated[int | None, _option("The port; 0 takes a free one.", "PORT", "8000")] = None,
    data_dir: Annotated[
        Path | None, _option("Where the database is kept.", "DATA_DIR", "~/.local/share/jodest")
    ] = None,
    workers: Annotated[int | None, _option("Server processes.", "WORKERS", "1")] = None,
    root_path: Annotated[str | None, _option("A path prefix, such as /jodest.", "ROOT_PATH", "none")] = None,
    allow_no_keys: Annotated[
        bool | None,
        _option("Listen beyond loopback although no key is set.", "ALLOW_NO_KEYS", "off", "--allow-no-keys"),
    ] = None,
    log_level: Annotated[str | None, _option("debug, info, warning or error.", "LOG_LEVEL", "info")] = None,
    access_log: Annotated[bool | None, _option("Log every request.", "ACCESS_LOG", "on")] = None,
) -> None:
    """Run the HTTP service, with its console at / and its API reference at /docs.

    Secrets are variables only: JODEST_API_KEYS, JODEST_READ_ONLY_API_KEYS and JODEST_DATABASE_URL.
    """
    # Requests already run side by side, and BLAS's threads would multiply with ours. Read on import.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    from jodest.api import server
    from jodest.api.settings import ServerSettings

    server.serve(
        ServerSettings.load(
            host=host,
            port=port,
            data_dir=data_dir,
            workers=workers,
            root_path=root_path,
            allow_no_keys=allow_no_keys,
            log_level=log_level,
            access_log=access_log,
        )
    )
