"""The built-in changepoint detectors."""

from typing import Any

DEFINITIONS: dict[str, dict[str, Any]] = {
    name: {"model": {"kind": "changepoint", "family": family}, "cost": {"kind": "zero_one"}}
    for name, family in {
        "mean-shift": "gaussian_mean",
        "variance-shift": "gaussian_variance",
        "count-rate": "poisson",
        "series": "robust",
    }.items()
}

# A fixed λ gives H1r one meaning at every length: the place named holds 30% of the posterior or more.
CALIBRATION: dict[str, Any] = {"rule": "two_step", "alpha": 0.01, "max_cost": 0.7}
