"""The exact likelihood of a Swerling I target at given delays, for any waveform.

With the steering vectors of receiver n as the columns of A, Q = AᴴA and R = Aᴴx,

    log L(X|θ) = Σ_n Rᴴ(Q + I)⁻¹R − log|Q + I|.

This is Theorem 2 of Moustakides, Jajamovich, Tajer and Wang, "Joint Detection and Estimation: Optimum Tests
and Applications", IEEE Transactions on Information Theory 58(7), 2012. Each steering vector is a short sum of
the filter bank's basis vectors, so R and Q come from tables, with no sum over samples.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from jodest._fastmath import LEAST_UNEXPLAINED, exp, log, unknown_noise_term
from jodest._jit import allocating_kernel, finite_kernel, inlined, step
from jodest.core import Array, Floats
from jodest.radar.matched_filter import PHASES, FilterBank, check_table_size
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import LONGEST_DELAY, Scene
from jodest.radar.simd import (
    DOUBLES,
    Lanes,
    broadcast,
    ceil,
    conjugate,
    floor,
    gather,
    gather_block,
    lane,
    lane_numbers,
    largest,
    load,
    maximum,
    minimum,
    power,
    scratch,
    store,
    total,
    where,
)

# Partial correlations serve echoes that the frame cuts. These limit the table, and the FFTs that fill it.
_PARTIAL_TABLE_BYTES = 8e6
_PARTIAL_FFT_VALUES = 4e6
# Rounding to whole samples widens the range of shifts between two echoes by this much.
_SPARE_SHIFTS = 2
# The arrays of one call then stay in the processor's cache.
_CHUNK_VALUES = 2**15
# How many such arrays a call has, and how many values an integrator keeps for each point, generously.
_CHUNK_ARRAYS, _VALUES_PER_POINT = 12, 64
# No product of this many pivots overflows: the strongest echo that a definition allows has E·Q below 1e38.
_PIVOTS_PER_PRODUCT = 8
# A weight is interpolated between two nodes of its table.
_TWO_NODES = 0, 1
# 2⁶⁴ over the golden ratio, which spreads neighbouring keys evenly over a hash table (Fibonacci hashing).
_GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_NO_VALUES = np.empty((0, 0, 0))
_NO_STATISTICS = np.empty((0, 0, 0, 0), np.complex128)


class Scores(NamedTuple):
    """The likelihood at some points, which make the last axis."""

    log_ratio: Floats
    """log L(X|θ), averaged over the target's energies."""
    max_log_ratio: Floats
    """The same at the best of those energies."""
    explained: Floats
    """Rᴴ(Q + I)⁻¹R at that energy, for each receiver."""
    straddle_loss: Floats
    """How far log L may fall from a peak in the point's cell to the point."""

    @staticmethod
    def joined(parts: "list[Scores]") -> "Scores":
        """The scores of several sets of points, as one."""
        return Scores(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


class _Tables(NamedTuple):
    """All that the kernel needs apart from the frame. `FilterBank` describes the first five."""

    basis: Array
    coefficients: Array
    first_lag: Array
    projections: Array
    lags: int
    ranks: tuple[int, ...]
    """As long as the basis. A tuple's length is known to the compiler, which then unrolls the sums."""
    pulses: Floats
    """A row for each transmitter, with the columns named below."""
    frame_samples: int
    correlations: Array
    """[k, row, a, b] = Σ b_ma[j]* b_lb[j + shift] over j < k·stride, for transmitters l ≤ m. Row 0 is 0."""
    pair_rows: Array
    """[m, l] holds the pair's first row, its first shift, and how many shifts there are."""
    stride: int


_LENGTH, _LEAD, _LAST_FRACTION, _CURVATURE, _EDGE_ENERGY = range(5)


class Likelihood:
    """Theorem 2 for one scene. Arrays of delays have the shape (receivers, transmitters, points)."""

    def __init__(self, scene: Scene, front: FrontEnd, spare_lags: int = 1) -> None:
        self.scene, self._degrees = scene, front.unknown_noise_degrees
        self.bank = bank = FilterBank(scene, front.interference, spare_lags)
        pulses = [(w.length, w.lead, w.last_fraction, w.curvature, w.edge_energy) for w in scene.waveforms]
        self._tables = _Tables(
            bank.basis,
            bank.coefficients,
            bank.first_lag,
            bank.projections,
            bank.lags,
            (0,) * bank.rank,
            np.array(pulses, np.float64),
            scene.frame_samples,
            *_correlation_table(scene, bank),
        )
        self.chunk = DOUBLES * max(1, _CHUNK_VALUES // (DOUBLES * scene.paths * len(scene.energies)))
        """How many points to take at once."""
        # Less than a sample's delay only turns a tone's phase, which the unknown reflectivity absorbs.
        self._is_piecewise_constant = bool(scene.tones) and not scene.path_loss_exponent

    def working_bytes(self, points: int) -> int:
        """For one frame's outputs, one chunk's arrays, and the scores and posterior of so many points."""
        chunk = _CHUNK_ARRAYS * self.chunk * self.scene.paths * len(self.scene.energies)
        values = chunk + points * (_VALUES_PER_POINT + 2 * len(self._degrees))
        return int(self.bank.working_bytes + 8 * values)

    def delays_at(self, points: Floats) -> Floats:
        """The delays of points given as rows."""
        return np.ascontiguousarray(self.scene.delays(self.scene.path_lengths(points)).transpose(1, 2, 0))

    def score(self, outputs: Array, delays: Floats, swings: Floats = _NO_VALUES) -> Scores:
        """From the filter bank's outputs. `swings` say how far each delay moves within the point's cell."""
        receivers, _, points = delays.shape
        if not self._is_piecewise_constant:
            terms, strengths = self._terms(outputs, delays)
        else:
            distinct, index = _distinct_windows(delays, self._tables.pulses)
            terms, strengths = (_spread(each, index) for each in self._terms(outputs, distinct))
        rows = np.zeros((3 + receivers, points))
        scores = Scores(rows[0], rows[1], rows[3:], rows[2])
        _add_receivers(terms, self._degrees, scores.log_ratio, scores.max_log_ratio, scores.explained)
        if len(swings):
            _add_straddle_losses(self._tables.pulses, delays, swings, strengths, scores.straddle_loss)
        return scores

    def _terms(self, outputs: Array, delays: Floats) -> tuple[Floats, Floats]:
        """See `_receiver_terms`."""
        receivers, transmitters, points = delays.shape
        energies, products = self.scene.energies, -(-transmitters // _PIVOTS_PER_PRODUCT)
        terms = np.empty((len(energies), receivers, 1 + products, points))
        strengths, gains = np.empty((2, receivers, transmitters, points)), self._gains(delays)
        _receiver_terms(
            self._tables, outputs, delays, gains, energies, self._degrees, terms, strengths, _NO_STATISTICS
        )
        return terms, strengths

    def statistics(self, outputs: Array, delays: Floats) -> tuple[Array, Array]:
        """R and Q for E = 1, with the shapes (points, receivers, M) and (points, receivers, M, M)."""
        receivers, transmitters, points = delays.shape
        found = np.zeros((receivers, transmitters, transmitters + 1, points), np.complex128)
        nothing, gains, terms = np.empty(0), self._gains(delays), np.empty(_NO_STATISTICS.shape)
        _receiver_terms(self._tables, outputs, delays, gains, nothing, nothing, terms, terms, found)
        found = found.transpose(3, 0, 1, 2)
        return found[..., -1], found[..., :-1]

    def gram(self, points: Floats) -> Array:
        """Q at points given as rows."""
        bank = self.bank
        silence = np.zeros((*bank.first_lag.shape, bank.rank, bank.lags), np.complex64)
        return self.statistics(silence, self.delays_at(points))[1]

    def coupling(self) -> float:
        """ρ: the most that one whole echo correlates with all the others together (Gershgorin's radius)."""
        tables = self._tables
        quarters = self.bank.coefficients[:, 0, :: self.bank.coefficients.shape[2] // 4]
        worst = np.zeros(tables.pair_rows.shape[:2])
        for m, other in zip(*np.tril_indices(len(worst), -1), strict=True):
            row, _, count = tables.pair_rows[m, other]
            values = quarters[m].conj() @ tables.correlations[-1, row : row + count] @ quarters[other].T
            worst[m, other] = worst[other, m] = np.abs(values).max(initial=0)
        return float(worst.sum(axis=1).max())

    def _gains(self, delays: Floats) -> Floats:
        if not self.scene.path_loss_exponent:
            return _NO_VALUES
        return np.ascontiguousarray(self.scene.gains(delays.transpose(2, 0, 1)).transpose(1, 2, 0))


def _correlation_table(scene: Scene, bank: FilterBank) -> tuple[Array, Array, int]:
    """The last three fields of `_Tables`, over the shifts that the geometry allows."""
    transmitters, rank, longest = bank.basis.shape
    pair_rows, rows = np.zeros((transmitters, transmitters, 3), np.int64), 1
    starts, pairs = scene.offsets[0] - scene.leads, list(zip(*np.tril_indices(transmitters), strict=True))
    for m, other in pairs:
        baseline = np.linalg.norm(scene.transmitters[m] - scene.transmitters[other]) * scene.samples_per_metre
        ends = starts[m] - starts[other] + np.array([-1, 1]) * (baseline + _SPARE_SHIFTS) * (m != other)
        low, high = np.clip(ends, 1 - scene.lengths[m], scene.lengths[other] - 1)
        pair_rows[m, other] = rows, np.floor(low), np.ceil(high) - np.floor(low) + 1
        rows += pair_rows[m, other, 2]

    plane_bytes, size = 16 * rows * rank**2, scipy.fft.next_fast_len(2 * longest)
    check_table_size(plane_bytes)
    latest_end = (bank.first_lag + scene.lengths).max() + bank.lags
    is_cut = bank.first_lag.min() < 0 or latest_end > scene.frame_samples
    affordable = min(_PARTIAL_TABLE_BYTES / plane_bytes, _PARTIAL_FFT_VALUES / (len(pairs) * size * rank**2))
    stride = -(-longest // max(int(affordable), 1)) if is_cut else longest
    kept = np.arange(longest) < np.arange(stride, longest + stride, stride)[:, None, None]
    table, spectra = (
        np.zeros((1 + len(kept), rows, rank, rank), np.complex128),
        scipy.fft.fft(bank.basis, size),
    )
    for m, other in pairs:
        row, shift, count = pair_rows[m, other]
        partial = scipy.fft.fft(bank.basis[m] * kept, size).conj()
        correlations = scipy.fft.ifft(partial[:, :, None] * spectra[other])[..., shift + np.arange(count)]
        table[1:, row : row + count] = correlations.transpose(0, 3, 1, 2)
    return table, pair_rows, stride


@finite_kernel
def _receiver_terms(
    tables: _Tables,
    outputs: Array,
    delays: Floats,
    gains: Floats,
    energies: Floats,
    degrees: Floats,
    terms: Floats,
    strengths: Floats,
    statistics: Array,
) -> None:
    """terms[energy, n] takes Rᴴ(Q + I)⁻¹R, then the factors of |Q + I|; strengths[:, n, m] takes E·|R|² and
    E·Q at the greatest energy; statistics[n, m], if it has room, takes row m of Q and then R. Echoes are held
    as their first samples and their weights on the basis."""
    receivers, size, points = delays.shape
    rank, removed = len(tables.ranks), tables.projections.shape[4]
    first, pivots = scratch(0.0, size), scratch(0.0, size)
    weights, projected = scratch(0j, size * rank), scratch(0j, size * removed)
    matched, gram, lower = scratch(0j, size), scratch(0j, size * size), scratch(0j, size * size)
    block = scratch(0j, (rank + 1) * rank)
    for p in range(0, points, DOUBLES):
        for n in range(receivers):  # They share the shifts between echoes, whose rows then stay in the cache.
            for m in range(size):
                gain = load(gains, (n, m, p)) if len(gains) else broadcast(1.0)
                lag = _place_echo(tables, n, m, load(delays, (n, m, p)), gain, block, weights)
                first[m] = lag + tables.first_lag[n, m]
                output = broadcast(0j)
                for a in range(rank):
                    output += conjugate(weights[m * rank + a]) * gather(outputs, (n, m, a, 0), lag)
                matched[m] = output
                for r in range(removed):
                    output = broadcast(0j)
                    for a in range(rank):
                        entry = gather(tables.projections, (n, m, 0, a, r), lag * (rank * removed))
                        output += weights[m * rank + a] * entry
                    projected[m * removed + r] = output
                _gram_row(tables, m, first, weights, projected, block, gram)

            for m in range(size if len(statistics) else 0):
                store(statistics, (n, m, size, p), matched[m])
                for other in range(m + 1):
                    store(statistics, (n, other, m, p), conjugate(gram[m * size + other]))
                    store(statistics, (n, m, other, p), gram[m * size + other])

            explained = broadcast(0.0)
            for e in range(len(energies)):
                explained = _factorise_and_solve(size, energies[e], gram, matched, lower, pivots)
                store(terms, (e, n, 0, p), explained)
                for m in range(0, size, _PIVOTS_PER_PRODUCT):
                    product = pivots[m]
                    for other in range(m + 1, min(m + _PIVOTS_PER_PRODUCT, size)):
                        product *= pivots[other]
                    store(terms, (e, n, 1 + m // _PIVOTS_PER_PRODUCT, p), product)

            if len(energies):
                # Unknown noise makes log L steeper in the explained energy, by the inverse of this share.
                left = maximum(1 - explained * (1 / degrees[n] if degrees[n] > 0 else 0.0), LEAST_UNEXPLAINED)
                energy = energies[len(energies) - 1]
                for m in range(size):
                    store(strengths, (0, n, m, p), power(matched[m]) * (energy / left))
                    store(strengths, (1, n, m, p), energy * maximum(gram[m * size + m].real, 0.0))


@inlined
def _place_echo(
    tables: _Tables, n: int, m: int, delay: Lanes, gain: Lanes, block: Lanes, weights: Lanes
) -> Lanes:
    """Sets the echo's weights on the basis, and returns its lag. Beyond the filtered lags it weighs 0."""
    nodes, rank = PHASES + 1, len(tables.ranks)
    fraction, wanted = ceil(delay) - delay, ceil(delay) - (tables.pulses[m, _LEAD] + tables.first_lag[n, m])
    lag = minimum(maximum(wanted, 0.0), tables.lags - 1)
    whole = where(lag == wanted, gain, 0.0)
    node = minimum(floor(fraction * (nodes - 1)), nodes - 2)
    above = whole * (fraction * (nodes - 1) - node)
    offset = (node + where(fraction >= tables.pulses[m, _LAST_FRACTION], nodes, 0.0)) * rank
    gather_block(tables.coefficients, (m, 0, 0, 0), offset, _TWO_NODES, tables.ranks, block)
    for a in range(rank):
        weights[m * rank + a] = block[a] * (whole - above) + block[rank + a] * above
    return lag


@inlined
def _gram_row(
    tables: _Tables, m: int, first: Lanes, weights: Lanes, projected: Lanes, block: Lanes, gram: Lanes
) -> None:
    """Row m of Q = AᴴA − (UᴴA)ᴴ(UᴴA) up to the diagonal, where U spans what the front end projects out.

    Of echo m, the frame holds the samples from `start` to `stop`. Their correlation with another echo is the
    difference of two partial ones, each from the nearest plane of the table and the samples beyond that.
    """
    size, rank, (planes, rows) = len(tables.pulses), len(tables.ranks), tables.correlations.shape[:2]
    length, removed, stride = tables.pulses[m, _LENGTH], tables.projections.shape[4], tables.stride
    start = minimum(maximum(0.0 - first[m], 0.0), length)
    stop = maximum(tables.frame_samples - first[m], 0.0)
    cuts = 2 if largest(start) > 0 else 1 if largest(length - stop) > 0 else 0
    stop = where(stop < length, stop, (planes - 1) * stride)
    for other in range(m + 1):
        entry = broadcast(0j)
        if other == m and not cuts:  # The basis is orthonormal.
            for a in range(rank):
                entry += power(weights[m * rank + a])
        shift, place = first[m] - first[other], first[m] - first[other] - tables.pair_rows[m, other, 1]
        row = where(place < tables.pair_rows[m, other, 2], place + tables.pair_rows[m, other, 0], 0.0)
        row = where(place >= 0, row, 0.0)
        for side in range(max(cuts, other < m)):
            end = start if side else stop
            plane = floor(end * (1 / stride) + 0.5)
            partial, offset = broadcast(0j), (plane * rows + row) * (rank * rank)
            gather_block(tables.correlations, (0, 0, 0, 0), offset, tables.ranks, tables.ranks, block)
            for a in range(rank):
                inner = broadcast(0j)
                for b in range(rank):
                    inner += block[a * rank + b] * weights[other * rank + b]
                partial += conjugate(weights[m * rank + a]) * inner
            if cuts and stride > 1:
                partial += _correlate(tables.basis, weights, m, other, shift, plane * stride, end)
            entry += partial * (1 - 2 * side)
        for r in range(removed):
            entry -= conjugate(projected[m * removed + r]) * projected[other * removed + r]
        gram[m * size + other] = entry


@step
def _correlate(
    basis: Array, weights: Lanes, m: int, other: int, shift: Lanes, start: Lanes, stop: Lanes
) -> Lanes:
    """Σ echo_m[j]* · echo_other[j + shift] from `start` to `stop`, and negative if they run backwards."""
    _, rank, longest = basis.shape
    numbers, sums = lane_numbers(shift), broadcast(0j)
    low = maximum(minimum(start, stop), 0.0 - shift)
    high = minimum(maximum(start, stop), longest - maximum(shift, 0.0))
    for i in range(DOUBLES):
        moved, begin, end = int(lane(shift, i)), int(lane(low, i)), int(lane(high, i))
        if begin < end:
            products = broadcast(0j)
            for j in range(begin, end, DOUBLES):
                own = theirs = broadcast(0j)
                for a in range(rank):
                    own += lane(weights[m * rank + a], i) * load(basis, (m, a, j))
                    theirs += lane(weights[other * rank + a], i) * load(basis, (other, a, j + moved))
                products += where(numbers < end - j, conjugate(own) * theirs, 0j)
            sums = where(numbers == i, total(products), sums)
    return sums * where(stop < start, -1.0, 1.0)


@inlined
def _factorise_and_solve(
    size: int, energy: float, gram: Lanes, matched: Lanes, lower: Lanes, pivots: Lanes
) -> Lanes:
    """Factorises E·Q + I = L·D·Lᴴ and returns E·Σ|y|²/D for y = L⁻¹R. `pivots` takes D.

    `lower` takes L below its diagonal, y on it, and the conjugate of L·D above it.
    """
    explained = broadcast(0.0)
    for j in range(size):
        pivot, y = 1 + energy * gram[j * size + j].real, matched[j]
        for k in range(j):
            pivot -= (lower[j * size + k] * lower[k * size + j]).real
            y -= lower[j * size + k] * lower[k * size + k]
        pivots[j], lower[j * size + j] = maximum(pivot, 1.0), y  # Only rounding takes a pivot below 1.
        inverse = 1 / pivots[j]
        explained += energy * power(y) * inverse
        for m in range(j + 1, size):
            entry = energy * gram[m * size + j]
            for k in range(j):
                entry -= lower[m * size + k] * lower[k * size + j]
            lower[m * size + j], lower[j * size + m] = entry * inverse, conjugate(entry)
    return explained


@finite_kernel
def _add_straddle_losses(
    pulses: Floats, delays: Floats, swings: Floats, strengths: Floats, losses: Floats
) -> None:
    """What the paths may lose when their delays move by `swings`, given echo = E·|R|² and own = E·Q.

    The main lobe takes curvature·swing² of what stands above the noise. Each time that an edge of the pulse
    crosses a sample, it takes that sample's share of both terms of log L.
    """
    receivers, transmitters, points = delays.shape
    for n in range(receivers):
        for m in range(transmitters):
            last, curvature, edge = pulses[m, _LAST_FRACTION], pulses[m, _CURVATURE], pulses[m, _EDGE_ENERGY]
            for p in range(0, points, DOUBLES):
                start, swing = load(delays, (n, m, p)), load(swings, (n, m, p))
                echo, own, end = load(strengths, (0, n, m, p)), load(strengths, (1, n, m, p)), start + last
                crossings = ceil(start + swing) - ceil(start - swing) + ceil(end + swing) - ceil(end - swing)
                lobe = curvature * swing * swing * maximum(echo - own, 0.0)
                loss = minimum(lobe + edge * crossings * (echo + own), echo + own) / (1 + own)
                store(losses, p, load(losses, p) + loss)


@allocating_kernel
def _distinct_windows(delays: Floats, pulses: Floats) -> tuple[Floats, Array]:
    """At each receiver, one point's delays for each distinct set of samples that the echoes cover, and which
    of those sets each point has. Small cells share so many that most of a frame's terms are repeats."""
    (receivers, transmitters, points), most, bits = delays.shape, 0, 1
    while 1 << bits < 2 * points:
        bits += 1
    index, firsts = np.empty((receivers, points), np.uint32), np.zeros((receivers, points), np.uint32)
    keys, slots = np.empty(points, np.uint64), np.empty(1 << bits, np.int32)
    for n in range(receivers):
        keys[:], slots[:], count = 0, -1, 0
        for m in range(transmitters):
            for p in range(points):
                first = np.ceil(min(max(delays[n, m, p], -LONGEST_DELAY), LONGEST_DELAY))
                window = 2 * np.int64(first) + (first - delays[n, m, p] >= pulses[m, _LAST_FRACTION])
                keys[p] = (keys[p] + np.uint64(window)) * _GOLDEN_MULTIPLIER
        for p in range(points):
            slot = np.int64(keys[p] >> np.uint64(64 - bits))
            while slots[slot] >= 0 and keys[firsts[n, slots[slot]]] != keys[p]:
                slot = (slot + 1) & (len(slots) - 1)
            if slots[slot] < 0:
                slots[slot], firsts[n, count], count = count, p, count + 1
            index[n, p] = slots[slot]
        most = max(most, count)
    distinct = np.empty((receivers, transmitters, most))
    for n in range(receivers):
        for m in range(transmitters):
            for k in range(most):
                distinct[n, m, k] = delays[n, m, firsts[n, k]]
    return distinct, index


@allocating_kernel
def _spread(values: Floats, index: Array) -> Floats:
    """[a, n, b, p] = values[a, n, b, index[n, p]]."""
    outer, receivers, inner, _ = values.shape
    spread = np.empty((outer, receivers, inner, index.shape[1]))
    for a in range(outer):
        for n in range(receivers):
            for b in range(inner):
                for p in range(index.shape[1]):
                    spread[a, n, b, p] = values[a, n, b, index[n, p]]
    return spread


@finite_kernel
def _add_receivers(
    terms: Floats, degrees: Floats, log_ratio: Floats, peak: Floats, explained: Floats
) -> None:
    """Sums the receivers' terms at each energy, and averages L(X|θ) over the energies."""
    energies, receivers, columns, points = terms.shape
    for e in range(energies):
        summed = terms[e, 0, 1]  # Reuses the first receiver's row of factors.
        for n in range(receivers):
            for c in range(1, columns):
                factors, kept = terms[e, n, c], 1.0 if n or c > 1 else 0.0
                for p in range(points):
                    log_ratio[p] = kept * log_ratio[p] - log(factors[p])
            quadratic, free = terms[e, n, 0], degrees[n]
            for p in range(points):
                log_ratio[p] += unknown_noise_term(quadratic[p], free) if free > 0 else quadratic[p]
        for p in range(points):
            summed[p] = log_ratio[p]
    for p in range(points):
        best = 0
        for e in range(1, energies):
            best = e if terms[e, 0, 1, p] > terms[best, 0, 1, p] else best
        peak[p] = terms[best, 0, 1, p]
        for n in range(receivers):
            explained[n, p] = terms[best, n, 0, p]
        if energies > 1:
            mass = 0.0
            for e in range(energies):
                mass += exp(terms[e, 0, 1, p] - peak[p])
            log_ratio[p] = peak[p] + log(mass / energies)
