"""One frame on one core, as a detector answers it: whitening, the integral, the estimate and every check."""

from functools import partial

import numpy as np

from benchmarks.harness import Row, best_in_turns
from benchmarks.radar_baseline import MatchedFilters, SteeringBaseline
from jodest.core import Observation
from jodest.core.rules import Query, Thresholds
from jodest.radar.builtin import DEFINITIONS, paper_scene
from tests.radar.scenes import WIDEBAND, build, ring

CASES = {"no target": False, "with a target": True}
# L(X) averages 1 in noise, so under 1 empty frame in 1,000 passes this threshold, with no need to calibrate.
_QUERY = Query("two_step", 1e-3, lambda size: Thresholds(np.log(1e3), None), lambda finding: 1e-3)


def frames_of(model, present, count):
    return model.simulate(np.random.default_rng(0), count, present).data


def detecting(model, frames):
    """Work on many frames, since its time depends on what a frame holds."""
    observations = [Observation(frame) for frame in frames]
    return lambda: [model.detect_all([observation], _QUERY) for observation in observations]


def _beside(name, model, count, baseline_name, baseline, speedups, max_seconds=None):
    for (case, present), speedup in zip(CASES.items(), speedups, strict=True):
        frames = frames_of(model, present, count)
        work, evidence = detecting(model, frames), partial(model.evidence, frames)
        (seconds, theirs), (alone, beside) = (best_in_turns(each, baseline, 10) for each in (work, evidence))
        note = f"L(X), θ̂ and C_o alone take {alone / count / beside:.2g} times the baseline"
        yield Row(
            f"One {name} frame, {case}", seconds / count, baseline_name, theirs, speedup, max_seconds, note
        )


def rows():
    for name, definition in DEFINITIONS.items():
        model = build(definition["model"])
        steering = partial(SteeringBaseline(name).score, frames_of(model, True, 1))
        limit = 5e-4 if name == "paper-2x2" else None
        yield from _beside(
            f"`{name}`", model, 50, "Steering matrix times the frame", steering, (25, 25), limit
        )

    for name, definition, count, speedups in [
        ("`wideband-3x4`", WIDEBAND, 50, (1 / 3, 1 / 3)),
        ("8×8 wideband", ring(8), 10, (1 / 10, None)),
        ("8×8 tone", paper_scene(8)["model"], 10, (None, None)),
    ]:
        model = build(definition)
        filters = partial(MatchedFilters(model.scene).outputs, frames_of(model, True, 1)[0])
        yield from _beside(name, model, count, f"Its {model.scene.paths} matched filters", filters, speedups)
