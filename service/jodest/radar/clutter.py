"""The clutter subspace: what a receiver hears with no target, besides noise.

Direct paths and static clutter are known directions with unknown amplitudes, so they are projected out:
x ← Px with P = I − UUᴴ. Theorem 2 then holds with Q = AᴴPA and R = AᴴPx.
"""

from dataclasses import dataclass

import numpy as np

from jodest.core import Array, Floats, InvalidInputError
from jodest.radar.signal_model import Scene
from jodest.radar.simulation import add_echoes

MIN_BACKGROUND_FRAMES = 16
_MAX_LEARNING_FRAMES = 256
_MAX_COMPONENTS = 8
# In samples: small enough that the difference of two pulses so far apart is the pulse's derivative.
_SLOPE_STEP = 1e-5
# A direction of a weaker singular value than this, among rows of about unit length, is rounding error.
_ROUNDING = 1e-8
# A finite sample's largest noise eigenvalue strays a little above the edge of the Marchenko–Pastur law.
_EDGE_MARGIN = 1.25
# Ordinary anti-alias filters: the shares of the band that they pass, and the width of their slopes.
_PASSBANDS, _TRANSITION = np.linspace(0.6, 0.95, 15), 0.1
# Their traces may take this share of a frame's dimensions, and so many at most, down to this amplitude.
_TRACE_SHARE, _MAX_TRACES, _FAINTEST_TRACE = 1 / 12, 24, 0.01


@dataclass(frozen=True)
class Interference:
    """Each receiver's clutter subspace."""

    basis: Array
    """The columns of U, shape (receivers, rank, samples); zero rows pad a receiver of lower rank."""
    noise_growth: Floats
    """Clutter learned from n noisy frames leaves up to 1/n of their noise behind, in each direction."""

    @property
    def ranks(self) -> Array:
        """The dimension of each receiver's subspace."""
        return np.asarray(self.basis.any(axis=2).sum(axis=1))

    def remove_from(self, frames: Array) -> None:
        """Projects frames of shape (batch, receivers, samples) in place."""
        for n, rows in enumerate(self.basis):
            frames[:, n] -= (frames[:, n].conj() @ rows.T).conj() @ rows


