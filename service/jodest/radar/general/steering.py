"""Steering vectors and their derivatives in factors, and the inner products that the joint fit takes.

To first order in the echo's movement over the train, a steering vector and each of its derivatives is
e ⊗ u + te ⊗ v, where e is the Doppler phasor across the pulses, t is their time, and u and v run over the
elements and samples. No whole frame is formed for them.
"""

import math

import numpy as np
from scipy import fft

from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.beams import Arrays
from jodest.radar.general.scene import GeneralScene

# The ridge that keeps a real echo's amplitude finite where the echo is its own image.
_IMAGE_RIDGE = 1e-3


class Steering:
    """For echoes at `coordinates` of shape (G, K, M, C), as `GeneralEchoes` defines them. They pass through
    the frame's own filter, whose `gain` is as in `Whitened`, and the projection away from `basis`."""

    def __init__(
        self, scene: GeneralScene, arrays: Arrays, basis: Array, gain: Floats | None, coordinates: Floats
    ) -> None:
        self._scene, self.coordinates = scene, coordinates.copy()
        groups, targets, sharing, count = coordinates.shape
        rates = self.coordinates[..., 1] * 1.0 if scene.moves else np.zeros(coordinates.shape[:3])
        offsets, slopes = _offsets(scene, arrays, coordinates)
        ranges = coordinates[..., :1] + offsets
        delays = scene.delay_offsets[:, None, :, None] + scene.samples_per_metre[:, None, :, None] * ranges
        shifts_hz = scene.cycles_per_metre[:, None] * rates
        tangents = np.ascontiguousarray(scene.tangents(delays.swapaxes(1, 2), shifts_hz.mT[..., None]))
        if gain is not None:
            tangents = fft.ifft(fft.fft(tangents) * gain[:, None, None]).astype(np.complex64)
        if basis.size:
            rows = basis[:, None, None]
            tangents -= np.matvec(rows.mT, np.matvec(rows.conj(), tangents))

        self._slow = np.empty((groups, targets * sharing, 2, scene.pulses), np.complex64)
        """e and te."""
        _across_pulses(
            shifts_hz.reshape(groups, -1), scene.pulse_times_s, scene.cancel_stationary, self._slow
        )
        fast = np.zeros((groups, targets * sharing, 1 + count, 2, *tangents.shape[-2:]), np.complex64)
        scales = scene.cycles_per_metre, scene.samples_per_metre, scene.element_counts
        _within_pulse(tangents, rates, offsets, slopes, *scales, scene.moves, fast)
        self._fast = fast.reshape(*fast.shape[:4], -1)
        """u and v of each echo, and then of each of its derivatives."""

    def products(self, frame: Array) -> Array:
        """As `EchoModel.products`, but for the frame's own energy in the last entry."""
        slow, fast, moves = self._slow, self._fast, self._scene.moves
        groups, echoes, columns = fast.shape[:3]
        across = slow.reshape(groups, 1, 2 * echoes, -1).conj()
        summed = np.ascontiguousarray((across @ frame).swapaxes(1, 2)).reshape(groups, echoes, 2, -1)
        products = np.empty((groups, echoes * columns + 1, echoes * columns + 1), np.complex128)
        _gram(slow, fast, slow, fast, moves, True, products)
        _outputs(fast, summed, products)
        if self._scene.real_samples:
            images = np.empty_like(products)
            _gram(slow, fast, slow.conj(), fast.conj(), moves, False, images)
            _remove_images(products[:, :-1], images[:, :-1, :echoes])
        products[:, -1, :-1] = products[:, :-1, -1].conj()
        return products

    def echoes(self, amplitudes: Array) -> Array:
        """A frame of the steering vectors times `amplitudes`, of shape (G, K, M)."""
        scene, (groups, echoes) = self._scene, self._slow.shape[:2]
        across = self._slow * amplitudes.reshape(groups, echoes, 1, 1).astype(np.complex64)
        within = self._fast[:, :, 0].reshape(groups, 2 * echoes, -1, scene.frame_samples).swapaxes(1, 2)
        frame = across.reshape(groups, 1, 2 * echoes, -1).mT @ within
        return np.asarray(2 * frame.real if scene.real_samples else frame)


def _offsets(scene: GeneralScene, arrays: Arrays, coordinates: Floats) -> tuple[Floats, Floats]:
    """Each element's extra range, with shape (G, K, M, E), and its derivatives by the array's coordinates."""
    if not scene.has_arrays:
        return np.zeros((*coordinates.shape[:3], 1)), np.zeros((*coordinates.shape[:3], 0, 1))
    angular = coordinates[..., 1 + scene.moves :].transpose(1, 2, 0, 3)
    cosines, distances, along = angular[..., :-1], angular[..., -1:], arrays.along.mT
    offsets = arrays.offsets(cosines, angular[..., -1])
    ahead = np.maximum(distances + offsets, np.finfo(float).eps)[..., None, :]
    by_cosines = -distances[..., None] * along / ahead
    by_distance = (distances - np.vecmat(cosines, along))[..., None, :] / ahead - 1
    slopes = np.concatenate([by_cosines, by_distance], axis=-2)
    return offsets.transpose(2, 0, 1, 3).copy(), slopes.transpose(2, 0, 1, 3, 4).copy()


