"""Where the results of `jodest detect` go: JSON Lines, plain words, and a progress bar."""

import sys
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
from jodest.service import Detector
from jodest.summary import brief, subject, summarize

if TYPE_CHECKING:
    import rich.progress

_COLOURS = {"H0": "bold", "H1r": "bold green", "H1u": "bold yellow"}
_WIDEST = 100
_QUIET_S = 0.3


def note(message: str) -> None:
    typer.echo(printable(message), file=sys.stderr)


class JsonLines(AbstractContextManager["JsonLines"]):
    """A file is opened with the first result, so that a run that fails at once leaves the old one whole."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._stack = path, ExitStack()
        self._file: IO[bytes] | None = None if path else sys.stdout.buffer

    def add(self, result: dict[str, Any], item: Item) -> None:
        if self._file is None:
            assert self._path is not None
            self._file = self._stack.enter_context(self._path.open("wb"))
        self._file.write(orjson.dumps(result, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY))

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self._file:
                self._file.flush()


class Words(AbstractContextManager["Words"]):
    """One result is told in full. Of many, each detection gets a line, and a summary follows."""

    def __init__(self, detector: Detector) -> None:
        from rich.console import Console

        self._description = detector.describe()
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._console.width = min(self._console.width, _WIDEST)
        self._lists_all = detector.model.data_kind == "series"
        self._first: tuple[dict[str, Any], Item] | None = None
        self._decisions: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._messages: dict[str, str] = {}

    def add(self, result: dict[str, Any], item: Item) -> None:
        if self._first is None:
            self._first = result, item
        else:
            if self._decisions.total() == 1:
                self._line(self._first[0])
            self._line(result)
        self._decisions[result["decision"]] += 1
        for warning in result["warnings"]:
            self._warnings[warning["code"]] += 1
            self._messages.setdefault(warning["code"], warning["message"])

    def __exit__(self, failure: object, *_: object) -> None:
        if self._first is None or failure is BrokenPipeError:
            return
        count = self._decisions.total()
        if count == 1:
            result, item = self._first
            headline, *reasons = summarize(result, self._description).split("\n")
            self._print(headline, _COLOURS[result["decision"]])
            for line in [*reasons, ""]:
                self._print(line)
            for name, fact in self._facts(result, item):
                self._print(f"  {name:<9} {fact}")
            warnings = [f"Warning: {warning['message']}" for warning in result["warnings"]]
        else:
            self._print(self._tally(), "bold")
            warnings = [
                f"Warning, on {self._warnings[code]:,} of {count:,}: {message}"
                for code, message in self._messages.items()
            ]
        for warning in warnings:
            self._print("")
            self._print(warning, "yellow")

    def names(self, result: dict[str, Any]) -> list[str]:
        """What tells this result from the others."""
        names = {name: str(result[name]) for name in ("file", "frame_id", "frame_time") if name in result}
        if isinstance(result.get("frame_id"), int):
            names["frame_id"] = f"{'series' if self._lists_all else 'frame'} {result['frame_id']}"
        return list(names.values())

    def _line(self, result: dict[str, Any]) -> None:
        for entry in result.get("detections") or [result]:
            if entry["decision"] != "H0":
                found = brief(entry, self._description)
            elif self._lists_all:
                found = f"No {subject(self._description).thing} found."
            else:
                continue
            # Through sys.stdout, which the progress bar takes over so that lines pass above it.
            print(self._encodable("  ".join([*self.names(result), f"{entry['decision']:<3}", found])))

    def _tally(self) -> str:
        counts, (thing, quantity) = self._decisions, subject(self._description)
        return (
            f"{counts.total():,} {'series' if self._lists_all else 'frames'}: {counts['H1r']:,} with a "
            f"{thing} (H1r), {counts['H1u']:,} with one whose {quantity} is in doubt (H1u), "
            f"{counts['H0']:,} with none (H0)."
        )

    def _facts(self, result: dict[str, Any], item: Item) -> list[tuple[str, str]]:
        estimate = result["estimate"] or {}
        facts = [
            (side.title(), _parameters(estimate[side])) for side in ("before", "after") if estimate.get(side)
        ]
        evidence = f"log L = {number(result['log_likelihood_ratio'], 4)}"
        if result["p_value"] is not None:
            evidence += f", p-value {number(result['p_value'], 2)}"
        return [*facts, ("Evidence", evidence), ("Data", self._data(item))]

    def _data(self, item: Item) -> str:
        """What was read, so that a wrong column or date shows."""
        values, times = item.observation.values, item.observation.timestamps
        if not self._lists_all:
            time = "" if item.frame_time is None else f", at {item.frame_time}"
            return " × ".join(map(str, values.shape)) + f" samples{time}"
        gaps = int(np.isnan(values.reshape(len(values), -1)).any(axis=1).sum())
        return (
            f"{len(values):,} values"
            + (f" of {item.quantity}" if item.quantity else "")
            + (f", {gaps:,} of them missing" if gaps else "")
            + (f", from {times[0]} to {times[-1]}" if times and None not in (times[0], times[-1]) else "")
        )

    def _print(self, text: str, style: str | None = None) -> None:
        self._console.print(self._encodable(text), style=style, soft_wrap=not self._console.is_terminal)

    def _encodable(self, text: str) -> str:
        return printable(text).encode(self._console.encoding, "replace").decode(self._console.encoding)


class Progress(AbstractContextManager["Progress"]):
    """A bar on standard error, where that is a terminal and a recording takes long enough to need one."""

    def __init__(self, hidden: bool) -> None:
        self._hidden = hidden or not sys.stderr.isatty()
        self._stack = ExitStack()

    def through(self, items: Items) -> Iterator[int]:
        bar, due = None, time.monotonic() + _QUIET_S
        with self._stack:
            for index in range(items.count):
                if not self._hidden and time.monotonic() > due:
                    bar = bar or self._started(items)
                    bar.update(bar.task_ids[0], completed=index)
                    due = time.monotonic() + 0.1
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
