"""The console's light colours."""

from typing import Any

INK, MUTED, LINE, EDGE = "#18212f", "#566173", "#dde2ea", "#8590a2"
ACCENT, MARK = "#1f57c9", "#c8400e"
DECISIONS = {"H0": INK, "H1r": "#0d6e42", "H1u": "#8a5300"}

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
