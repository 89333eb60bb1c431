"""Theorem 2's likelihood from each path's delay, Doppler shift and gain.

For each group, with the matched-filter outputs R = AᴴPx and the Gram matrix Q = AᴴPA,

    log L(X|θ) = E·Rᴴ(I + E·Q)⁻¹R − log|I + E·Q|.

R is interpolated in the range–Doppler maps, and summed over the elements with their phases. A steering vector
is a product of a part across the pulses and a part within one, and so is the projection P. Q is therefore a
Dirichlet kernel times the waveforms' cross-ambiguity function, which is tabulated too.

A real sweep's echo overlaps its own image at the negative frequency, so R has the pseudo-variance E[R²] as
well. Whitening its real and imaginary parts gives the R of a complex frame.
"""

from typing import NamedTuple

import numpy as np

from jodest import _fastmath
from jodest._jit import finite_kernel, inlined, step
from jodest.core import Array, Floats
from jodest.radar import simd
from jodest.radar.general.range_doppler import TAPS, Correlator, Grid, interpolation_weights, most_shift_hz
from jodest.radar.general.scene import GeneralScene, Paths

# The delay at which the other waveform stands in a cross-ambiguity table: halfway through a sample.
_REFERENCE_DELAY = -0.5
# Tabulated parts of Q are good to this share. Adding as much to its diagonal keeps it positive.
_GRAM_ERROR = 2e-3
# The least share of a group's energy that counts as noise, since no echo is matched better than this.
_LEAST_UNEXPLAINED = 2e-3
# At 0 Hz an echo is its own image. The overlap is held below 1, so that whitening does not magnify errors.
_MOST_IMAGE = 0.9
# The Dirichlet kernel takes its limit where its denominator is less than this.
_ON_ALIAS = 1e-9
_NO_ENERGY = 1e-30

# The columns of `Tables.paths` and of `Tables.kinds`.
_BINS_PER_METRE, _BIN_OFFSET, _START, _CYCLES_PER_METRE = range(4)
_CENTRE, _MIDDLE, _SECONDS_PER_SAMPLE, _SWEEP_SECONDS = range(4)


class Scores(NamedTuple):
    """For n states."""

    log_ratio: Floats
    """log L(X|θ)."""
    score: Floats
    """The same at one energy and without the echoes' overlaps, which is what the search ranks by."""
    powers: Floats
    """Each path's |R|²/Q over the noise, with shape (n, paths)."""
    energies: Floats
    """Each path's Q, times its gain squared."""
    explained: Floats
    """The energy that the echoes account for in each group, with shape (n, G)."""


class Tables(NamedTuple):
    """What the kernel needs for every frame."""

    weights: Array
    parts: Array
    """Picks the real parts from a row of complex numbers, and the imaginary ones."""
    paths: Floats
    kind: Array
    kinds: Floats
    element_counts: Array
    by_delay: Floats
    """For each path and delay bin, the share of the echo that lies in the frame, and its gain."""
    leaks: Array
    """The maps of the vectors that are projected out of each pulse, on the coarse Doppler grid."""
    overlaps: Array
    """The cross-ambiguity of each two kinds of signal, on that grid."""
    overlap_start: float
    oversampling: float
    bins_per_hz: float
    coarse_bins_per_hz: float
    pulses: int
    interval_s: float
    cancels_stationary: bool
    real_sweep_samples: int
    """0 unless the frames are real sweeps."""
    shifts: int
    coarse_shifts: int
    energies: Floats
    search_energy: float
    degrees: Floats


class FrameLikelihood(NamedTuple):
    """The likelihood of one frame. It is for one thread, since it holds scratch space."""

    maps: Array
    """Each map as one row of real numbers; likewise the maps in `tables`."""
    tables: Tables
    places: Floats
    factors: Array
    systems: Array
    nodes: Floats

    def scores(self, paths: Paths) -> Scores:
        """For paths with one leading axis."""
        scores = self.empty_scores(len(paths.values))
        score(self, paths.values, scores)
        return scores

    def with_range_errors(self, errors_m: Floats) -> "FrameLikelihood":
        """The likelihood if each path were so much longer than its geometry says."""
        paths = self.tables.paths.copy()
        paths[:, _BIN_OFFSET] += paths[:, _BINS_PER_METRE] * errors_m.ravel()
        return self._replace(tables=self.tables._replace(paths=paths))

    def empty_scores(self, count: int) -> Scores:
        """Room for the kernel `score` to fill."""
        paths, groups = (count, len(self.maps)), (count, len(self.tables.degrees))
        return Scores(np.empty(count), np.empty(count), np.empty(paths), np.empty(paths), np.empty(groups))


