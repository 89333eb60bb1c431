"""Scenes for the radar's tests. The small ones count time in samples and distance in samples of delay."""

import numpy as np

from jodest.core import Cost
from jodest.radar import simulation
from jodest.radar.builtin import paper_scene
from jodest.radar.spec import RadarSpec


def build(model, background=None, **changes):
    return RadarSpec.model_validate(model | changes).build(Cost("squared"), background)


def sites(*positions, **fields):
    """Each keyword gives one value for each site."""
    return [
        {"position_m": list(position)} | {name: values[i] for name, values in fields.items()}
        for i, position in enumerate(positions)
    ]


def tone(frequency, duration):
    return {"kind": "tone", "frequency_hz": frequency, "duration_s": duration}


def lfm(start, stop, duration):
    return {"kind": "lfm", "start_hz": start, "stop_hz": stop, "duration_s": duration}


def box(low, high):
    return {"kind": "box", "min_m": low, "max_m": high}


def disc(centre, radius):
    return {"kind": "disc", "center_m": centre, "radius_m": radius}


def sending(model, *waveforms, **fields):
    positions = [transmitter["position_m"] for transmitter in model["transmitters"]]
    return model | {"transmitters": sites(*positions, waveform=waveforms, **fields)}


def raised(model, transmitter_heights, receiver_heights, region):
    heights = {"transmitters": transmitter_heights, "receivers": receiver_heights}
    return (
        model
        | {"region": region}
        | {
            name: [
                site | {"position_m": [*site["position_m"], z]}
                for site, z in zip(model[name], zs, strict=True)
            ]
            for name, zs in heights.items()
        }
    )


def direct_paths(model, rng, count, above_echo_db):
    scene = model.scene
    frames = np.zeros((count, *model.shape), complex)
    delays = np.broadcast_to(scene.delays(scene.baselines), (count, *scene.offsets.shape))
    amplitude = np.sqrt(scene.energies[0] * 10 ** (above_echo_db / 10))
    simulation.add_echoes(scene, frames, delays, amplitude * simulation.complex_normal(rng, delays.shape))
    return frames


PAPER = paper_scene(2)["model"]
CHIRPS = {
    "kind": "mimo_radar",
    "transmitters": sites((-14, -3), (9, 12), waveform=[lfm(-0.25, 0.25, 24), lfm(0.25, -0.25, 20.5)]),
    "receivers": sites((-8, 13), (15, -2), (1, -14)),
    "sample_rate_hz": 1.0,
    "propagation_speed_m_s": 1.0,
    "frame_samples": 72,
    "region": box([-6, -5], [6, 5]),
    "snr_db": -5.0,
}
TONES = sending(CHIRPS, tone(0.05, 20), tone(0.12, 16.4))
_CODES = np.random.default_rng(0).choice([-1.0, 1.0], (2, 9)).repeat(2, axis=1)
CODES = sending(
    CHIRPS,
    *({"kind": "samples", "iq": [[v, v / 2] for v in np.convolve(code, [1, 2, 1])]} for code in _CODES),
)
WIDEBAND = {
    "kind": "mimo_radar",
    "transmitters": sites(
        (-8000, -1000),
        (5000, 6500),
        (4500, -7000),
        waveform=[lfm(-2.5e6, 2.5e6, 5e-5), lfm(2.5e6, -2.5e6, 5e-5), lfm(-2.5e6, 2.5e6, 2.5e-5)],
    ),
    "receivers": sites((-5500, 6000), (8000, 500), (-4000, -7000), (0, 8000)),
    "sample_rate_hz": 1e7,
    "frame_samples": 2048,
    "region": box([-5000, -5000], [5000, 5000]),
    "snr_db": -14,
}


def ring(antennas):
    """The wideband scene, with that many transmitters and receivers on a circle of 7.5 km."""
    angles = 2 * np.pi * np.arange(2 * antennas) / (2 * antennas)
    positions = (7500 * np.transpose([np.cos(angles), np.sin(angles)])).tolist()
    sweeps = [lfm((-1) ** m * 2.5e6, (-1) ** m * -2.5e6, 5e-5 - 1e-5 * (m // 2)) for m in range(antennas)]
    return WIDEBAND | {
        "transmitters": sites(*positions[::2], waveform=sweeps),
        "receivers": sites(*positions[1::2]),
    }
