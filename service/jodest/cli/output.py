"""Where the results of `jodest detect` go: JSON Lines, plain words, and a progress bar."""

import os
import shutil
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import orjson
import typer

from jodest.formatting import number, printable, resolved
from jodest.io import Item, Items
from jodest.summary import Json, brief, detections, subject

if TYPE_CHECKING:
    import rich.progress

_COLOURS = {"H0": None, "H1r": "green", "H1u": "yellow"}
_WIDEST = 100
_QUIET_S = 0.3
_REDRAW_S = 0.1


def note(message: str) -> None:
    """Tells the user something on standard error, apart from the results."""
    typer.echo(printable(message), file=sys.stderr)


class JsonLines(AbstractContextManager["JsonLines"]):
    """A file is opened with the first result, so that a run that fails at once leaves the old one whole."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._stack = path, ExitStack()
        self._file: IO[bytes] | None = None if path else sys.stdout.buffer

    def add(self, result: Json, item: Item) -> None:
        """Writes one line."""
        if self._file is None:
            assert self._path is not None
            self._file = self._stack.enter_context(self._path.open("wb"))
        self._file.write(orjson.dumps(result, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY))

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self._file:
                self._file.flush()


def names(result: Json, description: Json) -> list[str]:
    """What tells this result from the others of a run."""
    labels = {name: str(result[name]) for name in ("file", "frame_id", "frame_time") if name in result}
    if isinstance(result.get("frame_id"), int):
        labels["frame_id"] = (
            f"{'frame' if description['data_kind'] == 'iq' else 'series'} {result['frame_id']}"
        )
    return list(labels.values())


class Words(AbstractContextManager["Words"]):
    """One result is told in full. Of many, each detection gets a line, and a tally follows."""

    def __init__(self, description: Json) -> None:
        self._description = description
        self._is_series = description["data_kind"] == "series"
        self._first: tuple[Json, Item] | None = None
        self._decisions: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._messages: dict[str, str] = {}

    def add(self, result: Json, item: Item) -> None:
        """The first result waits, since its form depends on whether another follows."""
        if self._first is None:
            self._first = result, item
        else:
            if self._decisions.total() == 1:
                self._list(self._first[0])
            self._list(result)
        self._decisions[result["decision"]] += 1
        messages = {warning["code"]: warning["message"] for warning in result["warnings"]}
        self._warnings.update(messages.keys())
        self._messages = messages | self._messages

    def __exit__(self, failure: object, *_: object) -> None:
        if self._first is None or failure is BrokenPipeError:
            return
        counts, (thing, quantity) = self._decisions, subject(self._description)
        if counts.total() == 1:
            result, item = self._first
            headline, *reasons = result["summary"].split("\n")
            _say(headline, bold=True, fg=_COLOURS[result["decision"]])
            for line in [*reasons, "", *(f"  {name:<9} {fact}" for name, fact in self._facts(result, item))]:
                _say(line)
            warnings = [f"Warning: {warning['message']}" for warning in result["warnings"]]
        else:
            _say(
                f"{counts.total():,} {'series' if self._is_series else 'frames'}: {counts['H1r']:,} with a "
                f"{thing} (H1r), {counts['H1u']:,} with one whose {quantity} is in doubt (H1u), "
                f"{counts['H0']:,} with none (H0).",
                bold=True,
            )
            warnings = [
                f"Warning, on {count:,} of {counts.total():,}: {self._messages[code]}"
                for code, count in self._warnings.items()
            ]
        for warning in warnings:
            _say("")
            _say(warning, fg="yellow")

    def _list(self, result: Json) -> None:
        """A recording's empty frames get no line, since most frames are empty."""
        found = [(entry["decision"], brief(entry, self._description)) for entry in detections(result)]
        if not found and self._is_series:
            found = [("H0", f"No {subject(self._description).thing} found.")]
        for decision, words in found:
            # Through sys.stdout, which the progress bar takes over so that lines pass above it.
            print(_encodable("  ".join([*names(result, self._description), f"{decision:<3}", words])))

    def _facts(self, result: Json, item: Item) -> Iterator[tuple[str, str]]:
        if len(found := detections(result)) == 1:
            estimate = found[0]["estimate"]
            yield from (
                (side.title(), _parameters(estimate[side]))
                for side in ("before", "after")
                if estimate.get(side)
            )
        evidence = f"log L = {number(result['log_likelihood_ratio'], 4)}"
        if result["p_value"] is not None:
            evidence += f", p {'≤' if result.get('p_value_is_bound') else '='} {number(result['p_value'], 2)}"
        yield "Evidence", evidence
        yield "Data", self._data(item)

    def _data(self, item: Item) -> str:
        """What was read, so that a wrong column or date shows."""
        values, times = item.observation.values, item.observation.timestamps
        if not self._is_series:
            time = "" if item.frame_time is None else f", at {item.frame_time}"
            return " × ".join(map(str, values.shape)) + f" samples{time}"
        gaps = int(np.isnan(values.reshape(len(values), -1)).any(axis=1).sum())
        return (
            f"{len(values):,} values"
            + (f" of {item.quantity}" if item.quantity else "")
            + (f", {gaps:,} of them missing" if gaps else "")
            + (f", from {times[0]} to {times[-1]}" if times and None not in (times[0], times[-1]) else "")
        )


class Progress(AbstractContextManager["Progress"]):
    """A bar on standard error, where that is a terminal and a recording takes long enough to need one."""

    def __init__(self, hidden: bool) -> None:
        self._hidden = hidden or not sys.stderr.isatty()
        self._stack = ExitStack()

    def through(self, items: Items) -> Iterator[int]:
        """The indices of a recording's items."""
        bar, due = None, time.monotonic() + _QUIET_S
        with self._stack:
            for index in range(items.count):
                if not self._hidden and time.monotonic() > due:
                    bar = bar or self._started(items)
                    bar.update(bar.task_ids[0], completed=index)
                    due = time.monotonic() + _REDRAW_S
                yield index

    def _started(self, items: Items) -> "rich.progress.Progress":
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )
        bar.add_task(printable(items.name[-40:]), total=items.count)
        return self._stack.enter_context(bar)

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def _say(text: str, **style: Any) -> None:
    text = _encodable(text)
    if sys.stdout.isatty():
        text = textwrap.fill(text, min(shutil.get_terminal_size().columns, _WIDEST), break_on_hyphens=False)
    typer.secho(text, **({} if os.environ.get("NO_COLOR") else style))


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "replace").decode(encoding)


def _parameters(parameters: dict[str, Any]) -> str:
    """A mean of a billion may have moved by one, so it is given to a hundredth of the spread."""
    spread = float(np.min(parameters.get("std") or 0.0))
    texts = []
    for name, values in parameters.items():
        if values is not None and not (name == "slope" and values == 0):
            step = spread / 100 if name == "mean" else None
            parts = [
                resolved(value, step) if step else number(value, 4) for value in np.ravel(values).tolist()
            ]
            texts.append(f"{name} {' / '.join(parts)}")
    return ", ".join(texts)
