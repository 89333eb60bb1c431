"""Turns frames with interference and coloured noise into frames that a white-noise likelihood scores truly.

Impulses and tones are excised first. The noise's spectrum is then estimated as a few flat bands, with strong
echoes censored, and each band is weighted. A likelihood that estimates the noise from the frame's energy must
add `missing_energy` to it, which is the noise that the weights took away.

A row that shows none of this is returned untouched, so white noise costs no sensitivity.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from jodest._fastmath import TINY
from jodest.core import Array, Caveat, Floats
from jodest.radar.noise import excision
from jodest.radar.noise.censoring import EchoCensor
from jodest.radar.noise.spectrum import flat_bands
from jodest.radar.noise.weighting import CUT_BELOW, weigh_bands
from jodest.radar.waveforms import Waveform

# A pulse must fill twice the window of the test for impulses, and a shorter window has no reliable median.
_SHORTEST_WINDOW = 6
# A bin that holds this share of an echo's energy can stand out as a tone's does.
_TONE_SHARE = 1 / 48
# The median over Doppler shifts needs this many sweeps to leave the targets out.
_FEWEST_SWEEPS = 16
# For exponential powers, the median of n tapered Doppler bins is as good as the mean of about n/4.
_MEDIAN_EFFICIENCY = 0.25
# A Hann taper leaves half as many independent bins.
_TAPER_EFFICIENCY = 0.5
# This quantile of a sweep's bins lies in the passband, and a bin so far above it is a target's.
_PASSED_QUANTILE, _TARGET_OVER_NOISE = 0.7, 9.0
# A filter's slope spans at most one of so many parts of the band. Its steep part, which distorts a strong
# echo by more than the noise, is cut too.
_SLOPE_PARTS, _STEEP_SLOPE_PARTS = 12, 40
# Echoes this much stronger than the noise leave more than it where a filter has touched their spectrum.
_DROWNING = 5.0
# Noise alone does not make a tenth of the band this much louder than the rest.
_MISFIT = 2.0
# Each pass leaves a share of a tone as large as its overlap with what is projected out.
_MORE_PASSES = 3
# Of a background's mean power: a band with less is taken to have this much, so that it can be divided by.
_SILENT = 1e-30


class Cleaned(NamedTuple):
    """Frames of shape (batch, channels, pulses, samples), and what was done to them."""

    frames: Array
    missing_energy: Floats
    """For each frame and channel, in the units of `frames`."""
    unmatched_energy: Floats
    """Energy of strong echoes that their unfiltered waveforms cannot match. It is no noise, so a likelihood
    with those waveforms may leave it out of the frame's energy."""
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
        # Single precision errs 130 dB under an echo, and halves the time.
        echoes = np.array(columns.swapaxes(0, 1), np.complex64, order="C")
        if self.project:
            self.project(echoes)
        channels, pulses, samples = np.nonzero(~self.kept[index])
        echoes[:, channels, pulses, samples] = 0
        if self.gain is not None:
            spectra = scipy.fft.fft(echoes, overwrite_x=True)
            spectra *= self.gain[index, :, None].astype(np.complex64)
            echoes = scipy.fft.ifft(spectra, overwrite_x=True)
        if self.project:
            self.project(echoes)
        return np.array(echoes.swapaxes(0, 1), np.complex128, order="C")


