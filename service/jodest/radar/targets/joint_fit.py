"""The joint fit of several targets' states and the sites' errors, by variable projection.

The echoes' amplitudes enter linearly and are integrated out. What is left is maximised by Gauss–Newton steps
(Golub and Pereyra, SIAM J. Numer. Anal. 10(2), 1973, with Kaufman's Jacobian, BIT 15, 1975). About a fit, log
L is sᵀδ − δᵀFδ/2 in the change δ of the echoes' coordinates, with

    s_i = 2 Re(g_i* ∂a_iᴴr)/σ²,    F_ij = 2 Re(g_i* g_j ∂a_iᴴP∂a_j)/σ²,

for the amplitudes g, the residual r, and the projection P away from the steering vectors a. The coordinates
are linear in the states and the errors, so those have a Gaussian posterior: Laplace's approximation.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jodest._jit import allocating_kernel, step
from jodest.core import Array, Floats
from jodest.radar.targets.echo_model import Echoes, EchoModel
from jodest.radar.targets.site_errors import RangeErrors

_MAX_STEPS = 10
# No point fits a target that spans several main lobes, and its size, not the fit, sets its error.
_RESOLVED_STEPS = 1
# A step that promises less than this gain in log L moves the fit by under half a standard deviation.
_NEGLIGIBLE_GAIN = 0.1
_STEP_SHARES = (1.0, 0.4, 0.1)
# Before a target's energy is measured, a prior this far over the stated one lets the data set its amplitudes.
_VAGUE = 1e3
# No receiver is linear to 70 dB under a frame's energy, so what lies below that counts as noise.
_DYNAMIC_RANGE = 1e-7
# The two edges of a tone locate it to about this many resolutions, divided by its strength.
_EDGE_ERROR = 4.4
LEAST_DIVISOR = 1e-100
"""Stands for 0 where a quotient is squared afterwards."""
# Keeps the Gram matrix of two echoes that coincide invertible, however strong they are.
_LEAST_RIDGE = 1e-11
# The rows of a fit's sums over each target's echoes.
_ENERGY, _GAINS, _QUADRATURE, _INFORMATION, _STRENGTH = range(5)


class Placement(NamedTuple):
    """Where K targets' echoes are taken to be."""

    states: Floats
    """Shape (K, D)."""
    offsets_m: Floats
    """How much longer each path is than its state says, with shape (G, K, M)."""


class Solution(NamedTuple):
    """The Gaussian posterior about a fit, under some range errors."""

    shift: Floats
    """The posterior mean of the states, less the fit's."""
    covariance: Floats
    """Of each target's state, with the others' integrated out: shape (K, D, D)."""
    shared: Floats
    """The posterior mean of the errors' z."""
    own_m: Floats
    """The posterior mean of each echo's own error."""
    quadratic: float
    """Twice the greatest log posterior, less the fit's own log L. Its differences are χ² statistics."""
    log_evidence: float
    """The log of the integral over the states and the errors, up to a constant of the fit."""


