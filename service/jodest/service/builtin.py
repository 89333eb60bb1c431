"""The built-in detectors, and the calibrations that ship with them. `shipping` makes those."""

import functools
import importlib
from dataclasses import dataclass
from pathlib import Path

from jodest.changepoint import builtin as changepoint
from jodest.radar import builtin as radar
from jodest.service.blueprint import Blueprint
from jodest.service.definition import parse_definition
from jodest.service.job import content_id, outcome_of, read_calibration, unstored_record
from jodest.service.store.records import DetectorRecord, Outcome

DEFINITIONS = {**radar.DEFINITIONS, **changepoint.DEFINITIONS}
FOLDER = Path(__file__).with_name("shipped")


@dataclass(frozen=True, slots=True)
class Shipped:
    name: str
    id: str
    blueprint: Blueprint
    outcome: Outcome

    def record(self) -> DetectorRecord:
        calibration = unstored_record(self.id, self.name, self.blueprint.hash, self.outcome)
        return DetectorRecord(self.name, True, self.blueprint.record(), calibration)

    def trials(self) -> bytes | None:
        file = FOLDER / f"{self.name}.npz"
        return file.read_bytes() if file.exists() else None


def blueprint(name: str) -> Blueprint:
    return Blueprint.of(parse_definition(DEFINITIONS[name]))


def import_models() -> None:
    """Call it before building on several threads: their imports of numba and SciPy could deadlock."""
    for module in ("radar.model", "changepoint.model", "changepoint.families.choice"):
        importlib.import_module(f"jodest.{module}")


def compile_kernels() -> None:
    """Fills the kernels' cache on disk, so that the first start need not."""
    for name in DEFINITIONS:
        blueprint(name).build()


@functools.cache
def shipped(name: str) -> Shipped:
    text = (FOLDER / f"{name}.json").read_text(encoding="utf-8")
    job_id = content_id("shipped", name, text)
    outcome = outcome_of("shipped", read_calibration(text), trials_id=job_id)
    return Shipped(name, job_id, blueprint(name), outcome)
