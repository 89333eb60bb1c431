"""The `robust` family's log L(X|τ), for each kind of change.

A long series is scored on the means of at most `MOST_BLOCKS` blocks, much as a plot shows it. The
statistic's null law therefore stops moving with length, and one calibration serves all longer series.
"""

from dataclasses import dataclass

import numpy as np

from jodest.changepoint.robust import priors
from jodest.changepoint.robust.cleaning import despike, rounding_variance
from jodest.changepoint.robust.filters import block_means, detrend
from jodest.changepoint.robust.regression import line_evidence
from jodest.changepoint.robust.segments import segments_evidence
from jodest.changepoint.robust.spread import spread_log_ratios
from jodest.core import Array, Floats

MOST_BLOCKS = 400
# Of the series' range squared: keeps the evidence of an exact step finite.
_LEAST_VARIANCE = 1e-12
# The same for block means, which would otherwise show ripples far finer than a plot does.
_LEAST_BLOCK_VARIANCE = 4e-8


@dataclass(frozen=True, slots=True)
class Scores:
    """A batch of series, scored at the start of each block."""

    kinds: Floats
    """(batch, kind, block): the posterior of the kind and place of one change."""
    log_ratio: Floats
    """log L(X), with the evidence for several changes."""
    staircase: Array
    """Whether several steps between flat levels explain the series best."""
    blocks: Floats
    """The cleaned block means, scaled to a range of about 1."""
    width: int
    length: int
    least_noise: float
    set_aside: Floats
    """What was taken off each block's mean as a spike, on the scale of `blocks`."""

    def rescore(self, part: Floats) -> "Scores":
        """Of a stretch of the same series."""
        return score(part[None], self.least_noise)

    def probability(self) -> Floats:
        return per_value(self.kinds.sum(axis=1), self.width, self.length)

    def log_ratios(self) -> Floats:
        return np.asarray(np.log(self.probability() + 1e-250) + self._log_total()[:, None])

    def max_log_ratio(self) -> Floats:
        return np.asarray(np.log(self.kinds.sum(axis=1).max(axis=1) / self.width) + self._log_total())

    def _log_total(self) -> Floats:
        return np.asarray(self.log_ratio + np.log(self.length - 1))


def per_value(blocks: Floats, width: int, length: int) -> Floats:
    """p(τ|X) for τ = 1…length − 1. A block's probability is shared by the places nearest its start."""
    shares = np.full(blocks.shape[-1], width)
    shares[0] -= width // 2 + 1
    shares[-1] += length - 1 - shares.sum()
    return np.repeat(blocks / np.maximum(shares, 1), shares, axis=-1)


def score(data: Floats, least_noise: float = 0.0) -> Scores:
    """The noise's deviation is taken to be no less than `least_noise`."""
    length = data.shape[1]
    width = -(-length // MOST_BLOCKS)
    noise, moves = rounding_variance(data)
    noise += least_noise**2
    rows = despike(data, noise, keep_size=True)
    span = np.ptp(rows, axis=1, keepdims=True)
    span[span == 0] = 1.0
    start = rows[:, :1].copy()
    rows -= start
    rows /= span
    floor = noise / span**2 + _LEAST_VARIANCE
    spread = spread_log_ratios(rows, floor, width)
    if width == 1:
        means = blocks = (despike(data, noise) - start) / span
    else:
        # Rounding errors average out only over blocks that outlast the runs of equal values.
        floor = np.maximum(floor * np.minimum(1.0, length / (moves + 1) / width), _LEAST_BLOCK_VARIANCE)
        means = block_means(rows, width)
        blocks = despike(means, floor)
    return Scores(*_weigh(blocks, floor, spread), blocks, width, length, least_noise, means - blocks)


def _weigh(rows: Floats, floor: Floats, spread: Floats) -> tuple[Floats, Floats, Array]:
    """The first fields of `Scores`."""
    n = rows.shape[1]
    null_terms, lines, peaks = line_evidence(rows, floor)
    # The shock is sought where the line would change, so only a line's evidence is set against it.
    shock = _shock_evidence(rows, floor, null_terms, lines.sum(axis=1).argmax(axis=1))
    null = np.logaddexp(_log_sum(null_terms), shock)
    scale = np.maximum(peaks - null, spread.max(axis=1))[:, None]
    kinds = np.concatenate(
        [lines * np.exp((peaks - null)[:, None] - scale)[..., None], np.exp(spread - scale)[:, None]], axis=1
    )
    kinds *= priors.KIND_WEIGHTS[:, None] / (n + 1 - 2 * priors.SHORTEST_SEGMENT)
    total = kinds.sum(axis=(1, 2))
    one = scale[:, 0] + np.log(total)
    steps, lines = (segments_evidence(rows, floor, sloped) - null for sloped in (False, True))
    # The segments pay nothing for the size of their breaks, so they must win by more than one change paid.
    staircase = steps > np.maximum(one + priors.DEAREST_SIZE + 2, lines)
    return kinds / total[:, None, None], np.logaddexp(one, np.logaddexp(steps, lines)), staircase


def _log_sum(terms: Floats) -> Floats:
    flat = terms.reshape(len(terms), -1)
    peak = flat.max(axis=1)
    return np.asarray(peak + np.log(np.exp(flat - peak[:, None]).sum(axis=1)))


def _shock_evidence(rows: Floats, floor: Floats, null_terms: Floats, places: Array) -> Floats:
    """log m of a line with one outsized innovation next to `places`, in noise that forgets it."""
    n, fading = rows.shape[1], priors.COEFFICIENTS < priors.FADING
    phi = priors.COEFFICIENTS[fading]
    residuals = detrend(rows)
    near = np.clip(places[:, None] + np.arange(-2, 3), 1, n - 1)
    now, past = (np.take_along_axis(residuals, near - lag, axis=1)[:, None] for lag in (0, 1))
    early, late = residuals[:, :-1], residuals[:, 1:]
    moments = np.stack([np.vecdot(late, late), np.vecdot(late, early), np.vecdot(early, early)], axis=1)
    squares = moments @ np.stack([phi**0, -2 * phi, phi**2]) + n * floor
    left = np.maximum(1 - (now - phi[:, None] * past) ** 2 / squares[..., None], 1e-12)
    gains = -(n - 1) / 2 * np.log(left) - np.log(priors.step_size(phi))[:, None]
    lines = np.logaddexp(null_terms[:, fading, 0], null_terms[:, fading, 1])
    return np.asarray(_log_sum(lines[..., None] + gains) + np.log(priors.SHOCK_WEIGHT / n))
