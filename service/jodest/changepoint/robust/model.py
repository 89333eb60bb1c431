"""Changes in level, slope or variance, in a series with trend, autocorrelation, cycles, spikes and gaps."""

import math
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from jodest.changepoint.model import ChangepointModel, Segment, multiple_changes
from jodest.changepoint.posterior import Location, Posterior, concatenated, log_sum
from jodest.changepoint.robust import preprocessing, priors
from jodest.changepoint.robust.changes import WORTH_LISTING, Found, find_changes, nearest_splits
from jodest.changepoint.robust.drift import could_be_drift
from jodest.changepoint.robust.filling import measured_values
from jodest.changepoint.robust.statistic import MOST_BLOCKS, Analysis, analyse
from jodest.changepoint.robust.timeaxis import TimeAxis, time_axis
from jodest.changepoint.segmentation import threshold
from jodest.changepoint.series import CHUNK, MIN_LENGTH, USUAL_LENGTH, Series, chunks, differences
from jodest.core import (
    Array,
    Caveat,
    Cost,
    Evidence,
    Finding,
    Floats,
    Observation,
    Query,
    Simulation,
    Stratum,
)

_SIZES = (MIN_LENGTH, 11, 16, 32, 50, 128, MOST_BLOCKS)
"""A longer series is scored in blocks, and its statistic's null distribution is no higher."""
_SHORT, _CLEAR_RATE = 50, 0.001
_VALUE_COST, _TRIAL_COST = 5e-6, 3e-4
_VARIANCE_SHAPE = 2.0
"""Of the Gamma distributions whose ratio is that of the simulated standard deviations."""
_STEP_SIZES = (3.0, 6.0)
"""The range of the steps that `simulate_several` draws, in standard deviations."""
_WANDERING = 0.87
_SKEW_NEIGHBOURS, _FEWEST_SKEWED, _TAIL_RATIO, _LEAST_TAIL = 4, 40, 3.0, 0.05
_RANDOM_WALK = Caveat(
    "random_walk",
    "The series wanders like a random walk, so only a sharp or large change can be told from chance. To "
    "find a change in its growth, send its differences.",
)
_OUTSIZED_MOVE = Caveat(
    "random_walk",
    "Between its steps the series wanders like a random walk. If its moves have heavy tails, as a "
    "price's do, such steps come by chance more often than α. To find a change in its growth, send its "
    "differences.",
)
_DRIFT = Caveat(
    "random_walk",
    "A level that drifts slowly under the noise explains the series as well as these changes do. If yours "
    "may drift, such changes come by chance more often than α, and their locations mean little.",
)
_WALK_CHANCE, _LEAST_WALK = 12.0, 0.45
"""A random walk of n values in k segments seldom shows a φ below 1 − 12·k/n, and white noise seldom one above
0.45."""
_SKEWED = Caveat(
    "skewed",
    "The series bursts to one side again and again, as rainfall or sparse sales do, so a brief change is "
    "hard to see. Use `count-rate` for counts; otherwise send sums over longer periods, or logarithms.",
)


class Null(NamedTuple):
    """A series with no change."""

    coefficient: float = 0.0
    """Of its AR(1) noise."""
    trend: float = 0.0
    """Its slope, in standard errors of a slope."""


def _least_favourable(size: int) -> tuple[Null, Null]:
    """The statistic is largest for a slope that is in doubt, and for the most persistent noise that a series
    of this size cannot tell from a step."""
    return Null(0.0, priors.FAINT_SLOPE), Null(1.0) if size <= _SHORT else Null(0.8, 1.0)


