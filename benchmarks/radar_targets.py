"""What further targets and stated errors cost, beside a frame with one target and no errors."""

from functools import partial

from benchmarks.field_conditions.cases import CLOCKS, DIRECT, SURVEYED
from benchmarks.field_conditions.measurement import calibrated
from benchmarks.field_conditions.simulator import HARBOUR, record
from benchmarks.harness import Row, best_in_turns

_FRAMES = 40
_LISTED = 8


def _detecting(model, max_detections=None, **conditions):
    frames = record(_FRAMES, 1, model, **conditions).frames
    return partial(calibrated(model).detect_batch, frames, max_detections=max_detections)


def _row(name, work, baseline_name, baseline, most_times):
    seconds, theirs = best_in_turns(work, baseline, rounds=3)
    return Row(name, seconds / _FRAMES, baseline_name, theirs / _FRAMES, 1 / most_times)


def rows():
    one = _detecting(HARBOUR, _LISTED)
    for targets in (2, 3, 5):
        several = _detecting(HARBOUR, _LISTED, targets=targets)
        yield _row(f"{targets} targets, listed", several, "One target, listed", one, 3 * targets)
    for case, targets in (("with a target", 1), ("no target", 0)):
        plain = _detecting(HARBOUR, targets=targets)
        for name, model, conditions in (
            ("50 ns stated", CLOCKS, {"delay_std_s": 50e-9}),
            ("3 m stated", SURVEYED | {"snr_db": HARBOUR["snr_db"]}, {"position_std_m": 3}),
            ("200 ns stated, direct pulses", DIRECT, {"delay_std_s": 200e-9, "direct_db": 40}),
        ):
            work = _detecting(model, targets=targets, **conditions)
            yield _row(f"{name}, {case}", work, "No errors stated", plain, 2)
