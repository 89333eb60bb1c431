"""The `EchoModel` of a radar that records one pulse from each transmitter, and sees a still target.

A group is a receiver, and an echo has one coordinate, its bistatic range. Echoes are synthesised by a Farrow
structure (Farrow, Proc. IEEE ISCAS, 1988): each sample of a pulse is a polynomial in the fractional delay,
which gives the derivative too.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import gammainccinv

from jodest._fastmath import TINY
from jodest._jit import finite_kernel, step
from jodest.core import Array, Floats
from jodest.radar.integration.base import COVARIANCE, LOG_RATIO, MEAN, PEAK, PEAK_LOG_RATIO, Integrals
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import LONGEST_DELAY, Scene
from jodest.radar.targets.echo_model import Echoes, EchoModel, Layout, Peak
from jodest.radar.targets.joint_fit import sweep
from jodest.radar.targets.lag_filter import LagFilter

# With so many terms, a pulse that fills the band is wrong by under 10⁻¹⁰ of its energy.
_TERMS = 8
# A chirp's sweep tells more of its delay than its edges do from a time–bandwidth product of about 3.
_LEAST_SWEEP = (2 * np.pi * 3) ** 2 / 12
# Noise exceeds this many times its mean power at one sample in 8,000.
_IMPULSE = 9.0
# Echoes are looked for this share of the region's span of delays beyond it on each side.
_BEYOND_REGION = 0.5
_MAX_SUSPECTS = 4
# A noise gain above this means that a filter's edge lies within the pulse's band. Its shape is known only
# roughly, which leaves sidelobes up to 20 dB under an echo.
_CUT_BAND_GAIN, _CUT_BAND_SIDELOBES = 1.02, 0.01
# How often a receiver's noise alone may look like a target's echoes at some other delay.
_CHANCE_ALIGNMENT = 0.01
_MAX_COPIES = 17
# Directions in which shifted copies of an echo hold less than this energy are left alone.
_LEAST_ENERGY = 1e-6


def layout_of(scene: Scene, front: FrontEnd) -> Layout:
    """The facts of a scene that `targets` works from."""
    region, tolerances = scene.region, scene.tolerances
    transmitter, receiver = np.meshgrid(np.arange(len(scene.transmitters)), np.arange(len(scene.receivers)))
    clocks_s = np.concatenate([tolerances.transmitter_start_s, tolerances.receiver_delay_s])
    return Layout(
        region=region,
        sites=np.vstack([scene.transmitters, scene.receivers]),
        transmitter=transmitter,
        receiver=receiver + len(scene.transmitters),
        clock_std_m=clocks_s * scene.propagation_speed_m_s,
        position_std_m=np.concatenate([tolerances.transmitter_position_m, tolerances.receiver_position_m]),
        target_size_m=tolerances.target_size_m,
        prior_std=region.half_extent[: region.dimensions] / np.sqrt(3),
        resolution_m=scene.tolerable_shift(0.5) / scene.samples_per_metre,
        energies=(float(scene.energies[0]), float(scene.energies[-1])),
        degrees=front.degrees,
        estimates_noise=front.estimates_noise,
        smooth=all(waveform.curvature * waveform.length**2 > _LEAST_SWEEP for waveform in scene.waveforms),
    )


class PulseEchoes(EchoModel):
    """A scene's echoes as its front end leaves them."""

    def __init__(
        self, scene: Scene, front: FrontEnd, layout: Layout, integrate: Callable[[Array], Integrals]
    ) -> None:
        self.scene, self.layout, self._front = scene, layout, front
        self._removed = np.ascontiguousarray(front.interference.basis, np.complex128)
        self._shape_echoes: Callable[[Array], Array] | None = None
        self._last: tuple[bytes, Array, Array, Array] | None = None
        """The latest columns. A fit's are asked for again at once, to subtract its echoes."""
        self._whole_window = np.array([0, 0, scene.frame_samples])
        self._missing_energy, self._noise_gain = np.zeros(len(scene.receivers)), np.ones(len(scene.receivers))
        self.integrate, self._may_be_miswired = integrate, True
        self._last_fractions = np.array([waveform.last_fraction for waveform in scene.waveforms])
        self._polynomials = _farrow_polynomials(scene)
        earliest, latest = float(np.min(scene.delay_range())), float(np.max(scene.delay_range()))
        beyond = _BEYOND_REGION * (latest - earliest) + scene.tolerable_shift(0.5)
        self._filter = LagFilter(scene, earliest - beyond, latest + beyond, wrap=True)

    def __copy__(self) -> "PulseEchoes":
        """Several times quicker than the default, and a frame may need three."""
        echoes = object.__new__(PulseEchoes)
        echoes.__dict__.update(self.__dict__, _last=None)
        return echoes

    def of_frame(self, whitened: Whitened, index: int) -> "PulseEchoes":
        """The same for one frame of a batch, whose echoes adaptive noise may have reshaped."""
        if whitened.shape_echoes is None or whitened.noise_gain is None:
            return self
        echoes = copy.copy(self)
        echoes._shape_echoes = partial(whitened.shape_echoes, index)
        echoes._missing_energy, echoes._noise_gain = (
            whitened.missing_energy[index],
            whitened.noise_gain[index],
        )
        share = _CUT_BAND_SIDELOBES * (echoes._noise_gain.max() > _CUT_BAND_GAIN)
        echoes.layout = replace(
            self.layout, degrees=self.layout.degrees / echoes._noise_gain, sidelobe_share=share
        )
        return echoes

    def cancelled_at(self, ranges_m: Floats, cancelled: Array, columns: Array | None) -> "PulseEchoes":
        """The same for a frame that lost the pulses at these ranges and their derivatives, or else these
        `columns`, before its front end."""
        if columns is None:
            pulses = self.whole(*self.unshaped_columns(ranges_m[:, None, :, None]))
            pulses *= np.concatenate([cancelled, cancelled * self.layout.resolution_m], axis=1)[..., None]
        else:
            pulses = columns.copy()
        _orthonormalise(pulses)
        adaptation = self._shape_echoes
        removed = pulses if adaptation else np.concatenate([pulses, self._removed], axis=1)

        def shape_echoes(columns: Array) -> Array:
            _project_out(columns, removed)
            return adaptation(columns) if adaptation else columns

        echoes = copy.copy(self)
        # A direct pulse on every path, each where it should be, shows that the wiring is right.
        echoes._may_be_miswired = not cancelled.all()
        echoes._shape_echoes = shape_echoes
        return echoes

    def searched_by(self, integrate: Callable[[Array], Integrals], layout: Layout) -> "PulseEchoes":
        """The same with another search, and the layout that tells what errors that allows."""
        echoes = copy.copy(self)
        echoes.integrate, echoes.layout = integrate, layout
        return echoes

    def unprojected(self) -> "PulseEchoes":
        """The same for frames as they were recorded."""
        echoes = copy.copy(self)
        echoes._removed = self._removed[:, :0]
        return echoes

    def echoes(self, states: Floats) -> Echoes:
        shape = len(self.scene.receivers), len(states), len(self.scene.transmitters)
        ranges, jacobian = np.empty((*shape, 1)), np.empty((*shape, 1, states.shape[1]))
        _bistatic_ranges(np.ascontiguousarray(states), self.layout.sites, ranges, jacobian)
        if not self.scene.path_loss_exponent:
            return Echoes(ranges, jacobian, np.ones(shape))
        gains = self.scene.gains(self.scene.delays(ranges[..., 0].swapaxes(0, 1)))
        return Echoes(ranges, jacobian, np.ascontiguousarray(gains.swapaxes(0, 1)))

    def products(self, frame: Array, coordinates: Floats) -> Array:
        columns, windows, _ = self._columns(coordinates)
        count = columns.shape[1] + 1
        signals = (
            np.concatenate([frame[:, None], self._removed], axis=1) if self._projects else frame[:, None]
        )
        products = np.empty((len(frame), count - 1 + signals.shape[1], count), np.complex128)
        _inner_products(columns, windows, np.ascontiguousarray(signals), products)
        products[:, count - 1, -1] += self._missing_energy
        if not self._projects:
            return products
        leaks = products[:, count:]
        return np.asarray(products[:, :count] - leaks.conj().swapaxes(1, 2) @ leaks)

    def subtract(self, frame: Array, coordinates: Floats, amplitudes: Array, extent_m: Floats) -> Array:
        residual = self.less(frame, coordinates, amplitudes)
        for target in extent_m.nonzero()[0]:
            # A copy and its derivative at every second resolution span all the delays between them.
            count = min(math.ceil(extent_m[target] / self.layout.resolution_m) + 1, _MAX_COPIES)
            shifts = np.linspace(-extent_m[target], extent_m[target], count)
            neighbours = coordinates[:, target, None] + shifts[:, None, None]
            residual = self.less(residual, neighbours, self.least_squares(residual, neighbours)[0])
        return residual

    def least_squares(self, frame: Array, coordinates: Floats) -> tuple[Array, Floats]:
        """The weights of the steering vectors and their derivatives that fit best, and the energy left
        over."""
        products = self.products(frame, coordinates)
        _least_squares(products, self.layout.resolution_m)
        return products[:, :-1, -1], products[:, -1, -1].real

    def less(self, frame: Array, coordinates: Floats, weights: Array) -> Array:
        """The frame less the steering vectors times `weights`, which may go on to their derivatives."""
        columns, windows, unshaped_windows = self._columns(coordinates)
        residual = frame.copy()
        _add_columns(columns, windows, -weights.reshape(len(frame), -1), residual)
        if self._projects:
            _project_out(residual.reshape(len(frame), 1, -1), self._removed)
        _blank_edges(unshaped_windows, residual)
        return residual

    def search(self, frame: Array) -> Peak:
        return self.peak_of(self.integrate(self.rescaled(frame)[None]), 0)

    def rescaled(self, frame: Array) -> Array:
        """A frame that has lost some echoes, with an unknown noise level estimated afresh."""
        if not self._front.estimates_noise:
            return frame
        return np.asarray(self._front.rescale(frame[None].copy(), self._missing_energy).frames[0])

    def peak_of(self, integrals: Integrals, index: int, excess: float = 1.0) -> Peak:
        """One frame's row of `integrals`."""
        layout, row = self.layout, integrals.rows[index]
        size = layout.region.dimensions
        return Peak(
            row.item(LOG_RATIO) * excess,
            row.item(PEAK_LOG_RATIO) * excess,
            row[MEAN : MEAN + size],
            row[COVARIANCE:PEAK_LOG_RATIO].reshape(3, 3)[:size, :size],
            row[PEAK : PEAK + size],
            None
            if layout.search_std_m is None
            else row[-self.scene.paths :].reshape(layout.transmitter.shape),
        )

    def strongest_echoes(self, frame: Array) -> tuple[Floats, Floats, float]:
        power, delays = self._filter.strongest(frame)
        ranges_m = (delays - self.scene.offsets) / self.scene.samples_per_metre
        return power * self._noise_gain[:, None], ranges_m, self._filter.size

    def rewirings(self, frame: Array, suspects: list[int]) -> Iterator[tuple[str, Array]]:
        if not self._may_be_miswired:
            return
        receivers = list(range(len(frame))) if len(frame) <= _MAX_SUSPECTS else suspects[:_MAX_SUSPECTS]
        yield "I and Q seem to be swapped at every receiver. Conjugate the samples.", frame.conj()
        for n in receivers if len(frame) > 1 else ():
            repaired = frame.copy()
            repaired[n] = frame[n].conj()
            yield f"I and Q seem to be swapped at receiver {n}. Conjugate its samples.", repaired
        for pair in itertools.combinations(sorted(receivers), 2):
            repaired = frame.copy()
            repaired[list(pair)] = frame[list(pair[::-1])]
            yield f"The cables of receivers {pair[0]} and {pair[1]} seem to be swapped.", repaired
        for n in receivers if len(frame) > 1 else ():
            if early := self._samples_early(frame, n):
                repaired = frame.copy()
                repaired[n] = np.roll(frame[n], early)
                when, cause = ("early", "dropped") if early > 0 else ("late", "repeated")
                message = (
                    f"Receiver {n} seems to be {abs(early)} samples {when}. Look for "
                    f"{cause} samples, and check its delay_s."
                )
                yield message, repaired

    @property
    def _projects(self) -> bool:
        return bool(self._removed.size) and self._shape_echoes is None

    def whole(self, columns: Array, windows: Array) -> Array:
        """The columns as long as the frame."""
        whole = np.zeros((*columns.shape[:2], self.scene.frame_samples), np.complex128)
        _place(columns, windows, whole)
        return whole

    def _samples_early(self, frame: Array, receiver: int) -> int:
        """By how much one receiver's echoes precede those of the target that the other receivers see."""
        others = frame.copy()
        others[receiver] = 0
        ranges = self.echoes(self.search(others).peak[None]).coordinates[:, 0, :, 0]
        lags = (
            np.rint(self.scene.delays(ranges)[receiver]).astype(int) - self.scene.leads - self._filter.start
        )
        power = self._filter.circular_power(frame[receiver, None])[0, :, 0]
        totals = np.sum([np.roll(row, -lag) for row, lag in zip(power, lags, strict=True)], axis=0)
        noise = np.median(power) / math.log(2)
        if totals.max() <= noise * gammainccinv(len(power), _CHANCE_ALIGNMENT / len(totals)):
            return 0
        return (len(totals) // 2 - int(totals.argmax())) % len(totals) - len(totals) // 2

    def unshaped_columns(self, coordinates: Floats) -> tuple[Array, Array]:
        """Each steering vector and derivative, from its first sample on. `windows` has that sample's index,
        and the first and the last but one that lie in the frame."""
        scene = self.scene
        receivers, count = len(coordinates), 2 * coordinates[0].size
        columns = np.empty((receivers, count, self._polynomials.shape[-1] // 2), np.complex128)
        windows = np.empty((receivers, count, 3), np.int64)
        _synthesise(
            self._polynomials,
            coordinates,
            scene.offsets,
            scene.samples_per_metre,
            scene.leads,
            scene.lengths,
            self._last_fractions,
            scene.frame_samples,
            columns.view(np.float64),
            windows,
        )
        return columns, windows

    def _columns(self, coordinates: Floats) -> tuple[Array, Array, Array]:
        """As the front end left them, with their windows, and the windows that they had before it."""
        key, last = coordinates.tobytes(), self._last  # Read once, since threads may share this object.
        if last is None or last[0] != key:
            columns, windows = self.unshaped_columns(coordinates)
            last = key, columns, windows, windows
            if self._shape_echoes is not None:
                whole = np.ascontiguousarray(self._shape_echoes(self.whole(columns, windows)), np.complex128)
                last = key, whole, np.full(windows.shape, self._whole_window), windows
            self._last = last
        return last[1:]


def _farrow_polynomials(scene: Scene) -> Floats:
    """[m, r] holds the coefficients of (2f − 1)^r, for the fraction f, as real and imaginary parts in
    turn."""
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    to_coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
    polynomials = np.zeros((len(scene.waveforms), _TERMS, scene.lengths.max()), np.complex128)
    for rows, waveform in zip(polynomials, scene.waveforms, strict=True):
        rows[:, : waveform.length] = to_coefficients @ waveform.uncut((nodes + 1) / 2)
    return polynomials.view(np.float64)


@finite_kernel
def _bistatic_ranges(states: Floats, sites: Floats, ranges: Floats, jacobian: Floats) -> None:
    """‖θ − tx‖ + ‖θ − rx‖ and its gradient, the sum of the two unit vectors."""
    receivers, targets, transmitters, _, dimensions = jacobian.shape
    for n in range(receivers):
        for k in range(targets):
            for m in range(transmitters):
                ranges[n, k, m, 0] = 0.0
                for axis in range(dimensions):
                    jacobian[n, k, m, 0, axis] = 0.0
                for site in (m, transmitters + n):
                    square = TINY
                    for axis in range(3):
                        square += ((states[k, axis] if axis < dimensions else 0.0) - sites[site, axis]) ** 2
                    ranges[n, k, m, 0] += np.sqrt(square)
                    for axis in range(dimensions):
                        jacobian[n, k, m, 0, axis] += (states[k, axis] - sites[site, axis]) / np.sqrt(square)


@finite_kernel
def _synthesise(
    polynomials: Floats,
    ranges: Floats,
    offsets: Floats,
    samples_per_metre: float,
    leads: Array,
    lengths: Array,
    last_fractions: Floats,
    frame_samples: int,
    columns: Floats,
    windows: Array,
) -> None:
    """See `PulseEchoes.unshaped_columns`. Horner's rule gives each sample and its derivative together."""
    receivers, targets, transmitters, _ = ranges.shape
    echoes = targets * transmitters
    for n in range(receivers):
        for echo in range(echoes):
            m = echo % transmitters
            delay = offsets[n, m] + ranges[n, echo // transmitters, m, 0] * samples_per_metre
            delay = min(max(delay, -LONGEST_DELAY), LONGEST_DELAY)
            fraction, first = np.ceil(delay) - delay, int(np.ceil(delay)) - leads[m]
            begin = max(first, 0)
            end = max(min(first + lengths[m] - (fraction >= last_fractions[m]), frame_samples), begin)
            for row in (echo, echoes + echo):
                windows[n, row, 0], windows[n, row, 1], windows[n, row, 2] = first, begin, end
            terms, pulse, slope, x = (
                polynomials[m],
                columns[n, echo],
                columns[n, echoes + echo],
                2 * fraction - 1,
            )
            for j in range(len(pulse)):
                value, derivative = terms[_TERMS - 1, j], 0.0
                for r in range(_TERMS - 2, -1, -1):
                    derivative = derivative * x + value
                    value = value * x + terms[r, j]
                pulse[j], slope[j] = value, -2 * samples_per_metre * derivative


@finite_kernel
def _inner_products(columns: Array, windows: Array, signals: Array, products: Array) -> None:
    """[columns, signals]ᴴ [columns, first signal], for each receiver. The further signals are orthogonal to
    it."""
    receivers, count, _ = columns.shape
    for n in range(receivers):
        for i in range(count):
            first, begin, end = windows[n, i, 0], windows[n, i, 1], windows[n, i, 2]
            for j in range(i + 1):
                start, stop = max(begin, windows[n, j, 1]), min(end, windows[n, j, 2])
                total = dot(
                    columns[n, i], start - first, columns[n, j], start - windows[n, j, 0], stop - start
                )
                products[n, i, j], products[n, j, i] = total, total.conjugate()
            for r in range(signals.shape[1]):
                products[n, count + r, i] = dot(
                    signals[n, r], begin, columns[n, i], begin - first, end - begin
                )
                products[n, count + r, count] = 0
            products[n, i, count] = products[n, count, i].conjugate()
        products[n, count, count] = dot(signals[n, 0], 0, signals[n, 0], 0, signals.shape[2])


@step
def dot(left: Array, left_start: int, right: Array, right_start: int, count: int) -> complex:
    """Σ left* · right over `count` values, from these starts."""
    real = imaginary = 0.0
    for k in range(count):
        a, b = left[np.uint64(left_start + k)], right[np.uint64(right_start + k)]
        real += a.real * b.real + a.imag * b.imag
        imaginary += a.real * b.imag - a.imag * b.real
    return complex(real, imaginary)


@finite_kernel
def _add_columns(columns: Array, windows: Array, weights: Array, frame: Array) -> None:
    """frame[n] += Σ_i weights[n, i] · columns[n, i], for as many columns as there are weights."""
    for n in range(len(frame)):
        for i in range(weights.shape[1]):
            first, weight = windows[n, i, 0], weights[n, i]
            for k in range(windows[n, i, 1], windows[n, i, 2]):
                frame[n, np.uint64(k)] += weight * columns[n, i, np.uint64(k - first)]


@finite_kernel
def _place(columns: Array, windows: Array, whole: Array) -> None:
    for n in range(len(whole)):
        for i in range(whole.shape[1]):
            for k in range(windows[n, i, 1], windows[n, i, 2]):
                whole[n, i, np.uint64(k)] = columns[n, i, np.uint64(k - windows[n, i, 0])]


@step
def _remove(column: Array, row: Array) -> None:
    """Takes from `column` its part along a `row` of length 1 or 0."""
    weight = dot(row, 0, column, 0, len(row))
    for k in range(len(row)):
        column[k] -= weight * row[k]


@finite_kernel
def _project_out(columns: Array, rows: Array) -> None:
    """Removes each of a receiver's `rows` in turn from each of its columns."""
    for n in range(len(columns)):
        for i in range(columns.shape[1]):
            for r in range(rows.shape[1]):
                _remove(columns[n, i], rows[n, r])


@finite_kernel
def _orthonormalise(columns: Array) -> None:
    """Gram–Schmidt on each receiver's columns. Any that adds nothing becomes 0."""
    for n in range(len(columns)):
        for i in range(columns.shape[1]):
            column = columns[n, i]
            for j in range(i):
                _remove(column, columns[n, j])
            energy = dot(column, 0, column, 0, len(column)).real
            scale = energy**-0.5 if energy > _LEAST_ENERGY else 0.0
            for k in range(len(column)):
                column[k] *= scale


@finite_kernel
def _least_squares(products: Array, resolution_m: float) -> None:
    """Sweeps each receiver's products, with a ridge that keeps them invertible."""
    count = products.shape[1] - 1
    for n in range(len(products)):
        for i in range(count):
            products[n, i, i] += _LEAST_ENERGY if 2 * i < count else _LEAST_ENERGY / resolution_m**2
        sweep(products[n], count)


@finite_kernel
def _blank_edges(windows: Array, residual: Array) -> None:
    """The least error in a delay can move a pulse's edge by a whole sample, which leaves an impulse
    behind."""
    receivers, samples = residual.shape
    for n in range(receivers):
        limit = _IMPULSE * dot(residual[n], 0, residual[n], 0, samples).real / samples
        for i in range(windows.shape[1] // 2):
            for edge in (windows[n, i, 1], windows[n, i, 2]):
                for k in range(max(edge - 1, 0), min(edge + 1, samples)):
                    if residual[n, k].real ** 2 + residual[n, k].imag ** 2 > limit:
                        residual[n, k] = 0
