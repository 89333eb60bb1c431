"""One Monte Carlo calibration, from the request to its result."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jodest._version import __version__
from jodest.calibration.executors import Executor, InlineExecutor, Runner
from jodest.calibration.intervals import rounded_up
from jodest.calibration.null_distribution import NullCollector, NullSample, columns, joined, select
from jodest.calibration.sample_size import (
    Plan,
    check_recorded,
    held_out,
    make_plan,
    next_round,
    nulls_of,
    plain_beside,
    trials_needed,
)
from jodest.calibration.schemas import CalibrationRequest
from jodest.calibration.table import Calibration
from jodest.calibration.tasks import Chunk, Draw, ModelFactory, Stream, chunk_size
from jodest.calibration.thresholds import Sample, StratumTrials
from jodest.calibration.trial_cache import CachedTrials
from jodest.core import Model, Stratum, Trials, UnreachableError

_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def calibrate(
    factory: ModelFactory,
    request: CalibrationRequest,
    *,
    model: Model | None = None,
    executor: Executor | None = None,
    definition_hash: str = "",
    progress: Callable[[float], object] | None = None,
) -> tuple[Calibration, CachedTrials]:
    """Runs the trials and solves for the thresholds. Call `check_request` first.

    `progress` is called several times a second with 0..1; to cancel, raise from it.
    """
    model = model or factory()
    strata, report = model.strata(), progress or (lambda _: None)
    plan = make_plan(strata, request)
    report(0.0)
    with (executor or InlineExecutor()).open(factory, model) as runner:
        run = _Run(_Sampler(runner, strata, request, report), strata, request, plan)
        trials = run.trials()
    cached = CachedTrials(
        request, run.sampling, trials, definition_hash, __version__, model.statistic_version
    )
    calibration = cached.calibration(request)
    report(1.0)
    return calibration, cached


class _Sampler:
    """Draws streams of trials through an executor, and reports progress."""

    def __init__(
        self,
        runner: Runner,
        strata: tuple[Stratum, ...],
        request: CalibrationRequest,
        progress: Callable[[float], object],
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
        return sum(count * self._model(stream).trial_cost for stream, count in counts.items())

    def null(self, stream: Stream) -> NullSample:
        return self._nulls[stream].sample()

    def trials(self, stream: Stream) -> Trials:
        return self._others[stream][0]

    def _model(self, stream: Stream) -> Model:
        return nulls_of(self._strata[stream.stratum])[stream.null]

    def _split(self, stream: Stream, count: int) -> list[Chunk]:
        size, first = chunk_size(self._model(stream)), self._chunks[stream]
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
    """Rounds H1 trials to single precision, in which they are stored, so that cached trials answer alike."""
    return Trials(
        **{
            name: column.clip(-_LARGEST_SINGLE, _LARGEST_SINGLE).astype(np.float32).astype(np.float64)
            for name, column in columns(trials).items()
        }
    )


class _Run:
    """Decides how many trials to draw from each stream."""

    def __init__(
        self, sampler: _Sampler, strata: tuple[Stratum, ...], request: CalibrationRequest, plan: Plan
    ) -> None:
        self._sampler, self._strata, self._request, self._plan = sampler, strata, request, plan
        self.sampling = plan.sampling
        self._floored = not plan.low_cost_trials

    def trials(self) -> tuple[StratumTrials, ...]:
        plan = self._plan
        present = {Stream(index, 0, Draw.PRESENT): plan.present_trials for index in range(len(self._strata))}
        if self.sampling == "recorded":
            return (self._recorded(present),)
        if self.sampling == "importance":
            return self._weighted(present)
        counts = present | self._each_null(Draw.NULL, plan.null_trials)
        self._sampler.draw(counts | _held_out(counts))
        return self._gathered_strata()

    def _weighted(self, present: dict[Stream, int]) -> tuple[StratumTrials, ...]:
        """Draws in rounds until every stratum is precise enough."""
        plan, sampler = self._plan, self._sampler
        counts = present | self._each_null(Draw.TAIL, plan.null_trials)
        few = plain_beside(plan.null_trials)
        sampler.draw(counts | self._each_null(Draw.NULL, few), later_seconds=2 * sampler.seconds(counts))
        while True:
            more: dict[Stream, int] = {}
            for index in range(len(self._strata)):
                streams = self._nulls(index, Draw.TAIL)
                drawn, reached = counts[streams[0]], self._precision(index)
                if plan.plain_instead and trials_needed(self._request, drawn, reached) > max(
                    plan.plain_instead, drawn
                ):
                    return self._plain_instead(present, max(plan.plain_instead, few), few)
                if not self._floored and trials_needed(self._request, drawn, reached) > max(
                    plan.low_cost_trials, drawn
                ):
                    self._floored = True  # α is then held, but perhaps not spent.
                    reached = self._precision(index)
                more |= dict.fromkeys(
                    streams, max(next_round(self._request, plan, drawn, reached) - drawn, 0)
                )
            if not any(more.values()):
                break
            counts = {stream: count + more.get(stream, 0) for stream, count in counts.items()}
            sampler.draw(more, later_seconds=sampler.seconds(counts))
        sampler.draw(_held_out(counts))
        return tuple(
            replace(stratum, plain=tuple(map(sampler.null, self._nulls(index, Draw.NULL))))
            for index, stratum in enumerate(self._gathered_strata())
        )

    def _precision(self, index: int) -> float:
        return self._sample(index).precision_for(self._request, self._strata[index].size)

    def _plain_instead(self, present: dict[Stream, int], count: int, drawn: int) -> tuple[StratumTrials, ...]:
        self.sampling = "plain"
        held = _held_out(present | self._each_null(Draw.NULL, count))
        self._sampler.draw(self._each_null(Draw.NULL, count - drawn) | held)
        return self._gathered_strata()

    def _each_null(self, draw: Draw, count: int) -> dict[Stream, int]:
        return {stream: count for index in range(len(self._strata)) for stream in self._nulls(index, draw)}

    def _nulls(self, index: int, draw: Draw, held: bool = False) -> list[Stream]:
        return [Stream(index, null, draw, held) for null in range(len(nulls_of(self._strata[index])))]

    def _sample(self, index: int, held: bool = False) -> Sample:
        draw = Draw.TAIL if self.sampling == "importance" else Draw.NULL
        floored = self._floored and draw is Draw.TAIL
        nulls = tuple(
            replace(self._sampler.null(stream), floored=floored) for stream in self._nulls(index, draw, held)
        )
        return Sample(nulls, self._sampler.trials(Stream(index, 0, Draw.PRESENT, held)))

    def _gathered_strata(self) -> tuple[StratumTrials, ...]:
        return tuple(
            StratumTrials(stratum.size, self._sample(index), self._sample(index, held=True))
            for index, stratum in enumerate(self._strata)
        )

    def _recorded(self, present: dict[Stream, int]) -> StratumTrials:
        sampler, request, stream = self._sampler, self._request, Stream(0, 0, Draw.RECORDED)
        sampler.draw({stream: 1}, later_seconds=sampler.seconds(present))
        frames = sampler.trials(stream)
        check_recorded(len(frames), request.alpha)
        # Neighbouring frames are alike, so the held-out ones are the last third and not every third.
        split = len(frames) - len(frames) // 3
        setting, held = (self._collected(select(frames, rows)) for rows in (slice(split), slice(split, None)))
        reached = setting.precision("two_step", None, request.alpha)
        if request.precision and reached > request.precision:
            raise UnreachableError(
                f"{len(frames):,} recorded frames fix α = {request.alpha:g} to a precision of "
                f"{reached:.2g}, not {request.precision:g}. Upload "
                f"{rounded_up((reached / request.precision) ** 2):g} times as many, or leave `precision` out."
            )
        sampler.draw(present | _held_out(present))
        targets, held_targets = (sampler.trials(Stream(0, 0, Draw.PRESENT, held)) for held in (False, True))
        return StratumTrials(self._strata[0].size, Sample((setting,), targets), Sample((held,), held_targets))

    def _collected(self, trials: Trials) -> NullSample:
        collector = NullCollector(self._request.alpha)
        collector.add(trials)
        return collector.sample()


def _held_out(counts: dict[Stream, int]) -> dict[Stream, int]:
    return {replace(stream, held_out=True): held_out(count) for stream, count in counts.items()}
