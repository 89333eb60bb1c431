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

from jodest._fastmath import TINY, power
from jodest._jit import allocating_kernel
from jodest.core import Array, Floats, LimitError
from jodest.radar.noise.weighting import CUT_BELOW
from jodest.radar.waveforms import Waveform

# These shifts, in samples, span a pulse anywhere within half a sample of a lag to about −35 dB.
_SHIFTS = np.array([-0.75, -0.25, 0.25, 0.75])
_MAX_ROUNDS = 6
_MAX_VALUES = 2**24
# Noise alone reaches the threshold in about e⁻⁶ of rows.
_THRESHOLD_MARGIN = 6.0
# Echoes with less than this share of the noise's energy in their band barely raise its estimate.
_LEAST_SHARE = 0.15
# A waveform that occupies fewer bins than this leaves too few independent lags to judge a peak by.
_FEWEST_BINS = 48
_CORE_BINS = 64
# A copy with less energy than this outside the span of the others adds nothing to it.
_INDEPENDENT = 1e-8
# Echoes with less than this share of the noise's energy hide no other that would distort its spectrum.
_HIDING = 0.7
# The lag of a tone's peak can be several samples off, so its fit leaves far more than a chirp's.
_FIT_ERROR, _NARROW_FIT_ERROR = 0.003, 0.2
# No bin is taken to have lost more than this share of its noise to the fit.
_MOST_LEVERAGE = 0.8


class EchoCensor:
    """The waveforms as one row of `samples` sees them."""

    def __init__(self, waveforms: Sequence[Waveform], samples: int, real: bool) -> None:
        self._samples = samples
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
        # A real echo is the sum of a complex one and its conjugate.
        self._copies = np.concatenate([padded, padded.conj()], axis=1) if real else padded

        self._size = size = scipy.fft.next_fast_len(samples + longest, real=True)
        self._filters = scipy.fft.fft(pulses, size).conj().astype(np.complex64)
        envelopes = scipy.fft.fft(np.abs(pulses) ** 2, size).conj()
        inside = scipy.fft.ifft(scipy.fft.fft(np.ones(samples), size) * envelopes).real
        # A cut echo is judged by the energy that it has in the frame, down to a few samples of it.
        self._per_energy = 1 / np.maximum(inside, min(4 / longest, 0.5))

        self.spectra = _energy_spectra(pulses, samples)
        """Each waveform's share of its energy in each bin, in the FFT's order."""
        self.cores = np.array([_core(spectrum) for spectrum in self.spectra])
        """Bins across the middle of each waveform's band, which any receiver for it must pass."""
        occupied = 1 / (self.spectra**2).sum(axis=1)
        chance = math.log(size * len(waveforms)) + _THRESHOLD_MARGIN
        self._thresholds = np.maximum(chance, _LEAST_SHARE * occupied / len(waveforms))
        self.narrow = occupied < _FEWEST_BINS
        """Which waveforms occupy only a few bins, as tones do."""
        in_core = np.array([np.bincount(core, minlength=samples) for core in self.cores]) / _CORE_BINS
        self.gauges = np.where(self.narrow[:, None], in_core, self.spectra)
        """For each waveform, weights that measure the noise in its band from enough bins."""
        self.ambiguous = np.flatnonzero(in_core[self.narrow].any(axis=0))
        """The bins about each narrow waveform, where one frame cannot tell coloured noise from a cut echo."""
        self.fit_error = _NARROW_FIT_ERROR if self.narrow.any() else _FIT_ERROR
        """Noise with less than this share of the echoes' energy may be only their fit's error."""

    def censor(self, rows: Array, spectra: Array, noise: Floats, passed: Array) -> Floats:
        """Takes the strong echoes out of the rows' periodograms, `noise`, and returns theirs.

        `spectra` are the rows' unitary transforms. The echoes are fitted in the bins that are `passed`, since
        a receiver's filter may have cut the rest.
        """
        echoes = np.zeros(spectra.shape)
        for start in range(0, len(rows), self._chunk):
            part = slice(start, start + self._chunk)
            self._censor(rows[part], spectra[part], passed[part], noise[part], echoes[part])
        return echoes

    def _censor(self, rows: Array, spectra: Array, passed: Array, noise: Floats, echoes: Floats) -> None:
        active, columns = np.arange(len(rows)), None
        for _ in range(self._rounds):
            # The peaks and the pulses need only single precision, at a scale that it can hold.
            scales = 1 / np.sqrt(noise[active].sum(axis=1) + TINY)
            padded = np.zeros((len(active), 1, self._size), np.complex64)
            np.multiply(rows, scales[:, None], out=padded[:, 0, : self._samples])
            filtered = scipy.fft.fft(padded, overwrite_x=True) * self._filters
            outputs = scipy.fft.ifft(filtered, overwrite_x=True)
            copies = np.zeros(
                (len(active), self._copies.shape[0] * self._copies.shape[1], self._samples), np.complex64
            )
            criteria = self.narrow, self.cores, self._per_energy, self._thresholds
            found = np.zeros(len(active), bool)
            if not _copy_peaks(outputs, noise, scales, active, *criteria, self._copies, copies, found):
                return
            copies = scipy.fft.fft(copies, norm="ortho", overwrite_x=True)
            columns = copies if columns is None else np.concatenate([columns, copies], axis=1)
            left = np.empty(rows.shape, np.complex128)
            if not _fit(spectra, passed, active, columns, found, left, noise, echoes):
                return
            active, columns, rows = active[found], columns[found], scipy.fft.ifft(left[found], norm="ortho")


