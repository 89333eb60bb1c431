"""Sets a rule's thresholds by Monte Carlo, for any `Model`, and measures what they achieve."""

from jodest.calibration.dask_executor import DaskExecutor
from jodest.calibration.executors import (
    Executor,
    ExecutorError,
    InlineExecutor,
    LocalExecutor,
    local_executor,
)
from jodest.calibration.monte_carlo import calibrate
from jodest.calibration.sample_size import check_request
from jodest.calibration.schemas import MAX_TRIALS, CalibrationRequest, CalibrationResult, Job, ThresholdValues
from jodest.calibration.table import Calibration
from jodest.calibration.tasks import ModelFactory
from jodest.calibration.trial_cache import CachedTrials, can_reuse

__all__ = [
    "MAX_TRIALS",
    "CachedTrials",
    "Calibration",
    "CalibrationRequest",
    "CalibrationResult",
    "DaskExecutor",
    "Executor",
    "ExecutorError",
    "InlineExecutor",
    "Job",
    "LocalExecutor",
    "ModelFactory",
    "ThresholdValues",
    "calibrate",
    "can_reuse",
    "check_request",
    "local_executor",
]
