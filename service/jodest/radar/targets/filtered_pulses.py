"""Fits strong pulses of known waveforms that have passed through a receiver's unknown anti-alias filter.

The filter's response is taken to be 1 plus a sum of a few principal components of ordinary low-pass filters
without delay. A pulse is then linear in their weights, and one more column, the filtered pulse's derivative,
gives the Gauss–Newton step in its delay.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from jodest.core import Array, Floats
from jodest.radar.targets.pulse_echoes import PulseEchoes

# Ordinary anti-alias filters: the shares of the band that they pass, and the widths of their slopes.
_PASSBANDS, _TRANSITIONS = np.linspace(0.45, 1.0, 45), (0.1, 0.2, 0.5)
# Such a filter rings for this many samples on each side.
_RINGING = 48
_MAX_COMPONENTS = 14
# All the pulses' components may take this share of a frame's dimensions.
_COMPONENT_SHARE = 1 / 8
_LEAST_ENERGY = 1e-9


class FilteredFit(NamedTuple):
    """Pulses fitted near some ranges."""

    residual: Array
    steps_m: Floats
    """By how much each pulse is later."""
    columns: Array
    """What was projected out, with shape (receivers, n, samples)."""


class FilteredPulses:
    """Arrays of pulses have the shape (receivers, transmitters)."""

    def __init__(self, echoes: PulseEchoes) -> None:
        scene, self._echoes = echoes.scene, echoes
        self._size = scipy.fft.next_fast_len(int(scene.lengths.max()) + 2 * _RINGING)
        frequencies = 2 * np.abs(scipy.fft.fftfreq(self._size))
        slopes = [(frequencies - edge) / width for edge, width in itertools.product(_PASSBANDS, _TRANSITIONS)]
        changes = -(1 + np.sin(np.pi * np.clip(slopes, -0.5, 0.5))) / 2
        count = min(int(_COMPONENT_SHARE * scene.frame_samples / len(scene.waveforms)), _MAX_COMPONENTS)
        responses = np.ones((len(scene.waveforms), 1 + count, self._size))
        for rows, waveform in zip(responses, scene.waveforms, strict=True):
            spectrum = np.abs(scipy.fft.fft(waveform.at(np.zeros(1))[0], self._size, norm="ortho"))
            mixtures = np.linalg.svd(changes * spectrum, full_matrices=False).U[:, :count]
            rows[1:] = mixtures.T @ changes / np.sqrt(len(changes))
        # A delay keeps the ringing ahead of a pulse from wrapping round.
        self._responses = responses * np.exp(-2j * np.pi * _RINGING * scipy.fft.fftfreq(self._size))

    def fit(self, frame: Array, ranges_m: Floats, present: Array) -> FilteredFit:
        """Fits the `present` pulses."""
        receivers, transmitters = ranges_m.shape
        columns, windows = self._echoes.unshaped_columns(ranges_m[:, None, :, None])
        spectra = scipy.fft.fft(columns, self._size).reshape(receivers, 2, transmitters, -1)
        spectra *= present[:, None, :, None]
        firsts = windows[:, :transmitters, 0] - _RINGING
        shapes = self._in_frame(spectra[:, 0, :, None] * self._responses, firsts)
        weights = _weights(shapes, frame).reshape(receivers, transmitters, -1)
        slopes = self._in_frame(
            (spectra[:, 1] * np.vecmat(weights.conj(), self._responses))[:, :, None], firsts
        )
        both = np.concatenate([shapes, slopes], axis=1)
        weights = _weights(both, frame)
        return FilteredFit(frame - np.vecmat(weights.conj(), both), weights[:, -transmitters:].real, both)

    def _in_frame(self, spectra: Array, firsts: Array) -> Array:
        """From spectra of shape (receivers, transmitters, n, size), to columns as long as the frame."""
        samples, firsts = self._echoes.scene.frame_samples, firsts.repeat(spectra.shape[2], axis=1)
        windows = np.stack([firsts, firsts.clip(0, samples), (firsts + self._size).clip(0, samples)], axis=-1)
        return self._echoes.whole(scipy.fft.ifft(spectra).reshape(*firsts.shape, -1), windows)


def _weights(columns: Array, frame: Array) -> Array:
    """Of each receiver's columns, by least squares."""
    adjoint = columns.conj()
    gram = adjoint @ columns.mT + _LEAST_ENERGY * np.eye(columns.shape[1])
    return np.asarray(np.linalg.solve(gram, adjoint @ frame[..., None])[..., 0])
