"""The `EchoModel` of the general radar, through which several targets, tolerances and checks apply to it.

An echo's coordinates are its bistatic range; its range rate, if targets move; and, where there are arrays,
its direction cosines along the array's axes and its distance from it. To first order in the echo's movement
over the train, a steering vector and each of its derivatives is e ⊗ u + te ⊗ v, where e is the Doppler phasor
across the pulses, t is their time, and u and v run over the elements and samples. No whole frame is formed
for them.
"""

import itertools
import math
import weakref
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.engine import Engine
from jodest.radar.general.preprocessing import Whitened
from jodest.radar.general.scene import RESOLUTION_PHASE
from jodest.radar.general.signals import phasors
from jodest.radar.targets.echo_model import Echoes, Layout, Peak

# A chirp's sweep tells more of its delay than its edges do once they leave less error than this, in samples.
_SMOOTH_DELAY_STD = 0.1
# A target's neighbourhood is spanned by copies of its echo, so many to a resolution cell and at least so many
# on each axis. This share of each copy's energy may be left out.
_COPIES_PER_CELL, _LEAST_COPIES, _MOST_COPIES, _UNSPANNED = 1.5, 9, 1025, 1e-5
# Errors in the elements' gains and phases of 10° or so scatter this share of an echo into other directions.
_ARRAY_LEAK = 0.03
# A point echo's remains lie within so many resolutions of it, and their peak may be this much further.
_REMAINS_RESOLUTIONS, _LOBE_RESOLUTIONS = 3.0, 2.0
# No peak that a distorted echo leaves has this share of its energy.
_DISTORTED_SHARE = 0.2
# The ridge that keeps a real echo's amplitude finite where the echo is its own image.
_IMAGE_RIDGE = 1e-3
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
        self._last: tuple[Floats, tuple[Array, Array]] | None = None
        self._mapped: tuple[Array, _Mapped] | None = None
        self._subtracted: list[tuple[weakref.ref[Array], Floats, Floats, Floats]] = []
        """Each residual; its point echoes' coordinates and energies; and the share that each may leave."""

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
        count = echoes * columns
        index = np.arange(count).reshape(echoes, columns)
        order = np.concatenate([index[:, 0], index[:, 1:].ravel()])

        def inner(slow_columns: Array, fast_columns: Array) -> Array:
            slow_gram = across.conj().astype(np.complex128) @ slow_columns.mT
            fast_gram = (within.conj() @ fast_columns.mT).reshape(groups, *(echoes, columns, 2) * 2)
            terms = slow_gram.reshape(groups, *(echoes, 1, 2) * 2) * fast_gram
            return np.asarray(terms.sum(axis=(3, 6)).reshape(groups, count, count)[:, order[:, None], order])

        summed = (across.conj()[:, None] @ frame).swapaxes(1, 2).reshape(groups, echoes, 1, 2, -1)
        outputs = np.vecdot(within.reshape(fast.shape), summed).sum(axis=3).reshape(groups, count)
        products = np.empty((groups, count + 1, count + 1), np.complex128)
        products[:, :-1, :-1], products[:, :-1, -1] = inner(across, within), outputs[:, order]
        if self._scene.real_samples:
            _remove_images(products[:, :-1], inner(across.conj(), within.conj())[..., :echoes])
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
        residual = across.mT @ within
        if self._scene.real_samples:
            residual = 2 * residual.real
        np.subtract(frame, residual, out=residual)
        energies = np.abs(amplitudes) ** 2 * (2 if self._scene.real_samples else 1)
        if self.layout.resolves_target:
            for target, member in itertools.product(np.flatnonzero(extent_m), range(coordinates.shape[2])):
                echo, energy = coordinates[:, target, member], energies[:, target, member]
                self._blank(residual, echo, energy, member, float(extent_m[target]))
        else:
            shares = np.maximum(self._engine.mismatch, _DISTORTED_SHARE * (extent_m > 0))
            self._subtracted.append((weakref.ref(residual), coordinates, energies, shares[:, None]))
        return np.asarray(residual)

    def search(self, frame: Array) -> Peak:
        mapped = self._map(frame)
        return self._engine.peak(mapped.maps, self._engine.posterior(mapped.maps, scores=mapped.scores))

    def strongest_echoes(self, frame: Array) -> tuple[Floats, Floats, float]:
        mapped = self._map(frame)
        return mapped.powers, mapped.ranges_m, float(mapped.scores[0][0].size)

    def rewirings(self, frame: Array, suspects: list[int]) -> Iterator[tuple[str, Array]]:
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
                    self._blank(blanked, echo, energy, member, extent_m)
                frame = np.where(remains.any(axis=(1, 2), keepdims=True)[..., None], blanked, frame)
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

    def _blank(self, frame: Array, coordinates: Floats, energy: Floats, member: int, extent_m: float) -> None:
        """Projects out, in place, all that lies near one echo of each group in range, Doppler shift and
        direction. `energy` is what was already subtracted of it."""
        scene, basis = self._scene, self._engine.front.basis
        cycles = scene.cycles_per_metre[:, member, None]
        shifts_hz = cycles * coordinates[:, 1:2] if scene.moves else np.zeros((len(frame), 1))
        steps = _steps(extent_m * scene.phase_scales[:, member, 0].max() / RESOLUTION_PHASE)
        delays = scene.delay_offsets[:, member, None] + scene.samples_per_metre[:, member, None] * (
            coordinates[:, :1] + extent_m * steps
        )
        copies = np.empty((*delays.shape, scene.frame_samples), np.complex64)
        for kind, signal in enumerate(scene.distinct_signals):
            chosen = scene.kind[:, member] == kind
            copies[chosen] = signal.replicas(delays[chosen], shifts_hz[chosen], scene.frame_samples)
        within = self._span(copies)[:, None]

        cells = np.full(shifts_hz.shape, _POINT_CELLS)
        if self.layout.resolves_target:
            cells = _RATE_SHARE * np.abs(shifts_hz) * scene.duration_s + _EXTENDED_CELLS
        nearby_hz = shifts_hz + (cells / scene.duration_s * _steps(cells.max()) if scene.moves else 0.0)
        across = phasors(-nearby_hz[..., None] * scene.pulse_times_s) * np.float32(scene.pulses**-0.5)
        if scene.cancel_stationary:
            across -= across.mean(axis=-1, keepdims=True)
        across = self._span(across)[:, None]
        part = across.conj() @ frame @ within.conj().mT

        if scene.has_arrays:
            cosines, distances = coordinates[:, 1 + scene.moves : -1], coordinates[:, -1]
            reach = np.minimum(extent_m / (2 * distances), 1)[:, None]
            steps = _steps((reach * self._arrays.sharpness).max() / RESOLUTION_PHASE)
            turns = np.concatenate([np.outer(steps, axis) for axis in np.eye(cosines.shape[1])])[:, None]
            steering = phasors(-cycles * self._arrays.offsets(cosines + turns * reach, distances))
            steering *= scene.is_element / np.sqrt(scene.element_counts[:, None])
            array = self._span(steering.swapaxes(0, 1))
            whole = part.reshape(*part.shape[:2], -1)
            near = array.mT @ (array.conj() @ whole)
            own, rest = ((np.abs(each) ** 2).sum(axis=(1, 2)) for each in (near, whole - near))
            is_leak = rest < _ARRAY_LEAK * (own + energy)
            part = np.where(is_leak[:, None, None], whole, near).reshape(part.shape)
        if basis.size:
            within = (within - within @ basis.conj().mT @ basis).astype(frame.dtype)
        frame -= across.mT @ (part @ within)

    def _span(self, rows: Array) -> Array:
        """Orthonormal rows that span each group's, which have unit energy at most. Zeros pad them."""
        real = self._scene.real_samples
        rows = np.concatenate([rows.real, rows.imag], axis=1) if real else rows
        spanning = rows.astype(np.complex64, order="C")
        spanning = spanning[:, : max(_orthonormalise(spanning), 1)]
        return np.ascontiguousarray(spanning.real if real else spanning)


