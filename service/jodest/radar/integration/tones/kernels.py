"""The per-frame work for tones: running sums, one term per receiver and delays, and the sum over pieces."""

import numpy as np

from jodest._fastmath import LOWEST, exp_negative, unknown_noise_term
from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats

TERM_BLOCK = 64
PIECE_BLOCK = 128
_SKIPPED_SHARE = 1e-3
# The rows of a block of shapes; a plane stops before _Z. The sums are the same moments weighted by
# L(X|θ)·e^−peak, and then the peak. Raw moments are safe here: they are in double precision about the
# region's centre, and no piece is under 1e-6 of its width.
_PRIOR, _X, _Y, _XX, _XY, _YY, _Z, _XZ, _YZ, _ZZ, _PEAK, _PEAK_PIECE, _PEAK_ENERGY, SUMS = range(14)
CENTROID, VARIANCE = (_X, _Y, _Z), (_XX, _YY, _ZZ)


@finite_kernel
def integrate(
    frames: Array,
    phasors: Array,
    windows: Array,
    term_windows: Array,
    factors: Array,
    degrees: Array,
    spans: Array,
    piece_terms: Array,
    shapes: Array,
    log_block_prior: Floats,
    members: Floats,
    diameter: float,
    scratch: Array,
    running: Array,
    outputs: Array,
    terms: Array,
    results: Floats,
) -> None:
    """One row of `results` a frame: log L, the mean, the covariance, the peak, its place, what it explains.

    `terms` is left holding the last frame's terms, for each energy.
    """
    energies, receivers = len(factors), piece_terms.shape[1]
    tops, ceilings, log_ratios = scratch[0], scratch[1], scratch[2]
    for b in range(len(frames)):
        row = results[b]
        sums = row[-SUMS:]
        sums[_PEAK] = LOWEST
        _correlate(frames[b], phasors, windows, running, outputs)
        for j in range(energies):
            _receiver_terms(outputs, term_windows, factors[j], degrees, scratch[3:], terms[j], tops)
            best = _block_ceilings(tops, spans, ceilings)
            _add_pieces(
                terms[j], piece_terms, shapes, log_block_prior, ceilings, best, diameter, j, log_ratios, sums
            )

        mass = sums[_PRIOR]
        x, y, z = sums[_X] / mass, sums[_Y] / mass, sums[_Z] / mass
        piece, j = int(sums[_PEAK_PIECE]), int(sums[_PEAK_ENERGY])
        xx, xy, yy = sums[_XX] / mass - x * x, sums[_XY] / mass - x * y, sums[_YY] / mass - y * y
        xz, yz, zz = sums[_XZ] / mass - x * z, sums[_YZ] / mass - y * z, sums[_ZZ] / mass - z * z
        log_ratio = sums[_PEAK] + np.log(mass / energies)
        for i, value in enumerate((log_ratio, x, y, z, xx, xy, xz, xy, yy, yz, xz, yz, zz, sums[_PEAK])):
            row[i] = value
        row[14], row[15], row[16] = members[piece, 0], members[piece, 1], members[piece, 2]
        for n in range(receivers):
            term = piece_terms[piece // PIECE_BLOCK, n, piece % PIECE_BLOCK]
            row[17 + n] = terms[j, term] + factors[j, term // TERM_BLOCK, -1, term % TERM_BLOCK]


@step
def _correlate(frame: Array, phasors: Array, windows: Array, running: Array, outputs: Array) -> None:
    """R = Σ_k s_m(k)* x_n[k] for each window (path, first, stop), as a difference of running sums."""
    transmitters, samples = phasors.shape
    for n in range(len(frame)):
        for m in range(transmitters):
            running[n * transmitters + m, 0] = total = 0j
            for k in range(samples):
                total += phasors[m, k].conjugate() * frame[n, k]
                running[n * transmitters + m, k + 1] = total
    for w in range(len(windows)):
        outputs[w] = running[windows[w, 0], windows[w, 2]] - running[windows[w, 0], windows[w, 1]]


@step
def _receiver_terms(
    outputs: Array,
    term_windows: Array,
    factors: Array,
    degrees: Array,
    work: Array,
    terms: Array,
    tops: Array,
) -> None:
    """terms = Rᴴ(Q+I)⁻¹R − log|Q+I| = ‖WR‖² − log|Q+I|, and each block's largest in `tops`.

    factors[block] holds W's lower triangle row by row, real and imaginary parts in turn, then log|Q+I|.
    """
    blocks, transmitters, _ = term_windows.shape
    for block in range(blocks):
        for m in range(transmitters):
            for t in range(TERM_BLOCK):
                output = outputs[term_windows[block, m, t]]
                work[2 * m + 2, t], work[2 * m + 3, t] = output.real, output.imag
        for t in range(TERM_BLOCK):
            terms[block * TERM_BLOCK + t] = 0
        row = 0
        for i in range(transmitters):
            for t in range(TERM_BLOCK):
                work[0, t], work[1, t] = 0, 0
            for m in range(i + 1):
                for t in range(TERM_BLOCK):
                    w_re, w_im = factors[block, row, t], factors[block, row + 1, t]
                    r_re, r_im = work[2 * m + 2, t], work[2 * m + 3, t]
                    work[0, t] += w_re * r_re - w_im * r_im
                    work[1, t] += w_re * r_im + w_im * r_re
                row += 2
            for t in range(TERM_BLOCK):
                terms[block * TERM_BLOCK + t] += work[0, t] * work[0, t] + work[1, t] * work[1, t]
        if degrees[block] > 0:
            for t in range(TERM_BLOCK):
                terms[block * TERM_BLOCK + t] = unknown_noise_term(
                    terms[block * TERM_BLOCK + t], degrees[block]
                )
        top = LOWEST
        for t in range(TERM_BLOCK):
            term = terms[block * TERM_BLOCK + t] - factors[block, row, t]
            terms[block * TERM_BLOCK + t] = term
            top = term if term > top else top
        tops[block] = top


@step
def _block_ceilings(tops: Array, spans: Array, ceilings: Array) -> int:
    """Bounds log L(X|θ) on each block of pieces by its receivers' largest terms. Returns the highest."""
    best = 0
    for block in range(len(spans)):
        ceiling = np.float32(0)
        for n in range(spans.shape[1]):
            top = LOWEST
            for other in range(spans[block, n, 0], spans[block, n, 1]):
                top = tops[other] if tops[other] > top else top
            ceiling += top
        ceilings[block] = ceiling
        if ceiling > ceilings[best]:
            best = block
    return best


@step
def _add_pieces(
    terms: Array,
    piece_terms: Array,
    shapes: Array,
    log_block_prior: Floats,
    ceilings: Array,
    best: int,
    diameter: float,
    energy: int,
    log_ratios: Array,
    sums: Floats,
) -> None:
    """Adds each piece's prior · L(X|θ) to the sums for L(X) and the posterior's moments.

    shapes[block] holds the prior, the centroid and the spread. Starting from the best block, one is skipped
    when, even at its ceiling and a whole diameter away, all such together could not move C_o or L by 0.1%.
    """
    blocks, receivers, _ = piece_terms.shape
    negligible = np.float64(LOWEST)
    for offset in range(blocks):
        block = (best + offset) % blocks
        if ceilings[block] + log_block_prior[block] < negligible and ceilings[block] <= sums[_PEAK]:
            continue
        for p in range(PIECE_BLOCK):
            log_ratios[p] = terms[piece_terms[block, 0, p]]
        for n in range(1, receivers):
            for p in range(PIECE_BLOCK):
                log_ratios[p] += terms[piece_terms[block, n, p]]
        top = LOWEST
        for p in range(PIECE_BLOCK):
            top = log_ratios[p] if log_ratios[p] > top else top
        if top > sums[_PEAK]:
            for p in range(PIECE_BLOCK - 1, -1, -1):
                if log_ratios[p] == top:
                    sums[_PEAK_PIECE] = block * PIECE_BLOCK + p
            rescale = np.exp(max(sums[_PEAK] - top, -500.0))
            for i in range(_PEAK):
                sums[i] *= rescale
            sums[_PEAK], sums[_PEAK_ENERGY] = top, energy
        elif top + log_block_prior[block] < negligible:
            continue

        peak = np.float32(sums[_PEAK])
        for p in range(PIECE_BLOCK):
            log_ratios[p] = exp_negative(log_ratios[p] - peak)
        _add_moments(log_ratios, shapes[block], sums)
        first_moment = sums[_X] * sums[_X] + sums[_Y] * sums[_Y] + sums[_Z] * sums[_Z]
        scatter = sums[_XX] + sums[_YY] + sums[_ZZ] - first_moment / sums[_PRIOR]
        negligible = sums[_PEAK] + np.log(_SKIPPED_SHARE / blocks * scatter / (diameter * diameter))


@step
def _add_moments(ratios: Array, shapes: Array, sums: Floats) -> None:
    mass = x = y = xx = xy = yy = 0.0
    for p in range(PIECE_BLOCK):
        weight = np.float64(ratios[p]) * shapes[_PRIOR, p]
        at_x, at_y = np.float64(shapes[_X, p]), np.float64(shapes[_Y, p])
        mass += weight
        x += weight * at_x
        y += weight * at_y
        xx += weight * (at_x * at_x + shapes[_XX, p])
        xy += weight * (at_x * at_y + shapes[_XY, p])
        yy += weight * (at_y * at_y + shapes[_YY, p])
    z = xz = yz = zz = 0.0
    for p in range(PIECE_BLOCK if len(shapes) > _Z else 0):
        weight, at_z = np.float64(ratios[p]) * shapes[_PRIOR, p], np.float64(shapes[_Z, p])
        z += weight * at_z
        xz += weight * (at_z * shapes[_X, p] + shapes[_XZ, p])
        yz += weight * (at_z * shapes[_Y, p] + shapes[_YZ, p])
        zz += weight * (at_z * at_z + shapes[_ZZ, p])
    for i, moment in enumerate((mass, x, y, xx, xy, yy, z, xz, yz, zz)):
        sums[i] += moment
