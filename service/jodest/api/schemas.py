"""The bodies of requests and replies.

Those that carry data, and all replies, are only described here: `jodest.io` reads the former faster, and the
latter are built as plain dicts. The tests hold every reply to its schema.
"""

from typing import Any, Literal, TypeAlias

from pydantic import ConfigDict, Field

from jodest.api.errors import Code
from jodest.calibration import Job, ThresholdValues
from jodest.core.model import DataKind
from jodest.core.rules import Decision
from jodest.io import Label
from jodest.schema import Document
from jodest.simulation import SimulationOptions

_RealSamples: TypeAlias = list[list[float]] | list[list[list[float]]]


class SimulationRequest(SimulationOptions):
    """What to draw."""

    truth_only: bool = Field(False, strict=True)
    """Leaves the data out. With the seed of a batch fetched as .npy, it gives that batch's truth."""


class Activation(Document):
    """Chooses a calibration."""

    id: str = Field(min_length=1, max_length=64)
    """A calibration of this detector that succeeded."""


class _Labelled(Document):
    frame_id: Label = None
    """Your name for it, echoed unchanged."""
    frame_time: Label = None
    """Its time in any spelling, echoed unchanged. Send more than 15 digits as a whole number or as text."""


class Frame(_Labelled):
    """One frame of a radar."""

    iq: list[list[tuple[float, float]]] | list[list[list[tuple[float, float]]]] | _RealSamples
    """`[channel][sample][re, im]`, or `[channel][pulse][sample][re, im]` for a pulse train. With
    `real_samples`, a sample may be a number alone."""


class Series(_Labelled):
    """One series."""

    values: list[float | bool | None] | list[list[float | bool | None]]
    """In time order unless there are `timestamps`, with `null` for a gap. With several dimensions,
    a list at each time."""
    timestamps: list[Label] | None = None
    """One for each value. Dates and numbers put the values in order, and trends and cycles run in their
    time. The estimate quotes those on either side of the change."""


class Batch(Document):
    """Several frames or series."""

    items: list[Frame] | list[Series]
    """Series may differ in length."""


class Caveat(Document):
    """The data or the definition contradict the model, so the calibration may not hold."""

    code: str
    message: str


class RangeDoppler(Document):
    """The matched-filter output of the strongest path, on at most 128 × 128 cells."""

    path: tuple[int, int]
    """The transmitter and the receiver, from 0."""
    range_m: tuple[float, float]
    """The bistatic range at the first and the last column."""
    range_rate_m_s: tuple[float, float]
    """Its rate of change at the first and the last row."""
    power_db: list[list[float]]
    """Over the noise."""


class PosteriorMap(Document):
    """The target's position, on at most 64 × 64 cells."""

    kind: Literal["map"]
    x_m: list[float]
    y_m: list[float]
    probability: list[list[float]]
    range_doppler: RangeDoppler | None = None
    """For a pulse train with `max_speed_m_s`."""


class SeriesPreview(Document):
    """The series as the service read it, in at most 1,000 bins; its first dimension."""

    length: int
    index: list[int]
    """The first index of each bin."""
    low: list[float | None]
    """The least value in each bin; `null` for a bin of gaps."""
    high: list[float | None]
    timestamps: list[Label] | None = None
    quantity: str | None = None
    """The name of the column that was read, where the file has one."""


class PosteriorSeries(Document):
    """The location of the strongest change, in at most 1,000 bins."""

    kind: Literal["series"]
    tau: list[float]
    probability: list[float]
    series: SeriesPreview


class Detection(Document):
    """One target or change. Its figures are given all the other detections."""

    decision: Literal["H1r", "H1u"]
    """Whether its own estimate is reliable."""
    estimate: dict[str, Any]
    """As in a result."""
    posterior_cost: float
    """C_o, the expected cost of this estimate."""
    log_likelihood_ratio: float
    """The natural log of the Bayes factor for it, against the other detections alone."""


