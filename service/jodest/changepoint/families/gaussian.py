"""Independent Gaussian values: both distributions known, or a change of unknown size in mean or variance."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jodest._fastmath import log
from jodest._jit import kernel
from jodest.changepoint.families import diagnostics
from jodest.changepoint.families.base import (
    EFFECT_VARIANCE,
    Criterion,
    Explanation,
    Family,
    KnownPair,
    Runs,
    from_each_on,
    pick,
)
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.segmentation import gaussian_log_likelihood, prefix_sums
from jodest.changepoint.series import CHUNK, MIN_LENGTH, chunks
from jodest.core import Array, Caveat, Floats

PRECISION_SHAPE = 1.0
"""Of the Gamma prior on a segment's precision, whose mean is 1 once the values are standardised."""
_EVERY_SPLIT = np.empty(0)
_LEAST_SCATTER = 1e-290
"""Keeps a constant series from dividing by zero. It is far below the square of any difference allowed."""
_LEAST_UNEXPLAINED = 1e-300
"""Keeps the evidence of a step without noise finite."""
_LEAST_EIGENVALUE = 1e-10
"""Of a correlation matrix. A constant or repeated channel spans no direction, and is left out."""
_LEAST_VARIANCE_SHARE = 1e-9
"""Of the series' variance. Differences of prefix sums resolve no less."""
_SHORTEST_FREE_SEGMENT = 5
"""With its own mean, a segment of m values keeps only (m − 1)/m of the evidence for a small variance."""


def _along_runs(widths: Floats, batch: Floats) -> Floats:
    return widths if batch.ndim == 2 else widths[:, None]


def _draw_sums(rng: np.random.Generator, widths: Floats, mean: Floats, std: Floats | float) -> Floats:
    w = _along_runs(widths, mean)
    return w * mean + np.sqrt(w) * std * rng.standard_normal(mean.shape)


def _draw_runs(rng: np.random.Generator, widths: Floats, mean: Floats, std: Floats) -> Runs:
    """A run's sum is N(wμ, wσ²), and its scatter σ²·χ²(w − 1) independently of it."""
    sums, w = _draw_sums(rng, widths, mean, std), _along_runs(widths, mean)
    if widths.max() == 1:
        return Runs(sums)
    return Runs(sums, widths, 2 * std**2 * rng.standard_gamma((w - 1) / 2, mean.shape))


def _squares_about(runs: Runs, mean: Any) -> Floats:
    """Σ(x − mean)² over each run."""
    if runs.widths is None:
        deviations: Floats = runs.sums - mean
        return np.square(deviations, out=deviations)
    w = _along_runs(runs.widths, runs.sums)
    return np.asarray((runs.sums - w * mean) ** 2 / w + runs.scatter)


def _sample_mean(runs: Runs) -> Floats:
    """Taken about the first run, so that a constant series leaves exact zeros however large it is."""
    if runs.widths is None:
        pivot = runs.sums[:, :1]
        totals = sum(
            np.add.reduce(runs.sums[:, part] - pivot, 1, keepdims=True) for part in chunks(len(runs))
        )
        return np.asarray(pivot + totals / len(runs))
    w = _along_runs(runs.widths, runs.sums)
    pivot = runs.sums[:, :1] / w[0]
    return np.asarray(pivot + (runs.sums - w * pivot).sum(axis=1, keepdims=True) / runs.length())


def _level(mean: Any, dimensions: int) -> Floats:
    """The known mean, or 0 where any would do: a scalar, or one number for each of several dimensions."""
    level = np.full(dimensions, mean or 0.0)
    return level if dimensions > 1 else level.reshape(())


def _channels(values: Floats, edges: list[int]) -> list[list[diagnostics.Summary]]:
    channels = [values] if values.ndim == 1 else np.ascontiguousarray(values.T)
    return [diagnostics.summarise(channel, edges) for channel in channels]


