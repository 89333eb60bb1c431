"""Walks the files of `jodest detect`, one frame or series at a time."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jodest import plot
from jodest.cli.detect import as_flags
from jodest.cli.reporting import JsonLines, Progress, Words, note
from jodest.core import InvalidInputError
from jodest.io import Caps, Item, Items, Options, open_paths
from jodest.io.read import STDIN
from jodest.io.sources import naming
from jodest.io.types import counted
from jodest.service import Detector, load_detector
from jodest.service.settings import Settings


@dataclass(frozen=True, slots=True)
class Request:
    detector: str
    files: list[Path]
    options: Options
    caps: Caps
    data_dir: Path | None
    output: Path | None
    plot: Path | None
    as_json: bool | None
    posterior: bool


def run(request: Request) -> None:
    try:
        _check_paths(request)
        _run(request)
    except BrokenPipeError:
        raise  # The reader, such as `head`, has what it wanted; Typer ends quietly.
    except OSError as error:
        raise InvalidInputError(f"{error.filename or 'A file'}: {error.strerror or error}.") from None


def _check_paths(request: Request) -> None:
    """Before the work, which may be long."""
    inputs = [file for file in request.files if file != Path("-")]
    if Path(request.detector).suffix and inputs and not (inputs[-1].suffix or inputs[-1].exists()):
        raise InvalidInputError(
            f"There is no file {inputs[-1]}. The detector comes first, and then the files."
        )
    for file in inputs:
        file.stat()
        if file.is_dir():
            raise InvalidInputError(f"{file} is a folder. Name the files in it, as in {file / '*'}.")
    if request.plot:
        plot.require_matplotlib()
        if request.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InvalidInputError(f"Expected --plot to end in .png, .svg or .pdf; got {request.plot.name}.")
    for target in filter(None, (request.output, request.plot)):
        if not target.parent.is_dir():
            raise InvalidInputError(f"Cannot write {target}: there is no folder {target.parent}.")
        if target.exists() and any(
            map(target.samefile, filter(Path.exists, [*inputs, Path(request.detector)]))
        ):
            raise InvalidInputError(f"{target} is one of the files to read. Write to another.")


def _run(request: Request) -> None:
    detector = load_detector(request.detector, Settings.load(data_dir=request.data_dir))
    detector.require_calibration()
    in_words = sys.stdout.isatty() if request.as_json is None else not request.as_json
    strongest: tuple[dict[str, Any], Item, str] | None = None
    with ExitStack() as stack:
        reports: list[JsonLines | Words] = []
        if request.output or not in_words:
            reports.append(stack.enter_context(JsonLines(request.output)))
        if in_words:
            reports.append(stack.enter_context(Words(detector)))
        json_on_terminal = not (in_words or request.output) and sys.stdout.isatty()
        progress = stack.enter_context(Progress(hidden=json_on_terminal))

        for result, item, name in _results(detector, request, progress):
            for report in reports:
                report.add(result, item)
            if strongest is None or result["log_likelihood_ratio"] > strongest[0]["log_likelihood_ratio"]:
                strongest = result, item, name
    if strongest is None:
        raise InvalidInputError("The files hold no frame or series.")
    if request.plot:
        result, item, name = strongest
        caption = " · ".join([Path(name).name, *Words(detector).names(result)["file" in result :]])
        plot.save(detector.figure(item, caption=caption), request.plot)
        note(f"Drew {request.plot}.")


def _results(
    detector: Detector, request: Request, progress: Progress
) -> Iterator[tuple[dict[str, Any], Item, str]]:
    recordings = open_paths(request.files, detector.model, request.options, request.caps)
    noun = "frame" if detector.model.data_kind == "iq" else "series"
    for items in recordings:
        # An archive may hold several recordings too.
        is_named = len(request.files) > 1 or items.name not in (request.files[0].as_posix(), STDIN)
        for index in progress.through(items):
            with naming(items.name if items.count == 1 else f"{items.name}, {noun} {index}"):
                item = items.get(index)
                result = detector.decider.answer(item, posterior=request.posterior)
            _label(result, item, index if items.count > 1 else None, items.name if is_named else None)
            yield result, item, items.name
        _note_leftover(items)


def _label(result: dict[str, Any], item: Item, index: int | None, file: str | None) -> None:
    for warning in result["warnings"]:
        warning["message"] = as_flags(warning["message"])
    labels = {
        "file": file and file.encode(errors="replace").decode(),
        "frame_id": index if item.frame_id is None else item.frame_id,
        "frame_time": item.frame_time,
    }
    result.update((name, label) for name, label in labels.items() if label is not None)


def _note_leftover(items: Items) -> None:
    if items.leftover:
        note(
            f"Warning: {items.name}: {counted(items.leftover, 'sample')} outside the "
            f"{counted(items.count, 'whole frame')} went unread. The recording is truncated, or was stopped "
            "in the middle of a frame."
        )
