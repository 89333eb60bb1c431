"""A series with its change and interval, over the posterior of the change's place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jodest.core import Array
from jodest.formatting import printable
from jodest.plot.style import ACCENT, INK, MARK
from jodest.summary import Json


def draw(
    figure: SubFigure, result: Json, values: Array, timestamps: Sequence[Any] | None, quantity: str
) -> list[Artist]:
    """Returns the legend's entries."""
    estimate, posterior, length = result["estimate"], result.get("posterior"), len(values)
    has_location = bool(estimate) and "credible_interval" in estimate
    rows = 2 if has_location and posterior else 1
    panels = figure.subplots(rows, sharex=True, height_ratios=[2.6, 1][:rows], squeeze=False)[:, 0]
    _trace(panels[0], values, quantity)
    _time_axis(panels[-1], length, timestamps)
    if not has_location:
        return []

    # A change at τ lies between the values τ − 1 and τ.
    first, last = estimate["credible_interval"]
    change = panels[0].axvline(estimate["tau"] - 0.5, color=MARK, lw=1.6, label="Estimated change")
    interval = panels[0].axvspan(first - 1, last, color=MARK, alpha=0.18, lw=0, label="95% interval")
    if not posterior:
        return [change, interval]
    edges = np.array([*posterior["tau"], length]) - 1
    mass = panels[1].stairs(
        posterior["probability"], edges, fill=True, fc=ACCENT, ec=ACCENT, lw=0.8, label="Posterior"
    )
    panels[1].set(
        title="Where the change may be", ylabel="Probability", ylim=(0, 1.1 * max(posterior["probability"]))
    )
    panels[1].yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))
    panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    figure.align_ylabels(panels)
    return [change, interval, mass]


def _trace(axes: Axes, values: Array, quantity: str) -> None:
    """The first dimension. The line is lifted at gaps, so a value between two gaps gets a dot."""
    values = np.asarray(values.reshape(len(values), -1)[:, 0], np.float64)
    axes.plot(values, color=INK, lw=1)
    present = np.pad(~np.isnan(values), 1)
    (alone,) = np.nonzero(present[1:-1] & ~present[:-2] & ~present[2:])
    axes.plot(alone, values[alone], ".", color=INK, ms=3)
    axes.set(title="The series", ylabel=printable(quantity)[:40] or "Value")


def _time_axis(axes: Axes, length: int, timestamps: Sequence[Any] | None) -> None:
    axes.set_xlim(-0.5, length - 0.5)
    if timestamps is None:
        axes.set_xlabel("Index")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5]))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        return

    def label(index: int) -> str:
        return "" if timestamps[index] is None else printable(str(timestamps[index]))[:25]

    room = min(10, 100 // (max(len(label(0)), len(label(length - 1))) + 4))
    ticks = MaxNLocator(room, integer=True, steps=[1, 2, 5]).tick_values(0, length - 1)
    indices = [int(tick) for tick in ticks if 0 <= tick < length]
    axes.set_xticks(indices, [label(index) for index in indices])