def _whitened(centred: Floats, scatter: Floats) -> Floats:
    """`centred`, (batch, runs, d), in axes along which `scatter` is the identity."""
    scale = np.sqrt(scatter.diagonal(axis1=1, axis2=2)[:, None] + _LEAST_SCATTER)
    variances, axes = np.linalg.eigh(scatter / scale / scale.mT)
    spanned = np.where(variances > _LEAST_EIGENVALUE, variances, np.inf)
    return np.asarray(centred / scale @ (axes / np.sqrt(spanned)[:, None]))


class KnownGaussians(KnownPair):
    """Two Gaussians of known mean and standard deviation, in one dimension or several."""

    def __init__(self, name: str, means: tuple[Any, Any], stds: tuple[Any, Any], dimensions: int) -> None:
        self.name, self.dimensions, self._given, self.stds = name, dimensions, means, stds
        self.means = [_level(mean, dimensions) for mean in means]

    def swapped(self) -> KnownPair:
        return KnownGaussians(self.name, self._given[::-1], self.stds[::-1], self.dimensions)

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        changed = changed[..., None] if self.dimensions > 1 else changed
        return _draw_runs(rng, widths, pick(changed, *self.means), pick(changed, *self.stds))

    def run_log_ratios(self, runs: Runs) -> Floats:
        old, new = (_squares_about(runs, self.means[i]) / (2 * self.stds[i] ** 2) for i in (0, 1))
        ratios = old - new if self.dimensions == 1 else (old - new).sum(axis=2)
        return np.asarray(ratios + self.dimensions * runs.counts() * np.log(self.stds[0] / self.stds[1]))

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        states, channels = [i % 2 for i in range(len(edges) - 1)], _channels(values, edges)
        warnings: list[Caveat] = []
        for i, segments in enumerate(channels):
            moments = [(float(self.means[state].flat[i]), self.stds[state] ** 2) for state in states]
            warnings += diagnostics.autocorrelation(segments) + diagnostics.outliers(segments)
            warnings += diagnostics.law_mismatch(segments, moments)
        laws = [{"mean": self.means[state].tolist(), "std": self.stds[state]} for state in states]
        return Explanation(
            laws, warnings, bool(warnings) or any(diagnostics.unsettled(c, []) for c in channels)
        )


@kernel
def _scalar_scores(data: Floats, known_mean: float, known_variance: float, scores: Floats) -> None:
    """c²/Σ for series of single numbers, without a temporary. NaN stands for unknown."""
    for row in range(len(data)):
        x, out = data[row], scores[row]
        pivot, offset = known_mean, 0.0
        if np.isnan(known_mean):
            pivot = x[0]
            for i in range(len(x)):
                offset += x[i] - pivot
            offset /= len(x)
        variance = known_variance
        if np.isnan(variance):
            variance = _LEAST_SCATTER
            for i in range(len(x)):
                variance += (x[i] - pivot - offset) ** 2
        tail, total, scale = x[len(x) - len(out) :], 0.0, 1.0 / variance
        for back in range(len(out)):
            at = np.uint64(len(out) - 1 - back)  # Unsigned, so that it needs no check for wrapping round.
            total += tail[at] - pivot - offset
            out[at] = total * total * scale


@kernel
def _to_log_ratios(scores: Floats, splits: Floats, n: float, first_tau: int, d: int, nu: float) -> None:
    """`GaussianMean`'s equations, in place. `nu` is 0 where Σ is known."""
    in_runs, share = len(splits) > 0, first_tau / n
    for row in range(len(scores)):
        out = scores[row]
        for i in range(len(out)):
            tau = splits[i] if in_runs else float(np.int32(i + first_tau))
            inflation = 1.0 + EFFECT_VARIANCE * (n - tau) * (tau * share + (1 - first_tau))
            explained = EFFECT_VARIANCE * out[i]
            if nu:
                unexplained = max(inflation - explained, _LEAST_UNEXPLAINED)
                out[i] = 0.5 * ((nu - d) * log(inflation) - nu * log(unexplained))
            else:
                out[i] = 0.5 * (explained / inflation - d * log(inflation))


