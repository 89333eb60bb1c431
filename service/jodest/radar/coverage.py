"""What a definition can achieve, from its geometry alone: coverage, resolution and the error to expect.

The error is the Cramér–Rao bound at the target's mean strength (Kay, Fundamentals of Statistical Signal
Processing: Estimation Theory, chapter 3). A path whose bistatic range has the gradient g and the variance v
adds g·gᵀ/v to the Fisher information. Each site's survey and clock errors move all of its paths by one
length, which is a nuisance parameter with a Gaussian prior. The region's own spread bounds the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jodest.core import Array, Caveat, Floats
from jodest.radar.geometry import Region
from jodest.radar.signal_model import Scene, Tolerances
from jodest.radar.waveforms import Chirp

# Points times paths and sites, which keeps the largest legal definition to a fraction of a second.
_WORK = 2**19
_FEWEST_POINTS, _MOST_POINTS = 64, 48**2
# An edge's position has the standard deviation 1.27·T/E for a pulse of T samples, until it is known to the
# sample, where the variance is 1/12. The Cramér–Rao bound does not cover edges, and a tone has nothing else.
_EDGE_ERROR, _SAMPLE_INFORMATION = 1.27, 12.0
# The paper's scenes cut the echoes from their rim on purpose, and stay within both of these.
_MOST_MISSED, _LEAST_ENERGY = 0.05, 2 / 3
# A direction with less than this share of the best direction's information is not measured at all.
_SINGULAR = 1e-9
# Sites within this share of the region's diameter from one line or plane count as lying on it.
_FLAT = 1e-6
_MOST_MIRRORED = 0.1


class Reception(NamedTuple):
    """What the frame holds of each echo. Each array has the shape (points, paths)."""

    share: Floats
    """The share of the echo's energy that falls in the frame."""
    energy: Floats
    """That energy over the noise power."""
    range_information: Floats
    """The inverse variance of the bistatic range, in m⁻²."""


@dataclass(frozen=True, kw_only=True)
class Network:
    """A radar as a list of paths, whatever its front end. Sites are measured from the region's centre."""

    region: Region
    transmitters: Floats
    receivers: Floats
    paths: Array
    """A transmitter's and a receiver's index for each path."""
    reception: Callable[[Floats], Reception]
    """From the bistatic ranges, with the shape (points, paths)."""
    bandwidth_hz: float
    """Of the widest waveform."""
    propagation_speed_m_s: float
    tolerances: Tolerances
    apertures: Floats | None = None
    """For arrays: the covariance of each path's element offsets times (2π/λ)², with shape (paths, 3, 3)."""
    aliased: tuple[int, ...] = ()
    """The transmitters whose waveforms reach beyond the sampled band."""


def network_of(scene: Scene) -> Network:
    """The network of a scene in which every receiver hears every transmitter's pulse."""
    receiver, transmitter = np.indices(scene.offsets.shape).reshape(2, -1)
    waveforms = scene.waveforms
    curvature = np.array([waveform.curvature for waveform in waveforms])
    edge = np.array([waveform.edge_energy for waveform in waveforms]) / _EDGE_ERROR
    # A chirp that is cut loses bandwidth as well as energy.
    narrowing = np.array([2 * isinstance(waveform, Chirp) for waveform in waveforms])
    durations = scene.lengths - 2 * scene.leads
    mean_energy = scene.energy(np.asarray(np.mean(scene.snr_db)))

    def reception(ranges: Floats) -> Reception:
        delays = scene.delays(ranges.reshape(-1, *scene.offsets.shape))
        share = np.diff(np.clip([delays, delays + durations], 0, scene.frame_samples), axis=0)[0] / durations
        energy = mean_energy * scene.gains(delays) ** 2 * share
        edges = np.minimum((effective_energy(energy) * edge) ** 2, _SAMPLE_INFORMATION)
        information = 2 * effective_energy(energy) * curvature * share**narrowing + edges
        parts = share, energy, information * scene.samples_per_metre**2
        return Reception(*(part.reshape(ranges.shape) for part in parts))

    # A flat spectrum of width B has the curvature (2πB)²/12.
    bandwidth = max(np.sqrt(12 * curvature.max()) / (2 * np.pi), 1 / durations.min())
    return Network(
        region=scene.region,
        transmitters=scene.transmitters,
        receivers=scene.receivers,
        paths=np.stack([transmitter, receiver], axis=1),
        reception=reception,
        bandwidth_hz=float(bandwidth * scene.sample_rate_hz),
        propagation_speed_m_s=scene.propagation_speed_m_s,
        tolerances=scene.tolerances,
        aliased=tuple(
            m for m, waveform in enumerate(waveforms) if isinstance(waveform, Chirp) and waveform.is_aliased
        ),
    )


