"""A series with every change, interval and segment, over the posterior of the strongest change's location."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jodest.core import Floats
from jodest.formatting import printable
from jodest.plot.style import ACCENT, ESTIMATES, INK, SEGMENT
from jodest.summary import Json

_SECONDS_A_DAY = 86_400
_LETTERS_ALONG_AN_AXIS = 100
_LONGEST_LABEL = 25


def draw(figure: SubFigure, posterior: Json) -> None:
    """`posterior` is a reply's, with the `series_view` as its `series`."""
    view = posterior["series"]
    rows = 2 if view["changes"] and "posterior_edges" in view else 1
    panels = figure.subplots(rows, sharex=True, height_ratios=[2.6, 1][:rows], squeeze=False)[:, 0]

    def along(x: object) -> Floats:
        """Matplotlib counts dates in days."""
        return np.asarray(x, np.float64) / (_SECONDS_A_DAY if view["scale"] == "date" else 1)

    _trace(panels[0], along(view["x"]), view)
    _time_axis(panels[-1], view)
    for change in view["changes"]:
        colour, label, dashes = ESTIMATES[change["decision"]]
        panels[0].axvline(along(change["x"]).item(), color=colour, lw=1.6, ls=dashes, label=label)
        panels[0].axvspan(*along(change["interval"]), color=colour, alpha=0.18, lw=0, label="95% interval")
        for (start, first), (end, last) in change["segments"]:
            panels[0].plot(along([start, end]), [first, last], color=SEGMENT, lw=2, label="Fitted segment")
    if rows == 2:
        probability, edges = posterior["probability"], along(view["posterior_edges"])
        panels[1].stairs(probability, edges, fill=True, fc=ACCENT, ec=ACCENT, lw=0.8, label="Posterior")
        title = f"Where the {'strongest ' if len(view['changes']) > 1 else ''}change may be"
        panels[1].set(title=title, ylabel="Probability", ylim=(0, 1.1 * max(probability)))
        panels[1].yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))
        panels[1].yaxis.set_major_formatter(PercentFormatter(1))
        figure.align_ylabels(panels)


def _trace(axes: Axes, x: Floats, view: Json) -> None:
    """One stroke through each bin's extremes. It is lifted at gaps, so a lone value gets a dot."""
    low, high = np.array([view["low"], view["high"]], np.float64)
    axes.plot(np.repeat(x, 2), np.column_stack([low, high]).ravel(), color=INK, lw=1)
    present = np.pad(~np.isnan(low), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    axes.plot(x[alone], low[alone], ".", color=INK, ms=3)
    axes.set(
        title="The series", ylabel=printable(view["quantity"])[: 2 * _LONGEST_LABEL] or "Value", xmargin=0.01
    )


def _time_axis(axes: Axes, view: Json) -> None:
    if view["scale"] == "date":
        locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif view["scale"] == "number":
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    elif "timestamps" not in view:
        axes.set_xlabel("Index")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5]))
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:  # The timestamps are only labels.
        labels = [
            "" if time is None else printable(str(time))[:_LONGEST_LABEL] for time in view["timestamps"]
        ]
        room = min(10, _LETTERS_ALONG_AN_AXIS // (max(map(len, labels)) + 4))
        ticks = MaxNLocator(room, integer=True, steps=[1, 2, 5]).tick_values(0, len(labels) - 1)
        bins = [int(tick) for tick in ticks if 0 <= tick < len(labels)]
        axes.set_xticks([view["x"][at] for at in bins], [labels[at] for at in bins])
