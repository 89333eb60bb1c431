"""A test for spiky clutter, such as the sea's, behind a weak detection.

Such clutter is many small echoes of the pulses, so it passes for noise in the samples. After the matched
filter its power u has a heavier tail than the exponential's, and its spikes raise false alarms. The statistic
is the sum of u² − 4u + 2 over the delays that hold no target. That is the locally most powerful test against
a texture of small variance, as in the K distribution, and under noise each term has mean 0 and variance 4.
Clutter also fills the waveforms' band and not its edge, which is further, independent evidence.
"""

import math

import numpy as np
import scipy.fft
from scipy.special import gammainc, ndtri

from jodest.core import Array, Caveat, Floats
from jodest.radar.frame_checks import band_edge
from jodest.radar.geometry import in_space
from jodest.radar.signal_model import Scene
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.lag_filter import LagFilter

# The standard deviation and the skewness of one term.
_TERM_STD, _TERM_SKEW = 2.0, 10.0
_FEWEST_CELLS = 200
# Larger frames go untested, since the filters' outputs would outweigh the search's own memory.
_MOST_OUTPUTS = 2**19
# Clutter that the other checks miss does not reach this energy on every path, so stronger targets skip this.
_STRONG_PER_PATH = 13.0
# How often the test may fire on frames that fit the model: those with a target, and empty ones.
_CHANCE, _EMPTY_CHANCE = 3e-4, 2e-3
# A detection weaker than all but this share of the stated targets is rare in frames with one, so a laxer test
# of it fires no more often.
_RARE = 3e-3
# An echo's main lobe is taken to end at three times the shift that loses half of its energy.
_LOBE_WIDTHS = 3.0
_LEAST_LEFT, _REACH_IN_STDS = 0.5, 3.0

SPIKY = Caveat(
    "spiky_clutter",
    "This weak detection lies among weaker echoes that noise does not make, as in sea clutter, so α holds "
    'only if it was calibrated on such clutter. For that, upload a background and use null="recorded".',
)


class SpikeTest:
    """Holds the matched filters for every delay at which a whole echo fits in the frame."""

    def __init__(self, scene: Scene, removed: Array, error_m: float) -> None:
        """`removed` is the basis that the front end projects out, with shape (receivers, rank, samples).
        `error_m` is the largest standard deviation stated for a path."""
        self._scene, self._filter = scene, None
        lags = scene.frame_samples - int(scene.lengths.max())
        size = scipy.fft.next_fast_len(2 * int(scene.lengths.max()))
        spectra = np.array([scipy.fft.fft(waveform.at(np.zeros(1))[0], size) for waveform in scene.waveforms])
        # Two terms correlate as the fourth power of their filters' outputs do.
        sums = [(np.abs(scipy.fft.ifft(spectra * spectrum.conj())) ** 4).sum() for spectrum in spectra]
        self._terms_per_cell = float(np.mean(sums))
        self._guard = _LOBE_WIDTHS * max(waveform.tolerable_shift(0.5) for waveform in scene.waveforms) + 1
        if (
            scene.paths * lags >= _FEWEST_CELLS * self._terms_per_cell
            and all(waveform.curvature for waveform in scene.waveforms)
            and scene.paths * scene.frame_samples <= _MOST_OUTPUTS
        ):
            self._filter = LagFilter(scene, 0, lags - 1, wrap=True)
            self._weights = self._inverse_noise(self._filter, removed, error_m)

    @property
    def applies(self) -> bool:
        """Whether the scene's frames can be tested."""
        return self._filter is not None

    def _inverse_noise(self, lags: LagFilter, removed: Array, error_m: float) -> Floats:
        """One over each output's power in noise, and 0 where little of an echo would be left."""
        scene, delays = self._scene, lags.delays()
        left = np.ones((len(removed), *delays.shape)) - sum(map(lags.power, removed.swapaxes(0, 1)))
        usable = left > _LEAST_LEFT
        if scene.cancel_direct_path:
            # A direct pulse is cancelled wherever the stated errors have put it.
            apart = np.abs(scene.delays(scene.baselines)[..., None] - delays)
            usable &= apart > self._guard + _REACH_IN_STDS * error_m * scene.samples_per_metre
        return np.asarray(usable / np.maximum(left, _LEAST_LEFT))

    def caveats(
        self, frame: Array, target: Peak, explained: float, alpha: float, noise_gain: float
    ) -> list[Caveat]:
        """For a whitened frame in which one target was detected at this α.

        `explained` is the energy of its echoes, and `noise_gain` the factor by which a filter has narrowed
        their band.
        """
        scene = self._scene
        if self._filter is None or explained > _STRONG_PER_PATH * scene.paths:
            return []
        delays = scene.delays(scene.path_lengths(in_space(target.peak.tolist())))
        # Any filter may respond to any of a receiver's echoes: (receivers, echoes, filters, lags).
        apart = np.abs(delays[..., None, None] - self._filter.delays())
        free = (apart > self._guard * noise_gain).all(axis=1) & (self._weights > 0)
        power = self._filter.power(frame) * self._weights * free
        counts = free.sum(axis=2, keepdims=True)
        cells = counts.sum() / (self._terms_per_cell * noise_gain)
        if cells < _FEWEST_CELLS / 2:
            return []
        u = power * counts / np.maximum(power.sum(axis=2, keepdims=True), np.finfo(np.float32).tiny)
        # Dividing by the mean of n values lowers the mean of u² by 2/(n + 1).
        bias = 2 * counts.size * self._terms_per_cell * noise_gain
        score = (((u * u - 2) * free).sum() + bias) / counts.sum() * math.sqrt(cells) / _TERM_STD

        # Satterthwaite's gamma distribution stands for the sum of the paths' exponential energies.
        nearest = np.abs(delays[..., None] - self._filter.delays()).argmin(axis=2, keepdims=True)
        seen = np.take_along_axis(self._weights, nearest, axis=2)[..., 0] > 0
        energies = 1 + scene.energies[0] * scene.gains(delays) ** 2 * seen / noise_gain
        scale = (energies**2).sum() / energies.sum()
        is_rare = gammainc(energies.sum() / scale, max(explained, 0) / scale) < _RARE
        skew = _TERM_SKEW / math.sqrt(cells)
        edge, blocks = band_edge(frame[None])
        if blocks and not scene.adaptive_noise:
            noise = max(np.vdot(frame, frame).real - explained, 1.0) / frame.size
            score, skew = (score - ndtri(gammainc(blocks, blocks * edge[0] / noise))) / 2**0.5, skew / 2**1.5
        z = -ndtri(min(_CHANCE / _RARE, _EMPTY_CHANCE / alpha) if is_rare else _CHANCE)
        # The Cornish–Fisher expansion allows for the sum's skewness.
        return [SPIKY] if score > z + (z * z - 1) * skew / 6 else []