class Fit:
    """The echoes' amplitudes at one placement, and the quadratic model of log L about it."""

    def __init__(
        self, model: EchoModel, frame: Array, placement: Placement, energies: Floats | None = None
    ) -> None:
        """`energies` has each target's mean echo energy. Left out, the amplitudes are nearly least
        squares."""
        self.model, self.frame, self.placement = model, frame, placement
        self.echoes: Echoes = model.echoes(placement.states)
        self.echoes.coordinates[..., 0] += placement.offsets_m
        self.products = model.products(frame, self.echoes.coordinates)
        vague = np.full(len(placement.states), _VAGUE * model.layout.energies[1])
        self.weigh(vague if energies is None else energies)

    def weigh(self, energies: Floats) -> None:
        """Solves for the amplitudes afresh, with these energies as their prior."""
        layout = self.model.layout
        groups, *_ = shape = self.echoes.gains.shape
        size = self.echoes.coordinates[0].size
        self.energies = energies
        self._swept = self.products.copy()
        self.amplitudes: Array = np.empty(shape, np.complex128)
        self.strengths: Floats = np.empty(shape)
        """Each echo's matched-filter output over the noise, given all the other echoes."""
        self.noise: Floats = np.empty(groups)
        """The power that each group's residual has in one dimension; never under a stated noise power."""
        self.quadratic = np.zeros((groups, size + 1, size + 1))
        """[[F, s], [sᵀ, 0]] for each group."""
        self._sums = np.zeros((5, len(energies)))
        self.log_ratio: float = _integrate_amplitudes(
            self._swept,
            energies,
            self.echoes.gains,
            layout.degrees,
            layout.estimates_noise,
            self.amplitudes,
            self.strengths,
            self.noise,
            self.quadratic,
            self._sums,
        )
        if not layout.smooth:
            self.quadratic[:] = 0
            ranges = np.arange(0, size, self.echoes.coordinates.shape[-1])
            sharpness = self.strengths.reshape(groups, -1) / (_EDGE_ERROR * layout.resolution_m)
            self.quadratic[:, ranges, ranges] = sharpness**2

    @property
    def residual_energy(self) -> Floats:
        """What the echoes leave of each group's energy."""
        return np.asarray(self._swept[:, -1, -1].real)

    @property
    def mean_strengths(self) -> Floats:
        """Each target's, over the paths."""
        return np.asarray(self._sums[_STRENGTH])

    def spreads(self) -> tuple[Floats, Floats]:
        """For each target, the χ² of its echoes' derivatives in quadrature, and its information on a range
        error.

        A shift of an echo adds its derivative in phase. Only a second scatterer can add it in quadrature.
        """
        return self._sums[_QUADRATURE], self._sums[_INFORMATION]

    def range_variances(self) -> Floats:
        """The variance of each echo's own bistatic range, with shape (G, K, M); no more than the prior's."""
        stride = self.echoes.coordinates.shape[-1]
        information = np.diagonal(self.quadratic, axis1=1, axis2=2)[:, :-1:stride]
        return np.asarray(
            1 / (information.reshape(self.strengths.shape) + self.model.layout.region.diameter**-2)
        )

    def measured_energies(self) -> Floats:
        """Each target's mean echo energy, and no less than the definition states."""
        mean = self._sums[_ENERGY] / self._sums[_GAINS]
        return np.asarray(np.maximum(mean, self.model.layout.energies[0]))

    def solve(self, errors: RangeErrors) -> Solution:
        """The posterior of the states and of these errors."""
        targets, numbers = self.placement.states.shape
        unknowns = targets * numbers + errors.loadings.shape[-1]
        normal, own = np.zeros((unknowns + 1, unknowns + 1)), np.empty(errors.variance.shape)
        covariance, jacobian = np.empty((targets, numbers, numbers)), self.echoes.jacobian
        log_determinant = solve_normal_equations(
            self.quadratic.copy(),
            jacobian if errors.turnings is None else np.concatenate([jacobian, errors.turnings], axis=-1),
            np.ascontiguousarray(self.placement.offsets_m - errors.mean),
            errors.loadings,
            errors.variance,
            self.model.layout.prior_std,
            normal,
            own,
            covariance,
        )
        mean, quadratic = normal[:-1, -1], -normal.item(-1)
        shift, shared = mean[: targets * numbers].reshape(targets, numbers), mean[targets * numbers :]
        return Solution(shift, covariance, shared, own, quadratic, (quadratic - log_determinant) / 2)

    def alone(self, target: int) -> "Fit":
        """The fit of one target, were the other targets' echoes known exactly."""
        groups, targets, members = self.amplitudes.shape
        if targets == 1:
            return self
        kept, echoes, width = slice(target, target + 1), targets * members, self.echoes.coordinates[0, 0].size
        own = np.r_[target * members : (target + 1) * members, echoes + target * width + np.arange(width), -1]
        selection = np.eye(self.products.shape[1], dtype=np.complex128)[None, :, own].repeat(groups, axis=0)
        selection[:, :echoes, -1] = -self.amplitudes.reshape(groups, -1)
        selection[:, own[:members], -1] = 0
        fit = copy.copy(self)
        fit.placement = Placement(self.placement.states[kept], self.placement.offsets_m[:, kept].copy())
        fit.echoes = Echoes(*(array[:, kept].copy() for array in self.echoes))
        fit.products = selection.conj().swapaxes(1, 2) @ self.products @ selection
        fit.weigh(self.energies[kept])
        return fit

    def promised_gain(self, shift: Floats, offsets_m: Floats) -> float:
        """δᵀFδ/2 for a move to these offsets, with the states shifted."""
        change = np.matvec(self.echoes.jacobian, shift[:, None])
        change[..., 0] += offsets_m - self.placement.offsets_m
        change = change.reshape(len(change), -1)
        return float(np.vdot(change, np.matvec(self.quadratic[:, :-1, :-1], change))) / 2

    def log_ratios_given_others(self) -> Floats:
        """For each target, log L of the frame with it over log L without it, with all amplitudes integrated
        out."""
        groups, targets, members = self.amplitudes.shape
        inverse = -self._swept[:, : targets * members, : targets * members]
        blocks = np.einsum("gkmkn->gkmn", inverse.reshape(groups, targets, members, targets, members))
        explained = np.vecdot(
            self.amplitudes, np.linalg.solve(blocks, self.amplitudes[..., None])[..., 0]
        ).real
        explained = np.maximum(explained, 0) / self.noise[:, None]
        if self.model.layout.estimates_noise:
            degrees = self.model.layout.degrees[:, None]
            explained = degrees * np.log1p(explained / degrees)
        priors = self.energies[:, None] * self.echoes.gains**2
        occam = np.linalg.slogdet(blocks).logabsdet - np.log(priors).sum(axis=-1)
        return np.asarray((explained + occam).sum(axis=0))

    def overlaps(self) -> Floats:
        """The squared correlation of each two targets' echoes on each path, with shape (G, K, K, M)."""
        groups, targets, members = self.amplitudes.shape
        gram = self.products[:, : targets * members, : targets * members]
        pairs = np.abs(np.einsum("gkmlm->gklm", gram.reshape(groups, targets, members, targets, members)))
        own = np.einsum("gkkm->gkm", pairs) + _DYNAMIC_RANGE
        return np.asarray(pairs**2 / (own[:, :, None] * own[:, None]))


