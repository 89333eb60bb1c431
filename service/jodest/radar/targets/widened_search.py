"""The search for a radar whose stated errors move an echo by much of its main lobe, or more.

Alone, a path has the likelihood ratio ℓ(τ) of Theorem 2 at the delay τ. With its delay's error integrated
out, that becomes ℓ convolved with the error's Gaussian, and

    L(X) = ∫ Π_paths (ℓ ∗ N(0, σ²))(τ(θ)) π(θ) dθ.

The convolved ℓ is smooth on the scale of σ, so a sum over a lattice of that step is the integral. The product
ignores that paths share their sites' errors and that their echoes overlap. The joint fit puts both back into
the posterior, and calibration makes α exact for the statistic as it is.
"""

import copy
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.special import gammainccinv

from jodest._fastmath import HUGE, TINY
from jodest._jit import finite_kernel
from jodest.core import Array, Caveat, Evidence, Floats, Trials
from jodest.radar.integration.base import Cloud, Integrals, Posterior
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import Scene
from jodest.radar.simulation import add_echoes, complex_normal, noise
from jodest.radar.targets.lag_filter import LagFilter
from jodest.radar.targets.pulse_echoes import PulseEchoes

# The window is never narrower than the delay that loses this share of an echo's energy, which keeps the
# lattice small.
_LEAST_LOSS = 0.25
_MAX_TERMS = 3e7
_LEAST_CELLS_ACROSS = 16
_STRADDLE_LOSS = 0.04
_BINS_PER_STD = 1.5
_REACH_IN_STDS = 4.5
# Beyond this, log ℓ is scaled down until its exponential fits a double. Only certain targets reach it.
_LARGEST_LOG = 600.0
# Cells whose log L is this far below the greatest add nothing to any moment.
_NEGLIGIBLE = 40.0
_MAX_ENERGIES = 3
# Single precision cannot tell a smaller share of a frame's energy from none.
_LEAST_LEFT = 1e-6
# The arrays that one frame makes: for each of the filter's delays on each path, and for each cell.
_BYTES_PER_DELAY, _BYTES_PER_CELL = 64, 64

# The importance sampler's mixture: each component's share of the trials, and how far it aims beyond the
# noise, as a share of the way to what gives α in every cell. The first is untilted, which bounds the weights.
_COMPONENT_SHARES = np.array([0.1, 0.15, 0.25, 0.3, 0.2])
_COMPONENT_AIMS = np.array([0.0, 0.4, 0.8, 1.2, 1.7])
_POOL = 4096


def least_std_m(scene: Scene) -> float:
    """The narrowest window that the search gives a path."""
    return scene.tolerable_shift(_LEAST_LOSS) / scene.samples_per_metre


def widened_search(scene: Scene, front: FrontEnd, std_m: Floats) -> "WidenedSearch | None":
    """The search that allows each path at least this error. None where its lattice would be too large."""
    std_m = np.maximum(std_m, least_std_m(scene))
    return None if _cells_across(scene, std_m) is None else WidenedSearch(scene, front, std_m)


def _cells_across(scene: Scene, std_m: Floats) -> Array | None:
    sides = 2 * scene.region.half_extent
    counts = np.where(sides > 0, np.maximum(np.ceil(sides / std_m.min()), _LEAST_CELLS_ACROSS), 1)
    return None if counts.prod() * scene.paths > _MAX_TERMS else counts.astype(int)


