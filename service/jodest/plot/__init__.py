"""A result as a picture, for `Result.plot()` and `jodest detect --plot`."""

import importlib.util
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jodest.core import InvalidInputError
from jodest.formatting import printable
from jodest.summary import Json, brief, detections

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_LETTERS_ACROSS = 135
_LINES_OF_TEXT = 3
# The most letters of bold type that fit across the page, times their size in points.
_HEADLINE_ROOM = 1100
_LONGEST_CAPTION = 90


def require_matplotlib() -> None:
    """Raises an error that says what to install, if plots cannot be drawn."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InvalidInputError(
            "Plots need matplotlib, which is in Jodest's `plot` extra. Run `pip install matplotlib`."
        )


def figure(result: Json, description: Json, caption: str = "") -> "Figure":
    """Draws a reply that holds its posterior, under its summary. `caption` says where the data came from."""
    require_matplotlib()
    import matplotlib

    from jodest.plot import radar, series, style

    posterior = result.get("posterior") or {}
    with matplotlib.rc_context(style.SETTINGS):
        page = style.Page(
            figsize=(13.5, 5.6) if "range_doppler" in posterior else (10, 6.4), layout="constrained"
        )
        rows = page.add_gridspec(2, height_ratios=[1, 5.6])
        top, body = page.add_subfigure(rows[0]), page.add_subfigure(rows[1])
        if "receivers_m" in description["grid"]:
            radar.draw(body, description["grid"], result)
        elif "series" in posterior:
            series.draw(body, posterior)
        else:
            raise InvalidInputError("A plot shows a radar's scene or a series, and this result has neither.")
        entries: dict[str, Artist] = {}
        for axes in body.axes:
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        if entries:
            body.legend(
                handles=entries.values(), loc="outside lower center", ncols=len(entries), frameon=False
            )

        headline, *reasons = result["summary"].split("\n")
        if len(detections(result)) > 1:
            reasons = [f"The strongest: {brief(result, description)}", reasons[-1]]  # The rest are drawn.
        if result["warnings"]:
            codes = dict.fromkeys(warning["code"].replace("_", " ") for warning in result["warnings"])
            reasons.append(f"Warnings: {', '.join(codes)}.")
        source = printable(" · ".join(filter(None, [description["name"], caption])))[-_LONGEST_CAPTION:]
        text = textwrap.fill(printable(" ".join(reasons)), _LETTERS_ACROSS, max_lines=_LINES_OF_TEXT)
        size = min(13, _HEADLINE_ROOM / len(headline))
        top.text(0.012, 0.97, source, color=style.MUTED, size=8, va="top")
        top.text(
            0.012,
            0.78,
            headline,
            size=size,
            weight="bold",
            color=style.DECISIONS[result["decision"]],
            va="top",
        )
        top.text(0.012, 0.48, text, va="top")
    return page


def save(page: "Figure", file: Path) -> None:
    """Writes the figure in the format that the file's suffix names."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks.
        page.savefig(file, dpi=130)
