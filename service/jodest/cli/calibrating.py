"""The work of `jodest calibrate`."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from jodest.calibration import CalibrationRequest
from jodest.core import InvalidInputError, JodestError
from jodest.definition import is_name, read_file
from jodest.service import Definition, Job, Service, parse_definition
from jodest.service.store.records import UNFINISHED
from jodest.validation import FieldErrors

_POLL_S = 0.2


def request_of(**options: Any) -> CalibrationRequest:
    given = {name: value for name, value in options.items() if value is not None}
    try:
        return CalibrationRequest(**given)
    except ValidationError as error:
        raise InvalidInputError(str(FieldErrors.of(error, given))) from None


def prepare(service: Service, reference: str, name: str | None, background: Path | None) -> str:
    """Stores what the files hold, and returns the detector's name."""
    file = Path(reference)
    if file.suffix.lower() == ".json":
        if name is None and not is_name(file.stem):
            raise InvalidInputError(f"{file.stem!r} cannot name a detector. Give one with --name.")
        detector, _ = service.put(name or file.stem, _definition(file))
    elif name is not None:
        raise InvalidInputError("--name goes with a .json definition. Leave it out for a stored detector.")
    else:
        detector = service.find(reference)
    if background is not None:
        from jodest.io import Caps, Part, read_batch

        parts, caps = [Part(background.name, read_file(background))], Caps(max_items=10**6)
        frames = [item.observation.values for item in read_batch(parts, "", detector.model, caps=caps)]
        detector = service.set_background(detector.name, np.stack(frames))
    for caveat in detector.model.caveats():
        Console(stderr=True).out(f"Warning: {caveat.message}", highlight=False)
    return detector.name


def _definition(file: Path) -> Definition:
    content = read_file(file)
    try:
        document = json.loads(content)  # From bytes it takes UTF-8, -16 and -32, with or without a mark.
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"{file} is not valid JSON: {error}.") from None
    return parse_definition(document)


def run(service: Service, name: str, request: CalibrationRequest) -> Job:
    """Runs the job here, unless a server on the same database takes it first."""
    job = service.submit(name, request)
    service.run_jobs()
    console = Console(stderr=True)
    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    try:
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task(name, total=1)
            while job.status in UNFINISHED:
                bar.update(task, completed=job.progress, description=f"{name}: {job.status}")
                time.sleep(_POLL_S)
                job = service.job(job.id)
    except KeyboardInterrupt:
        service.cancel(job.id)
        raise
    if job.status != "succeeded":
        raise JodestError(job.error or "The calibration was cancelled.")
    return job


def summary(job: Job) -> str:
    result = job.result
    assert result is not None
    log_gamma, lambda_ = result.thresholds.log_gamma, result.thresholds.lambda_
    lines = [
        f"{job.detector} now uses calibration {job.id} ({result.rule}, α = {result.alpha:g}).",
        _line("log γ", "none" if log_gamma is None else f"{log_gamma:.4g}"),
        _line("λ", "none" if lambda_ is None else f"{lambda_:.4g}"),
        "On fresh trials, with 95% intervals" + (f", at size {result.size}:" if result.strata else ":"),
    ]
    for label, found in {
        "false-alarm rate": result.false_alarm_rate,
        "detection rate": result.detection_rate,
        "reliable fraction": result.reliable_fraction,
        "mean cost of H1r": result.conditional_cost,
    }.items():
        if found is not None:
            lines.append(_line(label, f"{found.value:<11.3g}{found.low:.3g} to {found.high:.3g}"))
    return "\n".join(lines + [f"Warning: {warning.message}" for warning in result.warnings])


def _line(label: str, value: str) -> str:
    return f"  {label:<20}{value}"
