"""Tests of whether the paths agree with the fitted targets, and the covariance to report where they do not.

Three things can show that a definition is wrong. The paths' delays may not meet in one position, which a χ²
test of free delays against the fitted ones reveals (the residual test of receiver autonomous integrity
monitoring). A path may hold a strong echo that no target explains. Or the best position may lie outside the
region.
"""

import copy
import math

import numpy as np
from scipy.special import bdtr, chdtrc, gammaincc, gammainccinv, ndtr

from jodest._jit import kernel
from jodest.core import Array, Floats
from jodest.radar.geometry import Region
from jodest.radar.targets.echo_model import EchoModel, Layout
from jodest.radar.targets.joint_fit import Fit, Optimum, Placement, Solution, maximise
from jodest.radar.targets.site_errors import RangeErrors

# Each test's chance of firing on a frame that fits. Together they come to about 0.8%. Clock and survey errors
# are the commonest fault and the hardest to see, so their test has the largest share.
_SITE_TEST_LEVEL = 6e-3
PATH_TEST_LEVEL = 5e-4
_STRAY_ECHO_LEVEL = 3e-4
_OUTSIDE_LEVEL = 3e-4
_LOST_PATH_LEVEL = 3e-3
_GHOST_LEVEL = 0.02
DISPLACED_LEVEL = 3e-3
EXTENT_LEVEL = 3e-4
_NEIGHBOUR_LEVEL = 3e-3
# The share of frames that fit which are nonetheless searched again, at the cost of time alone.
_SECOND_LOOK_LEVEL = 0.02
_FEW_PATHS_LEVEL = 0.05
CLIMB_LEVEL = 0.05

FOUND_STRENGTH = 6.0
"""An echo stronger than this is really there: noise reaches it once in 400 times."""
# A first sidelobe is 13 dB down, so an echo that another exceeds by 9 dB may be no more than its sidelobe.
_SIDELOBE_RATIO = 8.0
# An error with a standard deviation of so many resolutions is as good as free.
FREE = 3.0
NEIGHBOUR_SHIFTS = (-1.0, -0.4, -0.12, 0.12, 0.4, 1.0)
"""Where a tone's hidden neighbour is looked for, in resolutions."""
_CURVED = 0.25
# Two equal scatterers Δ apart in range give a spread of Δ/3 in quadrature, and each lies Δ/2 from their
# centre.
_EXTENT_PER_SPREAD = 1.5
# So many times the ranges that a position needs settle it, however many other paths lack the echo. Fewer do
# where the echo is nowhere else on those paths either.
_AMPLE, _AMPLE_IF_ALONE = 4.0, 1.2
_PLAUSIBLE_LEVEL = 0.05
CERTAIN_STRENGTH = 500.0
"""Any strength above this is certain, and its chance would underflow."""
_SCALES = 10
# A stray echo within so many resolutions of a target's may be that one, displaced by a clock.
BESIDE = 7.0


class StrayEchoes:
    """The strongest echo that the targets leave on each path; shapes are (G, M)."""

    def __init__(self, strengths: Floats, ranges_m: Floats, cells: float) -> None:
        self.strengths, self.ranges_m, self.cells = strengths, ranges_m, cells
        self._surprises = [
            -math.log(-math.expm1(-cells * math.exp(-min(strength, CERTAIN_STRENGTH))))
            for strength in strengths.ravel().tolist()
        ]

    @classmethod
    def in_residual(cls, model: EchoModel, residual: Array, noise: Floats) -> "StrayEchoes":
        """`noise` is each group's power."""
        power, ranges_m, cells = model.strongest_echoes(residual)
        return cls(power / noise[:, None], ranges_m, max(cells, 1.0))

    @property
    def significant(self) -> Array:
        """Which of them are too strong for noise."""
        return np.asarray(self.strengths > math.log(self.cells * self.strengths.size / _STRAY_ECHO_LEVEL))

    @property
    def surprises(self) -> Floats:
        """−log of the chance that noise gives a path so strong an echo."""
        return np.array(self._surprises).reshape(self.strengths.shape)

    @property
    def are_plausible(self) -> Array:
        """Which of them could be a real echo, were one known to be missing."""
        return np.asarray(self.surprises > -math.log(_PLAUSIBLE_LEVEL))

    @property
    def deserve_a_search(self) -> bool:
        """Whether they are unusual enough for noise to be worth the time of a second search."""
        return _chance(self._surprises) < _SECOND_LOOK_LEVEL


