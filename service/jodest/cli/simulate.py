"""`jodest simulate`."""

import io
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jodest.cli.options import DataDir, check_writable, option, worded_errors

if TYPE_CHECKING:
    from jodest.core import Array

_SUFFIXES = ".npy", ".csv", ".json"


def simulate(
    detector: Annotated[
        str,
        typer.Argument(
            help="A detector's name, an export file or a .json definition. It needs no calibration."
        ),
    ],
    output: Annotated[
        Path | None,
        option(
            "FILE",
            "A .npy, .json or (for a series) .csv file. Without it, a pipe gets .npy.",
            "--output",
            "-o",
        ),
    ] = None,
    hypothesis: Annotated[
        Literal["H0", "H1"], option("H0|H1", "H1, the default, has a target or a change, and H0 has none.")
    ] = "H1",
    seed: Annotated[int | None, option("N", "The same seed gives the same data.")] = None,
    count: Annotated[int | None, option("N", "Draw this many frames or series.")] = None,
    length: Annotated[int | None, option("N", "The length of a series.")] = None,
    targets: Annotated[int | None, option("N", "How many targets each frame holds.")] = None,
    changes: Annotated[int | None, option("N", "How many changes each series holds.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Draw data from a detector's own model, and print the truth behind them as JSON."""
    from jodest import Detector
    from jodest.core import InvalidInputError
    from jodest.registry import load_plugins
    from jodest.service import load_detector
    from jodest.service.settings import Settings
    from jodest.simulation import SimulationOptions, draw
    from jodest.validation import validated

    numbers = {"seed": seed, "count": count, "length": length, "targets": targets, "changes": changes}
    with worded_errors():
        options = validated(SimulationOptions, {"hypothesis": hypothesis, **numbers})
        if output:
            check_writable(output, "--output", [Path(detector)], _SUFFIXES)
        elif sys.stdout.isatty():
            raise InvalidInputError(
                "Name a file for the data, as in `-o data.npy`, or pipe them to `jodest detect`."
            )
        settings = Settings.load(data_dir=data_dir)
        if Path(detector).suffix.lower() == ".json":
            load_plugins(settings.plugins)
            model = Detector(detector).model
        else:
            model = load_detector(detector, settings).model
        suffix = output.suffix.lower() if output else ".npy"
        if suffix == ".csv" and model.data_kind == "iq":
            raise InvalidInputError("A radar's frames do not fit in a CSV file. Write them to a .npy file.")
        data, truths, seed = draw(model, options)
        content = _encoded(data, count is None, suffix, model.data_kind == "iq")
        (output.write_bytes if output else sys.stdout.buffer.write)(content)
    truth = truths[0] if truths and count is None else truths or None
    typer.echo(json.dumps({"hypothesis": hypothesis, "seed": seed, "truth": truth}), err=output is None)


def _encoded(data: "Array", single: bool, suffix: str, is_iq: bool) -> bytes:
    """A file that `jodest detect` reads back to the same numbers."""
    import numpy as np

    from jodest.core import InvalidInputError

    file = io.BytesIO()
    if suffix == ".npy":
        np.save(file, data[0] if single else data, allow_pickle=False)
    elif suffix == ".json":
        values = np.stack([data.real, data.imag], axis=-1) if is_iq else data
        items = [{"iq" if is_iq else "values": item} for item in values.tolist()]
        file.write(json.dumps(items[0] if single else {"items": items}).encode())
    elif single:
        columns = data[0].reshape(data.shape[1], -1)
        names = ["value"] if data.ndim == 2 else [f"value_{n + 1}" for n in range(columns.shape[1])]
        np.savetxt(file, columns, "%.17g", ",", header=",".join(names), comments="")
    else:
        raise InvalidInputError("A CSV file holds one series. Write several to a .npy or .json file.")
    return file.getvalue()
