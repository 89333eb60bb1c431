"""`jodest export`."""

from pathlib import Path
from typing import Annotated

import typer

from jodest.cli.options import DataDir, opened_service, option


def export(
    name: Annotated[str, typer.Argument(help="A stored or built-in detector.")],
    output: Annotated[
        Path | None, option("FILE", "The file to write. By default it is NAME.jodest.", "--output", "-o")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Write a detector, with its background and active calibration, to one file."""
    from jodest.core import InvalidInputError

    with opened_service(data_dir=data_dir) as service:
        content, calibrated = service.export(name), service.get(name).calibration is not None
    file = output or Path(f"{name}.jodest")
    try:
        file.write_bytes(content)
    except OSError as error:
        raise InvalidInputError(f"Cannot write {file}: {error.strerror}.") from None
    typer.echo(f"Wrote {name} to {file}{'' if calibrated else ', with no calibration'}.", err=True)