def second_look_limits(paths: int) -> tuple[float, float]:
    """The largest of the `StrayEchoes.surprises`, and their sum, at which a frame deserves a second
    search."""
    return math.log(2 * paths / _SECOND_LOOK_LEVEL), float(gammainccinv(paths, _SECOND_LOOK_LEVEL / 2))


def _chance(surprises: list[float]) -> float:
    """The chance that noise gives the largest of these (Bonferroni), or their sum (Fisher's method)."""
    count = len(surprises)
    return 2 * min(count * math.exp(-max(surprises)), float(gammaincc(count, sum(surprises))))


def freedoms(fit: Fit) -> tuple[int, int]:
    """The degrees of freedom that a free delay on each path, and one at each site, add to a fit."""
    layout, (_, targets, _, coordinates) = fit.model.layout, fit.echoes.coordinates.shape
    # The position absorbs some of the freedom, unless other coordinates than the delays fix it.
    absorbed = layout.region.dimensions * (coordinates == 1)
    path_freedom = targets * (layout.transmitter.size - absorbed) * layout.smooth
    return path_freedom, min(len(layout.sites) - 1 - absorbed * (targets == 1), path_freedom)


def delays_disagree(fit: Fit, errors: RangeErrors, solution: Solution) -> bool:
    """Whether free delays, at each site or on each path, fit better than chance explains."""
    layout, (path_freedom, site_freedom) = fit.model.layout, freedoms(fit)
    free_m = FREE * layout.resolution_m
    if path_freedom < 1:
        return False
    path_gain = max(fit.solve(errors.with_path_errors(free_m)).quadratic - solution.quadratic, 0.0)
    if chdtrc(path_freedom, path_gain) < PATH_TEST_LEVEL:
        return True
    # Free clocks can gain no more than free paths do, which usually spares the second solution.
    if site_freedom < 1 or chdtrc(site_freedom, path_gain) >= CLIMB_LEVEL:
        return False
    free_clocks = errors.with_clock_errors(layout, free_m)
    if chdtrc(site_freedom, max(fit.solve(free_clocks).quadratic - solution.quadratic, 0.0)) >= CLIMB_LEVEL:
        return False
    # A slope understates an error of much of a main lobe, so the test is of the likelihood ratio itself.
    start = copy.copy(fit)
    site_gain = 2 * (maximise(start, free_clocks).height - Optimum(start, errors, start.solve(errors)).height)
    return bool(chdtrc(site_freedom, max(site_gain, 0.0)) < _SITE_TEST_LEVEL)


def spreads_m(fit: Fit) -> Floats:
    """How far each target's scatterers seem to lie from its estimate; 0 for one whose echoes are those of a
    point, or where a size is stated. This is how two targets within one main lobe show."""
    layout = fit.model.layout
    if not layout.smooth or layout.target_size_m:
        return np.zeros(len(fit.placement.states))
    squares, information = fit.spreads()
    extended = chdtrc(layout.transmitter.size, squares) < EXTENT_LEVEL
    if not np.count_nonzero(extended):
        return np.zeros(len(squares))
    excess = (squares - layout.transmitter.size) * extended
    return np.asarray(_EXTENT_PER_SPREAD * np.sqrt(excess / (information + np.finfo(float).tiny)))


