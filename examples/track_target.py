"""Tracks a boat through reliable (H1r) and unreliable (H1u) fixes with Stone Soup's Kalman filter.

Needs a running service and the client's `stonesoup` extra:  python examples/track_target.py
"""

import itertools
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from jodest_client import Client
from jodest_client.stonesoup import to_detection

NAME = "tracking-example"
DEFINITION = json.loads(Path(__file__).with_name("harbour.json").read_text(encoding="utf-8"))
LIGHT_M_S = 299_792_458
SECONDS = 80


def boat_position(second):
    """A gentle turn at 15 m/s."""
    angle = second / 80
    return np.array([-600 + 1200 * np.sin(angle), 1000 + 1200 * (1 - np.cos(angle))])


def chirp(waveform, time_s):
    start, stop, duration = waveform["start_hz"], waveform["stop_hz"], waveform["duration_s"]
    cycles = start * time_s + (stop - start) * time_s**2 / (2 * duration)
    return np.exp(2j * np.pi * cycles) * ((time_s >= 0) & (time_s < duration))


def front_end(positions, rng):
    """Stands in for the hardware: unit noise, and for each target one fading echo on each path."""
    radar = DEFINITION["model"]
    transmitters, receivers, samples = radar["transmitters"], radar["receivers"], radar["frame_samples"]
    time_s = np.arange(samples) / radar["sample_rate_hz"]
    energy = 10 ** (radar["snr_db"] / 10) * samples / len(transmitters)

    def complex_normal(*shape):
        return rng.normal(0, np.sqrt(0.5), (*shape, 2)) @ [1, 1j]

    frame = complex_normal(len(receivers), samples)
    for channel, receiver in zip(frame, receivers, strict=True):
        for transmitter, position in itertools.product(transmitters, positions):
            path_m = sum(np.linalg.norm(position - site["position_m"]) for site in (transmitter, receiver))
            echo = chirp(transmitter["waveform"], time_s - path_m / LIGHT_M_S)
            channel += np.sqrt(energy) * complex_normal() * echo / np.linalg.norm(echo)
    return frame


def track(results):
    """Yields the filtered position for each second; None until the first reliable fix."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.3)] * 2))
    updater = KalmanUpdater(measurement_model=None)  # each detection brings its own
    state = None
    for second, result in enumerate(results):
        time = datetime(2030, 1, 1) + timedelta(seconds=second)
        detection = to_detection(result, time)
        if state is None and result.reliable:
            x, y = result.estimate.position_m
            state = GaussianState([x, 0, y, 0], np.diag([1000.0, 20.0, 1000.0, 20.0]) ** 2, timestamp=time)
        if state is not None:
            state = predictor.predict(state, timestamp=time)
            if detection is not None:  # an H1u fix counts too, as little as its covariance says
                state = updater.update(SingleHypothesis(state, detection))
        yield None if state is None else np.ravel(state.state_vector)[[0, 2]]


def main():
    rng = np.random.default_rng(1)
    truths = [boat_position(second) for second in range(SECONDS)]
    with Client() as client:
        client.put_detector(NAME, DEFINITION)
        client.calibrate(NAME, alpha=0.02, max_error_m=15, trials=1000)  # reliable: good to 15 m
        results = client.detect_batch(NAME, [front_end([truth], rng) for truth in truths])

    errors = {"H1r": [], "H1u": [], "track": []}
    for truth, result, tracked in zip(truths, results, track(results), strict=True):
        if result.detected:
            errors[result.decision].append(result.estimate.position_m - truth)
        if tracked is not None:
            errors["track"].append(tracked - truth)
    for name, misses in errors.items():
        rms_m = np.sqrt(np.mean(np.sum(np.square(misses), axis=1)))
        print(f"{name:>5}: {len(misses)} positions, RMS error {rms_m:.1f} m")


if __name__ == "__main__":
    main()
