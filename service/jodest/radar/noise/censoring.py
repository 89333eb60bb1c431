"""Takes strong echoes out of the samples from which the noise is estimated.

A strong echo has its waveform's spectrum, and would otherwise be taken for coloured noise and turned down. As
in the CLEAN algorithm, each round finds every waveform's highest matched-filter peak. All the echoes found so
far are then fitted together by least squares, each as a few copies of its pulse a fraction of a sample apart.
Only the noise estimate sees the result: the frame keeps its echoes.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from jodest.core import Array, Floats, LimitError
from jodest.radar.waveforms import Waveform

# These shifts, in samples, span a pulse anywhere within half a sample of a lag to about −35 dB.
_SHIFTS = np.array([-0.75, -0.25, 0.25, 0.75])
_MAX_ROUNDS = 6
_MAX_VALUES = 2**24
# Noise alone reaches the threshold in about e⁻⁶ of rows.
_THRESHOLD_MARGIN = 6.0
# A waveform that occupies fewer bins than this leaves too few independent lags to judge a peak by.
_FEWEST_BINS = 48
_CORE_BINS = 64
_RIDGE = 1e-9
# No bin is taken to have lost more than this share of its noise to the fit.
_MOST_LEVERAGE = 0.8


class EchoCensor:
    """The waveforms as one row of `samples` sees them."""

    def __init__(self, waveforms: Sequence[Waveform], samples: int, real: bool) -> None:
        self._samples, self._real = samples, real
        copies = len(waveforms) * len(_SHIFTS) * (1 + real)
        if copies * samples > _MAX_VALUES:
            raise LimitError(
                f"With adaptive noise and these transmitters, a pulse may have {_MAX_VALUES // copies:,} "
                "samples. Reduce frame_samples or the number of transmitters."
            )
        # The fit may take a quarter of the samples' dimensions.
        self._rounds = int(np.clip(min(samples // 4, _MAX_VALUES // samples) // copies, 1, _MAX_ROUNDS))
        self._chunk = max(1, _MAX_VALUES // (16 * self._rounds * copies * samples))

        longest = max(waveform.length for waveform in waveforms)
        pulses = np.zeros((len(waveforms), longest), np.complex128)
        # Each copy lies between a row's length of zeros on either side, so that any lag is one slice.
        padded = np.zeros((len(waveforms), len(_SHIFTS), 2 * (samples + longest) + 1), np.complex128)
        for m, waveform in enumerate(waveforms):
            pulses[m, : waveform.length] = waveform.at(np.zeros(1))[0]
            for row, shift in zip(padded[m], _SHIFTS, strict=True):
                first = math.ceil(shift)
                row[samples + first :][: waveform.length] = waveform.at(np.array([first - shift]))[0]
        self._copies = np.lib.stride_tricks.sliding_window_view(padded, samples, axis=2)

        self._size = size = scipy.fft.next_fast_len(samples + longest)
        self._filters = scipy.fft.fft(pulses, size).conj()
        self._lags = np.where(np.arange(size) < samples, np.arange(size), np.arange(size) - size)
        envelopes = scipy.fft.fft(np.abs(pulses) ** 2, size).conj()
        inside = scipy.fft.ifft(scipy.fft.fft(np.ones(samples), size) * envelopes).real
        # A cut echo is judged by the energy that it has in the frame, down to a few samples of it.
        self._per_energy = 1 / np.maximum(inside, min(4 / longest, 0.5))
        self._threshold = math.log(size * len(waveforms)) + _THRESHOLD_MARGIN

        self.spectra = _energy_spectra(pulses, samples)
        """Each waveform's share of its energy in each bin, in the FFT's order."""
        self.cores = np.array([_core(spectrum) for spectrum in self.spectra])
        """Bins across the middle of each waveform's band, which any receiver for it must pass."""
        self.narrow = (self.spectra**2).sum(axis=1) > 1 / _FEWEST_BINS
        """Which waveforms occupy only a few bins, as tones do."""

    def periodograms(self, rows: Array, spectra: Array, passed: Array) -> Floats:
        """|X|² of what is left of each row. `spectra` are the rows' unitary transforms, and the echoes are
        fitted in the bins that are `passed`, since a receiver's filter may have cut the rest."""
        powers = np.abs(spectra) ** 2
        for start in range(0, len(rows), self._chunk):
            part = slice(start, start + self._chunk)
            self._censor(rows[part], spectra[part], passed[part], powers[part])
        return np.asarray(powers)

    def _censor(self, rows: Array, spectra: Array, passed: Array, powers: Floats) -> None:
        active, columns = np.arange(len(rows)), np.zeros((len(rows), 0, self._samples), np.complex128)
        for _ in range(self._rounds):
            lags, strong = self._peaks(rows, powers[active])
            going = strong.any(axis=1)
            if not going.any():
                return
            active, lags, strong = active[going], lags[going], strong[going]
            copies = self._copies[np.arange(lags.shape[1]), :, self._samples - lags] * strong[..., None, None]
            copies = copies.reshape(len(active), -1, self._samples)
            if self._real:
                copies = np.concatenate([copies, copies.conj()], axis=1)
            columns = np.concatenate([columns[going], scipy.fft.fft(copies, norm="ortho")], axis=1)
            left, leverage = _less_fit(spectra[active], columns, passed[active])
            powers[active] = np.abs(left) ** 2 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
            rows = scipy.fft.ifft(left, norm="ortho")

    def _peaks(self, rows: Array, powers: Floats) -> tuple[Array, Array]:
        """The lag of each waveform's highest matched-filter output, and whether noise cannot explain it."""
        outputs = scipy.fft.ifft(scipy.fft.fft(rows, self._size)[:, None] * self._filters)
        outputs = outputs.real**2 + outputs.imag**2
        noise = outputs.sum(axis=2) / self._samples
        if self.narrow.any():
            noise = np.where(self.narrow, middle(powers[:, self.cores]) / math.log(2), noise)
        outputs *= self._per_energy
        return self._lags[outputs.argmax(axis=2)], outputs.max(axis=2) > self._threshold * noise


