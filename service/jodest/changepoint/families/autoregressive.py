"""The paper's model with memory: a change between two known, stationary Gaussian AR(p) processes.

log L(X|τ) = Σ_{t ≥ τ} log h(x_t|past)/f(x_t|past), where the past includes the values before the change.
"""

from dataclasses import dataclass

import numpy as np

from jodest._jit import kernel
from jodest.changepoint import diagnostics
from jodest.changepoint.families.base import Blocks, Explanation, Family, Reading, from_each_on
from jodest.changepoint.families.gaussian import level
from jodest.changepoint.sides import summarise_sides
from jodest.changepoint.spec import Law
from jodest.core import Array, Floats, InvalidInputError, LimitError

_MAX_SIMULATED = 20_000


@dataclass(frozen=True)
class Process:
    mean: float
    predictors: Floats
    """Row m predicts a value from the m before it, so the first p values have their exact laws too."""
    stds: Floats
    """The error of each predictor."""

    @classmethod
    def of(cls, law: Law, order: int) -> "Process":
        """Runs the Levinson recursion downwards."""
        predictors, stds = np.zeros((order + 1, order)), np.full(order + 1, law.std)
        predictors[order, : len(law.coefficients or ())] = law.coefficients
        for m in range(order, 0, -1):
            reflection, rest = predictors[m, m - 1], predictors[m, : m - 1]
            if abs(reflection) > 1 - 1e-9:
                raise InvalidInputError(f"`coefficients` {law.coefficients} are not of a stationary process.")
            predictors[m - 1, : m - 1] = (rest + reflection * rest[::-1]) / (1 - reflection**2)
            stds[m - 1] = stds[m] / np.sqrt(1 - reflection**2)
        return cls(float(level(law, 1)), predictors, stds)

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
            np.abs(np.fft.fft(np.r_[1, -p.predictors[-1]], 4096) / p.stds[-1]) ** 2 for p in (self, other)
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


class KnownAutoregressions(Family):
    name, first_tau, draws_runs = "gaussian_ar", 0, False

    def __init__(self, before: Law, after: Law, length: int | None) -> None:
        order = max(len(law.coefficients or ()) for law in (before, after))
        self.laws = before, after
        old, new = self.processes = Process.of(before, order), Process.of(after, order)
        # Each value back from the end lowers log L(X|τ) by the divergence, so 20 nats back nothing is left.
        reach = max(512, round(40 / max(min(old.divergence(new), new.divergence(old)), 1e-12)))
        if min(reach, length or reach) > _MAX_SIMULATED:
            raise LimitError(
                f"These two processes are too alike to calibrate at every length. Give a `length` of at most "
                f"{_MAX_SIMULATED:,}."
            )
        self.horizon = reach, new.divergence(old)

    def draw(self, rng: np.random.Generator, widths: Floats, changed: Array, present: bool) -> Blocks:
        data = rng.standard_normal(changed.shape)
        means, predictors, stds = (
            np.array([getattr(process, name) for process in self.processes])
            for name in ("mean", "predictors", "stds")
        )
        _colour(data, changed, means, predictors, stds)
        return Blocks(data)

    def log_ratios(self, blocks: Blocks) -> Floats:
        (old, old_std), (new, new_std) = (process.innovations(blocks.sums) for process in self.processes)
        return from_each_on((old**2 - new**2) / 2 + np.log(old_std / new_std))

    def read(self, values: Floats, positions: Array | None, weights: Floats | None) -> Reading:
        if positions is not None and (holes := np.flatnonzero(np.diff(positions) > 1)).size:
            raise InvalidInputError(
                f"Family gaussian_ar predicts each value from the last, and index "
                f"{positions[holes[0]] + 1} is a gap. Fill it, or use the `series` detector."
            )
        return super().read(values, positions, weights)

    def explain(self, values: Floats, split: int) -> Explanation:
        old, new = (process.innovations(values[None])[0][0] for process in self.processes)
        sides = summarise_sides(np.r_[old[:split], new[split:]], split)
        before, after = (law.model_dump(mode="json", exclude_none=True) for law in self.laws)
        caveats = diagnostics.level_caveats(sides) + diagnostics.law_mismatch(sides, [(0.0, 1.0)] * 2)
        return {"before": before, "after": after}, caveats