def split_background(frames: Array) -> tuple[Array, Array]:
    """Frames to learn clutter from, and the rest. Those that it was learned from look too clean to calibrate
    on."""
    if len(frames) < MIN_BACKGROUND_FRAMES:
        raise InvalidInputError(
            f"Expected at least {MIN_BACKGROUND_FRAMES} target-free frames, got {len(frames)}. Record more."
        )
    learning = np.zeros(len(frames), bool)
    learning[np.linspace(0, len(frames) - 1, min(len(frames) // 2, _MAX_LEARNING_FRAMES)).astype(int)] = True
    return frames[learning], frames[~learning]


def find_interference(scene: Scene, cancel_direct_path: bool, learning: Array | None) -> Interference:
    """A scene's direct paths, if they are to be cancelled, and the clutter of the `learning` frames."""
    shape = len(scene.receivers), 0, scene.frame_samples
    known = _direct_paths(scene) if cancel_direct_path else np.zeros(shape, np.complex128)
    if scene.adaptive_noise and learning is not None:
        # DC gets a direction of its own. Mixed into a learned one, it could not be removed as a tone either.
        constant = np.full((shape[0], 1, shape[2]), shape[2] ** -0.5)
        known = np.concatenate([known, constant], axis=1)
    elif scene.adaptive_noise and cancel_direct_path:
        known = np.concatenate([known, _filter_traces(known)], axis=1)
    return interference_of(known, learning)


def interference_of(known: Array, learning: Array | None) -> Interference:
    """The span of the `known` rows, of shape (channels, n, samples), and of the clutter in the `learning`
    frames, of shape (frames, channels, samples). The basis is real if both are."""
    channels, _, samples = known.shape
    dtype = np.result_type(np.float64, known, *([] if learning is None else [learning]))
    bases, noise_growth = [], np.ones(channels)
    for n in range(channels):
        rows = _orthonormal(known[n])
        if learning is not None:
            rows, noise_growth[n] = _add_clutter(rows, learning[:, n].astype(dtype))
        bases.append(rows)

    rank = max(map(len, bases))
    if 2 * rank > samples:
        raise InvalidInputError(
            f"Removing direct paths and clutter takes {rank} of the frame's {samples} samples. "
            f"Raise frame_samples to at least {2 * rank}."
        )
    padded = [np.pad(rows, ((0, rank - len(rows)), (0, 0))) for rows in bases]
    return Interference(np.array(padded, dtype), noise_growth)


def _direct_paths(scene: Scene) -> Array:
    """Each direct path a little early and a little late. The pair spans the pulse and its slope, so a small
    timing error, or an edge that falls exactly on a sample, leaves next to nothing."""
    delays = scene.delays(scene.baselines)
    receivers, transmitters = delays.shape
    shifted = delays + np.repeat([-_SLOPE_STEP, _SLOPE_STEP], transmitters)[:, None, None]
    alone = np.tile(np.eye(transmitters), (2, 1))[:, None, :]
    paths = np.zeros((2 * transmitters, receivers, scene.frame_samples), np.complex128)
    add_echoes(scene, paths, shifted, alone)
    return paths.swapaxes(0, 1)


def _filter_traces(paths: Array) -> Array:
    """The main ways in which an anti-alias filter changes each receiver's direct pulses. A background would
    show them; without one, they are the principal components over a family of filters."""
    receivers, count, samples = paths.shape
    pulses = paths[:, : count // 2, None]
    # Twice the length keeps the ringing from wrapping round the frame.
    beyond = 2 * np.abs(np.fft.fftfreq(2 * samples)) - _PASSBANDS[:, None]
    responses = (1 - np.sin(np.pi * np.clip(beyond / _TRANSITION, -0.5, 0.5))) / 2
    changes = np.fft.ifft(np.fft.fft(pulses, 2 * samples) * (responses - 1))[..., :samples]
    _, strengths, traces = np.linalg.svd(changes.reshape(receivers, -1, samples), full_matrices=False)
    most = min(int(_TRACE_SHARE * samples), _MAX_TRACES)
    return np.asarray((traces * (strengths > _FAINTEST_TRACE)[..., None])[:, :most])


def _orthonormal(rows: Array) -> Array:
    _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[strengths > _ROUNDING])


def _add_clutter(rows: Array, frames: Array) -> tuple[Array, float]:
    """Extends `rows` by the frames' mean, and by the principal components that stand clear of the noise."""
    count, samples = frames.shape
    frames = frames / (np.abs(frames).max() or 1.0)
    frames -= frames @ rows.conj().T @ rows
    mean = frames.mean(axis=0, keepdims=True)
    mean = _orthonormal(mean)
    along_mean = frames @ mean.conj().T
    _, strengths, components = np.linalg.svd(frames - along_mean @ mean, full_matrices=False)
    energies = strengths**2

    # Noise alone reaches σ²(√count + √samples)², the edge of the Marchenko–Pastur law.
    kept = 0
    while True:
        removed = len(mean) + kept
        noise = energies[kept:].sum() / ((count - removed) * max(samples - len(rows) - removed, 1))
        edge = max(_EDGE_MARGIN * noise * (count**0.5 + samples**0.5) ** 2, _ROUNDING**2)
        if kept >= min(_MAX_COMPONENTS, count // 4, samples - 1) or energies[kept] <= edge:
            break
        kept += 1

    learned = np.append((np.abs(along_mean) ** 2).sum(axis=0), energies[:kept])
    clutter_share = np.maximum(1 - samples * noise / learned, 0)
    return _orthonormal(np.vstack([rows, mean, components[:kept]])), 1 + float(clutter_share.sum()) / count
