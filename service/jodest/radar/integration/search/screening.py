"""The search's first stage: for cells wider than the likelihood's main lobe, only ceilings are known."""

import math

import numpy as np

from jodest._fastmath import LOWEST, exp_negative
from jodest._jit import finite_kernel
from jodest.core import Array, Floats
from jodest.radar.geometry import Region
from jodest.radar.integration.search.ceilings import Ceilings
from jodest.radar.integration.search.cells import Cells, Lattices
from jodest.radar.integration.search.exact import CellScorer
from jodest.radar.integration.search.thinning import BEAM, thin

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
        self, region: Region, lattices: Lattices, ceilings: Ceilings, scorer: CellScorer, outputs: Array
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
