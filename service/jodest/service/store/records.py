"""What goes into the store and comes out of it. `definition`, `request` and `calibration` are JSON text."""

from dataclasses import dataclass
from typing import NamedTuple

from jodest.calibration.schemas import Origin as Origin
from jodest.calibration.schemas import Status as Status

SQLITE_FILE = "jodest.sqlite3"
UNFINISHED: tuple[Status, ...] = ("queued", "running")


class State(NamedTuple):
    """All that a process must compare to know whether its copy of a detector is current."""

    definition_hash: str
    calibration_id: str | None


@dataclass(frozen=True, slots=True)
class DefinitionRecord:
    """A definition as it is stored, with its background as a .npy file."""

    definition: str
    definition_hash: str
    background: bytes | None = None


@dataclass(frozen=True, slots=True)
class JobRecord:
    """A row of the table of calibrations."""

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
    """A detector with its active calibration."""

    name: str
    builtin: bool
    stored: DefinitionRecord
    calibration: JobRecord | None

    @property
    def state(self) -> State:
        """What `DetectorStore.states` gives for it."""
        return State(self.stored.definition_hash, self.calibration.id if self.calibration else None)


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
    is_recalibration: bool = False
    """Whether the service started the job itself, so that it gives way to users' jobs."""
