"""Weighted trials under H0, the tail probabilities that they give, and their compression."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from jodest.calibration.intervals import Z
from jodest.core import Array, Floats, Trials
from jodest.core.rules import Rule, statistic

# Equal statistics differ by rounding from one code path to another. A threshold clears them all.
_TIE = 1e-6
# Floored trials are trusted down to the L that H0 exceeds `_REACH` times as often as α, provided that they
# know its rate to a precision of `_DENSE`.
_REACH = 10.0
_DENSE = 0.5


@dataclass(frozen=True, slots=True)
class NullSample:
    """Trials such that Σ weight·1{event} / count estimates P₀(event)."""

    trials: Trials
    weight: Floats
    count: int
    """How many were drawn, of which `trials` may be a compressed few."""
    floored: bool = False
    """Whether they are importance-sampled and may overlook a modest L, so that `floors` limits γ."""

    def thresholds(self, rule: Rule, lambda_: float | None, levels: Floats) -> Floats:
        """For each level, the lowest log γ whose false-alarm rate is no higher; −∞ if any will do."""
        lowest = self._quantiles(statistic(rule, self.trials, lambda_), levels)
        return np.maximum(lowest, self.floors(rule, lambda_, levels))

    def floors(self, rule: Rule, lambda_: float | None, levels: Floats) -> Floats:
        """The lowest log γ for which floored trials can speak.

        They are aimed at a high L, and so overlook false alarms that the single-step test raises on a low
        C_o alone. That test needs L > γ/λ, so γ/λ is kept where the trials are dense.
        """
        if not self.floored or rule != "single_step" or lambda_ is None:
            return np.full(len(levels), -np.inf)
        log_ratio, reach = self.trials.log_likelihood_ratio, _REACH * levels
        dense = [self._error(log_ratio, level) <= _DENSE for level in reach]
        floors = self._quantiles(log_ratio, np.where(dense, reach, levels)) + math.log(lambda_)
        return np.where(reach > 0.5, -np.inf, floors)

    def rate(self, events: Array) -> tuple[float, float]:
        """P₀(event) and its standard error."""
        weight = self.weight[events]
        rate = float(weight.sum()) / self.count
        return rate, math.sqrt(max(float(weight @ weight) / self.count - rate**2, 0.0) / self.count)

    def precision(self, rule: Rule, lambda_: float | None, alpha: float) -> float:
        """The 95% error of the false-alarm rate at the threshold for α, over α."""
        values = statistic(rule, self.trials, lambda_)
        floor = self.floors(rule, lambda_, np.array([alpha]))
        return self._error(np.where(values > floor, values, -np.inf), alpha)

    def _quantiles(self, values: Floats, levels: Floats) -> Floats:
        """The j-th largest of n plain trials is exceeded with chance j/(n + 1), whatever their distribution.

        An atom that straddles a level goes wholly to H0.
        """
        order = np.argsort(-values)
        within = np.searchsorted(np.cumsum(self.weight[order]), levels * (self.count + 1) + 1e-9, "right")
        ranked = np.r_[values[order], -np.inf]
        chosen = np.where(np.isfinite(ranked[within]), ranked[np.maximum(within - 1, 0)], -np.inf)
        return np.asarray(chosen + _TIE * (1 + np.abs(np.nan_to_num(chosen, neginf=0.0))))

    def _error(self, values: Floats, level: float) -> float:
        """The trial that takes the tail past `level` counts too: if heavy, the threshold hangs on it."""
        order = np.argsort(-values)
        crossing = int(np.searchsorted(np.cumsum(self.weight[order]), level * self.count - 1e-9))
        if crossing == len(order):  # The proposal never comes down to the threshold.
            return math.inf
        tail = order[: crossing + 1]
        return Z * self.rate(tail[np.isfinite(values[tail])])[1] / level


def columns(trials: Trials) -> dict[str, Array]:
    """The fields that are set, by name."""
    present = {field.name: getattr(trials, field.name) for field in fields(Trials)}
    return {name: column for name, column in present.items() if column is not None}


def select(trials: Trials, rows: Array | slice) -> Trials:
    """Some of the trials."""
    return Trials(**{name: column[rows] for name, column in columns(trials).items()})


def joined(parts: list[Trials]) -> Trials:
    """All the trials, in order."""
    return Trials(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns(parts[0])}
    )


# Trials are kept whole out to this many times α, in case another operating point needs them.
_MARGIN = 2.0
# Up to this many trials describe that tail, and this many each factor of e in probability beyond it.
_TAIL_RESOLUTION = 20_000
_BODY_RESOLUTION = 200
# Trials gathered between compressions.
_PENDING = 50_000
# A log weight is capped here, far above any that matters, so that sums of squares stay finite.
_LARGEST_LOG_WEIGHT = 100.0


class NullCollector:
    """Gathers H0 trials in bounded memory, by systematic resampling.

    Only trials that some rule could call a false alarm matter exactly. The rest serve p-values, for which a
    few will do, each weighted to stand for those dropped beside it.
    """

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._parts: list[Trials] = []
        self._weights: list[Floats] = []
        self._count = self._pending = 0

    def add(self, trials: Trials) -> None:
        """Takes more trials, plain or weighted."""
        log_weight = np.zeros(len(trials)) if trials.log_weight is None else trials.log_weight
        self._parts.append(replace(trials, log_weight=None))
        self._weights.append(np.exp(np.minimum(log_weight, _LARGEST_LOG_WEIGHT)))
        self._count += len(trials)
        self._pending += len(trials)
        if self._pending >= _PENDING:
            self.sample()

    def sample(self) -> NullSample:
        """All the trials so far, compressed."""
        sample = NullSample(joined(self._parts), np.concatenate(self._weights), self._count)
        if self._pending:
            sample = _compressed(sample, self._alpha)
        self._parts, self._weights, self._pending = [sample.trials], [sample.weight], 0
        return sample


def _compressed(sample: NullSample, alpha: float) -> NullSample:
    order = np.argsort(-sample.trials.log_likelihood_ratio, kind="stable")
    trials, weight = select(sample.trials, order), sample.weight[order]
    tail = _MARGIN * alpha * sample.count
    depth = np.minimum(_dominating(trials.posterior_cost, weight, tail), _above(trials, weight))
    least = depth / _BODY_RESOLUTION
    least = np.where(depth <= tail, np.minimum(least, tail / _TAIL_RESOLUTION), least)

    # Each lighter trial stays with chance weight/least. Sampling systematically, among those of like weight
    # and in order of L, adds little noise.
    keep = weight >= least
    light = np.flatnonzero(~keep)
    light = light[np.argsort(np.frexp(least[light])[1].astype(np.int16), kind="stable")]
    start = np.random.default_rng(sample.count).random()
    keep[light] = np.diff(np.floor(start + np.cumsum(weight[light] / least[light])), prepend=0.0) > 0
    return replace(sample, trials=select(trials, keep), weight=np.maximum(weight, least)[keep])


def _above(trials: Trials, weight: Floats) -> Floats:
    """The weight that the GLRT must detect to detect each trial."""
    order = np.argsort(-trials.max_log_likelihood_ratio, kind="stable")
    depth = np.empty(len(weight))
    depth[order] = np.cumsum(weight[order])
    return depth


def _dominating(cost: Floats, weight: Floats, tail: float) -> Floats:
    """For trials in falling order of L, a lower bound on the weight with both a higher L and a lower C_o.

    L·(λ − C_o) ranks those first whatever λ is, and so does L alone.
    """
    order = np.argsort(cost, kind="stable")
    cheaper = np.cumsum(weight[order])
    edges = np.r_[tail * 1.5 ** np.arange(-20, 60), cheaper[-1] * np.linspace(0.5, 0.95, 10)]
    band = np.empty(len(cost), np.intp)
    band[order] = np.searchsorted(np.sort(edges), cheaper)
    depth, rest = np.empty(len(cost)), np.arange(len(cost))
    while len(rest):
        cheap = band[rest] < band[rest].max()
        depth[rest[~cheap]] = np.cumsum(weight[rest] * cheap)[~cheap]
        rest = rest[cheap]
    return depth