@step
def _phasor(cycles: float) -> complex:
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))


@finite_kernel
def _across_pulses(shifts_hz: Floats, times_s: Floats, cancels_stationary: bool, slow: Array) -> None:
    pulses = len(times_s)
    for g in range(slow.shape[0]):
        for echo in range(slow.shape[1]):
            turn = _phasor(-shifts_hz[g, echo] * times_s[0]) * pulses**-0.5
            onward = _phasor(-shifts_hz[g, echo] * (times_s[min(1, pulses - 1)] - times_s[0]))
            total = moment = 0j
            for p in range(pulses):
                slow[g, echo, 0, p], slow[g, echo, 1, p] = turn, turn * times_s[p]
                total, moment, turn = total + turn, moment + turn * times_s[p], turn * onward
            for p in range(pulses * cancels_stationary):
                slow[g, echo, 0, p] -= total * (1 / pulses)
                slow[g, echo, 1, p] -= moment * (1 / pulses)


@finite_kernel
def _within_pulse(
    tangents: Array,
    rates: Floats,
    offsets: Floats,
    offset_slopes: Floats,
    cycles_per_metre: Floats,
    samples_per_metre: Floats,
    element_counts: Array,
    moves: bool,
    fast: Array,
) -> None:
    """`tangents` have the shape (3, G, M, K, E, samples). A longer way to an element, or to a later pulse,
    both delays the echo and turns its carrier."""
    groups, targets, sharing = rates.shape
    for g in range(groups):
        for echo in range(targets * sharing):
            k, m = echo // sharing, echo % sharing
            cycles = cycles_per_metre[g, m]
            for e in range(element_counts[g]):
                turn = _phasor(-cycles * offsets[g, k, m, e]) * element_counts[g] ** -0.5
                for j in range(0, fast.shape[5], simd.SINGLES):
                    vector = simd.load(tangents, (0, g, m, k, e, j)) * turn
                    by_range = simd.load(tangents, (1, g, m, k, e, j)) * (turn * samples_per_metre[g, m])
                    by_travel = by_range - vector * (2j * math.pi * cycles)
                    simd.store(fast, (g, echo, 0, 0, e, j), vector)
                    simd.store(fast, (g, echo, 1, 0, e, j), by_range)
                    if moves:
                        by_rate = simd.load(tangents, (2, g, m, k, e, j)) * (turn * cycles)
                        simd.store(fast, (g, echo, 0, 1, e, j), by_range * rates[g, k, m])
                        simd.store(fast, (g, echo, 2, 0, e, j), by_rate)
                        simd.store(fast, (g, echo, 2, 1, e, j), by_travel)
                    for a in range(offset_slopes.shape[3]):
                        by_angle = by_travel * offset_slopes[g, k, m, a, e]
                        simd.store(fast, (g, echo, 2 + moves + a, 0, e, j), by_angle)


@step
def _inner(left: Array, right: Array) -> complex:
    """leftᴴ · right, summed in double precision."""
    total = simd.broadcast(0j)
    for j in range(0, len(left), simd.DOUBLES):
        total += simd.conjugate(simd.load_doubles(left, j)) * simd.load_doubles(right, j)
    return simd.total(total)  # type: ignore[no-any-return]


@step
def _row(echo: int, column: int, echoes: int, columns: int) -> int:
    """The steering vectors come first, and then each one's derivatives."""
    return echoes + echo * (columns - 1) + column - 1 if column else echo


@finite_kernel
def _gram(
    slow: Array, fast: Array, other_slow: Array, other_fast: Array, moves: bool, hermitian: bool, gram: Array
) -> None:
    """BᴴB′, where B′ is B or its conjugate. Only an echo itself and its derivative by the rate have a v."""
    groups, echoes, columns = fast.shape[:3]
    for g in range(groups):
        for i in range(echoes):
            for j in range(i + 1):
                for c in range(columns):
                    for d in range(columns):
                        gram[g, _row(i, c, echoes, columns), _row(j, d, echoes, columns)] = 0
                for a in range(1 + moves):
                    for b in range(1 + moves):
                        across = _inner(slow[g, i, a], other_slow[g, j, b])
                        for c in range(0, 3 if a else columns, 1 + a):
                            for d in range(0, 3 if b else columns, 1 + b):
                                term = across * _inner(fast[g, i, c, a], other_fast[g, j, d, b])
                                gram[g, _row(i, c, echoes, columns), _row(j, d, echoes, columns)] += term
                for c in range(columns * (j < i)):
                    for d in range(columns):
                        first, second = _row(i, c, echoes, columns), _row(j, d, echoes, columns)
                        entry = gram[g, first, second]
                        gram[g, second, first] = entry.conjugate() if hermitian else entry


@finite_kernel
def _outputs(fast: Array, summed: Array, products: Array) -> None:
    """Bᴴx into the last column, from the frame's sums across the pulses."""
    groups, echoes, columns = fast.shape[:3]
    for g in range(groups):
        for i in range(echoes):
            for c in range(columns):
                output = _inner(fast[g, i, c, 0], summed[g, i, 0]) + _inner(fast[g, i, c, 1], summed[g, i, 1])
                products[g, _row(i, c, echoes, columns), -1] = output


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
