"""Coarse-to-fine integration, in two stages.

While cells are wider than the likelihood's main lobe, only their ceilings are computed. Below that, the
exact likelihood is, until the posterior is resolved. At every level a cell is certainly kept if it could
matter to L(X) or, given its distance from the estimate, to C_o. The rest are sampled in proportion to what
they could hold, so a posterior spread over the whole region costs no more than a sharp one.
"""

import math

import numpy as np

from jodest.core import Array, Floats, LimitError
from jodest.radar.frontend import FrontEnd
from jodest.radar.integrator import Cloud
from jodest.radar.pointwise import PointwiseIntegrator
from jodest.radar.scene import Scene
from jodest.radar.search.ceilings import Ceilings
from jodest.radar.search.cells import Cells, Lattices
from jodest.radar.search.exact import CellScorer

MAX_SEARCH_CELLS = 4e9
_HANDOVER_LOSS = 0.15
# Ceilings overstate a cell's mass a hundredfold or more, so their share can be the larger.
_CEILING_SHARE = 0.3
_EXACT_SHARE = 2e-3
_MIN_SAMPLE = 600
_SLAB = 2**15
_BEAM = 2**13
_PROBES = 32
_PROBE_ABOVE = 3000
_RESOLVED_SLACK = 2.0
_MAX_SPREAD_SHARE = 0.03
_ENOUGH_CELLS = 400


class Search(PointwiseIntegrator):
    method = "coarse_to_fine"
    spread_share = 1 / 12

    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        region = scene.region
        # A delay moves by at most twice the distance from the cell's centre.
        width = scene.tolerable_shift(_HANDOVER_LOSS) / (scene.samples_per_metre * region.dimensions**0.5)
        self.cells = math.ceil(np.maximum(2 * region.half_extent / width, 1).prod())
        if self.cells > MAX_SEARCH_CELLS or region.diameter / width > 2**22:
            raise LimitError(
                f"The region holds {self.cells:.2g} cells of the {width:.2g} m that these waveforms resolve, and "
                f"the limit is {MAX_SEARCH_CELLS:.0e}, with {2**22:,} along a side. Reduce the region or the bandwidth."
            )
        super().__init__(scene, front)
        self.lattices = Lattices(region, width)
        self.ceilings = Ceilings(self.likelihood, front, self.lattices)
        self.scorer = CellScorer(self.likelihood)
        self.work = 1000 + scene.paths * (80 * len(scene.energies) ** 0.5 + 7e-5 * self.cells)
        self.scattered = region.sample(np.random.default_rng(0), _PROBES)

    def evaluate(self, frame: Array) -> tuple[Cloud, Floats]:
        outputs = self.likelihood.bank.outputs(frame)
        return self._refine(_Screening(self, outputs).survivors(), outputs)

    def _refine(self, cells: Cells, outputs: Array) -> tuple[Cloud, Floats]:
        region, levels = self.scene.region, self.lattices.levels
        crowded = False
        while True:
            level, points = levels[cells.depth], self.lattices.centres(cells)
            scores, slack = self.scorer.score(points, level.size, outputs)
            log_prior = cells.log_weight + np.float64(level.log_prior)
            cloud = Cloud(
                points, scores[:, 0] + log_prior + _log_inside(region, points, level.size), level.size
            )
            log_ratio, probability = cloud.normalised()
            mean, covariance = cloud.moments(probability)
            spread = level.size**2 / 12

            resolved = probability @ np.minimum(slack, 4 * _RESOLVED_SLACK) <= _RESOLVED_SLACK
            plenty = 1 / (probability @ probability) >= _ENOUGH_CELLS
            inner = slice(region.dimensions)
            narrowest = np.linalg.eigvalsh(
                (covariance / np.sqrt(np.outer(spread, spread) + 1e-300))[inner, inner]
            )[0]
            fine = _MAX_SPREAD_SHARE * narrowest >= 1
            if (resolved and (fine or plenty)) or (crowded and plenty) or cells.depth + 1 == len(levels):
                return cloud, scores

            far = ((points - mean) ** 2).sum(axis=1) / (covariance.trace() + spread.sum())
            log_chance = _optimistic(scores[:, 0], slack) + log_prior + np.log1p(far) - log_ratio
            log_chance -= math.log(_EXACT_SHARE)
            cut = _cut_to_fit(log_chance, _BEAM)
            crowded = crowded or cut > 0
            cells = self.lattices.split(cells.thinned(log_chance - cut))


