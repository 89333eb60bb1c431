"""How errors in the sites' clocks and positions, and a target's size, move each path's bistatic range.

A site has four errors: its clock's, in metres, and one in each coordinate. To first order, they lengthen
every path through that site by clock − u·position, where u is the unit vector from the site to the target.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jodest._fastmath import TINY
from jodest._jit import allocating_kernel, finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.targets.echo_model import Layout

# The share of a simulated target's squared size by which its paths see different scatterers. The rest moves
# all paths alike, which is what keeps the error of the centre near the size, however many paths there are.
_GLINT_SHARE = 0.2


class RangeErrors(NamedTuple):
    """Gaussian errors in the bistatic ranges of K targets: mean + loadings · z + √variance · w, for standard
    z and w."""

    mean: Floats
    """Shape (G, K, M)."""
    loadings: Floats
    """Shape (G, K, M, S): the part that paths share through their sites."""
    variance: Floats
    """Shape (G, K, M): the part that is each echo's own."""
    turnings: Floats | None = None
    """Shape (G, K, M, C, S): how z moves the echoes' other coordinates, where they have any."""

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "RangeErrors":
        """No errors, for echoes of this shape."""
        return cls(np.zeros(shape), np.zeros((*shape, 0)), np.zeros(shape))

    def with_path_errors(self, std_m: float | Floats) -> "RangeErrors":
        """These errors, and a further independent one on each path."""
        return self._replace(variance=self.variance + std_m**2)

    def with_shared_error(self, loadings: Floats) -> "RangeErrors":
        """These errors, and one further that moves each range by so much."""
        return RangeErrors(
            self.mean, np.concatenate([self.loadings, loadings[..., None]], axis=-1), self.variance
        )

    def with_clock_errors(self, layout: Layout, std_m: float) -> "RangeErrors":
        """These errors, and a further independent one at each site."""
        loadings = clock_loadings(
            self.loadings, layout.transmitter, layout.receiver, len(layout.sites), std_m
        )
        return self._replace(loadings=loadings)


