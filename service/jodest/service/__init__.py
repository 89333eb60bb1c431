"""Stored detectors and their calibration jobs, for the server and the command line."""

from typing import TYPE_CHECKING

from jodest.calibration import Job
from jodest.definition import NAME_PATTERN, CostSpec, Definition, definition_type, parse_definition
from jodest.detector import Detector, NotCalibratedError
from jodest.registry import model_kinds
from jodest.service.standalone import load_detector
from jodest.service.store.errors import (
    ConflictError,
    DatabaseUnavailableError,
    LoadingError,
    NotFoundError,
    TooManyError,
)

__all__ = [
    "NAME_PATTERN",
    "ConflictError",
    "CostSpec",
    "DatabaseUnavailableError",
    "Definition",
    "Detector",
    "Job",
    "LoadingError",
    "NotCalibratedError",
    "NotFoundError",
    "Service",
    "TooManyError",
    "definition_type",
    "load_detector",
    "model_kinds",
    "parse_definition",
]

if TYPE_CHECKING:
    from jodest.service.service import Service
else:

    def __getattr__(name: str) -> object:
        # On demand: `jodest detect` and a job's process can do without SQLAlchemy.
        if name != "Service":
            raise AttributeError(f"module 'jodest.service' has no attribute {name!r}")
        from jodest.service.service import Service

        return Service
