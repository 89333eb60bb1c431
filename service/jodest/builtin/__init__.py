"""The built-in detectors, and the calibrations that are bundled with them."""

import functools
import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jodest.calibration import Calibration, CalibrationRequest
from jodest.changepoint import builtin as changepoint
from jodest.definition import Definition, parse_definition, read_definition
from jodest.export import content_id
from jodest.radar import builtin as radar

DEFINITIONS: dict[str, dict[str, Any]] = {**radar.DEFINITIONS, **changepoint.DEFINITIONS}
FOLDER = Path(__file__).with_name("bundled")


@dataclass(frozen=True, slots=True)
class Bundled:
    """A built-in detector as it is installed."""

    name: str
    id: str
    """Of its calibration."""
    definition: Definition
    calibration: Calibration

    def trials(self) -> bytes | None:
        """The calibration's trials, where they are small enough to bundle."""
        file = FOLDER / f"{self.name}.npz"
        return file.read_bytes() if file.exists() else None


@functools.cache
def bundled(name: str) -> Bundled:
    """Reads one built-in detector's files."""
    text = (FOLDER / f"{name}.json").read_text(encoding="utf-8")
    definition = parse_definition(DEFINITIONS[name])
    return Bundled(name, content_id("shipped", name, text), definition, Calibration.from_json(text))


def with_bundled_effort(name: str, request: CalibrationRequest) -> CalibrationRequest:
    """Bundled trials are finer than the default, so they also serve a request that leaves the effort open."""
    if name not in DEFINITIONS or request.trials is not None or request.precision is not None:
        return request
    made = bundled(name).calibration.request
    return request.model_copy(update={"trials": made.trials, "precision": made.precision})


def import_models() -> None:
    """Call it before building on several threads: their imports of numba and SciPy could deadlock."""
    for module in ("radar.model", "changepoint.families.gaussian", "changepoint.robust.model"):
        importlib.import_module(f"jodest.{module}")


def compile_tone_screen() -> None:
    """Fills the cache with the kernel that the built-in radars need last, and with no other."""
    from jodest.radar.spec import RadarSpec
    from jodest.radar.targets.tone_screen import ToneScreen

    ToneScreen.compile(RadarSpec.model_validate(radar.paper_scene(2)["model"]).scene())


def compile_kernels(folder: str) -> None:
    """Fills the kernels' cache on disk for the built-ins, and for the definitions in `folder`."""
    others = map(read_definition, sorted(Path(folder).glob("*.json")))
    for definition in (*map(parse_definition, DEFINITIONS.values()), *others):
        definition.build(warm=True)
