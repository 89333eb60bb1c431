"""The `robust` family's log L(X|τ), for each kind of change.

A long series is scored on the means of at most `MOST_BLOCKS` blocks, much as a plot shows it. The statistic's null
law therefore stops moving with length, and one calibration serves all longer series.
"""

from dataclasses import dataclass

import numpy as np

from jodest.changepoint.families.conjugate import gamma_evidence, split_evidence
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.cleaning import despike, quantile, rounding_variance
from jodest.changepoint.robust.regression import line_evidence, whiten
from jodest.changepoint.robust.steps import steps_evidence
from jodest.core import Array, Floats

MOST_BLOCKS = 400
# Of the series' range squared: keeps the evidence of an exact step finite.
_LEAST_VARIANCE = 1e-12
# The Gamma shape that matches |innovation|: Gaussian noise would allow 1.75, and heavy tails need less.
_SIZE_SHAPE = 1.2
# However long its blocks, a change in spread of a few percent is none that a person would see.
_LARGEST_SIZE_SHAPE = 40.0
_IMPOSSIBLE = 1e-250


@dataclass(frozen=True, slots=True)
class Scores:
    """A batch of series, scored at the start of each block."""

    kinds: Floats
    """(batch, kind, block): the posterior of the kind and place of one change."""
    log_ratio: Floats
    """log L(X), with the evidence for several steps."""
    several: Array
    """Whether several steps explain the series better than any one change."""
    blocks: Floats
    """The cleaned block means, scaled to a range of 1."""
    width: int
    length: int

    def log_posterior(self) -> Floats:
        """log p(τ|X) for τ = 1…length − 1; a block's probability is shared by the places nearest its start."""
        blocks = self.kinds.sum(axis=1)
        nearest = np.minimum((np.arange(1, self.length) + self.width // 2) // self.width, blocks.shape[1] - 1)
        return np.ascontiguousarray(np.log(blocks / self.width + _IMPOSSIBLE)[:, nearest])

    def log_ratios(self) -> Floats:
        return np.asarray(self.log_posterior() + (self.log_ratio + np.log(self.length - 1))[:, None])


def score(data: Floats) -> Scores:
    length = data.shape[1]
    width = -(-length // MOST_BLOCKS)
    rows = data - data[:, :1]
    floor = rounding_variance(rows)
    rows = despike(rows, floor)
    span = np.ptp(rows, axis=1, keepdims=True)
    span[span == 0] = 1.0
    rows = (rows - rows.mean(axis=1, keepdims=True)) / span
    floor = floor / span**2 + _LEAST_VARIANCE
    spread = _spread_log_ratios(rows, floor, width)
    if width > 1:
        # Rounding errors average out only over blocks that outlast the runs of equal values.
        moves = np.count_nonzero(np.diff(data, axis=1), axis=1, keepdims=True)
        floor = np.maximum(floor * np.minimum(1.0, length / (moves + 1) / width), _LEAST_VARIANCE)
        rows = despike(_block_means(rows, width), floor)

    n = rows.shape[1]
    null_terms, lines, peaks = line_evidence(rows, floor)
    null = _log_sum(null_terms)
    # Only a line's evidence is set against a shock, since the shock is sought where the line would change.
    shocked = np.logaddexp(null, _shock_evidence(rows, floor, null_terms, lines.sum(axis=1).argmax(axis=1)))
    scale = np.maximum(peaks - shocked, spread.max(axis=1))[:, None]
    kinds = np.concatenate(
        [lines * np.exp((peaks - shocked)[:, None] - scale)[..., None], np.exp(spread - scale)[:, None]],
        axis=1,
    )
    kinds *= priors.KIND_WEIGHTS[:, None] / (n + 1 - 2 * priors.SHORTEST_SEGMENT)
    total = kinds.sum(axis=(1, 2))
    one, many = scale[:, 0] + np.log(total), steps_evidence(rows, floor) - shocked
    return Scores(kinds / total[:, None, None], np.logaddexp(one, many), many > one, rows, width, length)


def _log_sum(terms: Floats) -> Floats:
    flat = terms.reshape(len(terms), -1)
    peak = flat.max(axis=1)
    return np.asarray(peak + np.log(np.exp(flat - peak[:, None]).sum(axis=1)))


def _block_means(rows: Floats, width: int) -> Floats:
    """The last block also takes what is left over."""
    starts = np.arange(rows.shape[1] // width) * width
    return np.asarray(np.add.reduceat(rows, starts, axis=1) / np.diff(starts, append=rows.shape[1]))


def detrend(rows: Floats) -> Floats:
    time = np.arange(rows.shape[-1]) - (rows.shape[-1] - 1) / 2
    return np.asarray(
        rows - rows.mean(axis=-1, keepdims=True) - (rows @ time / (time @ time))[..., None] * time
    )


def lag_coefficient(residuals: Floats) -> Floats:
    """Burg's estimate of φ, which stays within ±1."""
    early, late = residuals[..., :-1], residuals[..., 1:]
    return np.asarray(2 * np.vecdot(early, late) / (np.vecdot(early, early) + np.vecdot(late, late) + 1e-300))


def _spread_log_ratios(rows: Floats, floor: Floats, width: int) -> Floats:
    """Treats the innovations' sizes, capped, as Gamma variables whose scale may change."""
    residuals = detrend(rows)
    innovations = whiten(residuals, np.clip(lag_coefficient(residuals), -1, 1)[:, None])
    innovations[:, 0] = innovations[:, 1]  # The first has no past to be predicted from.
    sizes = np.sqrt((innovations - quantile(innovations, 0.5)) ** 2 + floor)
    sizes = np.minimum(sizes, 3 * quantile(sizes, 0.8))
    shape = np.full((len(rows), 1), _SIZE_SHAPE)
    if width > 1:
        sizes = _block_means(sizes, width)
        # For neighbours a and b of shape k, the mean of ((a − b)/(a + b))² is 1/(2k + 1) whatever their scale.
        contrast = np.mean(
            (np.diff(sizes, axis=1) / (sizes[:, 1:] + sizes[:, :-1])) ** 2, axis=1, keepdims=True
        )
        shape = np.clip(0.4 / (contrast + 1e-9) - 0.4, 0.1, min(width * _SIZE_SHAPE, _LARGEST_SIZE_SHAPE))
    statistics = np.full(sizes.shape, shape), shape * sizes / sizes.mean(axis=1, keepdims=True)
    log_ratios = np.full(sizes.shape, -np.inf)
    inside = split_evidence(lambda k, s: gamma_evidence(k, s, priors.SPREAD_SHAPE), statistics, 1)
    first, last = priors.SHORTEST_SEGMENT, sizes.shape[1] - priors.SHORTEST_SEGMENT
    log_ratios[:, first : last + 1] = inside[:, first - 1 : last]
    return log_ratios


def _shock_evidence(rows: Floats, floor: Floats, null_terms: Floats, places: Array) -> Floats:
    """log m of a sloping line with one outsized innovation next to `places`, in noise that forgets it."""
    n, fading = rows.shape[1], priors.COEFFICIENTS < 0.95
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
