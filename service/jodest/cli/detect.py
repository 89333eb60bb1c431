"""`jodest detect`."""

import gc
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jodest.cli.stored import DataDir

_SAMPLES, _TABLES = "Receiver samples and arrays", "CSV (only needed where a file can be read in two ways)"


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def detect(
    detector: Annotated[
        str,
        typer.Argument(help="A built-in or stored detector, such as series, or a file from `jodest export`."),
    ],
    files: Annotated[
        list[Path],
        typer.Argument(
            help="CSV, JSON, .npy, MATLAB, SigMF, WAV or raw IQ; - is standard input.", readable=False
        ),
    ],
    plot: Annotated[
        Path | None, typer.Option(help="Draw the strongest result in this .png, .svg or .pdf file.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write JSON Lines to this file.")
    ] = None,
    as_json: Annotated[
        bool | None,
        typer.Option("--json/--text", help="JSON Lines, or plain words.", show_default="words on a terminal"),
    ] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Add the posterior to the JSON.")] = False,
    data_dir: DataDir = None,
    max_unpacked_bytes: Annotated[
        int,
        typer.Option(
            envvar="JODEST_MAX_UNPACKED_BYTES",
            show_envvar=False,
            show_default="4 GiB",
            help="The most memory that one file may unpack to.",
        ),
    ] = 4 * 2**30,
    datatype: Annotated[
        str | None, _option(_SAMPLES, "Of raw IQ, such as ci16_le or cf32_le.", "TYPE")
    ] = None,
    layout: Annotated[
        Literal["interleaved", "planar", "per_receiver"] | None,
        _option(_SAMPLES, "Of raw IQ: interleaved (the default), planar or per_receiver.", "LAYOUT"),
    ] = None,
    variable: Annotated[str | None, _option(_SAMPLES, "The array in a MATLAB or .npz file.", "NAME")] = None,
    column: Annotated[
        list[str] | None,
        _option(_TABLES, "The values, by name or position from 1. Repeat it for more.", "NAME"),
    ] = None,
    time_column: Annotated[str | None, _option(_TABLES, "The timestamps, or none.", "NAME")] = None,
    header: Annotated[
        Literal["true", "false"] | None, _option(_TABLES, "Whether a row names the columns.")
    ] = None,
    encoding: Annotated[str | None, _option(_TABLES, "Such as cp1251 or shift_jis.", "NAME")] = None,
    delimiter: Annotated[
        Literal["comma", "semicolon", "tab", "pipe", "space", "none"] | None,
        _option(_TABLES, "comma, semicolon, tab, pipe, space or none.", "NAME"),
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _option(_TABLES, "The decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _option(_TABLES, "How to read 01/02/03.")
    ] = None,
    row_order: Annotated[
        Literal["time", "file"] | None, _option(_TABLES, "Sort the rows by time, or keep them as they stand.")
    ] = None,
) -> None:
    """Detect and estimate in files, with no server. Try: jodest detect series data.csv"""
    given = locals().copy()
    gc.set_threshold(100_000)  # By default, a long table's rows are searched for cycles again and again.

    from jodest.cli.detecting import Request, run
    from jodest.core import JodestError
    from jodest.io import Caps, Options

    options = Options.model_validate({name: given[name] for name in Options.model_fields if given[name]})
    request = Request(
        detector, files, options, Caps(max_unpacked_bytes), data_dir, output, plot, as_json, posterior
    )
    try:
        run(request)
    except JodestError as error:
        raise JodestError(as_flags(str(error))) from None


def as_flags(message: str) -> str:
    """The readers name their options as a query does: `date_order=dmy` is --date-order dmy here."""
    return re.sub(
        r"`([a-z_]+)=([\w-]+)`", lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message
    )
