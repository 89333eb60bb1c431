"""The `EchoModel` of the general radar, through which several targets, tolerances and checks apply to it.

An echo's coordinates are its bistatic range; its range rate, if targets move; and, where there are arrays,
its direction cosines along the array's axes and its distance from it.
"""

import itertools
import math
import weakref
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general.blanking import blank
from jodest.radar.general.engine import Engine
from jodest.radar.general.preprocessing import Whitened
from jodest.radar.general.steering import Steering
from jodest.radar.targets.echo_model import Echoes, Layout, Peak

# A chirp's sweep tells more of its delay than its edges do once they leave less error than this, in samples.
_SMOOTH_DELAY_STD = 0.1
# A point echo's remains lie within so many resolutions of it, and their peak may be this much further.
_REMAINS_RESOLUTIONS, _LOBE_RESOLUTIONS = 3.0, 2.0
# No peak that a distorted echo leaves has this share of its energy.
_DISTORTED_SHARE = 0.2


def layout_of(engine: Engine) -> Layout:
    """The facts of a scene that `jodest.radar.targets` works from."""
    scene, tolerances, sharing = engine.scene, engine.scene.tolerances, engine.scene.kind.shape[1]
    clocks_s = np.concatenate([tolerances.transmitter_start_s, tolerances.receiver_delay_s])
    return Layout(
        region=scene.region,
        sites=scene.sites,
        transmitter=scene.transmitter,
        receiver=scene.site_rows[:, -1:].repeat(sharing, axis=1),
        clock_std_m=clocks_s * scene.propagation_speed_m_s,
        position_std_m=np.concatenate([tolerances.transmitter_position_m, tolerances.receiver_position_m]),
        target_size_m=tolerances.target_size_m,
        prior_std=np.sqrt(scene.prior_variances),
        resolution_m=scene.tolerable_range_error(0.5),
        energies=(
            scene.energies[0] * scene.element_counts.min(),
            scene.energies[-1] * scene.element_counts.max(),
        ),
        degrees=engine.front.degrees,
        estimates_noise=engine.front.estimates_noise,
        smooth=all(signal.delay_std < _SMOOTH_DELAY_STD for signal in scene.signals),
        search_std_m=None if engine.widened is None else engine.widened.std_m,
    )


class _Mapped(NamedTuple):
    """A residual's maps and scores, and each path's strongest echo with shape (G, M)."""

    maps: Array
    scores: tuple[Array, Array]
    powers: Floats
    ranges_m: Floats
    stands_out: Array


