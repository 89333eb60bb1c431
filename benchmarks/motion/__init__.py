"""Pulse trains and FMCW boards beside their usual chains, and their calibrations.

`python -m benchmarks.motion` gives their accuracy.
"""

import itertools
import json
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, best_in_turns
from benchmarks.motion.chains import FmcwChain, RangeDopplerMaps
from benchmarks.motion.simulator import example

TRAIN = example("moving-targets", cancel_stationary=None)
LONG_TRAIN = TRAIN | {"pulses": {"count": 320, "interval_s": 2e-4}, "snr_db": -30}
BOARD = example(
    "fmcw-board",
    transmitters=[{"position_m": [0, 0], "waveform": {"kind": "fmcw", "start_hz": 77e9, "slope_hz_s": 6e13}}],
    receivers=[{"position_m": [0, 0], "elements_m": [[0.0019 * (step - 3.5), 0] for step in range(8)]}],
    sample_rate_hz=2.5e6,
    frame_samples=128,
    frame_start_s=None,
    pulses={"count": 128, "interval_s": 1.84e-4},
    region={"kind": "box", "min_m": [-2, 1], "max_m": [2, 5]},
    snr_db=[-30, 10],
)
SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
_FRAMES = 32
_TRAIN_S, _BOARD_S, _CALIBRATION_S = 6.4e-3, 23.6e-3, 120.0


def detecting(definition, max_detections=None):
    """The model, and a function that decides one frame as a detector does. log γ = 3 is about α = 1e-5."""
    import jodest
    from jodest.core import Observation, Query, Thresholds

    model = jodest.Detector({"model": definition}).model
    query = Query(
        "two_step", 1e-5, lambda _: Thresholds(3.0, None), lambda _: 0.0, max_detections=max_detections
    )
    return model, lambda frame: model.detect_all([Observation(frame)], query)[0]


def _timed(definition, baseline, present, rounds=5):
    """The mean time of a frame for the detector and for the baseline."""
    model, detect = detecting(definition)
    frames = model.simulate(np.random.default_rng(0), _FRAMES, present).data
    work, chain = (partial(lambda each: list(map(each, frames)), each) for each in (detect, baseline))
    return np.array(best_in_turns(work, chain, rounds)) / _FRAMES


def _peak_bytes(work, frame):
    work(frame)
    tracemalloc.start()
    work(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _train_rows():
    times = {}
    for present, dtype in itertools.product((False, True), (np.complex128, np.complex64)):
        times[present, dtype] = seconds, maps = _timed(TRAIN, RangeDopplerMaps(TRAIN, dtype), present)
        work = f"A train of 32 pulses, {'with a' if present else 'no'} target"
        yield Row(
            work, seconds, f"Its six maps in {dtype.__name__}", maps, min_speedup=0.25, max_seconds=_TRAIN_S
        )

    maps = RangeDopplerMaps(TRAIN, np.complex128)
    longer = _timed(LONG_TRAIN, maps, True, rounds=2)
    memory = []
    for definition in TRAIN, LONG_TRAIN:
        model, detect = detecting(definition)
        frame = model.simulate(np.random.default_rng(0), 1, True).data[0]
        memory.append([_peak_bytes(work, frame) for work in (detect, maps)])
    growth = "Time grew {:.1f}× (the maps' {:.1f}×), and memory {:.1f}× ({:.1f}×)"
    note = growth.format(*longer / times[True, np.complex128], *np.divide(memory[1], memory[0]))
    yield Row(
        "A train of 320 pulses, with a target",
        longer[0],
        "Its six maps",
        longer[1],
        min_speedup=0.25,
        note=note,
    )


def _board_rows():
    for present in False, True:
        seconds, chain = _timed(BOARD, FmcwChain(BOARD, interpolate=True), present)
        work = f"An FMCW frame of 8 × 128 × 128, {'with a' if present else 'no'} target"
        yield Row(work, seconds, "FFTs and CA-CFAR", chain, max_seconds=_BOARD_S)


def _recorded(name):
    return json.loads((SHARED / name / "detector.json").read_text())["model"]


def _recorded_rows():
    definition, frame = _recorded("fmcw-two-movers"), np.load(SHARED / "fmcw-two-movers" / "frame.npy")
    chain = partial(FmcwChain(definition, interpolate=True), frame)
    for most, answer in (None, "the single answer"), (2, "a list of two"), (4, "a list of four"):
        seconds, baseline = best_in_turns(partial(detecting(definition, most)[1], frame), chain, 20)
        work, limit = f"A real FMCW frame of two movers, {answer}", None if most else _BOARD_S
        yield Row(work, seconds, "FFTs and CA-CFAR", baseline, max_seconds=limit)


def _calibration_row(name, definition, alpha):
    import jodest

    start = time.process_time()
    result = jodest.Detector({"model": definition}).calibrate(alpha, workers=0, progress=False).calibration
    note = f"{result.trials.h0:,} {result.sampling} H0 trials; α to {result.precision:.0%}"
    work = f"Calibrate {name} at α = {alpha:g}, on one core"
    return Row(work, time.process_time() - start, max_seconds=_CALIBRATION_S, note=note)


def rows():
    yield from _train_rows()
    yield from _board_rows()
    yield _calibration_row("the train", TRAIN, 1e-4)
    if not SHARED.is_dir():
        print(f"The real recordings are skipped, since {SHARED} is absent.", file=sys.stderr)
        return
    yield from _recorded_rows()
    for name in "fmcw-two-movers", "sweep-phantom":
        yield _calibration_row(name, _recorded(name), 1e-3)