class WidenedSearch:
    """Arrays over paths are flat here. A bin is a run of the filter's delays, which the convolution treats as
    one."""

    method: ClassVar[str] = "widened_delays"
    statistic_version: ClassVar[int] = 1

    def __init__(self, scene: Scene, front: FrontEnd, std_m: Floats) -> None:
        self.scene, self._front = scene, front
        phases = math.ceil(1 / (2 * scene.tolerable_shift(_STRADDLE_LOSS)))
        # Measured clocks may shift a path's whole window by as much again.
        margin = 2 * _REACH_IN_STDS * std_m.max() * scene.samples_per_metre
        span = scene.delay_range()
        self._filter = LagFilter(scene, np.min(span) - margin, np.max(span) + margin, phases)
        self._first_delays = np.tile(self._filter.first_delays, len(scene.receivers))
        self._tabulate_paths()
        self._allow(std_m)

    def narrowed(self, std_m: Floats) -> "WidenedSearch | None":
        """The search with the same filters for smaller errors. None where its lattice would be too large."""
        std_m = np.maximum(std_m, least_std_m(self.scene))
        if _cells_across(self.scene, std_m) is None:
            return None
        narrow = copy.copy(self)
        narrow._allow(std_m)
        return narrow

    def _allow(self, std_m: Floats) -> None:
        """Sets the lattice and the windows for these errors."""
        scene, self.std_m, counts = self.scene, std_m, _cells_across(self.scene, std_m)
        assert counts is not None
        self._cell = 2 * scene.region.half_extent / counts
        points = (np.indices(counts.tolist()).reshape(3, -1).T + 0.5) * self._cell - scene.region.half_extent
        self._points = np.asfortranarray(points[scene.region.contains(points)])
        self.cells = len(self._points)

        self._std = std_m.ravel() * scene.samples_per_metre
        self._per_bin = max(int(self._filter.phases * self._std.min() / _BINS_PER_STD), 1)
        self._bin_width = self._per_bin / self._filter.phases
        reach = math.ceil(_REACH_IN_STDS * self._std.max() / self._bin_width)
        self._steps = np.arange(-reach, reach + 1)
        window = np.exp(-0.5 * (self._steps * self._bin_width / self._std[:, None]) ** 2)
        self._window = window / window.sum(axis=1, keepdims=True)
        parts = np.array_split(self._points, math.ceil(self.cells / _POOL))
        bins = np.concatenate([self._bins_of(part) for part in parts]).T
        bins = bins.clip(-2 * reach - 1, self._energy.shape[-1] // self._per_bin + 2 * reach)
        self._first_bins = bins.min(axis=1)
        self._bins = np.ascontiguousarray(bins - self._first_bins[:, None], np.uint32)
        self._span = int(self._bins.max()) + 1
        self.work = 150 + 0.02 * self._weights.size + 1e-3 * self.cells * (10 + scene.paths)
        """Roughly the microseconds that one frame takes."""
        self.working_bytes = _BYTES_PER_DELAY * self._weights.size + _BYTES_PER_CELL * self.cells

    def integrate(
        self, frames: Array, shifts_m: Floats | None = None, narrow: "WidenedSearch | None" = None
    ) -> Integrals:
        """For whitened frames. The spare columns of the result hold each path's likeliest error at the peak.

        `shifts_m` is each path's mean error, where it was measured. A `narrowed` search may then place the
        target. The statistic stays this search's, for which α was calibrated.
        """
        integrals = Integrals(len(frames), len(self.scene.receivers), self.scene.paths)
        shifts = (
            np.zeros(self.scene.paths)
            if shifts_m is None
            else shifts_m.ravel() * self.scene.samples_per_metre
        )
        for b, frame in enumerate(frames):
            log_ratios, explained = self._path_log_ratios(frame)
            ratios, tempering = _tempered(log_ratios)
            search, (cloud, height, peak) = self, self._posterior(ratios, shifts)
            integrals.log_ratio[b], integrals.peak_log_ratio[b] = (
                cloud.log_ratio / tempering,
                height / tempering,
            )
            if narrow and cloud.log_ratio >= 0:
                search, (cloud, _, peak) = narrow, narrow._posterior(ratios, shifts)
            integrals.mean[b], integrals.covariance[b] = cloud.mean, cloud.covariance
            integrals.peak[b] = peak

            errors = integrals.rows[b, -self.scene.paths :]
            delays = (
                self.scene.delays(self.scene.path_lengths(integrals.peak[b])).ravel() - self._first_delays
            )
            phases = self._filter.phases
            _likeliest(
                log_ratios, explained, delays, shifts, search._std, phases, errors, integrals.explained[b]
            )
            errors /= self.scene.samples_per_metre
        return integrals

    def cloud(self, frame: Array) -> Cloud:
        """One whitened frame's posterior, for drawing."""
        return self._posterior(_tempered(self._path_log_ratios(frame)[0])[0], np.zeros(self.scene.paths))[0]

    def caveats(self) -> list[Caveat]:
        """Warnings about the definition."""
        return []

    def tail_trials(
        self,
        rng: np.random.Generator,
        count: int,
        alpha: float,
        echoes: PulseEchoes,
        score: Callable[[Whitened], Evidence],
    ) -> Trials:
        """Importance sampling by exponential tilting, as in `importance_sampling`, with the paths' delays
        drawn too.

        A trial draws θ and the delays τ, and adds echoes there. Its weight is p(θ, τ|X) f₀(X) / q(θ, τ, X).
        """
        scene, paths = self.scene, np.arange(self.scene.paths)
        lags = self._draw_lags(rng)
        inside = (lags >= 0) & (lags < self._energy.shape[-1])
        energy = self._energy[paths, lags * inside] * inside
        shrinkage = np.minimum(self._weights[0, paths, lags * inside] * energy, 1 - np.finfo(np.float32).eps)
        variances = 1 + _COMPONENT_AIMS * (gammainccinv(scene.paths, alpha / self.cells) / scene.paths - 1)
        tilts = ((1 - 1 / variances) / max(shrinkage.max(), 1e-12))[:, None, None]
        # Each component picks a point by E₀[ℓ^s], which favours places where echoes are cut.
        cumulants = (tilts * np.log1p(-shrinkage) - np.log1p(-tilts * shrinkage)).sum(axis=-1)
        chances = np.exp(cumulants - cumulants.max(axis=1, keepdims=True))
        chances *= (_COMPONENT_SHARES / chances.sum(axis=1))[:, None]
        component, pick = np.divmod(rng.choice(chances.size, count, p=chances.ravel()), _POOL)

        shape = count, *scene.offsets.shape
        added = (1 / (1 - tilts * shrinkage[pick]) - 1) / np.maximum(energy[pick], 1e-12)
        delays = (self._first_delays + lags[pick] / self._filter.phases).reshape(shape)
        frames = noise(scene, rng, count).astype(np.complex128)
        amplitudes = np.sqrt(added[component, np.arange(count)]).reshape(shape) * complex_normal(rng, shape)
        add_echoes(scene, frames, delays, amplitudes)
        ranges = ((delays - scene.offsets) / scene.samples_per_metre)[:, :, None, :, None]
        products = np.array([echoes.products(*trial) for trial in zip(frames, ranges, strict=True)])
        log_proposals = _gaussian_log_ratios(products, added.reshape(-1, *shape))
        with np.errstate(divide="ignore"):
            log_proposal = np.logaddexp.reduce(np.log(_POOL * chances[:, pick]) + log_proposals)

        whitened = self._front.whiten(self._front.as_recorded(rng, frames))
        evidence = score(whitened)
        log_ratios = [
            self._path_log_ratios(frame)[0][paths[seen], at[seen]].sum()
            for frame, at, seen in zip(whitened.frames, lags[pick], inside[pick], strict=True)
        ]
        return Trials.of(evidence, log_weight=log_ratios - evidence.log_likelihood_ratio - log_proposal)

    def _draw_lags(self, rng: np.random.Generator) -> Array:
        """A pool of each path's delay from the prior that `integrate` sums over, as indices of the filter's
        delays."""
        bins = self._bins[:, rng.integers(self.cells, size=_POOL)].T + self._first_bins
        bins += np.transpose([rng.choice(self._steps, _POOL, p=window) for window in self._window])
        return np.asarray(bins * self._per_bin + rng.integers(self._per_bin, size=bins.shape))

    def _tabulate_paths(self) -> None:
        """Q at each delay, and for a few energies E the terms E/(1 + EQ) and log(1 + EQ) of Theorem 2."""
        scene, delays = self.scene, self._filter.delays()
        energy = np.empty((len(scene.receivers), *delays.shape))
        for m, waveform in enumerate(scene.waveforms):
            first, fractions = waveform.place(delays[m])
            phases = self._filter.phases
            running = np.pad((np.abs(waveform.at(fractions[:phases])) ** 2).cumsum(axis=1), ((0, 0), (1, 0)))
            begin, end = (np.clip(edge - first, 0, waveform.length) for edge in (0, scene.frame_samples))
            phase = np.arange(len(first)) % phases
            energy[:, m] = running[phase, end] - running[phase, begin]
        for direction in self._front.interference.basis.swapaxes(0, 1):
            energy -= self._filter.power(direction)
        self._energy = np.maximum(energy, 0).reshape(scene.paths, -1)

        gains = scene.gains(np.broadcast_to(delays.T[:, None], (delays.shape[1], *scene.offsets.shape)))
        count = min(len(scene.energies), _MAX_ENERGIES)
        nodes = scene.energies[((np.arange(count) + 0.5) * len(scene.energies) / count).astype(int)]
        priors = nodes[:, None, None] * gains.reshape(len(gains), -1).T ** 2
        self._weights: Array = np.ascontiguousarray(priors / (1 + priors * self._energy), np.float32)
        self._log_determinants: Array = np.ascontiguousarray(np.log1p(priors * self._energy), np.float32)

    def _bins_of(self, points: Floats) -> Array:
        delays = self.scene.delays(self.scene.path_lengths(points)).reshape(len(points), -1)
        lags = (delays - self._first_delays) * self._filter.phases
        return np.asarray(np.floor((lags + 0.5) / self._per_bin).astype(np.int64))

    def _path_log_ratios(self, frame: Array) -> tuple[Floats, Floats]:
        """log ℓ at each of the filter's delays, and the energy that an echo there explains."""
        explained = self._weights * self._filter.power(frame).reshape(self.scene.paths, -1)
        terms: Array = explained
        if self._front.estimates_noise:
            degrees = self._front.degrees.repeat(len(self.scene.waveforms))[:, None].astype(np.float32)
            terms = -degrees * np.log1p(np.maximum(explained / -degrees, _LEAST_LEFT - 1))
        terms = terms - self._log_determinants
        log_ratios = terms[0] if len(terms) == 1 else np.logaddexp.reduce(terms) - math.log(len(terms))
        return log_ratios, explained[-1]

    def _posterior(self, ratios: Floats, shifts: Floats) -> tuple[Posterior, float, Floats]:
        """The posterior, the greatest log L(X|θ) and its θ, from ℓ and each path's mean error in samples."""
        first_bins = self._first_bins + self._steps[0] + np.rint(shifts / self._bin_width).astype(int)
        binned = np.empty(self._span + len(self._steps))
        tables, totals = np.zeros((len(ratios), self._span)), np.zeros(self.cells)
        _convolve(ratios, self._per_bin, first_bins, self._window, binned, tables)
        _sum_paths(np.log(tables + TINY), self._bins, totals)
        best = totals.argmax()
        points, heights = self._points, totals
        if totals[best] > _NEGLIGIBLE:
            kept = np.flatnonzero(totals > totals[best] - _NEGLIGIBLE)
            points, heights = points[kept], totals[kept]
        return Posterior(points, heights - math.log(self.cells), self._cell), totals[best], self._points[best]


def _tempered(log_ratios: Floats) -> tuple[Floats, float]:
    """ℓ, and the factor by which its logarithm was scaled down."""
    tempering = _LARGEST_LOG / max(float(log_ratios.max()), _LARGEST_LOG)
    return np.exp(np.multiply(log_ratios, tempering, dtype=np.float64)), tempering


def _gaussian_log_ratios(products: Array, variances: Floats) -> Floats:
    """Theorem 2 for each trial's `EchoModel.products`, with each component's variances of the amplitudes."""
    members, roots = variances.shape[-1], np.sqrt(variances)
    gram = np.eye(members) + roots[..., None] * products[..., :members, :members] * roots[..., None, :]
    matched = roots * products[..., :members, -1]
    explained = np.vecdot(matched, np.linalg.solve(gram, matched[..., None])[..., 0]).real
    return np.asarray((explained - np.linalg.slogdet(gram).logabsdet).sum(axis=-1))


@finite_kernel
def _convolve(
    ratios: Floats, per_bin: int, first_bins: Array, window: Floats, binned: Floats, tables: Floats
) -> None:
    """Adds to `tables` each path's ℓ, averaged in bins and convolved with its window. Beyond the frame, ℓ is
    1."""
    for path in range(len(ratios)):
        for i in range(len(binned)):
            first = (first_bins[path] + i) * per_bin
            begin, end = max(first, 0), min(first + per_bin, ratios.shape[1])
            total = float(per_bin - max(end - begin, 0))
            for lag in range(begin, end):
                total += ratios[path, lag]
            binned[i] = total / per_bin
        table = tables[path]
        for j in range(window.shape[1]):
            weight, shifted = window[path, j], binned[j:]
            for i in range(len(table)):
                table[i] += weight * shifted[i]


@finite_kernel
def _sum_paths(tables: Floats, bins: Array, totals: Floats) -> None:
    for path in range(len(tables)):
        table, row = tables[path], bins[path]
        for cell in range(len(totals)):
            totals[cell] += table[row[cell]]


@finite_kernel
def _likeliest(
    log_ratios: Floats,
    explained: Floats,
    delays: Floats,
    shifts: Floats,
    stds: Floats,
    phases: int,
    errors: Floats,
    by_receiver: Floats,
) -> None:
    """Each path's error of greatest posterior, in samples. Sums the energy explained there by receiver."""
    for path in range(len(delays)):
        centre, std = (delays[path] + shifts[path]) * phases, stds[path] * phases
        best, errors[path], energy = -HUGE, shifts[path], 0.0
        reach = _REACH_IN_STDS * std
        for lag in range(max(int(centre - reach), 0), min(int(centre + reach) + 1, log_ratios.shape[1])):
            height = log_ratios[path, lag] - 0.5 * ((lag - centre) / std) ** 2
            if height > best:
                best, errors[path], energy = height, lag / phases - delays[path], explained[path, lag]
        by_receiver[path * len(by_receiver) // len(delays)] += energy
