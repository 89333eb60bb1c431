"""`jodest export` and `jodest import`."""

from pathlib import Path
from typing import Annotated

import typer

from jodest.cli.stored import DataDir, opened_service


def export(
    name: Annotated[str, typer.Argument(help="A stored or built-in detector.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to write.", show_default="NAME.jodest")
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


def import_(
    file: Annotated[Path, typer.Argument(help="A file from `jodest export`.")],
    name: Annotated[
        str | None, typer.Option(help="The name to store it under.", show_default="its own")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace another detector of that name.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """Store an exported detector, ready to detect. A server on the same database picks it up."""
    from jodest.definition import read_file

    content = read_file(file)
    with opened_service(data_dir=data_dir) as service:
        detector, _ = service.import_(name, content, replace)
    state = f"calibration {detector.calibration_id}" if detector.calibration else "no calibration"
    typer.echo(f"Imported {detector.name}, with {state}.", err=True)
