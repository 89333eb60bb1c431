"""Upper bounds on log L(X|θ) over whole cells, at a few nanoseconds each.

Taken alone, a path contributes |R|²/(1+Q) − log(1+Q), a function of its one delay. A cell spans a range of
each delay, so the sum over paths of the maxima over those ranges bounds it. Correlation between echoes can
add a share ρ of the first term to that, which `shortfall` accounts for.
"""

import math

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.integration.search import ceiling_kernels
from jodest.radar.integration.search.cells import Cells, Lattices
from jodest.radar.likelihood import Likelihood
from jodest.radar.matched_filter import check_table_size
from jodest.radar.preprocessing import FrontEnd

_LOSS_BETWEEN_BINS = 0.02
# Echoes that correlate more than this are each counted in full already, which errs on the high side.
_MAX_COUPLING = 0.5


class Ceilings:
    def __init__(self, likelihood: Likelihood, front: FrontEnd, lattices: Lattices) -> None:
        scene, bank = likelihood.scene, likelihood.bank
        self._lattices = lattices
        self._degrees = front.unknown_noise_degrees
        curvature = max(waveform.curvature for waveform in scene.waveforms)
        per_sample = max(1, math.ceil(math.sqrt(curvature / _LOSS_BETWEEN_BINS) / 2))
        self._bins_per_metre = per_sample * scene.samples_per_metre
        # Bin lag·per_sample + i holds the delays about first_lag + lead + lag − 1 + (i + ½)/per_sample.
        self._bin_offsets = per_sample * (scene.offsets - scene.leads - bank.first_lag + 1)
        self._sites = likelihood.sites * self._bins_per_metre
        self._radius = scene.region.radius * self._bins_per_metre
        # A child's range is at most the tangent plane's swing plus each leg's bend.
        widest = 4.01 * float(np.linalg.norm(lattices.levels[0].size)) * self._bins_per_metre + 4
        bins = bank.lags * per_sample
        self._shape = (scene.paths, int(math.log2(min(widest, bins))) + 1, bins)
        check_table_size(4 * (math.prod(self._shape) + 4 * scene.paths * bins))

        fractions = 1 - (np.arange(per_sample) + 0.5) / per_sample
        lag_delays = bank.first_lag + scene.leads + np.arange(bank.lags)[:, None, None]
        gains = scene.gains(lag_delays[:, None] - fractions[:, None, None]).transpose(2, 3, 1, 0)
        self._weights = np.empty((len(scene.waveforms), per_sample, bank.rank), np.complex64)
        seen = np.empty(gains.shape)
        for m, waveform in enumerate(scene.waveforms):
            pulses = waveform.at(fractions)
            self._weights[m] = weights = pulses @ bank.basis[m, :, : waveform.length].conj().T
            below = np.cumulative_sum(np.abs(pulses) ** 2, axis=1, include_initial=True)
            first = bank.first_lag[:, m, None] + np.arange(bank.lags)
            inside = [
                below[:, np.clip(edge - first, 0, waveform.length)] for edge in (0, scene.frame_samples)
            ]
            leaked = (np.abs(weights @ bank.leak[:, m]) ** 2).sum(axis=-1)
            seen[:, m] = (inside[1] - inside[0]).swapaxes(0, 1) - leaked.swapaxes(1, 2)

        self._allowance = 1 - (1 - min(likelihood.coupling(), _MAX_COUPLING)) * (1 - _LOSS_BETWEEN_BINS)
        self._noise_peak = scene.paths + 7 * math.sqrt(scene.paths)
        seen = np.maximum(seen, 1e-6)
        weakest, strongest = (energy * gains**2 * seen for energy in scene.energies[[0, -1]])
        constants = [1 / seen, weakest, strongest, np.log1p(weakest)]
        self._constants = np.stack(constants, axis=2).astype(np.float32, order="C")

    def tables(self, outputs: Array) -> Array:
        """For one frame: [path, k, bin] is the path's largest contribution in the 2^k bins from `bin` on."""
        tables = np.empty(self._shape, np.float32)
        powers = np.empty(self._constants[0, :, 0].shape, np.float32)
        work = np.empty((2, self._constants.shape[-1]), np.float32)
        ceiling_kernels.path_scores(
            outputs, self._weights, self._constants, self._degrees, powers, work, tables
        )
        ceiling_kernels.range_maxima(tables)
        return tables

    def shortfall(self, explained: Floats) -> Floats:
        """How far below log L a ceiling can be, at a peak that explains this much energy. Among the peaks
        that noise makes, the correlations have random signs and come to less than a cell's own slack."""
        return self._allowance * np.maximum(explained - self._noise_peak, 0)

    def of_children(self, cells: Cells, tables: Array) -> Array:
        """Shape (cells, children)."""
        level = self._lattices.levels[cells.depth]
        ceilings = np.empty((len(cells), len(level.child_shifts)), np.float32)
        ceiling_kernels.child_ceilings(
            cells.index,
            level.first_centre * self._bins_per_metre,
            level.size * self._bins_per_metre,
            level.child_shifts,
            self._sites,
            self._bin_offsets,
            self._radius,
            tables,
            ceilings,
        )
        return ceilings