@allocating_kernel
def _copy_peaks(
    outputs: Array,
    periodograms: Floats,
    scales: Floats,
    active: Array,
    narrow: Array,
    cores: Array,
    per_energy: Floats,
    thresholds: Floats,
    pulses: Array,
    copies: Array,
    found: Array,
) -> bool:
    """Copies each waveform's `pulses` to the lag of its highest output, if noise cannot explain that."""
    _, waveforms, size = outputs.shape
    shifts, samples = pulses.shape[1], copies.shape[2]
    for r in range(len(active)):
        for m in range(waveforms):
            total, highest, best = 0.0, 0.0, 0
            for lag in range(size):
                output = power(outputs[r, m, lag])
                total += output
                if output * per_energy[m, lag] > highest:
                    highest, best = output * per_energy[m, lag], lag
            strong = highest > thresholds[m] * total / samples
            if narrow[m]:
                # The noise is the median over the core, which is log 2 times its mean.
                under = 0
                for k in cores[m]:
                    under += (
                        thresholds[m] * periodograms[active[r], k] * scales[r] * scales[r]
                        < math.log(2) * highest
                    )
                strong = 2 * under > cores.shape[1]
            if strong:
                found[r], start = True, samples - (best if best < samples else best - size)
                for shift in range(shifts):
                    for k in range(samples):
                        copies[r, m * shifts + shift, k] = pulses[m, shift, start + k]
    return bool(found.any())


@allocating_kernel
def _fit(
    spectra: Array,
    passed: Array,
    active: Array,
    columns: Array,
    found: Array,
    left: Array,
    noise: Floats,
    echoes: Floats,
) -> bool:
    """Fits the rows in which an echo was `found`. `left` takes the residual, and `found` whether the echoes
    are strong enough to have hidden others."""
    count, bins = columns.shape[1:]
    basis, fits = np.empty((count + 1, 2, bins)), np.empty((2, bins), np.complex128)
    weights, leverage = np.ones((2, bins)), np.empty((2, bins))
    for r in np.flatnonzero(found):
        spectrum, best = spectra[active[r]], 0
        for k in range(bins):
            weights[0, k] = passed[active[r], k]
        inside, outside = _least_squares(spectrum, columns[r], weights[0], basis, fits[0], leverage[0])
        # Bins that only looked cut beside a strong echo hold no less noise than the rest. All are then tried.
        cut = bins - weights[0].sum()
        if outside * (bins - cut) > CUT_BELOW * inside * cut:
            whole, _ = _least_squares(spectrum, columns[r], weights[1], basis, fits[1], leverage[1])
            best = int(whole < inside + outside)
        balance = 0.0
        for k in range(bins):
            left[r, k], echoes[active[r], k] = spectrum[k] - fits[best, k], power(fits[best, k])
            noise[active[r], k] = power(left[r, k]) / (1 - min(leverage[best, k], _MOST_LEVERAGE))
            balance += echoes[active[r], k] - _HIDING * power(left[r, k])
        found[r] = balance > 0
    return bool(found.any())


@allocating_kernel
def _least_squares(
    spectrum: Array, columns: Array, weights: Floats, basis: Floats, fit: Array, leverage: Floats
) -> tuple[float, float]:
    """By Gram–Schmidt, in the bins of weight 1. Returns the energy left in those bins, and in the others.

    `leverage` takes the share of each bin's noise that goes with the fit. In `basis` the real and imaginary
    parts lie apart, so that the loops vectorise.
    """
    (count, bins), rank = columns.shape, 0
    leverage[:] = 0.0
    for c in range(count + 1):
        vector = basis[rank]
        for k in range(bins):
            value = spectrum[k] if c == count else columns[c, k]
            vector[0, k], vector[1, k] = value.real, value.imag
        inside = _orthogonalise(vector, basis[:rank], weights)
        if c < count and inside > _INDEPENDENT:
            scale, rank = 1 / math.sqrt(inside), rank + 1
            for k in range(bins):
                vector[0, k], vector[1, k] = vector[0, k] * scale, vector[1, k] * scale
                leverage[k] += weights[k] * (vector[0, k] * vector[0, k] + vector[1, k] * vector[1, k])

    # In the other bins the echoes are either there or filtered away, so the fit has a factor of its own.
    overlap, energy, outside = 0j, TINY, 0.0
    for k in range(bins):
        fit[k] = spectrum[k] - complex(basis[rank, 0, k], basis[rank, 1, k])
        overlap += (1 - weights[k]) * fit[k].conjugate() * spectrum[k]
        energy += (1 - weights[k]) * power(fit[k])
    for k in range(bins):
        if not weights[k]:
            fit[k] *= overlap * (1 / energy)
            outside += power(spectrum[k] - fit[k])
    return inside, outside


@allocating_kernel
def _orthogonalise(vector: Floats, basis: Floats, weights: Floats) -> float:
    """Takes the orthonormal `basis` out of `vector`, under a weighted product. Returns the energy left."""
    x, y, energy = vector[0], vector[1], 0.0
    for b in range(len(basis)):
        u, v, real, imaginary = basis[b, 0], basis[b, 1], 0.0, 0.0
        for k in range(len(weights)):
            real += weights[k] * (u[k] * x[k] + v[k] * y[k])
            imaginary += weights[k] * (u[k] * y[k] - v[k] * x[k])
        for k in range(len(weights)):
            x[k] -= real * u[k] - imaginary * v[k]
            y[k] -= real * v[k] + imaginary * u[k]
    for k in range(len(weights)):
        energy += weights[k] * (x[k] * x[k] + y[k] * y[k])
    return energy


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
