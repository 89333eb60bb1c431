"""The two scenes of the paper's simulations."""

from typing import Any

_PULSE_S = 1e-4


def paper_scene(antennas: int, snr_db: float = 0.0) -> dict[str, Any]:
    """Transmitter m at (m, 0) km sends m cycles of a tone; receiver n is at (0, n) km."""
    numbers = range(1, antennas + 1)
    model = {
        "kind": "mimo_radar",
        "transmitters": [
            {
                "position_m": [1000 * m, 0],
                "waveform": {"kind": "tone", "frequency_hz": 1e4 * m, "duration_s": _PULSE_S},
            }
            for m in numbers
        ],
        "receivers": [{"position_m": [0, 1000 * n]} for n in numbers],
        "sample_rate_hz": 1e6,
        "frame_samples": 500,
        "propagation_speed_m_s": 3e8,
        "region": {"kind": "disc", "center_m": [0, 0], "radius_m": 75000},
        "snr_db": snr_db,
        "noise_power": 1.0,
    }
    return {"model": model, "cost": {"kind": "squared"}}


DEFINITIONS = {"paper-2x2": paper_scene(2), "paper-3x3": paper_scene(3)}