class GaussianMean(Family):
    """A shift of unknown size in the mean, in d dimensions.

    The shift has the prior N(0, gΣ); an unknown level and an unknown Σ have their invariant priors. With c
    the sum of the centred values after τ, and kΣ its variance (k = n − τ, or τ(n − τ)/n about the sample
    mean):

        Σ known:    log L(X|τ) = −(d/2)·log(1 + gk) + q/2,                q = g/(1 + gk) · cᵀΣ⁻¹c
        Σ unknown:  log L(X|τ) = −(d/2)·log(1 + gk) − (ν/2)·log(1 − q),   with the total scatter in place of Σ
    """

    name = "gaussian_mean"
    simulated_changes = "one step with an RMS size of two standard deviations, at a location from the prior"

    def __init__(self, mean: Any, std: float | None, dimensions: int) -> None:
        self.dimensions, self.mean, self.std = dimensions, _level(mean, dimensions), std
        self.first_tau = int(mean is None)
        self.min_length = max(MIN_LENGTH, 0 if std else dimensions + 4)

    def after_changes(self, count: int) -> Family:
        return GaussianMean(None, self.std, self.dimensions) if count and not self.first_tau else self

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        count, d, std = len(changed), self.dimensions, self.std or 1.0
        mean = self.mean + changed[..., None] * rng.normal(0, std * EFFECT_VARIANCE**0.5, (count, 1, d))
        sums = _draw_sums(rng, widths, mean if d > 1 else mean[..., 0], std)
        if widths.max() == 1:
            return Runs(sums)
        # Only the total scatter matters here. It is Wishart, by Bartlett's decomposition.
        root = np.tril(rng.standard_normal((count, d, d)), -1)
        root[:, range(d), range(d)] = np.sqrt(rng.chisquare((widths - 1).sum() - np.arange(d), (count, d)))
        return Runs(sums, widths, std**2 * root @ root.mT)

    def log_ratios(self, runs: Runs) -> Floats:
        n, splits = runs.length(), _EVERY_SPLIT
        if runs.widths is not None:
            splits = (np.cumsum(runs.widths) - runs.widths)[self.first_tau :]
        if runs.widths is None and self.dimensions == 1:
            scores = np.empty((len(runs.sums), len(runs) - self.first_tau))
            mean = np.nan if self.first_tau else float(self.mean)
            _scalar_scores(runs.sums, mean, self.std**2 if self.std else np.nan, scores)
        else:
            scores = self._scores(runs)
        nu = 0.0 if self.std else n - self.first_tau
        _to_log_ratios(scores, splits, n, self.first_tau, self.dimensions, nu)
        return scores

    def _scores(self, runs: Runs) -> Floats:
        widths = runs.sizes()[:, None]
        mean = _sample_mean(runs).reshape(-1, 1, self.dimensions) if self.first_tau else self.mean
        centred = np.atleast_3d(runs.sums) - widths * mean
        if self.std:
            white = centred / self.std
        else:
            within = 0.0 if runs.scatter is None else runs.scatter
            white = _whitened(centred, (centred / widths).mT @ centred + within)
        return np.ascontiguousarray((from_each_on(white)[:, self.first_tau :] ** 2).sum(axis=2))

    def criterion(self, values: Floats) -> Criterion:
        """The noise is first measured by differences of neighbours, which few changes disturb."""
        n, d, stride = len(values), self.dimensions, len(values) // CHUNK + 1
        moves = (values[1::stride] - values[:-1:stride]).reshape(1, -1, d)
        scatter = moves.mT @ moves / (2 * moves.shape[1])
        if d > 1:
            centred = (values - values[0])[None]
            white = centred / self.std if self.std else _whitened(centred, scatter)
            white -= white.mean(axis=1)
            squares = None if self.std else float(np.vdot(white, white))
            return Criterion(prefix_sums(white), _several_means, squares=squares, parameters=d)
        # The moves that were sampled may all be 0 in a series that is not constant.
        scale = self.std or math.sqrt(scatter.item()) or float(np.ptp(values)) / n or 1.0
        sums, centre, squares = np.zeros((1, n + 1)), values[::stride].mean(), 0.0
        for part in chunks(n):
            white = (values[part] - centre) * (1 / scale)
            squares += float(white @ white)
            white[0] += sums[0, part.start]
            np.cumsum(white, out=sums[0, 1:][part])
        return Criterion(sums, gaussian_log_likelihood, squares=None if self.std else squares)

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        warnings: list[Caveat] = []
        columns, unsettled = [], False
        for i, segments in enumerate(_channels(values, edges)):
            means = [part.mean for part in segments]
            warnings += diagnostics.autocorrelation(segments) + diagnostics.outliers(segments)
            warnings += diagnostics.unequal_variance(segments)
            if self.std or not self.first_tau:
                variance = self.std**2 if self.std else None
                known = None if self.first_tau else float(self.mean.flat[i])
                moments = [(known, variance)] + [(None, variance)] * (len(segments) - 1)
                warnings += diagnostics.law_mismatch(segments, moments)
                means[0] = means[0] if known is None else known
            unsettled |= diagnostics.unsettled(segments, warnings)
            columns.append((means, std := self.std or diagnostics.pooled_variance(segments) ** 0.5))
        if self.dimensions == 1:
            return Explanation([{"mean": mean, "std": std} for mean in means], warnings, unsettled)
        levels, stds = zip(*columns, strict=True)
        laws = [{"mean": list(mean), "std": list(stds)} for mean in zip(*levels, strict=True)]
        return Explanation(laws, warnings, unsettled)