class GeneralEchoes:
    """For one frame, which gives the adaptive filter that its echoes went through. See `EchoModel`."""

    def __init__(self, engine: Engine, layout: Layout, whitened: Whitened) -> None:
        self.layout, self._engine, self._scene, self._whitened = layout, engine, engine.scene, whitened
        # Along an echo that the adaptive filter has shaped, the noise is stronger by up to this factor.
        self._noise_gain = np.ones(len(whitened.frame))
        if whitened.gain is not None:
            self._noise_gain = whitened.gain.max(axis=(1, 2)) ** 2
            self.layout = replace(layout, degrees=layout.degrees / self._noise_gain)
        self._arrays = engine.beams.arrays
        self._last: Steering | None = None
        self._mapped: tuple[Array, _Mapped] | None = None
        self._subtracted: list[tuple[weakref.ref[Array], Floats, Floats, Floats]] = []
        """Each residual; its point echoes' coordinates and energies; and the share that each may leave."""

    def echoes(self, states: Floats) -> Echoes:
        """Each echo's coordinates, and their derivatives by the state."""
        scene, dimensions = self._scene, self._scene.dimensions
        paths = scene.linearise(states)
        parts = [paths.ranges[..., None]] + [paths.rates[..., None]] * scene.moves
        if scene.has_arrays:
            towards, distances = self._arrays.bearings(states[:, :dimensions])
            cosines, towards = np.matvec(self._arrays.axes, towards), towards[..., None, :]
            slopes = (self._arrays.axes - cosines[..., None] * towards) / distances[..., None, None]
            angular = np.zeros((*paths.ranges.shape, cosines.shape[2] + 1))
            angular[:, 0] = np.concatenate([cosines, distances[..., None]], axis=2)[:, :, None]
            # The wavefront's curvature shows the distance of a scatterer, and not of a large target's centre.
            outwards = towards * (not self.layout.target_size_m)
            by_position = np.concatenate([slopes, outwards], axis=2)[..., :dimensions]
            angular[:, 1 : 1 + dimensions] = by_position.transpose(0, 3, 1, 2)[:, :, :, None]
            parts.append(angular)
        values = np.concatenate(parts, axis=-1).transpose(2, 0, 3, 4, 1)
        coordinates = np.ascontiguousarray(values[..., 0])
        gains = scene.path_gains(coordinates[..., 0])
        return Echoes(coordinates, np.ascontiguousarray(values[..., 1:]), gains)

    def products(self, frame: Array, coordinates: Floats) -> Array:
        """The inner products of the steering vectors, their derivatives and the frame."""
        products = self._steering(coordinates).products(frame)
        products[:, -1, -1] = self._engine.front.energy(frame).sum(axis=1) + self._whitened.missing
        # Single precision could otherwise let the echoes explain more than the frame holds.
        products[:, -1, -1] *= 1 + 1e-6
        return products / self._noise_gain[:, None, None]

    def subtract(self, frame: Array, coordinates: Floats, amplitudes: Array, extent_m: Floats) -> Array:
        """A large target's neighbourhood is blanked at once, and a point's only if its remains show."""
        residual = self._steering(coordinates).echoes(amplitudes)
        np.subtract(frame, residual, out=residual)
        energies = np.abs(amplitudes) ** 2 * (2 if self._scene.real_samples else 1)
        if self.layout.resolves_target:
            for target, member in itertools.product(np.flatnonzero(extent_m), range(coordinates.shape[2])):
                echo, energy = coordinates[:, target, member], energies[:, target, member]
                blank(self._engine, residual, echo, energy, member, float(extent_m[target]), extended=True)
        else:
            shares = np.maximum(self._engine.mismatch, _DISTORTED_SHARE * (extent_m > 0))
            self._subtracted.append((weakref.ref(residual), coordinates, energies, shares[:, None]))
        return np.asarray(residual)

    def search(self, frame: Array) -> Peak:
        """The posterior of one more target in a residual."""
        mapped = self._map(frame)
        return self._engine.peak(mapped.maps, self._engine.posterior(mapped.maps, scores=mapped.scores))

    def strongest_echoes(self, frame: Array) -> tuple[Floats, Floats, float]:
        """Over every beam, delay and Doppler shift."""
        mapped = self._map(frame)
        return mapped.powers, mapped.ranges_m, float(mapped.scores[0][0].size)

    def rewirings(self, frame: Array, suspects: list[int]) -> Iterator[tuple[str, Array]]:
        """Only swapped I and Q are tried."""
        if not self._scene.real_samples:
            yield "I and Q seem to be swapped, or the samples conjugated.", frame.conj()

    def _map(self, frame: Array) -> _Mapped:
        if self._mapped is None or self._mapped[0] is not frame:
            self._mapped = None  # Frees the last maps before the next are made.
            self._mapped = frame, self._without_remains(frame)
        return self._mapped[1]

    def _without_remains(self, frame: Array) -> _Mapped:
        """A strong point echo that drifts or is distorted leaves remains beside it when it is subtracted.
        They are no second target. Blanking them would bias a real neighbour, so it waits until they are a
        path's strongest echo."""
        mapped, extent_m = self._mapped_as_is(frame), _REMAINS_RESOLUTIONS * self.layout.resolution_m
        for residual, coordinates, energies, shares in self._subtracted:
            if residual() is not frame:
                continue
            most = shares * energies
            while True:
                powers, apart_m = mapped.powers[:, None], mapped.ranges_m[:, None] - coordinates[..., 0]
                remains = (powers < most) & (
                    np.abs(apart_m) < extent_m + _LOBE_RESOLUTIONS * self.layout.resolution_m
                )
                if not remains.any() or not (remains := remains & mapped.stands_out[:, None]).any():
                    break
                most, blanked = most * ~remains, frame.copy()
                for target, member in np.argwhere(remains.any(axis=0)):
                    echo, energy = coordinates[:, target, member], energies[:, target, member]
                    blank(self._engine, blanked, echo, energy, member, extent_m, extended=False)
                frame = np.where(np.reshape(remains.any(axis=(1, 2)), (-1, 1, 1, 1)), blanked, frame)
                mapped = self._mapped_as_is(frame)
        return mapped

    def _mapped_as_is(self, frame: Array) -> _Mapped:
        beams, shape = self._engine.beams, self._scene.kind.shape
        scales = self._engine.front.rescaling(frame, self._whitened.missing)
        maps = self._engine.maps(frame, scales)
        scores, best = beams.scores(maps)
        paths = np.arange(len(best))
        beam, delay = np.divmod(best.reshape(len(best), -1).argmax(axis=1), best.shape[2])
        strengths = beams.powers(scores, (paths, beam, delay, scores[paths, beam, delay].argmax(axis=1)))
        strengths, ranges_m = strengths.reshape(shape), beams.ranges[paths, delay].reshape(shape)
        powers = strengths / np.where(scales > 0, scales, np.inf)[:, None] ** 2
        return _Mapped(maps, (scores, best), powers, ranges_m, strengths > math.log(scores[0].size))

    def _steering(self, coordinates: Floats) -> Steering:
        if self._last is None or not np.array_equal(self._last.coordinates, coordinates):
            basis = self._engine.front.basis
            self._last = Steering(self._scene, self._arrays, basis, self._whitened.gain, coordinates)
        return self._last
