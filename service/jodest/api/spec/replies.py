"""Describes the replies. They are built as plain dicts, for speed; the tests hold them to these schemas."""

from typing import Any, Literal

from pydantic import Field

from jodest.api.problems import Code
from jodest.api.spec.requests import Batch, Frame, Series
from jodest.calibration import ThresholdValues
from jodest.core.model import DataKind
from jodest.core.rules import Decision
from jodest.io.types import Label
from jodest.schema import Document
from jodest.service import Job


class Caveat(Document):
    """The data or the definition contradict the model, so the calibration may not hold."""

    code: str
    message: str


class PosteriorMap(Document):
    """The target's position, on at most 64 × 64 cells."""

    kind: Literal["map"]
    x_m: list[float]
    y_m: list[float]
    probability: list[list[float]]


class SeriesPreview(Document):
    """The series as the service read it, in at most 1,000 bins; its first dimension."""

    length: int
    index: list[int]
    """The first index of each bin."""
    low: list[float | None]
    """The least value in each bin; `null` for a bin of gaps."""
    high: list[float | None]
    timestamps: list[Label] | None = None


class PosteriorSeries(Document):
    """The place of the change, in at most 1,000 bins."""

    kind: Literal["series"]
    tau: list[float]
    probability: list[float]
    series: SeriesPreview


class Result(Document):
    decision: Decision
    """`H0`: nothing. `H1r`: something, with a reliable estimate. `H1u`: something, with an unreliable one;
    only the two-step test gives it."""
    estimate: dict[str, Any] | None
    """θ̂; `null` under `H0`."""
    posterior_cost: float | None
    """C_o, the expected cost of the estimate given the data: for a radar, its mean squared error in m².
    `null` under `H0`."""
    log_likelihood_ratio: float
    """The natural log of L(X), with the prior normalised to 1."""
    p_value: float | None
    """How often data with nothing in them give evidence at least this strong."""
    thresholds: ThresholdValues
    detector: str
    calibration_id: str
    warnings: list[Caveat]
    frame_id: Label = None
    """As sent; absent where none was."""
    frame_time: Label = None
    """As sent, or from a SigMF recording; absent where there was none."""
    posterior: PosteriorMap | PosteriorSeries | dict[str, Any] | None = None
    """With `?posterior=true`. A model of your own may give another shape."""


class Results(Document):
    results: list[Result]


class Simulation(Document):
    hypothesis: Literal["H0", "H1"]
    seed: int
    truth: dict[str, Any] | list[dict[str, Any]] | None
    """θ, named as in an estimate; a list with `count`; `null` under `H0`."""
    data: Frame | Series | Batch | None = None
    """Absent with `truth_only`."""


class DetectorSummary(Document):
    name: str
    kind: str
    """The model's kind."""
    data_kind: DataKind | None
    """What it detects in; `null` where it failed to load."""
    builtin: bool
    calibration_id: str | None
    """The active calibration; `null` until there is one."""
    error: str | None = None
    """Why a stored definition failed to load."""


class Detectors(Document):
    detectors: list[DetectorSummary]


class Detector(DetectorSummary):
    model: dict[str, Any]
    """As in a `Definition`."""
    cost: dict[str, Any]
    definition_hash: str
    """Of the model, the cost and the target-free frames. A calibration belongs to one hash."""
    grid: dict[str, Any]
    """Facts derived from the definition, such as a radar's `cells` and `frame_shape`."""
    background_frames: int
    warnings: list[Caveat]
    calibration: Job | None
    """The active one."""


class Jobs(Document):
    calibrations: list[Job]


class Limits(Document):
    max_body_bytes: int
    max_json_bytes: int
    """Of a body that is JSON."""
    max_unpacked_bytes: int
    """Of an archive or a compressed file, once unpacked."""
    max_buffered_bytes: int
    """Of all the bodies that one process holds at a time."""
    max_batch_items: int
    max_posterior_items: int
    """Of a batch with `?posterior=true`."""
    max_simulated_values: int
    """In one reply of `simulate` as .npy; a complex sample is one value."""
    max_simulated_json_values: int
    max_queue: int
    """Requests that may wait for a thread, in each process."""
    max_detectors: int
    """Not counting the built-in ones."""
    max_queued_jobs: int
    max_background_bytes: int
    max_trials: int
    """Under each hypothesis, in one calibration."""


class Health(Document):
    status: Literal["ok"]


class Readiness(Document):
    status: Literal["ready"]


class FieldError(Document):
    field: str
    """Its path, with dots; empty for the document as a whole."""
    message: str


class Problem(Document):
    """An RFC 9457 problem."""

    type: str
    title: str
    status: int
    detail: str
    """The cause and the mend, for a person."""
    code: Code
    """The kind of problem, for a program."""
    request_id: str
    """Finds the request in the service's log."""
    item: int | None = None
    """The index of the bad item in a batch."""
    errors: list[FieldError] | None = Field(None, max_length=5)
    """The first few bad fields of a document."""
