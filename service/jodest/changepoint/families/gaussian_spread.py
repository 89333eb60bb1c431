"""A change in the variance of independent Gaussian values, alone or with the mean.

Values are first standardised, by `before` where it is known and else by the series itself, which makes the
statistic invariant to offset and scale. A segment's precision λ then has the prior Gamma(1, 1), and its mean,
where that may change, N(0, g/λ).
"""

import numpy as np

from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import EFFECT_VARIANCE, Blocks, Explanation, Family, pick
from jodest.changepoint.families.conjugate import gamma_evidence, split_evidence
from jodest.changepoint.families.gaussian import draw_runs, level, sample_mean, squares_about
from jodest.changepoint.spec import Law
from jodest.core import Array, Floats

PRECISION_SHAPE = 1.0


def _free_variance(counts: Floats, squares: Floats) -> Floats:
    return gamma_evidence(counts / 2, squares / 2, PRECISION_SHAPE)


def _free_mean_and_variance(counts: Floats, squares: Floats, sums: Floats) -> Floats:
    inflation = 1 + EFFECT_VARIANCE * counts
    explained = EFFECT_VARIANCE / inflation * sums**2
    return _free_variance(counts, np.maximum(squares - explained, 0.0)) + (explained - np.log(inflation)) / 2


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
        counts = blocks.sizes()[None]
        mean = sample_mean(blocks) if self.mean is None else self.mean
        squares = squares_about(blocks, mean)
        variance = self.std**2 if self.std else squares.sum(axis=1, keepdims=True) / counts.sum()
        # A constant series has no scale. Give it an even spread, which is no evidence of a change.
        squares = np.where(variance > 0, squares, counts)
        variance = np.where(variance > 0, variance, 1.0)
        if not self.mean_changes:
            return split_evidence(_free_variance, (counts, squares / variance), self.first_tau)
        sums = (blocks.sums - counts * mean) / np.sqrt(variance)
        return split_evidence(_free_mean_and_variance, (counts, squares / variance, sums), self.first_tau)

    def explain(self, values: Floats, split: int) -> Explanation:
        sides = diagnostics.summarise_sides(values, split)
        common = float(values.mean()) if self.mean is None else self.mean
        means = [side.mean if self.mean_changes else common for side in sides]
        means[0] = means[0] if self.mean is None else self.mean
        squares = (values - np.repeat(means, [split, len(values) - split])) ** 2
        # Scaled, so that the squares of the squares neither overflow nor vanish.
        unit = float(squares.max()) or 1.0
        spreads = diagnostics.summarise_sides(squares / unit, split)
        stds = [self.std or (unit * spreads[0].mean) ** 0.5, (unit * spreads[1].mean) ** 0.5]

        caveats = diagnostics.autocorrelation(sides) + diagnostics.outliers(sides)
        caveats += diagnostics.heavy_tails(spreads) + diagnostics.further_changes(spreads)
        caveats += (
            diagnostics.further_changes(sides) if self.mean_changes else diagnostics.level_change(values)
        )
        known = (self.mean, self.std**2 if self.std else None)
        caveats += diagnostics.law_mismatch(sides, [known, (None, None)])
        before, after = ({"mean": mean, "std": std} for mean, std in zip(means, stds, strict=True))
        return {"before": before, "after": after}, diagnostics.distinct(caveats)
