"""The bistatic range ‖θ − tx‖ + ‖θ − rx‖ inside kernels, as the sum of two legs.

A scene has far fewer sites than paths, so every kernel finds each site's leg once and adds them in pairs.
`sites` lists the transmitters, then the receivers.
"""

import numpy as np

from jodest._jit import finite_kernel, inlined
from jodest.core import Floats
from jodest.radar.signal_model import Scene
from jodest.radar.simd import DOUBLES, Lanes, absolute, load, maximum, scratch, sqrt, store

# Keeps the direction finite at a site itself, in single precision too.
_SHORTEST_LEG = 1e-18


def sites_of(scene: Scene) -> Floats:
    """Every site's position, in the order that the kernels expect."""
    return np.vstack([scene.transmitters, scene.receivers])


@inlined
def leg(x: Lanes, y: Lanes, z: Lanes, sites: Floats, site: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The distance of each point from one site, and its gradient: the unit vector away from the site."""
    dx, dy, dz = x - sites[site, 0], y - sites[site, 1], z - sites[site, 2]
    distance = sqrt(dx * dx + dy * dy + dz * dz)
    inverse = 1.0 / maximum(distance, _SHORTEST_LEG)
    return distance, dx * inverse, dy * inverse, dz * inverse


@finite_kernel
def delays_in_cells(
    centres: Floats,
    half_edges: Floats,
    sites: Floats,
    samples_per_metre: float,
    offsets: Floats,
    delays: Floats,
    swings: Floats,
) -> None:
    """Each path's delay at each cell's centre, and to first order how far it moves within the cell.

    `centres` has the shape (3, cells). `half_edges[e, :, cell]` leads from a centre to a face; where the
    cells are alike, its last axis holds one vector of copies.
    """
    receivers, transmitters, cells = delays.shape
    distances, slopes = scratch(0.0, len(sites)), scratch(0.0, 3 * len(sites))
    for p in range(0, cells, DOUBLES):
        x, y, z = load(centres, (0, p)), load(centres, (1, p)), load(centres, (2, p))
        own = p if p < half_edges.shape[2] else 0
        for s in range(len(sites)):
            distance, along_x, along_y, along_z = leg(x, y, z, sites, s)
            distances[s] = distance
            for e in range(3):
                slopes[3 * s + e] = (
                    along_x * load(half_edges, (e, 0, own))
                    + along_y * load(half_edges, (e, 1, own))
                    + along_z * load(half_edges, (e, 2, own))
                )
        for n in range(receivers):
            back = transmitters + n
            for m in range(transmitters):
                swing = absolute(slopes[3 * m] + slopes[3 * back])
                for e in range(1, 3):
                    swing += absolute(slopes[3 * m + e] + slopes[3 * back + e])
                store(delays, (n, m, p), offsets[n, m] + (distances[m] + distances[back]) * samples_per_metre)
                store(swings, (n, m, p), swing * samples_per_metre)
