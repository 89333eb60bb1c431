"""Kernels that place echoes and form Q_n. Axes are (receiver n, transmitter m, basis a, point p).

`ranks` is a tuple as long as the basis. Its length is part of its type, so the loops over the basis are
compiled for that length and unrolled. Unsigned indices spare the check for negative ones.
"""

import numpy as np

from jodest.compiled import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.vector_math import power, scaled


@finite_kernel
def place_echoes(
    ranks: tuple[int, ...],
    delays: Floats,
    gains: Floats,
    leads: Array,
    last_fractions: Floats,
    coefficients: Array,
    first_lag: Array,
    lags: int,
    first: Array,
    weights: Array,
) -> None:
    """Each echo as a first sample and weights on the filters' basis. One that misses the frame weighs 0."""
    (receivers, transmitters, points), rank = first.shape, len(ranks)
    phases = coefficients.shape[2] - 1
    for n in range(receivers):
        for m in range(transmitters):
            earliest, lead, last_fraction = first_lag[n, m], leads[m], last_fractions[m]
            for p in range(points):
                whole = np.ceil(delays[n, m, p])
                fraction, lag = whole - delays[n, m, p], whole - (lead + earliest)
                inside = min(max(lag, 0.0), lags - 1.0)
                gain = gains[n, m, p] if lag == inside else 0.0
                first[n, m, p] = earliest + int(inside)
                variant, phase = np.uint32(fraction >= last_fraction), min(int(fraction * phases), phases - 1)
                above, low, high = gain * (fraction * phases - phase), np.uint32(phase), np.uint32(phase + 1)
                for a in range(rank):
                    below = scaled(coefficients[m, variant, low, a], gain - above)
                    weights[n, m, a, p] = below + scaled(coefficients[m, variant, high, a], above)


@finite_kernel
def whole_gram(
    ranks: tuple[int, ...], first: Array, weights: Array, cross: Array, cross_index: Array, gram: Array
) -> None:
    """The lower triangle of Q_n = AᴴA, as if the frame cut no echo."""
    (receivers, transmitters, points), rank = first.shape, len(ranks)
    for n in range(receivers):
        for m in range(transmitters):
            for p in range(points):
                energy = 0.0
                for a in range(rank):  # The basis is orthonormal.
                    energy += power(weights[n, m, a, p])
                gram[n, m, m, p] = energy
            for other in range(m):
                first_row, first_shift, shifts = cross_index[m, other]
                for p in range(points):
                    shift, total = first[n, m, p] - first[n, other, p] - first_shift, 0j
                    if 0 <= shift < shifts:
                        row = np.uint64(first_row + shift)
                        for a in range(rank):
                            inner = 0j
                            for b in range(rank):
                                inner += cross[row, a, b] * weights[n, other, b, p]
                            total += weights[n, m, a, p].conjugate() * inner
                    gram[n, m, other, p] = total


@finite_kernel
def mend_cut_echoes(
    first: Array,
    weights: Array,
    lengths: Array,
    frame_samples: int,
    planes: Floats,
    pulses: Floats,
    gram: Array,
) -> None:
    """Where the frame cuts the overlap of two echoes, sums the samples that are left."""
    receivers, transmitters, points = first.shape
    for n in range(receivers):
        for p in range(points):
            any_cut = False
            for m in range(transmitters):
                any_cut |= first[n, m, p] < 0 or first[n, m, p] + lengths[m] > frame_samples
            for m in range(transmitters if any_cut else 0):
                start = first[n, m, p]
                _synthesise(planes[m], weights[n, m, :, p], lengths[m], pulses[m])
                for other in range(m + 1):
                    other_start = first[n, other, p]
                    begin = max(start, other_start)
                    end = min(start + lengths[m], other_start + lengths[other])
                    if begin < 0 or end > frame_samples:
                        begin, count = max(begin, 0), min(end, frame_samples) - max(begin, 0)
                        gram[n, m, other, p] = _overlap(
                            pulses, m, begin - start, other, begin - other_start, count
                        )


@finite_kernel
def subtract_leaks(
    ranks: tuple[int, ...],
    first: Array,
    weights: Array,
    first_lag: Array,
    leak: Array,
    leaked: Array,
    gram: Array,
) -> None:
    """Q_n = AᴴA − (UᴴA)ᴴ(UᴴA), where U spans what the front end projects out."""
    (receivers, transmitters, points), rank, removed = first.shape, len(ranks), leak.shape[-1]
    for n in range(receivers):
        for p in range(points):
            for m in range(transmitters):
                lag = np.uint64(first[n, m, p] - first_lag[n, m])
                for r in range(removed):
                    total = 0j
                    for a in range(rank):
                        total += weights[n, m, a, p] * leak[n, m, lag, a, r]
                    leaked[m, r] = total
                for other in range(m + 1):
                    total = 0j
                    for r in range(removed):
                        total += leaked[m, r].conjugate() * leaked[other, r]
                    gram[n, m, other, p] -= total


@step
def _synthesise(planes: Floats, weights: Array, length: int, pulse: Floats) -> None:
    """Σ_a weights[a]·b_a. Real and imaginary parts lie in separate rows, so that the loops vectorise."""
    for k in range(length):
        pulse[0, k], pulse[1, k] = 0, 0
    for a in range(len(weights)):
        w_re, w_im = weights[a].real, weights[a].imag
        for k in range(length):
            pulse[0, k] += w_re * planes[a, 0, k] - w_im * planes[a, 1, k]
        for k in range(length):
            pulse[1, k] += w_re * planes[a, 1, k] + w_im * planes[a, 0, k]


@step
def _overlap(pulses: Floats, m: int, offset: int, other: int, other_offset: int, count: int) -> complex:
    """Σ_k pulse_m[offset + k]* · pulse_other[other_offset + k]."""
    a_re, a_im = pulses[m, 0, offset:], pulses[m, 1, offset:]
    b_re, b_im = pulses[other, 0, other_offset:], pulses[other, 1, other_offset:]
    real = imaginary = 0.0
    for k in range(count):
        real += a_re[k] * b_re[k] + a_im[k] * b_im[k]
        imaginary += a_re[k] * b_im[k] - a_im[k] * b_re[k]
    return complex(real, imaginary)
