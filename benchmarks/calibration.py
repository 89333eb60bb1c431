"""Whole calibrations, from the request to the result, with the workers' start-up."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.harness import Row, best_seconds
from jodest.calibration import CachedTrials, CalibrationRequest, LocalExecutor, calibrate
from jodest.core import Cost
from jodest.radar.builtin import paper_scene
from jodest.radar.spec import RadarSpec
from tests.radar.scenes import WIDEBAND

_LIMIT_S = 60.0


def _timed(definition: dict[str, Any], workers: int = 2, **request: Any) -> tuple[float, CachedTrials, str]:
    factory = partial(RadarSpec.model_validate(definition["model"]).build, Cost("squared"), None)
    model, asked = factory(), CalibrationRequest(reliable_fraction=0.5, seed=1, **request)
    start = time.perf_counter()
    calibration, kept = calibrate(factory, asked, model=model, executor=LocalExecutor(workers))
    seconds, result = time.perf_counter() - start, calibration.result
    return seconds, kept, f"{result.trials.h0:,} {result.sampling} H0 trials; α to {result.precision:.0%}"


def _disc(radius_m: float) -> dict[str, Any]:
    definition = paper_scene(2)
    definition["model"]["region"]["radius_m"] = radius_m
    return definition


def rows() -> Iterator[Row]:
    _timed(paper_scene(2), 1, alpha=0.1, trials=100)  # Leaves the kernels compiled.
    alone, _, _ = _timed(paper_scene(2), 1, alpha=1e-3, trials=200_000)
    both, kept, note = _timed(paper_scene(2), alpha=1e-3, trials=200_000)
    work = "Calibrate paper-2x2, 200,000 trials under each hypothesis, on two processes"
    yield Row(work, both, "One process", alone, min_speedup=1.8, max_seconds=_LIMIT_S, note=note)

    for rule in ("two_step", "single_step"):
        request = CalibrationRequest(rule=rule, alpha=1e-3, beta=0.2, trials=200_000, seed=1)
        yield Row(
            f"Another β from those trials, {rule}", best_seconds(lambda r=request: kept.answer(r), rounds=2)
        )

    for name, definition, alpha in [
        ("paper-2x2 on a 55 km disc at α = 1e-6", _disc(55_000), 1e-6),
        ("paper-2x2 at α = 1e-6", paper_scene(2), 1e-6),
        ("wideband-3x4 at α = 1e-3", {"model": WIDEBAND}, 1e-3),
    ]:
        seconds, _, note = _timed(definition, alpha=alpha)
        yield Row(f"Calibrate {name}", seconds, max_seconds=_LIMIT_S, note=note)
