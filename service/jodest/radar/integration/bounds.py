"""Upper bounds on log L(X|θ) over whole cells, at a few nanoseconds each.

Taken alone, a path contributes |R|²/(1+Q) − log(1+Q), a function of its one delay. A cell spans a range of
each delay, so the sum over paths of the maxima over those ranges bounds it. Correlation between echoes can
add a share ρ of the first term to that, which `shortfall` accounts for.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from jodest._fastmath import unknown_noise_term
from jodest._jit import allocating_kernel, finite_kernel, inlined
from jodest.core import Array, Floats
from jodest.radar.integration.cells import Cells, Lattices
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
        path_scores(outputs, self._weights, self._constants, self._degrees, powers, work, tables)
        range_maxima(tables)
        return tables

    def shortfall(self, explained: Floats) -> Floats:
        """How far below log L a ceiling can be, at a peak that explains this much energy. Among the peaks
        that noise makes, the correlations have random signs and come to less than a cell's own slack."""
        return self._allowance * np.maximum(explained - self._noise_peak, 0)

    def of_children(self, cells: Cells, tables: Array) -> Array:
        """Shape (cells, children)."""
        level = self._lattices.levels[cells.depth]
        ceilings = np.empty((len(cells), len(level.child_shifts)), np.float32)
        child_ceilings(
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


OUTSIDE = np.float32(-1e35)
_BLOCK = 64
_Y, _Z, _NEAR, _FAR = range(_BLOCK, 5 * _BLOCK, _BLOCK)
_F, _U = np.float32, np.uint32


@finite_kernel
def path_scores(
    outputs: Array,
    weights: Array,
    constants: Array,
    degrees: Floats,
    powers: Array,
    work: Array,
    tables: Array,
) -> None:
    """tables[path, 0] = max over E of z·v/(1+v) − log(1+v), with z = |R|²/Q and v = E·Q.

    constants[n, m] holds 1/Q, the least and the greatest v, and log(1 + the least).
    """
    receivers, transmitters, _, per_sample, lags = constants.shape
    for n in range(receivers):
        most_explained = 0.0
        for m in range(transmitters):
            top = _F(0)
            for i in range(per_sample):
                for lag in range(lags):
                    work[0, lag], work[1, lag] = 0, 0
                for a in range(weights.shape[2]):
                    w_re, w_im, pairs = weights[m, i, a].real, weights[m, i, a].imag, outputs[n, m, a]
                    for lag in range(lags):
                        work[0, lag] += w_re * pairs[lag].real + w_im * pairs[lag].imag
                        work[1, lag] += w_re * pairs[lag].imag - w_im * pairs[lag].real
                inverse_energy = constants[n, m, 0, i]
                for lag in range(lags):
                    z = (work[0, lag] * work[0, lag] + work[1, lag] * work[1, lag]) * inverse_energy[lag]
                    powers[m, i, lag] = z
                    top = z if z > top else top
            most_explained += float(top)

        # With unknown noise the receiver's term is convex in what is explained, so its chord bounds it.
        slope = _F(1)
        if degrees[n] > 0 and most_explained > 1e-6:
            most_explained = min(most_explained, degrees[n])
            slope = _F(unknown_noise_term(most_explained, degrees[n]) / most_explained)
        for m in range(transmitters):
            scores = tables[n * transmitters + m, 0]
            for i in range(per_sample):
                least, greatest = constants[n, m, 1, i], constants[n, m, 2, i]
                for lag in range(lags):
                    z = slope * powers[m, i, lag]
                    work[0, lag] = z * least[lag] / (_F(1) + least[lag]) - constants[n, m, 3, i, lag]
                if greatest[0] > least[0] or greatest[lags // 2] > least[lags // 2]:
                    for lag in range(lags):
                        z = slope * powers[m, i, lag]
                        v = min(z - _F(1), greatest[lag])
                        if v > least[lag]:
                            work[0, lag] = z * v / (_F(1) + v) - np.log(_F(1) + v)
                for lag in range(lags):
                    scores[lag * per_sample + i] = work[0, lag]


@finite_kernel
def range_maxima(tables: Array) -> None:
    """Fills a sparse table: any range is the union of two runs of 2^k bins."""
    paths, levels, bins = tables.shape
    for path in range(paths):
        for k in range(1, levels):
            near, far, joined = tables[path, k - 1], tables[path, k - 1, 1 << (k - 1) :], tables[path, k]
            for i in range(bins - (1 << k) + 1):
                joined[i] = near[i] if near[i] > far[i] else far[i]


@allocating_kernel
def child_ceilings(
    index: Array,
    first_centre: Floats,
    size: Floats,
    child_shifts: Array,
    sites: Floats,
    bin_offsets: Floats,
    radius: float,
    tables: Array,
    ceilings: Array,
) -> None:
    """The ceiling of each child of each cell. Lengths are in bins, and shifts in half-widths of the cell.

    A path's length is convex in θ. So over a cell it is at least its tangent plane at the centre, and at
    most that plus h²/2r for each leg of length r. One plane serves all the cell's children.
    """
    transmitters = bin_offsets.shape[1]
    paths, levels, bins = tables.shape
    half_x, half_y, half_z = _F(size[0] / 2), _F(size[1] / 2), _F(size[2] / 2)
    reach = np.sqrt(half_x * half_x + half_y * half_y + half_z * half_z)
    corner = child_shifts[0]
    child_x, child_y, child_z = _F(1) - abs(corner[0]), _F(1) - abs(corner[1]), _F(1) - abs(corner[2])
    child_reach = np.sqrt((child_x * half_x) ** 2 + (child_y * half_y) ** 2 + (child_z * half_z) ** 2)
    outside = _F((radius + child_reach) ** 2)
    entries, last_bin = tables.reshape(paths, levels * bins), _F(bins - 1)
    # Rows of _BLOCK values in flat arrays: with constant offsets the compiler sees that they never overlap.
    centres = np.empty(3 * _BLOCK, np.float32)
    legs = np.empty((len(sites), 5 * _BLOCK), np.float32)
    planes = np.empty((paths, 5 * _BLOCK), np.float32)
    lookups, sums = np.empty(2 * _BLOCK, np.uint32), np.empty(_BLOCK, np.float32)
    for start in range(0, len(ceilings), _BLOCK):
        totals = ceilings[start : start + _BLOCK]
        count = len(totals)
        for axis in range(3):
            along, row = index[axis, start:], centres[axis * _BLOCK :]
            origin, step = first_centre[axis], size[axis]
            for i in range(count):
                row[i] = origin + along[i] * step

        for s in range(len(sites)):
            leg, site_x, site_y, site_z = legs[s], _F(sites[s, 0]), _F(sites[s, 1]), _F(sites[s, 2])
            for i in range(count):
                x, y, z = centres[i] - site_x, centres[_Y + i] - site_y, centres[_Z + i] - site_z
                distance = np.sqrt(x * x + y * y + z * z + _F(1e-12))
                inverse, rounding = _F(1) / distance, distance * _F(4e-7)
                leg[i] = x * inverse * half_x
                leg[_Y + i], leg[_Z + i] = y * inverse * half_y, z * inverse * half_z
                leg[_NEAR + i] = distance - rounding
                leg[_FAR + i] = distance + rounding + _least(_F(0.5) * reach * reach * inverse, _F(2) * reach)

        for path in range(paths):
            n, m = divmod(path, transmitters)
            plane, out, back, offset = planes[path], legs[m], legs[transmitters + n], _F(bin_offsets[n, m])
            for i in range(count):
                x, y, z = out[i] + back[i], out[_Y + i] + back[_Y + i], out[_Z + i] + back[_Z + i]
                swing = abs(x) * child_x + abs(y) * child_y + abs(z) * child_z
                plane[i], plane[_Y + i], plane[_Z + i] = x, y, z
                plane[_NEAR + i] = offset + out[_NEAR + i] + back[_NEAR + i] - swing
                plane[_FAR + i] = offset + out[_FAR + i] + back[_FAR + i] + swing

        for child in range(len(child_shifts)):
            shift = child_shifts[child]
            shift_x, shift_y, shift_z = shift[0], shift[1], shift[2]
            for i in range(count):
                x, y = centres[i] + shift_x * half_x, centres[_Y + i] + shift_y * half_y
                z = centres[_Z + i] + shift_z * half_z
                sums[i] = OUTSIDE if x * x + y * y + z * z > outside else _F(0)
            for path in range(paths):
                plane, table = planes[path], entries[path]
                # The two entries of the sparse table that together cover the child's range of delay.
                for i in range(count):
                    moved = plane[i] * shift_x + plane[_Y + i] * shift_y + plane[_Z + i] * shift_z
                    low = np.int32(_least(_greatest(plane[_NEAR + i] + moved, _F(0)), last_bin))
                    high = np.int32(_least(_greatest(plane[_FAR + i] + moved, _F(0)), last_bin))
                    k = _U(31 - leading_zeros(_U((high - low + 1) | 1)))
                    level, run = _U(k * _U(bins)), _U(_U(1) << (k & _U(31)))
                    lookups[i], lookups[_BLOCK + i] = level + _U(low), level + _U(high + 1) - run
                for i in range(count):
                    sums[i] += _greatest(table[lookups[i]], table[lookups[_BLOCK + i]])
            for i in range(count):
                totals[i, child] = sums[i]


@inlined
def _least(a: np.float32, b: np.float32) -> np.float32:
    return a if a < b else b


@inlined
def _greatest(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b
