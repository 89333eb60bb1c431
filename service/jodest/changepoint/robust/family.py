"""A change in level, slope or spread, in a series with trend, autocorrelation, cycles, spikes and gaps."""

from dataclasses import dataclass

import numpy as np

from jodest.changepoint.families.base import Blocks, Explanation, Family, Reading, pick
from jodest.changepoint.lengths import MIN_LENGTH
from jodest.changepoint.posterior import Posterior
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.caveats import caveats_of
from jodest.changepoint.robust.filters import accumulate, fit_line
from jodest.changepoint.robust.placing import place_change
from jodest.changepoint.robust.preparing import close_gaps, remove_cycles
from jodest.changepoint.robust.scoring import MOST_BLOCKS, score
from jodest.core import Array, Floats

_LONG = MOST_BLOCKS + 1
"""The size of every series that is scored in blocks."""
_SIZES = (MIN_LENGTH, 11, 16, 26, 50, 128, MOST_BLOCKS, _LONG)


@dataclass
class Robust(Family):
    coefficient: float = 0.0
    """Of the noise that H0 is simulated with."""
    trend: float = 0.0
    """Its slope, in standard errors of a slope."""
    name, draws_runs, margin = "robust", False, priors.SHORTEST_SEGMENT - 1
    value_cost = 8e-7

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        count, n = changed.shape
        noise, phi = rng.standard_normal((count, n)), np.full((count, 1), self.coefficient)
        signal = self.trend * np.sqrt(12 / n**3) / (1 - phi + 2 / n) * np.arange(n)
        if present:
            phi = rng.choice(priors.COEFFICIENTS, (count, 1), p=priors.COEFFICIENT_WEIGHTS)
            kind = rng.choice(priors.KINDS, (count, 1), p=priors.KIND_WEIGHTS)
            signal = _draw_signal(rng, changed, phi, kind)
            old, new = rng.gamma(priors.SPREAD_SHAPE, 1.0, (2, count, 1))
            noise *= pick(changed & (kind == "spread"), 1.0, old / new)
        noise[:, :1] /= np.sqrt(np.maximum(1 - phi**2, 1e-3))
        accumulate(noise, phi.ravel())
        return Blocks(noise + signal)

    def log_ratios(self, blocks: Blocks) -> Floats:
        return score(blocks.sums).log_ratios()

    def read(self, values: Floats, positions: Array | None, weights: Floats | None) -> Reading:
        adjusted, period, least_noise = remove_cycles(values, positions)
        closed = close_gaps(adjusted, positions)
        scores = score(closed[None], least_noise)
        place, several = place_change(closed, scores)

        def explain(split: int) -> Explanation:
            caveats = caveats_of(closed, scores, split, several, period, positions)
            before, after = (
                _describe(adjusted[side], None if positions is None else positions[side])
                for side in np.s_[:split, split:]
            )
            return {"change": place.kind, "before": before, "after": after}, caveats

        mode, probability = np.array([place.split - 1]), place.everywhere(len(values))[None]
        return Reading(Posterior(probability, scores.log_ratio, scores.max_log_ratio(), mode, mode), explain)

    def size(self, values: Floats) -> int:
        return min(len(values), _LONG)

    def sizes(self, length: int | None) -> list[int]:
        return [min(length, _LONG)] if length else list(_SIZES)

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        """The statistic is largest for a slope that is in doubt, and at either end of the range of φ."""
        if size < _LONG:
            return [(Robust(0.0, 3.0), size), (Robust(0.8, 2.0), size)]
        # H1 is taken at the length to which `place_change` zooms in.
        return [(Robust(0.0, 3.0), MOST_BLOCKS), (Robust(0.0, 3.0), _LONG), (Robust(0.9, 2.0), _LONG)]


def _draw_signal(rng: np.random.Generator, changed: Array, phi: Floats, kind: Array) -> Floats:
    count, n = changed.shape
    time, ramps = np.arange(n), np.array(priors.ramps(n))
    elapsed = time + 1 - changed.argmax(axis=1)[:, None]
    slope, bend = priors.slope_size(phi, n) * rng.standard_normal((2, count, 1))
    step = priors.step_size(phi) * rng.standard_normal((count, 1))
    ramp = ramps[rng.choice(len(ramps), (count, 1), p=ramps[:, 2]) * (kind == "level")]
    steps, bends = np.isin(kind, ("level", "level_and_slope")), np.isin(kind, ("slope", "level_and_slope"))
    sloping = bends | (rng.random((count, 1)) < priors.TREND_WEIGHT)
    return np.asarray(
        sloping * slope * time
        + bends * bend * np.maximum(elapsed, 0)
        + steps * step * np.clip((elapsed + ramp[..., 1]) / ramp[..., 0], 0, 1)
    )


def _describe(values: Floats, time: Array | None) -> dict[str, float]:
    slope, residuals = fit_line(values, time)
    std = np.sqrt(residuals @ residuals / max(len(values) - 2, 1))
    return {"mean": float(values.mean()), "slope": float(slope), "std": float(std)}
