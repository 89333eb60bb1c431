"""Coarse-to-fine integration, in two stages.

While cells are wider than the likelihood's main lobe, only their ceilings are computed. Below that, the
exact likelihood is, until the posterior is resolved. At every level a cell is certainly kept if it could
matter to L(X) or, given its distance from the estimate, to C_o. The rest are sampled in proportion to what
they could hold, so a posterior spread over the whole region costs no more than a sharp one.
"""

import math

import numpy as np

from jodest._fastmath import LOWEST, exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array, Floats, LimitError
from jodest.radar.geometry import Region
from jodest.radar.integration.base import PointwiseIntegrator, Posterior
from jodest.radar.integration.bounds import Ceilings
from jodest.radar.integration.cells import BEAM, Cells, Lattices, floor_keeping, thin
from jodest.radar.likelihood import Likelihood
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_SEARCH_CELLS = 4e9
_MAX_CELLS_ACROSS = 2**22  # Ceilings are placed in single precision.
_HANDOVER_LOSS = 0.15
_SCATTERED_POINTS = 64


class AdaptiveIntegrator(PointwiseIntegrator):
    method = "coarse_to_fine"

    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        region = scene.region
        # A delay moves by at most twice the distance from the cell's centre.
        width = scene.tolerable_shift(_HANDOVER_LOSS) / (scene.samples_per_metre * region.dimensions**0.5)
        self.cells = math.ceil(np.maximum(2 * region.half_extent / width, 1).prod())
        if self.cells > MAX_SEARCH_CELLS or region.diameter / width > _MAX_CELLS_ACROSS:
            raise LimitError(
                f"The region holds {self.cells:.2g} cells of the {width:.2g} m that these waveforms resolve, "
                f"and the limit is {MAX_SEARCH_CELLS:.0e}, with {_MAX_CELLS_ACROSS:,} along a side. "
                "Reduce the region or the bandwidth."
            )
        super().__init__(scene, front)
        self.lattices = Lattices(region, width)
        self.ceilings = Ceilings(self.likelihood, front, self.lattices)
        self.scorer = CellScorer(self.likelihood)
        self.work = _work(scene, self.cells)
        self.scattered = region.sample(np.random.default_rng(0), _SCATTERED_POINTS)

    def evaluate(self, frame: Array) -> tuple[Posterior, Floats]:
        outputs = self.likelihood.bank.outputs(frame)
        screening = Screening(self.scene.region, self.lattices, self.ceilings, self.scorer, outputs)
        cells = screening.survivors(self.scattered)
        return refine(self.scene.region, self.lattices, self.scorer, cells, outputs)


def _work(scene: Scene, cells: int) -> float:
    """A fit to measured scenes. Ceilings loosen as paths are added, and tones leave long thin ridges."""
    screened = cells ** (1.0 if scene.region.dimensions == 2 else 0.8) * min(scene.paths / 12, 6) ** 2
    exact = 50 if any(waveform.curvature for waveform in scene.waveforms) else 6000
    return float(1000 + scene.paths * (exact * len(scene.energies) ** 0.5 + 1e-4 * screened))


_PROBES = 32
_PROBE_ABOVE = 3000
_SLAB = 2**15
# A cell is certainly kept if, filled to its ceiling and a radius away, it would add this many times the C_o
# known so far. Ceilings overstate what cells hold, and what is known so far understates the whole.
_SURE_FACTOR = 6.0
_MIN_SAMPLE = 900


