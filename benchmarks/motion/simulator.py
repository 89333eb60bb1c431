"""Frames for any radar definition, written from the manual's equations and sharing no code with the product.

The target is wherever its velocity has taken it at each sample's own time, so nothing is linearised.
"""

import json
from pathlib import Path

import numpy as np

LIGHT_M_S = 299792458.0


def example(name, **changes):
    """The `model` of a ready definition. A change of None removes a field."""
    path = Path(__file__).resolve().parents[2] / "examples" / f"{name}.json"
    return changed(json.loads(path.read_text())["model"], **changes)


def changed(model, **changes):
    return {field: value for field, value in (model | changes).items() if value is not None}


def groups(model):
    """The transmitters and the receiver that are recorded together."""
    if "paths" in model:
        return [([m], n) for m, n in model["paths"]]
    return [(range(len(model["transmitters"])), n) for n in range(len(model["receivers"]))]


def steering(model, position, velocity=0.0):
    """For each group, its echoes of unit energy, with shape (transmitters, elements, pulses, samples)."""
    pulses = model.get("pulses", {"count": 1, "interval_s": 0.0})
    samples, rate = model["frame_samples"], model.get("sample_rate_hz", np.inf)
    fast = model.get("frame_start_s", 0.0) + np.arange(samples) / rate
    slow = (np.arange(pulses["count"]) - (pulses["count"] - 1) / 2)[:, None] * pulses["interval_s"]
    places = np.asarray(position) + (slow + fast - fast.mean())[..., None] * velocity
    if len(model["receivers"][0]["position_m"]) > len(position):
        places = np.concatenate([places, np.full((*places.shape[:2], 1), model["region"]["z_m"])], axis=2)

    def echo(transmitter, receiver):
        elements = np.add(receiver["position_m"], receiver.get("elements_m", [[0.0]]))[:, None, None]
        length = np.linalg.norm(places - transmitter["position_m"], axis=-1)
        length = length + np.linalg.norm(places - elements, axis=-1)
        travel = length / model.get("propagation_speed_m_s", LIGHT_M_S)
        delay = travel + transmitter.get("start_s", 0.0) + receiver.get("delay_s", 0.0)
        carrier = transmitter.get("carrier_hz", model.get("carrier_hz", 0.0))
        values = _signal(transmitter["waveform"], fast, delay, rate) * np.exp(-2j * np.pi * carrier * travel)
        return values / np.sqrt(len(elements) * pulses["count"])

    return [
        np.array([echo(model["transmitters"][m], model["receivers"][n]) for m in senders])
        for senders, n in groups(model)
    ]


def _signal(waveform, times, delay, rate):
    kind, count = waveform["kind"], len(times)
    if kind == "fmcw":
        return (
            np.exp(2j * np.pi * (waveform["start_hz"] + waveform["slope_hz_s"] * times) * delay) / count**0.5
        )
    if kind == "stepped":
        frequencies = waveform["start_hz"] + waveform["step_hz"] * np.arange(count)
        return np.exp(-2j * np.pi * frequencies * delay) / count**0.5
    t = times - delay
    if kind == "samples":
        iq = np.array(waveform["iq"]) @ [1, 1j]
        return np.sinc(t[..., None] * rate - np.arange(len(iq))) @ iq / np.linalg.norm(iq)
    start, duration = waveform.get("start_hz", waveform.get("frequency_hz")), waveform["duration_s"]
    cycles = start * t + (waveform.get("stop_hz", start) - start) * t**2 / (2 * duration)
    return np.exp(2j * np.pi * cycles) * ((t >= 0) & (t < duration)) / np.sqrt(duration * rate)


def draw_state(model, rng):
    """A position and a velocity from the prior. The region is a box."""
    position = rng.uniform(model["region"]["min_m"], model["region"]["max_m"])
    direction = rng.standard_normal(len(position))
    speed = model.get("max_speed_m_s", 0.0) * rng.random() ** (1 / len(position))
    return position, direction / np.linalg.norm(direction) * speed


def record(model, rng, states=(), fading=True, noise=1.0):
    """One frame with noise of that amplitude, and a target in each (position, velocity)."""
    real, train = model.get("real_samples"), [model["pulses"]["count"]] if "pulses" in model else []
    channels = sum(len(model["receivers"][n].get("elements_m", [0])) for _, n in groups(model))
    shape = channels, *train, model["frame_samples"]
    frame = noise * (rng.standard_normal(shape) if real else complex_normal(rng, shape))
    for state in states:
        snr = 10 ** (rng.uniform(*np.broadcast_to(model["snr_db"], 2)) / 10)
        parts = []
        for echoes in steering(model, *state):
            g = complex_normal(rng, len(echoes))
            parts.append(
                np.tensordot(g if fading else g / np.abs(g), echoes, 1)
                * np.sqrt(snr * echoes[0].size / len(echoes))
            )
        echo = np.concatenate(parts).reshape(shape)
        frame += np.sqrt(2) * echo.real if real else echo
    return frame


def cramer_rao_bound(model, position, velocity, rng, fades=50):
    """The bound on the state's covariance given the echoes' strengths, averaged over their fading."""
    state, size, step = np.append(position, velocity), len(position), 1e-4
    here = np.concatenate(steering(model, position, velocity))
    energy = 10 ** (model["snr_db"] / 10) * here[0].size / len(model["transmitters"])
    here = here.reshape(len(here), 1, -1)
    moved = [
        np.concatenate(steering(model, each[:size], each[size:])) for each in state + step * np.eye(2 * size)
    ]
    moved = np.stack(moved, axis=1).reshape(len(here), 2 * size, -1)
    # The overall phase belongs to the reflectivity, and a sample that a sharp edge crosses has no slope.
    moved *= np.exp(-1j * np.angle(np.vecdot(here, moved)))[..., None]
    slopes = (moved - here) / step * (moved * here != 0)
    information = 2 * energy * (slopes.conj() @ slopes.mT).real
    return np.linalg.inv(np.tensordot(rng.exponential(size=(fades, len(here))), information, 1)).mean(axis=0)


def complex_normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
