"""A series as the service read it, at a size that can be drawn."""

from typing import Any

import numpy as np

from jodest.core import Observation

MAX_BINS = 1000


def series_preview(observation: Observation) -> dict[str, Any]:
    """The range of the first dimension in each bin. A bin of gaps has NaN, which is encoded as null."""
    length = len(observation.values)
    values = np.asarray(observation.values.reshape(length, -1)[:, 0], np.float64)
    bins = min(length, MAX_BINS)
    starts = np.arange(bins) * length // bins
    preview = {
        "length": length,
        "index": starts.tolist(),
        "low": np.fmin.reduceat(values, starts).tolist(),
        "high": np.fmax.reduceat(values, starts).tolist(),
    }
    if observation.timestamps is not None:
        preview["timestamps"] = [observation.timestamps[start] for start in starts.tolist()]
    return preview
