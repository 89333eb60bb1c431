"""Steps in the level, at full resolution, in noise that may be correlated, heavy-tailed or of uneven
variance.

This gives `segmentation` its gain. In AR(1) noise of coefficient φ and variance σ², a step between segments
of m₁ and m₂ values shows both in the difference Δ of their means and in the jump J between the two values
at the split. Generalised least squares combines them:

    gain = (φ·J + w·Δ)² / (2σ²·(1 − φ²)·(φ + w)),    w = (1 − φ)²·m₁m₂/(m₁ + m₂).

Δ and J are first replaced by the Gaussian quantiles of their ranks among the series' own residuals, where
that makes them smaller. A run of values that are no rarer than the usual bursts is then no change.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jodest.changepoint import segmentation
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.preprocessing import TINY, clipped, fit_line, quantile
from jodest.changepoint.series import chunks
from jodest.core import Array, Floats

EXTRA_RATE = 0.01
"""The chance allowed for a list to hold a change that is not there."""
_PRIOR_VALUES = 10
"""A segment's variance is drawn towards the series' own as if by this many values."""
_FARTHEST = 1e4
"""In standard deviations. Residuals are ranked within this reach, so that all rows fit in one sorted
array."""
_BULK = 1.0
"""In standard deviations. Up to here the central limit theorem holds, whatever the shape of the noise."""
_SCORES = np.linspace(8, 0, 81)
_LOG_TAILS = np.log([math.erfc(score / math.sqrt(2)) / 2 for score in _SCORES])
_MAD_TO_DEVIATION = 1 / 0.9539
"""The median of |x − y| for independent standard Gaussians is 0.9539."""
_MOST_SCALES = 5.0
"""A residual counts up to this many mean absolute residuals, which is 4σ of Gaussian noise."""
_WANDER_WIDTHS = 2 * 4 ** np.arange(1, 9)
_FEWEST_BLOCKS, _MOST_BLOCKS = 12, 512
_UPPER_SHARE, _MOST_QUANTILES = 0.8, 2.5
"""A block's mean counts up to 2.5 times their 80% point, so that one burst is not taken for wander."""
_WANDER_CHANCE = 1.5
"""Standard errors by which the block means' variance must exceed that of AR(1) noise."""
_MOST_WANDER = 0.25
"""Of the noise's variance. Without a cap each step that was removed would add to the wander and hide the
next. With it, a lasting step of about five standard deviations is always kept."""
_WANDER_WEIGHT = 4.0
"""Both segments wander, and the steps that were fitted have absorbed about half of it."""
_MOST_SQUARES = 1.7
"""The mean square of a residual, in units of the mean absolute one, is π/2 for Gaussian noise."""
_WHITE_SHARE = 0.7
"""Of the threshold. The first guess of the variance may be this far off."""
_ABRUPT = 8
"""The values on each side that show whether a step is abrupt."""
_NEAR, _NEAR_SHARE = 16, 0.75
"""The noise at a split is taken to be no less than this share of that in the values this near it."""
_PERSISTENT, _OUTLYING_MOVE = 0.5, 6.0
_ROOT_MOMENT = 0.8222
"""The mean of √|x| for a standard Gaussian. It gives a scale that outliers move little."""
_SCALE_PER_MOVE = 1.0
"""In AR(1) noise the mean absolute residual is 0.8/√(2(1 − φ)) of a move's standard deviation. This bounds
it, with room to spare, in a way that an unlisted burst does not raise."""
_OUTLYING = 4.0
_SIZE_PENALTY = 3.0
"""What a step pays for its size, beside the log of the mean spacing for its location."""


class Sample(NamedTuple):
    """Pairs of neighbouring values, from which the noise is estimated: all of them in a short series."""

    stride: int
    """The pairs start at 0, stride, 2·stride, …"""
    spikes: Floats
    """(2, batch, pairs): what despiking took off each value."""
    floor: Floats
    """The least variance of the noise, as a column."""
    largest_coefficient: Floats
    """A bound on φ that neither steps nor bursts raise."""

    def of_rows(self, rows: Array) -> "Sample":
        """For some of the batch."""
        return Sample(self.stride, self.spikes[:, rows], self.floor[rows], self.largest_coefficient[rows])


