"""How a frame's time and a detector's memory grow with samples, antennas and area."""

import tracemalloc

import numpy as np

from benchmarks.harness import Row, best_seconds
from benchmarks.radar import examining
from jodest.radar.builtin import paper_scene
from tests.radar.scenes import PAPER, WIDEBAND, box, build, disc, lfm, sites


def ring(antennas):
    """The wideband scene, with that many transmitters and receivers on a circle of 8 km."""
    angles = 2 * np.pi * np.arange(2 * antennas) / (2 * antennas)
    positions = (8000 * np.transpose([np.cos(angles), np.sin(angles)])).tolist()
    sweeps = [lfm((-1) ** m * 2.5e6, (-1) ** m * -2.5e6, 5e-5 - 1e-5 * (m // 2)) for m in range(antennas)]
    return WIDEBAND | {
        "transmitters": sites(*positions[::2], waveform=sweeps),
        "receivers": sites(*positions[1::2]),
    }


def scenes():
    yield "`paper-2x2`", PAPER
    # SNR is an average over the frame, so a longer frame takes a lower one for the same echo.
    yield "10× the samples", PAPER | {"frame_samples": 5000, "snr_db": -10}
    yield "10× the area", PAPER | {"frame_samples": 1700, "snr_db": -5.3, "region": disc([0, 0], 237_000)}
    for antennas in (3, 4, 8):
        yield f"{antennas}×{antennas} antennas", paper_scene(antennas)["model"]
    yield "`wideband-3x4`", WIDEBAND
    yield "10× the samples", WIDEBAND | {"frame_samples": 20_480, "snr_db": -24}
    yield "10× the area", WIDEBAND | {"region": box([-15_800, -15_800], [15_800, 15_800])}
    for antennas in (4, 6, 8):
        yield f"{antennas}×{antennas} antennas", ring(antennas)


def rows():
    for name, definition in scenes():
        examining(build(definition), False, 1)()  # Compiling is not the detector's memory.
        tracemalloc.start()
        model = build(definition)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        for present in (True, False):
            examining(model, present, 2)()
        working = tracemalloc.get_traced_memory()[1] - held
        tracemalloc.stop()

        with_target, without = (
            best_seconds(examining(model, present, 20), rounds=2) / 20 for present in (True, False)
        )
        note = f"no target: {without * 1e3:.3g} ms; {held / 1e6:.1f} MB held, {working / 1e6:.1f} MB working"
        yield Row(name, with_target, note=note)
