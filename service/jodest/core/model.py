"""What an application provides. `simulate` and `evidence` are enough; the rest have defaults."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from jodest.core.arrays import Array, Floats
from jodest.core.costs import Cost
from jodest.core.errors import InvalidInputError
from jodest.core.evidence import Caveat, Evidence, Finding, Trials
from jodest.core.rules import Query

DataKind: TypeAlias = Literal["iq", "series"]

# A double-precision complex copy of the data, and as much again for what is computed from it.
_WORKING_BYTES_PER_VALUE = 32


@dataclass(frozen=True, slots=True)
class Observation:
    """One frame or series as the user sent it. The model checks its shape and values."""

    values: Array
    """`iq`: complex (receivers, samples). `series`: real (n,) or (n, dimensions), with NaN for a gap."""
    timestamps: Sequence[Any] | None = None
    full_scale: float | None = None
    """The largest magnitude that the source's integer format holds, where it had one."""
    times: Floats | None = None
    """`timestamps` as numbers, where they are dates or numbers."""
    dated: bool = False
    """Whether `times` are seconds since 1970, so that the calendar applies."""


@dataclass(frozen=True, slots=True)
class Simulation:
    """Observations that a model drew, with their truth."""

    data: Array
    """Observations along the first axis."""
    truth: Array | None
    """θ for each; None under H0."""


@dataclass(frozen=True, slots=True)
class Stratum:
    """Observations of one size, which share thresholds. Sizes in between are interpolated."""

    size: int | None
    model: "Model"
    """Simulates and scores observations of that size."""
    other_nulls: tuple["Model", ...] = ()
    """The same at other values of a nuisance parameter. α is held under the worst of them all."""


class Model(ABC):
    """Immutable once built, and safe to call from several threads."""

    data_kind: ClassVar[DataKind] = "series"
    cost: Cost
    shape: tuple[int, ...] | None = None
    """The shape of one observation; None where it is free."""
    sample_rate_hz: float | None = None
    """Recordings that state another rate are refused."""
    has_tail_trials: bool = False
    tail_covers_low_cost: bool = False
    """Whether `tail_trials` also makes a low C_o at a modest L common, as the single-step test needs."""
    trial_cost: float = 1e-4
    """Rough CPU seconds for one trial. It sets trial counts, so it comes from a formula, never a clock."""
    statistic_version: int = 1
    """Raise it with any change to what thresholds are compared with. Older calibrations are then outdated."""
    max_detections: int = 1
    """The most detections that a caller may ask for, and that `simulate_several` draws."""
    estimates_position: ClassVar[bool] = False
    """Whether C_o is a squared error in m², so that a limit may be given as `max_error_m`."""
    detections_are: ClassVar[str] = "detections"
    """What is detected, in the plural. It names the warning for a list that was cut: `multiple_targets`."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        """Draws `count` observations under H1, with θ from the prior, if `present`; else under H0."""

    @abstractmethod
    def evidence(self, data: Array) -> Evidence:
        """Scores a batch of valid observations."""

    def examine(
        self, observation: Observation, *, maximum_likelihood: bool = False, with_posterior: bool = False
    ) -> Finding:
        """Checks and scores a user's observation; `maximum_likelihood` reports the GLRT's estimate."""
        values = observation.values
        if self.shape is not None and values.shape != self.shape:
            raise InvalidInputError(f"Expected data of shape {self.shape}, got {values.shape}.")
        if not np.isfinite(values).all():
            raise InvalidInputError("Expected finite numbers, but the data hold a gap, NaN or infinity.")
        with np.errstate(all="ignore"):
            evidence = self.evidence(values[None])
        estimate = evidence.ml_estimate if maximum_likelihood else evidence.estimate
        cost = evidence.ml_posterior_cost if maximum_likelihood else evidence.posterior_cost
        scores = [evidence.log_likelihood_ratio[0], evidence.max_log_likelihood_ratio[0], cost[0]]
        if not np.isfinite(scores).all():
            raise InvalidInputError("The values are too large for this model to score. Check their units.")
        return Finding(float(scores[0]), float(scores[1]), float(scores[2]), self.label(estimate[0]))

    def examine_all(
        self,
        observations: Sequence[Observation],
        *,
        maximum_likelihood: bool = False,
        with_posterior: bool = False,
    ) -> list[Finding]:
        """`examine` for each. A model overrides this where several at once cost less."""
        options = {"maximum_likelihood": maximum_likelihood, "with_posterior": with_posterior}
        return [self.examine(observation, **options) for observation in observations]

    def detect_all(self, observations: Sequence[Observation], query: Query) -> list[Finding]:
        """What a detector calls. A model overrides it to look further into what passes the calibrated test,
        and gives what it finds in `Finding.detections`."""
        return self.examine_all(
            observations, maximum_likelihood=query.maximum_likelihood, with_posterior=query.with_posterior
        )

    def simulate_several(self, rng: np.random.Generator, count: int) -> Simulation:
        """One observation that holds `count` targets or changes, from 2 to `max_detections`. `data` has a
        batch axis of length 1, and `truth` has one θ for each."""
        raise NotImplementedError

    def working_bytes(self, shape: tuple[int, ...], max_detections: int | None = None) -> int:
        """The most memory that examining or simulating one observation of this shape takes."""
        return _WORKING_BYTES_PER_VALUE * math.prod(shape)

    def label(self, theta: Array) -> dict[str, Any]:
        """One θ as JSON, for an estimate or a simulation's truth."""
        return {"theta": theta.tolist()}

    def describe(self) -> dict[str, Any]:
        """Facts derived from the definition, such as the size of the grid, as JSON."""
        return {}

    def caveats(self) -> list[Caveat]:
        """Warnings about the definition itself."""
        return []

    def at_length(self, length: int | None) -> "Model":
        """The model that simulates observations of `length` values; None asks for its usual one."""
        if length is not None and (self.shape is None or length != self.shape[-1]):
            raise InvalidInputError(f"This detector's data have the shape {self.shape}. Leave `length` out.")
        return self

    def strata(self) -> tuple[Stratum, ...]:
        """What to calibrate, in ascending size."""
        return (Stratum(None, self),)

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        """Plain Monte Carlo trials. The caller keeps `count` small enough for the data to fit in memory."""
        simulation = self.simulate(rng, count, present)
        evidence = self.evidence(simulation.data)
        if simulation.truth is None:
            return Trials.of(evidence)
        return Trials.of(
            evidence,
            loss=self.cost.loss(evidence.estimate, simulation.truth),
            ml_loss=self.cost.loss(evidence.ml_estimate, simulation.truth),
        )

    def tail_trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        """Weighted H0 trials, drawn so that events as rare as `alpha` are common. See `has_tail_trials`."""
        raise NotImplementedError

    def recorded_trials(self) -> Trials | None:
        """H0 trials from the user's target-free recordings, none of which the model has learned from."""
        return None