@dataclass(frozen=True, slots=True)
class Optimum:
    """A fit that Gauss–Newton steps no longer improve, with its posterior."""

    fit: Fit
    errors: RangeErrors
    solution: Solution

    @property
    def states(self) -> Floats:
        """The posterior mean."""
        return self.fit.placement.states + self.solution.shift

    @property
    def height(self) -> float:
        """The greatest log posterior."""
        return self.fit.log_ratio + self.solution.quadratic / 2


def maximise(fit: Fit, errors: RangeErrors) -> Optimum:
    """Climbs from `fit` to the nearest peak of the posterior of the states and the errors."""
    energies = fit.measured_energies()
    fit.weigh(energies)
    solution = fit.solve(errors)
    shared, own = np.zeros_like(solution.shared), np.zeros_like(solution.own_m)
    # Offsets that the caller measured need not be any that the errors allow, so the first step from them is
    # free.
    height = -np.inf if (fit.placement.offsets_m != errors.mean).any() else fit.log_ratio
    precision = np.divide(1, errors.variance, out=np.zeros_like(own), where=errors.variance > 0)
    layout = fit.model.layout
    for _ in range((_RESOLVED_STEPS if layout.resolves_target else _MAX_STEPS) * layout.smooth):
        for share in _STEP_SHARES:
            new_shared, new_own = (
                shared + share * (solution.shared - shared),
                own + share * (solution.own_m - own),
            )
            shift, offsets = share * solution.shift, errors.mean + errors.loadings @ new_shared + new_own
            if fit.promised_gain(shift, offsets) < _NEGLIGIBLE_GAIN:
                return Optimum(fit, errors, solution)
            trial = Fit(fit.model, fit.frame, Placement(fit.placement.states + shift, offsets), energies)
            new_height = (
                trial.log_ratio - float(new_shared @ new_shared + np.vdot(new_own, precision * new_own)) / 2
            )
            if new_height > height:
                break
        else:
            break
        fit, height, shared, own = trial, new_height, new_shared, new_own
        solution = fit.solve(errors)
    return Optimum(fit, errors, solution)


