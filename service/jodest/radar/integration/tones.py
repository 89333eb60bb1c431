"""The integrator for tones: the exact sum over the pieces on which the likelihood is constant.

Everything that does not depend on the frame is tabulated once. A frame then takes one running sum for each
path, one small product for each distinct receiver term, and a sum over the pieces that could matter.
"""

from typing import NamedTuple

import numpy as np

from jodest._fastmath import LEAST_EXPONENT, LOWEST, exp, exp_bounded, unknown_noise_term
from jodest._jit import finite_kernel, inlined, step
from jodest.core import Array, Floats
from jodest.radar.integration.base import (
    COVARIANCE,
    EXPLAINED,
    LOG_RATIO,
    MEAN,
    PEAK,
    PEAK_LOG_RATIO,
    Cloud,
    Integrals,
    Integrator,
    central_range,
)
from jodest.radar.integration.tone_partition import Keys, Pieces, ToneWindows, find_pieces
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene
from jodest.radar.simd import (
    DOUBLES,
    SINGLES,
    Lanes,
    broadcast,
    doubled,
    lane,
    lane_numbers,
    largest,
    load,
    load_doubles,
    look_up,
    maximum,
    power,
    scratch,
    store,
    total,
    where,
)

TERM_BLOCK, PIECE_BLOCK = 64, 128
"""Terms and pieces are laid out in blocks of these sizes, each of which has one upper bound."""
# Beyond any of these, the table outgrows the processor's caches and the adaptive integrator is as quick.
_MAX_PIECES, _MAX_FACTOR_BYTES, _MAX_RUNNING_SUMS = 1_300_000, 128e6, 2**20
# A piece takes one path loss for each sample of delay. Paths this many samples long, times η, keep it to 2%.
_SAMPLES_PER_LOSS_EXPONENT = 50
# All the blocks that are skipped could together move L(X) or C_o by at most this share.
_SKIPPED_SHARE = 1e-3
# The picture's lattice has this many points along a side, and reaches this many deviations beyond a centroid.
_CLOUD_SIDE, _CLOUD_REACH = {2: 384, 3: 64}, 2.5
# A piece that the picture's lattice misses is drawn at a point of its own if it holds this share.
_VISIBLE_SHARE = 1e-3
# A fit to measured scenes, in microseconds: each frame, and each value of the table.
_FRAME_WORK, _VALUE_WORK = 30, 4e-4
# The rows of a block of shapes; a plane's stop before _Z. Raw moments are safe here: they are summed in
# double precision about the region's centre, and no piece is under 1e-6 of its width.
_PRIOR, _X, _Y, _XX, _XY, _YY, _Z, _XZ, _YZ, _ZZ, _MOMENT_COUNT = range(11)
_CENTROID, _PRODUCT = (_X, _Y, _Z), (_XX, _XY, _XZ, _XY, _YY, _YZ, _XZ, _YZ, _ZZ)
_VARIANCE = _PRODUCT[::4]


class _Tables(NamedTuple):
    """All that the kernel needs apart from the frames."""

    phasors: Array
    windows: Array
    term_windows: Array
    """[vector, m, lane]: each echo's window. One vector of terms lies together, to be streamed."""
    factors: Array
    """[energy, vector, :, lane]: each row of W as its real diagonal entry and then the real and imaginary
    parts of those before it. Last comes log|Q + I|."""
    degrees: Floats
    """Of each block's receiver where its noise is unknown, else 0."""
    spans: Array
    """[block, n]: the first block of terms that a block of pieces draws on, and the one after the last."""
    piece_terms: Array
    shapes: Array
    log_block_prior: Floats
    members: Floats
    diameter: float


def supports(scene: Scene, front: FrontEnd) -> bool:
    """Whether the likelihood is piecewise constant, and its running sums are few enough."""
    running_sums = scene.paths * scene.frame_samples * (1 + front.interference.basis.shape[1])
    shortest = (np.mean(scene.delay_range(), axis=0) - scene.offsets).min()
    steady = shortest >= _SAMPLES_PER_LOSS_EXPONENT * scene.path_loss_exponent
    return bool(scene.tones and steady and running_sums <= _MAX_RUNNING_SUMS)


