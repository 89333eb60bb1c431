"""A family of laws, a cost and a prior on τ, as a `Model`."""

import math
from typing import Any

import numpy as np

from jodest.changepoint.families.base import Blocks, Family
from jodest.changepoint.lengths import MAX_LENGTH, USUAL_LENGTH, check_length
from jodest.changepoint.observed import Observed
from jodest.changepoint.posterior import Posterior, binned, credible_columns
from jodest.changepoint.trials import Experiment
from jodest.core import (
    Array,
    Caveat,
    Cost,
    Evidence,
    Finding,
    Floats,
    InvalidInputError,
    Model,
    Observation,
    Simulation,
    Stratum,
    Trials,
)


class ChangepointModel(Model):
    def __init__(self, family: Family, cost: Cost, length: int | None, weights: Floats | None = None) -> None:
        """`weights` are the prior of τ from `family.first_tau` on."""
        self.family, self.cost, self.length, self.weights = family, cost, length, weights
        if length is not None:
            self.shape = (length,) if family.dimensions == 1 else (length, family.dimensions)
        self._experiment = Experiment(family, cost, length or USUAL_LENGTH, weights)
        self.trial_cost = self._experiment.trial_cost

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        return self._experiment.simulate(rng, count, present)

    def evidence(self, data: Array) -> Evidence:
        log_ratios = self.family.log_ratios(Blocks(np.ascontiguousarray(data, np.float64)))
        support = np.arange(self.family.first_tau, data.shape[1])
        return Posterior.of(log_ratios, self.weights).evidence(support, self.cost)

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        return self._experiment.trials(rng, count, present)

    def examine(
        self, observation: Observation, *, maximum_likelihood: bool = False, with_posterior: bool = False
    ) -> Finding:
        series, first_tau = Observed.of(observation, self.family), self.family.first_tau
        if self.length not in (None, series.length):
            raise InvalidInputError(
                f"This detector takes series of {self.length} values; got {series.length}."
            )
        reading = self.family.read(series.values, series.positions, self._weights_for(series))
        posterior = reading.posterior
        if not math.isfinite(posterior.log_likelihood_ratio[0]):
            raise InvalidInputError(
                "The values are too far from the laws given to be scored. Check their units."
            )
        probability = posterior.probability[0]

        column, tau, cost = self._estimate(posterior, series, maximum_likelihood)
        laws, caveats = reading.explain(column + first_tau)
        low, high = credible_columns(probability)
        interval = [series.index(end + first_tau) for end in (min(low, column), max(high, column))]
        estimate = series.place(column + first_tau) | {"tau": tau, "credible_interval": interval} | laws
        if self.length and series.positions is not None:
            message = (
                "The thresholds are for a series without gaps. A detector with no `length` allows for them."
            )
            caveats.append(Caveat("gaps", message))
        return Finding(
            float(posterior.log_likelihood_ratio[0]),
            float(posterior.max_log_likelihood_ratio[0]),
            cost,
            estimate,
            self.family.size(series.values),
            caveats,
            binned(probability, series.support(first_tau)) if with_posterior else None,
        )

    def _estimate(self, posterior: Posterior, series: Observed, likeliest: bool) -> tuple[int, float, float]:
        """The column of the estimate, τ̂ and its posterior cost."""
        first_tau = self.family.first_tau
        if self.cost.kind == "zero_one":  # The default needs no pass over the support.
            column = int((posterior.likeliest if likeliest else posterior.mode)[0])
            return column, series.index(column + first_tau), 1.0 - float(posterior.probability[0, column])
        support = series.support(first_tau)
        evidence = posterior.evidence(support, self.cost)
        tau = float((evidence.ml_estimate if likeliest else evidence.estimate)[0])
        cost = float((evidence.ml_posterior_cost if likeliest else evidence.posterior_cost)[0])
        column = min(int(np.searchsorted(support, round(tau))), len(support) - 1)
        return column, tau if self.cost.kind == "squared" else int(tau), cost

    def _weights_for(self, series: Observed) -> Floats | None:
        """The prior over the observed values: each takes the weight of the gap before it."""
        if self.weights is None or series.positions is None:
            return self.weights
        first_tau = self.family.first_tau
        owner = np.searchsorted(series.positions, np.arange(first_tau, series.length))
        weights = np.bincount(owner, self.weights, len(series.values) + 1)[first_tau:-1]
        if not weights.any():
            raise InvalidInputError("The prior puts all its weight where the series has no values.")
        return np.asarray(weights, np.float64)

    def label(self, theta: Array) -> dict[str, Any]:
        return {"tau": int(theta)}

    def describe(self) -> dict[str, Any]:
        return {
            "family": self.family.name,
            "dimensions": self.family.dimensions,
            "min_length": self.length or self.family.min_length,
            "max_length": self.length or MAX_LENGTH,
        }

    def at_length(self, length: int | None) -> Model:
        if self.length is None:
            length = USUAL_LENGTH if length is None else length
            check_length(length, self.family.min_length)
            return ChangepointModel(self.family, self.cost, length)
        if length not in (None, self.length):
            raise InvalidInputError(
                f"This detector takes series of {self.length} values. Leave `length` out."
            )
        return self

    def strata(self) -> tuple[Stratum, ...]:
        strata = []
        for size in self.family.sizes(self.length):
            first, *others = (
                ChangepointModel(family, self.cost, length, self.weights)
                for family, length in self.family.nulls(size, self.length)
            )
            strata.append(Stratum(size, first, tuple(others)))
        return tuple(strata)