def hidden_neighbour_m(fit: Fit, target: int) -> float:
    """How far in range from a target a second one seems to lie, or 0 if none does.

    Two tones that overlap by most of their length are fitted as one between them, which leaves only slivers
    at its edges. No search of the residual finds those, but a copy of the target's echoes at a nearby delay
    fits them.
    """
    layout, plain, gains = fit.model.layout, Fit(fit.model, fit.frame, fit.placement), {}
    for share in NEIGHBOUR_SHIFTS:
        both = _with_copies(fit, target, [share])
        gains[share] = float(((plain.residual_energy - both.residual_energy) / both.noise).sum())
    best = max(gains, key=gains.__getitem__)
    is_significant = len(gains) * gammaincc(layout.transmitter.size, max(gains[best], 0.0)) < _NEIGHBOUR_LEVEL
    return abs(best) * layout.resolution_m * bool(is_significant)


def is_distorted(fit: Fit, target: int) -> bool:
    """Whether most of a target's echoes differ in shape from the pulse, as a receiver's filter makes them."""
    if not fit.model.layout.smooth:
        return False
    beside = _with_copies(fit, target, [-1.0, 1.0]).strengths[:, -2:].max(axis=1)
    return bool(np.median(beside) > FOUND_STRENGTH)


def _with_copies(fit: Fit, target: int, shifts: list[float]) -> Fit:
    """The fit with further echoes of one target, so many resolutions later."""
    states, offsets_m = fit.placement
    shifted = offsets_m[:, target, None] + fit.model.layout.resolution_m * np.array(shifts)[:, None]
    placement = Placement(
        np.vstack([states, states[[target] * len(shifts)]]), np.hstack([offsets_m, shifted])
    )
    return Fit(fit.model, fit.frame, placement)


def unresolved_covariance(optimum: Optimum, target: int, apart_m: float, estimate: Floats) -> Floats:
    """The mean squared error of an estimate whose paths may each be those of a neighbour so far away in
    range."""
    prior_std = optimum.fit.model.layout.prior_std
    covariance: Floats = optimum.fit.solve(optimum.errors.with_path_errors(apart_m)).covariance[target]
    # A posterior this long curves round the sites, so no ellipse short of the prior's holds it.
    if (np.diag(covariance) > (_CURVED * prior_std) ** 2).any():
        return np.asarray(np.diag(prior_std**2) + outer(estimate))
    return covariance


def with_free_delays(fit: Fit, errors: RangeErrors) -> Optimum:
    """The fit in which each echo has moved to its own matched-filter peak."""
    layout = fit.model.layout
    centred = RangeErrors(fit.placement.offsets_m, errors.loadings[..., :0], np.zeros_like(errors.variance))
    start = Fit(fit.model, fit.frame, fit.placement)
    return maximise(start, centred.with_path_errors(layout.resolution_m))


def displaced_echoes(fit: Fit, strays: StrayEchoes) -> Array:
    """Where a stray echo lies just beside a target's and exceeds it by more than chance; shape (G, K, M).

    A clock that is off by a main lobe or more does this, and the slope that `delays_disagree` tests is then
    flat. Noise exceeds an echo of mean strength E by t, somewhere in n cells, with a chance of about
    n·exp(−t)/(1 + E).
    """
    layout = fit.model.layout
    if not layout.smooth:
        return np.zeros(fit.strengths.shape, bool)
    apart_m = np.abs(strays.ranges_m[:, None] - fit.echoes.coordinates[..., 0])
    beside = apart_m < BESIDE * layout.resolution_m
    if not np.count_nonzero(beside):
        return np.asarray(beside)
    # Cells of other coordinates than the range multiply those beside the echo.
    cells = 2 * BESIDE if fit.echoes.coordinates.shape[-1] == 1 else strays.cells
    chances = cells * np.exp(np.minimum(fit.strengths - strays.strengths[:, None], 0))
    chances *= fit.strengths.size / np.maximum(fit.mean_strengths, 1)[:, None]
    return np.asarray(beside & (fit.strengths < strays.strengths[:, None]) & (chances < DISPLACED_LEVEL))


