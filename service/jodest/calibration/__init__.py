"""Sets a rule's thresholds by Monte Carlo, for any `Model`, and measures what they achieve."""

from jodest.calibration.calibration import Calibration, Verdict
from jodest.calibration.chunks import Recipe
from jodest.calibration.executors.base import Executor, ExecutorError, InlineExecutor
from jodest.calibration.executors.cluster import DaskExecutor
from jodest.calibration.executors.local import LocalExecutor
from jodest.calibration.kept import KeptTrials, can_reuse
from jodest.calibration.plan import check_request
from jodest.calibration.request import MAX_TRIALS, CalibrationRequest
from jodest.calibration.result import CalibrationResult, ThresholdValues
from jodest.calibration.run import calibrate

__all__ = [
    "MAX_TRIALS",
    "Calibration",
    "CalibrationRequest",
    "CalibrationResult",
    "DaskExecutor",
    "Executor",
    "ExecutorError",
    "InlineExecutor",
    "KeptTrials",
    "LocalExecutor",
    "Recipe",
    "ThresholdValues",
    "Verdict",
    "calibrate",
    "can_reuse",
    "check_request",
]
