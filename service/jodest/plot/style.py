"""The look of the plots, which is that of the console's light theme."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

INK, MUTED, LINE, EDGE = "#18212f", "#566173", "#dde2ea", "#8590a2"
ACCENT, MARK = "#1f57c9", "#c8400e"
DECISIONS = {"H0": INK, "H1r": "#0d6e42", "H1u": "#8a5300"}
SEGMENT = "#1b9aaa"
ESTIMATES = {"H1r": (MARK, "Estimate (H1r)", "-"), "H1u": ("#b8860b", "Doubtful estimate (H1u)", "--")}
"""The colour, the legend's entry and the line style, by decision."""

SETTINGS: Any = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # A column may be named "price in $".
    "text.usetex": False,
    "axes.edgecolor": EDGE,
    "axes.labelcolor": MUTED,
    "axes.titlecolor": MUTED,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": LINE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


class Page(Figure):
    """A figure that keeps its look wherever it is drawn, and shows in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        """Ticks and their labels are made only now, and read the settings as they are made."""
        with matplotlib.rc_context(SETTINGS):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
