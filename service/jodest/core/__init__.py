"""The paper's section II, free of any application. These names are public: new models build on them."""

from jodest.core.arrays import Array, Floats
from jodest.core.costs import Cost, CostKind
from jodest.core.discrete import discrete_evidence
from jodest.core.errors import InvalidInputError, JodestError, LimitError, UnreachableError
from jodest.core.evidence import Caveat, Evidence, Finding, Trials
from jodest.core.model import Model, Observation, Simulation, Stratum
from jodest.core.rules import Query, Thresholds

__all__ = [
    "Array",
    "Caveat",
    "Cost",
    "CostKind",
    "Evidence",
    "Finding",
    "Floats",
    "InvalidInputError",
    "JodestError",
    "LimitError",
    "Model",
    "Observation",
    "Query",
    "Simulation",
    "Stratum",
    "Thresholds",
    "Trials",
    "UnreachableError",
    "discrete_evidence",
]
