"""A shift of unknown size in the mean of independent Gaussian values, in one dimension or several.

The shift has the prior N(0, gΣ); an unknown level and an unknown Σ have their invariant priors. With c the
sum of the centred values after τ, and kΣ its variance (k = n − τ, or τ(n − τ)/n about the sample mean):

    Σ known:    log L(X|τ) = −(d/2)·log(1 + gk) + q/2,                q = g/(1 + gk) · cᵀΣ⁻¹c
    Σ unknown:  log L(X|τ) = −(d/2)·log(1 + gk) − (ν/2)·log(1 − q),   with the total scatter in place of Σ
"""

from typing import Any

import numpy as np

from jodest._fastmath import log
from jodest._jit import kernel
from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import (
    EFFECT_VARIANCE,
    Blocks,
    Explanation,
    Family,
    from_each_on,
)
from jodest.changepoint.families.gaussian import draw_sums, level, sample_mean
from jodest.changepoint.lengths import MIN_LENGTH
from jodest.changepoint.sides import pooled_variance, summarise_channels
from jodest.changepoint.spec import Law
from jodest.core import Array, Floats

_EVERY_PLACE = np.empty(0)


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
            variance = 1e-290
            for i in range(len(x)):
                variance += (x[i] - pivot - offset) ** 2
        tail, total, scale = x[len(x) - len(out) :], 0.0, 1.0 / variance
        for back in range(len(out)):
            at = np.uint64(len(out) - 1 - back)  # Unsigned, so that it needs no check for wrapping round.
            total += tail[at] - pivot - offset
            out[at] = total * total * scale


@kernel
def _to_log_ratios(scores: Floats, places: Floats, n: float, first_tau: int, d: int, nu: float) -> None:
    """The module's equations, in place. `nu` is 0 where Σ is known."""
    thinned, share = len(places) > 0, first_tau / n
    for row in range(len(scores)):
        out = scores[row]
        for i in range(len(out)):
            tau = places[i] if thinned else float(np.int32(i + first_tau))
            inflation = 1.0 + EFFECT_VARIANCE * (n - tau) * (tau * share + (1 - first_tau))
            explained = EFFECT_VARIANCE * out[i]
            if nu:
                out[i] = 0.5 * ((nu - d) * log(inflation) - nu * log(max(inflation - explained, 1e-300)))
            else:
                out[i] = 0.5 * (explained / inflation - d * log(inflation))


class GaussianMean(Family):
    name = "gaussian_mean"

    def __init__(self, before: Law, dimensions: int) -> None:
        self.dimensions, self.mean, self.std = dimensions, level(before, dimensions), before.std
        self.first_tau = int(before.mean is None)
        self.min_length = max(MIN_LENGTH, 0 if self.std else dimensions + 4)

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        count, d, std = len(changed), self.dimensions, self.std or 1.0
        mean = self.mean + changed[..., None] * rng.normal(0, std * EFFECT_VARIANCE**0.5, (count, 1, d))
        sums = draw_sums(rng, widths, mean if d > 1 else mean[..., 0], std)
        if widths.max() == 1:
            return Blocks(sums)
        # Only the total scatter matters here. It is Wishart, by Bartlett's decomposition.
        root = np.tril(rng.standard_normal((count, d, d)), -1)
        root[:, range(d), range(d)] = np.sqrt(rng.chisquare((widths - 1).sum() - np.arange(d), (count, d)))
        return Blocks(sums, widths, std**2 * root @ root.mT)

    def log_ratios(self, blocks: Blocks) -> Floats:
        count, runs = blocks.sums.shape[:2]
        n, places = float(runs), _EVERY_PLACE
        if blocks.widths is not None:
            n, places = blocks.widths.sum(), (np.cumsum(blocks.widths) - blocks.widths)[self.first_tau :]
        if blocks.widths is None and self.dimensions == 1:
            scores = np.empty((count, runs - self.first_tau))
            mean = np.nan if self.first_tau else float(self.mean)
            _scalar_scores(blocks.sums, mean, self.std**2 if self.std else np.nan, scores)
        else:
            scores = self._scores(blocks)
        _to_log_ratios(
            scores, places, n, self.first_tau, self.dimensions, 0.0 if self.std else n - self.first_tau
        )
        return scores

    def _scores(self, blocks: Blocks) -> Floats:
        widths = blocks.sizes()[:, None]
        mean = sample_mean(blocks).reshape(-1, 1, self.dimensions) if self.first_tau else self.mean
        centred = np.atleast_3d(blocks.sums) - widths * mean
        if self.std:
            white = centred / self.std
        else:
            scatter = (centred / widths).mT @ centred + (0.0 if blocks.scatter is None else blocks.scatter)
            scale = np.sqrt(scatter.diagonal(axis1=1, axis2=2)[:, None] + 1e-290)
            variances, axes = np.linalg.eigh(scatter / scale / scale.mT)
            # A constant or repeated channel spans no direction, and is left out.
            white = (
                centred / scale @ (axes / np.sqrt(np.where(variances > 1e-10, variances, np.inf))[:, None])
            )
        return np.ascontiguousarray((from_each_on(white)[:, self.first_tau :] ** 2).sum(axis=2))

    def explain(self, values: Floats, split: int) -> Explanation:
        channels = summarise_channels(values, split)
        caveats, columns = [], []
        for i, sides in enumerate(channels):
            known_mean = None if self.first_tau else float(self.mean.flat[i])
            variance = self.std**2 if self.std else None
            caveats += diagnostics.level_caveats(sides) + diagnostics.unequal_spread(sides)
            caveats += diagnostics.law_mismatch(sides, [(known_mean, variance), (None, variance)])
            std = self.std or pooled_variance(sides) ** 0.5
            columns.append((sides[0].mean if known_mean is None else known_mean, sides[1].mean, std))
        fitted: Any = columns[0] if len(columns) == 1 else np.transpose(columns).tolist()
        laws = {
            "before": {"mean": fitted[0], "std": fitted[2]},
            "after": {"mean": fitted[1], "std": fitted[2]},
        }
        return laws, diagnostics.distinct(caveats)
