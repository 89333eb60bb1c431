"""Theorem 2 at arbitrary points, for any waveform."""

from dataclasses import dataclass

import numpy as np

from jodest._fastmath import power, scaled, unknown_noise_term
from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.matched_filter import FilterBank, check_table_size
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene


@dataclass(frozen=True, slots=True)
class Echoes:
    """All that Theorem 2 needs to know of some points, apart from the frame. Axes: n, m, ..., point."""

    first: Array
    """The index of each echo's first sample."""
    weights: Array
    """The echo in the filters' basis, path loss included."""
    gram: Array
    """The lower triangle of Q_n, for E = 1."""


class Likelihood:
    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        self.scene, self._degrees = scene, front.unknown_noise_degrees
        self.bank = bank = FilterBank(scene, front.interference)
        self._ranks = (0,) * bank.rank
        self._planes = np.stack([bank.basis.real, bank.basis.imag], axis=2)
        self.sites = np.vstack([scene.transmitters, scene.receivers])
        self.last_fractions = np.array([waveform.last_fraction for waveform in scene.waveforms])
        self._cross, self._cross_index = _cross_correlations(scene, bank)
        self._cuts_echoes = bool(
            bank.first_lag.min() < 0
            or (bank.first_lag + scene.lengths).max() + bank.lags > scene.frame_samples
        )
        self.point_bytes = 8 * scene.paths * (1 + 2 * bank.rank + 2 * len(scene.waveforms))
        self.chunk = max(32, 2**19 // self.point_bytes)
        """How many points to take at once, so that their echoes stay in the cache."""

    def echoes(self, delays: Floats) -> Echoes:
        """`delays` has the shape (receivers, transmitters, points)."""
        scene, bank, ranks = self.scene, self.bank, self._ranks
        receivers, transmitters, points = delays.shape
        first = np.empty(delays.shape, np.int64)
        weights = np.empty((receivers, transmitters, bank.rank, points), np.complex128)
        gram = np.empty((receivers, transmitters, transmitters, points), np.complex128)
        gains = np.ascontiguousarray(scene.gains(delays.transpose(2, 0, 1)).transpose(1, 2, 0))
        place_echoes(
            ranks,
            delays,
            gains,
            scene.leads,
            self.last_fractions,
            bank.coefficients,
            bank.first_lag,
            bank.lags,
            first,
            weights,
        )
        whole_gram(ranks, first, weights, self._cross, self._cross_index, gram)
        if self._cuts_echoes:
            pulses = np.empty((transmitters, 2, bank.basis.shape[2]))
            mend_cut_echoes(first, weights, scene.lengths, scene.frame_samples, self._planes, pulses, gram)
        if bank.leak.size:
            leaked = np.empty((transmitters, bank.leak.shape[-1]), np.complex128)
            subtract_leaks(ranks, first, weights, bank.first_lag, bank.leak, leaked, gram)
        return Echoes(first, weights, gram)

    def echoes_at(self, points: Floats) -> Echoes:
        delays = self.scene.delays(self.scene.path_lengths(points))
        return self.echoes(np.ascontiguousarray(delays.transpose(1, 2, 0)))

    def gram(self, points: Floats) -> Array:
        parts = [self.echoes_at(points[i : i + self.chunk]).gram for i in range(0, len(points), self.chunk)]
        lower = np.concatenate([part.transpose(3, 0, 1, 2) for part in parts])
        return np.asarray(np.tril(lower) + np.tril(lower, -1).conj().swapaxes(-1, -2))

    def score(self, echoes: Echoes, outputs: Array) -> tuple[Floats, Floats]:
        """For each point: log L(X|θ), its largest value over the energies, and each receiver's explained
        energy there, as columns; and each echo's own share of log L, with the axes of `Echoes`."""
        receivers, transmitters, points = shape = echoes.first.shape
        matched, shares = np.empty(shape, np.complex128), np.empty(shape)
        scores = np.empty((2 + receivers, points))
        match(self._ranks, outputs, self.bank.first_lag, echoes.first, echoes.weights, matched)
        log_ratios(
            matched,
            echoes.gram,
            self.scene.energies,
            self._degrees,
            np.empty((transmitters, transmitters, points), np.complex128),
            np.empty((2 + receivers + transmitters, points)),
            scores,
            shares,
        )
        return scores.T, shares

    def coupling(self) -> float:
        """ρ: the most that one whole echo correlates with all the others together (Gershgorin's radius)."""
        coefficients = self.bank.coefficients[:, 0, ::64]
        worst = np.zeros(self._cross_index.shape[:2])
        for m, other in zip(*np.tril_indices(len(worst), -1), strict=True):
            row, _, count = self._cross_index[m, other]
            values = coefficients[m].conj() @ self._cross[row : row + count] @ coefficients[other].T
            worst[m, other] = worst[other, m] = np.abs(values).max(initial=0)
        return float(worst.sum(axis=1).max())


def _cross_correlations(scene: Scene, bank: FilterBank) -> tuple[Array, Array]:
    """Σ_j b_ma[j]* b_lb[j + shift] for each pair l < m, at the shifts that the geometry allows.

    The index holds each pair's first row in the table, its first shift, and how many there are.
    """
    transmitters = len(scene.waveforms)
    index = np.zeros((transmitters, transmitters, 3), np.int64)
    tables = [np.zeros((0, bank.rank, bank.rank), np.complex128)]
    spectra = np.fft.fft(bank.basis, 2 * bank.basis.shape[2])
    starts, rows = scene.offsets[0] - scene.leads, 0
    for m, other in zip(*np.tril_indices(transmitters, -1), strict=True):
        reach = (
            np.linalg.norm(scene.transmitters[m] - scene.transmitters[other]) * scene.samples_per_metre + 2
        )
        apart = starts[m] - starts[other]
        low, high = np.clip([apart - reach, apart + reach], 1 - scene.lengths[m], scene.lengths[other] - 1)
        shifts = np.arange(int(np.floor(low)), int(np.ceil(high)) + 1)
        index[m, other] = rows, shifts[0], len(shifts)
        rows += len(shifts)
        check_table_size(16 * rows * bank.rank**2)
        tables.append(
            np.fft.ifft(spectra[m, :, None].conj() * spectra[other])[..., shifts].transpose(2, 0, 1)
        )
    return np.ascontiguousarray(np.concatenate(tables)), index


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
