"""A frame's posterior and its range–Doppler map as small pictures, for the console and the plots."""

from typing import Any

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general.engine import Engine
from jodest.radar.integration.base import Cloud, central_range
from jodest.radar.posterior_map import matching, posterior_map
from jodest.radar.targets.echo_model import Peak

# Samples times paths for a picture, which needs many more samples than the moments do.
_WORK, _LEAST_SAMPLES, _MOST_SAMPLES = 2**18, 2**10, 2**14
_POSTERIOR_SIDE, _MAP_SIDE = 40, 128
_FLOOR_DB = -30.0


def pictures(engine: Engine, maps: Array, alone: Array, widened: Peak | None) -> dict[str, Any]:
    """The reply's `posterior`. `alone` are the maps without any other targets. `widened` is the answer, where
    it is not the search's own."""
    scene = engine.scene
    posterior = engine.posterior(alone, min(max(_WORK // scene.paths, _LEAST_SAMPLES), _MOST_SAMPLES))
    rest = max(1 - float(posterior.probability.sum()), 0.0)
    probability = np.concatenate([posterior.probability, rest * engine.diffuse.probability])
    points = np.zeros((len(probability), 3))
    points[:, : scene.dimensions] = np.vstack([posterior.states, engine.diffuse.states])[
        :, : scene.dimensions
    ]
    # Samples have no cells of their own, so these are a share of their span.
    spans = np.array([np.ptp(central_range(axis, probability)) for axis in points.T])
    cloud = Cloud(points, probability, np.maximum(spans / _POSTERIOR_SIDE, 1e-9 * scene.region.diameter))
    if widened is not None:
        size, shown = scene.dimensions, max(scene.dimensions, 2)
        mean, covariance = np.zeros(shown), np.diag(cloud.cell[:shown] ** 2)
        mean[:size], covariance[:size, :size] = widened.mean[:size], widened.covariance[:size, :size]
        cloud.points[:, :size] += mean[:size] - probability @ points[:, :size]
        cloud = matching(cloud, mean, covariance)
    picture = posterior_map(cloud, scene.region.centre)
    if scene.dimensions == 1:
        picture |= {"y_m": [0.0, 0.0], "probability": [np.sum(picture["probability"], axis=0).tolist()]}
    if scene.moves and scene.pulses > 1:
        picture["range_doppler"] = _range_doppler(engine, maps, posterior.peak)
    return picture


def _range_doppler(engine: Engine, maps: Array, state: Floats) -> dict[str, Any]:
    """Of the path on which the target is strongest, with the strongest beam in each cell."""
    scene, beams = engine.scene, engine.beams
    path = int(engine.score(maps, scene.trace(state[None])).powers.argmax())
    scores = beams.scores(maps)[0]
    power = np.max(
        [beams.powers(scores, (path, beam, slice(None), slice(None))) for beam in range(scores.shape[1])],
        axis=0,
    )
    if engine.front.estimates_noise:  # A strong target counts in the frame's energy, but not in its median.
        power /= max(np.median(beams.powers(scores, (path, 0, slice(None), slice(None)))) / np.log(2), 1e-30)
    axes = [beams.ranges[path], engine.grid.shifts_hz / scene.cycles_per_metre.flat[path]]
    for axis in range(2):
        if axes[axis][0] > axes[axis][-1]:
            axes[axis], power = axes[axis][::-1], np.flip(power, axis)
        width = -(-len(axes[axis]) // _MAP_SIDE)
        starts = np.arange(0, len(axes[axis]), width)
        power = np.maximum.reduceat(power, starts, axis)
        axes[axis] = axes[axis][starts] + (axes[axis][1] - axes[axis][0]) * (width - 1) / 2
    return {
        "path": scene.description["paths"][path],
        "range_m": axes[0][[0, -1]].tolist(),
        "range_rate_m_s": axes[1][[0, -1]].tolist(),
        "power_db": (10 * np.log10(np.maximum(power.T, 10 ** (_FLOOR_DB / 10)))).round(1).tolist(),
    }
