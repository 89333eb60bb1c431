"""Small scenes for the general engine, one for each kind of radar and for their combinations."""

import functools
import json

import numpy as np

from benchmarks.motion import simulator
from benchmarks.motion.simulator import changed, example
from jodest.core import Observation, Query, Thresholds
from tests.radar.scenes import CHIRPS, CODES, TONES, box, build, raised, sending, sites

# Time counts samples, and distance samples of delay.
_MOTION = {
    "carrier_hz": 4.0,
    "max_speed_m_s": 3e-4,
    "pulses": {"count": 8, "interval_s": 100.0},
    "snr_db": -8.0,
}
_LINE = [[0.125 * step, 0] for step in (-3, -1, 1, 3)]


def tapered(start, stop, length):
    """A chirp with no sharp edge, as samples."""
    t = np.arange(length)
    iq = np.sin(np.pi * (t + 0.5) / length) * np.exp(
        2j * np.pi * t * (start + (stop - start) * t / (2 * length))
    )
    return {"kind": "samples", "iq": [[value.real, value.imag] for value in iq.tolist()]}


TRAIN = sending(CHIRPS, tapered(-0.2, 0.35, 24), tapered(0.25, -0.35, 19)) | _MOTION
FMCW = example("fmcw-board", frame_samples=48, pulses={"count": 8, "interval_s": 2e-4}, snr_db=[-5, 10])
STILL_FMCW = changed(FMCW, pulses=None, max_speed_m_s=None, cancel_stationary=None, snr_db=5)
STEPPED = example("network-analyser", frame_samples=51)
MICROPHONES = example("microphones", cancel_direct_path=None)
RANGE_FINDER = example("range-finder")

SCENES = {
    "train": TRAIN,
    "notch": TRAIN | {"cancel_stationary": True, "noise_power": "estimate"},
    "one pulse": changed(TRAIN, pulses=None, carrier_hz=40.0, snr_db=2.0),
    "still train": changed(TRAIN, max_speed_m_s=None),
    "chirps": CHIRPS | _MOTION,
    "codes": CODES | _MOTION,
    "tones": TONES | _MOTION,
    "two carriers": sending(TRAIN, tapered(-0.1, 0.3, 24), tapered(0.1, -0.3, 20), carrier_hz=[4.0, 3.0]),
    "cut echoes": TRAIN | {"frame_samples": 48, "frame_start_s": 4.0},
    "3-D": raised(TRAIN, [0, 9], [-7, 0, 12], box([-4, -4, -3], [4, 4, 3])),
    "pulsed arrays": TRAIN
    | {
        "receivers": sites(
            (-8, 13), (1, -14), elements_m=[[[x / 2, y] for x, y in _LINE], [[0, 0], [0.12, 0]]]
        )
    },
    "fmcw": FMCW,
    "falling fmcw": sending(FMCW, {"kind": "fmcw", "start_hz": 61e9, "slope_hz_s": -30e12}),
    "real fmcw": RANGE_FINDER,
    "stepped": STEPPED,
    "shared sweep": changed(STEPPED, paths=None, snr_db=0),
    "microphones": MICROPHONES,
    "microphone array": MICROPHONES
    | {"receivers": sites((0.1, 0), elements_m=[[[0.02 * step, 0] for step in range(6)]]), "snr_db": -5},
}


def model_of(definition):
    """Built once for all the tests."""
    return _built(json.dumps(definition))


@functools.cache
def _built(text):
    return build(json.loads(text))


def detect(model, frame, log_gamma=3.0, max_cost=None, **options):
    """The finding for one frame. Noise passes log γ = 3 in under 5% of frames by Markov's inequality, and in
    practice far more seldom."""
    thresholds = Thresholds(log_gamma, max_cost)
    query = Query("two_step", 1e-3, lambda _: thresholds, lambda _: 0.0, **options)
    return model.detect_all([Observation(frame)], query)[0]


def codes(finding_or_model):
    warnings = getattr(finding_or_model, "warnings", None)
    return {caveat.code for caveat in (finding_or_model.caveats() if warnings is None else warnings)}


def state_error(finding, position, velocity):
    """The error in the state, and its covariance."""
    estimate = finding.estimate
    if "velocity_m_s" not in estimate:
        return np.subtract(estimate["position_m"], position), np.array(estimate["covariance_m2"])
    error = np.subtract(estimate["position_m"] + estimate["velocity_m_s"], np.append(position, velocity))
    return error, np.array(estimate["state_covariance"])


def normalised_error(finding, position, velocity):
    error, covariance = state_error(finding, position, velocity)
    return error @ np.linalg.solve(covariance, error)


def trials(definition, count):
    """The true state and the finding for each of so many independent frames with one target."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        state = simulator.draw_state(definition, rng)
        yield state, detect(model_of(definition), simulator.record(definition, rng, [state]))
