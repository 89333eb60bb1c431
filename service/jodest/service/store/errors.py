"""What the service refuses because of the state that is stored."""

import difflib
from collections.abc import Iterable

from jodest.core import JodestError


class NotFoundError(JodestError):
    """No detector or calibration has that name."""

    @classmethod
    def detector(cls, name: str, known: Iterable[str] = ()) -> "NotFoundError":
        """Suggests the closest of the `known` names."""
        close = difflib.get_close_matches(name[:80].lower(), list(known), n=1)
        fix = f"Did you mean {close[0]!r}?" if close else "List the detectors, or define it first."
        return cls(f"There is no detector named {name[:80]!r}. {fix}")

    @classmethod
    def calibration(cls, job_id: str) -> "NotFoundError":
        return cls(
            f"There is no calibration {job_id[:80]!r}. List the detector's calibrations for their ids."
        )


class ConflictError(JodestError):
    """The request is sound, but not for the state that is stored."""


class StaleError(ConflictError):
    """The detector changed between a read and the write that was based on it."""

    def __init__(self, name: str) -> None:
        super().__init__(f"Detector {name!r} was changed by another request at the same time. Try again.")


class TooManyError(JodestError):
    """Past the limit on detectors or on queued jobs."""

    def __init__(self, message: str, retry_after_s: int | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class LoadingError(JodestError):
    """The detector is stored, and this process is still building its model."""

    def __init__(self, name: str) -> None:
        super().__init__(f"Detector {name!r} is still loading. Try again shortly.")


class DatabaseUnavailableError(JodestError):
    """`reason` may name hosts and paths, so it is for the operator and stays out of the message."""

    def __init__(self, reason: str, *, disk_full: bool = False) -> None:
        super().__init__(
            "The database's disk is full, so this was not stored. Nothing is lost, and loaded detectors "
            "still detect. Free some space on that disk, then try again."
            if disk_full
            else "The database is unavailable. Loaded detectors still detect; try this again shortly."
        )
        self.reason, self.disk_full = reason, disk_full
