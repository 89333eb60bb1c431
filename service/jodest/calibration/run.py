"""One calibration, from the request to its result."""

import math
from collections.abc import Callable
from dataclasses import replace

from jodest import __version__
from jodest.calibration.calibration import Calibration
from jodest.calibration.chunks import Draw, Recipe, Stream
from jodest.calibration.executors.base import Executor, InlineExecutor
from jodest.calibration.intervals import Z, rounded_up
from jodest.calibration.kept import KeptTrials
from jodest.calibration.nulls import NullSample, select
from jodest.calibration.plan import (
    AIMED_PRECISION,
    Plan,
    check_recorded,
    check_request,
    held_out,
    make_plan,
    nulls_of,
    required_precision,
)
from jodest.calibration.request import CalibrationRequest
from jodest.calibration.sampler import Sampler
from jodest.calibration.samples import Sample, StratumTrials
from jodest.calibration.thinning import NullCollector
from jodest.core import Model, Stratum, Trials, UnreachableError

_MOST_GROWTH = 3.0


def calibrate(
    recipe: Recipe,
    request: CalibrationRequest,
    *,
    model: Model | None = None,
    executor: Executor | None = None,
    definition_hash: str = "",
    progress: Callable[[float], None] | None = None,
) -> tuple[Calibration, KeptTrials]:
    """Blocks until done. `progress` is called several times a second with 0..1; to cancel, raise from it."""
    model = model or recipe.build()
    check_request(model, request, recipe.background)
    strata, report = model.strata(), progress or (lambda _: None)
    plan = make_plan(strata, request)
    report(0.0)
    with (executor or InlineExecutor()).open(recipe, model) as runner:
        trials = _Run(Sampler(runner, strata, request, report), strata, request, plan).trials()
    kept = KeptTrials(request, plan.sampling, trials, definition_hash, __version__)
    calibration = kept.calibration(request)
    report(1.0)
    return calibration, kept


class _Run:
    def __init__(
        self, sampler: Sampler, strata: tuple[Stratum, ...], request: CalibrationRequest, plan: Plan
    ) -> None:
        self._sampler, self._strata, self._request, self._plan = sampler, strata, request, plan
        self._draw = Draw.TAIL if plan.sampling == "importance" else Draw.NULL

    def trials(self) -> tuple[StratumTrials, ...]:
        plan, sampler, indices = self._plan, self._sampler, range(len(self._strata))
        counts = {Stream(index, 0, Draw.PRESENT): plan.present_trials for index in indices}
        if plan.sampling == "recorded":
            return (self._recorded(counts),)
        counts |= {stream: plan.null_trials for index in indices for stream in self._nulls(index, self._draw)}
        if plan.sampling == "plain":
            sampler.draw(counts | _held_out(counts))
            return tuple(self._stratum(index) for index in indices)

        few = min(max(plan.null_trials // 8, 500), 4_000)
        plain = {stream: few for index in indices for stream in self._nulls(index, Draw.NULL)}
        sampler.draw(counts | plain, later_seconds=2 * sampler.seconds(counts))
        while more := self._shortfall(counts):
            counts = {stream: count + more.get(stream, 0) for stream, count in counts.items()}
            sampler.draw(more, later_seconds=sampler.seconds(counts))
        sampler.draw(_held_out(counts))
        return tuple(
            replace(self._stratum(index), plain=tuple(map(sampler.null, self._nulls(index, Draw.NULL))))
            for index in indices
        )

    def _nulls(self, index: int, draw: Draw, held: bool = False) -> list[Stream]:
        return [Stream(index, null, draw, held) for null in range(len(nulls_of(self._strata[index])))]

    def _sample(self, index: int, held: bool = False) -> Sample:
        nulls = tuple(map(self._sampler.null, self._nulls(index, self._draw, held)))
        return Sample(nulls, self._sampler.trials(Stream(index, 0, Draw.PRESENT, held)))

    def _stratum(self, index: int) -> StratumTrials:
        return StratumTrials(self._strata[index].size, self._sample(index), self._sample(index, held=True))

    def _shortfall(self, counts: dict[Stream, int]) -> dict[Stream, int]:
        more: dict[Stream, int] = {}
        for index, stratum in enumerate(self._strata):
            streams = self._nulls(index, Draw.TAIL)
            drawn = counts[streams[0]]
            wanted = self._wanted(drawn, self._sample(index).precision_for(self._request, stratum.size))
            if wanted > drawn:
                more |= dict.fromkeys(streams, wanted - drawn)
        return more

    def _wanted(self, drawn: int, reached: float) -> int:
        """How many weighted trials to have after the next round. The error falls as 1/√n."""
        request, plan = self._request, self._plan

        def growing_to(precision: float) -> int:
            return math.ceil(drawn * min(1.2 * min(reached / precision, 10) ** 2, _MOST_GROWTH))

        required = required_precision(request)
        if reached <= required:
            if request.trials or request.precision or reached <= AIMED_PRECISION:
                return drawn
            return min(growing_to(AIMED_PRECISION), plan.affordable)
        # An early estimate of the error is itself rough, so only a hopeless one ends the run early.
        hopeless = drawn >= 20_000 and min(reached / required, 1e6) ** 2 * drawn > 100 * plan.most
        if drawn >= plan.most or hopeless:
            raise UnreachableError(_uncertified(request, drawn, reached))
        return min(growing_to(required), plan.most)

    def _recorded(self, present: dict[Stream, int]) -> StratumTrials:
        sampler, request, stream = self._sampler, self._request, Stream(0, 0, Draw.RECORDED)
        sampler.draw({stream: 1}, later_seconds=sampler.seconds(present))
        frames = sampler.trials(stream)
        check_recorded(len(frames), request.alpha)
        # Neighbouring frames are alike, so the held-out ones are the last third and not every third.
        split = len(frames) - len(frames) // 3
        setting, held = (self._gathered(select(frames, rows)) for rows in (slice(split), slice(split, None)))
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

    def _gathered(self, trials: Trials) -> NullSample:
        collector = NullCollector(self._request.alpha)
        collector.add(trials)
        return collector.sample()


def _held_out(counts: dict[Stream, int]) -> dict[Stream, int]:
    return {replace(stream, held_out=True): held_out(count) for stream, count in counts.items()}


def _uncertified(request: CalibrationRequest, drawn: int, reached: float) -> str:
    start = f"α = {request.alpha:g} cannot be certified: after {drawn:,} importance-sampled trials, "
    if reached > Z:
        more = "more `trials`, " if request.trials else ""
        return f'{start}none is near its threshold. Ask for {more}a larger `alpha`, or `"sampling": "plain"`.'
    needed = rounded_up(drawn * (reached / required_precision(request)) ** 2)
    mend = "Leave `trials` out" if request.trials else "Ask for a larger `alpha` or a looser `precision`"
    return (
        f"{start}the false-alarm rate is known only to {reached:.0%}, and about {needed:,.0f} trials "
        f"would be needed. {mend}."
    )
