"""A change in level, slope or spread, in a series with trend, autocorrelation, cycles, spikes and gaps."""

from dataclasses import dataclass

import numpy as np

from jodest.changepoint.families.base import Blocks, Explanation, Family, Reading, pick
from jodest.changepoint.lengths import MIN_LENGTH, calibrated_sizes
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.cleaning import despike, rounding_variance
from jodest.changepoint.robust.placing import place_change
from jodest.changepoint.robust.scoring import MOST_BLOCKS, lag_coefficient, score
from jodest.changepoint.robust.seasons import remove_cycles
from jodest.compiled import kernel
from jodest.core import Array, Caveat, Floats

_LONG = MOST_BLOCKS + 1
"""The size of every series that is scored in blocks."""


@kernel
def _accumulate(innovations: Floats, coefficients: Floats) -> None:
    """x_t = φ·x_{t−1} + e_t, in place."""
    for row in range(len(innovations)):
        for t in range(1, innovations.shape[1]):
            innovations[row, t] += coefficients[row] * innovations[row, t - 1]


@dataclass
class Robust(Family):
    coefficient: float = 0.0
    """Of the noise that H0 is simulated with."""
    trend: float = 0.0
    """Its slope, in standard errors of a slope."""
    name, draws_runs, margin = "robust", False, priors.SHORTEST_SEGMENT - 1

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        count, n = changed.shape
        time, noise = np.arange(n), rng.standard_normal((count, n))
        phi = np.full((count, 1), self.coefficient)
        signal = self.trend * np.sqrt(12 / n**3) / (1 - phi + 2 / n) * time
        if present:
            phi = rng.choice(priors.COEFFICIENTS, (count, 1), p=priors.COEFFICIENT_WEIGHTS)
            kind = rng.choice(len(priors.KINDS), (count, 1), p=priors.KIND_WEIGHTS)
            slope, bend = priors.slope_size(phi, n) * rng.standard_normal((2, count, 1))
            step = priors.step_size(phi) * rng.standard_normal((count, 1))
            bends = (kind == 1) | (kind == 2)
            sloping = bends | (rng.random((count, 1)) < priors.TREND_WEIGHT)
            signal = sloping * slope * time + bends * bend * np.cumsum(changed, axis=1)
            signal += ((kind == 0) | (kind == 2)) * step * changed
            old, new = rng.gamma(priors.SPREAD_SHAPE, 1.0, (2, count, 1))
            noise *= pick(changed & (kind == 3), 1.0, old / new)
        noise[:, :1] /= np.sqrt(np.maximum(1 - phi**2, 1e-3))
        _accumulate(noise, phi.ravel())
        return Blocks(noise + signal)

    def log_ratios(self, blocks: Blocks) -> Floats:
        return score(blocks.sums).log_ratios()

    def read(self, values: Floats, positions: Array | None) -> Reading:
        time = np.arange(len(values)) if positions is None else positions
        adjusted, period = remove_cycles(values, time)
        closed = adjusted if positions is None else _close_gaps(adjusted, positions)
        scores = score(closed[None])
        place, several = place_change(closed, scores)

        def explain(split: int) -> Explanation:
            caveats = []
            if several:
                message = (
                    "The series seems to change more than once, and this is the most evident change. Examine each "
                    "side of it on its own to find the others."
                )
                caveats.append(Caveat("multiple_changes", message))
            if period:
                message = f"A cycle of about {period:.3g} values was taken out. A change in the cycle is not sought."
                caveats.append(Caveat("seasonality", message))
            before, after = (_describe(adjusted[side], time[side]) for side in np.s_[:split, split:])
            return {"change": place.kind, "before": before, "after": after}, caveats

        return Reading(scores.log_ratios(), explain, place.log_posterior[None])

    def size(self, values: Floats) -> int:
        return min(len(values), _LONG)

    def sizes(self, length: int | None) -> list[int]:
        return [min(length, _LONG)] if length else [*calibrated_sizes(MIN_LENGTH, MOST_BLOCKS), _LONG]

    def nulls(self, size: int, length: int | None) -> list[tuple[Family, int]]:
        if size < _LONG:
            return [(Robust(*case), size) for case in ((0.0, 0.0), (0.0, 3.0), (0.8, 2.0), (1.0, 0.0))]
        # H1 is taken at the length to which `place_change` zooms in. Block means of a walk are smoother than one.
        return [(self, MOST_BLOCKS), (Robust(0.0, 3.0), _LONG), (Robust(1.0, 0.0), 5 * MOST_BLOCKS)]


def _fit_line(values: Floats, time: Array) -> tuple[float, Floats]:
    """The least-squares slope, and what the line leaves."""
    centred, offsets = values - values.mean(), time - time.mean()
    slope = float(centred @ offsets / max(offsets @ offsets, 0.5))
    return slope, centred - slope * offsets


def _describe(values: Floats, time: Array) -> dict[str, float]:
    slope, residuals = _fit_line(values, time)
    std = np.sqrt(residuals @ residuals / max(len(values) - 2, 1))
    return {"mean": float(values.mean()), "slope": slope, "std": float(std)}


def _close_gaps(values: Floats, positions: Array) -> Floats:
    """An evenly spaced series with the same innovations, so that drift across a gap is not taken for a step."""
    if positions[-1] - positions[0] == len(positions) - 1:
        return values
    slope, _ = _fit_line(values, positions)
    level = (values - values[0] - slope * (positions - positions[0]))[None]
    level = despike(level, rounding_variance(values[None]))[0]
    more, residuals = _fit_line(level, positions)
    phi, gaps = float(np.clip(lag_coefficient(residuals), 0.0, 0.9999)), np.diff(positions)
    scale = np.sqrt((1 - phi**2) / (1 - phi ** (2.0 * gaps)))
    closed = np.r_[residuals[0], (residuals[1:] - phi**gaps * residuals[:-1]) * scale][None]
    _accumulate(closed, np.array([phi]))
    return np.asarray(closed[0] + (slope + more) * np.arange(len(values)))
