"""`jodest reproduce`: the paper's Figure 1, as a picture and a table."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

if TYPE_CHECKING:
    from jodest.calibration import CalibrationResult

Results: TypeAlias = dict[tuple[int, int], "CalibrationResult"]
"""By the number of antennas on each side, and the SNR in dB."""

ALPHA = 1e-3
ANTENNAS = 2, 3
SNRS_DB = -20, -10, 0, 10
RADIUS_SQUARED_M2 = 75_000.0**2
_TABULATED = 1.0, 0.75, 0.5, 0.25
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#7b3294"
# The paper's own styles, for the two-step test's curve and the GLRT's point.
_STYLES: dict[int, tuple[dict[str, Any], dict[str, Any]]] = {
    2: ({"linestyle": "-"}, {"linestyle": "", "marker": "o", "markersize": 5}),
    3: ({"linestyle": "--"}, {"linestyle": "", "marker": "o", "markersize": 9, "markerfacecolor": "none"}),
}


def reproduce(
    trials: Annotated[
        int, typer.Option(min=1000, max=200_000, help="Trials under each hypothesis, for each curve.")
    ] = 200_000,
    out: Annotated[
        Path, typer.Option(file_okay=False, help="The folder for figure-1.png and figure-1.csv.")
    ] = Path(),
    seed: Annotated[int, typer.Option(min=0, max=2**53 - 1, help="The same seed gives the same figure.")] = 1,
    workers: Annotated[
        int | None,
        typer.Option(min=0, show_default="one for each core", help="Processes; 0 runs in this one."),
    ] = None,
) -> None:
    """Redraw the paper's Figure 1: position error against the fraction of estimates kept as reliable."""
    from jodest.core import InvalidInputError
    from jodest.plot import require_matplotlib

    # Both are checked first, since the trials take minutes.
    require_matplotlib()
    picture, table = out / "figure-1.png", out / "figure-1.csv"
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path in (picture, table):
            existed = path.exists()
            path.open("a").close()
            if not existed:
                path.unlink()
    except OSError as error:
        raise InvalidInputError(f"Cannot write in {out}: {error.strerror}. Choose another --out.") from None

    results = _simulate(trials, seed, workers)
    typer.echo(_summary(results))
    _write_table(results, table)
    _draw(results, picture)
    typer.echo(f"Wrote {picture} and {table}.", err=True)


def _simulate(trials: int, seed: int, workers: int | None) -> Results:
    from rich.console import Console
    from rich.progress import Progress

    from jodest.calibration import CalibrationRequest, InlineExecutor, LocalExecutor, calibrate
    from jodest.definition import parse_definition
    from jodest.radar.builtin import paper_scene

    request = CalibrationRequest(alpha=ALPHA, trials=trials, seed=seed)
    if trials * ALPHA < 100:  # Too few plain trials would be false alarms.
        request = request.model_copy(update={"sampling": "importance", "precision": 0.3})
    executor = InlineExecutor() if workers == 0 else LocalExecutor(workers)
    console = Console(stderr=True)
    results = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        scenes = [(antennas, snr_db) for antennas in ANTENNAS for snr_db in SNRS_DB]
        tasks = [bar.add_task(f"{n}x{n} at {snr_db} dB", total=1, start=False) for n, snr_db in scenes]
        for scene, task in zip(scenes, tasks, strict=True):
            bar.start_task(task)
            definition = parse_definition(paper_scene(*scene))
            calibration, _ = calibrate(
                definition.factory,
                request,
                executor=executor,
                progress=lambda done, task=task: bar.update(task, completed=done),  # type: ignore[misc]
            )
            results[scene] = calibration.result
    return results


def _curve(result: "CalibrationResult") -> dict[float, float]:
    return {point.reliable_fraction: point.conditional_cost / RADIUS_SQUARED_M2 for point in result.trade_off}


def _glrt_error(result: "CalibrationResult") -> float | None:
    cost = result.glrt and result.glrt.conditional_cost
    return cost.value / RADIUS_SQUARED_M2 if cost else None


def _summary(results: Results) -> str:
    """A Markdown table, which reads well in a terminal too."""
    rows = [["Scene", "SNR dB", "P(detect)", *(f"{fraction:g}" for fraction in _TABULATED), "GLRT"]]
    for (antennas, snr_db), result in results.items():
        errors = *map(_curve(result).get, _TABULATED), _glrt_error(result)
        cells = ("-" if error is None else f"{error:#.3g}" for error in errors)
        rows.append([f"{antennas}x{antennas}", str(snr_db), f"{result.detection_rate.value:.3f}", *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * (width - 1) + ":" for width in widths])
    lines = ("| " + " | ".join(map(str.rjust, row, widths)) + " |" for row in rows)
    title = "Mean squared error over (75 km)^2, by the fraction of detections kept as reliable:"
    return "\n".join([title, "", *lines])


def _write_table(results: Results, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["antennas", "snr_db", "rule", "detection_rate", "reliable_fraction", "error", "claimed"]
        )
        for scene, result in results.items():
            for point in result.trade_off:
                costs = point.conditional_cost, point.mean_posterior_cost
                errors = (f"{cost / RADIUS_SQUARED_M2:.4g}" for cost in costs)
                writer.writerow(
                    [*scene, "two_step", result.detection_rate.value, point.reliable_fraction, *errors]
                )
            if result.glrt and (error := _glrt_error(result)):
                writer.writerow([*scene, "glrt", result.glrt.detection_rate.value, 1.0, f"{error:.4g}", ""])


def _draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(8, 5.5), dpi=120, layout="constrained")
    axes = figure.subplots()
    colours = dict(zip(SNRS_DB, _COLOURS, strict=True))
    for (antennas, snr_db), result in results.items():
        curve, (line, point) = _curve(result), _STYLES[antennas]
        axes.semilogy(list(curve), list(curve.values()), color=colours[snr_db], **line)
        if error := _glrt_error(result):
            axes.plot(1, error, color=colours[snr_db], **point)
    legend = [Line2D([], [], color=colours[snr], label=f"{snr} dB".replace("-", "−")) for snr in SNRS_DB]
    for n, styles in _STYLES.items():
        for rule, style in zip(("two-step", "GLRT"), styles, strict=True):
            legend.append(Line2D([], [], color="black", label=f"{n}×{n}, {rule}", **style))
    figure.legend(handles=legend, loc="outside right center", frameon=False)
    axes.set(
        xlim=(0, 1.02),
        xlabel="Fraction of detections kept as reliable",
        ylabel="Mean squared error / (75 km)²",
        title=f"Position error against reliable fraction, α = {ALPHA:g}",
    )
    axes.grid(alpha=0.3)
    figure.savefig(path, metadata={"Software": None})