def lost_paths(fit: Fit, strays: StrayEchoes) -> Array:
    """Where a target's echo seems to be the path's stray one, and not the one at its own delay; shape (G, K,
    M).

    A target on which enough paths agree loses only those that are displaced: its other strays are multipath,
    or something outside the region.
    """
    if not fit.model.layout.has_ghosts:  # One path has no other to be out of step with.
        return np.zeros(fit.strengths.shape, bool)
    lost, surprises = displaced_echoes(fit, strays), strays.surprises
    if surprises.max() <= -math.log(_PLAUSIBLE_LEVEL):
        return lost
    for k, own in enumerate(fit.strengths.swapaxes(0, 1)):
        found = own > np.maximum(FOUND_STRENGTH, strays.strengths / _SIDELOBE_RATIO)
        rivalled = (strays.strengths > own) & strays.are_plausible
        missing = not found.all() and _chance(surprises[~found].tolist()) < _LOST_PATH_LEVEL
        if (missing or (rivalled & strays.significant).any()) and not is_overdetermined(
            fit.model.layout, found
        ):
            lost[:, k] |= rivalled
    return lost


def rests_on_few_paths(fit: Fit) -> bool:
    """Whether a lone target is strong on too few paths to fix it for certain, and weaker on the rest than
    fading explains. Miswired receivers give such ghosts, which may take every strong echo and leave no stray
    one."""
    layout = fit.model.layout
    if not layout.smooth:
        return False
    paths, surprise = _fading(fit.strengths, fit.echoes.gains, fit.products, fit.measured_energies().item(0))
    return bool(paths and gammaincc(paths, surprise) < _FEW_PATHS_LEVEL) and not is_overdetermined(
        layout, fit.strengths[:, 0] > FOUND_STRENGTH, _AMPLE_IF_ALONE
    )


@kernel
def _fading(strengths: Floats, gains: Floats, products: Array, energy: float) -> tuple[int, float]:
    """How many paths are live, and −log of the chance that each fades so far, summed. No paths if most hold
    an echo, or none holds a strong one."""
    groups, _, members = strengths.shape
    live, found, surprise, strongest = 0, 0, 0.0, 0.0
    for g in range(groups):
        for m in range(members):
            strength = strengths[g, 0, m]
            found, strongest = found + (strength > FOUND_STRENGTH), max(strongest, strength)
            if strength > 0 and products[g, -1, -1].real > 0:
                mean = 1 + energy * gains[g, 0, m] ** 2 * products[g, m, m].real
                live, surprise = live + 1, surprise - math.log(-math.expm1(-strength / mean))
    return live * (4 * found <= 3 * strengths.size and strongest >= energy), surprise


def may_be_ghosts(fit: Fit) -> Array:
    """Which of several targets have echoes of their own on no more paths than any position could, where
    fading seldom leaves a real target so few."""
    layout, found = fit.model.layout, fit.strengths > FOUND_STRENGTH
    if not layout.smooth or len(fit.energies) == 1 or fit.echoes.coordinates.shape[-1] > 1:
        return np.zeros(len(fit.energies), bool)
    seen = np.exp(-FOUND_STRENGTH / (1 + layout.energies[0] * fit.echoes.gains**2)).mean(axis=(0, 2))
    size = min(layout.region.dimensions, layout.transmitter.size)
    return np.asarray(
        (found.sum(axis=(0, 2)) <= size) & (bdtr(size, layout.transmitter.size, seen) < _GHOST_LEVEL)
    )


