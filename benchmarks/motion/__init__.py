"""Pulse trains and FMCW boards beside their usual chains. `python -m benchmarks.motion` gives their
accuracy."""

import itertools
import tracemalloc
from functools import partial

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
_FRAMES = 8


def detecting(definition):
    """The model, and a function that decides one frame as a detector does. log γ = 3 is about α = 1e-5."""
    import jodest
    from jodest.core import Observation, Query, Thresholds

    model = jodest.Detector({"model": definition}).model
    query = Query("two_step", 1e-5, lambda _: Thresholds(3.0, None), lambda _: 0.0)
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


def rows():
    times = {}
    for present, dtype in itertools.product((False, True), (np.complex128, np.complex64)):
        times[present, dtype] = seconds, maps = _timed(TRAIN, RangeDopplerMaps(TRAIN, dtype), present)
        work = f"A train of 32 pulses, {'with a' if present else 'no'} target"
        yield Row(
            work, seconds, f"Its six maps in {dtype.__name__}", maps, min_speedup=0.25, max_seconds=6.4e-3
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

    for present in False, True:
        seconds, chain = _timed(BOARD, FmcwChain(BOARD, interpolate=True), present)
        work = f"An FMCW frame of 8 × 128 × 128, {'with a' if present else 'no'} target"
        yield Row(work, seconds, "FFTs and CA-CFAR", chain, max_seconds=23.6e-3)
