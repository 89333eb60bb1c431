"""The integrator for tones: everything that does not depend on the frame, laid out for the kernels."""

import numpy as np

from jodest._fastmath import LOWEST, exp_negative, unknown_noise_term
from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.integration.base import (
    EXPLAINED,
    LOG_RATIO,
    MEAN,
    PEAK,
    PEAK_LOG_RATIO,
    Cloud,
    Integrals,
    Integrator,
)
from jodest.radar.integration.tone_partition import Keys, Pieces, ToneWindows, find_pieces
from jodest.radar.posterior_map import central_range
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene
from jodest.radar.waveforms import Chirp

_MAX_PIECES = 1_300_000
_MAX_FACTOR_BYTES = 128e6
_MAX_RUNNING_SUMS = 2**20
_CLOUD_SIDE = {2: 384, 3: 64}


def tone_table(scene: Scene, front: FrontEnd) -> "ToneTable | None":
    """None where the scene is not one of tones, or its table would be too large."""
    tones = all(isinstance(pulse, Chirp) and pulse.start == pulse.stop for pulse in scene.waveforms)
    running_sums = scene.paths * scene.frame_samples * (1 + front.interference.basis.shape[1])
    if not tones or running_sums > _MAX_RUNNING_SUMS:
        return None
    # A piece takes one path loss for each sample of delay, so that loss must change slowly.
    if (np.mean(scene.delay_range(), axis=0) - scene.offsets).min() < 50 * scene.path_loss_exponent:
        return None
    pieces = find_pieces(scene, _MAX_PIECES)
    if pieces is None:
        return None
    delays = scene.delays(scene.path_lengths(pieces.member))
    windows = ToneWindows(scene, front.interference)
    piece_windows = windows.of(delays)
    terms = [_distinct_rows(piece_windows[:, n]) for n in range(len(scene.receivers))]
    factor_values = (
        sum(len(rows) for rows, _ in terms) * (len(scene.waveforms) + 1) ** 2 * len(scene.energies)
    )
    if 4 * factor_values > _MAX_FACTOR_BYTES:
        return None
    return ToneTable(scene, front, windows, pieces, terms)


