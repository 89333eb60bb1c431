"""`jodest detect --plot`: the console's picture of a result, as a file."""

import importlib.util
import textwrap
import warnings
from pathlib import Path
from typing import Any

from jodest.cli.wording import printable
from jodest.core import InvalidInputError
from jodest.io import Item
from jodest.service import Detector
from jodest.summary import Verdicts

_SUFFIXES = ".png", ".svg", ".pdf"
_LETTERS_ACROSS = 135


def check(file: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InvalidInputError(
            "--plot needs matplotlib. Install Jodest with its `plot` extra (pip install '.[plot]')."
        )
    if file.suffix.lower() not in _SUFFIXES:
        raise InvalidInputError(f"Expected --plot to end in {', '.join(_SUFFIXES)}; got {file.name}.")


def draw(file: Path, detector: Detector, result: dict[str, Any], item: Item, source: str) -> None:
    """`result` holds the posterior."""
    import matplotlib

    from jodest.plot import style

    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks.
        picture(detector, result, item, source).savefig(file, dpi=130)


def picture(detector: Detector, result: dict[str, Any], item: Item, source: str) -> Any:
    from matplotlib.figure import Figure

    from jodest.plot import radar, series, style

    figure = Figure(figsize=(10, 6.2), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[1, 6.2])
    top, body = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    scene = detector.model.describe()
    if "receivers_m" in scene:
        handles = radar.draw(body, scene, result)
    elif detector.model.data_kind == "series":
        handles = series.draw(body, item, result)
    else:
        raise InvalidInputError("--plot draws a radar's scene or a series, and this detector has neither.")
    if handles:
        body.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)

    verdicts, decision = Verdicts(detector), result["decision"]
    labels = [
        detector.name,
        Path(source).name,
        *verdicts.names(result)["file" in result :],
    ]
    explanation = verdicts.explanation(result, item)
    if result["warnings"]:
        explanation += (
            f" Warnings: {', '.join(warning['code'].replace('_', ' ') for warning in result['warnings'])}."
        )
    headline = f"{verdicts.headline(result)} ({decision})"
    top.text(0.012, 0.9, headline, size=14, weight="bold", color=style.DECISIONS[decision], va="top")
    top.text(
        0.988,
        0.86,
        printable(" · ".join(map(str, labels)))[-70:],
        color=style.MUTED,
        size=8,
        ha="right",
        va="top",
    )
    top.text(0.012, 0.55, textwrap.fill(printable(explanation), _LETTERS_ACROSS, max_lines=3), va="top")
    return figure
