"""One frame on one core: checks, whitening, the integral, the estimate and its warnings."""

from functools import partial

import numpy as np

from benchmarks.harness import Row, best_seconds
from benchmarks.radar_baseline import MatchedFilters, SteeringBaseline
from jodest.core import Observation
from jodest.radar.builtin import DEFINITIONS
from tests.radar.scenes import WIDEBAND, build

CASES = {"with a target": True, "no target": False}


def frame_seconds(model, present, count=50, rounds=5):
    """The mean over frames, since the work depends on what a frame holds."""
    frames = [Observation(x) for x in model.simulate(np.random.default_rng(0), count, present).data]
    return best_seconds(lambda: [model.examine(frame) for frame in frames], rounds=rounds) / count


def rows():
    for name, definition in DEFINITIONS.items():
        model = build(definition["model"])
        frames = model.simulate(np.random.default_rng(0), 1, True).data
        steering = best_seconds(partial(SteeringBaseline(name).score, frames), calls=10)
        limit = 5e-4 if name == "paper-2x2" else None
        for case, present in CASES.items():
            seconds = frame_seconds(model, present)
            yield Row(f"One `{name}` frame, {case}", seconds, "Steering matrix in BLAS", steering, 25, limit)

    model = build(WIDEBAND)
    frame = model.simulate(np.random.default_rng(0), 1, True).data[0]
    filters = best_seconds(partial(MatchedFilters(model.scene).outputs, frame), calls=50)
    for case, present in CASES.items():
        seconds = frame_seconds(model, present)
        yield Row(f"One `wideband-3x4` frame, {case}", seconds, "Its 12 matched filters", filters, 0.2, 0.01)
