"""Kernels for the bounds that `ceilings` describes. Single precision throughout."""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from jodest.compiled import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.vector_math import unknown_noise_term

OUTSIDE = np.float32(-1e35)
_BLOCK = 128
_F = np.float32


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
                for lag in range(lags):
                    z = (work[0, lag] * work[0, lag] + work[1, lag] * work[1, lag]) * constants[
                        n, m, 0, i, lag
                    ]
                    powers[m, i, lag] = z
                    top = z if z > top else top
            most_explained += top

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


@finite_kernel
def cell_ceilings(
    index: Array,
    first_centre: Floats,
    size: Floats,
    sites: Floats,
    bins_per_metre: float,
    bin_offsets: Floats,
    radius: float,
    tables: Array,
    ceilings: Array,
) -> None:
    """A path's length is convex in θ, so over a cell it is at least its tangent plane's minimum, and at
    most that plane's maximum plus h²/2r for each leg of length r. Lengths are in bins."""
    receivers, transmitters = bin_offsets.shape
    bins = tables.shape[2]
    last_bin = _F(bins - 1)
    half_x, half_y, half_z = (
        size[0] / 2 * bins_per_metre,
        size[1] / 2 * bins_per_metre,
        size[2] / 2 * bins_per_metre,
    )
    reach = _F(np.sqrt(half_x**2 + half_y**2 + half_z**2))
    centres = np.empty((3, _BLOCK), np.float32)
    legs = np.empty((len(sites), 5, _BLOCK), np.float32)
    lookups = np.empty((2, _BLOCK), np.uint32)
    for start in range(0, len(ceilings), _BLOCK):
        totals = ceilings[start : start + _BLOCK]
        count = len(totals)
        for axis in range(3):
            origin, step, along = (
                first_centre[axis] * bins_per_metre,
                size[axis] * bins_per_metre,
                index[axis, start:],
            )
            for i in range(count):
                centres[axis, i] = origin + along[i] * step
        outside = (_F(radius * bins_per_metre) + reach) * (_F(radius * bins_per_metre) + reach)
        for i in range(count):
            x, y, z = centres[0, i], centres[1, i], centres[2, i]
            totals[i] = OUTSIDE if x * x + y * y + z * z > outside else _F(0)

        for s in range(len(sites)):
            site_x, site_y, site_z = sites[s, 0], sites[s, 1], sites[s, 2]
            site_x, site_y, site_z = site_x * bins_per_metre, site_y * bins_per_metre, site_z * bins_per_metre
            leg = legs[s]
            for i in range(count):
                x, y, z = centres[0, i] - _F(site_x), centres[1, i] - _F(site_y), centres[2, i] - _F(site_z)
                distance = np.sqrt(x * x + y * y + z * z + _F(1e-12))
                inverse = _F(1) / distance
                rounding = distance * _F(4e-7)
                leg[0, i] = distance - rounding
                leg[1, i] = distance + rounding + min(_F(0.5) * reach * reach * inverse, _F(2) * reach)
                leg[2, i], leg[3, i], leg[4, i] = (
                    x * inverse * _F(half_x),
                    y * inverse * _F(half_y),
                    z * inverse * _F(half_z),
                )

        for n in range(receivers):
            for m in range(transmitters):
                out, back, offset = legs[m], legs[transmitters + n], _F(bin_offsets[n, m])
                for i in range(count):
                    swing = (
                        abs(out[2, i] + back[2, i])
                        + abs(out[3, i] + back[3, i])
                        + abs(out[4, i] + back[4, i])
                    )
                    swing_up = min(
                        out[1, i] + back[1, i] + swing, out[0, i] + back[0, i] + _F(2) * reach + _F(1)
                    )
                    low = np.int32(min(max(offset + out[0, i] + back[0, i] - swing, _F(0)), last_bin))
                    high = np.int32(min(max(offset + swing_up, _F(0)), last_bin))
                    k = np.int32(31 - leading_zeros(np.int32(max(high - low, 0) + 1)))
                    lookups[0, i] = np.int32(k * np.int32(bins)) + low
                    lookups[1, i] = np.int32(k * np.int32(bins)) + max(
                        high + 1 - np.int32(np.int32(1) << k), 0
                    )
                table = tables[n * transmitters + m].ravel()
                for i in range(count):
                    first, second = table[lookups[0, i]], table[lookups[1, i]]
                    totals[i] += first if first > second else second
