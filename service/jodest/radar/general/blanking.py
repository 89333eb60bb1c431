"""Projects out the neighbourhood of an echo: the rest of a large target, or what subtracting a point leaves.

The neighbourhood is the product of three subspaces, in range, Doppler shift and direction. Each is spanned by
copies of the echo.
"""

import math

import numpy as np

from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.engine import Engine
from jodest.radar.general.scene import RESOLUTION_PHASE
from jodest.radar.general.signals import phasors

# A target's neighbourhood is spanned by copies of its echo, so many to a resolution cell and at least so many
# on each axis. This share of each copy's energy may be left out.
_COPIES_PER_CELL, _LEAST_COPIES, _MOST_COPIES, _UNSPANNED = 1.5, 9, 1025, 1e-5
# Errors in the elements' gains and phases of 10° or so scatter this share of an echo into other directions.
_ARRAY_LEAK = 0.03
# The parts of an extended target move at its own range rate, give or take this share of it and these
# resolution cells. A point's neighbourhood is this share of a cell.
_RATE_SHARE, _EXTENDED_CELLS, _POINT_CELLS = 0.5, 2.0, 0.5


def blank(
    engine: Engine,
    frame: Array,
    coordinates: Floats,
    energy: Floats,
    member: int,
    extent_m: float,
    extended: bool,
) -> None:
    """In place, for one echo of each group. `energy` is what was already subtracted of it."""
    scene, basis, arrays = engine.scene, engine.front.basis, engine.beams.arrays
    cycles = scene.cycles_per_metre[:, member, None]
    shifts_hz = cycles * coordinates[:, 1:2] if scene.moves else np.zeros((len(frame), 1))
    steps = _steps(extent_m * scene.phase_scales[:, member, 0].max() / RESOLUTION_PHASE)
    delays = scene.delay_offsets[:, member, None] + scene.samples_per_metre[:, member, None] * (
        coordinates[:, :1] + extent_m * steps
    )
    copies = np.empty((*delays.shape, scene.frame_samples), np.complex64)
    for kind, signal in enumerate(scene.distinct_signals):
        chosen = scene.kind[:, member] == kind
        copies[chosen] = signal.replicas(delays[chosen], shifts_hz[chosen], scene.frame_samples)
    within = _span(copies, scene.real_samples)[:, None]

    cells = np.full(shifts_hz.shape, _POINT_CELLS)
    if extended:
        cells = _RATE_SHARE * np.abs(shifts_hz) * scene.duration_s + _EXTENDED_CELLS
    nearby_hz = shifts_hz + (cells / scene.duration_s * _steps(cells.max()) if scene.moves else 0.0)
    across = phasors(-nearby_hz[..., None] * scene.pulse_times_s) * np.float32(scene.pulses**-0.5)
    if scene.cancel_stationary:
        across -= across.mean(axis=-1, keepdims=True)
    across = _span(across, scene.real_samples)[:, None]
    part = across.conj() @ frame @ within.conj().mT

    if scene.has_arrays:
        cosines, distances = coordinates[:, 1 + scene.moves : -1], coordinates[:, -1]
        reach = np.minimum(extent_m / (2 * distances), 1)[:, None]
        steps = _steps((reach * arrays.sharpness).max() / RESOLUTION_PHASE)
        turns = np.concatenate([np.outer(steps, axis) for axis in np.eye(cosines.shape[1])])[:, None]
        steering = phasors(-cycles * arrays.offsets(cosines + turns * reach, distances))
        steering *= scene.is_element / np.sqrt(scene.element_counts[:, None])
        array = _span(steering.swapaxes(0, 1), scene.real_samples)
        whole = part.reshape(*part.shape[:2], -1)
        near = array.mT @ (array.conj() @ whole)
        own, rest = ((np.abs(each) ** 2).sum(axis=(1, 2)) for each in (near, whole - near))
        is_leak = rest < _ARRAY_LEAK * (own + energy)
        part = np.where(is_leak[:, None, None], whole, near).reshape(part.shape)
    if basis.size:
        within = (within - within @ basis.conj().mT @ basis).astype(frame.dtype)
    frame -= across.mT @ (part @ within)


def _span(rows: Array, real: bool) -> Array:
    """Orthonormal rows that span each group's, which have unit energy at most. Zeros pad them."""
    rows = np.concatenate([rows.real, rows.imag], axis=1) if real else rows
    spanning = rows.astype(np.complex64, order="C")
    spanning = spanning[:, : max(_orthonormalise(spanning), 1)]
    return np.ascontiguousarray(spanning.real if real else spanning)


def _steps(cells: float) -> Floats:
    """From −1 to 1, for copies that reach so many resolution cells to each side."""
    half = min(max(math.ceil(_COPIES_PER_CELL * cells) + 2, _LEAST_COPIES // 2), _MOST_COPIES // 2)
    return np.arange(-half, half + 1) / half


@finite_kernel
def _orthonormalise(rows: Array) -> int:
    """Modified Gram–Schmidt with pivoting, in place for each group. Returns the greatest rank."""
    (groups, count, length), most = rows.shape, 0
    for g in range(groups):
        for k in range(count):
            pivot, largest = k, 0.0
            for i in range(k, count):
                energy = simd.broadcast(np.float32(0))
                for j in range(0, length, simd.SINGLES):
                    energy += simd.power(simd.load(rows, (g, i, j)))
                if simd.total(energy) > largest:
                    pivot, largest = i, simd.total(energy)
            scale = 1 / np.sqrt(largest) if largest > _UNSPANNED else 0.0
            for j in range(0, length, simd.SINGLES):
                chosen = simd.load(rows, (g, pivot, j))
                simd.store(rows, (g, pivot, j), simd.load(rows, (g, k, j)))
                simd.store(rows, (g, k, j), chosen * scale)
            if scale:
                most = max(most, k + 1)
                # Single precision leaves a faint pivot askew, so it is made orthogonal once more.
                for i in range(k):
                    _reject(rows[g, k], rows[g, i])
                for i in range(k + 1, count):
                    _reject(rows[g, i], rows[g, k])
    return most


@step
def _reject(row: Array, unit: Array) -> None:
    """Takes from `row` its part along `unit`."""
    products = simd.broadcast(np.complex64(0))
    for j in range(0, len(row), simd.SINGLES):
        products += simd.conjugate(simd.load(unit, j)) * simd.load(row, j)
    share = simd.total(products)
    for j in range(0, len(row), simd.SINGLES):
        simd.store(row, j, simd.load(row, j) - simd.load(unit, j) * share)
