"""Coarse-to-fine integration, in two stages.

While cells are wider than the likelihood's main lobe, only their ceilings are computed. Below that, the
exact likelihood is, until the posterior is resolved. At every level a cell is certainly kept if it could
matter to L(X) or, given its distance from the estimate, to C_o. The rest are sampled in proportion to what
they could hold, so a posterior spread over the whole region costs no more than a sharp one.
"""

import math

import numpy as np

from jodest.core import Array, Floats, LimitError
from jodest.radar.integration.pointwise import PointwiseIntegrator, Posterior
from jodest.radar.integration.search.ceilings import Ceilings
from jodest.radar.integration.search.cells import Lattices
from jodest.radar.integration.search.exact import CellScorer
from jodest.radar.integration.search.refining import refine
from jodest.radar.integration.search.screening import Screening
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene

MAX_SEARCH_CELLS = 4e9
_MAX_CELLS_ACROSS = 2**22  # Ceilings are placed in single precision.
_HANDOVER_LOSS = 0.15
_SCATTERED_POINTS = 64


class Search(PointwiseIntegrator):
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
