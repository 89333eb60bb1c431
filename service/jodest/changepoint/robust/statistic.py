"""The `robust` family's statistic. A user's series and a calibration's trials both go through `analyse`.

    L(X) = L(one change) + L(steps) + L(several lines)

The first is the regression's, on at most 400 block means, as a plot would show them. The second finds what
that view misses: many changes, brief ones, and those in the last few values.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest.changepoint import segmentation
from jodest.changepoint.posterior import log_sum
from jodest.changepoint.robust import preprocessing, priors, regression, seasonality, timeaxis
from jodest.changepoint.robust.lines import fit_lines
from jodest.changepoint.robust.seasonality import Cycle
from jodest.changepoint.robust.steps import (
    EXTRA_RATE,
    Noise,
    Sample,
    Steps,
    common_slope,
    find_steps,
    halves,
    typical_square,
)
from jodest.changepoint.robust.timeaxis import TimeAxis
from jodest.changepoint.series import chunks, differences
from jodest.core import Array, Floats

MOST_BLOCKS = 400
_MOST_PAIRS = 16_384
_LEAST_VARIANCE = 1e-12
"""Of the series' range squared. It keeps the evidence of an exact step finite."""
_LEAST_BLOCK_VARIANCE = 4e-8
"""The same for block means, which would otherwise show ripples far finer than a plot does."""
_FARTHEST = 1e6
"""Times the series' range, at which a spike is cut so that its square cannot overflow."""
_UNEXPLAINED_CYCLE = 0.1
"""No real cycle repeats exactly, so the noise is taken to be no less than this share of one."""
_STEPS_PENALTY, _SHORT = 2.0, 45
"""Leaves to the steps a small share of α; and less in a short series, where the regression sees every
value."""
_SLOPED_CHANCE, _SMOOTH = 2.0, 0.3
"""Lines are tried where the segments' slopes are this many standard errors beyond chance, or φ is above
this."""
_RECENT = 16
"""The last two values are compared with the noise in this many, where that is above the usual."""
_UNCLIPPED_MOVES = 0.9
_PERSISTENT = 0.6
_WORTH_DOUBTING = -1.0
"""A log L that no useful α detects."""
_FEW_BREAKS = 2
_WANDERING = 0.9
"""From this bound on φ a series may be a random walk."""
_NOT_GAUSSIAN = 5.0
"""Gaussian noise exceeds it about once in twenty times."""
_TRENDING, _TIED_DIGITS = 0.6, 9
_SQUARE_SHARE, _MOST_SWITCHES = 0.93, 4
"""Four steps to a period explain 90% of a sine. A cycle that they explain better is made of steps."""
_ABRUPT, _BESIDE_STEP = 0.75, 4
"""Three quarters of a true step show within a quarter of a segment on each side. A curve shows a quarter."""
_FEW_CYCLES, _LONG_SEGMENT = 7, 16


class Piecewise(NamedTuple):
    """The best description of one series by steps, perhaps on a trend."""

    steps: Steps
    row: int
    """The series' row in `steps`."""
    slopes: Floats
    """In each block: the trend that was taken out."""
    has_lines: bool
    """Whether that trend is the plot's several lines."""


class Break(NamedTuple):
    """Where one of the plot's lines gives way to the next."""

    split: int
    gain: float
    """0 where the plot does not show it."""


@dataclass(slots=True)
class Analysis:
    """A batch of series, scored."""

    log_ratio: Floats
    """log L(X)."""
    by_kind: Floats
    by_block: Floats
    """The log of the share of L(one change) for each kind of change, and for each location."""
    lines_ratio: Floats
    """log L(several lines)."""
    edges: Array
    """Of the blocks."""
    sums: Floats
    """The prefix sums of the despiked, evenly spaced values, less each row's `piecewise` trend."""
    scale: Floats
    """The unit of `sums`, as a column."""
    sample: Sample
    blocks: Floats
    block_floor: Floats
    piecewise: list[Piecewise]
    breaks: list[list[Break]]
    """Of each row's lines."""
    last_spikes: Floats
    """How far the last two values lie from their neighbours, in standard deviations."""
    cycles: list[Cycle | None]
    """The strongest in each row."""