def is_overdetermined(layout: Layout, found: Array, ample: float = _AMPLE) -> bool:
    """Whether these paths, a mask of shape (G, M), are too many to meet in one position by chance.

    A bistatic range is the sum of two sites' distances, so paths through s sites hold only s − 1 independent
    ranges. One more than the position needs is often met by chance, and two seldom are.
    """
    sites = len(set(layout.transmitter[found].tolist())) + len(set(layout.receiver[found].tolist()))
    paths, needed = int(np.count_nonzero(found)), layout.region.dimensions + 2
    independent = min(sites - 1, paths)
    return independent >= needed and (2 * paths >= found.size or independent >= ample * needed)


def widened_covariances(fit: Fit, errors: RangeErrors, estimates: Floats) -> Floats:
    """Each target's mean squared error about its estimate, given errors of unknown size at the sites, on
    the paths, or in the scale of all the ranges, as from a wrong sample rate or propagation speed.

    `fit` has each echo where it really is. The errors' standard deviation has a prior uniform in its
    logarithm, from what could just be seen up to several times what was.
    """
    layout = fit.model.layout
    largest = FREE * max(np.abs(fit.placement.offsets_m - errors.mean).max(), layout.resolution_m)
    least = layout.resolution_m / math.sqrt(max(fit.strengths.max(), 1.0))
    shares = fit.echoes.coordinates[..., 0] / max(np.abs(fit.echoes.coordinates[..., 0]).mean(), least)
    solutions = [
        fit.solve(wider)
        for std_m in np.geomspace(least, largest, _SCALES).tolist()
        for wider in (
            errors.with_clock_errors(layout, std_m),
            errors.with_path_errors(std_m),
            errors.with_shared_error(std_m * shares),
        )
    ]
    log_evidence = np.array([solution.log_evidence for solution in solutions])
    weights = np.exp(log_evidence - log_evidence.max())
    offsets = np.array([fit.placement.states + solution.shift - estimates for solution in solutions])
    moments = np.array([solution.covariance for solution in solutions]) + outer(offsets)
    return np.asarray(np.tensordot(weights / weights.sum(), moments, 1))


def at_stray_echoes(fit: Fit, strays: StrayEchoes, lost: Array) -> Fit:
    """The fit with each lost echo moved to its path's stray one."""
    moves = np.where(lost, strays.ranges_m[:, None] - fit.echoes.coordinates[..., 0], 0.0)
    placement = Placement(fit.placement.states, fit.placement.offsets_m + moves)
    return Fit(fit.model, fit.frame, placement, fit.energies)


def lies_outside(region: Region, state: Floats, covariance: Floats) -> bool:
    """Whether a position that was fitted without regard to the region is further beyond it than chance
    explains."""
    size = region.dimensions
    beyond = state[:size] - nearest_inside(region, state)[:size]
    distance = math.sqrt(beyond @ beyond)
    if not distance:
        return False
    std = math.sqrt(max(float(beyond @ covariance[:size, :size] @ beyond), 1e-300)) / distance
    z = distance / std
    # Targets lie near the boundary with the density surface/volume, and each overshoots it with the chance
    # Q(z + depth).
    overshoot = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z)
    return bool(min((std / region.half_extent[:size]).sum() * overshoot, ndtr(-z)) < _OUTSIDE_LEVEL)


def nearest_inside(region: Region, state: Floats) -> Floats:
    """The state with its position moved to the nearest point of the region."""
    size, inside = region.dimensions, state.copy()
    if region.is_round:
        inside[:size] *= region.radius / max(math.sqrt(state[:size] @ state[:size]), region.radius)
    else:
        inside[:size] = np.minimum(
            np.maximum(state[:size], -region.half_extent[:size]), region.half_extent[:size]
        )
    return inside


def outer(vectors: Floats) -> Floats:
    """v vᵀ for each vector along the last axis."""
    return np.asarray(vectors[..., :, None] * vectors[..., None, :])


def positive_part(matrix: Floats) -> Floats:
    """A symmetric matrix with its negative eigenvalues set to 0."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(values, 0)) @ axes.T)
