"""What the independent Gaussian families share, and the case in which both laws are known."""

from typing import Any

import numpy as np

from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import Blocks, Explanation, Family, from_each_on, pick
from jodest.changepoint.sides import summarise_channels
from jodest.changepoint.spec import Law
from jodest.core import Array, Floats


def _along_runs(widths: Floats, batch: Floats) -> Floats:
    return widths if batch.ndim == 2 else widths[:, None]


def draw_sums(rng: np.random.Generator, widths: Floats, mean: Floats, std: Floats | float) -> Floats:
    w = _along_runs(widths, mean)
    return w * mean + np.sqrt(w) * std * rng.standard_normal(mean.shape)


def draw_runs(rng: np.random.Generator, widths: Floats, mean: Floats, std: Floats) -> Blocks:
    """A run's sum is N(wμ, wσ²), and its scatter σ²·χ²(w − 1) independently of it."""
    sums, w = draw_sums(rng, widths, mean, std), _along_runs(widths, mean)
    if widths.max() == 1:
        return Blocks(sums)
    return Blocks(sums, widths, 2 * std**2 * rng.standard_gamma((w - 1) / 2, mean.shape))


def squares_about(blocks: Blocks, mean: Any) -> Floats:
    """Σ(x − mean)² over each run."""
    if blocks.widths is None:
        deviations: Floats = blocks.sums - mean
        return np.square(deviations, out=deviations)
    w = _along_runs(blocks.widths, blocks.sums)
    return np.asarray((blocks.sums - w * mean) ** 2 / w + blocks.scatter)


def level(law: Law, dimensions: int) -> Floats:
    """The known mean, or 0 where any would do: a scalar, or one number for each of several dimensions."""
    mean = np.full(dimensions, law.mean or 0.0)
    return mean if dimensions > 1 else mean.reshape(())


def sample_mean(blocks: Blocks) -> Floats:
    """Taken about the first run, so that a constant series leaves exact zeros however large it is."""
    w = _along_runs(blocks.counts()[0], blocks.sums)
    pivot = blocks.sums[:, :1] / w[0]
    return np.asarray(pivot + (blocks.sums - w * pivot).sum(axis=1, keepdims=True) / blocks.length())


class KnownGaussians(Family):
    """The paper's model: log L(X|τ) = Σ_{t ≥ τ} log h(x_t)/f(x_t)."""

    first_tau = 0

    def __init__(self, name: str, before: Law, after: Law, dimensions: int) -> None:
        self.name, self.dimensions = name, dimensions
        self.means = level(before, dimensions), level(after, dimensions)
        self.stds = before.std or 1.0, after.std or 1.0

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        changed = changed[..., None] if self.dimensions > 1 else changed
        return draw_runs(rng, widths, pick(changed, *self.means), pick(changed, *self.stds))

    def log_ratios(self, blocks: Blocks) -> Floats:
        old, new = (squares_about(blocks, self.means[i]) / (2 * self.stds[i] ** 2) for i in (0, 1))
        runs = old - new if self.dimensions == 1 else (old - new).sum(axis=2)
        return from_each_on(runs + self.dimensions * blocks.sizes() * np.log(self.stds[0] / self.stds[1]))

    def explain(self, values: Floats, split: int) -> Explanation:
        caveats = []
        for i, sides in enumerate(summarise_channels(values, split)):
            laws = [(float(mean.flat[i]), std**2) for mean, std in zip(self.means, self.stds, strict=True)]
            caveats += diagnostics.level_caveats(sides) + diagnostics.law_mismatch(sides, laws)
        before, after = ({"mean": self.means[i].tolist(), "std": self.stds[i]} for i in (0, 1))
        return {"before": before, "after": after}, diagnostics.distinct(caveats)