def analyse(rows: Floats, axis: TimeAxis = timeaxis.EVEN) -> Analysis:
    """Takes the cycles out of `rows` in place."""
    cycles: list[Cycle | None] = [None] * len(rows)
    screened = axis.ticks is None and not axis.calendar and rows.shape[1] <= _MOST_PAIRS
    sums = _room_for_sums(rows)
    for row in seasonality.may_have_cycles(rows) if screened else range(len(rows)):
        cycles[row] = _remove_true_cycles(rows[row], sums[row, 1:], axis)
    least = np.array(
        [[(_UNEXPLAINED_CYCLE * cycle.size) ** 2 + cycle.absorbed if cycle else 0.0] for cycle in cycles]
    )
    scale, sample, moves, last_spikes = _accumulate(sums, least, rows[0], axis)

    length = rows.shape[1]
    edges = preprocessing.block_edges(length, MOST_BLOCKS)
    blocks, floor = differences(sums.take(edges, axis=1)) / differences(edges), sample.floor
    if edges[1] > 1:
        # Rounding errors average out only over blocks that outlast the runs of equal values.
        floor = np.maximum(floor * np.minimum(1.0, length / (moves + 1) / edges[1]), _LEAST_BLOCK_VARIANCE)
        preprocessing.despike(blocks, floor)
    fits = _Fits(sums, sample, edges)
    lines_ratio, breaks = fits.try_trends(blocks, floor)
    null, changes = regression.line_evidence(blocks, floor)
    changes -= null[:, None, None]
    lines_ratio -= null
    prior = np.log(priors.KIND_WEIGHTS[:, None] / (len(edges) - 2 * priors.SHORTEST_SEGMENT))

    # In noise that is far from Gaussian, a change must show as well once the tails are taken off.
    heavy = _far_from_gaussian(fits.innovations)
    if edges[1] == 1 and heavy.any():
        # A step that the search missed in a short series is itself an outsized innovation.
        heavy &= _far_from_gaussian(_beside_step(blocks, changes[:, 0].argmax(axis=1)))
    for tamed, doubted in (
        (_ranks, heavy),
        (_without_jumps, heavy & (sample.largest_coefficient > _PERSISTENT)),
    ):
        if not doubted.any():
            continue
        seen = log_sum(changes + prior[:-1], (1, 2))
        if len(at := np.flatnonzero(doubted & (np.maximum(seen, lines_ratio) > _WORTH_DOUBTING))):
            light, least = tamed(blocks[at]), np.full((len(at), 1), _LEAST_VARIANCE)
            null, own = regression.line_evidence(light, least)
            changes[at] -= np.maximum(seen[at] - log_sum(own + prior[:-1], (1, 2)) + null, 0.0)[:, None, None]
            if (lines_ratio[at] > -np.inf).any():
                lines_ratio[at] = np.minimum(
                    lines_ratio[at], fit_lines(light, least).log_evidence(least) - null
                )

    pairs = fits.innovations.shape[1]
    bounds = np.minimum(-(-edges // sample.stride), pairs - 1)
    bounds[-1] = pairs
    variance = regression.variance_log_ratios(fits.innovations, sample.floor, bounds)
    kinds = np.concatenate([changes, variance[:, None]], axis=1) + prior
    by_kind = log_sum(kinds)
    log_ratio = np.logaddexp(log_sum(by_kind), np.logaddexp(fits.log_ratio, lines_ratio))
    return Analysis(
        log_ratio,
        by_kind,
        log_sum(kinds, 1),
        lines_ratio,
        edges,
        sums,
        scale,
        sample,
        blocks,
        floor,
        fits.best(),
        breaks,
        last_spikes,
        cycles,
    )


def _beside_step(rows: Floats, splits: Array) -> Floats:
    """The AR(1) innovations about a line with a step at each row's split."""
    step, residuals = (
        preprocessing.detrend(y) for y in ((np.arange(rows.shape[1]) >= splits[:, None]).astype(float), rows)
    )
    residuals -= step * (np.vecdot(step, residuals) / (np.vecdot(step, step) + preprocessing.TINY))[:, None]
    return preprocessing.whiten(residuals, preprocessing.lag_coefficient(residuals)[:, None])


def _far_from_gaussian(rows: Floats) -> Array:
    """Jarque and Bera's test of skewness and kurtosis."""
    centred = rows - preprocessing.mean_of(rows)
    centred /= np.sqrt(np.vecdot(centred, centred)[:, None] / rows.shape[1]) + preprocessing.TINY
    squares, n = centred * centred, rows.shape[1]
    skewness, kurtosis = np.vecdot(squares, centred) / n, np.vecdot(squares, squares) / n - 3
    return np.asarray(n / 6 * (skewness**2 + np.maximum(kurtosis, 0) ** 2 / 4) > _NOT_GAUSSIAN)


def _without_jumps(blocks: Floats) -> Floats:
    """A wandering series' tails are in its moves, so those are clipped."""
    moves = np.diff(blocks, prepend=blocks[:, :1])
    centre = preprocessing.quantile(moves, 0.5)
    reach = preprocessing.quantile(np.abs(moves - centre), _UNCLIPPED_MOVES)
    return np.cumsum(centre + preprocessing.clipped(moves - centre, reach), axis=1)


def _ranks(blocks: Floats) -> Floats:
    """From 0 to 1, with ties sharing theirs. They would straighten any trend, so a clear one goes first."""
    residuals = preprocessing.detrend(blocks)
    rows = np.where((residuals.var(axis=1) < _TRENDING * blocks.var(axis=1))[:, None], residuals, blocks)
    rows = np.round(rows, _TIED_DIGITS) + 4 * np.arange(len(rows))[:, None]
    order = np.sort(rows.ravel())
    ranks = (order.searchsorted(rows, "left") + order.searchsorted(rows, "right")) / (2 * rows.shape[1])
    return np.asarray(ranks - np.arange(len(rows))[:, None])


def _room_for_sums(rows: Floats) -> Floats:
    """A copy of the rows, after a column of zeros."""
    return np.concatenate([np.zeros((len(rows), 1)), rows], axis=1)


def _accumulate(
    sums: Floats, least_variance: Floats, first_row: Floats, axis: TimeAxis
) -> tuple[Floats, Sample, Floats, Floats]:
    """Turns the values in `sums` into their prefix sums, made even, despiked and scaled to a range of 1.
    Returns that unit, a sample of the spikes, the number of moves, and the last two values' spikes."""
    clean, length = sums[:, 1:], sums.shape[1] - 1
    stride, (floor, moves) = -(-length // _MOST_PAIRS) | 1, preprocessing.rounding_variance(clean)
    floor += least_variance
    if axis.ticks is not None:
        timeaxis.make_even(first_row, axis, floor, clean[0])

    def pairs() -> Floats:
        return np.array([clean[:, :-1:stride], clean[:, 1::stride]])

    raw, last = pairs(), clean[:, -_RECENT:].copy()
    bound = preprocessing.coefficient_bound(clean, stride)
    noise = preprocessing.despike(clean, floor)
    scale = preprocessing.range_of(clean)
    scale[scale == 0] = 1.0
    spikes = preprocessing.clipped(raw - (kept := pairs()), _FARTHEST * scale) / scale
    recent = preprocessing.quantile(np.abs(differences(last[:, :-2])), 0.5)
    last = (last[:, -2:] - clean[:, -2:]) / np.maximum(
        np.maximum(noise, recent), _LEAST_VARIANCE**0.5 * scale
    )
    centre = preprocessing.mean_of(clean if stride == 1 else kept[0])
    for part in chunks(length):
        piece = clean[:, part] - centre
        piece *= 1 / scale
        piece[:, 0] += sums[:, part.start]
        np.add.accumulate(piece, 1, out=clean[:, part])
    return scale, Sample(stride, spikes, floor / scale**2 + _LEAST_VARIANCE, bound), moves, last


def _remove_true_cycles(values: Floats, copy: Floats, axis: TimeAxis) -> Cycle | None:
    """Evenly spaced steps make a cycle too, but a plot shows them as changes. Those are left in. The
    `copy` of the values ends up equal to them again."""
    if not (cycles := seasonality.remove_cycles(values, axis)):
        return None
    edges = preprocessing.block_edges(len(values), _MOST_PAIRS)
    strongest = max(cycles, key=lambda cycle: cycle.size)
    strongest = strongest._replace(absorbed=sum(cycle.absorbed for cycle in cycles))
    repeats = axis.at(edges[-1:] - 1)[0] / strongest.period
    of_calendar = any(abs(strongest.period / period - 1) < 1 / repeats for period in axis.calendar)
    if repeats > _FEW_CYCLES and (of_calendar or strongest.period < 2 * _LONG_SEGMENT):
        copy[:] = values
        return strongest
    before = preprocessing.block_means(copy, edges)
    cycle = before - preprocessing.block_means(values, edges)
    sample = _accumulate(sums := _room_for_sums(before[None]), np.zeros((1, 1)), before, timeaxis.EVEN)[1]
    own = find_steps(sums, sample).edges

    def squares_left(y: Floats) -> float:
        """Between those steps. Steps that all go one way make a sawtooth, so the segments share a slope."""
        left, time = (
            each - np.repeat(preprocessing.block_means(each, own), differences(own))
            for each in (y, np.arange(len(y), dtype=np.float64))
        )
        return float(left @ left - (left @ time) ** 2 / (time @ time))

    beyond_steps = squares_left(before) - squares_left(before - cycle)
    if (
        0 < len(own) - 2 <= _MOST_SWITCHES * repeats
        and beyond_steps < (1 - _SQUARE_SHARE) * len(cycle) * cycle.var()
        and _abruptness(sums[0], own) > _ABRUPT
    ):
        values[:] = copy
        return None
    copy[:] = values
    return strongest


def _abruptness(sums: Floats, edges: Array) -> float:
    """The usual share of a step that the values beside it show: 1 for true steps, and less on a curve."""
    lengths, splits = differences(edges), edges[1:-1]
    near = np.maximum(np.minimum(lengths[1:], lengths[:-1]) // _BESIDE_STEP, priors.SHORTEST_SEGMENT)
    shown = (sums[splits + near] - 2 * sums[splits] + sums[splits - near]) / near
    return float(np.median(shown / differences(differences(sums[edges]) / lengths)))


class _Fits:
    """Steps on no trend, on one slope, or on several lines: for each row, what Schwarz's criterion prefers.

    It keeps `sums` tilted by the best trend so far.
    """

    def __init__(self, sums: Floats, sample: Sample, edges: Array) -> None:
        count, self.sums, self.sample, self.edges = len(sums), sums, sample, edges
        self.least = segmentation.threshold(edges[-1], EXTRA_RATE)
        self.slopes, self.costs = np.zeros((count, len(edges) - 1)), np.full(count, np.inf)
        self.steps_penalty = _STEPS_PENALTY * (1 + _SHORT / edges[-1])
        self.typical = typical_square(sums, sample)
        self.numbers, self.sloped = np.zeros(count, np.int64), np.zeros(count, bool)
        self.log_ratio = np.full(count, -np.inf)
        """log L(steps)."""
        self.innovations = np.zeros((count, sample.spikes.shape[2] + (sample.stride == 1)))
        self._fits: dict[int, Piecewise] = {}
        self._keep_better(find_steps(sums, sample), np.arange(count), self.slopes, np.zeros(count))

    def best(self) -> list[Piecewise]:
        return [self._fits[row] for row in range(len(self.sums))]

    def try_trends(self, blocks: Floats, floor: Floats) -> tuple[Floats, list[list[Break]]]:
        """Returns log m of several lines, and their breaks."""
        evidence = np.full(len(blocks), -np.inf)
        breaks: list[list[Break]] = [[] for _ in blocks]
        if not len(rows := np.flatnonzero(self.sloped)):
            return evidence, breaks
        lines, width = fit_lines(blocks[rows], floor[rows]), self.edges[1]
        evidence[rows], counts = lines.log_evidence(floor[rows]), lines.breaks()
        for at in segmentation.changes_of(lines.edges, blocks.shape[1]):
            owner, block = divmod(lines.edges[at], len(self.edges))
            breaks[rows[owner]].append(Break(int(self.edges[block]), lines.gains[at]))
        level = np.ones(blocks.shape[1]) / width
        self._try(rows, preprocessing.fit_line(blocks[rows])[0][:, None] * level, np.zeros(len(rows)))
        stepped = (counts > 0) | (self.numbers[rows] > 0) & (
            self.sloped[rows] | self.slopes[rows].any(axis=1)
        )
        if (stepped := stepped & (self.sample.largest_coefficient[rows] < _WANDERING)).any():
            # The longest line gives the slope between a few steps, and the usual move that between many.
            few = ((counts > 0) & (counts <= _FEW_BREAKS))[:, None]
            slopes = np.where(few, preprocessing.quantile(lines.slopes, 0.5), _usual_slope(blocks[rows]))
            own, slopes = rows[stepped], slopes[stepped] * level
            for _ in range(2):  # Steps bias that slope, and the segments between them correct it.
                with self._tilted(own, slopes) as sums:
                    slopes += common_slope(sums, self.sample.of_rows(own))[:, None]
            self._try(own, slopes, np.zeros(len(own)))
        if (broken := counts > 0).any():
            self._try(rows[broken], lines.slopes[broken] / width, counts[broken])
        return evidence, breaks

    @contextmanager
    def _tilted(self, rows: Array, slopes: Floats) -> Iterator[Floats]:
        """The sums of those rows with this trend taken out; and afterwards, with their best one."""
        wanted = self.slopes.copy()
        wanted[rows] = slopes
        _tilt(self.sums, self.edges, wanted - self.slopes)
        yield self.sums if len(rows) == len(wanted) else self.sums[rows]
        _tilt(self.sums, self.edges, self.slopes - wanted)

    def _try(self, rows: Array, slopes: Floats, breaks: Array) -> None:
        with self._tilted(rows, slopes) as sums:
            self._keep_better(find_steps(sums, self.sample.of_rows(rows)), rows, slopes, breaks)

    def _keep_better(self, steps: Steps, rows: Array, slopes: Floats, breaks: Array) -> None:
        numbers, ratios = steps.numbers, np.full(len(rows), -np.inf)
        costs = steps.noise.misfit(self.typical[rows]) + breaks * self.least
        costs += slopes.any(axis=1) * (math.log(self.edges[-1]) / 2)
        if np.count_nonzero(numbers):
            penalty = steps.penalty()
            ratios = np.minimum(steps.largest_gains() - self.least, steps.against_autoregression() - penalty)
            ratios = np.where(numbers > 0, ratios - breaks * self.least - self.steps_penalty, -np.inf)
            # The misfit makes light of one outsized innovation, so a step beyond doubt pays no penalty.
            costs += penalty - np.minimum(np.maximum(ratios, 0.0), 2 * self.least)
        better = costs < self.costs[rows]
        chosen = rows[better]
        if better.any():
            self.costs[chosen], self.numbers[chosen] = costs[better], numbers[better]
            self.slopes[chosen], self.sloped[chosen] = slopes[better], _slopes_remain(steps)[better]
            self.innovations[chosen] = _innovations(steps.noise)[better]
            self.log_ratio[chosen] = ratios[better]
        for at in np.flatnonzero(better).tolist():
            self._fits[rows[at]] = Piecewise(steps, at, slopes[at].copy(), bool(breaks[at]))


def _innovations(noise: Noise) -> Floats:
    """Of the sampled values, spikes and all. The first value of a whole series has no past to predict it."""
    early, late = noise.residuals
    innovations = late - noise.correlation[:, None] * preprocessing.clipped(
        early, preprocessing.SPIKE * noise.scale
    )
    row, across = (~noise.within).nonzero()
    innovations[row, across] = innovations[row, across - 1]
    return np.concatenate([innovations[:, :1], innovations], axis=1) if noise.stride == 1 else innovations


def _usual_slope(blocks: Floats) -> Floats:
    """The mean move from block to block, without the moves that are steps."""
    moves = differences(blocks)
    offsets = np.abs(moves - preprocessing.quantile(moves, 0.5))
    usual = offsets <= preprocessing.SPIKE * preprocessing.quantile(offsets, 0.5)
    return np.asarray(np.mean(moves, axis=1, where=usual, keepdims=True))


def _slopes_remain(steps: Steps) -> Array:
    """Whether most steps go the same way as the last, the two halves of the segments differ by more than
    chance, or the residuals are smooth."""
    noise, (start, middle, stop) = steps.noise, halves(steps.edges)
    rows, scores = start // noise.size, 2 * noise.explained(start, middle, stop)
    segments = np.bincount(rows)
    excess = np.bincount(rows, scores / noise.variance(start, stop)) - segments
    sloped = (excess > _SLOPED_CHANCE * np.sqrt(2 * segments)) | (noise.phi > _SMOOTH)
    if not np.count_nonzero(segments > 2):
        return np.asarray(sloped)
    rises, at = differences(noise.levels), segmentation.changes_of(steps.edges, noise.size - 1)
    at = at[1:][differences(at) == 1]
    turns = np.bincount(steps.edges[at] // noise.size, rises[at - 1] * rises[at - 2] < 0, len(segments))
    return np.asarray(sloped | (turns < (segments - 2) / 3))


def _tilt(sums: Floats, edges: Array, slopes: Floats) -> None:
    """Takes the continuous trend that has these slopes in the blocks off the values behind `sums`."""
    if not slopes.any():
        return
    level, total = -(slopes @ differences(edges))[:, None] / 2, np.zeros((len(sums), 1))
    for part in chunks(sums.shape[1] - 1):
        counts = differences(np.clip(edges, part.start, part.stop))
        trend = level + np.cumsum(np.repeat(slopes, counts, axis=1), axis=1)
        totals = total + np.cumsum(trend, axis=1)
        sums[:, 1:][:, part] -= totals
        level, total = trend[:, -1:], totals[:, -1:]
