"""The plain ways of doing a radar detector's work, for its benchmarks to stand beside."""

import numpy as np
import scipy.fft

from jodest.radar.builtin import DEFINITIONS
from jodest.radar.integration.tone_partition import find_pieces
from jodest.radar.spec import RadarSpec


class SteeringBaseline:
    """A precomputed whitened steering matrix times the frame, in BLAS and complex64.

    It gives every distinct receiver term of a built-in scene and stops there, short of the posterior.
    """

    def __init__(self, name):
        scene = RadarSpec.model_validate(DEFINITIONS[name]["model"]).scene()
        starts = np.ceil(scene.delays(scene.path_lengths(find_pieces(scene, 10**6).member)))
        self._transmitters = len(scene.waveforms)
        self._matrices = [_whitened(scene, np.unique(starts[:, n], axis=0)) for n in range(starts.shape[1])]

    def score(self, frames):
        """Rᴴ(Q+I)⁻¹R for frames of shape (batch, receivers, samples): a (terms, batch) array a receiver."""
        terms = []
        for n, matrix in enumerate(self._matrices):
            outputs = matrix @ np.asarray(frames[:, n].T, np.complex64)
            power = outputs.real**2 + outputs.imag**2
            terms.append(power.reshape(self._transmitters, -1, len(frames)).sum(axis=0))
        return terms


def _whitened(scene, starts):
    """The rows of C⁻¹Aᴴ, where CCᴴ = Q + I, for every row of `starts`."""
    t = np.arange(scene.frame_samples)
    echoes = np.empty((*starts.shape, len(t)), np.complex64)
    for m, tone in enumerate(scene.waveforms):
        since = t - starts[:, m, None]
        echoes[:, m] = scene.energies[0] ** 0.5 * tone.phasor(t) * ((since >= 0) & (since < tone.length))
    gram = echoes.conj() @ echoes.swapaxes(1, 2) + np.eye(starts.shape[1], dtype=np.float32)
    rows = np.linalg.inv(np.linalg.cholesky(gram)) @ echoes.conj()
    return np.ascontiguousarray(rows.swapaxes(0, 1)).reshape(-1, len(t))


class MatchedFilters:
    """Every transmitter's filter at every receiver, by FFTs of the next power of two."""

    def __init__(self, scene):
        self._size = 1 << int(scene.frame_samples + scene.lengths.max() - 2).bit_length()
        pulses = [waveform.at(np.zeros(1))[0] for waveform in scene.waveforms]
        self._spectra = np.array([scipy.fft.fft(pulse, self._size).conj() for pulse in pulses])

    def outputs(self, frame):
        return scipy.fft.ifft(scipy.fft.fft(frame, self._size)[:, None] * self._spectra, overwrite_x=True)
