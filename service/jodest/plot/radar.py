"""A radar's answer from above: the whole scene, and a close-up of the posterior."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch

from jodest.core import Floats
from jodest.formatting import length_unit
from jodest.plot.style import ACCENT, EDGE, INK, MARK
from jodest.summary import Json

# A two-dimensional Gaussian holds 95% of its mass within this many standard deviations.
_SIGMAS = math.sqrt(-2 * math.log(0.05))
_ANGLES = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_BULK_SHADE = 0.15


def draw(figure: SubFigure, scene: dict[str, Any], result: Json) -> list[Artist]:
    """Returns the legend's entries."""
    estimate = result["estimate"]
    sites = [site[:2] for site in scene["transmitters_m"] + scene["receivers_m"]]
    views = {"The whole scene, from above": [_outline(scene["region"]), np.array(sites)]}
    if estimate:
        views["The whole scene, from above"].append(ellipse(estimate))
        views["Close-up of the estimate"] = [ellipse(estimate)]
        if result.get("posterior"):
            views["Close-up of the estimate"].append(_bulk(result["posterior"]))
    for axes, (title, points) in zip(
        figure.subplots(1, len(views), squeeze=False)[0], views.items(), strict=True
    ):
        axes.set_title(title)
        handles = _panel(axes, scene, result, np.concatenate(points))
    return handles


def ellipse(estimate: dict[str, Any]) -> Floats:
    variances, directions = np.linalg.eigh(np.array(estimate["covariance_m2"])[:2, :2])
    return np.asarray(
        estimate["position_m"][:2] + _SIGMAS * _CIRCLE * np.sqrt(variances.clip(0)) @ directions.T
    )


def _panel(axes: Axes, scene: dict[str, Any], result: Json, in_view: Floats) -> list[Artist]:
    low, high = in_view.min(axis=0), in_view.max(axis=0)
    half = 0.57 * float((high - low).max()) or 1.0
    unit, size = length_unit(half / 2)

    def plot(points: Any, label: str, **look: Any) -> Artist:
        return axes.plot(*(np.array(points)[:, :2] / size).T, label=label, **look)[0]

    region = (_outline(scene["region"]) / size).T
    handles = [
        plot(
            scene["transmitters_m"],
            "Transmitter",
            ls="",
            marker="^",
            ms=7,
            mfc=INK,
            mec="white",
            mew=0.5,
            zorder=4,
        ),
        plot(
            scene["receivers_m"], "Receiver", ls="", marker="s", ms=9, mfc="white", mec=INK, mew=1.3, zorder=3
        ),
        axes.fill(*region, fc=to_rgba(ACCENT, 0.04), ec=EDGE, ls="--", label="Region searched")[0],
    ]
    if result["estimate"] and (posterior := result.get("posterior")):
        shade = _shade(posterior)
        colours = np.dstack([np.broadcast_to(to_rgb(ACCENT), (*shade.shape, 3)), shade])
        left, right, bottom, top = (posterior[axis][end] / size for axis in ("x_m", "y_m") for end in (0, -1))
        axes.imshow(
            colours, extent=(left, right, bottom, top), origin="lower", interpolation="nearest", zorder=2
        )
        handles.append(Patch(color=ACCENT, label="Posterior"))
    if estimate := result["estimate"]:
        handles += [
            plot(
                [estimate["position_m"]], "Estimate", ls="", marker="o", ms=7, mfc=MARK, mec="white", zorder=6
            ),
            plot(ellipse(estimate), "95% ellipse", color=MARK, lw=1.6, zorder=5),
        ]
    x, y = (low + high)[:, None] / 2 + [-half, half]
    axes.set(xlim=x / size, ylim=y / size, xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    return handles


def _outline(region: dict[str, Any]) -> Floats:
    if region["kind"] == "disc":
        return np.asarray(region["center_m"][:2] + region["radius_m"] * _CIRCLE)
    (left, bottom), (right, top) = region["min_m"][:2], region["max_m"][:2]
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], np.float64)


def _shade(posterior: dict[str, Any]) -> Floats:
    """A square root keeps faint modes visible."""
    probability = np.array(posterior["probability"])
    return np.asarray(np.sqrt(probability / probability.max()))


def _bulk(posterior: dict[str, Any]) -> Floats:
    """Opposite corners of the cells that show clearly."""
    shade = _shade(posterior)
    rows, columns = np.nonzero(shade > _BULK_SHADE)
    y, x = (
        np.linspace(posterior[axis][0], posterior[axis][-1], count + 1)
        for axis, count in zip(("y_m", "x_m"), shade.shape, strict=True)
    )
    return np.array([[x[columns.min()], y[rows.min()]], [x[columns.max() + 1], y[rows.max() + 1]]])