def _several_means(sums: Floats, count: Array | int) -> Floats:
    return np.asarray(np.vecdot(sums, sums) * (0.5 / count))


@dataclass
class GaussianVariance(Family):
    """A change in the variance, alone or with the mean.

    Values are first standardised, by `before` where it is known and else by the series itself, which makes
    the statistic invariant to offset and scale. A segment's precision λ then has the prior Gamma(1, 1), and
    its mean, where that may change, N(0, g/λ).
    """

    name: str
    mean: float | None
    std: float | None

    def __post_init__(self) -> None:
        self.mean_changes, self.first_tau = self.name == "gaussian_mean_variance", int(self.std is None)
        self.bytes_per_value += 48 * self.mean_changes

    def after_changes(self, count: int) -> Family:
        return replace(self, mean=None if self.mean_changes else self.mean, std=None) if count else self

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        shape = (2, len(changed), 1)
        stds = rng.gamma(PRECISION_SHAPE, 1 / PRECISION_SHAPE, shape) ** -0.5
        means = stds * rng.normal(0, EFFECT_VARIANCE**0.5, shape) * self.mean_changes
        if self.std or not present:
            means[0], stds[0] = 0.0, 1.0
        scale = self.std or 1.0
        return _draw_runs(
            rng, widths, (self.mean or 0.0) + scale * pick(changed, *means), scale * pick(changed, *stds)
        )

    def log_ratios(self, runs: Runs) -> Floats:
        mean = _sample_mean(runs) if self.mean is None else self.mean
        squares = _squares_about(runs, mean)
        if self.std:
            variance = np.full((len(squares), 1), self.std**2)
        else:
            variance = np.add.reduce(squares, 1, keepdims=True) / runs.length()
        if np.count_nonzero(variance) < len(variance):
            # A constant series has no scale. Give it an even variance, which is no evidence of a change.
            constant = variance[:, 0] == 0
            squares[constant], variance[constant] = runs.counts(), 1.0
        if not self.mean_changes:
            squares *= 0.5 / variance
            return gamma_log_ratios(runs.counts() / 2, squares, PRECISION_SHAPE, self.first_tau, len(runs))

        sums = (runs.sums - runs.counts() * mean) / np.sqrt(variance)
        statistics = runs.sizes()[None], squares / variance, sums
        after = _free_mean_and_variance(*map(from_each_on, statistics))
        if self.first_tau == 0:
            return after
        before = _free_mean_and_variance(*(np.cumsum(each[:, :-1], axis=1) for each in statistics))
        return before + after[:, 1:] - after[:, :1]

    def criterion(self, values: Floats) -> Criterion:
        """No variance is taken to be below that of the values' rounding, q²/12."""
        white = values - (_sample_mean(Runs(values[None])).item() if self.mean is None else self.mean)
        white /= math.sqrt(white @ white / len(white)) or 1.0
        moves = np.abs(np.diff(white[:CHUNK]))
        floor = max(moves[moves > 0].min(initial=1.0) ** 2 / 12, _LEAST_VARIANCE_SHARE)

        def log_likelihood(variance: Floats, count: Array | int) -> Floats:
            return np.asarray(-0.5 * count * np.log(np.maximum(variance, 0.0) + floor))

        if not self.mean_changes:
            sums = prefix_sums(np.square(white, out=white)[None])
            return Criterion(sums, lambda squares, count: log_likelihood(squares / count, count))
        share = 1 - 1 / _SHORTEST_FREE_SEGMENT
        return Criterion(
            prefix_sums(np.stack([white, white * white], axis=1)[None]),
            lambda sums, m: share * log_likelihood(sums[..., 1] / m - (sums[..., 0] / m) ** 2, m),
            _SHORTEST_FREE_SEGMENT,
            parameters=2,
        )

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        segments = diagnostics.summarise(values, edges)
        warnings = diagnostics.autocorrelation(segments) + diagnostics.outliers(segments)
        if self.mean_changes:
            means = [segments[0].mean if self.mean is None else self.mean, *(s.mean for s in segments[1:])]
            deviations = values - np.repeat(means, np.diff(edges))
        else:
            (whole,) = diagnostics.summarise(values, (0, len(values)))
            means = [whole.mean if self.mean is None else self.mean] * len(segments)
            deviations = values - means[0]
        # Scaled, so that the squares of the squares neither overflow nor vanish.
        unit = max([s.reach + abs(s.mean - mean) for s, mean in zip(segments, means, strict=True) if s.size])
        deviations *= 1 / (unit or 1.0)
        variances = diagnostics.summarise(np.square(deviations, out=deviations), edges)
        stds = [unit * part.mean**0.5 for part in variances]
        stds[0] = self.std or stds[0]

        warnings += diagnostics.heavy_tails(variances)
        if self.std or self.mean is not None:
            warnings += diagnostics.law_mismatch(segments[:1], [(self.mean, self.std and self.std**2)])
        warnings += [] if self.mean_changes else diagnostics.level_change(whole)
        unsettled = diagnostics.unsettled(variances, diagnostics.autocorrelation(variances)) or (
            self.mean_changes and diagnostics.unsettled(segments, warnings)
        )
        laws = [{"mean": mean, "std": std} for mean, std in zip(means, stds, strict=True)]
        return Explanation(laws, warnings, unsettled)


def _free_mean_and_variance(counts: Floats, squares: Floats, sums: Floats) -> Floats:
    """A segment's log evidence against N(0, 1), from its totals."""
    from scipy.special import gammaln  # Slow to import, and no built-in detector needs it.

    inflation, shape = 1 + EFFECT_VARIANCE * counts, PRECISION_SHAPE + counts / 2
    left = np.maximum(squares - EFFECT_VARIANCE / inflation * sums**2, 0.0)
    constant = gammaln(shape) - gammaln(PRECISION_SHAPE) + PRECISION_SHAPE * np.log(PRECISION_SHAPE)
    return np.asarray(
        constant - np.log(inflation) / 2 - shape * np.log(PRECISION_SHAPE + left / 2) + squares / 2
    )