class _Ranks:
    """Turns a deviation into the Gaussian one that is as rare among a row's residuals."""

    def __init__(self, residuals: Floats) -> None:
        self.count = residuals.shape[1]
        self.offsets = 4 * _FARTHEST * np.arange(len(residuals))
        self.sorted = (np.sort(clipped(residuals, _FARTHEST), axis=1) + self.offsets[:, None]).ravel()

    def gaussian(self, rows: Array, deviations: Floats) -> Floats:
        """Its size. Past the furthest residual it grows in proportion, or more slowly if the tail is
        heavy."""
        first, rising, sizes = rows * self.count, deviations > 0, np.abs(deviations)
        below = self.sorted.searchsorted(clipped(deviations, _FARTHEST) + self.offsets[rows]) - first
        beyond = np.where(rising, self.count - below, below)
        scores = np.interp(np.log((beyond + 0.5) / self.count), _LOG_TAILS, _SCORES)
        furthest = np.abs(self.sorted[first + rising * (self.count - 1)] - self.offsets[rows])
        furthest = np.maximum(furthest, _BULK)
        scores *= np.maximum(sizes / furthest, 1.0) ** np.minimum(scores / furthest, 1.0) ** 2
        return np.asarray(np.minimum(sizes, np.maximum(scores, _BULK)))


