"""The set Ω on which the prior is uniform."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymap3d

from jodest.core import Array, Floats
from jodest.radar.spec import BoxSpec, DiscSpec, Origin, RadarSpec, Site


@dataclass(frozen=True)
class Region:
    """A box or a ball about `centre`. Points are offsets from that centre, so that moments keep their
    digits far from the origin. They always have three coordinates; a plane has no thickness."""

    centre: Floats
    half_extent: Floats
    radius: float
    """Of the disc or ball; for a box, of a ball that holds it with room to spare."""
    is_round: bool
    dimensions: int

    @classmethod
    def of(cls, spec: DiscSpec | BoxSpec) -> "Region":
        if spec.kind == "disc":
            centre, half = np.array(spec.center_m), np.full(len(spec.center_m), spec.radius_m)
        else:
            centre, half = np.add(spec.min_m, spec.max_m) / 2, np.subtract(spec.max_m, spec.min_m) / 2
        radius = spec.radius_m if spec.kind == "disc" else 4 * float(np.linalg.norm(half))
        dimensions = len(centre)
        if dimensions == 2:
            centre, half = np.append(centre, spec.z_m or 0.0), np.append(half, 0.0)
        return cls(centre, half, radius, spec.kind == "disc", dimensions)

    @property
    def diameter(self) -> float:
        return 2 * (self.radius if self.is_round else float(np.linalg.norm(self.half_extent)))

    @property
    def volume(self) -> float:
        """μ(Ω): an area in 2-D."""
        filled = {2: math.pi / 4, 3: math.pi / 6}[self.dimensions] if self.is_round else 1.0
        return filled * float(np.prod(2 * self.half_extent[: self.dimensions]))

    def contains(self, points: Floats) -> Array:
        margin = 1 + 1e-12  # A grid point on the boundary belongs, however it was rounded.
        if self.is_round:
            return np.asarray(np.linalg.norm(points, axis=-1) <= self.radius * margin)
        return np.asarray((np.abs(points) <= self.half_extent * margin).all(axis=-1))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        if not self.is_round:
            return rng.uniform(-1, 1, (count, 3)) * self.half_extent
        direction = rng.standard_normal((count, 3)) * self.half_extent
        distance = self.radius * rng.random((count, 1)) ** (1 / self.dimensions)
        return np.asarray(direction / np.linalg.norm(direction, axis=1, keepdims=True) * distance)

    def distance_range(self, sites: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest distance from each site to a point of the region."""
        if self.is_round:
            along = np.linalg.norm(sites[:, : self.dimensions], axis=1)
            across = np.linalg.norm(sites[:, self.dimensions :], axis=1)
            return np.hypot(np.maximum(along - self.radius, 0), across), np.hypot(along + self.radius, across)
        nearest = np.maximum(np.abs(sites) - self.half_extent, 0)
        return np.linalg.norm(nearest, axis=1), np.linalg.norm(np.abs(sites) + self.half_extent, axis=1)


def origin_of(spec: RadarSpec) -> Origin | None:
    first = spec.transmitters[0]
    if spec.origin is not None or first.position_m is not None:
        return spec.origin
    return Origin.model_validate(first.model_dump(include=set(Origin.model_fields)))


def local_positions(sites: Sequence[Site], origin: Origin | None) -> Floats:
    positions = np.zeros((len(sites), 3))
    for position, site in zip(positions, sites, strict=True):
        if site.position_m is not None:
            position[: len(site.position_m)] = site.position_m
        elif origin is not None:
            position[:] = pymap3d.geodetic2enu(*_coordinates(site), *_coordinates(origin))
    return positions


def geodetic_position(position: Sequence[float], origin: Origin) -> dict[str, float]:
    coordinates = pymap3d.enu2geodetic(*position, *_coordinates(origin))
    return dict(zip(Origin.model_fields, map(float, coordinates), strict=True))


def _coordinates(place: Site | Origin) -> tuple[float | None, ...]:
    return place.latitude_deg, place.longitude_deg, place.height_m