class ToneTable(Integrator):
    """Receiver n's term depends only on its M windows, so many pieces share it. Terms and pieces are both
    sorted by delay; a block of pieces then draws on a few neighbouring blocks of terms, which bound it."""

    method = "exact_pieces"

    def __init__(
        self,
        scene: Scene,
        front: FrontEnd,
        windows: ToneWindows,
        pieces: Pieces,
        terms: list[tuple[Array, Array]],
    ) -> None:
        self.scene, self._windows = scene, windows
        self.cells, self._diameter = len(pieces.prior), scene.region.diameter

        rows = [_pad(distinct, TERM_BLOCK) for distinct, _ in terms]
        sizes = [len(padded) for padded in rows]
        term_windows = np.concatenate(rows)
        gram = np.concatenate([windows.gram(padded, n) for n, padded in enumerate(rows)])
        gains = windows.gains[term_windows]
        self._factors = np.array([_blocked(_factors(gram, gains, E), TERM_BLOCK) for E in scene.energies])
        self._term_windows = _blocked(term_windows.astype(np.uint32), TERM_BLOCK)
        self._degrees = np.repeat(front.unknown_noise_degrees, np.array(sizes) // TERM_BLOCK)

        piece_terms = np.stack([index for _, index in terms], axis=1) + np.cumsum([0, *sizes[:-1]])
        order = _pad(np.argsort(piece_terms[:, 0], kind="stable"), PIECE_BLOCK)
        (x, y, z), spread = pieces.centroid, pieces.spread
        height = [z, *spread[3:]] if scene.region.dimensions == 3 else []
        shapes = np.array([pieces.prior, x, y, *spread[:3], *height], np.float32).T[order]
        shapes[self.cells :, 0] = 0
        self._piece_terms = _blocked(piece_terms[order].astype(np.uint32), PIECE_BLOCK)
        self._shapes = _blocked(shapes, PIECE_BLOCK)
        self._members, self._keys = pieces.member[order], pieces.key[order][: self.cells]
        self._log_block_prior = np.log(self._shapes[:, 0].sum(axis=1, dtype=np.float64))
        blocks = self._piece_terms // TERM_BLOCK
        self._spans = np.stack([blocks.min(axis=2), blocks.max(axis=2) + 1], axis=2)
        self.work = 30 + 4e-4 * (self._factors.size + len(scene.energies) * self._piece_terms.size)

    def integrate(self, frames: Array) -> Integrals:
        return self._run(frames)[0]

    def gram(self, points: Floats) -> Array:
        delays = self.scene.delays(self.scene.path_lengths(points))
        windows = self._windows.of(delays)
        gram = np.stack([self._windows.gram(windows[:, n], n) for n in range(windows.shape[1])], axis=1)
        # A window has neither the phase that the delay gives its tone, nor the exact path loss.
        turn = np.exp(-2j * np.pi * self._windows.frequencies * delays)
        factors = turn * self.scene.gains(delays) / self._windows.gains[windows]
        return np.asarray(factors.conj()[..., :, None] * gram * factors[..., None, :])

    def cloud(self, frame: Array) -> Cloud:
        """Pieces are long thin arcs, so the picture looks them up from a lattice over the likely ones."""
        _, terms = self._run(frame[None])
        by_energy = terms[:, self._piece_terms].sum(axis=2, dtype=np.float64).reshape(len(terms), -1)
        log_ratios = np.logaddexp.reduce(by_energy[:, : self.cells], axis=0)
        shapes = np.hstack(list(self._shapes))[:, : self.cells].astype(np.float64)
        prior, region = shapes[0], self.scene.region
        mass = prior * np.exp(log_ratios - log_ratios.max())
        axes, cell, side = [np.zeros(1)] * 3, np.zeros(3), _CLOUD_SIDE[region.dimensions]
        for axis in range(region.dimensions):
            centre, reach = shapes[CENTROID[axis]], 2.5 * np.sqrt(shapes[VARIANCE[axis]])
            low = max(central_range(centre - reach, mass)[0], -region.half_extent[axis])
            high = min(central_range(centre + reach, mass)[1], region.half_extent[axis])
            cell[axis] = (high - low) / side
            axes[axis] = low + (np.arange(side) + 0.5) * cell[axis]

        naming = Keys(self.scene)
        keys = np.concatenate([naming.along_row(axes[0], y, z) for z in axes[2] for y in axes[1]])
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        order = np.argsort(self._keys)
        piece = order.take(np.searchsorted(self._keys[order], keys), mode="clip")
        known = (self._keys[piece] == keys) & region.contains(points)
        # Each piece's mass is shared among the points that hit it; one that none hit keeps its own point.
        hits = np.bincount(piece[known], minlength=self.cells)
        missed = (hits == 0) & (mass > 1e-3 * mass.sum())
        shared = np.concatenate([(mass / np.maximum(hits, 1))[piece[known]], mass[missed]])
        return Cloud(
            np.vstack([points[known], self._members[: self.cells][missed]]), shared / shared.sum(), cell
        )

    def _run(self, frames: Array) -> tuple[Integrals, Array]:
        scene, windows = self.scene, self._windows
        energies, term_blocks = self._factors.shape[:2]
        integrals = Integrals(len(frames), len(scene.receivers), spare=SUMS)
        terms = np.empty((energies, term_blocks * TERM_BLOCK), np.float32)
        width = max(term_blocks, len(self._spans), PIECE_BLOCK)
        integrate(
            frames,
            windows.phasors,
            windows.bounds,
            self._term_windows,
            self._factors,
            self._degrees,
            self._spans,
            self._piece_terms,
            self._shapes,
            self._log_block_prior,
            self._members,
            self._diameter,
            np.empty((5 + 2 * len(scene.waveforms), width), np.float32),
            np.empty((scene.paths, scene.frame_samples + 1), np.complex128),
            np.empty(len(windows.bounds), np.complex64),
            terms,
            integrals.rows,
        )
        return integrals, terms


def _factors(gram: Array, gains: Floats, energy: float) -> Array:
    """W = √E·C⁻¹·diag(gains), where CCᴴ = Q + I, and log|Q + I|; packed as the kernel reads them."""
    size = gram.shape[-1]
    cholesky = np.linalg.cholesky(energy * gram + np.eye(size))
    whitening = (np.linalg.inv(cholesky) * (energy**0.5 * gains[:, None, :]))[:, *np.tril_indices(size)]
    log_determinant = 2 * np.log(np.diagonal(cholesky, axis1=1, axis2=2).real).sum(axis=1, keepdims=True)
    return np.hstack([np.ascontiguousarray(whitening).view(np.float64), log_determinant]).astype(np.float32)


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in lexical order, and which of them each row is. Far quicker than unique(axis=0)."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    index = np.empty(len(rows), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return ordered[is_new], index


def _pad(rows: Array, block: int) -> Array:
    return np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % block, axis=0)])


def _blocked(rows: Array, block: int) -> Array:
    """(items, fields) as (blocks, fields, block): each field is contiguous, so the kernels vectorise."""
    return np.ascontiguousarray(rows.reshape(-1, block, rows.shape[1]).swapaxes(1, 2))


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
        row[LOG_RATIO], row[PEAK_LOG_RATIO] = log_ratio, sums[_PEAK]
        for i, value in enumerate((x, y, z, xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            row[MEAN + i] = value
        for axis in range(3):
            row[PEAK + axis] = members[piece, axis]
        for n in range(receivers):
            term = piece_terms[piece // PIECE_BLOCK, n, piece % PIECE_BLOCK]
            quadratic, free = (
                terms[j, term] + factors[j, term // TERM_BLOCK, -1, term % TERM_BLOCK],
                degrees[term // TERM_BLOCK],
            )
            row[EXPLAINED + n] = free * (1 - np.exp(-quadratic / free)) if free > 0 else quadratic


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
