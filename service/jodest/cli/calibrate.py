"""`jodest calibrate`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jodest.cli.options import (
    DataDir,
    Datatype,
    Layout,
    PulseLayout,
    Variable,
    as_flags,
    opened_service,
    option,
    worded_errors,
)
from jodest.formatting import number, percent

if TYPE_CHECKING:
    from jodest import Detector
    from jodest.calibration import CalibrationRequest, Job
    from jodest.service import Service
    from jodest.summary import Json

_POLL_S = 0.2


def calibrate(
    detector: Annotated[
        str, typer.Argument(help="A detector's name, or a .json definition, which is stored first.")
    ],
    alpha: Annotated[float, option("RATE", "The false-alarm rate, for each frame or series.")],
    max_error_m: Annotated[
        float | None, option("METRES", "A radar's largest RMS error that is still H1r.")
    ] = None,
    max_cost: Annotated[float | None, option("COST", "The largest posterior cost that is still H1r.")] = None,
    reliable_fraction: Annotated[
        float | None, option("SHARE", "The share of detections to keep as H1r.")
    ] = None,
    beta: Annotated[
        float | None, option("RATE", "The chance of not answering H1r when there is something.")
    ] = None,
    rule: Annotated[
        Literal["two_step", "single_step", "glrt"] | None,
        option("RULE", "The decision rule: two_step (the default), single_step or glrt."),
    ] = None,
    seed: Annotated[
        int | None, option("N", "The same seed gives the same thresholds. The default is 0.")
    ] = None,
    trials: Annotated[
        int | None, option("N", "Trials under each hypothesis. By default they follow from α.")
    ] = None,
    precision: Annotated[float | None, option("SHARE", "Sample until α is known to this fraction.")] = None,
    null: Annotated[
        Literal["simulated", "recorded"] | None,
        option(
            "SOURCE", "Set the threshold on simulated noise (the default), or on the recorded background."
        ),
    ] = None,
    sampling: Annotated[
        Literal["auto", "plain", "importance"] | None,
        option("METHOD", "How noise is simulated: auto (the default), plain or importance."),
    ] = None,
    name: Annotated[
        str | None, option("NAME", "The name to store a definition under. By default, its file's.")
    ] = None,
    background: Annotated[
        Path | None, option("FILE", "A recording with no target in it, to store first.")
    ] = None,
    datatype: Datatype = None,
    layout: Layout = None,
    pulse_layout: PulseLayout = None,
    variable: Variable = None,
    workers: Annotated[
        int | None,
        option("N", "Processes. By default there is one for each core. (JODEST_CALIBRATION_WORKERS)"),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole job as JSON.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Set a detector's thresholds and make them active. No server is needed, and Ctrl-C cancels.

    Give one of --max-error-m, --max-cost, --reliable-fraction and --beta, or every detection will be H1r.
    """
    given = {field: value for field, value in locals().items() if value is not None}

    import numpy as np

    from jodest.calibration import CalibrationRequest
    from jodest.cli.output import note
    from jodest.io import Options, read_data_batch
    from jodest.validation import validated

    fields = given.keys() & CalibrationRequest.model_fields.keys()
    request = validated(CalibrationRequest, {field: given[field] for field in fields})
    with worded_errors(), opened_service(data_dir=data_dir, calibration_workers=workers) as service:
        stored = _stored(service, detector, name)
        if background is not None:
            stored.definition.check_takes_background()
            options = Options(datatype=datatype, layout=layout, pulse_layout=pulse_layout, variable=variable)
            frames = [item.observation.values for item in read_data_batch(background, stored.model, options)]
            stored = service.set_background(stored.name, np.stack(frames))
        for warning in stored.model.caveats():
            note(f"Warning: {warning.message}")
        job = _run(service, stored.name, request)
    typer.echo(job.model_dump_json() if as_json else _report(job, stored.describe()))


def _stored(service: "Service", reference: str, name: str | None) -> "Detector":
    from jodest.core import InvalidInputError
    from jodest.definition import is_name, read_definition

    file = Path(reference)
    if file.suffix.lower() != ".json":
        if name is not None:
            raise InvalidInputError(
                "--name goes with a .json definition. Leave it out for a stored detector."
            )
        return service.find(reference)
    if name is None and not is_name(file.stem):
        raise InvalidInputError(f"{file.stem!r} cannot name a detector. Give one with --name.")
    return service.put(name or file.stem, read_definition(file))[0]


def _run(service: "Service", name: str, request: "CalibrationRequest") -> "Job":
    """Runs the job here, unless a server on the same database takes it first."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    from jodest.core import JodestError
    from jodest.service.store.records import UNFINISHED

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


def _report(job: "Job", description: "Json") -> str:
    from jodest.summary import cost_reading

    result = job.result
    assert result is not None
    log_gamma, limit = result.thresholds.log_gamma, result.thresholds.lambda_
    lines = [
        f"{job.detector} now uses calibration {job.id} ({result.rule}, α = {result.alpha:g}).",
        _line("threshold, log γ", "none" if log_gamma is None else f"{log_gamma:.4g}"),
        _line(
            "limit, λ",
            "none" if limit is None else "{:.4g} ({}: {})".format(limit, *cost_reading(limit, description)),
        ),
        "On fresh trials, with 95% intervals" + (f", at size {result.size}:" if result.strata else ":"),
    ]
    for label, found, written in (
        ("false-alarm rate", result.false_alarm_rate, number),
        ("detection rate", result.detection_rate, _measured_share),
        ("share that is H1r", result.reliable_fraction, _measured_share),
        ("true error of H1r", result.conditional_cost, lambda cost: cost_reading(cost, description)[1]),
    ):
        if found is not None:
            value, low, high = map(written, (found.value, found.low, found.high))
            lines.append(_line(label, f"{value:<11} {low} to {high}"))
    return "\n".join(lines + [f"Warning: {as_flags(warning.message)}" for warning in result.warnings])


def _measured_share(share: float) -> str:
    """No trial at all is 0%, which says nothing of how far below 0.01% the rate is."""
    return percent(share) if share else "0%"


def _line(label: str, value: str) -> str:
    return f"  {label:<20}{value}"