class RobustModel(ChangepointModel):
    """The `robust` family."""

    name, statistic_version, bytes_per_value = "robust", 3, 24

    def __init__(self, cost: Cost, length: int | None, null: Null | None = None) -> None:
        super().__init__(cost, length)
        self.null = null or Null()
        self.trial_cost = _TRIAL_COST + _VALUE_COST * (length or USUAL_LENGTH)

    def _with_length(self, length: int) -> "RobustModel":
        return RobustModel(self.cost, length)

    def strata(self) -> tuple[Stratum, ...]:
        strata = []
        for size in [min(self.length, MOST_BLOCKS)] if self.length else _SIZES:
            first, *others = (RobustModel(self.cost, size, null) for null in _least_favourable(size))
            strata.append(Stratum(size, first, tuple(others)))
        return tuple(strata)

    def describe(self) -> dict[str, Any]:
        changes = "one change of level, slope or variance, in noise from white to a random walk"
        return super().describe() | {"simulated_changes": changes, "size_is": "length"}

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        n = self.length or USUAL_LENGTH
        data = rng.standard_normal((count, n))
        if not present:
            _colour(data, np.tile([self.null.coefficient, 0.0], (count, 1)))
            slope = self.null.trend * math.sqrt(12 / n**3) / (1 - self.null.coefficient + 2 / n)
            for part in chunks(n):
                data[:, part] += slope * np.arange(part.start, part.stop)
            return Simulation(data, None)

        splits = rng.integers(priors.SHORTEST_SEGMENT, n - priors.SHORTEST_SEGMENT + 1, (count, 1))
        noise = rng.choice(len(priors.CHANGE_WEIGHTS), (count, 1), p=priors.CHANGE_WEIGHTS)
        kind = rng.choice(priors.KINDS, (count, 1), p=priors.KIND_WEIGHTS)
        old, new = rng.gamma(_VARIANCE_SHAPE, 1.0, (2, count, 1))
        for part in chunks(n):
            changed = (np.arange(part.start, part.stop) >= splits) & (kind == "spread")
            data[:, part] *= np.where(changed, old / new, 1.0)
        _colour(data, priors.COEFFICIENTS[noise[:, 0]])

        ramps = np.array(priors.ramps(n))
        ramp = ramps[rng.choice(len(ramps), (count, 1), p=ramps[:, 2]) * (kind == "level")]
        slope, bend = priors.slope_sizes(n)[noise] * rng.standard_normal((2, count, 1))
        step = priors.STEP_SIZES[noise] * rng.standard_normal((count, 1))
        step *= np.isin(kind, ("level", "level_and_slope"))
        bend *= np.isin(kind, ("slope", "level_and_slope"))
        slope *= (bend != 0) | (rng.random((count, 1)) < priors.CHANGE_TREND_WEIGHT)
        for part in chunks(n):
            time = np.arange(part.start, part.stop)
            elapsed = time + 1 - splits
            data[:, part] += slope * time + bend * np.maximum(elapsed, 0)
            data[:, part] += step * np.clip((elapsed + ramp[..., 1]) / ramp[..., 0], 0, 1)
        return Simulation(data, splits[:, 0])

    def _draw_segments(self, rng: np.random.Generator, edges: Array) -> Array:
        """Steps up or down in white noise."""
        data, count = rng.standard_normal(int(edges[-1])), len(edges) - 2
        levels = np.cumsum(rng.uniform(*_STEP_SIZES, count) * rng.choice([-1, 1], count))
        for (start, stop), level in zip(pairwise(edges[1:]), levels, strict=True):
            data[start:stop] += level
        return data

    def evidence(self, data: Array) -> Evidence:
        parts = chunks(len(data), 2 * CHUNK // data.shape[1] + 1)
        return concatenated([self._evidence(np.array(data[part], np.float64)) for part in parts])

    def _evidence(self, rows: Floats) -> Evidence:
        """Most trials get the regression's posterior alone, which is worked out for all of them at once."""
        analysis, length = analyse(rows), rows.shape[1]
        log_ratios = np.repeat(analysis.by_block[:, 1:], differences(nearest_splits(analysis.edges)), axis=1)
        evidence = Posterior.of(log_ratios).evidence(np.arange(1, length), self.cost)
        series = Series(rows[0], None, length, None, None, None, False)
        for row in np.flatnonzero(analysis.log_ratio > WORTH_LISTING).tolist():
            location = _strongest(find_changes(analysis, row, rows[row])[0], analysis, row)[1]
            _, evidence.estimate[row], evidence.posterior_cost[row] = location.estimate(
                series, self.cost, False
            )
            _, evidence.ml_estimate[row], evidence.ml_posterior_cost[row] = location.estimate(
                series, self.cost, True
            )
        return replace(
            evidence,
            log_likelihood_ratio=analysis.log_ratio,
            max_log_likelihood_ratio=_largest_ratios(analysis),
        )

    def _answer(
        self, observation: Observation, maximum_likelihood: bool, with_posterior: bool, query: Query | None
    ) -> Finding:
        series, warnings = self._read(observation, copy=True)
        measured, filling = measured_values(series.values) or (None, "")
        if measured is not None:
            share, series = 1 - measured.mean(), series.keeping(measured)
            amount = f"{share:.0%}" if share >= 0.01 else f"{len(measured) - len(series.values):,}"
            message = f"{amount} of the values were {filling}, as when gaps are filled. They count as gaps."
            warnings.append(Caveat("filled_values", message))
        del measured
        axis = time_axis(series)
        analysis = analyse(series.values[None], axis)
        found, bursts = find_changes(analysis, 0, series.values)
        best, location = _strongest(found, analysis, 0)
        size = min(len(series.values), MOST_BLOCKS)
        warnings += axis.warnings + _warnings(analysis, series, axis, len(found), bursts)

        changes = [self._change(series, each.location, maximum_likelihood) for each in found]
        whole = location.log_likelihood_ratio, location.max_log_likelihood_ratio
        single = Finding(*whole, changes[best].posterior_cost, {}, size)
        shown, listing = location if with_posterior else None, query and query.max_detections
        warnings += [multiple_changes(len(found))] if len(found) > 1 and not listing else []
        if query and not query.detects(single):
            warnings += _too_short_to_tell(series, analysis.blocks[0])
            return self._completed(single, series, warnings, shown, detections=[] if listing else None)
        if query and _may_be_a_walk(analysis, found[best].kind):
            warnings.append(_OUTSIZED_MOVE)
        elif query and _RANDOM_WALK not in warnings and _may_be_a_drift(analysis, found):
            warnings.append(_DRIFT)

        edges = [0, *(change.split for change in changes), len(series.values)]
        first, stop = (0, len(found)) if listing else (best, best + 1)
        segments = [_segment(series, axis, *ends) for ends in pairwise(edges[first : stop + 2])]
        findings = [
            self._finding(series, changes[i], *sides, size, change=found[i].kind)
            for i, sides in enumerate(pairwise(segments), first)
        ]
        single = replace(single, estimate=findings[best - first].estimate)
        if not (query and listing):
            return self._completed(single, series, warnings, shown)
        detections = findings if len(found) > 1 else [single]
        return self._completed(
            single, series, warnings, shown, detections=detections, p_value=query.p_value(single)
        )


def _colour(innovations: Floats, coefficients: Floats) -> None:
    """Makes each row a stationary AR(2) process with real roots, in place, as two AR(1) filters in turn."""
    first, second = coefficients.T[..., None]
    root = (first + np.copysign(np.sqrt(first**2 + 4 * second), first)) / 2
    innovations[:, :1] /= np.sqrt(1 - np.minimum(root**2, 1 - 1 / innovations.shape[1]))
    preprocessing.accumulate(innovations, root)
    preprocessing.accumulate(innovations, first - root)


def _strongest(found: list[Found], analysis: Analysis, row: int) -> tuple[int, Location]:
    """The index of the single answer, and its location with the whole series' statistics."""
    best = max(range(len(found)), key=lambda i: found[i].location.log_likelihood_ratio)
    whole = float(analysis.log_ratio[row]), float(_largest_ratios(analysis, slice(row, row + 1))[0])
    return best, replace(
        found[best].location, log_likelihood_ratio=whole[0], max_log_likelihood_ratio=whole[1]
    )


def _largest_ratios(analysis: Analysis, rows: slice = slice(None)) -> Floats:
    """The GLRT's statistic: max_τ L(X|τ), with L(X) shared out over τ as the regression shares its own."""
    blocks = analysis.by_block[rows, 1:]
    return np.asarray(
        analysis.log_ratio[rows] + blocks.max(axis=1) - log_sum(blocks) + math.log(blocks.shape[1])
    )


def _segment(series: Series, axis: TimeAxis, start: int, stop: int) -> Segment:
    """The least-squares line through the values, in real time, with their cycles taken out."""
    values, count = series.values[start:stop], stop - start
    (first, last), pivot = axis.at(np.array([start, stop - 1])).tolist(), values.item(count // 2)
    rough = (values.item(-1) - values.item(0)) / (last - first or 1.0)  # Keeps a steep trend from cancelling.
    middle, sums = (first + last) / 2, np.zeros(5)
    steps = np.arange(float(min(count, CHUNK)))  # Shifting these is several times quicker than a new range.
    for part in chunks(count):
        if axis.ticks is None:
            time = steps[: part.stop - part.start] + (start + part.start - middle)
        else:
            time = axis.at(slice(start + part.start, start + part.stop)) - middle
        y = values[part] - pivot
        y -= rough * time
        sums += np.array([y.sum(), 0.0 if axis.ticks is None else time.sum(), y @ y, y @ time, time @ time])
    total, elapsed, squares, moment, spread = sums.tolist()
    mean, centre = total / count, elapsed / count
    moment -= count * mean * centre
    slope = moment / (spread - count * centre**2 or 1.0)
    variance = max(squares - count * mean**2 - slope * moment, 0.0) / max(count - 2, 1)
    mean, slope = pivot + mean + rough * centre, slope + rough
    per_row = slope if series.times is not None else slope / axis.rows_per_step
    levels = mean + slope * (first - middle - centre), mean + slope * (last - middle - centre)
    return Segment(start, stop, {"mean": mean, "slope": per_row, "std": math.sqrt(variance)}, levels)


def _warnings(
    analysis: Analysis, series: Series, axis: TimeAxis, changes: int, bursts: list[int]
) -> list[Caveat]:
    """What was seen beside the changes."""
    warnings = []
    if changes == 1 and _wanders(analysis):
        warnings.append(_RANDOM_WALK)
    if _is_skewed(preprocessing.block_means(series.values, analysis.edges)):
        warnings.append(_SKEWED)
    if cycle := analysis.cycles[0]:
        period = cycle.period * axis.rows_per_step
        message = f"A cycle of about {period:.4g} values was taken out. A change in it is not sought."
        warnings.append(Caveat("seasonality", message))
    if bursts:
        message = (
            f"Outliers come in runs in this series, so {len(bursts)} brief excursion(s), the first at index "
            f"{series.index(bursts[0])}, count as bursts of noise. Send the stretch around one to examine it."
        )
        warnings.append(Caveat("outliers", message))
    earlier, last = analysis.last_spikes[0]
    if abs(last) > preprocessing.SPIKE:
        count = 1 + (earlier * math.copysign(1, last) > preprocessing.SPIKE)
        message = (
            f"The series ends, from index {series.index(len(series.values) - count)}, {abs(last):.3g} "
            f"standard deviations {'above' if last > 0 else 'below'} the values before. It takes "
            f"{priors.SHORTEST_SEGMENT} values to tell a change from a spike, so ask again with more."
        )
        warnings.append(Caveat("recent_values", message))
    return warnings


def _too_short_to_tell(series: Series, even: Floats) -> list[Caveat]:
    """A step that would be clear if the values were known to be independent. `even` are the values as
    they were scored."""
    if (n := len(series.values)) > _SHORT or not (residuals := even - even.mean()).any():
        return []
    residuals /= np.abs(residuals).max()
    splits = np.arange(priors.SHORTEST_SEGMENT, n - priors.SHORTEST_SEGMENT + 1)
    explained, line = (
        np.cumsum(residuals)[splits - 1] ** 2 * n / (splits * (n - splits)),
        preprocessing.detrend(residuals),
    )
    left = residuals @ residuals - explained.max()
    if (
        left >= line @ line
        or left * math.exp(2 * threshold(n, _CLEAR_RATE) / (n - 2)) >= residuals @ residuals
    ):
        return []
    message = (
        f"The level seems to step at index {series.index(splits[explained.argmax()])}, but in so few values "
        "a random walk could do the same. If the values are independent, use `mean-shift`."
    )
    return [Caveat("short_series", message)]


def _wanders(analysis: Analysis) -> bool:
    split = int(analysis.by_block[0].argmax())
    residuals = np.concatenate(
        [preprocessing.detrend(side) for side in (analysis.blocks[0, :split], analysis.blocks[0, split:])]
    )
    smooth = preprocessing.lag_coefficient(residuals) > _WANDERING
    return bool(smooth and residuals.var() > analysis.block_floor[0, 0])


def _may_be_a_walk(analysis: Analysis, kind: str) -> bool:
    """Dickey and Fuller's test, on what the steps leave. Lines leave a steep bend smooth anyway."""
    fit, length = analysis.piecewise[0], int(analysis.edges[-1])
    if kind != "level" and (kind != "level_and_slope" or fit.has_lines):
        return False
    segments = 1 + max(fit.steps.numbers[fit.row], 1)
    return bool(fit.steps.noise.correlation[fit.row] > max(1 - _WALK_CHANCE * segments / length, _LEAST_WALK))


def _may_be_a_drift(analysis: Analysis, found: list[Found]) -> bool:
    """Brief changes are left out: the blocks hardly show them, and no drift makes them."""
    lengths = differences(np.array([0, *(each.location.mode for each in found), analysis.edges[-1]]))
    is_lasting = np.minimum(lengths[1:], lengths[:-1]) >= priors.SHORTEST_SEGMENT * analysis.edges[1]
    steps, bends = (
        [each.location.mode for each in compress(found, is_lasting) if each.kind in (kind, "level_and_slope")]
        for kind in ("level", "slope")
    )
    return could_be_drift(analysis.blocks[0], analysis.edges, steps, bends)


def _is_skewed(values: Floats) -> bool:
    """About a running median, which follows steps and trends, one tail is three times as long as the other.
    The tails are read a few values in from their ends, so that a lone spike does not count."""
    if len(values) < _FEWEST_SKEWED:
        return False
    window = np.arange(2 * _SKEW_NEIGHBOURS + 1)
    windows = values[np.arange(len(values) - 2 * _SKEW_NEIGHBOURS)[:, None] + window]
    residuals = np.sort(windows[:, _SKEW_NEIGHBOURS] - np.sort(windows)[:, _SKEW_NEIGHBOURS])
    depth = max(priors.SHORTEST_SEGMENT, len(values) // _FEWEST_SKEWED)
    tails = -residuals[: depth + 1], residuals[: -depth - 2 : -1]
    shorter, longer = sorted(tails, key=lambda tail: tail[-1])
    # A tail of one or two distinct values is only rounding.
    return bool(
        longer[-1] > _TAIL_RATIO * shorter[-1]
        and len(set(longer)) > 2
        and longer[-1] > _LEAST_TAIL * np.ptp(values)
    )