def effective_energy(energy: Floats) -> Floats:
    """E²/(1 + E), which takes the place of E in the Fisher information of an echo of unknown amplitude."""
    return energy * energy / (1 + energy)


class _Prediction(NamedTuple):
    share: Floats
    error_m: Floats
    measured: Array
    """How many independent directions the paths measure at each point, were all of them received."""


class Coverage:
    """A definition's figures and warnings. Nothing is computed until it is asked for."""

    def __init__(self, network: Network) -> None:
        self._network, self._dimensions = network, network.region.dimensions
        self._sites = np.vstack([network.transmitters, network.receivers])
        self._ends = network.paths + np.array([0, len(network.transmitters)])
        work = len(network.paths) + len(self._sites) ** 2 // 4
        self._count = int(np.clip(_WORK // work, _FEWEST_POINTS, _MOST_POINTS))

    def figures(self) -> dict[str, float]:
        """The share of the region's echoes that reach the frame, the range resolution c/2B, and the median
        over the region of the RMS error."""
        figures = {
            "covered_share": (self._survey.share > 0).mean(),
            "resolution_m": self._network.propagation_speed_m_s / (2 * self._network.bandwidth_hz),
            "expected_error_m": np.median(self._survey.error_m),
        }
        return {name: _rounded(value) for name, value in figures.items()}

    def error_map(self) -> dict[str, Any]:
        """The RMS error at the centres of equal cells, as `rms_error_m[y][x]`; None outside the region. A
        3-D region is cut at the height of its centre, and a line has one row."""
        region, side = self._network.region, math.isqrt(self._count)
        centres = (2 * np.arange(side) + 1) / side - 1
        x, y = np.meshgrid(centres, centres if self._dimensions > 1 else [0.0])
        points = np.stack([x, y, np.zeros_like(x)], axis=-1).reshape(-1, 3) * region.half_extent
        errors = zip(self._predict(points).error_m, region.contains(points), strict=True)
        cells = [_rounded(error) if inside else None for error, inside in errors]
        x_m, y_m, _ = (region.centre[:, None] + np.outer(region.half_extent, [-1, 1])).tolist()
        rows = [cells[start : start + side] for start in range(0, len(cells), side)]
        return {"x_m": x_m, "y_m": y_m, "rms_error_m": rows}

    def caveats(self) -> list[Caveat]:
        """Warnings about a definition that is legal, but probably not what was meant."""
        covered, resolution, error = self.figures().values()
        outlook = (
            f" The frame covers {covered:.0%} of the region, the range resolution is {resolution:,g} m, and "
            f"the error to expect is {error:,g} m."
        )
        messages = {
            "aliased_waveform": self._aliasing(),
            "region_not_covered": self._missed_echoes(),
            "too_few_paths": self._missing_directions(),
        }
        if not messages["too_few_paths"]:
            messages["mirror_ambiguity"] = self._mirror_images()
        return [Caveat(code, message + outlook) for code, message in messages.items() if message]

    def _aliasing(self) -> str:
        if not self._network.aliased:
            return ""
        return (
            f"The waveform of transmitter {', '.join(map(str, self._network.aliased))} reaches beyond half "
            "the sample rate, so it is aliased, and a receiver's anti-alias filter would cut it. Raise "
            "sample_rate_hz, or centre the waveform on 0 Hz."
        )

    def _missed_echoes(self) -> str:
        missed, energy = (self._survey.share == 0).mean(), self._survey.share.mean()
        if missed <= _MOST_MISSED and energy >= _LEAST_ENERGY:
            return ""
        return (
            f"{missed:.0%} of the region's echoes miss the frame, and it holds {energy:.0%} of their energy. "
            "Targets there are lost or poorly placed. Lengthen or move the frame, or shrink the region."
        )

    def _missing_directions(self) -> str:
        measured = int(np.median(self._survey.measured))
        if measured >= self._dimensions:
            return ""
        return (
            f"The paths measure only {measured} of a position's {self._dimensions} coordinates, so a target "
            "can be detected but not placed. Add a transmitter or a receiver at another site."
        )

    def _mirror_images(self) -> str:
        """Sites on one line or plane cannot tell a target from its reflection in it."""
        network, size = self._network, self._dimensions
        if network.apertures is not None:
            return ""
        sites = self._sites[np.unique(self._ends), :size]
        normal = np.linalg.svd(sites - sites[0])[2][-1]
        if np.abs((sites - sites[0]) @ normal).max() > _FLAT * network.region.diameter:
            return ""
        images = self._points.copy()
        images[:, :size] -= 2 * np.outer((images[:, :size] - sites[0]) @ normal, normal)
        mirrored = network.region.contains(images).mean()
        if mirrored <= _MOST_MIRRORED:
            return ""
        return (
            f"The sites lie {('at one point', 'on one line', 'in one plane')[size - 1]}, so {mirrored:.0%} "
            "of the region has a mirror image in it that gives the same echoes. Such targets are H1u, "
            "however sharp each image is. Keep the region to one side, or move a site."
        )

    @cached_property
    def _points(self) -> Floats:
        return self._network.region.sample(np.random.default_rng(0), self._count)

    @cached_property
    def _survey(self) -> _Prediction:
        return self._predict(self._points)

    def _predict(self, points: Floats) -> _Prediction:
        network, size = self._network, self._dimensions
        offsets = points[:, None] - self._sites
        distances = np.maximum(np.linalg.norm(offsets, axis=-1), _FLAT * network.region.diameter)
        directions = offsets / distances[..., None]
        gradients = directions[:, self._ends].sum(axis=2)[..., :size]
        reception = network.reception(distances[:, self._ends].sum(axis=2))

        # Each path may see a different scatterer of an extended target.
        size_m2 = network.tolerances.target_size_m**2
        scatter = size_m2 / size * (gradients**2).sum(axis=-1)
        weights = reception.range_information / (1 + reception.range_information * scatter)
        information = self._range_information(gradients, weights)
        geometry = gradients.mT @ gradients
        if network.apertures is not None:
            towards, distance = directions[:, self._ends[:, 1]], distances[:, self._ends[:, 1]]
            turning = (np.eye(3) - towards[..., None] * towards[..., None, :]) / distance[..., None, None]
            angular = (turning @ network.apertures @ turning)[..., :size, :size]
            information += 2 * np.einsum("bp,bpij->bij", effective_energy(reception.energy), angular)
            geometry += angular.sum(axis=1) * network.region.diameter**2

        # In units of the region's spread, for a uniform prior, the prior's information is the identity.
        spread = network.region.half_extent[:size] / math.sqrt(size + 2 if network.region.is_round else 3)
        values, vectors = np.linalg.eigh(information * np.outer(spread, spread))
        variance = (spread**2 @ vectors**2 / (1 + np.maximum(values, 0))).sum(axis=-1)
        strengths = np.linalg.eigvalsh(geometry)
        measured = (strengths > _SINGULAR * strengths[:, -1:]).sum(axis=1)
        return _Prediction(reception.share, np.sqrt(variance + size_m2), measured)

    def _range_information(self, gradients: Floats, weights: Floats) -> Floats:
        """Σ w·g·gᵀ over the paths, less what the sites' errors take: a Schur complement, in site space."""
        tolerances, weighted = self._network.tolerances, weights[..., None] * gradients
        information: Floats = gradients.mT @ weighted
        survey = np.append(tolerances.transmitter_position_m, tolerances.receiver_position_m)
        clocks = np.append(tolerances.transmitter_start_s, tolerances.receiver_delay_s)
        deviations = np.hypot(survey, self._network.propagation_speed_m_s * clocks)
        if not deviations.any():
            return information
        sites = np.arange(len(deviations))
        incidence = (self._ends[..., None] == sites).sum(axis=1) * deviations
        coupling = np.zeros((len(weights), len(sites), len(sites)))
        pairs = weights * deviations[self._ends].prod(axis=1)
        np.add.at(coupling, (np.arange(len(weights))[:, None], *self._ends.T), pairs)
        coupling += coupling.mT
        # The last factor keeps the matrix regular where the errors dwarf what the paths resolve.
        coupling[:, sites, sites] = (1 + weights @ incidence**2) * (1 + 1e-12)
        shared = incidence.T @ weighted
        return np.asarray(information - shared.mT @ np.linalg.solve(coupling, shared))


def preview(description: dict[str, Any], network: Network, caveats: list[Caveat]) -> dict[str, Any]:
    """A definition's sites and region, its figures, its map of the error, and its warnings, as JSON."""
    coverage = Coverage(network)
    warnings = [{"code": each.code, "message": each.message} for each in caveats + coverage.caveats()]
    return description | coverage.figures() | {"error_map": coverage.error_map(), "warnings": warnings}


def _rounded(value: Any) -> float:
    return float(f"{value:.3g}")
