"""The unit of work: a few trials with a seed of their own, which come out the same wherever they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from jodest.calibration.null_distribution import columns, joined
from jodest.calibration.sample_size import nulls_of
from jodest.core import InvalidInputError, Model, Trials

# Long enough to hide the cost of sending a chunk, and short enough to cancel at once.
_CHUNK_SECONDS = 0.2
_MOST_PER_CHUNK = 4096
# Simulated values in memory together.
_VALUES_AT_ONCE = 2**19
# A call for weighted trials sets up its proposal first, so those come in larger batches.
_TAIL_VALUES_AT_ONCE = 2**21


ModelFactory: TypeAlias = Callable[[], Model]
"""Builds the model. It is pickled, so that another process can build its own."""


class Draw(IntEnum):
    """The numbers enter the seeds, so they never change."""

    NULL = 0
    PRESENT = 1
    TAIL = 2
    RECORDED = 3


@dataclass(frozen=True, slots=True)
class Stream:
    """One endless sequence of independent trials."""

    stratum: int
    null: int
    draw: Draw
    held_out: bool = False


@dataclass(frozen=True, slots=True)
class Chunk:
    """`count` trials of a stream, seeded by their `index` in it."""

    stream: Stream
    index: int
    count: int
    seed: int
    alpha: float


def chunk_size(model: Model) -> int:
    """The trials in one chunk. It enters the seeds, so it comes from the model's stated cost."""
    return max(8, min(round(_CHUNK_SECONDS / model.trial_cost), _MOST_PER_CHUNK))


class Simulator:
    """Runs the chunks of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._nulls = [nulls_of(stratum) for stratum in model.strata()]

    def run(self, chunk: Chunk) -> Trials:
        """The chunk's trials, from its own seed."""
        stream = chunk.stream
        if stream.draw is Draw.RECORDED:
            return _checked(self._model.recorded_trials() or Trials(*np.empty((4, 0))))
        model = self._nulls[stream.stratum][stream.null]
        key = stream.stratum, stream.null, int(stream.draw), int(stream.held_out), chunk.index
        rng = np.random.default_rng(np.random.SeedSequence(chunk.seed, spawn_key=key))
        # A model that overrides `trials` may never form its observations, hence the floor.
        values = _TAIL_VALUES_AT_ONCE if stream.draw is Draw.TAIL else _VALUES_AT_ONCE
        at_once = max(values // math.prod(model.shape or (1,)), 32)
        counts = [min(at_once, chunk.count - start) for start in range(0, chunk.count, at_once)]
        if stream.draw is Draw.TAIL:
            return _checked(joined([model.tail_trials(rng, count, chunk.alpha) for count in counts]))
        return _checked(joined([model.trials(rng, count, stream.draw is Draw.PRESENT) for count in counts]))


def _checked(trials: Trials) -> Trials:
    for name, column in columns(trials).items():
        # A weight of zero is a fair answer, and its log is −∞.
        if not np.isfinite(np.maximum(column, 0) if name == "log_weight" else column).all():
            raise InvalidInputError(
                f"The model gave NaN or infinity for `{name}` on its own trials. Check the definition's "
                "units and signal strength."
            )
    return trials