class Noise:
    """What a segmentation leaves of a batch, and the gain of a step in such noise."""

    def __init__(self, sums: Floats, sample: Sample, edges: Array) -> None:
        self.flat, self.size = sums.ravel(), sums.shape[1]
        self.stride, self.floor, length = sample.stride, sample.floor, self.size - 1
        starts = self.size * np.arange(len(sums))[:, None]
        at = starts + np.arange(0, length - 1, self.stride)
        lengths, self.pairs = np.diff(edges), at.shape[1]
        levels = np.diff(self.flat[edges]) / lengths
        shares = [np.diff(at.ravel().searchsorted(edges - lag)) for lag in (0, 1)]
        fitted = [np.repeat(levels, share).reshape(at.shape) for share in shares]
        early, late = (values - own for values, own in zip(_pairs(sums, self.stride), fitted, strict=True))
        self.within = fitted[0] == fitted[1]
        """The pairs that no step separates."""
        self.residuals = early + sample.spikes[0], late + sample.spikes[1]
        """Of the sampled pairs, spikes and all."""

        # Each segment's scale is its mean absolute residual. A few noisy stretches would make up most of a
        # mean of those, so the usual scale is their geometric mean.
        sizes = np.empty((*at.shape, 2))
        sizes[..., 0] = np.sqrt(((np.abs(early) + np.abs(late)) / 2) ** 2 + self.floor)
        sizes[..., 1] = np.sqrt(np.sqrt((late - early) ** 2 + 2 * self.floor))
        self.sizes, self.usual = segmentation.prefix_sums(sizes).reshape(-1, 2), np.zeros((len(sums), 2))
        self.per_move = _SCALE_PER_MOVE / np.sqrt(2 * (1 - np.maximum(sample.largest_coefficient, 0.0)))
        rows, counted = edges[:-1] // self.size, np.maximum(shares[0], 1)[:, None]
        own = np.diff(self.sizes[np.r_[0, np.cumsum(shares[0])] + edges // self.size], axis=0) / counted
        logs = np.log(np.maximum(own, TINY)) * shares[0][:, None]
        self.usual = np.exp(np.add.reduceat(logs, rows.searchsorted(np.arange(len(sums)))) / self.pairs)
        scales, moves = self._scales(edges[:-1], np.where(lengths > 1, edges[1:], edges[:-1]))
        scale, move = (np.repeat(each, shares[0]).reshape(at.shape) for each in (scales, moves))
        self.early, self.late = early, late
        early, late = clipped(early / scale, _MOST_SCALES), clipped(late / scale, _MOST_SCALES)
        squares = np.vecdot(early, early) + np.vecdot(late, late)
        segments = np.bincount(edges // self.size) - 1
        self.degrees = np.maximum(length - segments, 1)
        self.to_deviation = np.sqrt(
            np.clip(squares / (2 * self.pairs), 1.0, _MOST_SQUARES) * length / self.degrees
        )
        phi = 2 * np.vecdot(early, late) / np.maximum(squares, 2 * self.pairs)
        phi += (1 + phi) * segments / length  # Each mean that was fitted lowers it by about this.
        self.correlation = np.clip(phi, 0.0, 1.0)
        """Of neighbouring residuals. It exceeds φ where they hold wander or bursts."""
        self.phi = np.maximum(np.minimum(phi, sample.largest_coefficient), 0.0)

        scale *= self.to_deviation[:, None]
        self.scale = scale
        self.move_scale = np.sqrt(2 * (1 - self.phi))
        self.value_ranks = _Ranks(self.residuals[0] / scale)
        self.move_ranks = _Ranks((self.residuals[1] - self.residuals[0]) / move * self.within)
        self.wander = self._wander(edges, starts, levels, scales)

    def misfit(self, typical: Floats) -> Floats:
        """Minus the log-likelihood of the innovations, with tails so heavy that bursts hardly count.

        `typical` is a column of squared innovations, and must be the same for the fits that are compared.
        """
        innovations = (self.late - self.phi[:, None] * self.early) ** 2 * self.within
        return np.asarray((self.size - 1) * np.log(innovations + typical).mean(axis=1))

    def extremal_index(self, row: int) -> float:
        """The chance that an outlier is the last of its run: near 1, unless outliers come in bursts."""
        first, second = (np.abs(each[row]) > _OUTLYING * self.scale[row] for each in self.residuals)
        return 1 - np.count_nonzero(first & second) / (np.count_nonzero(first) + _PRIOR_VALUES)

    def _wander(self, edges: Array, starts: Array, levels: Floats, scales: Floats) -> Floats:
        """(batch, width): the variance of the residuals' block means beyond what AR(1) noise gives them."""
        wander, phi = np.zeros((len(starts), len(_WANDER_WIDTHS))), self.phi
        for i, width in enumerate(_WANDER_WIDTHS):
            if (count := (self.size - 1) // width) < _FEWEST_BLOCKS:
                wander[:, i:] = wander[:, i - 1 : i] if i else 0.0
                break
            first = starts + np.arange(0, count, count // _MOST_BLOCKS + 1) * width
            own, last = (edges.searchsorted(at, "right") - 1 for at in (first, first + width - 1))
            fitted = [
                self.flat[edges[j]] + levels[j] * (at - edges[j])
                for j, at in ((own, first), (last, first + width))
            ]
            means = (self.flat[first + width] - fitted[1] - self.flat[first] + fitted[0]) / (
                width * scales[own]
            )
            means = np.minimum(sizes := np.abs(means), _MOST_QUANTILES * quantile(sizes, _UPPER_SHARE))
            expected = (1 + phi - 2 * phi * (1 - phi**width) / (width * (1 - phi))) / (width * (1 - phi))
            margin = 1 + _WANDER_CHANCE * math.sqrt(2 / first.shape[1])
            wander[:, i] = np.vecdot(means, means) / first.shape[1] / self.to_deviation**2 - margin * expected
        return np.clip(wander, 0.0, _MOST_WANDER)

    def _scales(self, start: Array, stop: Array) -> tuple[Floats, Floats]:
        """Between two edges: the mean absolute residual, and the standard deviation of a move."""
        rows, first = np.divmod(start, self.size)
        first, last = (np.minimum(-(-at // self.stride), self.pairs) for at in (first, first + stop - start))
        base = rows * (self.pairs + 1)
        means = self.sizes[base + last] - self.sizes[base + first] + _PRIOR_VALUES * self.usual[rows]
        means /= (last - first + _PRIOR_VALUES)[..., None]
        move = means[..., 1] ** 2 / _ROOT_MOMENT**2
        return np.minimum(means[..., 0], self.per_move[rows] * move), move

    def variance(self, start: Array, stop: Array) -> Floats:
        """Of the noise between two edges."""
        return np.asarray((self._scales(start, stop)[0] * self.to_deviation[start // self.size]) ** 2)

    def _parts(self, start: Array, split: Array, stop: Array) -> tuple[Floats, Floats, Floats, Floats]:
        """Δ, J, w and φ."""
        flat, before, after = self.flat, split - start, stop - split
        middle, phi = flat[split], self.phi[start // self.size]
        difference = (flat[stop] - middle) / after - (middle - flat[start]) / before
        jump = flat[split + 1] - 2 * middle + flat[split - 1]
        return difference, jump, (1 - phi) ** 2 * before * after / (stop - start), phi

    def explained(self, start: Array, split: Array, stop: Array) -> Floats:
        """The gain in Gaussian noise of variance 1."""
        return _gain(*self._parts(start, split, stop))

    def gain(
        self, start: Array, split: Array, stop: Array, step: Floats | None = None, with_wander: bool = True
    ) -> Floats:
        """The gain in this noise, of the data's own step or of one of that size.

        The shorter segment is taken to be no quieter than the longer.
        """
        difference, jump, weight, phi = self._parts(start, split, stop)
        if step is not None:
            difference = jump = step
        rows, share = start // self.size, (split - start) / (stop - start)
        first = rows * self.size
        near = np.maximum(split - _NEAR, first), np.minimum(split + _NEAR, first + self.size - 1)
        scales = (
            np.array(self._scales(np.array([start, split, near[0]]), np.array([split, stop, near[1]]))) ** 2
        )
        before, after, around = scales.swapaxes(0, 1)
        least = np.maximum(np.where(share > 0.5, before, after), _NEAR_SHARE**2 * around)
        deviation, move = np.sqrt(np.maximum(before * (1 - share) + after * share, least))
        deviation, move_scale = deviation * self.to_deviation[rows], self.move_scale[rows]
        difference, jump = difference / deviation, jump / move

        size = self.value_ranks.gaussian(rows, np.where(share > 0.5, difference, -difference))
        jump_size = self.move_ranks.gaussian(rows, jump) * np.sign(jump * difference)
        gains = _gain(size, jump_size * move_scale, weight, phi)
        if with_wander and self.wander.any():
            # Wander does not average out over long segments, but an abrupt step shows beside itself.
            wander = self.wander[
                rows, np.maximum(_WANDER_WIDTHS.searchsorted(share * (stop - split) / 2) - 1, 0)
            ]
            weight = weight / (1 + _WANDER_WEIGHT * wander * weight / (1 - phi * phi))
            beside = self._parts(np.maximum(start, split - _ABRUPT), split, np.minimum(stop, split + _ABRUPT))
            abrupt = _gain(
                np.minimum(np.abs(beside[0]) / deviation, np.abs(difference)), np.zeros(1), beside[2], phi
            )
            gains = np.minimum(gains, np.maximum(_gain(difference, jump * move_scale, weight, phi), abrupt))
        # σ and φ are estimates, so the gain is taken as in Student's test.
        return np.asarray(self.degrees[rows] / 2 * np.log1p(2 * gains / self.degrees[rows]))


def _pairs(sums: Floats, stride: int) -> tuple[Floats, Floats]:
    first, second, third = (sums[:, lag : lag + sums.shape[1] - 2 : stride] for lag in range(3))
    return second - first, third - second


def _gain(difference: Floats, jump: Floats, weight: Floats, phi: Floats) -> Floats:
    return np.asarray((phi * jump + weight * difference) ** 2 / (2 * (1 - phi * phi) * (phi + weight)))


class Steps(NamedTuple):
    """The steps of a batch."""

    edges: Array
    gains: Floats
    noise: Noise

    def per_row(self) -> tuple[Array, Floats]:
        """The number of steps in each row, and the largest gain."""
        rows, largest = self.edges // self.noise.size, np.zeros(len(self.noise.phi))
        np.maximum.at(largest, rows, np.where(np.isinf(self.gains), 0.0, self.gains))
        return np.bincount(rows) - 2, largest

    def penalty(self) -> Floats:
        """What each row's steps pay for their sizes and locations."""
        numbers = self.per_row()[0]
        return np.asarray(numbers * (np.log((self.noise.size - 1) / np.maximum(numbers, 1)) + _SIZE_PENALTY))

    def against_autoregression(self) -> Floats:
        """log L of all the steps together against AR(2) noise about a line, by Schwarz's criterion.

        Steps that follow a series' own wander leave residuals that look white, and each then seems large.
        """
        sums, numbers = self.noise.flat.reshape(-1, self.noise.size), self.per_row()[0]
        if not numbers.any():
            return np.zeros(len(sums))
        length, levels = sums.shape[1] - 1, np.diff(self.noise.flat[self.edges]) / np.diff(self.edges)
        time = np.arange(0, length + 1, self.noise.stride)
        slopes = fit_line(np.diff(sums[:, time]))[0][:, None] / self.noise.stride**2
        products, starts = np.zeros((2, len(sums), 3, 3)), self.noise.size * np.arange(len(sums))[:, None]
        for part in chunks(length - 2):
            values, at = np.diff(sums[:, part.start : part.stop + 3]), np.arange(part.start, part.stop + 2)
            shares = np.diff((starts + at).ravel().searchsorted(self.edges))
            line = sums[:, -1:] / length + slopes * (at - (length - 1) / 2)
            steps = np.repeat(levels, shares).reshape(values.shape)
            for own, fitted in zip(products, (line, steps), strict=True):
                residuals = values - fitted
                lagged = [residuals[:, lag : lag + len(at) - 2] for lag in range(3)]
                # In persistent noise a step's size is its jump, which these levels do not fit.
                first = (
                    [each * (steps[:, 2:] == steps[:, :-2]) for each in lagged] if fitted is steps else lagged
                )
                for i, j in combinations_with_replacement(range(3), 2):
                    own[:, j, i] += np.vecdot(first[i], lagged[j])
        products[1] *= ((length - 2) / np.maximum(length - 2 - 2 * numbers, 1))[:, None, None]
        products += (length * self.noise.floor[..., None] + 1e-9 * products[..., :1, :1]) * np.eye(3)
        without, with_steps = np.log(np.linalg.cholesky(products)[..., 2, 2])
        return np.asarray((length - 4) * (without - with_steps) - self.penalty())


def typical_square(sums: Floats, sample: Sample) -> Floats:
    """Half the square of a fairly large move: 1.6 times the variance of white noise, whatever the steps. With
    it `Noise.misfit` is about the Gaussian log-likelihood for Gaussian noise."""
    moves = np.subtract(*_pairs(sums, sample.stride))
    return np.asarray(quantile((moves - quantile(moves, 0.5)) ** 2, _UPPER_SHARE) / 2 + sample.floor)


def halves(edges: Array) -> tuple[Array, Array, Array]:
    """The start, middle and stop of every segment."""
    inside = np.diff(edges) > 1
    start, stop = edges[:-1][inside], edges[1:][inside]
    return start, (start + stop) // 2, stop


def common_slope(sums: Floats, sample: Sample) -> Floats:
    """For each row, the slope between its steps."""
    (start, middle, stop), flat = halves(_candidates(sums, sample, 1 / _WHITE_SHARE)), sums.ravel()
    rises = (flat[stop] - flat[middle]) / (stop - middle) - (flat[middle] - flat[start]) / (middle - start)
    rows, lengths = start // sums.shape[1], (stop - start) * 1.0
    return np.asarray(np.bincount(rows, 2 * rises * lengths**2) / np.bincount(rows, lengths**3))


def _candidates(sums: Floats, sample: Sample, share: float = _WHITE_SHARE) -> Array:
    """The steps that pass that share of the threshold if the noise is white."""
    length = sums.shape[1] - 1
    least, moves = segmentation.threshold(length, EXTRA_RATE), np.subtract(*_pairs(sums, sample.stride))
    variance = (_MAD_TO_DEVIATION * quantile(np.abs(moves), 0.5)) ** 2 + sample.floor
    shortest, gaussian = priors.SHORTEST_SEGMENT, segmentation.gaussian_log_likelihood
    plain = segmentation.likelihood_gain(sums, gaussian)

    def white(start: Array, split: Array, stop: Array) -> Floats:
        return np.asarray(plain(start, split, stop) / variance[start // (length + 1), 0])

    # White noise is the quickest to search in, and leaves more steps than any other.
    edges = segmentation.scan(sums, gaussian, least * variance, shortest)
    edges, _ = segmentation.search(edges, length, lambda _: (white, plain), share * least, shortest)
    if (persistent := sample.largest_coefficient[:, None] > _PERSISTENT).any():
        # There a step shows less in the windows' means than in one outsized move.
        jumps, limit = (
            segmentation.Strongest(len(sums)),
            np.where(persistent, _OUTLYING_MOVE * np.sqrt(2 * variance), np.inf),
        )
        for part in chunks(length - 2 * shortest + 1):
            moves = np.diff(sums[:, shortest - 1 + part.start : shortest + 1 + part.stop], 2)
            rows, at = np.nonzero(np.abs(moves) > limit)
            jumps.add(rows * (length + 1) + at + part.start + shortest, np.abs(moves[rows, at]))
        edges = segmentation.with_ends(np.concatenate([edges, jumps.edges]), sums)
    return edges


def find_steps(sums: Floats, sample: Sample) -> Steps:
    """From the prefix sums of despiked values."""
    length, fitted = sums.shape[1] - 1, dict[bytes, Noise]()
    least, edges = segmentation.threshold(length, EXTRA_RATE), _candidates(sums, sample)

    def noise_of(edges: Array) -> Noise:
        if (key := edges.tobytes()) not in fitted:
            fitted.clear()
            fitted[key] = Noise(sums, sample, edges)
        return fitted[key]

    def fit(edges: Array) -> tuple[segmentation.Gain, segmentation.Gain]:
        return (noise := noise_of(edges)).gain, noise.explained

    edges, gains = segmentation.search(edges, length, fit, least, priors.SHORTEST_SEGMENT, located=True)
    return Steps(edges, gains, noise_of(edges))
