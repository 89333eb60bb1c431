"""The executors' interface, and the simplest of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol, TypeAlias

from jodest.calibration.chunks import Chunk, Recipe, Simulator
from jodest.core import JodestError, Model, Trials

HEARTBEAT_S = 0.2

Runner: TypeAlias = Callable[[Sequence[Chunk]], Iterator[Trials | None]]
"""Yields each chunk's trials in order, and None every `HEARTBEAT_S` while it waits for them."""


class ExecutorError(JodestError):
    """The trials could not be run. The request itself may be sound."""


class Executor(Protocol):
    def open(self, recipe: Recipe, model: Model) -> AbstractContextManager[Runner]:
        """Takes what one calibration needs. Leaving the context stops any work in hand."""
        ...


class InlineExecutor:
    """Runs in the calling thread."""

    def open(self, recipe: Recipe, model: Model) -> AbstractContextManager[Runner]:
        simulator = Simulator(model)
        return nullcontext(lambda chunks: map(simulator.run, chunks))
