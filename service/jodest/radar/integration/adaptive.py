"""The integrator for any waveform: a search for the cells that matter, then adaptive quadrature on them.

The search ends at cells about as wide as the likelihood's main lobe. It is a scan of every cell where nothing
stands out, or where that is cheap anyway, and branch and bound otherwise. A target that stands out in tones
from a cluster of antennas needs no search: a polar lattice has so few cells that all of them are taken.
"""

import math

import numpy as np

from jodest.core import Array, LimitError
from jodest.radar.bistatic_range import sites_of
from jodest.radar.integration.base import PointwiseIntegrator, Posterior
from jodest.radar.integration.bounds import BranchAndBound
from jodest.radar.integration.cells import CartesianLattices, PolarLattices
from jodest.radar.integration.path_scores import PathScores
from jodest.radar.integration.quadrature import BEAM, Quadrature
from jodest.radar.integration.scan import MAX_EFFORT, Scan
from jodest.radar.likelihood import Likelihood, Scores
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_SEARCH_CELLS = 4e9
# This leaves 8 levels for quadrature below the main lobe's, within a cell's 32-bit index.
_MAX_CELLS_ACROSS = 2**22
# At the main lobe's level, an echo loses at most this share of its energy at its cell's centre.
_MAIN_LOBE_LOSS = 0.15
# The top polar lattice may have the first number of cells, or more while cells × paths is below the second.
_POLAR_CELLS, _POLAR_CELL_PATHS = 2**14, 2**20
# In a plane, polar cells follow the posterior's arc, and a narrow beam will do. More paths make it smoother.
_LEAST_POLAR_BEAM, _POLAR_BEAM_PATHS = 2**9, 2**15
# A scan of up to this many look-ups takes no longer than branch and bound does on a strong target.
_CHEAP_SCAN_LOOKUPS = 1e6
# In noise, a path's largest z is about the log of its number of main lobes, plus the first figure. A lobe is
# so many shifts of `_MAIN_LOBE_LOSS` wide. A target lifts the sum over P paths by more than the third × √P.
_NOISE_MAXIMUM, _SHIFTS_PER_LOBE, _STRONG_DEVIATIONS = 1.5, 4, 6.0
# Generous microseconds for a calibration's trial on a busy core: each frame, each look-up of the scan, each
# path at one energy with bandwidth and with tones, and each cell and path of branch and bound with 12 paths.
_FRAME_WORK, _LOOKUP_WORK, _PATH_WORK, _TONE_PATH_WORK, _BOUND_WORK = 1500, 4e-3, 110, 500, 1e-4


class AdaptiveIntegrator(PointwiseIntegrator):
    """Resolves the posterior at whatever scale the frame needs."""

    method = "coarse_to_fine"
    statistic_version = 3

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
        self.lattices = CartesianLattices(region, width)
        self.path_scores = PathScores(self.likelihood, front)
        self.quadrature = Quadrature(self.likelihood, self.lattices)
        self.bounds = BranchAndBound(self.lattices, self.path_scores, self.quadrature)
        self.bounds.compile()
        # Tones correlate so strongly that summed scores are no guide to their likelihood, only a bound on it.
        tones = not any(waveform.curvature for waveform in scene.waveforms)
        can_scan = not tones and Scan.supports(self.lattices, self.path_scores)
        self.scan = Scan(self.lattices, self.path_scores) if can_scan else None
        self.polar = _polar_quadrature(self.likelihood, width) if tones else None

        lobes = 1 + self.likelihood.bank.lags / (_SHIFTS_PER_LOBE * shift)
        self._noise_alone = scene.paths * (math.log(lobes) + _NOISE_MAXIMUM)
        self._noise_alone += _STRONG_DEVIATIONS * math.sqrt(scene.paths)
        # With few paths, or in space, a target's ridges hold more cells than a scan keeps.
        self._scans_targets = self.scan is not None and self.scan.lookups <= _CHEAP_SCAN_LOOKUPS
        self._scans_targets &= region.dimensions == 2 and scene.paths > 2 * region.dimensions

        most_points = 2 * BEAM * 2**region.dimensions + (len(self.polar.lattices.top) if self.polar else 0)
        self.working_bytes = self.likelihood.working_bytes(most_points) + self.bounds.working_bytes
        self.working_bytes += self.scan.working_bytes if self.scan else 0
        exact = (_TONE_PATH_WORK if tones else _PATH_WORK) * scene.paths * len(scene.energies) ** 0.5
        search = _BOUND_WORK * self.cells * scene.paths * (scene.paths / 12) ** 2
        self.work = _FRAME_WORK + exact + (search if self.scan is None else _LOOKUP_WORK * self.scan.lookups)

    def evaluate(self, frame: Array) -> tuple[Posterior, Scores]:
        outputs = self.likelihood.bank.outputs(frame)
        table = self.path_scores.table(outputs)
        stands_out = table.strongest > self._noise_alone
        if stands_out and self.polar is not None:
            return self.polar.refine(self.polar.lattices.top, outputs)
        if self.scan is not None and (self._scans_targets or not stands_out):
            for effort in (1,) if stands_out else (1, MAX_EFFORT):
                if candidates := self.scan.candidates(table, effort):
                    cloud, scores = self.quadrature.refine(
                        candidates.cells, outputs, like_noise=not stands_out
                    )
                    if self.scan.is_enough(candidates, cloud.log_ratio, scores.max_log_ratio.max()):
                        return cloud, scores
        return self.quadrature.refine(self.bounds.candidates(table, outputs), outputs)


def _polar_quadrature(likelihood: Likelihood, width: float) -> Quadrature | None:
    scene = likelihood.scene
    midpoints = (scene.receivers[:, None] + scene.transmitters).reshape(-1, 3) / 2
    most = max(_POLAR_CELLS, _POLAR_CELL_PATHS // scene.paths)
    lattices = PolarLattices.about(scene.region, sites_of(scene), midpoints, width, most)
    narrow = min(max(_POLAR_BEAM_PATHS // scene.paths, _LEAST_POLAR_BEAM), BEAM)
    beam = narrow if scene.region.dimensions == 2 else BEAM
    return None if lattices is None else Quadrature(likelihood, lattices, beam)
