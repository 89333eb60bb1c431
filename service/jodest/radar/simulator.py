"""Seeded frames from the signal model: x[n,k] = σ_n (Σ_m √E d_mn^−η g_mn s_m(k − delay_mn) + w[n,k])."""

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.scene import Scene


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
    delays = scene.delays(scene.path_lengths(points))
    energy = scene.energy(rng.uniform(*scene.snr_db, (len(points), 1, 1)))
    scene.add_echoes(
        frames, delays, np.sqrt(energy) * scene.gains(delays) * complex_normal(rng, delays.shape)
    )
    return frames