def middle(values: Floats) -> Floats:
    """The upper median along the last axis, which takes a third of the time of `np.median`."""
    half = values.shape[-1] // 2
    return np.partition(values, half)[..., half]


def _less_fit(spectra: Array, columns: Array, passed: Array) -> tuple[Array, Floats]:
    """The spectra less their fit by `columns`, and the share of each bin's noise that went with it."""
    conjugates = columns.conj() * passed[:, None]
    gram = conjugates @ columns.mT + _RIDGE * np.eye(columns.shape[1])
    solver = np.linalg.inv(gram) @ conjugates
    fit = np.matvec(columns.mT, np.matvec(solver, spectra))
    # In the other bins the echoes are either there or filtered away, so the fit has a factor of its own.
    beyond = fit * ~passed
    factor = np.vecdot(beyond, spectra) / (np.vecdot(beyond, beyond).real + 1e-300)
    leverage = np.einsum("rck,rck->rk", columns, solver).real
    return spectra - fit + (1 - factor[:, None]) * beyond, leverage


def _energy_spectra(pulses: Array, bins: int) -> Floats:
    """A pulse that is longer than the row has its finer spectrum summed into the row's bins."""
    finer = -(-pulses.shape[1] // bins)
    powers = np.roll(np.abs(scipy.fft.fft(pulses, finer * bins)) ** 2, finer // 2, axis=1)
    spectra = powers.reshape(len(pulses), bins, finer).sum(axis=2)
    return np.asarray(spectra / spectra.sum(axis=1, keepdims=True))


def _core(spectrum: Floats) -> Array:
    """The bins between the spectrum's quartiles, widened so that a tone's own bins are a minority."""
    bins = len(spectrum)
    low, high = np.searchsorted(np.cumsum(np.fft.fftshift(spectrum)), [0.25, 0.75]) - bins // 2
    half = max(high - low, min(_CORE_BINS, bins // 2)) / 2
    return np.asarray(np.rint((low + high) / 2 + np.linspace(-half, half, _CORE_BINS)).astype(int) % bins)