@dataclass(frozen=True)
class SiteErrors:
    """The distribution of every site's four errors: mean + root · z, for a standard Gaussian z."""

    layout: Layout
    mean: Floats
    """Shape (sites, 4)."""
    root: Floats
    """Shape (sites, 4, S)."""
    largest_m: float
    """The largest standard deviation that the definition states for any path."""

    @classmethod
    def stated(cls, layout: Layout) -> "SiteErrors":
        """What the definition says."""
        deviations = _deviations(layout)
        site, kind = np.nonzero(deviations)
        root = np.zeros((*deviations.shape, len(site)))
        root[site, kind, np.arange(len(site))] = deviations[site, kind]
        return cls(layout, np.zeros(deviations.shape), root, float(path_std_m(layout).max()))

    def of_targets(self, states: Floats) -> RangeErrors:
        """The errors of the echoes of targets in these states, with their size."""
        layout, (groups, members) = self.layout, self.layout.transmitter.shape
        shape = groups, len(states), members
        errors = RangeErrors(np.zeros(shape), np.zeros((*shape, self.root.shape[2])), np.zeros(shape))
        if self.largest_m:
            size = layout.region.dimensions
            positions, variance = np.ascontiguousarray(states[:, :size]), layout.target_size_m**2 / size
            _range_errors(positions, layout.sites, self._ends, self.mean, self.root, variance, *errors[:3])
        return errors

    def of_echoes(self, states: Floats, jacobian: Floats) -> RangeErrors:
        """`of_targets`, for echoes with this `Echoes.jacobian`. Moving a site turns its line of sight, as
        moving the target the other way does. That changes a range rate, and an array's direction."""
        layout, errors, size = self.layout, self.of_targets(states), self.layout.region.dimensions
        if jacobian.shape[3] == 1 or not layout.position_std_m.any():
            return errors
        outward = np.zeros((*jacobian.shape[:4], size))
        if states.shape[1] > size:
            legs = np.pad(states[:, None, :size], ((0, 0), (0, 0), (0, 3 - size))) - layout.sites
            squares = np.maximum(np.vecdot(legs, legs), layout.resolution_m**2)[..., None]
            along, velocities = legs[..., :size], states[:, None, size:]
            across = (velocities - along * np.vecdot(along, velocities)[..., None] / squares) / np.sqrt(
                squares
            )
            outward[:, :, :, 1] = across[:, layout.transmitter].swapaxes(0, 1)
        sender, hearer = self.root[self._ends, 1 : 1 + size][:, :, None]
        return errors._replace(turnings=-(outward @ sender + (jacobian[..., :size] - outward) @ hearer))

    @cached_property
    def _ends(self) -> Array:
        return np.array([self.layout.transmitter, self.layout.receiver])

    def given_direct_paths(self, errors_m: Floats, information: Floats) -> "SiteErrors":
        """The posterior, once the direct paths' lengths are measured to be off by `errors_m`, with shape (G,
        M).

        `information` is the inverse of each measurement's variance, and 0 where there is none.
        """
        mean, root = self.mean.copy(), self.root.copy()
        _condition(mean, root, self.direct_loadings.copy(), errors_m.copy(), information)
        return SiteErrors(self.layout, mean, root, self.largest_m)

    @cached_property
    def direct_loadings(self) -> Floats:
        """How z moves the length of each direct path, with shape (G, M, S)."""
        layout = self.layout
        along = _unit(layout.sites[layout.receiver] - layout.sites[layout.transmitter])
        sender, hearer = self.root[layout.transmitter], self.root[layout.receiver]
        return np.asarray(sender[:, :, 0] + hearer[:, :, 0] + np.vecmat(along, (hearer - sender)[:, :, 1:]))


def path_std_m(layout: Layout) -> Floats:
    """The largest standard deviation that the stated errors give each path's range, with shape (G, M)."""
    variance = layout.clock_std_m**2 + layout.position_std_m**2
    # A scatterer's offset lengthens a path by up to twice its component along the path's bisector.
    size = (2 * layout.target_size_m) ** 2 / layout.region.dimensions
    return np.asarray(np.sqrt(variance[layout.transmitter] + variance[layout.receiver] + size))


def draw_range_errors(layout: Layout, rng: np.random.Generator, positions: Floats) -> Floats:
    """What to add to each bistatic range, with shape (frames, G, K, M), for `positions` of shape (frames, K,
    3).

    The targets of one frame share its sites' errors.
    """
    frames, targets = positions.shape[:2]
    dimensions = layout.region.dimensions
    slopes = _slopes(layout, positions)
    errors = _deviations(layout) * rng.standard_normal((frames, 1, len(layout.sites), 4))
    ranges = _over_paths(layout, np.vecdot(slopes, errors).T)
    if layout.target_size_m:
        gradient = -_over_paths(layout, slopes.transpose(2, 1, 0, 3)[..., 1 : 1 + dimensions])
        common = np.sqrt(1 - _GLINT_SHARE) * rng.standard_normal((targets, 1, frames, dimensions))
        offsets = common + np.sqrt(_GLINT_SHARE) * rng.standard_normal(gradient.shape)
        ranges += np.vecdot(gradient, offsets) * layout.target_size_m / np.sqrt(dimensions)
    return np.moveaxis(ranges, -1, 0)


def _deviations(layout: Layout) -> Floats:
    """A coordinate in which neither the sites nor the region vary moves no path, so it is left out."""
    matters = (layout.region.half_extent > 0) | layout.sites.any(axis=0)
    return np.column_stack([layout.clock_std_m, np.outer(layout.position_std_m, matters)])


