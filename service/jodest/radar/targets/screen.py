"""The tests of `consistency` for a lone target, in one kernel.

Most frames with a target fit the definition, and taking the tests one by one would cost them a third of
their search. A frame that comes near any test's limit is left to the tests themselves.
"""

import functools
import math

import numpy as np
from scipy.special import chdtri

from jodest._jit import allocating_kernel
from jodest.core import Array, Floats
from jodest.radar.targets import consistency
from jodest.radar.targets.consistency import BESIDE, CERTAIN_STRENGTH, DISPLACED_LEVEL
from jodest.radar.targets.joint_fit import Fit, solve_normal_equations
from jodest.radar.targets.site_errors import RangeErrors, clock_loadings

# The places of the statistics' limits.
_PATH_GAIN, _SITE_GAIN, _QUADRATURE, _LARGEST_SURPRISE, _TOTAL_SURPRISE = range(5)
# The arguments of `solve_normal_equations` that every solution shares.
_System = tuple[Floats, Floats, Floats, Floats, Floats]


def plainly_fits(fit: Fit, errors: RangeErrors, residual: Array) -> bool:
    """Whether one target's echoes, and the residual that they leave, are far from failing any test."""
    layout, (coordinates, jacobian, gains) = fit.model.layout, fit.echoes
    limits = _limits(gains.size, *consistency.freedoms(fit), layout.smooth and not layout.target_size_m)
    power, ranges_m, cells = fit.model.strongest_echoes(residual)
    offsets = fit.placement.offsets_m - errors.mean
    reach_m = BESIDE * layout.resolution_m * layout.smooth
    return (
        fit.spreads()[0].item() < limits.item(_QUADRATURE)
        and _leaves_noise(
            fit.strengths, coordinates, fit.noise, power, ranges_m, max(cells, 1.0), reach_m, limits
        )
        and _meet_in_region(
            (fit.quadratic, jacobian, offsets, errors.variance, layout.prior_std),
            errors.loadings,
            fit.placement.states,
            layout.transmitter,
            layout.receiver,
            len(layout.sites),
            consistency.FREE * layout.resolution_m,
            layout.region.half_extent[: layout.region.dimensions],
            layout.region.radius,
            limits,
        )
        and not (
            consistency.rests_on_few_paths(fit) if layout.smooth else consistency.hidden_neighbour_m(fit, 0)
        )
    )


@functools.cache
def _limits(paths: int, path_freedom: int, site_freedom: int, is_point: bool) -> Floats:
    tests = [
        (path_freedom, consistency.PATH_TEST_LEVEL),
        (site_freedom, consistency.CLIMB_LEVEL),
        (paths * is_point, consistency.EXTENT_LEVEL),
    ]
    squares = [chdtri(freedom, level) if freedom > 0 else np.finfo(float).max for freedom, level in tests]
    return np.array([*squares, *consistency.second_look_limits(paths)])


@allocating_kernel
def _leaves_noise(
    strengths: Floats,
    coordinates: Floats,
    noise: Floats,
    power: Floats,
    ranges_m: Floats,
    cells: float,
    reach_m: float,
    limits: Floats,
) -> bool:
    """See `StrayEchoes.deserve_a_search` and `displaced_echoes`."""
    groups, _, members = strengths.shape
    total, mean, excess = 0.0, 0.0, -CERTAIN_STRENGTH
    for g in range(groups):
        for m in range(members):
            stray = power[g, m] / noise[g]
            surprise = -math.log(-math.expm1(-cells * math.exp(-min(stray, CERTAIN_STRENGTH))))
            if surprise > limits[_LARGEST_SURPRISE]:
                return False
            total, mean = total + surprise, mean + strengths[g, 0, m] / strengths.size
            if abs(ranges_m[g, m] - coordinates[g, 0, m, 0]) < reach_m:
                excess = max(excess, stray - strengths[g, 0, m])
    beside = (2 * BESIDE if coordinates.shape[3] == 1 else cells) * strengths.size / max(mean, 1.0)
    return total <= limits[_TOTAL_SURPRISE] and excess <= max(math.log(beside / DISPLACED_LEVEL), 0.0)


@allocating_kernel
def _meet_in_region(
    system: _System,
    loadings: Floats,
    states: Floats,
    transmitter: Array,
    receiver: Array,
    sites: int,
    free_m: float,
    half_extent: Floats,
    radius: float,
    limits: Floats,
) -> bool:
    """See `delays_disagree` and `lies_outside`."""
    normal = _solved(system, loadings, 0.0)
    square = 0.0
    for axis in range(len(half_extent)):
        x = states[0, axis] + normal[axis, -1]
        square += x * x
        if abs(x) > half_extent[axis] or square > radius * radius:
            return False
    free_paths = _solved(system, loadings, free_m)
    clocks = clock_loadings(loadings, transmitter, receiver, sites, free_m)
    free_sites = _solved(system, clocks, 0.0)
    return bool(
        normal[-1, -1] - free_paths[-1, -1] < limits[_PATH_GAIN]
        and normal[-1, -1] - free_sites[-1, -1] < limits[_SITE_GAIN]
    )


@allocating_kernel
def _solved(system: _System, loadings: Floats, further_m: float) -> Floats:
    """The swept normal equations, with a further error on each path."""
    quadratic, jacobian, offsets, variance, prior_std = system
    size, numbers = len(prior_std) + loadings.shape[3] + 1, len(prior_std)
    normal, own, covariance = (
        np.zeros((size, size)),
        np.empty(variance.shape),
        np.empty((1, numbers, numbers)),
    )
    wider = variance + further_m**2
    solve_normal_equations(
        quadratic.copy(), jacobian, offsets, loadings, wider, prior_std, normal, own, covariance
    )
    return normal
