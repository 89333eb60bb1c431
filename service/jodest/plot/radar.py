"""A radar's answer: the scene with every target, a close-up of the posterior, and the range–Doppler map."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import SubFigure

from jodest.core import Floats
from jodest.formatting import length_unit, number
from jodest.plot.style import ACCENT, EDGE, ESTIMATES, INK
from jodest.summary import Json, detections

# A Gaussian holds 95% of its mass within this many standard deviations, in two dimensions and in one.
_SIGMAS, _SIGMAS_ON_A_LINE = math.sqrt(-2 * math.log(0.05)), 1.96
_ANGLES = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# The close-up takes in every cell that is shaded at least this strongly.
_BULK_SHADE = 0.15
# Half a panel's width, over the extent of what it must show.
_HALF_VIEW = 0.6
# The fastest target's arrow, as a share of the panel's width. It fits in the margin.
_ARROW_SHARE = 0.08

_SITES: dict[str, dict[str, Any]] = {
    "transmitters_m": {
        "label": "Transmitter",
        "marker": "^",
        "ms": 7,
        "mfc": INK,
        "mec": "white",
        "zorder": 4,
    },
    "receivers_m": {"label": "Receiver", "marker": "s", "ms": 9, "mfc": "white", "mec": INK, "zorder": 3},
}
_REGION: dict[str, Any] = {"fc": to_rgba(ACCENT, 0.04), "ec": EDGE, "ls": "--", "label": "Region searched"}


class _Limits(NamedTuple):
    """The ends of a panel's two axes, in the unit that suits them."""

    ends: Floats
    unit: str
    unit_m: float


def draw(figure: SubFigure, scene: Json, result: Json) -> None:
    """`scene` is the `grid` of the detector's description."""
    targets, posterior = detections(result), result.get("posterior") or {}
    on_a_line = len(scene["region"].get("center_m") or scene["region"]["min_m"]) == 1
    sites = _flat(scene["transmitters_m"] + scene["receivers_m"])
    whole = [_outline(scene["region"]), sites, *(ellipse(target["estimate"]) for target in targets)]
    views = {"The whole range" if on_a_line else "The whole scene, from above": whole}
    if targets:
        near = [ellipse(result["estimate"]), *([_bulk(posterior)] if posterior else [])]
        views["Close-up of the strongest" if len(targets) > 1 else "Close-up of the estimate"] = near
    panels = figure.subplots(1, len(views) + ("range_doppler" in posterior), squeeze=False)[0]
    for axes, (title, points) in zip(panels, views.items(), strict=False):
        axes.set_title(title)
        (_line_panel if on_a_line else _map_panel)(
            axes, scene, result, limits := _limits(np.concatenate(points))
        )
        if axes is panels[0]:
            _annotate(axes, targets, limits)
        axes.ticklabel_format(axis="x" if on_a_line else "both", useOffset=False, style="plain")
        axes.locator_params(nbins=5)
    if "range_doppler" in posterior:
        _range_doppler(panels[-1], posterior["range_doppler"])


def ellipse(estimate: Json) -> Floats:
    """The outline that holds 95% of a Gaussian with the estimate's covariance, seen from above."""
    centre, covariance = _flat([estimate["position_m"]]), np.array(estimate["covariance_m2"])[:2, :2]
    if len(covariance) == 1:
        return np.asarray(
            centre + _SIGMAS_ON_A_LINE * math.sqrt(covariance.item()) * np.array([[-1, 0], [1, 0]])
        )
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(centre + _SIGMAS * _CIRCLE * np.sqrt(variances.clip(0)) @ directions.T)


