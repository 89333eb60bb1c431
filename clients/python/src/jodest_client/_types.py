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

    tau: int | float | None = None
    """The number of values before the change."""
    first_changed_index: int | None = None
    last_unchanged_index: int | None = None
    first_changed_timestamp: str | int | float | None = None
    last_unchanged_timestamp: str | int | float | None = None
    credible_interval: tuple[int, int] | None = None
    """Holds τ with probability 0.95."""
    change: str | None = None
    before: dict[str, Any] | None = None
    after: dict[str, Any] | None = None

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Leaves out the other application's fields."""
        return ((name, value) for name, value in super().__repr_args__() if value is not None)


class Result(Reply):
    decision: Literal["H0", "H1r", "H1u"]
    """Nothing there; there, with a reliable estimate; there, with an unreliable one."""
    estimate: Estimate | None
    """None under H0."""
    posterior_cost: float | None
    """C_o, the expected cost of the estimate: for a radar, its mean squared error in m²."""
    log_likelihood_ratio: float
    p_value: float | None
    thresholds: Thresholds
    detector: str
    calibration_id: str
    warnings: list[Caveat]
    frame_id: str | int | float | None = None
    frame_time: str | int | float | None = None
    posterior: dict[str, Any] | None = Field(None, repr=False)

    @property
    def detected(self) -> bool:
        return self.decision != "H0"

    @property
    def reliable(self) -> bool:
        return self.decision == "H1r"


@dataclass(frozen=True, slots=True)
class Simulation:
    data: NDArray[Any]
    truths: list[Estimate]
    """One for each frame or series; empty under H0."""
    seed: int
    """Draws the same data again."""

    @property
    def truth(self) -> Estimate | None:
        """The truth of the only, or first, frame or series."""
        return self.truths[0] if self.truths else None


class DetectorSummary(Reply):
    name: str
    kind: str
    data_kind: str | None
    """`iq` or `series`."""
    error: str | None = None
    """Why a stored detector could not be loaded."""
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


class Limits(Reply):
    """Those that a batch must fit. The service's other limits are attributes too."""

    max_body_bytes: int
    max_json_bytes: int
    max_batch_items: int
    max_posterior_items: int