@step
def sweep(matrix: Array, count: int) -> float:
    """Goodnight's sweep of a Hermitian [[A, B], [Bᴴ, C]] on its first `count` rows, which leaves
    [[−A⁻¹, A⁻¹B], [BᴴA⁻¹, C − BᴴA⁻¹B]]. Returns log|A|."""
    size, log_determinant = len(matrix), 0.0
    for pivot in range(count):
        inverse = 1 / max(matrix[pivot, pivot].real, LEAST_DIVISOR)
        log_determinant -= np.log(inverse)
        for i in range(size):
            if i != pivot:
                factor = matrix[i, pivot] * inverse
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
                matrix[i, pivot] = factor
        for j in range(size):
            matrix[pivot, j] *= inverse
        matrix[pivot, pivot] = -inverse
    return log_determinant


@allocating_kernel
def _integrate_amplitudes(
    products: Array,
    energies: Floats,
    gains: Floats,
    degrees: Floats,
    estimates_noise: bool,
    amplitudes: Array,
    strengths: Floats,
    noise: Floats,
    quadratic: Floats,
    sums: Floats,
) -> float:
    """Sweeps `products` in place, and fills `quadratic` with [[F, s], [sᵀ, 0]]. Returns log L."""
    (groups, targets, members), slopes, log_ratio = gains.shape, quadratic.shape[1] - 1, 0.0
    echoes = targets * members
    per_echo, last, prior = slopes // echoes, echoes + slopes, np.zeros(echoes)
    for group in range(groups):
        matrix = products[group]
        energy = matrix[last, last].real
        for i in range(echoes):
            prior[i] = energies[i // members] * gains[group, i // members, i % members] ** 2
            matrix[i, i] += max(1 / prior[i], _LEAST_RIDGE)
            log_ratio -= np.log(prior[i])
        log_ratio -= sweep(matrix, echoes)
        floor = _DYNAMIC_RANGE * energy + LEAST_DIVISOR
        left = residual = matrix[last, last].real
        for i in range(echoes):
            residual -= (matrix[i, last].real ** 2 + matrix[i, last].imag ** 2) / prior[i]
        noise[group] = max(residual / max(degrees[group] - echoes, 1.0), floor)
        if estimates_noise:
            log_ratio += degrees[group] * np.log((energy + floor) / (max(left, 0.0) + floor))
        else:
            log_ratio += energy - left
            noise[group] = max(noise[group], 1.0)

        for i in range(echoes):
            k, m, row, g = i // members, i % members, echoes + i * per_echo, matrix[i, last]
            power = (g.real**2 + g.imag**2) / noise[group]
            amplitudes[group, k, m], strengths[group, k, m] = g, power / -matrix[i, i].real
            sums[_ENERGY, k] += min(power, strengths[group, k, m])
            sums[_STRENGTH, k] += strengths[group, k, m] / (groups * members)
            sums[_GAINS, k] += gains[group, k, m] ** 2
            information = 2 * power * matrix[row, row].real
            if information > 0:
                score = 2 * (g.conjugate() * matrix[row, last]).imag / noise[group]
                sums[_QUADRATURE, k] += score**2 / information
                sums[_INFORMATION, k] += information
        for i in range(slopes):
            weight = matrix[i // per_echo, last].conjugate() * (2 / noise[group])
            for j in range(slopes):
                quadratic[group, i, j] = (
                    weight * matrix[j // per_echo, last] * matrix[echoes + i, echoes + j]
                ).real
            quadratic[group, i, slopes] = quadratic[group, slopes, i] = (
                weight * matrix[echoes + i, last]
            ).real
    return log_ratio


@allocating_kernel
def solve_normal_equations(
    quadratic: Floats,
    jacobian: Floats,
    offsets: Floats,
    loadings: Floats,
    variance: Floats,
    prior_std: Floats,
    normal: Floats,
    own: Floats,
    covariance: Floats,
) -> float:
    """Forms the normal equations of the states and the shared errors in `normal`, and sweeps them. Each
    echo's own error is integrated out first, within its group, so that no matrix spans all the paths. Returns
    the log of the posterior precision's determinant over the errors' prior one. Any columns of `jacobian`
    after the state's are `RangeErrors.turnings`."""
    (groups, targets, members, per_echo, columns), numbers = jacobian.shape, len(prior_std)
    slopes, unknowns, log_determinant = quadratic.shape[1] - 1, len(normal) - 1, 0.0
    design, weighted = np.zeros((slopes + 1, unknowns + 1)), np.zeros((groups, slopes + 1, unknowns + 1))
    column = np.zeros(slopes + 1)
    design[slopes, unknowns] = 1.0
    for group in range(groups):
        matrix = quadratic[group]
        for echo in range(targets * members):
            k, m, row = echo // members, echo % members, echo * per_echo
            for c in range(per_echo):
                for d in range(numbers):
                    design[row + c, k * numbers + d] = jacobian[group, k, m, c, d]
                for z in range(columns - numbers):
                    design[row + c, targets * numbers + z] = jacobian[group, k, m, c, numbers + z]
            for z in range(loadings.shape[3]):
                design[row, targets * numbers + z] = loadings[group, k, m, z]
            offset = offsets[group, k, m]
            matrix[slopes, slopes] += (2 * matrix[row, slopes] + matrix[row, row] * offset) * offset
            for i in range(slopes):
                matrix[i, slopes] += matrix[i, row] * offset
                matrix[slopes, i] = matrix[i, slopes]
        for echo in range(targets * members):
            spread, row = variance[group, echo // members, echo % members], echo * per_echo
            if spread > 0:
                growth = 1 + spread * max(matrix[row, row], 0.0)
                log_determinant += np.log(growth)
                for i in range(slopes + 1):
                    column[i] = matrix[row, i]
                _add_product(matrix, column, column, -spread / growth)
        for i in range(slopes + 1):
            _add_product(weighted[group], matrix[i], design[i], 1.0)
        for i in range(slopes + 1):
            _add_product(normal, design[i], weighted[group, i], 1.0)

    for z in range(unknowns):
        normal[z, z] += prior_std[z % numbers] ** -2.0 if z < targets * numbers else 1.0
    log_determinant += sweep(normal, unknowns)
    for k in range(targets):
        for d in range(numbers):
            for e in range(numbers):
                covariance[k, d, e] = -normal[k * numbers + d, k * numbers + e]
        for group in range(groups):
            for m in range(members):
                row = (k * members + m) * per_echo
                score = weighted[group, row, unknowns]
                for z in range(unknowns):
                    score -= weighted[group, row, z] * normal[z, unknowns]
                own[group, k, m] = variance[group, k, m] * score
    return log_determinant


@step
def _add_product(matrix: Floats, left: Floats, right: Floats, scale: float) -> None:
    """matrix += scale · left · rightᵀ. Most of `left` is often 0."""
    for i in range(len(left)):
        factor = scale * left[i]
        if factor != 0:
            for j in range(len(right)):
                matrix[i, j] += factor * right[j]