def _map_panel(axes: Axes, scene: Json, result: Json, limits: _Limits) -> None:
    (x, y), unit, size = limits
    for name, look in _SITES.items():
        axes.plot(*_flat(scene[name]).T / size, ls="", **look)
    axes.fill(*_outline(scene["region"]).T / size, **_REGION)
    if result["estimate"] and (posterior := result.get("posterior")):
        shade = _shade(posterior)
        colours = np.dstack([np.broadcast_to(to_rgb(ACCENT), (*shade.shape, 3)), shade])
        left, right, bottom, top = (posterior[axis][end] / size for axis in ("x_m", "y_m") for end in (0, -1))
        axes.imshow(
            colours, extent=(left, right, bottom, top), origin="lower", interpolation="nearest", zorder=2
        )
        axes.fill([], [], color=ACCENT, label="Posterior")
    _targets(axes, result, size, "95% ellipse")
    axes.set(xlim=x, ylim=y, xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")


def _line_panel(axes: Axes, scene: Json, result: Json, limits: _Limits) -> None:
    """Everything stands on the line y = 0, and the posterior rises over it."""
    (x, _), unit, size = limits
    for name, look in _SITES.items():
        axes.plot(*_flat(scene[name]).T / size, ls="", **look)
    ends = _outline(scene["region"])[:, 0] / size
    axes.axvspan(ends.min(), ends.max(), **_REGION)
    if result["estimate"] and (posterior := result.get("posterior")):
        (probability,) = np.array(posterior["probability"])
        edges = np.linspace(posterior["x_m"][0], posterior["x_m"][1], len(probability) + 1) / size
        axes.stairs(
            probability / probability.max(), edges, fill=True, color=ACCENT, lw=0.8, label="Posterior"
        )
    _targets(axes, result, size, "95% interval")
    axes.set(xlim=x, ylim=(-0.2, 1.1), yticks=[], xlabel=f"x ({unit})")


def _targets(axes: Axes, result: Json, size: float, spread: str) -> None:
    for target in detections(result):
        (colour, label, dashes), estimate = ESTIMATES[target["decision"]], target["estimate"]
        axes.plot(*ellipse(estimate).T / size, color=colour, lw=1.6, ls=dashes, zorder=5, label=spread)
        axes.plot(
            *_flat([estimate["position_m"]]).T / size,
            "o",
            ms=7,
            mfc=colour,
            mec="white",
            zorder=6,
            label=label,
        )


def _annotate(axes: Axes, targets: list[Json], limits: _Limits) -> None:
    """Numbers the targets as the summary does, and gives each mover an arrow and its speed."""
    velocities = _flat([target["estimate"].get("velocity_m_s") or [0.0] for target in targets])
    fastest = np.linalg.norm(velocities, axis=1).max(initial=0.0)
    for rank, (target, velocity) in enumerate(zip(targets, velocities, strict=True), 1):
        colour, estimate = ESTIMATES[target["decision"]][0], target["estimate"]
        (at,) = _flat([estimate["position_m"]]) / limits.unit_m
        words = [str(rank)] if len(targets) > 1 else []
        if velocity.any():
            tip = at + velocity / fastest * _ARROW_SHARE * np.ptp(limits.ends[0])
            heading = math.degrees(math.atan2(velocity[1], velocity[0]))
            axes.plot(*np.column_stack([at, tip]), color=colour, lw=1.2, zorder=5, gid="velocity")
            axes.plot(*tip, marker=(3, 0, heading - 90), ms=7, color=colour, zorder=5)
            words.append(f"{number(math.hypot(*estimate['velocity_m_s']), 2)} m/s")
        axes.annotate(
            ": ".join(words), at, (0, -14), textcoords="offset points", ha="center", color=colour, size=8.5
        )


def _range_doppler(axes: Axes, picture: Json) -> None:
    power_db, (transmitter, receiver) = np.array(picture["power_db"], np.float64), picture["path"]
    unit, size = length_unit(max(map(abs, picture["range_m"])) / 4)
    (near, far), (closing, receding) = picture["range_m"], picture["range_rate_m_s"]
    ranges, rates = (
        np.linspace(near, far, power_db.shape[1]) / size,
        np.linspace(closing, receding, len(power_db)),
    )
    image = axes.pcolormesh(
        ranges, rates, power_db, vmin=min(0.0, power_db.max() - 1), cmap="Blues", rasterized=True
    )
    axes.figure.colorbar(image, ax=axes, label="dB over the noise", shrink=0.8)
    axes.set(
        title=f"Range–Doppler, transmitter {transmitter} to receiver {receiver}",
        xlabel=f"Bistatic range ({unit})",
        ylabel="Range rate (m/s)",
    )


def _limits(in_view: Floats) -> _Limits:
    """A square around the points."""
    low, high = in_view.min(axis=0), in_view.max(axis=0)
    half = _HALF_VIEW * float((high - low).max()) or 1.0
    unit, size = length_unit(half / 2)
    return _Limits(((low + high)[:, None] / 2 + [-half, half]) / size, unit, size)


def _flat(points: list[list[float]]) -> Floats:
    """The x and y of points that have one, two or three coordinates."""
    return np.array([[*point, 0.0][:2] for point in points], np.float64).reshape(-1, 2)


def _outline(region: Json) -> Floats:
    if region["kind"] == "disc":
        return np.asarray(_flat([region["center_m"]]) + region["radius_m"] * _CIRCLE)
    (left, bottom), (right, top) = _flat([region["min_m"], region["max_m"]])
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def _shade(posterior: Json) -> Floats:
    """A square root keeps faint modes visible."""
    probability = np.array(posterior["probability"])
    return np.asarray(np.sqrt(probability / probability.max()))


def _bulk(posterior: Json) -> Floats:
    """Opposite corners of the cells that show clearly."""
    shade = _shade(posterior)
    rows, columns = np.nonzero(shade > _BULK_SHADE)
    y, x = (
        np.linspace(posterior[axis][0], posterior[axis][-1], count + 1)
        for axis, count in zip(("y_m", "x_m"), shade.shape, strict=True)
    )
    return np.array([[x[columns.min()], y[rows.min()]], [x[columns.max() + 1], y[rows.max() + 1]]])
