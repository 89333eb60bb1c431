"""`jodest import`."""

from pathlib import Path
from typing import Annotated

import typer

from jodest.cli.options import DataDir, opened_service, option


def import_(
    file: Annotated[Path, typer.Argument(help="A file from `jodest export` or the library's `save`.")],
    name: Annotated[
        str | None, option("NAME", "The name to store it under. By default it keeps its own.")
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
