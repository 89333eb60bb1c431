"""`jodest calibrate`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jodest.cli.stored import DataDir, opened_service


def _option(help_text: str, default: str | bool = False, *names: str) -> Any:
    return typer.Option(*names, help=help_text, show_default=default)


def calibrate(
    detector: Annotated[
        str, typer.Argument(help="A detector's name, or a .json definition, which is stored first.")
    ],
    alpha: Annotated[float, _option("The false-alarm rate.")],
    rule: Annotated[
        Literal["two_step", "single_step", "glrt"] | None, _option("The decision rule.", "two_step")
    ] = None,
    beta: Annotated[float | None, _option("The chance of not answering H1r when there is something.")] = None,
    reliable_fraction: Annotated[float | None, _option("The share of detections to keep as H1r.")] = None,
    max_cost: Annotated[float | None, _option("The largest posterior cost that is H1r.")] = None,
    seed: Annotated[int | None, _option("The same seed gives the same thresholds.", "0")] = None,
    trials: Annotated[int | None, _option("Trials under each hypothesis.", "follows from α")] = None,
    precision: Annotated[float | None, _option("Sample until α is known to this fraction.")] = None,
    null: Annotated[
        Literal["simulated", "recorded"] | None,
        _option("Set γ from simulated noise, or from the background.", "simulated"),
    ] = None,
    sampling: Annotated[
        Literal["auto", "plain", "importance"] | None, _option("How H0 is simulated.", "auto")
    ] = None,
    name: Annotated[str | None, _option("The name for a definition file.", "the file's stem")] = None,
    background: Annotated[
        Path | None, _option("Target-free frames (.npy, SigMF archive, MATLAB, WAV) to store first.")
    ] = None,
    workers: Annotated[int | None, _option("Processes. (JODEST_CALIBRATION_WORKERS)", "one a core")] = None,
    as_json: Annotated[bool, _option("Print the whole job as JSON.", False, "--json")] = False,
    data_dir: DataDir = None,
) -> None:
    """Set a detector's thresholds and make them active. No server is needed; Ctrl-C cancels."""
    from jodest.cli import calibrating

    request = calibrating.request_of(
        rule=rule,
        alpha=alpha,
        beta=beta,
        reliable_fraction=reliable_fraction,
        max_cost=max_cost,
        seed=seed,
        trials=trials,
        precision=precision,
        null=null,
        sampling=sampling,
    )
    with opened_service(data_dir=data_dir, calibration_workers=workers) as service:
        stored = calibrating.prepare(service, detector, name, background)
        job = calibrating.run(service, stored, request)
    typer.echo(job.model_dump_json() if as_json else calibrating.summary(job))