def tone_table(scene: Scene, front: FrontEnd) -> "ToneTable | None":
    """None unless the table `supports` the scene and turns out small enough."""
    pieces = find_pieces(scene, _MAX_PIECES) if supports(scene, front) else None
    if pieces is None:
        return None
    windows, terms = ToneWindows(scene, front.interference), list[tuple[Array, Array]]()
    piece_windows = windows.of(scene.delays(scene.path_lengths(pieces.member)))
    term_bytes = 4 * (len(scene.waveforms) + 1) ** 2 * len(scene.energies)
    for n in range(len(scene.receivers)):
        terms.append(_distinct_rows(piece_windows[:, n]))
        if term_bytes * sum(len(rows) for rows, _ in terms) > _MAX_FACTOR_BYTES:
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
        self.cells = len(pieces.prior)

        rows = [_pad(distinct, TERM_BLOCK) for distinct, _ in terms]
        sizes = [len(padded) for padded in rows]
        term_windows = np.concatenate(rows)
        gram = np.concatenate([windows.gram(padded, n) for n, padded in enumerate(rows)])
        gains = windows.gains[term_windows]
        factors = np.array([_blocked(_factors(gram, gains, E), SINGLES) for E in scene.energies])

        piece_terms = np.stack([index for _, index in terms], axis=1) + np.cumsum([0, *sizes[:-1]])
        order = _pad(np.argsort(piece_terms[:, 0], kind="stable"), PIECE_BLOCK)
        (x, y, z), spread = pieces.centroid, pieces.spread
        height = [z, *spread[3:]] if scene.region.dimensions == 3 else []
        shapes = np.array([pieces.prior, x, y, *spread[:3], *height], np.float32).T[order]
        shapes[self.cells :, 0] = 0
        self._piece_terms = _blocked(piece_terms[order].astype(np.int32), PIECE_BLOCK)
        self._shapes = _blocked(shapes, PIECE_BLOCK)
        self._members, self._keys = pieces.member[order], pieces.key[order][: self.cells]
        blocks = self._piece_terms // TERM_BLOCK
        self._tables = _Tables(
            windows.phasors,
            windows.bounds,
            _blocked(term_windows.astype(np.int32), SINGLES),
            factors,
            np.repeat(front.unknown_noise_degrees, np.array(sizes) // TERM_BLOCK),
            np.stack([blocks.min(axis=2), blocks.max(axis=2) + 1], axis=2).astype(np.uint32),
            self._piece_terms,
            self._shapes,
            np.log(self._shapes[:, _PRIOR].sum(axis=1, dtype=np.float64)),
            self._members,
            scene.region.diameter,
        )
        running_bytes = 16 * scene.paths * (scene.frame_samples + 1)
        self.working_bytes = running_bytes + 8 * len(windows.bounds) + 2 * factors[:, :, -1].nbytes
        # A term counts as W's complex triangle and log|Q + I|, however they are stored: `work` sets the size
        # of a calibration's chunks, and so which trials a seed draws.
        tones = len(scene.waveforms)
        values = len(term_windows) * (tones * (tones + 1) + 1) + self._piece_terms.size
        self.work = _FRAME_WORK + _VALUE_WORK * (len(factors) * values)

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
            centre, reach = shapes[_CENTROID[axis]], _CLOUD_REACH * np.sqrt(shapes[_VARIANCE[axis]])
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
        missed = (hits == 0) & (mass > _VISIBLE_SHARE * mass.sum())
        shared = np.concatenate([(mass / np.maximum(hits, 1))[piece[known]], mass[missed]])
        return Cloud(
            np.vstack([points[known], self._members[: self.cells][missed]]), shared / shared.sum(), cell
        )

    def _run(self, frames: Array) -> tuple[Integrals, Array]:
        """The integrals, and the last frame's terms at each energy."""
        scene, tables = self.scene, self._tables
        energies, term_blocks = len(tables.factors), len(tables.degrees)
        integrals = Integrals(len(frames), len(scene.receivers))
        terms = np.empty((energies, term_blocks * TERM_BLOCK), np.float32)
        running = np.empty((scene.paths, scene.frame_samples + 1), np.complex128)
        outputs, bounds = np.empty(len(tables.windows), np.complex64), np.empty(len(tables.spans), np.float32)
        _integrate(
            tables, frames, running, outputs, terms, np.empty(term_blocks, np.float32), bounds, integrals.rows
        )
        return integrals, terms


def _factors(gram: Array, gains: Floats, energy: float) -> Array:
    """W = √E·C⁻¹·diag(gains), where CCᴴ = Q + I, and log|Q + I|; packed as the kernel reads them."""
    size = gram.shape[-1]
    cholesky = np.linalg.cholesky(energy * gram + np.eye(size))
    whitening = np.linalg.inv(cholesky) * (energy**0.5 * gains[:, None, :])
    parts = np.ascontiguousarray(whitening).view(np.float64)
    rows = [parts[:, i, [2 * i, *range(2 * i)]] for i in range(size)]
    log_determinant = 2 * np.log(np.diagonal(cholesky, axis1=1, axis2=2).real).sum(axis=1, keepdims=True)
    return np.hstack([*rows, log_determinant]).astype(np.float32)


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


@finite_kernel
def _integrate(
    tables: _Tables,
    frames: Array,
    running: Array,
    outputs: Array,
    terms: Array,
    tops: Array,
    bounds: Array,
    results: Floats,
) -> None:
    """Fills a row of `Integrals` for each frame. `sums` are the prior's moments, weighted by L(X|θ)·e^−peak.

    Starting from the best block of pieces, one is skipped when, even at its upper bound and a whole diameter
    away, all such blocks together could not move C_o or L(X) by `_SKIPPED_SHARE`.
    """
    (blocks, receivers, _), factors = tables.piece_terms.shape, tables.factors
    sums, matched = scratch(0.0, _MOMENT_COUNT), scratch(np.complex64(0), len(tables.phasors))
    log_ratios = scratch(np.float32(0), PIECE_BLOCK // SINGLES)
    for b in range(len(frames)):
        _correlate(tables.phasors, tables.windows, frames, b, running, outputs)
        peak, piece, energy = LOWEST, 0, 0
        for i in range(_MOMENT_COUNT):
            sums[i] = broadcast(0.0)
        for e in range(len(factors)):
            _receiver_terms(tables, e, outputs, matched, terms, tops)
            best, negligible = _block_bounds(tables.spans, tops, bounds), np.float64(LOWEST)
            for offset in range(best, best + blocks):
                block = offset - blocks if offset >= blocks else offset
                if bounds[block] + tables.log_block_prior[block] < negligible and bounds[block] <= peak:
                    continue
                top = _sum_terms(terms, e, tables.piece_terms, block, log_ratios)
                if top > peak:
                    rescale, peak, energy, piece = exp(np.float64(peak) - top), top, e, 0
                    for i in range(_MOMENT_COUNT):
                        sums[i] *= rescale
                    while lane(log_ratios[piece // SINGLES], piece % SINGLES) < top:
                        piece += 1
                    piece += block * PIECE_BLOCK
                elif top + tables.log_block_prior[block] < negligible:
                    continue
                scatter = _add_moments(log_ratios, peak, tables.shapes, block, sums)
                negligible = peak + np.log(_SKIPPED_SHARE / blocks * scatter / tables.diameter**2)

        mass = total(sums[_PRIOR])
        results[b, LOG_RATIO], results[b, PEAK_LOG_RATIO] = peak + np.log(mass / len(factors)), peak
        for i in range(3):
            results[b, MEAN + i] = total(sums[_CENTROID[i]]) / mass
            results[b, PEAK + i] = tables.members[piece, i]
        for i in range(9):
            outer = results[b, MEAN + i // 3] * results[b, MEAN + i % 3]
            results[b, COVARIANCE + i] = total(sums[_PRODUCT[i]]) / mass - outer
        for n in range(receivers):
            term = tables.piece_terms[piece // PIECE_BLOCK, n, piece % PIECE_BLOCK]
            free = tables.degrees[term // TERM_BLOCK]
            value = terms[energy, term] + factors[energy, term // SINGLES, -1, term % SINGLES]
            results[b, EXPLAINED + n] = free * (1 - exp(-value / free)) if free > 0 else value


@step
def running_correlation(phasor: Array, samples: Array, sums: Array) -> None:
    """sums[j] = Σ_{k<j} phasor[k]* samples[k], for j up to the number of samples."""
    sums[0] = so_far = 0j
    # Apart from the sum, the products vectorise.
    for k in range(len(samples)):
        sums[k + 1] = phasor[k].conjugate() * samples[k]
    # Taken in pairs, the sum has half as many additions that wait for one another.
    for pair in range(len(samples) // 2):
        first, second = sums[2 * pair + 1], sums[2 * pair + 2]
        sums[2 * pair + 1] = so_far + first
        sums[2 * pair + 2] = so_far = so_far + (first + second)
    if len(samples) % 2:
        sums[len(samples)] += so_far


@inlined
def _correlate(phasors: Array, windows: Array, frames: Array, b: int, running: Array, outputs: Array) -> None:
    """R = Σ_k s_m(k)* x_n[k] for each window (path, first, stop), as a difference of running sums."""
    transmitters = len(phasors)
    for path in range(len(running)):
        running_correlation(phasors[path % transmitters], frames[b, path // transmitters], running[path])
    for w in range(len(windows)):
        outputs[w] = running[windows[w, 0], windows[w, 2]] - running[windows[w, 0], windows[w, 1]]


@inlined
def _receiver_terms(
    tables: _Tables, e: int, outputs: Array, matched: Lanes, terms: Array, tops: Array
) -> None:
    """terms[e] = Rᴴ(Q+I)⁻¹R − log|Q+I| = ‖WR‖² − log|Q+I|, and each block's largest in `tops`."""
    transmitters, factors = len(tables.phasors), tables.factors
    for block in range(len(tops)):
        top, free = broadcast(LOWEST), tables.degrees[block]
        for first in range(block * TERM_BLOCK, (block + 1) * TERM_BLOCK, SINGLES):
            explained, vector, row = broadcast(np.float32(0)), first // SINGLES, 0
            for i in range(transmitters):
                matched[i] = output = look_up(outputs, 0, tables.term_windows, (vector, i, 0))
                whitened, row = load(factors, (e, vector, row, 0)) * output, row + 1
                for m in range(i):
                    weight = load(factors, (e, vector, row, 0)) + load(factors, (e, vector, row + 1, 0)) * 1j
                    whitened += weight * matched[m]
                    row += 2
                explained += power(whitened)
            if free > 0:
                store(terms, (e, first), explained)
                for i in range(first, first + SINGLES):
                    terms[e, np.uint64(i)] = unknown_noise_term(terms[e, np.uint64(i)], free)
                explained = load(terms, (e, first))
            explained -= load(factors, (e, vector, row, 0))
            store(terms, (e, first), explained)
            top = maximum(top, explained)
        tops[block] = largest(top)


@inlined
def _block_bounds(spans: Array, tops: Array, bounds: Array) -> int:
    """Bounds log L(X|θ) on each block of pieces by its receivers' largest terms. Returns the highest."""
    best, highest = 0, LOWEST
    for block in range(len(spans)):
        bound = np.float32(0)
        for n in range(spans.shape[1]):
            first, last = spans[block, n, 0], spans[block, n, 1] - np.uint32(1)
            top = max(tops[first], tops[last])
            if last > first + np.uint32(1):
                inner = broadcast(top)
                for start in range(np.int64(first) + 1, np.int64(last), SINGLES):
                    inner = where(
                        lane_numbers(inner) < last - start, maximum(inner, load(tops, start)), inner
                    )
                top = largest(inner)
            bound += top
        bounds[block] = bound
        if bound > highest:
            best, highest = block, bound
    return best


@inlined
def _sum_terms(terms: Array, e: int, piece_terms: Array, block: int, log_ratios: Lanes) -> np.float32:
    """log L(X|θ) on each piece of a block. Returns the largest."""
    top = broadcast(LOWEST)
    for i in range(PIECE_BLOCK // SINGLES):
        summed = broadcast(np.float32(0))
        for n in range(piece_terms.shape[1]):
            summed += look_up(terms, (e, 0), piece_terms, (block, n, i * SINGLES))
        log_ratios[i], top = summed, maximum(top, summed)
    return np.float32(largest(top))


@inlined
def _add_moments(log_ratios: Lanes, peak: np.float32, shapes: Array, block: int, sums: Lanes) -> float:
    """Adds a block's pieces to the sums. Returns L(X)·C_o·e^−peak so far."""
    mass, x, y, xx, xy, yy = sums[_PRIOR], sums[_X], sums[_Y], sums[_XX], sums[_XY], sums[_YY]
    for i in range(PIECE_BLOCK // SINGLES):
        ratios = exp_bounded(maximum(log_ratios[i] - peak, LEAST_EXPONENT))
        for half in range(2):
            p = i * SINGLES + half * DOUBLES
            weight = doubled(ratios, half) * load_doubles(shapes, (block, _PRIOR, p))
            at_x, at_y = load_doubles(shapes, (block, _X, p)), load_doubles(shapes, (block, _Y, p))
            mass, x, y = mass + weight, x + weight * at_x, y + weight * at_y
            xx += weight * (at_x * at_x + load_doubles(shapes, (block, _XX, p)))
            xy += weight * (at_x * at_y + load_doubles(shapes, (block, _XY, p)))
            yy += weight * (at_y * at_y + load_doubles(shapes, (block, _YY, p)))
            if shapes.shape[1] > _Z:
                at_z = load_doubles(shapes, (block, _Z, p))
                sums[_Z] += weight * at_z
                sums[_XZ] += weight * (at_z * at_x + load_doubles(shapes, (block, _XZ, p)))
                sums[_YZ] += weight * (at_z * at_y + load_doubles(shapes, (block, _YZ, p)))
                sums[_ZZ] += weight * (at_z * at_z + load_doubles(shapes, (block, _ZZ, p)))
    sums[_PRIOR], sums[_X], sums[_Y], sums[_XX], sums[_XY], sums[_YY] = mass, x, y, xx, xy, yy
    first_x, first_y, first_z = total(x), total(y), total(sums[_Z])
    first_moment = first_x * first_x + first_y * first_y + first_z * first_z
    return total(xx + yy + sums[_ZZ]) - first_moment / total(mass)  # type: ignore[no-any-return]
