"""From a stored row to a `Detector`."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jodest import builtin
from jodest.calibration import Calibration
from jodest.core import InvalidInputError, JodestError, Model
from jodest.definition import Definition
from jodest.detector import Detector
from jodest.service.job import bundled_record, job_of, read_definition_record
from jodest.service.store.errors import ConflictError
from jodest.service.store.records import DetectorRecord

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Broken:
    """Stands in for a stored detector that this process cannot load, such as one of a missing plug-in."""

    name: str
    reason: str

    def error(self) -> ConflictError:
        return ConflictError(
            f"Detector {self.name!r} is stored, but cannot be loaded. {self.reason} "
            "Replace or delete it; if its kind is a plug-in's, name that in JODEST_PLUGINS."
        )

    def listing(self) -> dict[str, Any]:
        unknown = {"kind": "unknown", "data_kind": None, "builtin": False, "calibration_id": None}
        return {"name": self.name, **unknown, "error": str(self.error())}


def load(
    record: DetectorRecord, built: Iterable[tuple[Definition, Model]] = (), *, warm: bool = True
) -> Detector | Broken:
    """Takes the model from `built` where one there has the right hash."""
    record = _as_shipped_here(record)
    wanted = record.stored.definition_hash
    try:
        ready = next((pair for pair in built if pair[0].hash == wanted), None)
        if ready is None:
            definition = read_definition_record(record.stored)
            ready = definition, definition.build(warm=warm)
    except Exception as error:
        known = isinstance(error, JodestError)
        _log.error("Cannot load detector %r: %s", record.name, error, exc_info=not known)
        return Broken(record.name, str(error) if known else f"It raised {type(error).__name__}; see the log.")
    detector, job = Detector.assemble(record.name, *ready, builtin=record.builtin), record.calibration
    if job is None or job.calibration is None:
        return detector
    try:
        return detector.with_calibration(Calibration.from_json(job.calibration), job_of(job))
    except InvalidInputError as error:
        return detector.without_calibration(str(error))


def _as_shipped_here(record: DetectorRecord) -> DetectorRecord:
    """During an upgrade, a built-in's row may hold what another release ships for its own kernels."""
    if not (record.builtin and record.name in builtin.DEFINITIONS):
        return record
    own, active = builtin.bundled(record.name), record.calibration
    is_foreign = active is not None and active.origin == "shipped" and active.id != own.id
    return (
        bundled_record(own) if is_foreign or record.stored.definition_hash != own.definition.hash else record
    )
