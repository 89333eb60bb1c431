"""Weighted trials under H0, and the tail probabilities that they give."""

import math
from dataclasses import dataclass, fields

import numpy as np

from jodest.calibration.intervals import Z
from jodest.core import Array, Floats, Trials

# Equal statistics differ by rounding from one code path to another. A threshold clears them all.
_TIE = 1e-6


@dataclass(frozen=True, slots=True)
class NullSample:
    """Trials such that Σ weight·1{event} / count estimates P₀(event)."""

    trials: Trials
    weight: Floats
    count: int
    """How many were drawn, of which `trials` may be a thinned few."""

    def thresholds(self, statistic: Floats, levels: Floats) -> Floats:
        """For each level, the lowest t with P₀(statistic > t) ≤ level; −∞ where every t meets it.

        The j-th largest of n plain trials is exceeded with chance j/(n + 1), whatever their law. An atom
        that straddles the level goes wholly to H0.
        """
        order = np.argsort(-statistic)
        within = np.searchsorted(np.cumsum(self.weight[order]), levels * (self.count + 1) + 1e-9, "right")
        ranked = np.r_[statistic[order], -np.inf]
        chosen = np.where(np.isfinite(ranked[within]), ranked[np.maximum(within - 1, 0)], -np.inf)
        return np.asarray(chosen + _TIE * (1 + np.abs(np.nan_to_num(chosen, neginf=0.0))))

    def rate(self, events: Array) -> tuple[float, float]:
        """P₀(event) and its standard error."""
        weight = self.weight[events]
        rate = float(weight.sum()) / self.count
        return rate, math.sqrt(max(float(weight @ weight) / self.count - rate**2, 0.0) / self.count)

    def precision(self, statistic: Floats, alpha: float) -> float:
        """The 95% error of the false-alarm rate at the α threshold, over α.

        The trial that takes the tail past α counts too: if it is heavy, the threshold hangs on it alone.
        """
        order = np.argsort(-statistic)
        crossing = int(np.searchsorted(np.cumsum(self.weight[order]), alpha * self.count - 1e-9))
        if crossing == len(order):  # The proposal never comes down to the threshold.
            return math.inf
        tail = order[: crossing + 1]
        return Z * self.rate(tail[np.isfinite(statistic[tail])])[1] / alpha


def columns(trials: Trials) -> dict[str, Array]:
    present = {field.name: getattr(trials, field.name) for field in fields(Trials)}
    return {name: column for name, column in present.items() if column is not None}


def select(trials: Trials, rows: Array | slice) -> Trials:
    return Trials(**{name: column[rows] for name, column in columns(trials).items()})


def joined(parts: list[Trials]) -> Trials:
    return Trials(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns(parts[0])}
    )
