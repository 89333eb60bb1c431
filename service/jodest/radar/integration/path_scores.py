"""What each path would add to log L(X|θ) if it were alone, as a function of its one delay.

A lone path adds z·v/(1 + v) − log(1 + v), with z = |R|²/Q and v = E·Q. The sum over the paths is log L(X|θ)
apart from the correlation between echoes. The search uses it to choose where to compute the exact likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from jodest._fastmath import unknown_noise_term
from jodest._jit import allocating_kernel
from jodest.core import Array, Floats
from jodest.radar.bistatic_range import sites_of
from jodest.radar.likelihood import Likelihood
from jodest.radar.matched_filter import check_table_size
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.simd import SINGLES, broadcast, conjugate, largest, load, maximum, power, store

# A delay is rounded to a bin's centre, which loses at most this share of an echo's energy.
_LOSS_BETWEEN_BINS = 0.02
# Echoes that correlate more than this are each counted in full already, which errs on the high side.
_MAX_COUPLING = 0.5
# Noise alone explains about one unit of energy a path, and at its peaks up to this many deviations more.
_NOISE_PEAK_DEVIATIONS = 7
# Below this, Q or an explained energy is rounding error.
_NEGLIGIBLE = 1e-6
_INVERSE_GRAM, _WEAKEST, _LOG_WEAKEST = range(3)


class ScoreTable(NamedTuple):
    """One frame's scores."""

    scores: Array
    """Shape (paths, bins), in single precision."""
    strongest: float
    """The sum over the paths of the largest z at any delay."""


class PathScores:
    """The frame-independent part. Lengths are measured in bins of delay, a few to a sample."""

    def __init__(self, likelihood: Likelihood, front: FrontEnd) -> None:
        scene, bank = likelihood.scene, likelihood.bank
        self._degrees, self._energy_range = (
            front.unknown_noise_degrees,
            scene.energies[-1] / scene.energies[0],
        )
        curvature = max(waveform.curvature for waveform in scene.waveforms)
        per_sample = max(1, math.ceil(math.sqrt(curvature / _LOSS_BETWEEN_BINS) / 2))
        self.bins = bank.lags * per_sample
        self.bins_per_metre = per_sample * scene.samples_per_metre
        self.sites = sites_of(scene) * self.bins_per_metre
        self.offsets: Floats = per_sample * (scene.offsets - scene.leads - bank.first_lag + 1)
        """A path's bin is the whole part of this plus its bistatic range."""
        check_table_size(4 * 4 * scene.paths * self.bins)

        # Bin lag·per_sample + i holds the delays about first_lag + lead + lag − 1 + (i + ½)/per_sample.
        fractions = 1 - (np.arange(per_sample) + 0.5) / per_sample
        lag_delays = bank.first_lag + scene.leads + np.arange(bank.lags)[:, None, None]
        gains = scene.gains(lag_delays[:, None] - fractions[:, None, None]).transpose(2, 3, 1, 0)
        self._weights = np.empty((len(scene.waveforms), per_sample, bank.rank), np.complex64)
        gram = np.empty(gains.shape)
        for m, waveform in enumerate(scene.waveforms):
            pulses = waveform.at(fractions)
            self._weights[m] = weights = pulses @ bank.basis[m, :, : waveform.length].conj().T
            below = np.cumulative_sum(np.abs(pulses) ** 2, axis=1, include_initial=True)
            first = bank.first_lag[:, m, None] + np.arange(bank.lags)
            start, stop = (
                below[:, np.clip(end - first, 0, waveform.length)] for end in (0, scene.frame_samples)
            )
            projected = (np.abs(weights @ bank.projections[:, m]) ** 2).sum(axis=-1)
            gram[:, m] = np.maximum((stop - start).swapaxes(0, 1) - projected.swapaxes(1, 2), _NEGLIGIBLE)
        weakest = scene.energies[0] * gains**2 * gram
        self._constants = np.stack([1 / gram, weakest, np.log1p(weakest)], axis=2).astype(
            np.float32, order="C"
        )
        # Whole echoes with no path loss have the same constants at every lag, and one vector of them will do.
        if (self._constants == self._constants[..., :1]).all():
            self._constants = self._constants[..., :SINGLES].copy()

        self.lowest = -np.log1p(weakest.max(axis=(2, 3))).ravel()
        """The least score that each path can have."""
        self.silent = -float(np.median(np.log1p(weakest), axis=(2, 3)).sum())
        """The typical sum of the scores for a frame of zeros."""
        self.log_energies = math.log(len(scene.energies))
        """How far the best energy's log L, which the scores follow, can be above the average one's."""
        self.allowance = 1 - (1 - min(likelihood.coupling(), _MAX_COUPLING)) * (1 - _LOSS_BETWEEN_BINS)
        """The share of a target's explained energy by which the sum of the scores can fall short of log L."""
        self.noise_peak = scene.paths + _NOISE_PEAK_DEVIATIONS * math.sqrt(scene.paths)
        """The most energy that noise explains. Below it, errors have random signs and need no allowance."""

    def table(self, outputs: Array) -> ScoreTable:
        """From the filter bank's outputs."""
        scores = np.empty((self.offsets.size, self.bins), np.float32)
        constants, degrees, phases = self._constants, self._degrees, (0,) * self._weights.shape[1]
        strongest = _scores(outputs, self._weights, constants, degrees, self._energy_range, phases, scores)
        return ScoreTable(scores, strongest)


