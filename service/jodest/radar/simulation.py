"""Frames drawn from the signal model, and the echoes in them."""

import numpy as np

from jodest._jit import kernel
from jodest.core import Array, Floats
from jodest.radar.signal_model import LONGEST_DELAY, Scene


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent CN(0, 1)."""
    pairs = rng.standard_normal((*shape, 2), np.float32)
    pairs *= np.float32(0.5**0.5)
    return pairs.view(np.complex64)[..., 0]


def noise(scene: Scene, rng: np.random.Generator, count: int) -> Array:
    """Frames under H0, with σ = 1."""
    return complex_normal(rng, (count, len(scene.receivers), scene.frame_samples))


def with_targets(scene: Scene, rng: np.random.Generator, points: Floats) -> Array:
    """Frames under H1, with σ = 1 and one target at each of `points`."""
    frames = noise(scene, rng, len(points))
    add_targets(scene, rng, frames, points)
    return frames


def add_targets(
    scene: Scene,
    rng: np.random.Generator,
    frames: Array,
    points: Floats,
    range_errors_m: Floats | float = 0.0,
) -> None:
    """Adds to each frame a target at one of `points`, whose paths are longer by `range_errors_m`."""
    delays = scene.delays(scene.path_lengths(points) + range_errors_m)
    energy = scene.energy(rng.uniform(*scene.snr_db, (len(points), 1, 1)))
    add_echoes(
        scene, frames, delays, np.sqrt(energy) * scene.gains(delays) * complex_normal(rng, delays.shape)
    )


def add_echoes(scene: Scene, frames: Array, delays: Floats, amplitudes: Array) -> None:
    """frames[b, n, k] += Σ_m amplitudes[b, n, m] · s_m(k − delays[b, n, m]), cut to the frame."""
    amplitudes = np.broadcast_to(amplitudes, delays.shape)
    for m in range(len(scene.waveforms)):
        factors = amplitudes[..., m].astype(np.complex128, order="C")
        _add_pulses(frames, *_placed(scene, m, delays[..., m]), factors)


def correlate(scene: Scene, frames: Array, delays: Floats) -> Array:
    """Σ_k s_m(k − delays[b, n, m])* · frames[b, n, k]."""
    sums = np.empty((len(scene.waveforms), *delays.shape[:2]), np.complex128)
    for m in range(len(scene.waveforms)):
        _correlate_pulses(frames, *_placed(scene, m, delays[..., m]), sums[m])
    return sums.transpose(1, 2, 0)


def _placed(scene: Scene, m: int, delays: Floats) -> tuple[Array, Array]:
    """Transmitter m's echoes, and the index of each one's first sample."""
    first, fractions = scene.waveforms[m].place(np.clip(delays, -LONGEST_DELAY, LONGEST_DELAY))
    return np.ascontiguousarray(scene.waveforms[m].at(fractions)), np.ascontiguousarray(first)


@kernel
def _add_pulses(frames: Array, pulses: Array, first: Array, amplitudes: Array) -> None:
    for b in range(len(pulses)):
        for n in range(pulses.shape[1]):
            for j in range(max(-first[b, n], 0), min(pulses.shape[2], frames.shape[2] - first[b, n])):
                frames[b, n, np.uint64(first[b, n] + j)] += amplitudes[b, n] * pulses[b, n, np.uint64(j)]


@kernel
def _correlate_pulses(frames: Array, pulses: Array, first: Array, sums: Array) -> None:
    for b in range(len(pulses)):
        for n in range(pulses.shape[1]):
            total = 0j
            for j in range(max(-first[b, n], 0), min(pulses.shape[2], frames.shape[2] - first[b, n])):
                total += pulses[b, n, np.uint64(j)].conjugate() * frames[b, n, np.uint64(first[b, n] + j)]
            sums[b, n] = total
