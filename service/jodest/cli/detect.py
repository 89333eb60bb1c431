"""`jodest detect`."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jodest.cli.options import (
    DataDir,
    Datatype,
    Layout,
    PulseLayout,
    Variable,
    as_flags,
    check_writable,
    option,
    worded_errors,
)

if TYPE_CHECKING:
    from jodest import Detector
    from jodest.cli.output import Progress
    from jodest.io import Item, Items

# By default, a long table's rows are searched for reference cycles again and again.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000


def detect(
    detector: Annotated[
        str,
        typer.Argument(help="A built-in or stored detector, such as series, or a file from `jodest export`."),
    ],
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Tables (CSV, Excel, Parquet, JSON) or recordings (.npy, MATLAB, SigMF, WAV, Touchstone, "
            "raw samples). The name - is standard input.",
            readable=False,
        ),
    ],
    max_detections: Annotated[
        int | None, option("N", "List up to this many targets or changes in each result.")
    ] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the strongest result in this .png, .svg or .pdf file.")
    ] = None,
    output: Annotated[Path | None, option("FILE", "Write JSON Lines to this file.", "--output", "-o")] = None,
    as_json: Annotated[
        bool | None,
        typer.Option(
            "--json/--text", help="Print JSON Lines, or plain words. By default a terminal gets words."
        ),
    ] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Add the posterior to the JSON.")] = False,
    data_dir: DataDir = None,
    max_unpacked_bytes: Annotated[
        int,
        typer.Option(
            envvar="JODEST_MAX_UNPACKED_BYTES",
            metavar="N",
            show_default=False,
            help="The most memory that one file may unpack to. By default it is 4 GiB.",
        ),
    ] = 4 * 2**30,
    datatype: Datatype = None,
    layout: Layout = None,
    pulse_layout: PulseLayout = None,
    variable: Variable = None,
    column: Annotated[
        list[str] | None, option("NAME", "A table's values, by name or position from 1. Repeat it for more.")
    ] = None,
    time_column: Annotated[str | None, option("NAME", "A table's timestamps, or none.")] = None,
    group_column: Annotated[
        str | None, option("NAME", "Split a long table into a series for each group.")
    ] = None,
    group: Annotated[str | None, option("LABEL", "Read only this group of a long table.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    header: Annotated[
        Literal["true", "false"] | None, option("true|false", "Whether a row names the columns.")
    ] = None,
    encoding: Annotated[
        str | None, option("NAME", "A text file's encoding, such as cp1251 or shift_jis.")
    ] = None,
    delimiter: Annotated[
        Literal["comma", "semicolon", "tab", "pipe", "space", "none"] | None,
        option("NAME", "What separates the columns: comma, semicolon, tab, pipe, space or none."),
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, option("point|comma", "The decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, option("dmy|mdy|ymd", "How to read 01/02/03.")
    ] = None,
    row_order: Annotated[
        Literal["time", "file"] | None,
        option("time|file", "Sort the rows by time, or keep them as they stand."),
    ] = None,
) -> None:
    """Detect and estimate in files, with no server. Try: jodest detect series data.csv"""
    given = locals().copy()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)

    from jodest.cli.output import JsonLines, Progress, Words, names, note
    from jodest.core import InvalidInputError
    from jodest.io import Caps, Options, open_paths
    from jodest.plot import save
    from jodest.service import load_detector
    from jodest.service.settings import Settings
    from jodest.validation import validated

    in_words = sys.stdout.isatty() if as_json is None else not as_json
    strongest: tuple[dict[str, Any], Item, str] | None = None
    with worded_errors():
        _check_paths(detector, files, output, plot)
        options = validated(Options, {name: given[name] for name in Options.model_fields if given.get(name)})
        loaded = load_detector(detector, Settings.load(data_dir=data_dir))
        description = loaded.decider.description
        recordings = open_paths(files, loaded.model, options, Caps(max_unpacked_bytes))
        with ExitStack() as stack:
            reports: list[JsonLines | Words] = []
            if output or not in_words:
                reports.append(stack.enter_context(JsonLines(output)))
            if in_words:
                reports.append(stack.enter_context(Words(description)))
            json_on_terminal = not (in_words or output) and sys.stdout.isatty()
            progress = stack.enter_context(Progress(hidden=json_on_terminal))
            for result, item, name in _results(
                loaded, recordings, files, progress, max_detections, posterior
            ):
                for report in reports:
                    report.add(result, item)
                if strongest is None or result["log_likelihood_ratio"] > strongest[0]["log_likelihood_ratio"]:
                    strongest = result, item, name
        if strongest is None:
            raise InvalidInputError("The files hold no frame or series.")
        if plot:
            result, item, name = strongest
            caption = " · ".join(names(result | {"file": Path(name).name}, description))
            save(loaded.figure(item, max_detections, caption), plot)
            note(f"Drew {plot}.")


def _check_paths(detector: str, files: list[Path], output: Path | None, plot: Path | None) -> None:
    """Before the work, which may be long."""
    from jodest.core import InvalidInputError
    from jodest.plot import require_matplotlib

    inputs = [file for file in files if file != Path("-")]
    if Path(detector).suffix and inputs and not (inputs[-1].suffix or inputs[-1].exists()):
        raise InvalidInputError(
            f"There is no file {inputs[-1]}. The detector comes first, and then the files."
        )
    for file in inputs:
        file.stat()
        if file.is_dir():
            raise InvalidInputError(f"{file} is a folder. Name the files in it, as in {file / '*'}.")
    if output:
        check_writable(output, "--output", [*inputs, Path(detector)])
    if plot:
        require_matplotlib()
        check_writable(plot, "--plot", [*inputs, Path(detector)], (".png", ".svg", ".pdf"))


def _results(
    detector: "Detector",
    recordings: Iterator["Items"],
    files: list[Path],
    progress: "Progress",
    max_detections: int | None,
    posterior: bool,
) -> Iterator[tuple[dict[str, Any], "Item", str]]:
    """One frame or series at a time, so that memory does not grow with a recording's length."""
    from jodest.cli.output import note
    from jodest.detection import check_max_detections
    from jodest.io import STDIN, counted, naming

    check_max_detections(detector.model, max_detections)
    noun = "frame" if detector.model.data_kind == "iq" else "series"
    for items in recordings:
        # An archive may hold several recordings too.
        is_named = len(files) > 1 or items.name not in (files[0].as_posix(), STDIN)
        for index in progress.through(items):
            with naming(items.name if items.count == 1 else f"{items.name}, {noun} {index}"):
                item = items.get(index)
                result = detector.decider.answer(item, max_detections=max_detections, posterior=posterior)
            for warning in result["warnings"]:
                warning["message"] = as_flags(warning["message"])
            if is_named and items.name:
                result["file"] = items.name.encode(errors="replace").decode()
            if items.count > 1:
                result.setdefault("frame_id", index)
            yield result, item, items.name
        if items.leftover:
            note(
                f"Warning: {items.name}: {counted(items.leftover, 'sample')} outside the "
                f"{counted(items.count, 'whole frame')} went unread. The recording is truncated, or was "
                "stopped in the middle of a frame."
            )
