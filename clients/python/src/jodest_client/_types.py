"""Detections, simulations and detectors, as the service reports them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray
from pydantic import Field

from jodest_client._calibration_types import Calibration
from jodest_client._reply import Caveat, Reply, Thresholds


class Estimate(Reply):
    """θ̂, or a simulation's true θ. A radar fills the first group of fields, a series the second."""

    position_m: list[float] | None = None
    covariance_m2: list[list[float]] | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    height_m: float | None = None
    velocity_m_s: list[float] | None = None
    state_covariance: list[list[float]] | None = None
    """Over the position's coordinates, and then the velocity's."""
    range_rates_m_s: list[float] | None = None
    """How fast each path's bistatic range grows."""

    tau: int | float | None = None
    """The number of values before the change."""
    first_changed_index: int | None = None
    last_unchanged_index: int | None = None
    first_changed_timestamp: str | int | float | None = None
    last_unchanged_timestamp: str | int | float | None = None
    credible_interval: tuple[int, int] | None = None
    """Holds τ with probability 0.95."""
    credible_timestamps: list[str | int | float | None] | None = None
    """The timestamps at the ends of `credible_interval`."""
    change: str | None = None
    before: dict[str, Any] | None = None
    after: dict[str, Any] | None = None
    segments: list[dict[str, Any]] | None = None
    """The fitted level at each end of the segments before and after the change."""

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Leaves out the other application's fields."""
        return ((name, value) for name, value in super().__repr_args__() if value is not None)


class _Verdict(Reply):
    decision: Literal["H0", "H1r", "H1u"]
    """Nothing is there; something is, with a reliable estimate; something is, with an unreliable one."""

    @property
    def detected(self) -> bool:
        """Whether the decision is H1r or H1u."""
        return self.decision != "H0"

    @property
    def reliable(self) -> bool:
        """Whether the decision is H1r."""
        return self.decision == "H1r"


class Detection(_Verdict):
    """One of several targets or changes. Its figures are given all the others."""

    estimate: Estimate
    posterior_cost: float
    log_likelihood_ratio: float


class Result(_Verdict):
    """The answer for one frame or series."""

    estimate: Estimate | None
    """None under H0."""
    posterior_cost: float | None
    """C_o, the expected cost of the estimate: for a radar, its mean squared error in m²."""
    log_likelihood_ratio: float
    p_value: float | None
    p_value_is_bound: bool | None = False
    """Whether the p-value is the least that the calibration can measure. The true one may be less."""
    thresholds: Thresholds
    detector: str
    calibration_id: str
    warnings: list[Caveat]
    detections: list[Detection] | None = None
    """Every target or change, where `max_detections` was given. The fields above repeat the strongest."""
    frame_id: str | int | float | None = None
    frame_time: str | int | float | None = None
    posterior: dict[str, Any] | None = Field(None, repr=False)
    verdict: str | None = Field(None, alias="summary", repr=False)
    """The reply's `summary`, which an older service does not send."""

    def summary(self) -> str:
        """The verdict in plain words, followed by any warnings."""
        verdict = self.verdict or (f"{self.decision}: {self.estimate}" if self.estimate else self.decision)
        return "\n".join([verdict, *(f"Warning: {warning.message}" for warning in self.warnings)])


@dataclass(frozen=True, slots=True)
class Simulation:
    data: NDArray[Any]
    truths: list[Any]
    """One for each frame or series; empty under H0. With `targets` or `changes`, one for each of those, and
    with `count` as well, a list of them for each frame or series."""
    seed: int
    """Draws the same data again."""

    @property
    def truth(self) -> Any:
        """The first of `truths`, or None under H0."""
        return self.truths[0] if self.truths else None


class DetectorSummary(Reply):
    name: str
    kind: str
    data_kind: str | None
    """`iq` or `series`."""
    error: str | None = None
    """Why a stored detector could not be loaded."""
    loading: bool | None = False
    """Whether the service is still building it."""
    builtin: bool
    calibration_id: str | None
    """None until it is calibrated."""


class Detector(DetectorSummary):
    model: dict[str, Any]
    cost: dict[str, Any]
    definition_hash: str
    grid: dict[str, Any]
    """Facts derived from the definition, such as a radar's `frame_shape` and `cells`."""
    background_frames: int
    warnings: list[Caveat]
    calibration: Calibration | None = Field(repr=False)

    @property
    def definition(self) -> dict[str, Any]:
        """A copy to edit and give to `put_detector`."""
        return self.model_dump(include={"model", "cost"})


class Example(Reply):
    """A definition to start from."""

    name: str
    description: str
    definition: dict[str, Any]


class Preview(Reply):
    """What is known of a definition before it is built. A radar's sites and error map are attributes too."""

    warnings: list[Caveat]


class Limits(Reply):
    """Those that a batch must fit. The service's other limits are attributes too."""

    max_body_bytes: int
    max_json_bytes: int
    max_batch_items: int
    max_posterior_items: int
