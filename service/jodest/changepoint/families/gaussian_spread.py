"""A change in the variance of independent Gaussian values, alone or with the mean.

Values are first standardised, by `before` where it is known and else by the series itself, which makes the
statistic invariant to offset and scale. A segment's precision λ then has the prior Gamma(1, 1), and its mean,
where that may change, N(0, g/λ).
"""

import numpy as np
from scipy.special import gammaln

from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import EFFECT_VARIANCE, Blocks, Explanation, Family, from_each_on, pick
from jodest.changepoint.families.conjugate import gamma_log_ratios
from jodest.changepoint.families.gaussian import draw_runs, level, sample_mean, squares_about
from jodest.changepoint.sides import summarise_sides
from jodest.changepoint.spec import Law
from jodest.core import Array, Floats

PRECISION_SHAPE = 1.0


def _free_mean_and_variance(counts: Floats, squares: Floats, sums: Floats) -> Floats:
    """A segment's log evidence against N(0, 1), from its totals."""
    inflation, shape = 1 + EFFECT_VARIANCE * counts, PRECISION_SHAPE + counts / 2
    left = np.maximum(squares - EFFECT_VARIANCE / inflation * sums**2, 0.0)
    constant = gammaln(shape) - gammaln(PRECISION_SHAPE) + PRECISION_SHAPE * np.log(PRECISION_SHAPE)
    return np.asarray(
        constant - np.log(inflation) / 2 - shape * np.log(PRECISION_SHAPE + left / 2) + squares / 2
    )


class GaussianSpread(Family):
    def __init__(self, name: str, before: Law) -> None:
        self.name, self.mean_changes = name, name == "gaussian_mean_variance"
        self.mean = None if before.mean is None else float(level(before, 1))
        self.std, self.first_tau = before.std, int(before.std is None)

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        shape = (2, len(changed), 1)
        stds = rng.gamma(PRECISION_SHAPE, 1 / PRECISION_SHAPE, shape) ** -0.5
        means = stds * rng.normal(0, EFFECT_VARIANCE**0.5, shape) * self.mean_changes
        if self.std or not present:
            means[0], stds[0] = 0.0, 1.0
        scale = self.std or 1.0
        return draw_runs(
            rng, widths, (self.mean or 0.0) + scale * pick(changed, *means), scale * pick(changed, *stds)
        )

    def log_ratios(self, blocks: Blocks) -> Floats:
        mean = sample_mean(blocks) if self.mean is None else self.mean
        squares = squares_about(blocks, mean)
        variance = np.full((len(squares), 1), (self.std or 0.0) ** 2)
        if not self.std:
            variance = squares.sum(axis=1, keepdims=True) / blocks.length()
        # A constant series has no scale. Give it an even spread, which is no evidence of a change.
        constant = variance[:, 0] == 0
        squares[constant], variance[constant] = blocks.counts(), 1.0
        if not self.mean_changes:
            squares *= 0.5 / variance
            return gamma_log_ratios(
                blocks.counts() / 2, squares, PRECISION_SHAPE, self.first_tau, blocks.runs
            )

        sums = (blocks.sums - blocks.counts() * mean) / np.sqrt(variance)
        statistics = blocks.sizes()[None], squares / variance, sums
        after = _free_mean_and_variance(*map(from_each_on, statistics))
        if self.first_tau == 0:
            return after
        before = _free_mean_and_variance(*(np.cumsum(runs[:, :-1], axis=1) for runs in statistics))
        return before + after[:, 1:] - after[:, :1]

    def explain(self, values: Floats, split: int) -> Explanation:
        sides = summarise_sides(values, split)
        common = float(values.mean()) if self.mean is None else self.mean
        means = [side.mean if self.mean_changes else common for side in sides]
        means[0] = means[0] if self.mean is None else self.mean
        squares = values - means[1]
        squares[:split] = values[:split] - means[0]
        np.square(squares, out=squares)
        # Scaled, so that the squares of the squares neither overflow nor vanish.
        unit = float(squares.max()) or 1.0
        squares *= 1 / unit
        spreads = summarise_sides(squares, split)
        stds = [self.std or (unit * spreads[0].mean) ** 0.5, (unit * spreads[1].mean) ** 0.5]

        caveats = diagnostics.autocorrelation(sides) + diagnostics.outliers(sides)
        caveats += diagnostics.heavy_tails(spreads)
        caveats += diagnostics.further_changes(spreads, lambda a, b: diagnostics.scale_divergence(a, b) / 2)
        caveats += (
            diagnostics.further_changes(sides) if self.mean_changes else diagnostics.level_change(values)
        )
        known = (self.mean, self.std**2 if self.std else None)
        caveats += diagnostics.law_mismatch(sides, [known, (None, None)])
        before, after = ({"mean": mean, "std": std} for mean, std in zip(means, stds, strict=True))
        return {"before": before, "after": after}, diagnostics.distinct(caveats)
