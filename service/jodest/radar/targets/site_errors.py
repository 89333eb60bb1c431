"""How errors in the sites' clocks and positions, and a target's size, move each path's bistatic range.

A site has four errors: its clock's, in metres, and one in each coordinate. To first order, they lengthen
every path through that site by clock − u·position, where u is the unit vector from the site to the target.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest.core import Floats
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

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "RangeErrors":
        """No errors, for echoes of this shape."""
        return cls(np.zeros(shape), np.zeros((*shape, 0)), np.zeros(shape))

    def with_path_errors(self, std_m: float | Floats) -> "RangeErrors":
        """These errors, and a further independent one on each path."""
        return RangeErrors(self.mean, self.loadings, self.variance + std_m**2)

    def with_clock_errors(self, layout: Layout, std_m: float) -> "RangeErrors":
        """These errors, and a further independent one at each site."""
        clocks = std_m * np.eye(len(layout.sites))
        further = (clocks[layout.transmitter] + clocks[layout.receiver])[:, None]
        further = further.repeat(self.mean.shape[1], axis=1)
        return RangeErrors(self.mean, np.concatenate([self.loadings, further], axis=-1), self.variance)


@dataclass(frozen=True, slots=True)
class SiteErrors:
    """The distribution of every site's four errors: mean + root · z, for a standard Gaussian z."""

    layout: Layout
    mean: Floats
    """Shape (sites, 4)."""
    root: Floats
    """Shape (sites, 4, S)."""

    @classmethod
    def stated(cls, layout: Layout) -> "SiteErrors":
        """What the definition says."""
        deviations = _deviations(layout)
        site, kind = np.nonzero(deviations)
        root = np.zeros((*deviations.shape, len(site)))
        root[site, kind, np.arange(len(site))] = deviations[site, kind]
        return cls(layout, np.zeros(deviations.shape), root)

    def of_targets(self, states: Floats) -> RangeErrors:
        """The errors of the echoes of targets in these states, with their size."""
        layout, dimensions = self.layout, self.layout.region.dimensions
        if not self.root.size and not layout.target_size_m:
            groups, members = layout.transmitter.shape
            return RangeErrors.none((groups, len(states), members))
        slopes = _slopes(layout, states).swapaxes(0, 1)
        gradient = _over_paths(layout, slopes[..., 1 : 1 + dimensions])
        return RangeErrors(
            _over_paths(layout, np.matvec(slopes, self.mean)),
            _over_paths(layout, slopes @ self.root),
            (gradient**2).sum(axis=-1) * layout.target_size_m**2 / dimensions,
        )

    def given_direct_paths(self, errors_m: Floats, information: Floats) -> "SiteErrors":
        """The posterior, once the direct paths' lengths are measured to be off by `errors_m`, with shape (G,
        M).

        `information` is the inverse of each measurement's variance, and 0 where there is none.
        """
        loadings = self.direct_loadings().reshape(errors_m.size, -1)
        weighted = loadings.T * information.ravel()
        precisions, axes = np.linalg.eigh(np.eye(len(weighted)) + weighted @ loadings)
        root = axes / np.sqrt(np.maximum(precisions, 1.0))
        centre = root @ (root.T @ (weighted @ errors_m.ravel()))
        return SiteErrors(self.layout, self.mean + self.root @ centre, self.root @ root)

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
