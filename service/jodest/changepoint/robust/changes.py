"""From one series' analysis to its list of changes, each with the posterior of its location."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from jodest.changepoint import segmentation
from jodest.changepoint.posterior import Location, log_sum
from jodest.changepoint.robust import preprocessing, priors, regression
from jodest.changepoint.robust.lines import one_break
from jodest.changepoint.robust.statistic import MOST_BLOCKS, Analysis, Break
from jodest.changepoint.robust.steps import EXTRA_RATE, Sample, find_steps
from jodest.changepoint.series import differences
from jodest.core import Array, Floats

WORTH_LISTING = 1.0
"""The log L below which a series gets only the regression's posterior. Noise exceeds it once in twenty
times."""
_NEGLIGIBLE = 40.0
"""The log odds at which a step's posterior is cut off."""
_LEAST_REACH, _MOST_REACH = 32, 1 << 16
_MOST_IN_DOUBLE = 1 << 19
_NEARBY, _MISFIT = 8, 2.0
"""A step's posterior is widened where the values this near it have over this many times the usual
variance."""
_ZOOM, _SHARP = 8, 4
"""A location that is known to within four blocks is sought again in an eighth of the stretch."""
_LEAST_DEVIATION_RATIO = 1.5
"""Beside other changes, a change of variance is listed only if the standard deviation moves this much."""
_WORTH_A_SEARCH = 0.9
"""Of the threshold: the gain that some window of doubling width must have."""
_LEAST_JUMP = 0.01
"""Of the plot's height. On a smooth curve a smaller jump does not show."""
_MOST_CLUSTERING = 0.99
_BURSTY, _LONGEST_BURST = 0.9, 12
"""Outliers come in runs where more than one in ten is followed by another."""
_SMOOTH = 0.9
"""Above this φ the innovations are too small a part of the plot for their variance to be listed."""
_FREE_LEVELS = 5.0
"""About what the regression's evidence pays for its priors, and a step's gain does not."""
_SMOOTH_MOVES = 0.4
"""Moves from block to block that are this correlated make a curve. A random walk's reach 0.25."""
_BESIDE = 2
"""In blocks: changes of different kinds this close are one."""


class Found(NamedTuple):
    """One change."""

    location: Location
    kind: str


def find_changes(analysis: Analysis, row: int, values: Floats) -> tuple[list[Found], list[int]]:
    """The changes in order of time, or the most probable where there is none; and where each burst starts."""
    finder = _Finder(analysis, row, values)
    return finder.changes(), finder.bursts


