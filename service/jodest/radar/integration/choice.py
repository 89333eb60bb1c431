"""Chooses the integrator for a scene."""

from jodest.radar.integration.adaptive import AdaptiveIntegrator
from jodest.radar.integration.base import Integrator
from jodest.radar.integration.grid import FixedGrid
from jodest.radar.integration.tones import tone_table
from jodest.radar.preprocessing import FrontEnd
from jodest.radar.signal_model import Scene


def choose_integrator(scene: Scene, front: FrontEnd, grid_step: float | None = None) -> Integrator:
    """The fixed grid if a step is given, else the tone table where it applies, else the adaptive one."""
    if grid_step is not None:
        return FixedGrid(scene, front, grid_step)
    return tone_table(scene, front) or AdaptiveIntegrator(scene, front)
