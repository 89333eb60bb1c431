"""The `robust` family's statistic. A user's series and a calibration's trials both go through `analyse`.

    L(X) = L(one change) + L(steps) + L(several lines)

The first is the regression's, on at most 400 block means, as a plot would show them. The second finds what
that view misses: many changes, brief ones, and those in the last few values.
"""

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
from jodest.changepoint.series import chunks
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
    kinds: Floats
    """(batch, kind, block): log of the share of L(one change) for each kind and location."""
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
    plain = axis.ticks is None and not axis.calendar
    for row in seasonality.may_have_cycles(rows) if plain else range(len(rows)):
        cycles[row] = _remove_true_cycles(rows[row], axis)
    least_noise = np.array([[_UNEXPLAINED_CYCLE * cycle.size if cycle else 0.0] for cycle in cycles])
    sums, scale, sample, moves, last_spikes = _cleaned(rows, axis, least_noise**2)

    length = rows.shape[1]
    edges = preprocessing.block_edges(length, MOST_BLOCKS)
    blocks, floor = np.diff(sums[:, edges]) / np.diff(edges), sample.floor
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
    if edges[1] == 1:  # A step that the search missed in a short series is itself an outsized innovation.
        heavy &= _far_from_gaussian(_beside_step(blocks, changes[:, 0].argmax(axis=1)))
    for tamed, doubted in (
        (_ranks, heavy),
        (_without_jumps, heavy & (sample.largest_coefficient > _PERSISTENT)),
    ):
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
    bounds = np.r_[np.minimum(-(-edges[:-1] // sample.stride), pairs - 1), pairs]
    variance = regression.variance_log_ratios(fits.innovations, sample.floor, bounds)
    kinds = np.concatenate([changes, variance[:, None]], axis=1) + prior
    log_ratio = np.logaddexp(log_sum(kinds, (1, 2)), np.logaddexp(fits.log_ratio, lines_ratio))
    return Analysis(
        log_ratio,
        kinds,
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
    centred = rows - rows.mean(axis=1, keepdims=True)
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


def _cleaned(
    rows: Floats, axis: TimeAxis, least_variance: Floats
) -> tuple[Floats, Floats, Sample, Floats, Floats]:
    """The prefix sums of the values, made even, despiked and scaled to a range of 1; with that unit, a sample
    of the spikes, the number of moves, and the last two values' spikes."""
    count, length = rows.shape
    sums, stride = np.empty((count, length + 1)), -(-length // _MOST_PAIRS) | 1
    clean, (floor, moves) = sums[:, 1:], preprocessing.rounding_variance(rows)
    floor += least_variance
    if axis.ticks is None:
        clean[:] = rows
    else:
        timeaxis.make_even(rows[0], axis, floor, clean[0])

    def pairs() -> Floats:
        return np.stack([clean[:, :-1:stride], clean[:, 1::stride]])

    raw, last = pairs(), clean[:, -_RECENT:].copy()
    bound = preprocessing.coefficient_bound(clean, stride)
    noise = preprocessing.despike(clean, floor)
    scale = np.ptp(clean, axis=1, keepdims=True)
    scale[scale == 0] = 1.0
    spikes = preprocessing.clipped(raw - pairs(), _FARTHEST * scale) / scale
    recent = preprocessing.quantile(np.abs(np.diff(last[:, :-2])), 0.5)
    last = (last[:, -2:] - clean[:, -2:]) / np.maximum(
        np.maximum(noise, recent), _LEAST_VARIANCE**0.5 * scale
    )
    sums[:, 0], centre = 0.0, clean[:, ::stride].mean(axis=1, keepdims=True)
    for part in chunks(length):
        piece = (clean[:, part] - centre) * (1 / scale)
        piece[:, 0] += sums[:, part.start]
        np.cumsum(piece, axis=1, out=clean[:, part])
    return sums, scale, Sample(stride, spikes, floor / scale**2 + _LEAST_VARIANCE, bound), moves, last


def _remove_true_cycles(values: Floats, axis: TimeAxis) -> Cycle | None:
    """Evenly spaced steps make a cycle too, but a plot shows them as changes. Those are left in."""
    edges = preprocessing.block_edges(len(values), _MOST_PAIRS)
    before, kept = preprocessing.block_means(values, edges), values.copy()
    if not (cycles := seasonality.remove_cycles(values, axis)):
        return None
    strongest = max(cycles, key=lambda cycle: cycle.size)
    repeats = axis.at(edges[-1:] - 1)[0] / strongest.period
    of_calendar = any(abs(strongest.period / period - 1) < 1 / repeats for period in axis.calendar)
    if repeats > _FEW_CYCLES and (of_calendar or strongest.period < 2 * _LONG_SEGMENT):
        return strongest
    cycle = before - preprocessing.block_means(values, edges)
    sums, _, sample, *_ = _cleaned(before[None], timeaxis.EVEN, np.zeros((1, 1)))
    own = find_steps(sums, sample).edges

    def squares_left(y: Floats) -> float:
        """Between those steps. Steps that all go one way make a sawtooth, so the segments share a slope."""
        left, time = (
            each - np.repeat(preprocessing.block_means(each, own), np.diff(own))
            for each in (y, np.arange(len(y), dtype=np.float64))
        )
        return float(left @ left - (left @ time) ** 2 / (time @ time))

    beyond_steps = squares_left(before) - squares_left(before - cycle)
    if (
        0 < len(own) - 2 <= _MOST_SWITCHES * repeats
        and beyond_steps < (1 - _SQUARE_SHARE) * len(cycle) * cycle.var()
    ):
        values[:] = kept
        return None
    return strongest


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
        self._try(np.arange(count), self.slopes, np.zeros(count))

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
        numbers, gains = steps.per_row()
        ratios = np.minimum(gains - self.least, steps.against_autoregression())
        ratios = np.where(numbers > 0, ratios - breaks * self.least - self.steps_penalty, -np.inf)
        costs = steps.noise.misfit(self.typical[rows]) + steps.penalty() + breaks * self.least
        # The misfit makes light of one outsized innovation, so a step that is beyond doubt pays no penalty.
        costs += slopes.any(axis=1) * np.log(self.edges[-1]) / 2 - np.clip(ratios, 0.0, 2 * self.least)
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
    innovations = np.where(noise.within, innovations, np.roll(innovations, 1, axis=1))
    return np.hstack([innovations[:, :1], innovations]) if noise.stride == 1 else innovations


def _usual_slope(blocks: Floats) -> Floats:
    """The mean move from block to block, without the moves that are steps."""
    moves = np.diff(blocks)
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
    rises = np.diff(np.diff(noise.flat[steps.edges]) / np.diff(steps.edges))
    at = segmentation.changes_of(steps.edges, noise.size - 1)
    at = at[1:][np.diff(at) == 1]
    turns = np.bincount(steps.edges[at] // noise.size, rises[at - 1] * rises[at - 2] < 0, len(segments))
    climbs = turns < (segments - 2) / 3
    return np.asarray(climbs | (excess > _SLOPED_CHANCE * np.sqrt(2 * segments)) | (noise.phi > _SMOOTH))


def _tilt(sums: Floats, edges: Array, slopes: Floats) -> None:
    """Takes the continuous trend that has these slopes in the blocks off the values behind `sums`."""
    if not slopes.any():
        return
    level, total = -(slopes @ np.diff(edges))[:, None] / 2, np.zeros((len(sums), 1))
    for part in chunks(sums.shape[1] - 1):
        counts = np.diff(np.clip(edges, part.start, part.stop))
        trend = level + np.cumsum(np.repeat(slopes, counts, axis=1), axis=1)
        totals = total + np.cumsum(trend, axis=1)
        sums[:, 1:][:, part] -= totals
        level, total = trend[:, -1:], totals[:, -1:]
