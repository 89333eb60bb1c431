"""Kernels for Theorem 2 at arbitrary points. Axes and `ranks` are as in `gram_kernels`.

The loop over points is always the innermost, so that it vectorises.
"""

import numpy as np

from jodest.compiled import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.vector_math import power, scaled, unknown_noise_term


@finite_kernel
def match(
    ranks: tuple[int, ...], outputs: Array, first_lag: Array, first: Array, weights: Array, matched: Array
) -> None:
    """R = Aᴴx, from the filters' outputs."""
    (receivers, transmitters, points), rank = first.shape, len(ranks)
    for n in range(receivers):
        for m in range(transmitters):
            earliest = first_lag[n, m]
            for p in range(points):
                lag, total = np.uint64(first[n, m, p] - earliest), 0j
                for a in range(rank):
                    total += weights[n, m, a, p].conjugate() * outputs[n, m, a, lag]
                matched[n, m, p] = total


@finite_kernel
def log_ratios(
    matched: Array,
    gram: Array,
    energies: Floats,
    degrees: Floats,
    lower: Array,
    work: Floats,
    scores: Floats,
    shares: Floats,
) -> None:
    """log L(X|θ) = Σ_n Rᴴ(Q+I)⁻¹R − log|Q+I|, averaged over the energies. See `Likelihood.score`."""
    receivers, _, points = matched.shape
    log_ratio, determinant = work[0], work[1]
    explained, pivots = work[2 : 2 + receivers], work[2 + receivers :]
    total, peak = scores[0], scores[1]
    for index, energy in enumerate(energies):
        for p in range(points):
            log_ratio[p], determinant[p] = 0.0, 1.0
        for n in range(receivers):
            _factorise(gram[n], energy, lower, pivots)
            _solve(matched[n], energy, lower, pivots, explained[n])
            _add_receiver(explained[n], degrees[n], pivots, log_ratio, determinant)
        for p in range(points):
            value = log_ratio[p] - np.log(determinant[p])
            if index and value <= peak[p]:
                total[p] += np.exp(max(value - peak[p], -700.0))
                continue
            total[p] = 1 + (total[p] * np.exp(max(peak[p] - value, -700.0)) if index else 0.0)
            peak[p] = value
            for n in range(receivers):
                scores[2 + n, p] = explained[n, p]
    for p in range(points):
        total[p] = peak[p] + (np.log(total[p] / len(energies)) if len(energies) > 1 else 0.0)
    _own_shares(matched, gram, energies[-1], degrees, scores[2:], shares)


@step
def _factorise(gram: Array, energy: float, lower: Array, pivots: Floats) -> None:
    """E·Q + I = L·D·Lᴴ. `lower` takes L below its diagonal, and `pivots` D."""
    transmitters, _, points = gram.shape
    for m in range(transmitters):
        for p in range(points):
            pivots[m, p] = 1 + energy * gram[m, m, p].real
        for j in range(m):
            entry, given, pivot = lower[m, j], gram[m, j], pivots[m]
            for p in range(points):
                entry[p] = scaled(given[p], energy)
            for k in range(j):
                for p in range(points):
                    entry[p] -= scaled(lower[m, k, p] * lower[j, k, p].conjugate(), pivots[k, p])
            for p in range(points):
                value, inverse = entry[p], 1 / pivots[j, p]
                entry[p] = scaled(value, inverse)
                pivot[p] = max(pivot[p] - power(value) * inverse, 1.0)


@step
def _solve(matched: Array, energy: float, lower: Array, pivots: Floats, explained: Floats) -> None:
    """Rᴴ(Q+I)⁻¹R = E·Σ|y|²/D, where y = L⁻¹R. The diagonal of `lower` holds y."""
    transmitters, points = matched.shape
    for p in range(points):
        explained[p] = 0.0
    for m in range(transmitters):
        y = lower[m, m]
        for p in range(points):
            y[p] = matched[m, p]
        for j in range(m):
            for p in range(points):
                y[p] -= lower[m, j, p] * lower[j, j, p]
        for p in range(points):
            explained[p] += energy * power(y[p]) / pivots[m, p]


@step
def _add_receiver(
    explained: Floats, degrees: float, pivots: Floats, log_ratio: Floats, determinant: Floats
) -> None:
    """The log of the determinant is put off until the product nears overflow."""
    transmitters, points = pivots.shape
    for p in range(points):
        log_ratio[p] += unknown_noise_term(explained[p], degrees) if degrees > 0 else explained[p]
    for m in range(transmitters):
        largest = 1.0
        for p in range(points):
            determinant[p] *= pivots[m, p]
            largest = determinant[p] if determinant[p] > largest else largest
        for p in range(points if largest > 1e200 else 0):
            log_ratio[p], determinant[p] = log_ratio[p] - np.log(determinant[p]), 1.0


@step
def _own_shares(
    matched: Array, gram: Array, energy: float, degrees: Floats, explained: Floats, shares: Floats
) -> None:
    """(E·|R|² + E·Q)/(1 + E·Q) for each echo alone. Unknown noise makes the first term steeper."""
    receivers, transmitters, points = matched.shape
    for n in range(receivers):
        per_degree = 1 / degrees[n] if degrees[n] > 0 else 0.0
        for m in range(transmitters):
            for p in range(points):
                left = max(1 - explained[n, p] * per_degree, 1e-7)
                own = energy * max(gram[n, m, m, p].real, 0.0)
                shares[n, m, p] = (energy * power(matched[n, m, p]) + own * left) / ((1 + own) * left)
