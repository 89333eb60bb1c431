"""Small models whose true rates are known exactly, so that a calibration is checked against no simulation."""

import os
import time
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Literal

import numpy as np

from jodest.calibration import CalibrationRequest, calibrate, check_request
from jodest.core import Cost, Evidence, Model, Simulation, Stratum, Trials
from jodest.core.rules import decide
from jodest.schema import ModelSpec

PRIOR_STD = 8.0
NOISE_RANGE = 0.5, 2.0
SQUARED = Cost("squared")


class Gauge(Model):
    """One reading x = θ + σw, with its σ beside it. θ ~ N(0, 8²) under H1, and σ is uniform.

    `excess` makes the real noise larger than the stated one, as a nuisance parameter would.
    """

    shape = (2,)
    cost = SQUARED
    trial_cost = 5e-5

    def __init__(self, spec, excess=1.0, background=None):
        self.spec, self.excess, self.background = spec, excess, background
        self.has_tail_trials = spec.proposal is not None
        self.tail_covers_low_cost = spec.covers_low_cost

    def simulate(self, rng, count, present):
        sigma = rng.uniform(*NOISE_RANGE, count)
        theta = rng.normal(0, PRIOR_STD, count) * present
        x = theta + self.excess * sigma * rng.standard_normal(count)
        return Simulation(np.c_[x, sigma], theta if present else None)

    def evidence(self, data):
        x, noise = data[:, 0], data[:, 1] ** 2
        shrink = PRIOR_STD**2 / (PRIOR_STD**2 + noise)
        log_ratio = shrink * x**2 / noise / 2 + np.log(1 - shrink) / 2
        cost = shrink * noise * self.spec.claimed
        return Evidence(log_ratio, shrink * x, cost, x**2 / noise / 2, x, cost + ((1 - shrink) * x) ** 2)

    def trials(self, rng, count, present):
        if self.spec.log:
            (Path(self.spec.log) / str(os.getpid())).touch()
            time.sleep(self.spec.pause_s)
        if self.spec.fault == "exit":
            os._exit(1)
        if self.spec.fault == "raise":
            raise ZeroDivisionError("in the model")
        if self.spec.fault == "nan":
            return Trials(*np.full((4, count), np.nan))
        return super().trials(rng, count, present)

    def tail_trials(self, rng, count, alpha):
        sigma = rng.uniform(*NOISE_RANGE, count)
        if self.spec.proposal == "far":
            z = rng.normal(30, 1, count)
            log_weight = ((z - 30) ** 2 - z**2) / 2
        else:
            spread = 1.0 if self.spec.proposal == "idle" else -NormalDist().inv_cdf(alpha / 2)
            z = rng.normal(0, spread, count)
            log_weight = ((z / spread) ** 2 - z**2) / 2 + np.log(spread)
        if self.spec.proposal == "blind":  # Its weights miss all but a thousandth of the false alarms.
            log_weight -= np.log(1000) * (np.abs(z) > 1)
        return Trials.of(self.evidence(np.c_[z * sigma, sigma]), log_weight=log_weight)

    def recorded_trials(self):
        return None if self.background is None else Trials.of(self.evidence(self.background))

    def strata(self):
        def stratum(size):
            excess = excess_at(size) if size else 1.0
            others = (Gauge(self.spec, excess * factor) for factor in self.spec.nuisances)
            return Stratum(size, Gauge(self.spec, excess), tuple(others))

        return tuple(map(stratum, self.spec.sizes or [None]))


def excess_at(size):
    """Makes log γ rise on a straight line against log size."""
    return np.sqrt(1 + np.log(size) / 10)


class GaugeSpec(ModelSpec):
    kind: Literal["gauge"] = "gauge"
    proposal: Literal["wide", "far", "idle", "blind"] | None = None
    sizes: tuple[int, ...] = ()
    nuisances: tuple[float, ...] = ()
    covers_low_cost: bool = False
    claimed: float = 1.0
    fault: Literal["exit", "raise", "nan"] | None = None
    log: str | None = None
    """A folder in which each process that runs trials leaves its id."""
    pause_s: float = 0.0

    def build(self, cost, background):
        return Gauge(self, background=background)


def true_rates(rule, thresholds, excess=1.0):
    """P₀(H1), P₁(H1), P₁(H1r) and E₁[C_o | H1r], by quadrature over σ."""
    from scipy.special import ndtr  # Here, so that worker processes start without it.

    noise = np.linspace(*NOISE_RANGE, 8_001)[1::2] ** 2
    shrink = PRIOR_STD**2 / (PRIOR_STD**2 + noise)
    cost = shrink * noise
    log_gamma = -np.inf if thresholds.log_gamma is None else thresholds.log_gamma
    affordable = cost <= (np.inf if thresholds.lambda_ is None else thresholds.lambda_)
    if rule == "single_step" and thresholds.lambda_ is not None:
        margin = np.where(affordable, thresholds.lambda_ - cost, 1.0)
        log_gamma = np.where(affordable, log_gamma - np.log(margin), np.inf)
    z_squared = 2 * log_gamma if rule == "glrt" else (2 * log_gamma - np.log(1 - shrink)) / shrink
    z = np.sqrt(np.maximum(z_squared, 0))
    detected = 2 * ndtr(-z * np.sqrt(noise / (excess**2 * noise + PRIOR_STD**2)))
    reliable = detected * affordable
    false_alarms = np.mean(2 * ndtr(-z / excess))
    return false_alarms, detected.mean(), reliable.mean(), reliable @ cost / reliable.sum()


class Coins(Model):
    """Twelve tosses, fair under H0, so the statistic has thirteen atoms. Rounding blurs each a little."""

    shape = (12,)
    cost = SQUARED
    trial_cost = 5e-5

    def simulate(self, rng, count, present):
        tosses = (rng.random((count, 12)) < (0.9 if present else 0.5)).astype(float)
        return Simulation(tosses, np.full(count, 0.9) if present else None)

    def evidence(self, data):
        log_ratio = np.cumsum(np.log(np.where(data > 0, 1.8, 0.2)), axis=1)[:, -1]
        bias, cost = np.full(len(data), 0.9), np.zeros(len(data))
        return Evidence(log_ratio, bias, cost, log_ratio, bias, cost)


class CoinsSpec(ModelSpec):
    kind: Literal["coins"] = "coins"

    def build(self, cost, background):
        return Coins()


def run(spec=None, background=None, executor=None, progress=None, **request):
    factory = partial((spec or GaugeSpec()).build, SQUARED, background)
    check_request(factory(), asked := CalibrationRequest(**request), background)
    return calibrate(factory, asked, executor=executor, progress=progress)


def verdict(calibration, finding):
    """The decision and the p-value that a calibration gives a finding."""
    thresholds = calibration.thresholds(finding.size)
    return decide(calibration.rule, finding, thresholds), calibration.p_value(finding)
