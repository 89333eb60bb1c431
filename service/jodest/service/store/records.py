"""What goes into the store and comes out of it. `definition`, `request` and `calibration` are JSON text."""

from dataclasses import dataclass
from typing import NamedTuple

from jodest.calibration.schemas import Origin as Origin
from jodest.calibration.schemas import Status as Status

UNFINISHED: tuple[Status, ...] = ("queued", "running")


class State(NamedTuple):
    """All that a process must compare to know whether its copy of a detector is current."""

    definition_hash: str
    calibration_id: str | None


@dataclass(frozen=True, slots=True)
class DefinitionRecord:
    definition: str
    definition_hash: str
    background: bytes | None = None


@dataclass(frozen=True, slots=True)
class JobRecord:
    id: str
    detector: str
    definition_hash: str
    origin: Origin
    status: Status
    progress: float
    request: str
    calibration: str | None
    error: str | None
    trials_id: str | None
    """The calibration under whose id this one's trials are kept."""
    created_at: float
    started_at: float | None
    finished_at: float | None
    active: bool


@dataclass(frozen=True, slots=True)
class DetectorRecord:
    name: str
    builtin: bool
    stored: DefinitionRecord
    calibration: JobRecord | None


@dataclass(frozen=True, slots=True)
class Outcome:
    """A finished calibration, on its way in."""

    origin: Origin
    request: str
    calibration: str
    trials: bytes | None = None
    trials_id: str | None = None
    """Names trials that are kept already."""


@dataclass(frozen=True, slots=True)
class Claim:
    """The right to run a job. It lapses when the job is cancelled or taken over."""

    job: JobRecord
    token: str