class _Screening:
    """The first stage, for one frame."""

    def __init__(self, search: Search, outputs: Array) -> None:
        self._search, self._lattices, self._outputs = search, search.lattices, outputs
        self._tables = search.ceilings.tables(outputs)
        self._points, self._log_mass = np.empty((0, 3)), np.empty(0)
        self._found: list[tuple[Cells, Array]] = []
        self._floor = -np.inf

    def survivors(self) -> Cells:
        self._descend(self._lattices.top)
        return self._pooled()[0]

    def _descend(self, cells: Cells) -> None:
        """Depth first through slabs of cells, best first, so that memory does not follow the region."""
        level = self._lattices.levels[cells.depth]
        ceilings = self._search.ceilings.of(cells, self._tables)
        if cells.depth == 0 or len(cells) > _PROBE_ABOVE:
            self._probe(cells, ceilings)
        log_bound = ceilings + cells.log_weight
        top = log_bound.max()
        cells_worth = np.log(np.exp(np.maximum(log_bound - top, -30)).sum() / _MIN_SAMPLE)
        floor = np.float32(min(self._floor - level.log_prior, top + cells_worth))
        kept = cells.thinned(log_bound - floor)
        if cells.depth == self._lattices.handover:
            self._found.append((kept, self._search.ceilings.of(kept, self._tables)))
            if sum(len(part) for part, _ in self._found) > _SLAB:
                self._found = [self._pooled()]
            return
        for start in range(0, len(kept), _SLAB):
            self._descend(self._lattices.split(kept.take(slice(start, start + _SLAB))))

    def _pooled(self) -> tuple[Cells, Array]:
        cells = Cells.joined([part for part, _ in self._found])
        ceilings = np.concatenate([part for _, part in self._found])
        if len(cells) > _BEAM:
            log_bound = ceilings + cells.log_weight
            log_bound += 60 - np.partition(log_bound, -_BEAM)[-_BEAM]
            cells = cells.thinned(log_bound - _cut_to_fit(log_bound, _BEAM))
            ceilings = self._search.ceilings.of(cells, self._tables)
        return cells, ceilings

    def _probe(self, cells: Cells, ceilings: Array) -> None:
        """Follows the most promising cells down, to learn how much mass there is at least."""
        search, lattices = self._search, self._lattices
        is_first = cells.depth == 0
        if len(cells) > _PROBES:
            best = np.argpartition(ceilings, -_PROBES)[-_PROBES:]
            cells, ceilings = cells.take(best), ceilings[best]
        seeds = len(cells)
        while cells.depth < lattices.handover:
            for _ in range(min(2, lattices.handover - cells.depth)):
                cells = lattices.split(cells)
            families = search.ceilings.of(cells, self._tables).reshape(seeds, -1)
            best = families.argmax(axis=1) + families.shape[1] * np.arange(seeds)
            cells, ceilings = cells.take(best), families.ravel()[best]

        level = lattices.levels[cells.depth]
        points = lattices.centres(cells)
        if is_first:
            points = np.vstack([points, search.scattered])
        scores, slack = search.scorer.score(points, level.size, self._outputs)
        peak_share = -search.scene.region.dimensions * np.log(np.maximum(slack[:seeds] / 4, 1))
        log_mass = np.minimum(scores[:seeds, 0], ceilings) + level.log_prior + peak_share
        if is_first:
            log_mass = np.append(
                log_mass, np.minimum(scores[seeds:, 0], np.median(scores[seeds:, 0])) - math.log(2)
            )
        self._points, self._log_mass = np.vstack([self._points, points]), np.append(self._log_mass, log_mass)

        best = self._log_mass.argmax()
        distances = ((self._points - self._points[best]) ** 2).sum(axis=1) + 1e-4 * (level.size**2).sum()
        log_scatter = (self._log_mass + np.log(distances)).max()
        self._floor = log_scatter - 2 * math.log(search.scene.region.diameter / 2) + math.log(_CEILING_SHARE)


def _optimistic(log_ratios: Floats, slack: Floats) -> Floats:
    """The most that log L can reach in each cell. Under a bounded curvature, the root of the gap to the
    peak changes by at most the root of the slack."""
    gap, slack = log_ratios.max() - log_ratios, 1.5 * slack
    return np.asarray(log_ratios + np.where(slack > gap, slack, 2 * np.sqrt(gap * slack) - slack))


def _cut_to_fit(log_chance: Array, most: int) -> float:
    """What to subtract from every log chance so that about `most` cells are kept, at most."""
    if len(log_chance) <= most or np.exp(np.minimum(log_chance, 0)).sum() <= most:
        return 0.0
    ordered = np.sort(log_chance.astype(np.float64))
    # With the cut at the i-th value, all above are kept, and those below in proportion.
    kept = np.arange(len(ordered))[::-1] + np.exp(np.logaddexp.accumulate(ordered) - ordered)
    return (
        max(float(ordered[np.argmax(kept <= most)]), 0.0)
        if kept[-1] <= most
        else float(np.logaddexp.reduce(ordered) - math.log(most))
    )


def _log_inside(region, points: Floats, size: Floats) -> Floats | float:
    """The log of the share of each cell that lies in a round region."""
    if not region.is_round:
        return 0.0
    distance = np.linalg.norm(points, axis=1) + 1e-300
    depth = np.linalg.norm(points * size, axis=1) / distance + 1e-300
    share = 0.5 + (region.radius - distance) / depth
    return np.where(share > 0, np.log(np.clip(share, 1e-300, 1)), -1e30)