def _steps(cells: float) -> Floats:
    """From −1 to 1, for copies that reach so many resolution cells to each side."""
    half = min(max(math.ceil(_COPIES_PER_CELL * cells) + 2, _LEAST_COPIES // 2), _MOST_COPIES // 2)
    return np.arange(-half, half + 1) / half


@finite_kernel
def _orthonormalise(rows: Array) -> int:
    """Modified Gram–Schmidt with pivoting, in place for each group. Returns the greatest rank."""
    (groups, count, length), most = rows.shape, 0
    for g in range(groups):
        for k in range(count):
            pivot, largest = k, 0.0
            for i in range(k, count):
                energy = simd.broadcast(np.float32(0))
                for j in range(0, length, simd.SINGLES):
                    energy += simd.power(simd.load(rows, (g, i, j)))
                if simd.total(energy) > largest:
                    pivot, largest = i, simd.total(energy)
            scale = 1 / np.sqrt(largest) if largest > _UNSPANNED else 0.0
            for j in range(0, length, simd.SINGLES):
                chosen = simd.load(rows, (g, pivot, j))
                simd.store(rows, (g, pivot, j), simd.load(rows, (g, k, j)))
                simd.store(rows, (g, k, j), chosen * scale)
            if scale:
                most = max(most, k + 1)
                # Single precision leaves a faint pivot askew, so it is made orthogonal once more.
                for i in range(k):
                    _reject(rows[g, k], rows[g, i])
                for i in range(k + 1, count):
                    _reject(rows[g, i], rows[g, k])
    return most


@step
def _reject(row: Array, unit: Array) -> None:
    """Takes from `row` its part along `unit`."""
    products = simd.broadcast(np.complex64(0))
    for j in range(0, len(row), simd.SINGLES):
        products += simd.conjugate(simd.load(unit, j)) * simd.load(row, j)
    share = simd.total(products)
    for j in range(0, len(row), simd.SINGLES):
        simd.store(row, j, simd.load(row, j) - simd.load(unit, j) * share)


def _remove_images(products: Array, images: Array) -> None:
    """Makes the products [BᴴB, Bᴴx] of a real frame x = Ag + conj(Ag) those of a complex one with the same
    amplitudes and the same residual energy, in place. `images` is Bᴴconj(A)."""
    echoes = images.shape[2]
    gram, overlap, outputs = products[:, :echoes, :echoes], images[:, :echoes], products[:, :echoes, -1:]
    system = np.block([[gram, overlap], [overlap.conj(), gram.conj()]]) + _IMAGE_RIDGE * np.eye(2 * echoes)
    amplitudes = np.linalg.solve(system, np.hstack([outputs, outputs.conj()]))[:, :echoes, 0]
    leaks = np.matvec(images, amplitudes.conj())
    own = np.vecdot(amplitudes, np.matvec(gram, amplitudes)).real + np.finfo(float).tiny
    products[..., -1] -= leaks
    products *= 1 + (np.vecdot(amplitudes, leaks[:, :echoes]).real / own)[:, None, None]
