"""The `EchoModel` of the general radar, through which several targets, tolerances and checks apply to it.

An echo's coordinates are its bistatic range; its range rate, if targets move; and, where there are arrays,
its direction cosines along the array's axes and its distance from it. To first order in the echo's movement
over the train, a steering vector and each of its derivatives is e ⊗ u + te ⊗ v, where e is the Doppler phasor
across the pulses, t is their time, and u and v run over the elements and samples. No whole frame is formed
for them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from jodest.core import Array, Floats
from jodest.radar.general.engine import Engine
from jodest.radar.general.preprocessing import Whitened
from jodest.radar.general.signals import phasors
from jodest.radar.targets.echo_model import Echoes, Layout, Peak

# A chirp's sweep tells more of its delay than its edges do once they leave less error than this, in samples.
_SMOOTH_DELAY_STD = 0.1
# A target's neighbourhood is spanned by this many copies on each axis, without their faintest directions.
_COPIES, _FAINTEST = 25, 1e-4
# The parts of an extended target move at its own range rate, give or take this share of it and these
# resolution cells. A point's neighbourhood is this share of a cell.
_RATE_SHARE, _EXTENDED_CELLS, _POINT_CELLS = 0.5, 2.0, 0.5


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
        self._last: tuple[Floats, tuple[Array, Array]] | None = None

    def echoes(self, states: Floats) -> Echoes:
        scene, dimensions = self._scene, self._scene.dimensions
        paths = scene.linearise(states)
        parts = [paths.ranges[..., None]] + [paths.rates[..., None]] * scene.moves
        if scene.has_arrays:
            cosines, distances = self._arrays.directions(states[:, :dimensions])
            legs = (
                np.pad(states[:, :dimensions], ((0, 0), (0, 3 - dimensions)))[:, None] - self._arrays.centres
            )
            towards = (legs / distances[..., None])[..., None, :]
            slopes = (self._arrays.axes - cosines[..., None] * towards) / distances[..., None, None]
            angular = np.zeros((*paths.ranges.shape, cosines.shape[2] + 1))
            angular[:, 0] = np.concatenate([cosines, distances[..., None]], axis=2)[:, :, None]
            by_position = np.concatenate([slopes, towards], axis=2)[..., :dimensions]
            angular[:, 1 : 1 + dimensions] = by_position.transpose(0, 3, 1, 2)[:, :, :, None]
            parts.append(angular)
        values = np.concatenate(parts, axis=-1).transpose(2, 0, 3, 4, 1)
        coordinates = np.ascontiguousarray(values[..., 0])
        gains = scene.path_gains(coordinates[..., 0])
        return Echoes(coordinates, np.ascontiguousarray(values[..., 1:]), gains)

    def products(self, frame: Array, coordinates: Floats) -> Array:
        slow, fast = self._factors(coordinates)
        groups, echoes, columns = fast.shape[:3]
        across = slow.reshape(groups, 2 * echoes, -1)
        within = fast.reshape(groups, 2 * echoes * columns, -1).astype(np.complex128)
        slow_gram = (across.conj().astype(np.complex128) @ across.mT).reshape(
            groups, echoes, 1, 2, echoes, 1, 2
        )
        fast_gram = (within.conj() @ within.mT).reshape(groups, echoes, columns, 2, echoes, columns, 2)
        count = echoes * columns
        gram = (slow_gram * fast_gram).sum(axis=(3, 6)).reshape(groups, count, count)
        summed = (across.conj()[:, None] @ frame).swapaxes(1, 2).reshape(groups, echoes, 1, 2, -1)
        outputs = np.vecdot(within.reshape(fast.shape), summed).sum(axis=3).reshape(groups, count)

        index = np.arange(count).reshape(echoes, columns)
        order = np.concatenate([index[:, 0], index[:, 1:].ravel()])
        products = np.empty((groups, count + 1, count + 1), np.complex128)
        products[:, :-1, :-1] = gram[:, order[:, None], order]
        products[:, :-1, -1] = outputs[:, order]
        products[:, -1, :-1] = products[:, :-1, -1].conj()
        products[:, -1, -1] = self._engine.front.energy(frame).sum(axis=1) + self._whitened.missing
        # Single precision could otherwise let the echoes explain more than the frame holds.
        products[:, -1, -1] *= 1 + 1e-6
        return products / self._noise_gain[:, None, None]

    def subtract(self, frame: Array, coordinates: Floats, amplitudes: Array, extent_m: Floats) -> Array:
        slow, fast = self._factors(coordinates)
        groups, echoes = slow.shape[:2]
        across = (slow * amplitudes.reshape(groups, echoes, 1, 1).astype(np.complex64)).reshape(
            groups, 1, 2 * echoes, -1
        )
        within = fast[:, :, 0].reshape(groups, 2 * echoes, *frame.shape[1::2]).swapaxes(1, 2)
        residual = self._less(frame, across.mT @ within)
        for target in np.flatnonzero(extent_m):
            for member in range(coordinates.shape[2]):
                residual = self._blank(
                    residual, coordinates[:, target, member], member, float(extent_m[target])
                )
        if extent_m.any():
            self._engine.front.project(residual)
        return residual

    def search(self, frame: Array) -> Peak:
        return self._engine.peak(self._engine.maps_of_residual(frame, self._whitened.missing))

    def strongest_echoes(self, frame: Array) -> tuple[Floats, Floats, float]:
        beams, shape = self._engine.beams, self._scene.kind.shape
        scores, best = beams.scores(self._engine.maps(frame))
        paths = np.arange(len(best))
        beam, delay = np.divmod(best.reshape(len(best), -1).argmax(axis=1), best.shape[2])
        powers = beams.powers(scores, (paths, beam, delay, scores[paths, beam, delay].argmax(axis=1)))
        return powers.reshape(shape), beams.ranges[paths, delay].reshape(shape), float(scores[0].size)

    def rewirings(self, frame: Array, suspects: list[int]) -> Iterator[tuple[str, Array]]:
        if not self._scene.real_samples:
            yield "I and Q seem to be swapped, or the samples conjugated.", frame.conj()

    def _less(self, frame: Array, echoes: Array) -> Array:
        return np.asarray(frame - (2 * echoes.real if self._scene.real_samples else echoes))

    def _factors(self, coordinates: Floats) -> tuple[Array, Array]:
        """e and te with shape (G, K·M, 2, pulses), and u and v with shape (G, K·M, 1 + C, 2, E·samples)."""
        if self._last is not None and np.array_equal(self._last[0], coordinates):
            return self._last[1]
        scene, (groups, targets, sharing, count) = self._scene, coordinates.shape
        rates = coordinates[..., 1] if scene.moves else np.zeros(coordinates.shape[:3])
        cycles, per_metre = scene.cycles_per_metre[:, None], scene.samples_per_metre[:, None]
        phasor = phasors(-(cycles * rates)[..., None] * scene.pulse_times_s) * np.float32(scene.pulses**-0.5)
        slow = np.stack([phasor, phasor * scene.pulse_times_s.astype(np.float32)], axis=3)
        if scene.cancel_stationary:
            slow -= slow.mean(axis=-1, keepdims=True)

        offsets, offset_slopes = self._offsets(coordinates)
        delays = scene.delay_offsets[:, None, :, None] + per_metre[..., None] * (
            coordinates[..., :1] + offsets
        )
        tangents = np.empty((3, *delays.shape, scene.frame_samples), np.complex64)
        for kind, signal in enumerate(scene.distinct_signals):
            chosen = np.broadcast_to(scene.kind[:, None] == kind, rates.shape)
            tangents[:, chosen] = signal.tangents(
                delays[chosen], (cycles * rates)[chosen, None], scene.frame_samples
            )
        unit = (scene.is_element / np.sqrt(scene.element_counts[:, None]))[:, None, None]
        tangents *= (phasors(-cycles[..., None] * offsets) * unit.astype(np.float32))[..., None]
        echo, by_range, by_rate = self._as_received(tangents)
        by_range *= per_metre[..., None, None].astype(np.float32)
        by_travel = by_range - (2j * np.pi * cycles[..., None, None]).astype(np.complex64) * echo

        fast = np.zeros((groups, targets, sharing, 1 + count, 2, *echo.shape[3:]), np.complex64)
        fast[:, :, :, 0, 0], fast[:, :, :, 1, 0] = echo, by_range
        if scene.moves:
            fast[:, :, :, 0, 1] = rates[..., None, None] * by_range
            fast[:, :, :, 2, 0], fast[:, :, :, 2, 1] = cycles[..., None, None] * by_rate, by_travel
        if scene.has_arrays:
            fast[:, :, :, 2 + scene.moves :, 0] = offset_slopes[..., None] * by_travel[:, :, :, None]
        echoes = targets * sharing
        factors = slow.reshape(groups, echoes, 2, -1), fast.reshape(groups, echoes, 1 + count, 2, -1)
        self._last = coordinates.copy(), factors
        return factors

    def _offsets(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Each element's extra range, with shape (G, K, M, E), and its derivatives by the array's
        coordinates."""
        if not self._scene.has_arrays:
            return np.zeros((*coordinates.shape[:3], 1)), np.zeros(0)
        angular = np.moveaxis(coordinates[..., 1 + self._scene.moves :], 0, 2)
        distances = angular[..., -1:]
        offsets = self._arrays.offsets(angular[..., :-1], angular[..., -1])
        along = self._arrays.along.mT
        ahead = np.maximum(distances + offsets, np.finfo(float).eps)[..., None, :]
        by_cosines = -distances[..., None] * along / ahead
        by_distance = (distances - np.vecmat(angular[..., :-1], along))[..., None, :] / ahead - 1
        return np.moveaxis(offsets, 2, 0), np.moveaxis(
            np.concatenate([by_cosines, by_distance], axis=-2), 2, 0
        )

    def _as_received(self, vectors: Array) -> Array:
        """Through the frame's own filter and projection. Their axes are (3, G, K, M, E, samples)."""
        gain, basis = self._whitened.gain, self._engine.front.basis
        if gain is not None:
            vectors = fft.ifft(fft.fft(vectors) * gain[:, None, None]).astype(np.complex64)
        if basis.size:
            rows = basis[:, None, None]
            vectors -= np.matvec(rows.mT, np.matvec(rows.conj(), vectors))
        return vectors

    def _blank(self, frame: Array, coordinates: Floats, member: int, extent_m: float) -> Array:
        """Projects out all that lies near one echo of each group in range, Doppler shift and direction."""
        scene, steps = self._scene, np.linspace(-1, 1, _COPIES)
        cycles = scene.cycles_per_metre[:, member, None]
        shifts_hz = cycles * coordinates[:, 1:2] if scene.moves else np.zeros((len(frame), 1))
        delays = scene.delay_offsets[:, member, None] + scene.samples_per_metre[:, member, None] * (
            coordinates[:, :1] + extent_m * steps
        )
        copies = np.empty((*delays.shape, scene.frame_samples), np.complex64)
        for kind, signal in enumerate(scene.distinct_signals):
            chosen = scene.kind[:, member] == kind
            copies[chosen] = signal.replicas(delays[chosen], shifts_hz[chosen], scene.frame_samples)
        within = _span(np.concatenate([copies.real, copies.imag], axis=1) if scene.real_samples else copies)[
            :, None
        ]
        part = frame @ within.conj().mT

        if scene.pulses > 1:
            extended = extent_m >= 2 * self.layout.target_size_m > self.layout.resolution_m
            cell_hz = scene.moves / scene.duration_s
            spread_hz = (
                _RATE_SHARE * np.abs(shifts_hz) + _EXTENDED_CELLS * cell_hz
                if extended
                else _POINT_CELLS * cell_hz
            )
            across = phasors(-(shifts_hz + spread_hz * steps)[..., None] * scene.pulse_times_s)
            across = _span(
                np.concatenate([across.real, across.imag], axis=1) if scene.real_samples else across
            )[:, None]
            part = across.mT @ (across.conj() @ part)
        if scene.has_arrays:
            cosines, distances = coordinates[:, 1 + scene.moves : -1], coordinates[:, -1]
            turns = np.concatenate([np.outer(steps, axis) for axis in np.eye(cosines.shape[1])])[:, None]
            nearby = cosines + turns * np.minimum(extent_m / (2 * distances), 1)[:, None]
            steering = (
                phasors(-cycles * self._arrays.offsets(nearby, distances)) * scene.is_element
            ).swapaxes(0, 1)
            array = _span(
                np.concatenate([steering.real, steering.imag], axis=1) if scene.real_samples else steering
            )
            part = (array.mT @ (array.conj() @ part.reshape(*part.shape[:2], -1))).reshape(part.shape)
        return np.asarray(frame - part @ within)


def _span(rows: Array) -> Array:
    """Orthonormal rows for each group's, with zeros in place of the faintest directions."""
    precise = rows.astype(np.result_type(rows, np.float64))
    energies, mixtures = np.linalg.eigh(precise @ precise.conj().mT)
    kept = energies > _FAINTEST * np.maximum(energies[:, -1:], 1e-6)
    rank = max(int(kept.sum(axis=1).max()), 1)
    weights = (kept / np.sqrt(np.where(kept, energies, 1)))[:, -rank:, None]
    return np.asarray(weights * (mixtures[..., -rank:].conj().mT @ precise), rows.dtype)