class Screening:
    """Finds, for one frame, the cells at the handover level that are worth an exact likelihood."""

    def __init__(
        self, region: Region, lattices: Lattices, ceilings: Ceilings, scorer: "CellScorer", outputs: Array
    ) -> None:
        self._region, self._lattices, self._ceilings, self._scorer = region, lattices, ceilings, scorer
        self._outputs, self._tables = outputs, ceilings.tables(outputs)
        self._found: list[tuple[Cells, Array]] = []
        self._has_probed = False
        self._log_mass = self._floor = self._plateau = -np.inf

    def survivors(self, scattered: Floats) -> Cells:
        """`scattered` are points from the prior. They reveal a likelihood that is high over a wide area."""
        scores, _ = self._scorer.score(scattered, np.zeros(3), self._outputs)
        log_ratios = scores[:, 0] - self._ceilings.shortfall(scores[:, 2:].sum(axis=1))
        ranked = np.sort(log_ratios)
        self._plateau = float(ranked[-2])
        typical = np.minimum(log_ratios, ranked[len(ranked) // 2])
        self._raise_floor(scattered, typical - math.log(len(scattered)), np.zeros(3))
        self._descend(self._lattices.top)
        return self._pooled()[0]

    def _descend(self, parents: Cells) -> None:
        """Depth first, a slab at a time, so that memory does not follow the size of the region."""
        lattices = self._lattices
        ceilings = self._ceilings.of_children(parents, self._tables).ravel()
        is_last_chance = not self._has_probed and parents.depth + 1 == lattices.handover
        is_crowded = len(ceilings) > _PROBE_ABOVE and np.count_nonzero(ceilings > self._floor) > _PROBE_ABOVE
        if is_last_chance or is_crowded:
            self._probe(parents, ceilings)

        # A plateau fills its cells, where a peak does not; so it is sampled by area, beside the peaks.
        area = lattices.levels[parents.depth + 1].log_prior + math.log(_MIN_SAMPLE)
        plateau_floor = max(self._log_mass, self._plateau - 1) - area
        log_chance = np.empty_like(ceilings)
        _log_chances(ceilings, parents.log_weight, self._floor, self._plateau, plateau_floor, log_chance)
        which, log_weight = thin(log_chance, 0.0)
        cells = lattices.children(parents, which, log_weight)

        if cells.depth == lattices.handover:
            self._found.append((cells, ceilings[which]))
            if sum(len(part) for part, _ in self._found) > _SLAB:
                self._found = [self._pooled()]
        elif len(cells) <= _SLAB:
            self._descend(cells)
        else:
            for slab in np.array_split(np.argsort(-ceilings[which]), math.ceil(len(cells) / _SLAB)):
                self._descend(cells.take(np.sort(slab)))

    def _pooled(self) -> tuple[Cells, Array]:
        cells = Cells.joined([part for part, _ in self._found])
        ceilings = np.concatenate([part for _, part in self._found])
        if len(cells) <= BEAM:
            return cells, ceilings
        which, log_weight = thin(ceilings + cells.log_weight, -1e36, BEAM)
        return cells.take(which, log_weight), ceilings[which]

    def _probe(self, parents: Cells, ceilings: Array) -> None:
        """Follows the most promising child of each stretch down, to learn how much mass there is at least."""
        lattices, self._has_probed = self._lattices, True
        seeds = min(_PROBES, len(ceilings))
        stride = len(ceilings) // seeds
        best = ceilings[: seeds * stride].reshape(seeds, stride).argmax(axis=1) + stride * np.arange(seeds)
        best[-1] = (seeds - 1) * stride + ceilings[(seeds - 1) * stride :].argmax()
        cells = lattices.children(parents, best)
        while cells.depth < lattices.handover:
            families = self._ceilings.of_children(cells, self._tables)
            best, ceilings = families.argmax(axis=1) + families.shape[1] * np.arange(seeds), families.ravel()
            cells = lattices.children(cells, best)

        level, points = lattices.levels[cells.depth], lattices.centres(cells)
        scores, slack = self._scorer.score(points, level.size, self._outputs)
        log_ratios = np.minimum(scores[:, 0], ceilings[best]) - self._ceilings.shortfall(
            scores[:, 2:].sum(axis=1)
        )
        # A peak with much slack fills only part of its cell.
        filled = np.maximum(slack / 4, 1) ** -self._region.dimensions
        self._raise_floor(points, log_ratios + level.log_prior + np.log(filled), level.size * filled.min())

    def _raise_floor(self, points: Floats, log_mass: Floats, size: Floats) -> None:
        """Masses that are known to exist give a lower bound on L(X)·C_o, and so on what may be neglected."""
        top = float(log_mass.max())
        mass = np.exp(log_mass - top)
        centred = points - mass @ points / mass.sum()
        scatter = mass @ ((centred**2).sum(axis=1) + size @ size / 12)
        share = _SURE_FACTOR * scatter / (self._region.diameter / 2) ** 2
        peak_log_prior = self._lattices.levels[self._lattices.handover].log_prior
        self._floor = max(self._floor, top + math.log(share + 1e-300) - peak_log_prior)
        self._log_mass = max(self._log_mass, top + math.log(mass.sum()))


@finite_kernel
def _log_chances(
    ceilings: Array, parent_weight: Array, floor: float, plateau: float, plateau_floor: float, chances: Array
) -> None:
    """The log of each child's chance to be kept: the greater of its claims as a peak and as a plateau."""
    children, count = len(ceilings) // len(parent_weight), len(ceilings)
    for child in range(children):
        for parent in range(len(parent_weight)):
            chances[np.uint64(parent * children + child)] = parent_weight[parent]
    top, expected = LOWEST, np.float32(0)
    for i in range(count):
        as_plateau = min(ceilings[i], np.float32(plateau)) - np.float32(plateau_floor)
        chances[i] += max(as_plateau, ceilings[i] - np.float32(floor))
        top = chances[i] if chances[i] > top else top
    top = min(top, np.float32(0))
    for i in range(count):
        expected += exp_negative(min(chances[i], np.float32(0)) - top)
    # Where ceilings are tight, as on a ridge, the floor leaves too few.
    shortage = np.float32(np.log(_MIN_SAMPLE / expected))
    for i in range(count if shortage > top else 0):
        chances[i] = np.float32(np.float64(chances[i]) - top + shortage)


# A cell is certainly split if it holds the first share of L(X) or of C_o, or could hold the second.
_HELD_SHARE = 3e-3
_POSSIBLE_SHARE = 0.15
# On a lattice this fine no peak hides between centres, and a sum of Gaussian peaks is right to about 1%.
_RESOLVED_SLACK = 4.0
_MIN_STEPS_PER_STD = 1.0
_ENOUGH_CELLS = 400


def refine(
    region: Region, lattices: Lattices, scorer: "CellScorer", cells: Cells, outputs: Array
) -> tuple[Posterior, Floats]:
    """The posterior, and `Likelihood.score`'s columns for each of its points."""
    crowded = False
    while True:
        level, points = lattices.levels[cells.depth], lattices.centres(cells)
        scores, slack = scorer.score(points, level.size, outputs)
        log_prior = np.add(cells.log_weight, level.log_prior, dtype=np.float64)
        log_mass = scores[:, 0] + log_prior
        if region.is_round:
            log_mass += _log_inside(region, points, level.size)
        cloud = Posterior(points, log_mass, level.size)

        resolved = cloud.probability @ np.minimum(slack, 4 * _RESOLVED_SLACK) <= _RESOLVED_SLACK
        if resolved and _is_smooth(cloud, region.dimensions):
            return cloud, scores
        plenty = (resolved or crowded) and _ENOUGH_CELLS * (cloud.probability @ cloud.probability) <= 1
        if plenty or cells.depth + 1 == len(lattices.levels):
            cloud.covariance += np.diag(level.size**2 / 12)
            return cloud, scores

        held, possible = scores[:, 0] - cloud.log_ratio, np.empty(len(cells))
        _log_shares(points.T, level.size, cloud.mean, cloud.covariance, log_prior, slack, held, possible)
        which, log_weight = thin(np.maximum(held, possible), 0.0)
        if len(which) > BEAM:
            crowded, (which, log_weight) = True, _thin_crowd(held, possible, cells.log_weight)
        if not len(which):  # The likelihood is so large that rounding hides its differences.
            which, log_weight = cloud.probability.argmax(axis=0, keepdims=True), np.zeros(1, np.float32)
        cells = lattices.children(cells.take(which, log_weight))


def _thin_crowd(held: Floats, possible: Floats, log_weight: Array) -> tuple[Array, Array]:
    """Where too many cells could matter, as along a ridge, the best centres are only the luckiest. So half
    the beam goes to all of those cells alike, and the rest to the best by each measure."""
    log_chance = np.minimum(np.maximum(held, possible) - log_weight, 0.0) + log_weight
    log_chance -= floor_keeping(log_chance, BEAM // 2)
    for value in (held, possible):
        np.maximum(log_chance, value - max(floor_keeping(value, BEAM // 4), 0.0), out=log_chance)
    return thin(log_chance, 0.0)


def _is_smooth(cloud: Posterior, dimensions: int) -> bool:
    """Whether the posterior is wider than a cell in every direction, and spread over a fair number. The sum
    over centres is then the trapezoid rule, and adding the spread inside a cell would overstate C_o."""
    cell = cloud.cell[:dimensions]
    in_cells = cloud.covariance[:dimensions, :dimensions] / np.outer(cell, cell)
    least = _MIN_STEPS_PER_STD**2
    return bool(min(in_cells.diagonal()) >= least and np.linalg.eigvalsh(in_cells)[0] >= least)


@finite_kernel
def _log_shares(
    axes: Floats,
    size: Floats,
    mean: Floats,
    covariance: Floats,
    log_prior: Floats,
    slack: Floats,
    held: Floats,
    possible: Floats,
) -> None:
    """The share of L(X) plus that of C_o which each cell holds, and could hold, over the share that is sure
    to be split. `held` comes in as log L(X|θ)/L(X).

    Under a bounded curvature, the root of the gap to the peak changes in a cell by at most the root of the
    slack. That gives the most that log L can reach there.
    """
    cost, peak = 0.0, held[0]
    for i in range(3):
        cost += covariance[i, i] + size[i] * size[i] / 12
    for p in range(len(held)):
        peak = held[p] if held[p] > peak else peak
    for p in range(len(held)):
        x, y, z = axes[0, p] - mean[0], axes[1, p] - mean[1], axes[2, p] - mean[2]
        gap, margin = peak - held[p], 1.5 * slack[p]
        log_share = held[p] + log_prior[p] + np.log(1 + (x * x + y * y + z * z) / cost)
        rise = margin if margin > gap else 2 * np.sqrt(gap * margin) - margin
        held[p], possible[p] = log_share - np.log(_HELD_SHARE), log_share + rise - np.log(_POSSIBLE_SHARE)


def _log_inside(region: Region, points: Floats, size: Floats) -> Floats:
    """The log of the share of each cell that lies in a round region."""
    distance = np.linalg.norm(points, axis=1) + 1e-150
    depth = np.linalg.norm(points * size, axis=1) / distance + 1e-150
    share = 0.5 + (region.radius - distance) / depth
    return np.where(share > 0, np.log(np.clip(share, 1e-300, 1)), -1e30)


class CellScorer:
    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        pulses = likelihood.scene.waveforms
        self._sharpness = np.array(
            [(pulse.curvature, pulse.edge_energy, pulse.last_fraction) for pulse in pulses]
        )

    def score(self, points: Floats, size: Floats, outputs: Array) -> tuple[Floats, Floats]:
        """`Likelihood.score`'s columns, and the slack: how much log L may fall from a peak in the cell to
        its centre."""
        chunks = -(-len(points) // self._likelihood.chunk)
        if chunks <= 1:
            return self._score_chunk(points, size, outputs)
        parts = [self._score_chunk(chunk, size, outputs) for chunk in np.array_split(points, chunks)]
        scores, slack = zip(*parts, strict=True)
        return np.concatenate(scores), np.concatenate(slack)

    def _score_chunk(self, points: Floats, size: Floats, outputs: Array) -> tuple[Floats, Floats]:
        likelihood, scene = self._likelihood, self._likelihood.scene
        legs = np.empty((len(likelihood.sites), 4, len(points)))
        delays, losses = np.empty((2, *scene.offsets.shape, len(points)))
        _legs(np.ascontiguousarray(points.T), size, likelihood.sites, scene.samples_per_metre, legs)
        _delays_and_losses(legs, scene.offsets, self._sharpness, delays, losses)
        scores, shares = likelihood.score(likelihood.echoes(delays), outputs)
        return scores, np.einsum("nmp,nmp->p", shares, losses)


@finite_kernel
def _legs(axes: Floats, size: Floats, sites: Floats, samples_per_metre: float, legs: Floats) -> None:
    """In samples: each centre's distance from each site, and how that moves to the cell's faces."""
    for s in range(len(sites)):
        site_x, site_y, site_z = sites[s]
        for p in range(axes.shape[1]):
            x, y, z = axes[0, p] - site_x, axes[1, p] - site_y, axes[2, p] - site_z
            distance = np.sqrt(x * x + y * y + z * z)
            scale = 0.5 * samples_per_metre / max(distance, 1e-100)
            legs[s, 0, p], legs[s, 1, p] = distance * samples_per_metre, x * scale * size[0]
            legs[s, 2, p], legs[s, 3, p] = y * scale * size[1], z * scale * size[2]


@finite_kernel
def _delays_and_losses(
    legs: Floats, offsets: Floats, sharpness: Floats, delays: Floats, losses: Floats
) -> None:
    """Each path's delay at the centre, and the share of its energy lost within the cell's swing of it:
    curvature·swing², plus a sample's energy for each time that an edge of the pulse crosses a sample."""
    receivers, transmitters, points = delays.shape
    for n in range(receivers):
        for m in range(transmitters):
            out, back, offset = legs[m], legs[transmitters + n], offsets[n, m]
            curvature, edge_energy, last_fraction = sharpness[m]
            for p in range(points):
                delays[n, m, p] = offset + out[0, p] + back[0, p]
            for p in range(points):
                start, end = delays[n, m, p], delays[n, m, p] + last_fraction
                swing = (
                    abs(out[1, p] + back[1, p]) + abs(out[2, p] + back[2, p]) + abs(out[3, p] + back[3, p])
                )
                crossings = np.ceil(start + swing) - np.ceil(start - swing)
                crossings += np.ceil(end + swing) - np.ceil(end - swing)
                losses[n, m, p] = min(curvature * swing * swing + edge_energy * crossings, 1.0)
