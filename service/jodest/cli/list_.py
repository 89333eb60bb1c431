"""`jodest list`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jodest.cli.options import DataDir
from jodest.formatting import number

_LIMITS = "max_error_m", "max_cost", "reliable_fraction", "beta"


def list_(
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one line of JSON for each detector.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """List the built-in and stored detectors, with their calibrations."""
    entries = sorted(_entries(data_dir), key=lambda entry: (not entry["builtin"], entry["name"]))
    if as_json:
        typer.echo("\n".join(map(json.dumps, entries)))
        return
    rows = [("Name", "Model", "Origin", "Calibration"), *map(_row, entries)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    typer.echo("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


def _entries(data_dir: Path | None) -> Iterator[dict[str, Any]]:
    """No model is built, so the list is quick however large the detectors are."""
    from jodest import builtin
    from jodest.service.settings import Settings
    from jodest.service.standalone import stored_detectors

    def entry(
        name: str, is_builtin: bool, model: Any, calibration_id: str | None, request: Any
    ) -> dict[str, Any]:
        described = {
            "name": name,
            "kind": model["kind"],
            "family": model.get("family"),
            "builtin": is_builtin,
        }
        return described | {"calibration_id": calibration_id, "request": request}

    unstored = dict(builtin.DEFINITIONS)
    for record in stored_detectors(Settings.load(data_dir=data_dir)):
        unstored.pop(record.name, None)
        model, job = json.loads(record.stored.definition)["model"], record.calibration
        calibration = (None, None) if job is None else (job.id, json.loads(job.request))
        yield entry(record.name, record.builtin, model, *calibration)
    for name, definition in unstored.items():
        bundled = builtin.bundled(name)
        yield entry(
            name, True, definition["model"], bundled.id, bundled.calibration.request.model_dump(mode="json")
        )


def _row(entry: dict[str, Any]) -> tuple[str, str, str, str]:
    request, calibration = entry["request"], "not calibrated"
    if request:
        limits = [f"{name} {number(request[name])}" for name in _LIMITS if request.get(name) is not None]
        calibration = ", ".join(
            [request["rule"], f"alpha {number(request['alpha'])}", *(limits or ["no limit"])]
        )
    model = entry["kind"] + (f" ({entry['family']})" if entry["family"] else "")
    return entry["name"], model, "built in" if entry["builtin"] else "stored", calibration
