"""Signals that our own simulator did not make, through the public API."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from jodest_client import Client
from tests.radar.scenes import box, lfm, sites
from tests.support.server import live_server

pytestmark = pytest.mark.acceptance

AUDIO_HZ, CARRIER_HZ, DECIMATION, PULSE_S = 48_000, 10_000, 6, 0.01
SPEAKERS = [(0.0, 0.0), (6.0, 0.5)]
SWEEPS_HZ = [(-2000, 2000), (2000, -2000)]
MICROPHONES = [(3.0, -0.5), (-0.5, 4.0), (6.5, 5.0)]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        live_server(tmp_path_factory.mktemp("data"), env={"JODEST_CALIBRATION_WORKERS": "0"}) as server,
        Client(server.url) as client,
    ):
        yield client


def test_a_real_ultrasound_scan_lands_on_the_notch(client, shared):
    folder = shared / "data/ultrasound-notch"
    client.put_detector("notch", folder / "detector.json")
    client.calibrate("notch", alpha=0.05, trials=400, seed=1, progress=False)
    result = client.detect("notch", folder / "frame.npy")
    x, y = result.estimate.position_m
    assert result.detected
    assert 4e-3 <= x <= 9e-3
    assert 17.5e-3 <= y <= 22.5e-3


def through_air(sources, signals, microphones):
    import pyroomacoustics

    room = pyroomacoustics.AnechoicRoom(2, fs=AUDIO_HZ)
    for position, signal in zip(sources, signals, strict=True):
        room.add_source(position, signal=signal)
    room.add_microphone_array(np.transpose(microphones))
    room.simulate()
    return room.mic_array.signals


def sonar_frame(target, rng):
    t = np.arange(round(PULSE_S * AUDIO_HZ)) / AUDIO_HZ
    chirps = [
        np.cos(2 * np.pi * t * (CARRIER_HZ + low + (high - low) * t / (2 * PULSE_S)))
        for low, high in SWEEPS_HZ
    ]
    heard = through_air([target], through_air(SPEAKERS, chirps, [target]), MICROPHONES)
    audio = np.pad(heard, ((0, 0), (0, 3000)))[:, :3000]
    audio += rng.normal(0, 0.3 * np.abs(audio).max(), audio.shape)
    mixed = audio * np.exp(-2j * np.pi * CARRIER_HZ * np.arange(3000) / AUDIO_HZ)
    return resample_poly(mixed, 1, DECIMATION, axis=1)


def test_echoes_from_pyroomacoustics_are_located(client):
    model = {
        "kind": "mimo_radar",
        "transmitters": sites(*SPEAKERS, waveform=[lfm(*sweep, PULSE_S) for sweep in SWEEPS_HZ]),
        # Each of the two runs adds 40 samples of filter delay.
        "receivers": sites(*MICROPHONES, delay_s=[80 / AUDIO_HZ] * 3),
        "sample_rate_hz": AUDIO_HZ / DECIMATION,
        "frame_samples": 500,
        "propagation_speed_m_s": 343,
        "region": box([1, 1], [5, 5]),
        "snr_db": [-15, 10],
        "noise_power": "estimate",
    }
    client.put_detector("sonar", {"model": model})
    client.calibrate("sonar", alpha=0.05, trials=400, seed=1, progress=False)
    rng = np.random.default_rng(0)
    targets = rng.uniform(1, 5, (30, 2))
    results = client.detect_batch("sonar", np.array([sonar_frame(target, rng) for target in targets]))

    assert all(result.detected for result in results)
    squared_errors = ((np.array([result.estimate.position_m for result in results]) - targets) ** 2).sum(
        axis=1
    )
    assert squared_errors.max() < 0.01**2  # The chirps resolve 43 mm.
    assert 0.5 < squared_errors.mean() / np.mean([result.posterior_cost for result in results]) < 2
