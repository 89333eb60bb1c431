"""The exact likelihood at cells' centres, and how far it can move inside each cell."""

import numpy as np

from jodest.compiled import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.likelihood import Likelihood


class CellScorer:
    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        pulses = likelihood.scene.waveforms
        self._sharpness = np.array(
            [(pulse.curvature, pulse.edge_energy, pulse.last_fraction) for pulse in pulses]
        )

    def score(self, points: Floats, size: Floats, outputs: Array) -> tuple[Floats, Floats]:
        """`Likelihood.score`'s columns, and the slack: how much log L may fall from a peak in the cell to
        its centre."""
        likelihood, scene = self._likelihood, self._likelihood.scene
        scores, slack = np.empty((len(points), 2 + len(scene.receivers))), np.empty(len(points))
        for start in range(0, len(points), likelihood.chunk):
            part = slice(start, start + likelihood.chunk)
            delays, losses = np.empty((2, len(slack[part]), *scene.offsets.shape))
            _delays_and_losses(
                points[part],
                size,
                likelihood.sites,
                scene.samples_per_metre,
                scene.offsets,
                self._sharpness,
                delays,
                losses,
            )
            scores[part], shares = likelihood.score(likelihood.echoes(delays), outputs)
            slack[part] = np.einsum("pnm,pnm->p", shares, losses)
        return scores, slack


@finite_kernel
def _delays_and_losses(
    points: Floats,
    size: Floats,
    sites: Floats,
    samples_per_metre: float,
    offsets: Floats,
    sharpness: Floats,
    delays: Floats,
    losses: Floats,
) -> None:
    """Each path's delay at the centre, and the share of its energy lost within the cell's swing of it:
    curvature·swing², plus a sample's energy for each time that an edge of the pulse crosses a sample."""
    receivers, transmitters = offsets.shape
    legs = np.empty((len(sites), 4))
    for p in range(len(points)):
        for s in range(len(sites)):
            x, y, z = points[p, 0] - sites[s, 0], points[p, 1] - sites[s, 1], points[p, 2] - sites[s, 2]
            distance = np.sqrt(x * x + y * y + z * z)
            scale = 0.5 * samples_per_metre / max(distance, 1e-100)
            legs[s, 0] = distance * samples_per_metre
            legs[s, 1], legs[s, 2], legs[s, 3] = x * scale * size[0], y * scale * size[1], z * scale * size[2]
        for n in range(receivers):
            back = transmitters + n
            for m in range(transmitters):
                delay = offsets[n, m] + legs[m, 0] + legs[back, 0]
                swing = (
                    abs(legs[m, 1] + legs[back, 1])
                    + abs(legs[m, 2] + legs[back, 2])
                    + abs(legs[m, 3] + legs[back, 3])
                )
                end = delay + sharpness[m, 2]
                crossings = (
                    np.ceil(delay + swing)
                    - np.ceil(delay - swing)
                    + np.ceil(end + swing)
                    - np.ceil(end - swing)
                )
                delays[p, n, m] = delay
                losses[p, n, m] = min(sharpness[m, 0] * swing * swing + sharpness[m, 1] * crossings, 1.0)
