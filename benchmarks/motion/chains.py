"""The usual processing chains, as baselines: range–Doppler maps, and an FMCW board's FFTs with CA-CFAR."""

import numpy as np
from scipy import fft, ndimage, special

from benchmarks.motion.simulator import LIGHT_M_S

_ANGLE_BINS = 64
_GUARD_CELLS, _TRAINING_CELLS = 2, 6


class RangeDopplerMaps:
    """Pulse compression by FFT for each path, and then an FFT across the pulses."""

    def __init__(self, model, dtype):
        rate, self._samples, self._dtype = model["sample_rate_hz"], model["frame_samples"], dtype
        pulses = []
        for chirp in (transmitter["waveform"] for transmitter in model["transmitters"]):
            t = np.arange(round(chirp["duration_s"] * rate)) / rate
            slope = (chirp["stop_hz"] - chirp["start_hz"]) / chirp["duration_s"]
            pulses.append(np.exp(2j * np.pi * t * (chirp["start_hz"] + slope * t / 2)))
        self._size = fft.next_fast_len(self._samples + len(pulses[0]) - 1)
        self._filters = fft.fft(pulses, self._size).conj().astype(dtype)[:, None]

    def __call__(self, frame):
        spectra = fft.fft(frame.astype(self._dtype, copy=False), self._size)[:, None]
        return np.abs(fft.fft(fft.ifft(spectra * self._filters)[..., : self._samples], axis=2)) ** 2


class FmcwChain:
    """Windowed range and Doppler FFTs, CA-CFAR on their power summed over the elements, and an angle FFT at
    the strongest detection. With `interpolate`, a parabola through each peak gives a fraction of a bin."""

    def __init__(self, model, interpolate, false_alarms_per_cell=1e-7):

        sweep, elements = model["transmitters"][0]["waveform"], np.array(model["receivers"][0]["elements_m"])
        samples, rate = model["frame_samples"], model["sample_rate_hz"]
        middle_hz = sweep["start_hz"] + sweep["slope_hz_s"] * (
            model.get("frame_start_s", 0) + samples / rate / 2
        )
        self._metres_per_bin = LIGHT_M_S * rate / (2 * sweep["slope_hz_s"] * samples)
        self._sine_per_bin = -LIGHT_M_S / middle_hz / (elements[1, 0] - elements[0, 0]) / _ANGLE_BINS
        self._window = np.outer(np.hanning(model["pulses"]["count"]), np.hanning(samples)).astype(np.float32)
        self._factor = special.gammainccinv(len(elements), false_alarms_per_cell) / len(elements)
        self._interpolate = interpolate

    def __call__(self, frame):
        """The strongest detection's position, or None."""
        cube = fft.fft2((frame - frame.mean(axis=1, keepdims=True)) * self._window)
        power = (cube.real**2 + cube.imag**2).sum(axis=0)
        inner, outer = 2 * _GUARD_CELLS + 1, 2 * (_GUARD_CELLS + _TRAINING_CELLS) + 1
        sums = [ndimage.uniform_filter(power, side, mode="wrap") * side**2 for side in (outer, inner)]
        detections = power * (power > self._factor * (sums[0] - sums[1]) / (outer**2 - inner**2))
        if not detections.any():
            return None
        doppler, cell = np.unravel_index(detections.argmax(), power.shape)
        beams = np.abs(fft.fft(cube[:, doppler, cell], _ANGLE_BINS)) ** 2
        beam = (self._peak(beams, beams.argmax()) + _ANGLE_BINS / 2) % _ANGLE_BINS - _ANGLE_BINS / 2
        sine = np.clip(beam * self._sine_per_bin, -1, 1)
        return (
            self._peak(power[doppler], cell) * self._metres_per_bin * np.array([sine, np.sqrt(1 - sine**2)])
        )

    def _peak(self, power, index):
        before, at, after = np.log(power.take([index - 1, index, index + 1], mode="wrap"))
        return index + self._interpolate * (before - after) / (2 * (before - 2 * at + after))