def _slopes(layout: Layout, states: Floats) -> Floats:
    """(1, −u) for each target and site, with shape (..., K, sites, 4)."""
    dimensions = layout.region.dimensions
    slopes = np.ones((*states.shape[:-1], len(layout.sites), 4))
    slopes[..., 1:] = layout.sites
    slopes[..., 1 : 1 + dimensions] -= states[..., None, :dimensions]
    slopes[..., 1:] = _unit(slopes[..., 1:])
    return slopes


def _over_paths(layout: Layout, values: Floats) -> Floats:
    """From (sites, K, ...) to (G, K, M, ...), by adding the values of each path's two sites."""
    return np.ascontiguousarray((values[layout.transmitter] + values[layout.receiver]).swapaxes(1, 2))


def _unit(vectors: Floats) -> Floats:
    lengths = np.sqrt(np.vecdot(vectors, vectors))[..., None]
    return np.asarray(vectors / np.maximum(lengths, np.finfo(float).tiny))


@allocating_kernel
def _condition(mean: Floats, root: Floats, loadings: Floats, errors: Floats, information: Floats) -> None:
    """Potter's square-root update, for one measurement after another. The later ones' `loadings` and `errors`
    are updated as the sites' are."""
    (groups, members, size), along = loadings.shape, np.empty(loadings.shape[2])
    for g in range(groups):
        for m in range(members):
            spread = 1.0
            for z in range(size):
                along[z] = loadings[g, m, z] * np.sqrt(information[g, m])
                spread += along[z] ** 2
            innovation = errors[g, m] * np.sqrt(information[g, m]) / spread
            shrinkage = 1 / (spread + np.sqrt(spread))
            _update(mean, root, along, innovation, shrinkage)
            _update(errors, loadings, along, -innovation, shrinkage)


@step
def _update(values: Floats, rows: Floats, along: Floats, innovation: float, shrinkage: float) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            gain = 0.0
            for z in range(len(along)):
                gain += rows[i, j, z] * along[z]
            values[i, j] += gain * innovation
            for z in range(len(along)):
                rows[i, j, z] -= shrinkage * gain * along[z]


@allocating_kernel
def clock_loadings(loadings: Floats, transmitter: Array, receiver: Array, sites: int, std_m: float) -> Floats:
    """`RangeErrors.loadings`, with further columns for an error of this size in each site's clock."""
    groups, targets, members, shared = loadings.shape
    wider = np.zeros((groups, targets, members, shared + sites))
    for g in range(groups):
        for k in range(targets):
            for m in range(members):
                for z in range(shared):
                    wider[g, k, m, z] = loadings[g, k, m, z]
                wider[g, k, m, shared + transmitter[g, m]] += std_m
                wider[g, k, m, shared + receiver[g, m]] += std_m
    return wider


@finite_kernel
def _range_errors(
    positions: Floats,
    sites: Floats,
    ends: Array,
    site_mean: Floats,
    root: Floats,
    size_variance: float,
    mean: Floats,
    loadings: Floats,
    variance: Floats,
) -> None:
    """Adds to the last three, which are those of `RangeErrors`. `ends` has each path's two sites."""
    (groups, targets, members), dimensions = mean.shape, positions.shape[1]
    for path in range(groups * members):
        g, m = path // members, path % members
        for k in range(targets):
            for kind in range(4):
                both = 0.0
                for site in (ends[0, g, m], ends[1, g, m]):
                    square, along = TINY, 0.0
                    for axis in range(3):
                        leg = sites[site, axis] - (positions[k, axis] if axis < dimensions else 0.0)
                        square, along = square + leg * leg, leg if axis == kind - 1 else along
                    slope = along / np.sqrt(square) if kind else 1.0
                    both += slope
                    mean[g, k, m] += slope * site_mean[site, kind]
                    for z in range(root.shape[2]):
                        loadings[g, k, m, z] += slope * root[site, kind, z]
                variance[g, k, m] += size_variance * both * both * (0 < kind <= dimensions)
