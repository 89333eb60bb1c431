"""The unit of work: a few trials with a seed of their own, which come out the same wherever they run."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from jodest.calibration.nulls import columns, joined
from jodest.calibration.plan import nulls_of
from jodest.core import Array, Cost, InvalidInputError, Model, Trials
from jodest.schema import ModelSpec

_CHUNK_SECONDS = 0.2
_MOST_PER_CHUNK = 4096
_VALUES_AT_ONCE = 2**19
# A call for weighted trials sets up its proposal first, so those come in larger batches.
_TAIL_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, slots=True)
class Recipe:
    """All that another process needs to build a model."""

    spec: ModelSpec
    cost: Cost
    background: Array | None = None

    def build(self) -> Model:
        return self.spec.build(self.cost, self.background)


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
    stream: Stream
    index: int
    count: int
    seed: int
    alpha: float


def chunk_size(model: Model) -> int:
    return max(8, min(round(_CHUNK_SECONDS / model.trial_cost), _MOST_PER_CHUNK))


class Simulator:
    """Runs the chunks of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._laws = [nulls_of(stratum) for stratum in model.strata()]

    def run(self, chunk: Chunk) -> Trials:
        stream = chunk.stream
        if stream.draw is Draw.RECORDED:
            return _checked(self._model.recorded_trials() or Trials(*np.empty((4, 0))))
        model = self._laws[stream.stratum][stream.null]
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
