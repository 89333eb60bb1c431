"""How a frame's time and a detector's memory grow with samples, antennas and area, as ratios."""

import tracemalloc

from benchmarks.harness import Row, best_in_turns
from benchmarks.radar import CASES, detecting, frames_of
from jodest.radar.builtin import paper_scene
from tests.radar.scenes import PAPER, WIDEBAND, box, build, disc, ring

_FRAMES = 50
_LARGER_AREA = "10 times the area"
# SNR is an average over the frame, so a longer frame takes a lower one for the same echo.
_PAPER_CHANGES = {
    "10 times the samples": {"frame_samples": 5000, "snr_db": -10},
    _LARGER_AREA: {"frame_samples": 1700, "snr_db": -5.3, "region": disc([0, 0], 237_000)},
    "4×4 antennas": paper_scene(4)["model"],
}
_WIDEBAND_CHANGES = {
    "10 times the samples": {"frame_samples": 20_480, "snr_db": -24},
    _LARGER_AREA: {"region": box([-15_800, -15_800], [15_800, 15_800])},
    "4×4 antennas": ring(4),
    "6×6 antennas": ring(6),
}


def _memory(definition):
    """The loaded detector's bytes, and one frame's peak beyond them."""
    tracemalloc.start()
    model = build(definition)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    for present in CASES.values():
        detecting(model, frames_of(model, present, 2))()
    working = tracemalloc.get_traced_memory()[1] - held
    tracemalloc.stop()
    return f"{held / 1e6:.1f} MB held, {working / 1e6:.1f} MB working"


def rows():
    for name, base, changes in [
        ("`paper-2x2`", PAPER, _PAPER_CHANGES),
        ("`wideband-3x4`", WIDEBAND, _WIDEBAND_CHANGES),
    ]:
        small = build(base)
        for change, fields in changes.items():
            models = build(base | fields), small
            for case, present in CASES.items():
                seconds = best_in_turns(
                    *(detecting(each, frames_of(each, present, _FRAMES)) for each in models), 4
                )
                target = 1 / 4 if base is WIDEBAND and change == _LARGER_AREA else None
                note = _memory(base | fields) if present else ""
                yield Row(
                    f"{name}, {change}, {case}",
                    seconds[0] / _FRAMES,
                    name,
                    seconds[1] / _FRAMES,
                    target,
                    note=note,
                )
