"""Gathers H0 trials in bounded memory.

Only trials that some rule could call a false alarm matter exactly. The rest serve p-values, for which a few
hundred to each factor of e in probability will do, each weighted to stand for those dropped beside it.
"""

from dataclasses import replace

import numpy as np

from jodest.calibration.nulls import NullSample, joined, select
from jodest.core import Floats, Trials

_MARGIN = 2.0
_TAIL_RESOLUTION = 20_000
_BODY_RESOLUTION = 200
_PENDING = 50_000


class NullCollector:
    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._parts: list[Trials] = []
        self._weights: list[Floats] = []
        self._count = self._pending = 0
        self._tilted = False

    def add(self, trials: Trials) -> None:
        log_weight = np.zeros(len(trials)) if trials.log_weight is None else trials.log_weight
        self._tilted = trials.log_weight is not None
        self._parts.append(replace(trials, log_weight=None))
        self._weights.append(np.exp(np.minimum(log_weight, 100.0)))
        self._count += len(trials)
        self._pending += len(trials)
        if self._pending >= _PENDING:
            self.sample()

    def sample(self) -> NullSample:
        sample = NullSample(joined(self._parts), np.concatenate(self._weights), self._count, self._tilted)
        if self._pending:
            sample = _thinned(sample, self._alpha)
        self._parts, self._weights, self._pending = [sample.trials], [sample.weight], 0
        return sample


def _thinned(sample: NullSample, alpha: float) -> NullSample:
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
