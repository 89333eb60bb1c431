"""Draws streams of trials through an executor, and reports progress."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from jodest.calibration.chunks import Chunk, Draw, Stream, chunk_size
from jodest.calibration.executors.base import Runner
from jodest.calibration.nulls import NullSample, columns, joined
from jodest.calibration.plan import nulls_of
from jodest.calibration.request import CalibrationRequest
from jodest.calibration.thinning import NullCollector
from jodest.core import Model, Stratum, Trials

_LARGEST_SINGLE = float(np.finfo(np.float32).max)


class Sampler:
    def __init__(
        self,
        runner: Runner,
        strata: tuple[Stratum, ...],
        request: CalibrationRequest,
        progress: Callable[[float], None],
    ) -> None:
        self._runner, self._strata, self._request, self._report = runner, strata, request, progress
        self._nulls: dict[Stream, NullCollector] = {}
        self._others: dict[Stream, list[Trials]] = {}
        self._chunks: Counter[Stream] = Counter()
        self._progress = 0.0

    def draw(self, counts: dict[Stream, int], later_seconds: float = 0.0) -> None:
        """Adds trials to each stream. `later_seconds` is the work expected after these, for the progress."""
        chunks = [chunk for stream, count in counts.items() for chunk in self._split(stream, count)]
        step = (0.99 - self._progress) / (self.seconds(counts) + later_seconds)
        turn = 0
        for trials in self._runner(chunks):
            if trials is not None:
                chunk, turn = chunks[turn], turn + 1
                self._keep(chunk.stream, trials)
                if turn == len(chunks) or chunks[turn].stream != chunk.stream:
                    self._settle(chunk.stream)
                self._progress += step * self.seconds({chunk.stream: chunk.count})
            self._report(self._progress)

    def seconds(self, counts: dict[Stream, int]) -> float:
        return sum(count * self._law(stream).trial_cost for stream, count in counts.items())

    def null(self, stream: Stream) -> NullSample:
        return self._nulls[stream].sample()

    def trials(self, stream: Stream) -> Trials:
        return self._others[stream][0]

    def _law(self, stream: Stream) -> Model:
        return nulls_of(self._strata[stream.stratum])[stream.null]

    def _split(self, stream: Stream, count: int) -> list[Chunk]:
        size, first = chunk_size(self._law(stream)), self._chunks[stream]
        counts = [min(size, count - start) for start in range(0, count, size)]
        self._chunks[stream] += len(counts)
        seed, alpha = self._request.seed, self._request.alpha
        return [Chunk(stream, index, count, seed, alpha) for index, count in enumerate(counts, first)]

    def _keep(self, stream: Stream, trials: Trials) -> None:
        if stream.draw in (Draw.NULL, Draw.TAIL):
            self._nulls.setdefault(stream, NullCollector(self._request.alpha)).add(trials)
        else:
            self._others.setdefault(stream, []).append(
                _single(trials) if stream.draw is Draw.PRESENT else trials
            )

    def _settle(self, stream: Stream) -> None:
        if stream in self._nulls:
            self._nulls[stream].sample()
        else:
            self._others[stream] = [joined(self._others[stream])]


def _single(trials: Trials) -> Trials:
    """Rounds H1 trials to single precision, in which they are kept, so that kept trials answer alike."""
    return Trials(
        **{
            name: column.clip(-_LARGEST_SINGLE, _LARGEST_SINGLE).astype(np.float32).astype(np.float64)
            for name, column in columns(trials).items()
        }
    )
