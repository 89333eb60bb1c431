"""Frames drawn from the model. An echo's envelope moves from pulse to pulse, as a real one does."""

import math

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.general.scene import GeneralScene, Paths
from jodest.radar.general.signals import phasors
from jodest.radar.simulation import complex_normal


def steering_vectors(scene: GeneralScene, paths: Paths, index: int, migrates: bool = True) -> Array:
    """The echoes of one of the targets, with shape (G, M, E, pulses, samples). A whole one has unit
    energy. Without `migrates` the envelope stays where it is, as the maps take it to."""
    groups, sharing = scene.transmitter.shape
    vectors = np.empty((groups, sharing, *scene.frame_shape[1:]), np.complex64)
    amplitudes = (scene.is_element / np.sqrt(scene.pulses * scene.element_counts[:, None])).astype(np.float32)
    for kind, signal in enumerate(scene.distinct_signals):
        g, m = np.nonzero(scene.kind == kind)
        offsets, rates = paths.offsets[index, g], paths.rates[index, g, m]
        per_metre, cycles_per_metre = scene.samples_per_metre[g[0], m[0]], scene.cycles_per_metre[g[0], m[0]]
        delays = scene.delay_offsets[g, m, None] + per_metre * (paths.ranges[index, g, m, None] + offsets)
        travel = rates[:, None] * (scene.pulse_times_s if scene.moves else np.zeros(1))
        trains = signal.trains(
            delays, migrates * per_metre * travel, cycles_per_metre * rates, scene.frame_samples
        )
        turns = phasors(-cycles_per_metre * (offsets[:, :, None] + travel[:, None])) * amplitudes[g, :, None]
        vectors[g, m] = trains * turns[..., None]
    return vectors


def noise(scene: GeneralScene, rng: np.random.Generator) -> Array:
    """One frame under H0, with σ = 1."""
    shape = scene.frame_shape
    frame = rng.standard_normal(shape, np.float32) if scene.real_samples else complex_normal(rng, shape)
    frame[~scene.is_element] = 0
    return frame


def draw_offset_errors(scene: GeneralScene, rng: np.random.Generator, states: Floats) -> Floats:
    """What a target's size and the receivers' survey errors add to `Paths.offsets`, by turning its
    direction."""
    size, tolerances = scene.dimensions, scene.tolerances
    scatterers = rng.standard_normal((len(states), size, 1)) * tolerances.target_size_m / math.sqrt(size)
    sites = rng.standard_normal((size, len(scene.receivers))) * tolerances.receiver_position_m
    slopes = scene.linearise(states).offsets[:, 1 : 1 + size]
    return np.asarray(((scatterers - sites[:, scene.receiver])[..., None] * slopes).sum(axis=1))


def add_targets(scene: GeneralScene, rng: np.random.Generator, frame: Array, paths: Paths) -> None:
    """Adds a Swerling I echo on each path: its reflectivity is CN(0, 1), and holds over the train."""
    for index, ranges in enumerate(paths.ranges):
        energy: Floats = scene.energy(np.array(rng.uniform(*scene.snr_db))) * scene.element_counts[:, None]
        amplitudes = np.sqrt(energy) * scene.path_gains(ranges) * complex_normal(rng, ranges.shape)
        vectors = steering_vectors(scene, paths, index).reshape(*ranges.shape, math.prod(frame.shape[1:]))
        echoes = (amplitudes[:, None].astype(np.complex64) @ vectors).reshape(frame.shape)
        frame += 2 * echoes.real if scene.real_samples else echoes
