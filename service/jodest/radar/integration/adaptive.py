"""The integrator for any waveform: a search for the cells that matter, then adaptive quadrature on them.

The search ends at cells about as wide as the likelihood's main lobe. It is a scan of every cell where that is
cheap or nothing stands out, and branch and bound otherwise. Where a polar lattice has few such cells, as for
narrow bands from a cluster of antennas, all of them are taken and there is no search.
"""

import math

import numpy as np

from jodest.core import Array, LimitError
from jodest.radar.bistatic_range import sites_of
from jodest.radar.integration.base import PointwiseIntegrator, Posterior
from jodest.radar.integration.bounds import BranchAndBound
from jodest.radar.integration.cells import CartesianLattices, PolarLattices
from jodest.radar.integration.path_scores import PathScores, ScoreTable
from jodest.radar.integration.quadrature import Quadrature
from jodest.radar.integration.scan import Scan
from jodest.radar.likelihood import Likelihood, Scores
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_SEARCH_CELLS = 4e9
# This leaves 8 levels for quadrature below the main lobe's, within a cell's 32-bit index.
_MAX_CELLS_ACROSS = 2**22
# At the main lobe's level, an echo loses at most this share of its energy at its cell's centre.
_MAIN_LOBE_LOSS = 0.15
_MAX_POLAR_CELLS = 2**14
# Polar cells follow the posterior's arc, so it takes far fewer of them to cover it.
_POLAR_BEAM = 2**9
# A scan of up to this many look-ups takes no longer than branch and bound does on a strong target.
_CHEAP_SCAN_LOOKUPS = 1e6
# A scan whose sample proves too small is repeated once, with this many times the cells.
_SCAN_EFFORTS = 1, 4
# In noise, a path's largest z is about log(lags) + 0.6 ± 1.3. A target lifts their sum beyond this margin.
_NOISE_MAXIMUM, _STRONG_DEVIATIONS = 1.0, 6.0
# A fit to measured scenes, in microseconds: each frame, each look-up of the scan, each path at one energy.
_FRAME_WORK, _LOOKUP_WORK, _PATH_WORK, _POLAR_PATH_WORK = 400, 2e-3, 40, 250
# Branch and bound on noise, for each cell and path of a plane with 12 paths. Its bounds loosen with more.
_BOUND_WORK = 1e-4


class AdaptiveIntegrator(PointwiseIntegrator):
    """Resolves the posterior at whatever scale the frame needs."""

    method = "coarse_to_fine"
    statistic_version = 2

    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        self.scene, region, shift = scene, scene.region, scene.tolerable_shift(_MAIN_LOBE_LOSS)
        # A delay moves by at most twice the distance from the cell's centre.
        width = shift / (scene.samples_per_metre * region.dimensions**0.5)
        self.cells = math.ceil(np.maximum(2 * region.half_extent / width, 1).prod())
        if self.cells > MAX_SEARCH_CELLS or region.diameter / width > _MAX_CELLS_ACROSS:
            raise LimitError(
                f"The region holds {self.cells:.2g} cells of the {width:.2g} m that these waveforms resolve, "
                f"and the limit is {MAX_SEARCH_CELLS:.0e}, with {_MAX_CELLS_ACROSS:,} along a side. "
                "Reduce the region or the bandwidth."
            )
        self.likelihood = Likelihood(scene, front, spare_lags=1 + math.ceil(shift))
        self.scan: Scan | None = None
        midpoints = (scene.receivers[:, None] + scene.transmitters).reshape(-1, 3) / 2
        self.polar = PolarLattices.about(region, sites_of(scene), midpoints, width, _MAX_POLAR_CELLS)
        exact_work = scene.paths * len(scene.energies) ** 0.5
        if self.polar is not None:
            self.quadrature = Quadrature(self.likelihood, self.polar, _POLAR_BEAM)
            self.work = _FRAME_WORK + _POLAR_PATH_WORK * exact_work
            return

        self.lattices = CartesianLattices(region, width)
        self.path_scores = PathScores(self.likelihood, front)
        self.quadrature = Quadrature(self.likelihood, self.lattices)
        self.bounds = BranchAndBound(self.lattices, self.path_scores, self.quadrature)
        self.work = _FRAME_WORK + _PATH_WORK * exact_work
        if Scan.supports(self.lattices, self.path_scores):
            self.scan = Scan(self.lattices, self.path_scores)
            self.work += _LOOKUP_WORK * self.scan.lookups
            self.bounds.compile()
        else:
            self.work += _BOUND_WORK * self.cells * scene.paths * (scene.paths / 12) ** 2

    def evaluate(self, frame: Array) -> tuple[Posterior, Scores]:
        outputs = self.likelihood.bank.outputs(frame)
        if self.polar is not None:
            return self.quadrature.refine(self.polar.top, outputs)
        table, scan = self.path_scores.table(outputs), self.scan
        if scan is not None and (scan.lookups <= _CHEAP_SCAN_LOOKUPS or not self._stands_out(table)):
            for effort in _SCAN_EFFORTS:
                candidates = scan.candidates(table, effort)
                if candidates is None:
                    continue
                cloud, scores = self.quadrature.refine(candidates.cells, outputs)
                if scan.is_enough(candidates, cloud.log_ratio, scores.max_log_ratio.max()):
                    return cloud, scores
        return self.quadrature.refine(self.bounds.candidates(table, outputs), outputs)

    def _stands_out(self, table: ScoreTable) -> bool:
        paths = self.scene.paths
        in_noise = paths * (math.log(self.path_scores.lags) + _NOISE_MAXIMUM)
        return table.strongest > in_noise + _STRONG_DEVIATIONS * math.sqrt(paths)
