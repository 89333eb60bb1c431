"""A changepoint model as the user defines it."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from jodest.changepoint.series import MAX_LENGTH, MIN_LENGTH, check_length
from jodest.core import Array, Cost, CostKind, Model
from jodest.schema import Document, ModelSpec

if TYPE_CHECKING:
    from jodest.changepoint.families.base import Family

Level = Annotated[float, Field(ge=-1e30, le=1e30)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]
MAX_DIMENSIONS = 32
MAX_POISSON_RATE = 1e9

# The fields that make each family's distribution whole.
_FIELDS = {
    "gaussian_mean": ("mean", "std"),
    "gaussian_variance": ("mean", "std"),
    "gaussian_mean_variance": ("mean", "std"),
    "gaussian_ar": ("mean", "std", "coefficients"),
    "poisson": ("rate",),
    "bernoulli": ("probability",),
    "exponential": ("rate",),
    "robust": (),
}


class Law(Document):
    """What is known of the values on one side of the change. A field left out is unknown."""

    mean: Level | Annotated[tuple[Level, ...], Field(max_length=MAX_DIMENSIONS)] | None = None
    """Gaussian families. With `dimensions`, one number for all or one for each."""
    std: Positive | None = None
    """Gaussian families. For `gaussian_ar`, that of the innovations."""
    coefficients: Annotated[tuple[Level, ...], Field(max_length=32)] | None = None
    """`gaussian_ar`: φ₁…φₚ of a stationary process."""
    rate: Positive | None = None
    """`poisson`: the mean count. `exponential`: one over the mean."""
    probability: Annotated[float, Field(ge=1e-12, le=1 - 1e-12)] | None = None
    """`bernoulli`: the chance of a 1."""

    def given(self) -> set[str]:
        """The names of the fields that are known."""
        return {name for name, value in self if value is not None}


class RatePrior(Document):
    """A Gamma prior on each unknown Poisson rate."""

    shape: Annotated[float, Field(ge=0.01, le=1e6)]
    """1 gives an exponential prior; larger is narrower."""
    mean: Annotated[float, Field(ge=1e-9, le=MAX_POISSON_RATE)] | None = None
    """Left out, the mean of the series."""


class FittedSegment(BaseModel):
    """The values between two changes, and the line through them."""

    first_index: int
    last_index: int
    first_timestamp: Any = Field(None, description="Only where timestamps were sent.")
    last_timestamp: Any = Field(None, description="Only where timestamps were sent.")
    first_level: float | list[float] = Field(
        description="The fitted mean at the first value, without cycles."
    )
    last_level: float | list[float] = Field(description="The same at the last value.")


class ChangepointEstimate(BaseModel):
    """Where the series changed. Indices count from 0 in the series as sent, gaps included."""

    tau: int | float = Field(
        description="The number of values before the change, in order of time; fractional under `squared`."
    )
    first_changed_index: int
    last_unchanged_index: int | None = Field(description="Null where the whole series follows `after`.")
    first_changed_timestamp: Any = Field(None, description="Only where timestamps were sent.")
    last_unchanged_timestamp: Any = Field(None, description="Only where timestamps were sent.")
    credible_interval: tuple[int, int] = Field(description="Holds τ with a probability of 95% or more.")
    credible_timestamps: tuple[Any, Any] | None = Field(
        None, description="The ends of `credible_interval`. Only where timestamps were sent."
    )
    before: dict[str, float | list[float]] = Field(
        description="The parameters of the segment before the change, known or estimated."
    )
    after: dict[str, float | list[float]] = Field(description="Those of the segment after it.")
    segments: list[FittedSegment] = Field([], description="Those two segments; only the second where τ is 0.")
    change: Literal["level", "slope", "level_and_slope", "spread"] | None = Field(
        None, description="Only from the `robust` family: what changed."
    )


class ChangepointSpec(ModelSpec):
    """A change in the distribution of a series, at an unknown location τ."""

    costs: ClassVar[tuple[CostKind, ...]] = ("zero_one", "window", "absolute", "squared")
    estimate_schema: ClassVar[type[BaseModel] | None] = ChangepointEstimate

    kind: Literal["changepoint"]
    family: Literal[
        "gaussian_mean",
        "gaussian_variance",
        "gaussian_mean_variance",
        "gaussian_ar",
        "poisson",
        "bernoulli",
        "exponential",
        "robust",
    ]
    """`robust` assumes least: a change in level, slope or spread, in autocorrelated noise with outliers."""
    before: Law | None = None
    """The distribution before the change, and throughout under H0. Left out, it is unknown."""
    after: Law | None = None
    """The distribution after the change. Left out, it is unknown; given, it needs the whole of `before`."""
    dimensions: Annotated[int, Field(ge=1, le=MAX_DIMENSIONS)] | None = None
    """`gaussian_mean`: the numbers in each value. Left out, the length of `before.mean`, or 1."""
    rate_prior: RatePrior | None = None
    """`poisson`: replaces the default prior on unknown rates, which scales with the counts' noise."""
    length: Annotated[int, Field(ge=MIN_LENGTH, le=MAX_LENGTH)] | None = None
    """Left out, any length, or that of `prior`."""
    prior: (
        Annotated[tuple[Annotated[float, Field(ge=0, le=1e100)], ...], Field(max_length=100_000)] | None
    ) = None
    """Weights of τ = 0…length − 1. Where `before` is unknown τ = 0 cannot be, and may be left out."""

    @property
    def first_tau(self) -> int:
        """A series that is all `after` can be told from H0 only if what changes is known beforehand."""
        known = self.before.given() if self.before else set()
        changing = {"gaussian_mean": ("mean",), "gaussian_variance": ("std",), "robust": ("mean",)}
        return 0 if known >= set(changing.get(self.family, _FIELDS[self.family])) else 1

    @property
    def width(self) -> int:
        """The numbers in each value."""
        mean = self.before.mean if self.before else None
        return self.dimensions or (len(mean) if isinstance(mean, tuple) and mean else 1)

    @property
    def fixed_length(self) -> int | None:
        """The one length that the detector takes, if there is one."""
        return self.length if self.length or self.prior is None else len(self.prior)

    def laws(self) -> tuple[Law, Law | None]:
        """`before` and `after`, the latter completed with what the family holds constant."""
        before = self.before or Law()
        if self.after is None or not self.after.given():
            return before, None
        constant = {"gaussian_mean": "std", "gaussian_variance": "mean"}.get(self.family)
        if constant and constant not in self.after.given():
            return before, self.after.model_copy(update={constant: getattr(before, constant)})
        return before, self.after

    @model_validator(mode="after")
    def _check_laws(self) -> Self:
        fields = set(_FIELDS[self.family])
        names = ", ".join(f"`{name}`" for name in _FIELDS[self.family]) or "no field"
        before, after = self.laws()
        for side, law in (("before", before), ("after", after or Law())):
            if extra := law.given() - fields:
                raise ValueError(f"`{side}` of family {self.family} takes {names}, not `{min(extra)}`.")
            if isinstance(law.mean, tuple) and len(law.mean) != self.width:
                raise ValueError(f"`{side}.mean` needs {self.width} number(s), one for each dimension.")
            if self.family == "poisson" and (law.rate or 0) > MAX_POISSON_RATE:
                raise ValueError(f"`{side}.rate` may be at most {MAX_POISSON_RATE:g}.")
        if after is None:
            if self.family == "gaussian_ar":
                raise ValueError("gaussian_ar needs `before` and `after`. If they are unknown, use `robust`.")
            if self.family == "gaussian_mean_variance" and before.given() not in (set(), fields):
                raise ValueError(f"`before` of family {self.family} needs both {names}, or neither.")
        elif before.given() != fields or after.given() != fields:
            raise ValueError(f"With `after`, both laws must be whole ({names}). Or leave `after` out.")
        elif before.coefficients == after.coefficients and all(
            np.all(np.equal(getattr(before, name), getattr(after, name)))
            for name in fields - {"coefficients"}
        ):
            raise ValueError("`before` and `after` are the same law, so there is no change to find.")
        return self

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.width > 1 and self.family != "gaussian_mean":
            raise ValueError("Only family gaussian_mean takes several dimensions.")
        if self.rate_prior and (self.family != "poisson" or self.laws()[1]):
            raise ValueError("`rate_prior` is for family poisson with an unknown rate.")
        if self.prior is None:
            return self
        if self.family == "robust":
            raise ValueError("Family robust takes no `prior`. Send the part of the series that matters.")
        length = self.length or len(self.prior)
        if length < MIN_LENGTH or len(self.prior) not in (length, length - self.first_tau):
            needed = self.length or f"at least {MIN_LENGTH}"
            raise ValueError(f"`prior` needs {needed} weights, one for each τ from 0; got {len(self.prior)}.")
        if not any(self.prior[self.first_tau - length :]):
            raise ValueError(f"`prior` needs a positive weight on some τ from {self.first_tau}.")
        return self

    def build(self, cost: Cost, background: Array | None) -> Model:
        # Imported here, so that `series` starts without numba, which the other families compile with.
        if self.family == "robust":
            from jodest.changepoint.robust.model import RobustModel

            return RobustModel(cost, self.length)
        from jodest.changepoint.families.model import ParametricModel

        length = self.fixed_length
        weights = np.array(self.prior[self.first_tau - length :]) if length and self.prior else None
        family = self._parametric_family()
        if length:
            check_length(length, family.min_length)
        return ParametricModel(family, cost, length, weights)

    def _parametric_family(self) -> "Family":
        from jodest.changepoint.families import autoregressive, exponential_family, gaussian

        before, after = self.laws()
        if self.family == "gaussian_ar" and after:
            laws = [law.model_dump(mode="json", exclude_none=True) for law in (before, after)]
            return autoregressive.KnownAutoregressions(laws[0], laws[1], self.fixed_length)
        if self.family.startswith("gaussian"):
            if after:
                means, stds = (before.mean, after.mean), (before.std, after.std)
                return gaussian.KnownGaussians(self.family, means, stds, self.width)
            if self.family == "gaussian_mean":
                return gaussian.GaussianMean(before.mean, before.std, self.width)
            mean = before.mean[0] if isinstance(before.mean, tuple) else before.mean
            return gaussian.GaussianVariance(self.family, mean, before.std)

        (field,) = _FIELDS[self.family]
        family: exponential_family.OneParameter
        if self.family == "poisson":
            given = self.rate_prior
            prior = exponential_family.GammaPrior(given.shape, given.mean) if given else None
            family = exponential_family.Poisson(before.rate, prior=prior)
        elif self.family == "bernoulli":
            family = exponential_family.Bernoulli(before.probability)
        else:
            family = exponential_family.Exponential(before.rate)
        if after:
            return exponential_family.KnownParameters(family, getattr(before, field), getattr(after, field))
        return family
