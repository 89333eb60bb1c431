"""Starting, watching and choosing calibrations."""

import math
import time
import uuid
from collections.abc import Callable
from typing import Literal, TypeAlias

from pydantic import BaseModel

from jodest_client._bodies import given, json_body
from jodest_client._calibration_types import Calibration
from jodest_client._errors import CalibrationError
from jodest_client._progress import ProgressBar
from jodest_client._session import Flow, Pause, Session
from jodest_client._types import Detector

Progress: TypeAlias = bool | Callable[[Calibration], object]

FIRST_POLL_S = 0.05
LONGEST_POLL_S = 1.0


class _Calibrations(BaseModel):
    calibrations: list[Calibration]


def calibrate(
    self: Session,
    detector: str,
    *,
    alpha: float,
    rule: Literal["two_step", "single_step", "glrt"] | None = None,
    beta: float | None = None,
    reliable_fraction: float | None = None,
    max_cost: float | None = None,
    max_error_m: float | None = None,
    seed: int | None = None,
    trials: int | None = None,
    precision: float | None = None,
    null: Literal["simulated", "recorded"] | None = None,
    sampling: Literal["auto", "plain", "importance"] | None = None,
    wait: bool = True,
    timeout: float | None = None,
    progress: Progress = True,
    idempotency_key: str | None = None,
) -> Flow[Calibration]:
    """Sets a detector's thresholds for the false-alarm rate `alpha`, and waits (see `wait_for_calibration`).

    At most one of `beta`, `reliable_fraction`, `max_cost` and a radar's `max_error_m` says which detections
    count as reliable. With none of them, every detection is H1r.
    Retries never start a second job; give your own `idempotency_key` to extend that across restarts.
    """
    request = given(
        alpha=alpha,
        rule=rule,
        beta=beta,
        reliable_fraction=reliable_fraction,
        max_cost=max_cost,
        max_error_m=max_error_m,
        seed=seed,
        trials=trials,
        precision=precision,
        null=null,
        sampling=sampling,
    )
    body = json_body(request)
    body["headers"]["Idempotency-Key"] = idempotency_key or str(uuid.uuid4())
    job = yield from self.fetch(Calibration, "POST", "v1", "detectors", detector, "calibrations", **body)
    return (yield from _watch(self, job, timeout, progress)) if wait else job


def get_calibration(self: Session, calibration_id: str) -> Flow[Calibration]:
    """The job as it stands."""
    return self.fetch(Calibration, "GET", "v1", "calibrations", calibration_id)


def wait_for_calibration(
    self: Session, calibration_id: str, *, timeout: float | None = None, progress: Progress = True
) -> Flow[Calibration]:
    """The job once it has succeeded; `CalibrationError` if it has not, or not within `timeout` seconds.

    `progress` draws a bar on standard error, or is a function to call with the job at each poll.
    A job goes on in the service when the wait ends early.
    """
    return (yield from _watch(self, (yield from get_calibration(self, calibration_id)), timeout, progress))


def cancel_calibration(self: Session, calibration_id: str) -> Flow[Calibration]:
    """Stops a job. The detector keeps the calibration it had."""
    return self.fetch(Calibration, "DELETE", "v1", "calibrations", calibration_id)


def list_calibrations(self: Session, detector: str) -> Flow[list[Calibration]]:
    """A detector's jobs, newest first."""
    reply = yield from self.fetch(_Calibrations, "GET", "v1", "detectors", detector, "calibrations")
    return reply.calibrations


def activate_calibration(self: Session, detector: str, calibration_id: str) -> Flow[Detector]:
    """Makes a past calibration the active one again."""
    body = json_body({"id": calibration_id})
    return self.fetch(Detector, "PUT", "v1", "detectors", detector, "active-calibration", **body)


def _watch(
    session: Session, job: Calibration, timeout: float | None, progress: Progress
) -> Flow[Calibration]:
    report = ProgressBar() if progress is True else progress
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    pause = FIRST_POLL_S
    while True:
        if report:
            report(job)
        left = deadline - time.monotonic()
        if job.finished or left <= 0:
            break
        yield Pause(min(pause, left))
        pause = min(pause * 1.5, LONGEST_POLL_S)
        job = yield from get_calibration(session, job.id)
    if job.status == "succeeded":
        return job
    if job.finished:
        error = CalibrationError(job.error or f"Calibration {job.id} was {job.status}.")
    else:
        error = CalibrationError(
            f"Calibration {job.id} is still {job.status} after {timeout} s. It goes on in the service: "
            "call wait_for_calibration or cancel_calibration."
        )
    error.calibration = job
    raise error
