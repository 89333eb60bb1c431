"""The `jodest` command. Each command imports its heavy modules when it runs, so `--help` is instant."""

import atexit
import gc
from typing import Annotated

import typer

from jodest._version import __version__
from jodest.cli.calibrate import calibrate
from jodest.cli.detect import detect
from jodest.cli.export import export
from jodest.cli.import_ import import_
from jodest.cli.list_ import list_
from jodest.cli.reproduce import reproduce
from jodest.cli.serve import serve
from jodest.cli.simulate import simulate

app = typer.Typer(
    help="Joint detection and estimation at a known false-alarm rate.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich help shows every flag as if it took a <bool>.
)
app.command("list")(list_)
app.command()(detect)
app.command()(simulate)
app.command()(calibrate)
app.command()(export)
app.command("import")(import_)
app.command()(serve)
app.command()(reproduce)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jodest {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """The entry point. An error that names its cause is shown as one line."""
    # On its way out Python would search all of numba's objects for cycles, which is a tenth of a short run.
    atexit.register(gc.freeze)
    try:
        app()
    except Exception as error:
        from jodest.core import JodestError  # Brings in NumPy, which `--help` can do without.

        if not isinstance(error, JodestError):
            raise
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None
