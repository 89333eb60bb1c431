"""The `jodest` command. Each command imports its heavy modules when it runs, so `--help` is instant."""

import typer

from jodest.core.errors import JodestError

app = typer.Typer(
    help="Joint detection and estimation at a known false-alarm rate.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def main() -> None:
    try:
        app()
    except JodestError as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None
