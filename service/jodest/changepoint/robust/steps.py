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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jodest.changepoint import segmentation
from jodest.changepoint.robust import priors
from jodest.changepoint.robust.preprocessing import TINY, clipped, fit_line, mean_of, quantile
from jodest.changepoint.series import CHUNK, chunks, differences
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
_LAGS, _IDENTITY = np.array([[0], [1]]), np.eye(3)
_ACROSS = np.array([[-2, -1, 0], [-1, 0, 1]])
"""From a split, the two runs of three values that span it."""
_COMPARED = CHUNK // 2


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
        self.edges, self.starts = edges, self.size * np.arange(len(sums))[:, None]
        at = self.starts + np.arange(0, length - 1, self.stride)
        lengths, self.pairs, rows = differences(edges), at.shape[1], edges // self.size
        self.levels = differences(self.flat[edges]) / lengths
        """Of each segment, and of no meaning between two rows."""
        shares = differences(firsts := at.ravel().searchsorted(edges - _LAGS))
        fitted = [self.levels.repeat(share).reshape(at.shape) for share in shares]
        early, late = _pairs(sums, self.stride)
        early, late = early - fitted[0], late - fitted[1]
        self.within = fitted[0] == fitted[1]
        """The pairs that no step separates."""
        self.residuals = early + sample.spikes[0], late + sample.spikes[1]
        """Of the sampled pairs, spikes and all."""

        # Each segment's scale is its mean absolute residual. A few noisy stretches would make up most of a
        # mean of those, so the usual scale is their geometric mean.
        sizes = np.empty((*at.shape, 2))
        sizes[..., 0] = np.sqrt(((np.abs(early) + np.abs(late)) / 2) ** 2 + self.floor)
        sizes[..., 1] = np.sqrt(np.sqrt((late - early) ** 2 + 2 * self.floor))
        self.sizes = segmentation.prefix_sums(sizes).reshape(-1, 2)
        self.per_move = _SCALE_PER_MOVE / np.sqrt(2 * (1 - np.maximum(sample.largest_coefficient, 0.0)))
        totals, counts = self.sizes[firsts[0] + rows], shares[0][:, None]
        logs = np.log(np.maximum((totals[1:] - totals[:-1]) / np.maximum(counts, 1), TINY)) * counts
        self.prior = _PRIOR_VALUES * np.exp(
            np.add.reduceat(logs, edges.searchsorted(self.starts[:, 0])) / self.pairs
        )
        self.scales, self.moves = self._scales(edges[:-1], np.where(lengths > 1, edges[1:], edges[:-1]))
        self.shares, scale = shares[0], self.scales.repeat(shares[0]).reshape(at.shape)
        self.early, self.late = early, late
        early, late = clipped(early / scale, _MOST_SCALES), clipped(late / scale, _MOST_SCALES)
        squares = np.vecdot(early, early) + np.vecdot(late, late)
        segments = np.bincount(rows) - 1
        self.degrees = np.maximum(length - segments, 1)
        self.to_deviation = np.sqrt(
            np.minimum(np.maximum(squares / (2 * self.pairs), 1.0), _MOST_SQUARES) * length / self.degrees
        )
        phi = 2 * np.vecdot(early, late) / np.maximum(squares, 2 * self.pairs)
        phi += (1 + phi) * segments / length  # Each mean that was fitted lowers it by about this.
        self.correlation = np.minimum(np.maximum(phi, 0.0), 1.0)
        """Of neighbouring residuals. It exceeds φ where they hold wander or bursts."""
        self.phi = np.maximum(np.minimum(phi, sample.largest_coefficient), 0.0)

        self.scale = scale * self.to_deviation[:, None]

    @cached_property
    def _ranks(self) -> _Ranks:
        """Of each row's residuals, and then of each row's moves."""
        early, late = self.residuals
        move = self.moves.repeat(self.shares).reshape(early.shape)
        return _Ranks(np.concatenate([early / self.scale, (late - early) / move * self.within]))

    def misfit(self, typical: Floats) -> Floats:
        """Minus the log-likelihood of the innovations, with tails so heavy that bursts hardly count.

        `typical` is a column of squared innovations, and must be the same for the fits that are compared.
        """
        innovations = (self.late - self.phi[:, None] * self.early) ** 2 * self.within
        return np.asarray((self.size - 1) * mean_of(np.log(innovations + typical))[:, 0])

    def extremal_index(self, row: int) -> float:
        """The chance that an outlier is the last of its run: near 1, unless outliers come in bursts."""
        first, second = (np.abs(each[row]) > _OUTLYING * self.scale[row] for each in self.residuals)
        return 1 - np.count_nonzero(first & second) / (np.count_nonzero(first) + _PRIOR_VALUES)

    @cached_property
    def _wander(self) -> Floats:
        """(batch, width): the variance of the residuals' block means beyond what AR(1) noise gives them."""
        length, squares, counts = self.size - 1, list[Floats](), list[int]()
        widths = _WANDER_WIDTHS[length >= _WANDER_WIDTHS * _FEWEST_BLOCKS]
        if not len(widths):
            return np.zeros((len(self.phi), 1))
        for width in widths.tolist():
            count = length // width
            first = self.starts + np.arange(0, count * width, (count // _MOST_BLOCKS + 1) * width)
            ends = np.array([first, first + width])
            left = self.flat[ends] - np.interp(ends, self.edges, self.flat[self.edges])
            sizes = np.abs(left[1] - left[0]) / self.scales[self.edges[1:].searchsorted(first, "right")]
            sizes = np.minimum(sizes, _MOST_QUANTILES * quantile(sizes, _UPPER_SHARE))
            squares.append(np.vecdot(sizes, sizes) / (first.shape[1] * width**2))
            counts.append(first.shape[1])
        phi, margins = self.phi[:, None], np.array([1 + _WANDER_CHANCE * math.sqrt(2 / m) for m in counts])
        spans = widths * (1 - phi)
        expected = (1 + phi - 2 * phi * (1 - phi**widths) / spans) / spans
        wander = (np.array(squares) / self.to_deviation**2).T - margins * expected
        return np.asarray(np.minimum(np.maximum(wander, 0.0), _MOST_WANDER))

    def _scales(self, start: Array, stop: Array) -> tuple[Floats, Floats]:
        """Between two edges: the mean absolute residual, and the standard deviation of a move."""
        rows, ends = np.divmod(np.array([start, stop]), self.size)
        ends, rows = np.minimum(ends if self.stride == 1 else -(-ends // self.stride), self.pairs), rows[0]
        totals = self.sizes[ends + rows * (self.pairs + 1)]
        means = (totals[1] - totals[0] + self.prior[rows]) / (ends[1] - ends[0] + _PRIOR_VALUES)[..., None]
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
        deviation, move_scale = deviation * self.to_deviation[rows], np.sqrt(2 * (1 - phi))
        difference, jump = difference / deviation, jump / move

        size, jump_size = self._ranks.gaussian(
            np.array([rows, rows + len(self.phi)]),
            np.array([np.where(share > 0.5, difference, -difference), jump]),
        )
        gains = _gain(size, jump_size * np.sign(jump * difference) * move_scale, weight, phi)
        if with_wander and np.count_nonzero(self._wander):
            # Wander does not average out over long segments, but an abrupt step shows beside itself.
            widths = _WANDER_WIDTHS[1 : self._wander.shape[1]]
            wander = self._wander[rows, widths.searchsorted(share * (stop - split) / 2)]
            weight = weight / (1 + _WANDER_WEIGHT * wander * weight / (1 - phi * phi))
            beside = self._parts(np.maximum(start, split - _ABRUPT), split, np.minimum(stop, split + _ABRUPT))
            abrupt = _gain(
                np.minimum(np.abs(beside[0]) / deviation, np.abs(difference)), np.zeros(1), beside[2], phi
            )
            gains = np.minimum(gains, np.maximum(_gain(difference, jump * move_scale, weight, phi), abrupt))
        # σ and φ are estimates, so the gain is taken as in Student's test.
        return np.asarray(self.degrees[rows] / 2 * np.log1p(2 * gains / self.degrees[rows]))


def _pairs(sums: Floats, stride: int) -> tuple[Floats, Floats]:
    second = sums[:, 1:-1:stride]
    return second - sums[:, :-2:stride], sums[:, 2::stride] - second


def _gain(difference: Floats, jump: Floats, weight: Floats, phi: Floats) -> Floats:
    return np.asarray((phi * jump + weight * difference) ** 2 / (2 * (1 - phi * phi) * (phi + weight)))


class Steps(NamedTuple):
    """The steps of a batch."""

    edges: Array
    gains: Floats
    noise: Noise
    numbers: Array
    """Of the steps in each row."""

    def largest_gains(self) -> Floats:
        """In each row."""
        firsts = self.edges.searchsorted(self.noise.starts[:, 0])
        return np.asarray(np.maximum.reduceat(np.where(self.gains < np.inf, self.gains, 0.0), firsts))

    def penalty(self) -> Floats:
        """What each row's steps pay for their sizes and locations."""
        spacing = (self.noise.size - 1) / np.maximum(self.numbers, 1)
        return np.asarray(self.numbers * (np.log(spacing) + _SIZE_PENALTY))

    def against_autoregression(self) -> Floats:
        """The log-likelihood ratio of all the steps together against AR(2) noise about a line.

        Steps that follow a series' own wander leave residuals that look white, and each then seems large.
        """
        noise, sums = self.noise, self.noise.flat.reshape(-1, self.noise.size)
        length, products = noise.size - 1, np.zeros((2, len(sums), 3, 3))
        slopes = fit_line(differences(sums[:, :: noise.stride]))[0][:, None] / noise.stride**2
        rises, first = slopes * np.arange(min(length, _COMPARED + 2)), np.empty(0)
        for part in chunks(length - 2, _COMPARED):
            values, count = differences(sums[:, part.start : part.stop + 3]), part.stop - part.start
            residuals = np.empty((2, *values.shape))
            np.subtract(values, rises[:, : count + 2], out=residuals[0])
            residuals[0] -= sums[:, -1:] / length + slopes * (part.start - (length - 1) / 2)
            shares = differences(np.minimum(np.maximum(self.edges % noise.size, part.start), part.stop + 2))
            steps = noise.levels.repeat(np.maximum(shares, 0)).reshape(values.shape)
            np.subtract(values, steps, out=residuals[1])
            for lag in range(3):
                products[..., lag, 0] += np.vecdot(residuals[..., :count], residuals[..., lag : lag + count])
            first = residuals[..., :2, None] if part.start == 0 else first
        # The other sums of products are those, moved along by one value or two.
        last = residuals[..., -2:, None]
        moved = last * last.mT - first * first.mT
        products[..., 1:, 1] = products[..., :2, 0] + moved[..., 0]
        products[..., 2, 2] = products[..., 1, 1] + moved[..., 1, 1]
        # In persistent noise a step's size is its jump, which these levels do not fit.
        at = segmentation.changes_of(self.edges, length)[:, None, None]
        near = self.edges[at] + _ACROSS
        across = noise.flat[near + 1] - noise.flat[near] - noise.levels[at - (_ACROSS < 0)]
        np.subtract.at(products[1], self.edges[at.ravel()] // noise.size, across.mT @ across)
        products[1] *= ((length - 2) / np.maximum(length - 2 - 2 * self.numbers, 1))[:, None, None]
        products += (length * noise.floor[..., None] + 1e-9 * products[..., :1, :1]) * _IDENTITY
        for _ in range(2):  # Gaussian elimination leaves the squares of the innovations.
            column = products[..., 1:, :1]
            products = products[..., 1:, 1:] - column * column.mT / products[..., :1, :1]
        return np.asarray((length - 4) / 2 * np.log(products[0, :, 0, 0] / products[1, :, 0, 0]))


def typical_square(sums: Floats, sample: Sample) -> Floats:
    """Half the square of a fairly large move: 1.6 times the variance of white noise, whatever the steps. With
    it `Noise.misfit` is about the Gaussian log-likelihood for Gaussian noise."""
    moves = np.subtract(*_pairs(sums, sample.stride))
    return np.asarray(quantile((moves - quantile(moves, 0.5)) ** 2, _UPPER_SHARE) / 2 + sample.floor)


def halves(edges: Array) -> tuple[Array, Array, Array]:
    """The start, middle and stop of every segment."""
    inside = differences(edges) > 1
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
        edges = segmentation.with_ends(np.concatenate([edges, jumps.edges()]), sums)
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
    return Steps(edges, gains, noise_of(edges), np.bincount(edges // (length + 1)) - 2)
