"""The region Ω on which the prior is uniform, and the tie between local and geodetic coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymap3d

from jodest.core import Array, Floats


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
    def ball(cls, centre: Sequence[float], radius: float, height: float = 0.0) -> "Region":
        """A disc at that height, or a ball."""
        half_extent = in_space([radius] * len(centre))
        return cls(in_space(centre, height), half_extent, radius, True, len(centre))

    @classmethod
    def box(cls, low: Sequence[float], high: Sequence[float], height: float = 0.0) -> "Region":
        """A rectangle at that height, or a box."""
        start, end = in_space(low, height), in_space(high, height)
        half_extent = (end - start) / 2
        return cls((start + end) / 2, half_extent, 4 * float(np.linalg.norm(half_extent)), False, len(low))

    @property
    def diameter(self) -> float:
        """The greatest distance between two of its points."""
        return 2 * (self.radius if self.is_round else float(np.linalg.norm(self.half_extent)))

    @property
    def volume(self) -> float:
        """μ(Ω): an area in 2-D, and a length in 1-D."""
        filled = {1: 1.0, 2: math.pi / 4, 3: math.pi / 6}[self.dimensions] if self.is_round else 1.0
        return filled * float(np.prod(2 * self.half_extent[: self.dimensions]))

    def contains(self, points: Floats) -> Array:
        """Whether each point lies inside or on the boundary."""
        margin = 1 + 1e-12  # A grid point on the boundary belongs, however it was rounded.
        if self.is_round:
            return np.asarray(np.linalg.norm(points, axis=-1) <= self.radius * margin)
        return np.asarray((np.abs(points) <= self.half_extent * margin).all(axis=-1))

    @property
    def variances(self) -> Floats:
        """Of a uniform draw, in each of the region's own coordinates."""
        divisor = self.dimensions + 2 if self.is_round else 3
        return np.asarray(self.half_extent[: self.dimensions] ** 2 / divisor)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Uniform draws, as rows."""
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


class Geodetic(NamedTuple):
    """A WGS-84 point."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


def in_space(point: Sequence[float], height: float = 0.0) -> Floats:
    """A point of one, two or three coordinates, as three."""
    return np.array([*point, *(0.0, 0.0, height)[len(point) :]], np.float64)


def local_position(place: Geodetic, origin: Geodetic) -> Floats:
    """East, north and up of `origin`."""
    return np.array(pymap3d.geodetic2enu(*place, *origin), np.float64)


def geodetic_position(position: Sequence[float], origin: Geodetic) -> dict[str, float]:
    """The latitude, longitude and height of a local position."""
    return Geodetic(*map(float, pymap3d.enu2geodetic(*position, *origin)))._asdict()
