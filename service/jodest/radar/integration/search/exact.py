"""The exact likelihood at cells' centres, and how far it can move inside each cell."""

import numpy as np

from jodest._jit import finite_kernel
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
        chunks = -(-len(points) // self._likelihood.chunk)
        if chunks <= 1:
            return self._score_chunk(points, size, outputs)
        parts = [self._score_chunk(chunk, size, outputs) for chunk in np.array_split(points, chunks)]
        scores, slack = zip(*parts, strict=True)
        return np.concatenate(scores), np.concatenate(slack)

    def _score_chunk(self, points: Floats, size: Floats, outputs: Array) -> tuple[Floats, Floats]:
        likelihood, scene = self._likelihood, self._likelihood.scene
        legs = np.empty((len(likelihood.sites), 4, len(points)))
        delays, losses = np.empty((2, *scene.offsets.shape, len(points)))
        _legs(np.ascontiguousarray(points.T), size, likelihood.sites, scene.samples_per_metre, legs)
        _delays_and_losses(legs, scene.offsets, self._sharpness, delays, losses)
        scores, shares = likelihood.score(likelihood.echoes(delays), outputs)
        return scores, np.einsum("nmp,nmp->p", shares, losses)


@finite_kernel
def _legs(axes: Floats, size: Floats, sites: Floats, samples_per_metre: float, legs: Floats) -> None:
    """In samples: each centre's distance from each site, and how that moves to the cell's faces."""
    for s in range(len(sites)):
        site_x, site_y, site_z = sites[s]
        for p in range(axes.shape[1]):
            x, y, z = axes[0, p] - site_x, axes[1, p] - site_y, axes[2, p] - site_z
            distance = np.sqrt(x * x + y * y + z * z)
            scale = 0.5 * samples_per_metre / max(distance, 1e-100)
            legs[s, 0, p], legs[s, 1, p] = distance * samples_per_metre, x * scale * size[0]
            legs[s, 2, p], legs[s, 3, p] = y * scale * size[1], z * scale * size[2]


@finite_kernel
def _delays_and_losses(
    legs: Floats, offsets: Floats, sharpness: Floats, delays: Floats, losses: Floats
) -> None:
    """Each path's delay at the centre, and the share of its energy lost within the cell's swing of it:
    curvature·swing², plus a sample's energy for each time that an edge of the pulse crosses a sample."""
    receivers, transmitters, points = delays.shape
    for n in range(receivers):
        for m in range(transmitters):
            out, back, offset = legs[m], legs[transmitters + n], offsets[n, m]
            curvature, edge_energy, last_fraction = sharpness[m]
            for p in range(points):
                delays[n, m, p] = offset + out[0, p] + back[0, p]
            for p in range(points):
                start, end = delays[n, m, p], delays[n, m, p] + last_fraction
                swing = (
                    abs(out[1, p] + back[1, p]) + abs(out[2, p] + back[2, p]) + abs(out[3, p] + back[3, p])
                )
                crossings = np.ceil(start + swing) - np.ceil(start - swing)
                crossings += np.ceil(end + swing) - np.ceil(end - swing)
                losses[n, m, p] = min(curvature * swing * swing + edge_energy * crossings, 1.0)