class Likelihood:
    """`basis` holds what is projected out of every pulse, with shape (G, E, rank, samples). `degrees` are the
    complex dimensions left in each group where the noise power is unknown, and else 0."""

    def __init__(
        self, scene: GeneralScene, grid: Grid, basis: Array, degrees: Floats, search_energy: float
    ) -> None:
        self._scene = scene
        signals, kinds, samples = scene.distinct_signals, scene.kind.ravel(), scene.frame_samples
        self.in_frame = np.empty(grid.shape[:2])
        for kind, signal in enumerate(signals):
            delays = grid.delays[kinds == kind]
            self.in_frame[kinds == kind] = signal.energies(delays.ravel(), samples).reshape(delays.shape)

        # Within one pulse the Doppler shift is resolved far more coarsely than across the train.
        longest_s = max(signal.duration_s for signal in signals)
        span = np.array([_widest_overlap(scene, grid)])
        coarse = Grid.covering(-span, span, grid.oversampling, 2 * most_shift_hz(scene), longest_s)
        self._leaks = _leak_maps(
            scene, Grid(grid.oversampling, grid.starts, grid.width, coarse.step_hz, coarse.middle), basis
        )

        self._overlaps = _cross_ambiguities(scene, coarse)
        per_metre = scene.samples_per_metre.ravel() * grid.oversampling
        offsets = scene.delay_offsets.ravel() * grid.oversampling - 0.5 - grid.starts
        self._tables = Tables(
            weights=interpolation_weights(),
            parts=np.tile(np.eye(2, dtype=np.float32), TAPS),
            paths=np.column_stack([per_metre, offsets, grid.starts, scene.cycles_per_metre.ravel()]),
            kind=kinds,
            kinds=np.array(
                [[s.centre, s.middle, s.moves_in_frame / s.delay_rate_hz, s.duration_s] for s in signals]
            ),
            element_counts=scene.element_counts,
            by_delay=np.stack([self.in_frame, grid.gains(scene)], axis=2),
            leaks=_as_rows(self._leaks),
            overlaps=_as_rows(self._overlaps),
            overlap_start=_REFERENCE_DELAY * grid.oversampling - 0.5 - float(coarse.starts[0]),
            oversampling=float(grid.oversampling),
            bins_per_hz=1 / grid.step_hz,
            coarse_bins_per_hz=1 / coarse.step_hz,
            pulses=scene.pulses,
            interval_s=scene.pulse_interval_s or 0.0,
            cancels_stationary=scene.cancel_stationary,
            real_sweep_samples=samples if scene.real_samples and scene.dechirped else 0,
            shifts=grid.shape[2],
            coarse_shifts=coarse.shape[2],
            energies=scene.energies,
            search_energy=search_energy,
            degrees=degrees,
        )

    def energies_at_rest(self) -> Floats:
        """Q for each path and delay bin, summed over the elements, before any notch."""
        leaked = (np.abs(self._leaks[..., self._leaks.shape[3] // 2]) ** 2).sum(axis=1)
        counts = np.repeat(self._scene.element_counts, self._scene.transmitter.shape[1])[:, None]
        return np.asarray(np.maximum(counts * self.in_frame - leaked, 0) + _GRAM_ERROR * leaked)

    def greatest_overlap(self, paths: Paths) -> float:
        """The largest squared correlation of two echoes of one target on a channel, at any Doppler shifts."""
        scene, tables = self._scene, self._tables
        if paths.sharing == 1:
            return 0.0
        tabulated = (np.abs(self._overlaps) ** 2).max(axis=3)
        delays = (scene.delay_offsets + scene.samples_per_metre * paths.ranges) * tables.oversampling
        lags = np.rint(delays[..., :, None] - delays[..., None, :] + tables.overlap_start)
        lags = np.clip(lags, 0, tabulated.shape[2] - 1).astype(np.int64)
        overlaps = tabulated[scene.kind[:, :, None], scene.kind[:, None], lags]
        return min(float(np.tril(overlaps, -1).max()), 1.0)

    def of_frame(self, maps: Array) -> FrameLikelihood:
        """For the frame that has these range–Doppler maps."""
        sharing, width = self._scene.kind.shape[1], maps.shape[1]
        return FrameLikelihood(
            _as_rows(maps),
            self._tables,
            places=np.empty((sharing, width, 3)),
            factors=np.empty((sharing, width, 1 + self._leaks.shape[1] // width), np.complex128),
            systems=np.empty((2, sharing + 1, sharing), np.complex128),
            nodes=np.empty((3, len(self._scene.energies))),
        )


def _as_rows(maps: Array) -> Array:
    return maps.view(np.float32).reshape(*maps.shape[:2], 2 * maps.shape[2] * maps.shape[3])


def _widest_overlap(scene: GeneralScene, grid: Grid) -> float:
    """The largest difference in delay, in samples, at which two echoes on one channel overlap."""
    delays = grid.delays[:, [0, -1]].reshape(len(scene.kind), -1)
    reaches = np.array([signal.reach(0) for signal in scene.distinct_signals])
    return float(min(np.ptp(delays, axis=1).max(), np.ptp(reaches))) + 1


def _leak_maps(scene: GeneralScene, grid: Grid, basis: Array) -> Array:
    groups, _, rank, samples = basis.shape
    if not rank:
        return np.zeros((scene.paths, 0, *grid.shape[1:]), np.complex64)
    sources = np.indices(scene.kind.shape)[0].ravel()
    correlate = Correlator(scene.distinct_signals, scene.kind.ravel(), sources, grid, samples)
    return correlate(correlate.used(basis.reshape(groups, -1, samples).astype(np.complex64))[..., None])


def _cross_ambiguities(scene: GeneralScene, grid: Grid) -> Array:
    """Entry [a, b] is the map, for replicas of kind a, of one whole echo of kind b."""
    signals = scene.distinct_signals
    if scene.transmitter.shape[1] == 1:
        return np.zeros((0, 0, 0, 0), np.complex64)
    samples, lead = scene.frame_samples, 0
    if signals[0].moves_in_frame:
        earliest, latest = np.array([signal.reach(0) for signal in signals]).T
        lead = int(latest.max())
        samples = lead - int(earliest.min())
    delay = np.array(_REFERENCE_DELAY + lead)
    echoes = np.array([signal.replicas(delay, np.zeros(()), samples) for signal in signals])
    kinds, starts = np.arange(len(signals)), np.repeat(grid.starts + lead * grid.oversampling, len(signals))
    shifted = Grid(grid.oversampling, starts, grid.width, grid.step_hz, grid.middle)
    correlate = Correlator(signals, kinds, np.zeros_like(kinds), shifted, samples)
    centres = np.array([signal.centre for signal in signals])
    undo_lead = np.exp(2j * np.pi * lead * (centres[:, None] - centres))[..., None, None]
    return np.asarray(correlate(correlate.used(echoes[None])[..., None]) * undo_lead, np.complex64)


@inlined
def _weights(table: Array, position: float) -> simd.Lanes:
    fine = (position - int(position)) * (len(table) - 1)
    below = simd.load(table, (int(fine), 0))
    return below + (simd.load(table, (int(fine) + 1, 0)) - below) * (fine - int(fine))


@step
def _interpolate(
    plane: Array, shifts: int, delay: float, shift: float, table: Array, parts: Array
) -> complex:
    """One map at a fractional delay bin, and a shift in bins from its middle. It is 0 off the map. The TAPS
    complex values of a row fill one vector."""
    before, stride = TAPS // 2 - 1, 2 * shifts
    shift += shifts // 2
    if delay < before or (delay + TAPS // 2) * stride >= len(plane):
        return 0j
    weights, first = _weights(table, delay), (int(delay) - before) * stride
    if shifts == 1:
        terms = simd.load(plane, first) * weights
    elif before <= shift < shifts - TAPS // 2:
        first += 2 * (int(shift) - before)
        terms = simd.load(plane, first) * simd.lane(weights, 0)
        for i in range(1, TAPS):
            terms += simd.load(plane, first + i * stride) * simd.lane(weights, 2 * i)
        terms *= _weights(table, shift)
    else:
        return 0j
    return complex(simd.total(terms * simd.load(parts, (0, 0))), simd.total(terms * simd.load(parts, (1, 0))))


@step
def _turn(cycles: float) -> complex:
    return complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)) if cycles else 1 + 0j


@step
def _dirichlet(cycles: float, pulses: int) -> float:
    """The mean of exp(j2π · cycles · p) over the pulses, with p counted from the middle one."""
    if pulses == 1 or cycles == 0:
        return 1.0
    below = pulses * np.sin(np.pi * cycles)
    if abs(below) < _ON_ALIAS:
        return float(np.cos(np.pi * cycles * pulses) / np.cos(np.pi * cycles))
    return float(np.sin(np.pi * cycles * pulses) / below)


@step
def _circular(output: complex, image: complex) -> complex:
    """R with equal and independent noise in its two parts, where E[R²] is `image` times E|R|²."""
    size = max(np.sqrt(_fastmath.power(image)), _NO_ENERGY)
    along, across = 1 / np.sqrt(1 + min(size, 1.0)), 1 / np.sqrt(1 - min(size, _MOST_IMAGE))
    return complex(output * (along + across) + output.conjugate() * image * ((along - across) / size)) * 0.5


@inlined
def _outputs(likelihood: FrameLikelihood, values: Floats, g: int) -> None:
    """One group's R into the last row of `system`, and its Q into the lower triangle, with the paths'
    gains."""
    maps, tables, places, factors, systems, _ = likelihood
    system, sharing, rank = systems[0], len(places), factors.shape[2] - 1
    table, parts, by_delay, samples = tables.weights, tables.parts, tables.by_delay, tables.real_sweep_samples
    for m in range(sharing):
        p = g * sharing + m
        path, kind = tables.paths[p], tables.kind[p]
        shift, sweep_s = path[_CYCLES_PER_METRE] * values[sharing + m], tables.kinds[kind, _SWEEP_SECONDS]
        fine, coarse = shift * tables.bins_per_hz, shift * tables.coarse_bins_per_hz
        output, image, energy, leaked, gain = 0j, 0j, 0.0, 0.0, 0.0
        for e in range(tables.element_counts[g]):
            offset = values[2 * sharing + e]
            delay = path[_BINS_PER_METRE] * (values[m] + offset) + path[_BIN_OFFSET]
            turn, share = _turn(path[_CYCLES_PER_METRE] * offset), 0.0
            output += turn * _interpolate(maps[p, e], tables.shifts, delay, fine, table, parts)
            if 0 <= delay < by_delay.shape[1] - 1:
                i, beyond = int(delay), delay - int(delay)
                share = (1 - beyond) * by_delay[p, i, 0] + beyond * by_delay[p, i + 1, 0]
                gain += (1 - beyond) * by_delay[p, i, 1] + beyond * by_delay[p, i + 1, 1]
            energy += share
            places[m, e, 0], places[m, e, 1], factors[m, e, rank] = delay + path[_START], share, turn
            for j in range(rank):
                leak = _interpolate(
                    tables.leaks[p, e * rank + j], tables.coarse_shifts, delay, coarse, table, parts
                )
                factors[m, e, j] = leak
                leaked += _fastmath.power(leak)
                image -= (turn * leak) * (turn * leak)
            if samples:
                cycles = (places[m, e, 0] + 0.5) / tables.oversampling + shift * sweep_s
                image += turn * turn * _dirichlet(2 * cycles / samples, samples)
        gain = places[m, 0, 2] = gain / tables.element_counts[g]
        still = _dirichlet(shift * tables.interval_s, tables.pulses) if tables.cancels_stationary else 0.0
        energy = (1 - still * still) * (max(energy - leaked, 0.0) + _GRAM_ERROR * leaked)
        if samples and energy > 0:
            image *= _dirichlet(2 * shift * tables.interval_s, tables.pulses) - still * still
            output = _circular(output, image * (1 / energy))
        system[sharing, m], system[m, m] = output * gain, gain * gain * energy

        for other in range(m):
            other_kind = tables.kind[g * sharing + other]
            other_shift = tables.paths[g * sharing + other, _CYCLES_PER_METRE] * values[sharing + other]
            own, theirs, plane = (
                tables.kinds[kind],
                tables.kinds[other_kind],
                tables.overlaps[kind, other_kind],
            )
            apart, overlap = coarse - other_shift * tables.coarse_bins_per_hz, 0j
            for e in range(tables.element_counts[g]):
                lag = places[m, e, 0] - places[other, e, 0]
                inner = _interpolate(
                    plane, tables.coarse_shifts, lag + tables.overlap_start, apart, table, parts
                )
                # The table has the other echo at the reference delay, and at rest.
                moved = (places[other, e, 0] + 0.5) / tables.oversampling - _REFERENCE_DELAY
                between = theirs[_MIDDLE] - own[_MIDDLE] - lag / tables.oversampling
                inner *= _turn(
                    (theirs[_CENTRE] - own[_CENTRE]) * moved
                    + other_shift * between * own[_SECONDS_PER_SAMPLE]
                )
                inner *= np.sqrt(places[m, e, 1] * places[other, e, 1])
                for j in range(rank):
                    inner -= factors[m, e, j] * factors[other, e, j].conjugate()
                overlap += inner * factors[m, e, rank] * factors[other, e, rank].conjugate()
            across = _dirichlet((shift - other_shift) * tables.interval_s, tables.pulses)
            if tables.cancels_stationary:
                across -= still * _dirichlet(other_shift * tables.interval_s, tables.pulses)
            other_gain = places[other, 0, 2]
            system[m, other] = overlap * (across * gain * other_gain)
            margin = _GRAM_ERROR * np.sqrt(_fastmath.power(overlap)) * abs(across)
            system[m, m] += margin * gain * gain
            system[other, other] += margin * other_gain * other_gain


@step
def _solve(system: Array, factor: Array, energy: float) -> tuple[float, float]:
    """E·Rᴴ(I + E·Q)⁻¹R and |I + E·Q|, by an LDLᴴ factorisation that carries R along as its last row."""
    sharing, explained, determinant = system.shape[1], 0.0, 1.0
    for m in range(sharing):
        pivot = 1 + energy * system[m, m].real
        for k in range(m):
            pivot -= _fastmath.power(factor[m, k]) * factor[k, k].real
        pivot = max(pivot, 1.0)
        factor[m, m] = pivot
        determinant *= pivot
        for row in range(m + 1, sharing + 1):
            value = system[row, m] * energy if row < sharing else system[row, m].conjugate()
            for k in range(m):
                value -= factor[row, k] * factor[m, k].conjugate() * factor[k, k].real
            factor[row, m] = value * (1 / pivot)
        explained += energy * pivot * _fastmath.power(factor[sharing, m])
    return explained, min(determinant, _fastmath.HUGE)


@finite_kernel
def score(likelihood: FrameLikelihood, values: Floats, scores: Scores) -> None:
    """Fills the first rows of `scores`, for the `values` of some `Paths`."""
    energies, search_energy, degrees = (
        likelihood.tables.energies,
        likelihood.tables.search_energy,
        likelihood.tables.degrees,
    )
    system, factor, sharing = likelihood.systems[0], likelihood.systems[1], len(likelihood.places)
    totals, explained, determinants = likelihood.nodes[0], likelihood.nodes[1], likelihood.nodes[2]
    for n in range(len(values)):
        rank = 0.0
        for node in range(len(energies)):
            totals[node] = 0.0
        for g in range(values.shape[1]):
            _outputs(likelihood, values[n, g], g)
            if sharing == 1:
                for node in range(len(energies)):
                    determinants[node] = 1 + energies[node] * system[0, 0].real
                    explained[node] = energies[node] * _fastmath.power(system[1, 0]) / determinants[node]
            else:
                for node in range(len(energies)):
                    explained[node], determinants[node] = _solve(system, factor, energies[node])

            scores.explained[n, g], noise = explained[-1], 1.0
            if degrees[g] > 0:
                # With σ² integrated out under the prior 1/σ², and ‖x‖² scaled to the degrees of freedom.
                share = (1 - _LEAST_UNEXPLAINED) / degrees[g]
                noise = max(1 - explained[-1] * share, _LEAST_UNEXPLAINED)
                for node in range(len(energies)):
                    left = max(1 - explained[node] * share, _LEAST_UNEXPLAINED / 2)
                    explained[node] = -degrees[g] * _fastmath.log(left)
            for node in range(len(energies)):
                totals[node] += explained[node] - _fastmath.log(determinants[node])
            for m in range(sharing):
                energy, power = system[m, m].real, _fastmath.power(system[sharing, m])
                growth = 1 + search_energy * energy
                rank += search_energy * power / growth - _fastmath.log(growth)
                scores.powers[n, g * sharing + m] = power / (energy * noise) if energy > _NO_ENERGY else 0.0
                scores.energies[n, g * sharing + m] = energy

        peak, total = totals[0], 0.0
        for node in range(len(energies)):
            peak = max(peak, totals[node])
        for node in range(len(energies)):
            total += _fastmath.exp(totals[node] - peak)
        scores.log_ratio[n], scores.score[n] = peak + _fastmath.log(total / len(energies)), rank