class _Finder:
    def __init__(self, analysis: Analysis, row: int, values: Floats) -> None:
        self.analysis, self.row, self.values, self.length = analysis, row, values, len(values)
        self.fit, self.width = analysis.piecewise[row], int(analysis.edges[1])
        self.noise, self.base = self.fit.steps.noise, self.fit.row * (self.length + 1)
        self.one_ratio = float(log_sum(analysis.by_kind[row]))
        self.bursts: list[int] = []

    def changes(self) -> list[Found]:
        if self.analysis.log_ratio[self.row] <= WORTH_LISTING:
            return [self.single]
        steps, breaks = self._steps(), {}
        doubtful = {step for step in steps if self.fit.has_lines and not self._is_abrupt(step)}
        marks = dict.fromkeys(steps, "level")
        plotted = self._breaks(len(steps))
        ends = [0, *(each.split for each in plotted), self.length]
        for (split, gain), start, stop in zip(plotted, ends, ends[2:], strict=False):
            near = [step for step in steps if abs(step - split) <= _BESIDE * self.width]
            if near and self._break(start, stop, (start + 1, stop))[1] != "slope":
                marks[near[0]] = "level_and_slope" if gain and self._bends_at(split) else "level"
                doubtful.discard(near[0])
                continue
            doubtful.update(near)
            if gain:
                breaks[split] = gain
        for step in doubtful:  # Lines that were fitted apart miss each other, and the curve, a little.
            del marks[step], steps[step]
        marks |= dict.fromkeys(breaks, "slope")
        variances = self._variance_changes(sorted(marks))
        marks |= dict.fromkeys(variances, "spread")
        if not marks or (len(marks) == 1 and self._explains(next(iter(marks.items())), steps)):
            return [self._sharpened()]
        if set(marks.values()) == {"level"} and (bend := self._one_bend(list(marks))):
            return [bend]

        splits = sorted(marks)
        edges, found = [0, *splits, self.length], []
        bounds = [1, *((a + b + 1) // 2 for a, b in pairwise(splits)), self.length]
        for i, split in enumerate(splits):
            start, stop, allowed, kind = edges[i], edges[i + 2], (bounds[i], bounds[i + 1]), marks[split]
            if split in steps:
                location = _with_gain(self._step(start, split, stop, allowed), steps[split], stop - start)
            elif split in variances:
                location = _with_gain(
                    self._variance(start, split, stop, allowed), variances[split], stop - start
                )
            else:
                location, kind = self._break(start, stop, allowed)
                location = _with_gain(location, breaks[split], (stop - start) // self.width)
            found.append(Found(location, kind))
        return found

    def _explains(self, mark: tuple[int, str], steps: dict[int, float]) -> bool:
        """Whether the regression's answer should stand for the one change that was marked. It allows for
        ramps and trends, but sees a long series only in blocks."""
        (split, kind), (low, high), reach = mark, self.single.location.interval(), _BESIDE * self.width
        if self.one_ratio <= 0:
            return False
        if not low - reach <= split <= high + reach:
            return kind == "level" and self.one_ratio > steps[split] - math.log(self.length) - _FREE_LEVELS
        if self.single.kind == "slope":
            return kind != "level" or not self._outweighs_blocks(split)
        return self.width == 1 and kind != "slope"

    def _outweighs_blocks(self, step: int) -> bool:
        """Whether a step is sharper and surer than anything in the blocks, which blur one near an end into a
        bend."""
        surer = self.analysis.log_ratio[self.row] > self.one_ratio + _FREE_LEVELS
        return bool(surer and self._is_abrupt(step, 1.0))

    def _one_bend(self, steps: list[int]) -> Found | None:
        """One change of slope, if Schwarz's criterion prefers it to these steps on a common slope. The step
        search fits a faint bend as a staircase."""
        evidence = self.analysis.by_kind[self.row, priors.KINDS.index("slope")]
        if evidence < max(self.one_ratio - _FREE_LEVELS * (len(steps) - 1) - math.log(2), 0.0):
            return None
        if any(map(self._outweighs_blocks, steps)):
            return None
        found = self._sharpened()
        if found.kind != "slope":
            found = Found(*self._break(0, self.length, (1, self.length)))
        blocks, edges = self.analysis.blocks[self.row], self.analysis.edges
        time, count = (edges[1:] + edges[:-1]) / 2, len(blocks)

        def misfit(columns: Floats) -> float:
            design = np.column_stack([np.ones(count), time / self.length, columns])
            residuals = blocks - design @ np.linalg.lstsq(design, blocks)[0]
            return float(residuals @ residuals)

        bend = np.maximum(time - found.location.mode, 0) / self.length
        stairs = preprocessing.block_steps(edges, steps).T
        # Each change has two parameters: its size and its location.
        allowance = count ** (2 * (len(steps) - 1) / count)
        return found if misfit(bend) < misfit(stairs) * allowance else None

    @cached_property
    def single(self) -> Found:
        """The regression's answer."""
        kind = priors.KINDS[int(self.analysis.by_kind[self.row].argmax())]
        return Found(
            _over_blocks(self.analysis.by_block[self.row, 1:], self.analysis.edges, (1, self.length)), kind
        )

    def _sharpened(self) -> Found:
        single = self.single
        if self.width == 1:
            return single
        split, everywhere = single.location.mode, (1, self.length)
        low, high = single.location.interval()
        if high - low > _SHARP * self.width:
            return single
        if single.kind == "spread":
            return Found(self._variance(0, split, self.length, everywhere), single.kind)
        location = self._break(0, self.length, everywhere)[0]
        return Found(location, single.kind) if abs(location.mode - split) <= _SHARP * self.width else single

    def _steps(self) -> dict[int, float]:
        """The gain of each. Steps in one direction that a ramp joins are one change."""
        edges, gains = self.fit.steps.edges, self.fit.steps.gains
        own = (edges >= self.base) & (edges <= self.base + self.length)
        edges, gains = edges[own], gains[own]
        if len(edges) < 4:  # A lone step is no burst, and there is none to rank it against.
            return dict(zip((edges[1:-1] - self.base).tolist(), gains[1:-1].tolist(), strict=True))
        edges, gains, levels = self._without_bursts(edges, gains)
        rises = differences(levels)
        gains[1:-1] = self.noise.gain(edges[:-2], edges[1:-1], edges[2:], rises, with_wander=False)
        steps, previous = dict[int, float](), 0
        for i in range(1, len(edges) - 1):
            split, start = int(edges[i] - self.base), int(edges[i - 1])
            if previous and rises[i - 1] * rises[i - 2] > 0 and edges[i] - start <= priors.WIDEST_RAMP:
                slope, residuals = preprocessing.fit_line(differences(self.noise.flat[start : edges[i] + 1]))
                if slope * len(residuals) / (rises[i - 1] + rises[i - 2]) > 1 / 4:
                    steps[previous] += float(gains[i])
                    continue
            steps[previous := split] = float(gains[i])
        return steps

    def _is_abrupt(self, split: int, share: float = 0.5) -> bool:
        """Whether a step shows in the plot, and with that share of the threshold in the values beside it."""
        start, middle, stop = self.base + np.clip(
            split + np.array([[-_LEAST_REACH // 2], [0], [_LEAST_REACH // 2]]), 0, self.length
        )
        if (
            self.noise.phi[self.fit.row] > _SMOOTH
            and abs(np.diff(self.noise.flat[middle[0] - 1 :][:3], 2)[0]) < _LEAST_JUMP
        ):
            return False
        return bool(
            self.noise.gain(start, middle, stop)[0] > share * segmentation.threshold(self.length, EXTRA_RATE)
        )

    def _without_bursts(self, edges: Array, gains: Floats) -> tuple[Array, Floats, Floats]:
        """Where outliers come in runs, a brief excursion is one more such run. The search keeps it apart, so
        that it distorts no level, and here its neighbours absorb it.

        Returns the edges that are left, their gains, and the levels between them.
        """
        lengths, least = differences(edges), segmentation.threshold(self.length, EXTRA_RATE)
        levels, burst = differences(self.noise.flat[edges]) / lengths, np.zeros(len(lengths), bool)
        rises = differences(levels)
        burst[1:-1] = (rises[:-1] * rises[1:] < 0) & (lengths[1:-1] < _LONGEST_BURST)
        if 2 * burst.sum() in (0, len(rises)) or self.noise.extremal_index(self.fit.row) > _BURSTY:
            return edges, gains, levels
        self.bursts = (edges[:-1][burst] - self.base).tolist()
        kept = np.flatnonzero(~burst)
        # A burst that ends on a new level joins the neighbour nearer to it.
        steps, before, after = differences(levels[kept]), kept[:-1], kept[1:]
        late = np.abs(levels[before + 1] - levels[before]) < np.abs(levels[after - 1] - levels[after])
        edges = np.r_[edges[0], edges[np.where(late, after, before + 1)], edges[-1]]
        gains = np.where(
            after - before > 1, self.noise.gain(edges[:-2], edges[1:-1], edges[2:], steps), gains[after]
        )
        stays = np.r_[True, gains > least]
        return edges[np.r_[stays, True]], np.r_[np.inf, gains[stays[1:]], np.inf], levels[kept][stays]

    def _breaks(self, steps: int) -> list[Break]:
        """The plot's breaks count where lines fit best, or where the line changes and no step accounts for
        it."""
        if not self.analysis.breaks[self.row]:
            return []
        kinds, lines_ratio = self.analysis.by_kind[self.row], self.analysis.lines_ratio[self.row]
        smooth = (
            preprocessing.lag_coefficient(preprocessing.detrend(differences(self.analysis.blocks[self.row])))
            > _SMOOTH_MOVES
        )
        evidence = max(lines_ratio, *kinds[0 if smooth else 1 : 3])
        bends = (smooth or not steps) and evidence > 0
        return self.analysis.breaks[self.row] if self.fit.has_lines or bends else []

    def _bends_at(self, split: int) -> bool:
        """Whether the slope changes there by more than it has on average."""
        before, after = self.fit.slopes[split // self.width - 1 :][:2]
        return bool(abs(after - before) > abs(after + before) / 2)

    def _variance_changes(self, others: list[int]) -> dict[int, float]:
        """The steps in the innovations' sizes that the other changes do not account for."""
        if self.analysis.sample.largest_coefficient[self.row] > _SMOOTH and len(
            self.analysis.breaks[self.row]
        ):
            return {}
        stride, (early, late) = self.noise.stride, (part[self.fit.row] for part in self.noise.residuals)
        floor = self.noise.floor[self.fit.row, None]
        sizes = regression.innovation_sizes(
            (late - self.noise.correlation[self.fit.row] * early)[None], floor
        )
        count, centred = sizes.shape[1], (sizes - preprocessing.mean_of(sizes))[0]
        least = segmentation.threshold(count, EXTRA_RATE)
        if _largest_window_gain(centred) < _WORTH_A_SEARCH * least * (centred @ centred) / count:
            return {}
        sums = segmentation.prefix_sums(sizes)
        found = find_steps(sums, Sample(1, np.zeros((2, 1, count - 1)), floor, np.full(1, _MOST_CLUSTERING)))
        own = found.edges[1:-1]
        edges = np.unique(np.r_[found.edges, np.minimum(np.array(others, np.int64) // stride, count)])
        at = edges.searchsorted(own)
        gains, means = (
            found.noise.gain(edges[at - 1], own, edges[at + 1]),
            differences(sums[0, edges]) / differences(edges),
        )
        kept = (gains > least) & (
            np.abs(np.log(means[at] / means[at - 1])) > math.log(_LEAST_DEVIATION_RATIO)
        )
        splits = own * stride + 1
        spare = (
            np.abs(splits[:, None] - np.array([0, *others, self.length])).min(axis=1) > _BESIDE * stride + 2
        )
        return dict(zip(splits[kept & spare].tolist(), gains[kept & spare].tolist(), strict=True))

    def _step(self, start: int, split: int, stop: int, allowed: tuple[int, int]) -> Location:
        """The Gaussian posterior, with both levels integrated out."""
        noise, edges = self.noise, self.base + np.array([start, split, stop])
        (first, middle, last), lengths = edges.tolist(), (split - start, stop - split)
        levels, before = differences(noise.flat[edges]) / lengths, min(_NEARBY, lengths[0])
        near = differences(noise.flat[middle - before : min(middle + _NEARBY, last) + 1])
        near[:before] -= levels[0]
        near[before:] -= levels[1]
        variance = max(*noise.variance(edges[:2], edges[1:]).tolist(), near @ near / len(near) / _MISFIT)

        per_value = noise.explained(first, middle, last) / variance * (1 / lengths[0] + 1 / lengths[1])
        reach = int(min(_LEAST_REACH + 2 * _NEGLIGIBLE / (per_value + 1e-9), _MOST_REACH))
        splits = np.arange(max(split - reach, allowed[0]), min(split + reach + 1, allowed[1]))
        log_ratios = noise.explained(first, self.base + splits, last) / variance
        return Location.of(int(splits[0]), log_ratios - 0.5 * np.log((splits - start) * (stop - splits)))

    def _variance(self, start: int, split: int, stop: int, allowed: tuple[int, int]) -> Location:
        start, stop = max(start, split - _MOST_REACH // 4), min(stop, split + _MOST_REACH // 4)
        scale, floor = self.analysis.scale[self.row, 0], self.analysis.sample.floor[self.row]
        trend = np.repeat(self.fit.slopes, differences(np.clip(self.analysis.edges, start, stop))).cumsum()
        stretch = (self.values[start:stop] - self.values[split]) / scale - trend
        white = preprocessing.whiten(stretch - np.median(stretch), self.noise.phi[self.fit.row])
        profile = regression.variance_profile(
            regression.innovation_sizes(white, floor, regression.LOCATING_CAP), np.ones(len(white))
        )
        low, high = max(allowed[0], start + 1), min(allowed[1], stop)
        return Location.of(low, profile[low - start - 1 : high - start - 1])

    def _break(self, start: int, stop: int, allowed: tuple[int, int]) -> tuple[Location, str]:
        """Where two lines meet or jump, in blocks that get finer for as long as that says more."""
        edges = start + preprocessing.block_edges(stop - start, MOST_BLOCKS)
        trend = np.r_[0.0, np.cumsum(self.fit.slopes * differences(self.analysis.edges))]
        blocks = differences(self.analysis.sums[self.row, edges]) / differences(edges)
        log_ratios, kind = one_break(
            blocks + np.interp((edges[1:] + edges[:-1] + 1) / 2, self.analysis.edges, trend)
        )
        location, width = _over_blocks(log_ratios, edges, allowed), int(edges[1] - start)
        (low, high), reach = (
            location.interval(),
            max((stop - start) // _ZOOM, MOST_BLOCKS) // 2 - _SHARP * width,
        )
        if width > 1 and high - low <= _SHARP * width:
            near = max(low - _BESIDE * width, allowed[0]), min(high + _BESIDE * width + 1, allowed[1])
            finer, kind = self._break(max(low - reach, start), min(high + reach, stop), near)
            location = replace(finer, log_likelihood_ratio=location.log_likelihood_ratio)
        return location, kind


def _largest_window_gain(centred: Floats) -> float:
    """Of a window against all the other values, for variance 1."""
    count, largest, sums = len(centred), 0.0, segmentation.prefix_sums(centred[None])[0]
    for width in (2**power for power in range(2, count.bit_length() - 1)):
        sizes = np.abs(sums[width:] - sums[:-width])
        largest = max(largest, sizes.item(sizes.argmax()) ** 2 / (2 * width * (1 - width / count)))
    return largest


def nearest_splits(edges: Array) -> Array:
    """The bounds of the splits that are nearest to each inner edge."""
    return np.concatenate([edges[:1] + 1, (edges[1:-2] + edges[2:-1] + 1) // 2, edges[-1:]])


def _over_blocks(log_ratios: Floats, edges: Array, allowed: tuple[int, int]) -> Location:
    """From log L at the inner edges. Each edge's probability is shared by the splits nearest to it."""
    log_ratios = np.maximum(log_ratios, log_ratios.max() - 20 * _NEGLIGIBLE)
    bounds = np.minimum(np.maximum(nearest_splits(edges), allowed[0]), allowed[1])
    counts = differences(bounds)
    counted = np.flatnonzero((counts > 0) & (log_ratios >= log_ratios[counts > 0].max() - _NEGLIGIBLE))
    kept = slice(counted[0], counted[-1] + 1)
    first, peak = int(bounds[kept.start]), float(log_ratios[counted].max())
    weights, ends = (
        np.exp(np.minimum(log_ratios[kept] - peak, 0.0)),
        bounds[kept.start : kept.stop + 1] - first,
    )
    total = float(weights @ counts[kept])
    # Single precision keeps a long series within its memory, and filling by blocks lets other threads run.
    probability = np.empty(ends[-1], np.float32 if ends[-1] > _MOST_IN_DOUBLE else np.float64)
    if len(probability) <= _MOST_REACH:
        probability[:] = np.repeat(weights / total, counts[kept])
    else:
        for weight, (start, stop) in zip(weights / total, pairwise(ends), strict=True):
            probability[start:stop] = weight
    likeliest = first + int(probability.argmax())
    return Location(first, cast(Floats, probability), peak + math.log(total / counts.sum()), peak, likeliest)


def _with_gain(location: Location, gain: float, splits: int) -> Location:
    """With log L by Schwarz's criterion, from the gain that allowed for the noise's tails."""
    return replace(location, log_likelihood_ratio=gain - math.log(splits), max_log_likelihood_ratio=gain)
