"""The paper's model with memory: a change between two known, stationary Gaussian AR(p) processes.

log L(X|τ) = Σ_{t ≥ τ} log h(x_t|past)/f(x_t|past), where the past includes the values before the change.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest._jit import kernel
from jodest.changepoint.families import diagnostics
from jodest.changepoint.families.base import TINY, Explanation, KnownPair, Runs
from jodest.changepoint.series import MAX_LENGTH, Series
from jodest.core import Array, Floats, InvalidInputError, LimitError

_MAX_SIMULATED = 20_000
_LEAST_SIMULATED = 512
_FORGOTTEN = 20.0
"""The log L by which a τ must trail the best one to count for nothing."""
_LARGEST_REFLECTION = 1 - 1e-9
_FREQUENCIES = 4096


@dataclass(frozen=True)
class Process:
    """A stationary Gaussian AR(p) process."""

    mean: float
    predictors: Floats
    """Row m predicts a value from the m before it, so the first p values have their exact distributions
    too."""
    stds: Floats
    """The error of each predictor."""

    @classmethod
    def of(cls, law: dict[str, Any], order: int) -> "Process":
        """Runs the Levinson recursion downwards."""
        predictors, stds = np.zeros((order + 1, order)), np.full(order + 1, law["std"])
        coefficients = tuple(law["coefficients"])
        predictors[order, : len(coefficients)] = coefficients
        for m in range(order, 0, -1):
            reflection, rest = predictors[m, m - 1], predictors[m, : m - 1]
            if abs(reflection) > _LARGEST_REFLECTION:
                raise InvalidInputError(f"`coefficients` {coefficients} are not of a stationary process.")
            predictors[m - 1, : m - 1] = (rest + reflection * rest[::-1]) / (1 - reflection**2)
            stds[m - 1] = stds[m] / np.sqrt(1 - reflection**2)
        return cls(float(np.ravel(law["mean"])[0]), predictors, stds)

    def innovations(self, data: Floats) -> tuple[Floats, Floats]:
        """Standardised prediction errors, and the standard deviation that each had."""
        orders = np.minimum(np.arange(data.shape[1]), len(self.stds) - 1)
        centred = data - self.mean
        errors = centred.copy()
        for lag in range(1, min(len(self.stds), data.shape[1])):
            errors[:, lag:] -= self.predictors[orders[lag:], lag - 1] * centred[:, :-lag]
        return errors / self.stds[orders], self.stds[orders]

    def divergence(self, other: "Process") -> float:
        """The mean of log(self/other) per value under `self`, from the two spectra."""
        own, others = (
            np.abs(np.fft.fft(np.r_[1, -p.predictors[-1]], _FREQUENCIES) / p.stds[-1]) ** 2
            for p in (self, other)
        )
        ratio = others / own
        return float(np.mean(ratio - 1 - np.log(ratio)) + (self.mean - other.mean) ** 2 * others[0]) / 2


@kernel
def _colour(x: Floats, changed: Array, means: Floats, predictors: Floats, stds: Floats) -> None:
    """Turns white noise into the two processes, in place."""
    for row in range(len(x)):
        for t in range(x.shape[1]):
            law, order = int(changed[row, t]), min(t, predictors.shape[2])
            value = means[law] + stds[law, order] * x[row, t]
            for lag in range(order):
                value += predictors[law, order, lag] * (x[row, t - 1 - lag] - means[law])
            x[row, t] = value


class KnownAutoregressions(KnownPair):
    """`before` and `after` each hold a `mean`, the innovations' `std` and the `coefficients`."""

    name = "gaussian_ar"

    def __init__(self, before: dict[str, Any], after: dict[str, Any], length: int | None) -> None:
        order = max(len(law["coefficients"]) for law in (before, after))
        self.laws = before, after
        old, new = self.processes = Process.of(before, order), Process.of(after, order)
        # Each value away from the change lowers log L(X|τ) by the divergence.
        divergence = max(min(old.divergence(new), new.divergence(old)), TINY)
        reach = max(_LEAST_SIMULATED, round(min(2 * _FORGOTTEN / divergence, MAX_LENGTH)))
        if min(reach, length or reach) > _MAX_SIMULATED:
            raise LimitError(
                f"These two processes are too alike to calibrate at every length. Give a `length` of at most "
                f"{_MAX_SIMULATED:,}."
            )
        self.horizon = reach, new.divergence(old)

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Runs:
        data = rng.standard_normal(changed.shape)
        means, predictors, stds = (
            np.array([getattr(process, name) for process in self.processes])
            for name in ("mean", "predictors", "stds")
        )
        _colour(data, changed, means, predictors, stds)
        return Runs(data)

    def swapped(self) -> KnownPair:
        other = copy.copy(self)
        other.laws, other.processes = self.laws[::-1], self.processes[::-1]
        return other

    def run_log_ratios(self, runs: Runs) -> Floats:
        (old, old_std), (new, new_std) = (process.innovations(runs.sums) for process in self.processes)
        return np.asarray((old**2 - new**2) / 2 + np.log(old_std / new_std))

    def check(self, series: Series) -> None:
        if series.positions is not None and (holes := np.flatnonzero(np.diff(series.positions) > 1)).size:
            raise InvalidInputError(
                f"Family gaussian_ar predicts each value from the last, and index "
                f"{series.index(holes[0]) + 1} is a gap. Fill it, or use the `series` detector."
            )

    def explain(self, values: Floats, edges: list[int]) -> Explanation:
        states = np.arange(len(edges) - 1) % 2
        old, new = (process.innovations(values[None])[0][0] for process in self.processes)
        segments = diagnostics.summarise(np.where(np.repeat(states == 1, np.diff(edges)), new, old), edges)
        warnings = diagnostics.autocorrelation(segments) + diagnostics.outliers(segments)
        warnings += diagnostics.law_mismatch(segments, [(0.0, 1.0)] * len(segments))
        laws = [dict(self.laws[state]) for state in states]
        return Explanation(laws, warnings, bool(warnings) or diagnostics.unsettled(segments, []))