class Result(Document):
    """The answer for one frame or series. With several detections, it repeats the strongest."""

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
    p_value_is_bound: bool | None = None
    """Present, and true, where the evidence is beyond every calibration trial: p is at most `p_value`."""
    thresholds: ThresholdValues
    detector: str
    calibration_id: str
    """The calibration that set the thresholds."""
    warnings: list[Caveat]
    """Where the data contradict the model, or the calibration is outdated."""
    detections: list[Detection] | None = None
    """With `max_detections`: targets from the strongest, or changes in order of time. Empty under `H0`."""
    summary: str
    """The answer in words, on a few lines. The first is a headline. The wording may change."""
    frame_id: Label = None
    """As sent; absent where none was."""
    frame_time: Label = None
    """As sent, or from a SigMF recording; absent where there was none."""
    posterior: PosteriorMap | PosteriorSeries | dict[str, Any] | None = None
    """With `?posterior=true`. A model of your own may give another shape."""


class Results(Document):
    """A result for each item, in order."""

    results: list[Result]


class Simulation(Document):
    """Simulated data with their truth."""

    hypothesis: Literal["H0", "H1"]
    seed: int
    truth: dict[str, Any] | list[dict[str, Any]] | list[list[dict[str, Any]]] | None
    """θ, named as in an estimate, or `null` under `H0`. With `targets` or `changes` it is a list of them,
    and with `count` there is one truth for each item."""
    data: Frame | Series | Batch | None = None
    """Absent with `truth_only`."""


class DetectorSummary(Document):
    """A detector as the list shows it."""

    name: str
    kind: str
    """The model's kind."""
    data_kind: DataKind | None
    """What it detects in; `null` while it loads, or where it failed to."""
    builtin: bool
    calibration_id: str | None
    """The active calibration; `null` until there is one."""
    error: str | None = None
    """Why a stored definition failed to load."""
    loading: bool | None = None
    """Present, and true, while the process that answered is still building it."""


class Detectors(Document):
    """Every detector, by name."""

    detectors: list[DetectorSummary]


class Detector(DetectorSummary):
    """A definition, what follows from it, and its calibration."""

    model: dict[str, Any]
    """As in a `Definition`."""
    cost: dict[str, Any]
    definition_hash: str
    """Of the model, the cost and the target-free frames. A calibration belongs to one hash."""
    grid: dict[str, Any]
    """Facts derived from the definition, such as a radar's `cells` and `frame_shape`."""
    background_frames: int
    warnings: list[Caveat]
    """About the definition itself, such as an ambiguous geometry, and about its calibration."""
    calibration: Job | None
    """The active one."""


class Preview(Document):
    """What a definition implies. A radar's has its sites, its region and a map of the error to expect."""

    model_config = ConfigDict(extra="allow")

    warnings: list[Caveat]
    """About the definition, as far as they are known without building it."""


class Example(Document):
    """A definition to start from."""

    name: str
    description: str
    definition: dict[str, Any]
    """A body for `PUT /v1/detectors/{name}`."""


class Examples(Document):
    """Definitions to start from."""

    examples: list[Example]


class Jobs(Document):
    """A detector's calibration jobs, newest first."""

    calibrations: list[Job]


class Limits(Document):
    """The limits in force."""

    max_memory_bytes: int
    """What all the requests of one process may hold together. One request may hold seven eighths."""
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
    """Requests that may wait for a thread, for each detector in each process."""
    max_detectors: int
    """Not counting the built-in ones."""
    max_queued_jobs: int
    max_background_bytes: int
    max_trials: int
    """Under H0, in one calibration. Under H1 a calibration stops at 200,000."""


class Health(Document):
    """The process is alive."""

    status: Literal["ok"]


class Readiness(Document):
    """The process can detect."""

    status: Literal["ready"]


class FieldError(Document):
    """One bad field."""

    field: str
    """Its path, with dots; empty for the document as a whole."""
    message: str


class Problem(Document):
    """An RFC 9457 problem."""

    type: str
    title: str
    status: int
    detail: str
    """The cause and the fix, for a person."""
    code: Code
    """The kind of problem, for a program."""
    request_id: str
    """Finds the request in the service's log."""
    item: int | None = None
    """The index of the bad item in a batch."""
    errors: list[FieldError] | None = Field(None, max_length=5)
    """The first few bad fields of a document."""
