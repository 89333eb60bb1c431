"""Python client for Jodest, the joint detection and estimation service."""

from jodest_client._bodies import Files
from jodest_client._calibration_types import Calibration, CalibrationResult, Interval, OperatingPoint
from jodest_client._clients import AsyncClient, Client
from jodest_client._errors import (
    AuthError,
    CalibrationError,
    ConflictError,
    InvalidInputError,
    JodestError,
    NotFoundError,
    UnavailableError,
)
from jodest_client._reply import Caveat, Thresholds
from jodest_client._types import (
    Detection,
    Detector,
    DetectorSummary,
    Estimate,
    Example,
    Limits,
    Preview,
    Result,
    Simulation,
)
from jodest_client._version import VERSION

__version__ = VERSION

__all__ = [
    "AsyncClient",
    "AuthError",
    "Calibration",
    "CalibrationError",
    "CalibrationResult",
    "Caveat",
    "Client",
    "ConflictError",
    "Detection",
    "Detector",
    "DetectorSummary",
    "Estimate",
    "Example",
    "Files",
    "Interval",
    "InvalidInputError",
    "JodestError",
    "Limits",
    "NotFoundError",
    "OperatingPoint",
    "Preview",
    "Result",
    "Simulation",
    "Thresholds",
    "UnavailableError",
]