class AdaptiveNoise:
    """For frames of shape (batch, channels, pulses, samples).

    `waveforms` is None for dechirped or stepped sweeps, whose echoes are tones as long as the sweep.
    `project` removes the known interference from such frames in place. `background` holds target-free frames.
    `cut_echoes` says that only the first or last few samples of an echo may fall in the frame.
    """

    def __init__(
        self,
        waveforms: Sequence[Waveform] | None,
        samples: int,
        background: Array | None = None,
        *,
        pulses: int = 1,
        real: bool = False,
        cut_echoes: bool = False,
        project: Callable[[Array], None] | None = None,
    ) -> None:
        self._real, self._project = real, project
        self._excise = partial(excision.excise, real=real, cut_echoes=cut_echoes)
        self._censor = None if waveforms is None else EchoCensor(waveforms, samples, real)
        if waveforms is None or self._censor is None:
            self._window = min(excision.WINDOW, samples // 4)
            self._tone_rule = np.where(np.arange(samples) == 0, excision.ANY_TONE, excision.NO_TONE)
        else:
            self._window = min(excision.WINDOW, samples // 4, *(_extent(each) // 2 for each in waveforms))
            self._spectra, self._gauges = (
                (shares + _mirrored(shares)) / 2 if real else shares
                for shares in (self._censor.spectra, self._censor.gauges)
            )
            self._tone_rule = _tone_rule(waveforms, self._spectra)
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
            limits.append(
                f"A band of raised noise is not turned down without a background, or {_FEWEST_SWEEPS} sweeps."
            )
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
        cleaned, kept, spectra = self._excised(frames)
        batch, channels, pulses, samples = frames.shape
        rows = cleaned.reshape(-1, pulses, samples)
        spectra = spectra.reshape(rows.shape)
        shape = None if self._shape is None else np.tile(self._shape, (batch, 1))
        weigh = self._weigh_pulses if self._censor else self._weigh_sweeps
        gain, energies = np.ones((len(rows), samples)), np.zeros((2, len(rows)))
        coloured = weigh(rows, spectra, shape, gain, energies)
        if len(coloured):
            rows[coloured] = scipy.fft.ifft(spectra[coloured] * gain[coloured, None], norm="ortho")
            if self._project:
                self._project(cleaned)
        missing, unmatched = pulses * energies.reshape(2, batch, channels)
        return Cleaned(
            cleaned if np.iscomplexobj(frames) else np.ascontiguousarray(cleaned.real),
            missing,
            unmatched,
            kept,
            gain.reshape(batch, channels, samples) if len(coloured) else None,
            self._project,
        )

    def interference_in(self, frames: Array) -> Array:
        """The tones and impulses of complex frames, for a fit that must be made before `clean`."""
        rows = np.array(frames, np.complex128, order="C").reshape(-1, frames.shape[-1])
        self._excise(rows, self._window, self._tone_rule)
        return np.asarray(frames - rows.reshape(frames.shape))

    def _excised(self, frames: Array) -> tuple[Array, Array, Array]:
        """A copy without known interference, impulses and tones; which samples were kept; its transform."""
        frames = np.array(frames, np.complex128, order="C")
        rows = frames.reshape(-1, frames.shape[-1])
        if self._project:
            self._project(frames)
        kept, spectra = self._excise(rows, self._window, self._tone_rule)
        # The projection had spread a part of each impulse and tone, which further passes take.
        for _ in range(_MORE_PASSES):
            if not self._project or spectra is not None:
                break
            self._project(frames)
            still_kept, spectra = self._excise(rows, self._window, self._tone_rule)
            kept &= still_kept
        if self._project and spectra is None:
            self._project(frames)
        spectra = scipy.fft.fft(rows, norm="ortho") if spectra is None else spectra
        return frames, kept.reshape(frames.shape), spectra.reshape(frames.shape)

    def _learn(self, background: Array) -> Floats | None:
        frames, _, spectra = self._excised(background)
        powers = np.abs(spectra) ** 2
        # DC has been removed, which is no filter's doing.
        powers[..., 0] = (powers[..., 1] + powers[..., -1]) / 2
        # Each frame counts alike, whatever the receiver's gain was at the time.
        powers /= powers.mean(axis=(2, 3), keepdims=True) + TINY
        levels, bands = self._bands(powers.mean(axis=(0, 2)), len(frames) * frames.shape[2], None)
        if (bands == 1).all():
            return None
        return np.asarray(np.maximum(levels, _SILENT) / np.maximum(self._reference(levels), _SILENT))

    def _weigh_pulses(
        self, rows: Array, spectra: Array, shape: Floats | None, gain: Floats, energies: Floats
    ) -> Array:
        """Which channels' noise is not white. Fills in their `gain`, and their missing and unmatched
        `energies` for one pulse."""
        assert self._censor is not None
        pulses, samples = rows.shape[1:]
        powers = spectra.real**2 + spectra.imag**2
        levels, bands = self._bands(_mean_over_pulses(powers), pulses, shape)
        suspects = np.flatnonzero(bands > 1) if shape is None else np.arange(len(rows))
        if not len(suspects):
            return suspects
        if len(suspects) < len(rows):
            rows, spectra, powers = rows[suspects], spectra[suspects], powers[suspects]
            levels, bands = levels[suspects], bands[suspects]
        passed = (levels >= CUT_BELOW * self._reference(levels)).repeat(pulses, axis=0)
        flat = -1, samples
        echoes = self._censor.censor(rows.reshape(flat), spectra.reshape(flat), powers.reshape(flat), passed)
        noise, echoes = _mean_over_pulses(powers), _mean_over_pulses(echoes.reshape(rows.shape))
        if echoes.any():
            levels, bands = self._bands(noise, pulses, shape)
        noise_energy, echo_energy = noise.sum(axis=1), echoes.sum(axis=1)
        coloured = noise_energy > self._censor.fit_error * echo_energy
        levels /= self._reference(levels) + TINY
        if shape is None:
            coloured &= bands > 1
            levels[:, self._censor.ambiguous] = 1.0
        if (drowned := echo_energy > _DROWNING * noise_energy).any() and not self._censor.narrow.any():
            cut = ~passed[::pulses]
            filtered = drowned & _shows_filter(spectra, noise, cut)
            levels[filtered[:, None] & _widened(cut, samples // _STEEP_SLOPE_PARTS)] = 0.0
            coloured |= filtered
        weigh_bands(levels, noise, echoes, self._spectra, self._gauges, coloured, suspects, gain, energies)
        if self._real:
            gain[:] = (gain + _mirrored(gain)) / 2
        return np.asarray(suspects[coloured])

    def _weigh_sweeps(
        self, rows: Array, spectra: Array, shape: Floats | None, gain: Floats, energies: Floats
    ) -> Array:
        """As `_weigh_pulses`. Each bin is a range, and a target takes only a few of its Doppler shifts."""
        pulses, coloured = rows.shape[1], np.arange(len(rows))
        if self._sees_spectrum:
            taper = np.hanning(pulses + 2)[1:-1, None]
            maps = np.abs(scipy.fft.fft(spectra * taper, axis=1)) ** 2 / (taper**2).sum()
            noise = _middle(maps.mT) / np.log(2)
            levels, bands = self._bands(noise, _MEDIAN_EFFICIENCY * pulses, shape)
            coloured = np.flatnonzero(bands > 1) if shape is None else coloured
        elif shape is not None:
            powers = np.abs(spectra) ** 2 / shape[:, None]
            levels = shape * _middle(powers.reshape(len(rows), -1))[:, None] / np.log(2)
        else:
            energies[0] = _cut_noise(rows)
            return coloured[:0]
        reference = self._reference(levels[coloured])
        relative = levels[coloured] / (reference + TINY)
        # An echo lies in one bin, so each bin is scaled as a matched filter's output is, unless it was cut.
        gain[coloured] = np.where(relative < CUT_BELOW, 1, relative) ** -0.5
        energies[0, coloured] = (reference * (1 - gain[coloured] ** 2 * relative)).sum(axis=1).clip(0)
        return coloured

    def _bands(self, powers: Floats, looks: float, shape: Floats | None) -> tuple[Floats, Array]:
        """The spectrum as the background's, times whatever bands the frame adds to it."""
        if shape is None:
            levels, bands = flat_bands(powers, float(looks))
        else:
            levels, bands = flat_bands(powers / shape, float(looks), shape < CUT_BELOW)
            levels *= shape
        return ((levels + _mirrored(levels)) / 2 if self._real else levels), bands

    def _reference(self, levels: Floats) -> Floats:
        """N₀, with an axis of length 1 for the bins."""
        return _middle(levels[:, self._censor.cores.ravel()] if self._censor else levels)[:, None]


def _cut_noise(sweeps: Array) -> Floats:
    """The noise energy that a filter took from each channel's sweep. Too few sweeps cannot tell a raised band
    from targets, but they do show a cut one."""
    pulses, samples = sweeps.shape[1:]
    taper = np.hanning(samples + 2)[1:-1]
    powers = _mean_over_pulses(np.abs(scipy.fft.fft(sweeps * taper)) ** 2) / (taper**2).sum()
    upper = int(_PASSED_QUANTILE * samples)
    most = _TARGET_OVER_NOISE * np.partition(powers, upper)[:, upper, None]
    powers = np.minimum(powers, most)
    levels, _ = flat_bands(powers, _TAPER_EFFICIENCY * pulses)
    cut = levels < CUT_BELOW * np.partition(levels, upper)[:, upper, None]
    # The bins beside a cut lie on the filter's slope, and would lower the passband's level.
    sloping = _widened(cut, samples // _SLOPE_PARTS)
    flat = ~sloping & (powers < most)
    level = (powers * flat).sum(axis=1) / np.maximum(flat.sum(axis=1), 1)
    return np.asarray(((level[:, None] - powers) * sloping).sum(axis=1).clip(0))


def _shows_filter(spectra: Array, noise: Floats, cut: Array) -> Array:
    """Whether a filter took the `cut` bins, rather than that they only look faint beside strong echoes: the
    band's edge holds next to nothing, or the echoes' fit fails in those bins and not elsewhere."""
    middle, half = noise.shape[1] // 2, max(noise.shape[1] // _STEEP_SLOPE_PARTS, 1)
    edge = (np.abs(spectra[..., middle - half : middle + half]) ** 2).mean(axis=(1, 2))
    outside, inside = ((noise * bins).sum(axis=1) / (bins.sum(axis=1) + half) for bins in (cut, ~cut))
    return np.asarray(cut[:, middle] & ((edge < CUT_BELOW * inside) | (outside > _MISFIT * inside)))


def _widened(cut: Array, bins: int) -> Array:
    return np.asarray(cut | np.roll(cut, bins, axis=1) | np.roll(cut, -bins, axis=1))


def _mean_over_pulses(values: Floats) -> Floats:
    return values[:, 0] if values.shape[1] == 1 else values.mean(axis=1)


def _middle(values: Floats) -> Floats:
    """The upper median along the last axis, which takes a third of the time of `np.median`."""
    half = values.shape[-1] // 2
    return np.partition(values, half)[..., half]


def _mirrored(spectra: Floats) -> Floats:
    """Each bin's value at the opposite frequency."""
    return np.roll(spectra[:, ::-1], 1, axis=1)


def _extent(waveform: Waveform) -> int:
    """The samples that a pulse would fill if all had the power of its highest."""
    powers = np.abs(waveform.at(np.zeros(1))[0]) ** 2
    return round(float(powers.sum() / powers.max()))


def _tone_rule(waveforms: Sequence[Waveform], spectra: Floats) -> Array:
    samples, stands_out = spectra.shape[1], spectra > _TONE_SHARE
    rule = np.full(samples, excision.STEADY_TONE if stands_out.any() else excision.ANY_TONE)
    for waveform, bins in zip(waveforms, stands_out, strict=True):
        if waveform.length - 2 * waveform.lead > excision.LONGEST_TONE_PULSE * samples:
            # Noise, or a Doppler shift, moves an echo's peak by a bin or two.
            rule[(np.flatnonzero(bins)[:, None] + np.arange(-2, 3)) % samples] = excision.NO_TONE
    return rule