@allocating_kernel
def _scores(
    outputs: Array,
    weights: Array,
    constants: Array,
    degrees: Floats,
    energy_range: float,
    phases: tuple[int, ...],
    scores: Array,
) -> float:
    """Where the energy is unknown, each score takes the best v that the prior allows. `phases` is
    as long as a sample has bins, which the compiler then knows."""
    (receivers, transmitters, _, lags), per_sample, strongest = outputs.shape, len(phases), 0.0
    pitch = 1 if constants.shape[4] == lags else 0
    powers = np.empty((transmitters, per_sample, lags), np.float32)
    for n in range(receivers):
        explained = 0.0
        for m in range(transmitters):
            top = broadcast(np.float32(0))
            for i in range(per_sample):
                for lag in range(0, lags, SINGLES):
                    output = broadcast(np.complex64(0))
                    for a in range(weights.shape[2]):
                        output += conjugate(broadcast(weights[m, i, a])) * load(outputs, (n, m, a, lag))
                    z = power(output) * load(constants, (n, m, _INVERSE_GRAM, i, lag * pitch))
                    store(powers, (m, i, lag), z)
                    top = maximum(top, z)
            explained += largest(top)
        strongest += explained

        # With unknown noise the receiver's term is convex in what is explained, so its chord bounds it.
        slope, explained = 1.0, min(explained, degrees[n])
        if explained > _NEGLIGIBLE:
            slope = unknown_noise_term(explained, degrees[n]) / explained
        for m in range(transmitters):
            row = scores[n * transmitters + m]
            for i in range(per_sample):
                for lag in range(lags if energy_range > 1 else 0):
                    best, least = slope * powers[m, i, lag] - 1, constants[n, m, _WEAKEST, i, lag * pitch]
                    if best > least:  # Raises z so that the weakest energy scores as the best one would.
                        v = min(best, least * energy_range)
                        score = (best + 1) * v / (1 + v) - math.log((1 + v) / (1 + least))
                        powers[m, i, lag] = score * (1 + least) / (least * slope)
                for lag in range(0, lags, SINGLES):
                    weakest = load(constants, (n, m, _WEAKEST, i, lag * pitch))
                    quadratic = slope * load(powers, (m, i, lag)) * (weakest / (1 + weakest))
                    store(
                        powers, (m, i, lag), quadratic - load(constants, (n, m, _LOG_WEAKEST, i, lag * pitch))
                    )
            for lag in range(lags):
                for i in range(per_sample):
                    row[lag * per_sample + i] = powers[m, i, lag]
    return strongest
