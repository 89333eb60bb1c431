"""Kernels for Theorem 2 at arbitrary points. Axes are (point p, receiver n, transmitter m, basis a).

`ranks` is a tuple as long as the basis. Its length is part of its type, so the loops over the basis are
compiled for that length and unrolled.
"""

import numpy as np

from jodest.compiled import finite_kernel, inlined, step
from jodest.core import Array, Floats
from jodest.radar.vector_math import unknown_noise_term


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
    (points, receivers, transmitters), rank = first.shape, len(ranks)
    phases = coefficients.shape[2] - 1
    for p in range(points):
        for n in range(receivers):
            for m in range(transmitters):
                whole = np.ceil(delays[p, n, m])
                fraction = whole - delays[p, n, m]
                lag = whole - leads[m] - first_lag[n, m]
                gain = gains[p, n, m] if 0 <= lag < lags else 0.0
                first[p, n, m] = first_lag[n, m] + int(min(max(lag, 0.0), lags - 1.0))
                variant = int(fraction >= last_fractions[m])
                phase = min(int(fraction * phases), phases - 1)
                above = gain * (fraction * phases - phase)
                for a in range(rank):
                    low, high = coefficients[m, variant, phase, a], coefficients[m, variant, phase + 1, a]
                    weights[p, n, m, a] = _scaled(low, gain - above) + _scaled(high, above)


@finite_kernel
def gram(
    ranks: tuple[int, ...],
    first: Array,
    weights: Array,
    lengths: Array,
    frame_samples: int,
    planes: Array,
    cross: Array,
    cross_index: Array,
    first_lag: Array,
    leak: Array,
    pulses: Array,
    leaked: Array,
    result: Array,
) -> None:
    """The lower triangle of Q_n = AᴴA − (UᴴA)ᴴ(UᴴA)."""
    (points, receivers, transmitters), rank = first.shape, len(ranks)
    removed = leak.shape[-1]
    for p in range(points):
        for n in range(receivers):
            any_cut = False
            for m in range(transmitters):
                any_cut |= first[p, n, m] < 0 or first[p, n, m] + lengths[m] > frame_samples
            for m in range(transmitters):
                start = first[p, n, m]
                lag = start - first_lag[n, m]
                if any_cut:
                    _synthesise(planes[m], weights[p, n, m], lengths[m], pulses[m])
                for r in range(removed):
                    total = 0j
                    for a in range(rank):
                        total += weights[p, n, m, a] * leak[n, m, lag, a, r]
                    leaked[m, r] = total

                for other in range(m + 1):
                    other_start = first[p, n, other]
                    begin = max(start, other_start)
                    end = min(start + lengths[m], other_start + lengths[other])
                    row = start - other_start - cross_index[m, other, 1]
                    is_whole = begin >= 0 and end <= frame_samples
                    total = 0j
                    if is_whole and other == m:  # The basis is orthonormal.
                        for a in range(rank):
                            total += _power(weights[p, n, m, a])
                    elif is_whole and begin < end and 0 <= row < cross_index[m, other, 2]:
                        row += cross_index[m, other, 0]
                        for a in range(rank):
                            inner = 0j
                            for b in range(rank):
                                inner += cross[row, a, b] * weights[p, n, other, b]
                            total += weights[p, n, m, a].conjugate() * inner
                    elif max(begin, 0) < min(end, frame_samples):  # Cut by the frame: sum what is left.
                        begin, count = max(begin, 0), min(end, frame_samples) - max(begin, 0)
                        total = _overlap(pulses, m, begin - start, other, begin - other_start, count)
                    for r in range(removed):
                        total -= leaked[m, r].conjugate() * leaked[other, r]
                    result[p, n, m, other] = total


@finite_kernel
def log_ratios(
    ranks: tuple[int, ...],
    outputs: Array,
    first_lag: Array,
    first: Array,
    weights: Array,
    gram: Array,
    energies: Floats,
    degrees: Floats,
    work: Array,
    reals: Floats,
    scores: Floats,
    shares: Floats,
) -> None:
    """log L(X|θ) = Σ_n Rᴴ(Q+I)⁻¹R − log|Q+I|, averaged over the energies. See `Likelihood.score`."""
    (points, receivers, transmitters), rank = first.shape, len(ranks)
    matched, lower, solved = work[:receivers], work[receivers:-2], work[-1]
    pivots, explained = reals[0], reals[1]
    for p in range(points):
        for n in range(receivers):
            for m in range(transmitters):
                lag, total = first[p, n, m] - first_lag[n, m], 0j
                for a in range(rank):
                    total += weights[p, n, m, a].conjugate() * outputs[n, m, a, lag]
                matched[n, m] = total

        peak, total_ratio = -1e300, 0.0
        for energy in energies:
            log_ratio, determinant = 0.0, 1.0
            for n in range(receivers):
                # E·Q + I = L·D·Lᴴ, and y = L⁻¹R; then the quadratic form is E·Σ|y|²/D.
                quadratic = 0.0
                for m in range(transmitters):
                    pivot, y = 1 + energy * gram[p, n, m, m].real, matched[n, m]
                    for j in range(m):
                        entry = _scaled(gram[p, n, m, j], energy)
                        for k in range(j):
                            entry -= _scaled(lower[m, k] * lower[j, k].conjugate(), pivots[k])
                        lower[m, j] = _scaled(entry, 1 / pivots[j])
                        pivot -= _power(entry) / pivots[j]
                        y -= lower[m, j] * solved[j]
                    pivots[m], solved[m] = max(pivot, 1.0), y
                    quadratic += energy * _power(y) / pivots[m]
                    determinant *= pivots[m]
                    if determinant > 1e200:
                        log_ratio, determinant = log_ratio - np.log(determinant), 1.0
                explained[n] = quadratic
                log_ratio += unknown_noise_term(quadratic, degrees[n]) if degrees[n] > 0 else quadratic
            log_ratio -= np.log(determinant)
            if log_ratio > peak:
                total_ratio = 1 + (
                    total_ratio * np.exp(max(peak - log_ratio, -700.0)) if total_ratio else 0.0
                )
                peak = log_ratio
                for n in range(receivers):
                    scores[p, 2 + n] = explained[n]
            else:
                total_ratio += np.exp(max(log_ratio - peak, -700.0))
        scores[p, 0] = peak + (np.log(total_ratio / len(energies)) if len(energies) > 1 else 0.0)
        scores[p, 1] = peak

        for n in range(receivers):
            slope = 1 / max(1 - scores[p, 2 + n] / degrees[n], 1e-7) if degrees[n] > 0 else 1.0
            for m in range(transmitters):
                own = energies[-1] * max(gram[p, n, m, m].real, 0.0)
                shares[p, n, m] = (slope * energies[-1] * _power(matched[n, m]) + own) / (1 + own)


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


@inlined
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)
