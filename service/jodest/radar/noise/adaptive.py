"""Turns frames with interference and coloured noise into frames that a white-noise likelihood scores truly.

Impulses and tones are excised first. The noise spectrum N(f) is then estimated, with strong echoes censored,
and compared with its level N₀ in the middle of the waveforms' band:

- A band above N₀ holds an interferer, which leaves the echo as it is. It gets the weight w = N₀/N(f), which
  makes the matched filter the optimal one.
- A band far below N₀ was cut by the receiver's filter, and the echo with it. It gets the weight 0.

The frame is then scaled so that the matched filter's output has unit noise, as in the adaptive matched filter
(Robey, Fuhrmann, Kelly and Nitzberg, 1992). A likelihood that estimates the noise from the frame's energy
must add `missing_energy` to it, which is the noise that the weights took away.

A row that shows none of this is returned untouched, so white noise costs no sensitivity.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from jodest.core import Array, Caveat, Floats
from jodest.radar.noise import excision
from jodest.radar.noise.censoring import EchoCensor, middle
from jodest.radar.noise.spectrum import flat_bands
from jodest.radar.waveforms import Waveform

# A filter's edge is conventionally where it passes a quarter of the power.
_CUT_BELOW = 0.25
# A cut that takes less than this share of every waveform's energy is not worth changing the echoes for.
_NEGLIGIBLE_CUT = 0.05
# A waveform that keeps less than this share of its energy is not scaled up any further.
_LEAST_KEPT = 0.1
# Where the echoes are this much stronger than what their fit leaves, that is the fit's error and not noise.
_OVERWHELMING = 300.0
# A pulse must fill twice the window of the test for impulses, and a shorter window has no reliable median.
_SHORTEST_WINDOW = 6
# A bin that holds this share of an echo's energy can stand out as a tone's does.
_TONE_SHARE = 1 / 48
# The median over Doppler shifts needs this many sweeps to leave the targets out.
_FEWEST_SWEEPS = 16
# For exponential powers, the median of n tapered Doppler bins is as good as the mean of about n/4.
_MEDIAN_EFFICIENCY = 0.25
_TINY = 1e-300


class Cleaned(NamedTuple):
    """Frames of shape (batch, channels, pulses, samples), and what was done to them."""

    frames: Array
    missing_energy: Floats
    """For each frame and channel, in the units of `frames`."""
    kept: Array
    """False at the samples that were blanked."""
    gain: Floats | None
    """The factor on each frequency, with shape (batch, channels, samples); None if it is 1 throughout."""
    project: Callable[[Array], None] | None

    @property
    def noise_gain(self) -> Floats:
        """For each frame and channel, the most that the gain raises the noise along a shaped echo."""
        return np.ones(self.missing_energy.shape) if self.gain is None else self.gain.max(axis=2) ** 2

    def shape_echoes(self, index: int, columns: Array) -> Array:
        """What became of echoes in one frame. `columns` has the shape (channels, n, pulses, samples)."""
        echoes = np.array(columns.swapaxes(0, 1), np.complex128)
        if self.project:
            self.project(echoes)
        echoes *= self.kept[index]
        if self.gain is not None:
            echoes = scipy.fft.ifft(scipy.fft.fft(echoes) * self.gain[index, :, None])
        if self.project:
            self.project(echoes)
        return echoes.swapaxes(0, 1)


class AdaptiveNoise:
    """For frames of shape (batch, channels, pulses, samples).

    `waveforms` is None for dechirped or stepped sweeps, whose echoes are tones as long as the sweep.
    `project` removes the known interference from such frames in place. `background` holds target-free frames.
    """

    def __init__(
        self,
        waveforms: Sequence[Waveform] | None,
        samples: int,
        background: Array | None = None,
        *,
        pulses: int = 1,
        real: bool = False,
        project: Callable[[Array], None] | None = None,
    ) -> None:
        self._real, self._project = real, project
        self._censor = None if waveforms is None else EchoCensor(waveforms, samples, real)
        if waveforms is None or self._censor is None:
            self._window = min(excision.WINDOW, samples // 4)
            self._tone_rule = np.where(np.arange(samples) == 0, excision.ANY_TONE, excision.NO_TONE)
        else:
            self._window = min(excision.WINDOW, samples // 4, *(_extent(each) // 2 for each in waveforms))
            self._tone_rule = _tone_rule(waveforms, self._censor.spectra, real)
        self._window *= self._window >= _SHORTEST_WINDOW
        self._sees_spectrum = waveforms is not None or pulses >= _FEWEST_SWEEPS
        self._has_background = background is not None
        self._shape: Floats | None = None
        """The background's spectrum over N₀, with shape (channels, samples); None if it is white."""
        if background is not None:
            self._shape = self._learn(background)

    def caveats(self) -> list[Caveat]:
        """What this definition's echoes look too much like for it to be removed."""
        limits = []
        if not self._window:
            limits.append("Impulses are not removed, because the echoes are as short as they are.")
        if (self._tone_rule == excision.NO_TONE).any() and not self._has_background:
            limits.append(
                "A tone at an echo's own frequency is not removed, because the echo lasts nearly as long. "
                "Upload a background to remove a steady one."
            )
        if not self._sees_spectrum and not self._has_background:
            limits.append(f"The noise's spectrum needs a background, or at least {_FEWEST_SWEEPS} sweeps.")
        return [Caveat("adaptive_noise_limited", " ".join(limits))] if limits else []

    def colour(self, rng: np.random.Generator, frames: Array) -> Array:
        """Simulated frames with unit white noise, as the receivers that recorded the background give them."""
        if self._shape is None:
            return frames
        shape = self._shape[:, None]
        extra = rng.standard_normal((2, *frames.shape))
        extra = extra[0] if self._real else (extra[0] + 1j * extra[1]) / np.sqrt(2)
        spectra = scipy.fft.fft(frames) * np.sqrt(np.minimum(shape, 1))
        coloured = scipy.fft.ifft(spectra + scipy.fft.fft(extra) * np.sqrt(np.maximum(shape - 1, 0)))
        return np.asarray(coloured if np.iscomplexobj(frames) else coloured.real, frames.dtype)

    def clean(self, frames: Array) -> Cleaned:
        """`frames` is finite, and is left as it was. The result is complex unless `frames` is real."""
        cleaned, kept = self._excised(frames)
        batch, channels, pulses, samples = frames.shape
        rows = cleaned.reshape(-1, pulses, samples)
        spectra = scipy.fft.fft(rows, norm="ortho")
        shape = None if self._shape is None else np.tile(self._shape, (batch, 1))
        estimate = self._pulse_levels if self._censor else self._sweep_levels
        coloured, levels = estimate(rows, spectra, shape)

        missing, gain = np.zeros(len(rows)), None
        if len(coloured):
            gain = np.ones((len(rows), samples))
            gain[coloured] = self._gains(levels)
            noise = (gain[coloured] ** 2 * levels).sum(axis=1)
            missing[coloured] = pulses * np.maximum(samples * self._reference(levels)[:, 0] - noise, 0)
            rows[coloured] = scipy.fft.ifft(spectra[coloured] * gain[coloured, None], norm="ortho")
            gain = gain.reshape(batch, channels, samples)
            if self._project:
                self._project(cleaned)
        cleaned = cleaned if np.iscomplexobj(frames) else np.ascontiguousarray(cleaned.real)
        return Cleaned(cleaned, missing.reshape(batch, channels), kept, gain, self._project)

    def _excised(self, frames: Array) -> tuple[Array, Array]:
        """A copy without known interference, impulses and tones, and which of its samples were kept."""
        frames = np.array(frames, np.complex128, order="C")
        rows = frames.reshape(-1, frames.shape[-1])
        if self._project:
            self._project(frames)
        kept, changed = excision.excise(rows, self._window, self._tone_rule, self._real)
        if self._project and changed:
            # The projection had spread a little of each impulse and tone, which a second pass takes.
            self._project(frames)
            kept &= excision.excise(rows, self._window, self._tone_rule, self._real)[0]
            self._project(frames)
        return frames, kept.reshape(frames.shape)

    def _learn(self, background: Array) -> Floats | None:
        frames, _ = self._excised(background)
        powers = np.abs(scipy.fft.fft(frames)) ** 2
        # Each frame counts alike, whatever the receiver's gain was at the time.
        powers /= powers.mean(axis=(2, 3), keepdims=True) + _TINY
        levels, bands = self._bands(powers.mean(axis=(0, 2)), len(frames) * frames.shape[2], None)
        reference = self._reference(levels)
        return (
            None if (bands == 1).all() else np.maximum(levels, _TINY**0.1) / np.maximum(reference, _TINY**0.1)
        )

    def _pulse_levels(self, rows: Array, spectra: Array, shape: Floats | None) -> tuple[Array, Floats]:
        """Which channels' noise is not white, and their spectra."""
        assert self._censor is not None
        pulses, samples = rows.shape[1:]
        powers = (spectra.real**2 + spectra.imag**2).sum(axis=1) / pulses
        levels, bands = self._bands(powers, pulses, shape)
        suspects = np.flatnonzero((bands > 1) | (shape is not None))
        if not len(suspects):
            return suspects, levels
        levels, shape = levels[suspects], None if shape is None else shape[suspects]
        passed = np.repeat(levels >= _CUT_BELOW * self._reference(levels), pulses, axis=0)
        flat = (values[suspects].reshape(-1, samples) for values in (rows, spectra))
        left = self._censor.periodograms(*flat, passed).reshape(-1, pulses, samples).sum(axis=1) / pulses
        levels, bands = self._bands(left, pulses, shape)
        measurable = _OVERWHELMING * left.sum(axis=1) > powers[suspects].sum(axis=1)
        coloured = ((bands > 1) | (shape is not None)) & measurable
        return suspects[coloured], levels[coloured]

    def _sweep_levels(self, rows: Array, spectra: Array, shape: Floats | None) -> tuple[Array, Floats]:
        """As `_pulse_levels`. Each bin is a range, and a target takes only a few of its Doppler shifts."""
        pulses = rows.shape[1]
        if self._sees_spectrum:
            taper = np.hanning(pulses + 2)[1:-1, None]
            maps = np.abs(scipy.fft.fft(spectra * taper, axis=1)) ** 2 / (taper**2).sum()
            levels, bands = self._bands(
                np.median(maps, axis=1) / np.log(2), _MEDIAN_EFFICIENCY * pulses, shape
            )
            coloured = np.flatnonzero((bands > 1) | (shape is not None))
            return coloured, levels[coloured]
        if shape is None:
            return np.zeros(0, np.int64), np.zeros(0)
        powers = np.abs(spectra) ** 2 / shape[:, None]
        return np.arange(len(rows)), shape * middle(powers.reshape(len(rows), -1))[:, None] / np.log(2)

    def _bands(self, powers: Floats, looks: float, shape: Floats | None) -> tuple[Floats, Array]:
        """The spectrum as the background's, times whatever bands the frame adds to it."""
        if shape is None:
            levels, bands = flat_bands(powers, float(looks))
        else:
            levels, bands = flat_bands(powers / shape, float(looks), shape < _CUT_BELOW)
            levels *= shape
        return ((levels + _mirrored(levels)) / 2 if self._real else levels), bands

    def _reference(self, levels: Floats) -> Floats:
        """N₀, with an axis of length 1 for the bins."""
        return middle(levels[:, self._censor.cores.ravel()] if self._censor else levels)[:, None]

    def _gains(self, levels: Floats) -> Floats:
        """The factor on each bin, after which every matched filter's output has at most the noise N₀."""
        relative = levels / (self._reference(levels) + _TINY)
        cut = relative < _CUT_BELOW
        if self._censor is None:
            # A sweep's echo lies in one bin, so each bin is scaled as a matched filter's output is.
            return np.asarray(np.where(cut, 1, relative) ** -0.5)
        spectra = self._censor.spectra
        spectra = (spectra + _mirrored(spectra)) / 2 if self._real else spectra
        cut &= (cut @ spectra.T).max(axis=1, keepdims=True) > _NEGLIGIBLE_CUT
        weights = ~cut / np.maximum(relative, 1)
        noise = np.maximum((weights**2 * relative) @ spectra.T, _LEAST_KEPT)
        # Waveforms in different bands each get their own scale, and those that share a band a common one.
        squares = weights**2 * ((1 / noise) @ (spectra + _TINY)) / (spectra + _TINY).sum(axis=0)
        loudest = ((squares * relative) @ spectra.T).max(axis=1, keepdims=True)
        return np.asarray(np.sqrt(squares / np.maximum(loudest, 1)))


def _mirrored(spectra: Floats) -> Floats:
    """Each bin's value at the opposite frequency."""
    return np.roll(spectra[:, ::-1], 1, axis=1)


def _extent(waveform: Waveform) -> int:
    """The samples that a pulse would fill if all had the power of its highest."""
    powers = np.abs(waveform.at(np.zeros(1))[0]) ** 2
    return round(powers.sum() / powers.max())


def _tone_rule(waveforms: Sequence[Waveform], spectra: Floats, real: bool) -> Array:
    samples = spectra.shape[1]
    rule = np.full(samples, excision.ANY_TONE)
    for waveform, spectrum in zip(waveforms, spectra + real * _mirrored(spectra), strict=True):
        # Noise, or a Doppler shift, moves an echo's peak by a bin or two.
        near = np.any([np.roll(spectrum > _TONE_SHARE, shift) for shift in range(-2, 3)], axis=0)
        is_long = waveform.length - 2 * waveform.lead > excision.LONGEST_TONE_PULSE * samples
        rule[near] = np.maximum(rule[near], excision.NO_TONE if is_long else excision.STEADY_TONE)
    return rule
