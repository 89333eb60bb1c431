"""Between WGS-84 and the local east-north-up frame in which the scene is computed."""

from collections.abc import Sequence

import numpy as np
import pymap3d

from jodest.core import Floats
from jodest.radar.spec import Origin, RadarSpec, Site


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
