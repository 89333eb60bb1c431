"""One frame on one core: checks, whitening, the integral, the estimate and its warnings."""

from functools import partial

import numpy as np

from benchmarks.harness import Row, best_in_turns
from benchmarks.radar_baseline import MatchedFilters, SteeringBaseline
from jodest.core import Observation
from jodest.radar.builtin import DEFINITIONS
from tests.radar.scenes import WIDEBAND, build

CASES = {"with a target": True, "no target": False}
_FRAMES = 50


def examining(model, present, count):
    """Work on many frames, since its time depends on what a frame holds."""
    frames = [Observation(x) for x in model.simulate(np.random.default_rng(0), count, present).data]
    return lambda: [model.examine(frame) for frame in frames]


def _beside(name, model, baseline_name, baseline, *targets):
    for case, present in CASES.items():
        seconds, theirs = best_in_turns(examining(model, present, _FRAMES), baseline, rounds=30)
        yield Row(f"One `{name}` frame, {case}", seconds / _FRAMES, baseline_name, theirs, *targets)


def rows():
    for name, definition in DEFINITIONS.items():
        model = build(definition["model"])
        steering = partial(
            SteeringBaseline(name).score, model.simulate(np.random.default_rng(0), 1, True).data
        )
        limit = 5e-4 if name == "paper-2x2" else None
        yield from _beside(name, model, "Steering matrix in BLAS", steering, 25, limit)

    model = build(WIDEBAND)
    frame = model.simulate(np.random.default_rng(0), 1, True).data[0]
    filters = partial(MatchedFilters(model.scene).outputs, frame)
    yield from _beside("wideband-3x4", model, "Its 12 matched filters", filters, 0.2, 0.01)
