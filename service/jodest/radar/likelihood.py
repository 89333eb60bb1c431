"""Theorem 2 at arbitrary points, for any waveform."""

from dataclasses import dataclass

import numpy as np

from jodest.core import Array, Floats
from jodest.radar import gram_kernels, point_kernels
from jodest.radar.filters import FilterBank, check_table_size
from jodest.radar.frontend import FrontEnd
from jodest.radar.scene import Scene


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
        gram_kernels.place_echoes(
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
        gram_kernels.whole_gram(ranks, first, weights, self._cross, self._cross_index, gram)
        if self._cuts_echoes:
            pulses = np.empty((transmitters, 2, bank.basis.shape[2]))
            gram_kernels.mend_cut_echoes(
                first, weights, scene.lengths, scene.frame_samples, self._planes, pulses, gram
            )
        if bank.leak.size:
            leaked = np.empty((transmitters, bank.leak.shape[-1]), np.complex128)
            gram_kernels.subtract_leaks(ranks, first, weights, bank.first_lag, bank.leak, leaked, gram)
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
        point_kernels.match(self._ranks, outputs, self.bank.first_lag, echoes.first, echoes.weights, matched)
        point_kernels.log_ratios(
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
