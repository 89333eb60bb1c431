"""The integrator for tones: everything that does not depend on the frame, laid out for the kernels."""

import numpy as np

from jodest.core import Array, Floats
from jodest.radar.integration.base import Cloud, Integrals, Integrator
from jodest.radar.integration.tones import kernels
from jodest.radar.integration.tones.kernels import PIECE_BLOCK, TERM_BLOCK
from jodest.radar.integration.tones.pieces import Keys, Pieces, find_pieces
from jodest.radar.integration.tones.windows import ToneWindows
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
            centre, reach = shapes[kernels.CENTROID[axis]], 2.5 * np.sqrt(shapes[kernels.VARIANCE[axis]])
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
        integrals = Integrals(len(frames), len(scene.receivers), spare=kernels.SUMS)
        terms = np.empty((energies, term_blocks * TERM_BLOCK), np.float32)
        width = max(term_blocks, len(self._spans), PIECE_BLOCK)
        kernels.integrate(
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
