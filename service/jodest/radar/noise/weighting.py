"""The gain on each frequency that lets a white-noise matched filter work in coloured noise.

The noise's spectrum N(f) is compared with its level N₀ in the middle of the waveforms' band:

- A band above N₀ holds an interferer, which leaves the echo as it is. It gets the weight w = N₀/N(f), which
  makes the matched filter the optimal one.
- A band far below N₀ was cut by the receiver's filter, and the echo with it. It gets the weight 0.

The weights are then scaled so that the matched filter's output has the noise N₀ again, as in the adaptive
matched filter (Robey, Fuhrmann, Kelly and Nitzberg, "A CFAR Adaptive Matched Filter Detector", 1992). The
false-alarm rate then barely depends on the spectrum, and the likelihood's curvature is that of the band left.
"""

import numpy as np

from jodest._fastmath import TINY
from jodest._jit import allocating_kernel
from jodest.core import Array, Floats

CUT_BELOW = 0.25
"""Of N₀. A filter's edge is conventionally where it passes a quarter of the power."""
# A cut that takes less than this share of every waveform's energy is not worth changing the echoes for.
_NEGLIGIBLE_CUT = 0.05
# A waveform that keeps less than this share of its energy is not scaled up any further.
_LEAST_KEPT = 0.1
# The filter also changes how echoes correlate, which disturbs the fit as noise does. So a part of their
# unmatched energy stays counted as noise, and what is excused is at most a part of the real noise.
_EXCUSED_OF_ECHO, _EXCUSED_OF_NOISE = 0.85, 0.5


@allocating_kernel
def weigh_bands(
    levels: Floats,
    noise: Floats,
    echoes: Floats,
    spectra: Floats,
    gauges: Floats,
    wanted: Array,
    channels: Array,
    gain: Floats,
    energies: Floats,
) -> None:
    """For each `wanted` row, fills in the `gain` and the missing and unmatched `energies` of its channel.

    `levels` is N(f)/N₀, or 0 where a cut must be made however little it takes. `noise` and `echoes` are
    periodograms. `spectra` and `gauges` are `EchoCensor`'s.
    """
    waveforms, bins = spectra.shape
    squares, scales, shares = np.empty(bins), np.empty(bins), np.zeros(bins)
    for m in range(waveforms):
        for k in range(bins):
            shares[k] += spectra[m, k] + TINY
    for r in np.flatnonzero(wanted):
        level, factors, cuts = levels[r], gain[channels[r]], False
        for k in range(bins):
            squares[k], scales[k] = level[k] < CUT_BELOW, 0.0
            cuts |= level[k] == 0
        for m in range(waveforms):
            cuts |= _sum(spectra[m], squares, squares) > _NEGLIGIBLE_CUT
        for k in range(bins):
            squares[k] = 0.0 if cuts and level[k] < CUT_BELOW else 1 / max(level[k], 1.0) ** 2

        # Waveforms in different bands each get their own scale, and those that share a band a common one.
        for m in range(waveforms):
            scale = 1 / max(_sum(spectra[m], squares, level), _LEAST_KEPT)
            for k in range(bins):
                scales[k] += scale * (spectra[m, k] + TINY) / shares[k]
        for k in range(bins):
            squares[k] *= scales[k]
            factors[k], scales[k] = np.sqrt(squares[k]), 1.0

        # A band is flat only roughly, so the noise of each output is measured where its waveform lies.
        output = matched = 0.0
        for m in range(waveforms):
            measured = _sum(gauges[m], squares, noise[r]) / (_sum(gauges[m], squares, level) + TINY)
            output = max(output, measured * _sum(spectra[m], squares, level))
            matched = max(matched, _sum(spectra[m], factors, scales))
        unmatched = _sum(echoes[r], squares, scales) - matched * _sum(echoes[r], factors, scales)
        energies[0, channels[r]] = max(bins * output - _sum(noise[r], squares, scales), 0.0)
        energies[1, channels[r]] = min(
            _EXCUSED_OF_ECHO * max(unmatched, 0.0), _EXCUSED_OF_NOISE * bins * output
        )


@allocating_kernel
def _sum(first: Floats, second: Floats, third: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k] * third[k]
    return total
