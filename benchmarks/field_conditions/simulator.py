"""Frames from a site that departs from its definition, written from the radar equation in plain NumPy.

It imports nothing from Jodest, so that an error in the product's own simulator cannot hide here too. It reads
definitions with local coordinates, a box for a region, chirps or tones, and one number for `snr_db`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

LIGHT_M_S = 299_792_458.0
# χ² at 99.9%, by degrees of freedom.
_ELLIPSE = {1: 10.828, 2: 13.816, 3: 16.266}
_FILTER_TAPS = 63
_JAMMED_SHARE = 0.1


def _chirp(start_hz, stop_hz):
    return {"kind": "lfm", "start_hz": start_hz, "stop_hz": stop_hz, "duration_s": 20e-6}


HARBOUR = {
    "kind": "mimo_radar",
    "transmitters": [
        {"position_m": [-1500, 0], "waveform": _chirp(-2e6, 2e6)},
        {"position_m": [1500, 0], "waveform": _chirp(2e6, -2e6)},
    ],
    "receivers": [{"position_m": [-2000, 1500]}, {"position_m": [0, -300]}, {"position_m": [2000, 1500]}],
    "sample_rate_hz": 5e6,
    "frame_samples": 256,
    "region": {"kind": "box", "min_m": [-1000, 500], "max_m": [1000, 2500]},
    "snr_db": -5,
    "noise_power": "estimate",
}
ALPHA, MAX_COST = 0.01, 15.0**2


def stating(model=HARBOUR, *, transmitters=None, receivers=None, **fields):
    """The model with these fields added to it, to each of its transmitters, and to each of its receivers."""
    return {
        **model,
        "transmitters": [site | (transmitters or {}) for site in model["transmitters"]],
        "receivers": [site | (receivers or {}) for site in model["receivers"]],
        **fields,
    }


@dataclass(frozen=True)
class Conditions:
    """What the site is really like. Random errors are drawn afresh for each frame."""

    targets: int = 1
    gain_db: float = 0.0
    """How much stronger than `snr_db` every target is."""
    first_gain_db: float = 0.0
    """How much stronger again the first target is."""
    positions_m: tuple | None = None
    """Fixed places for the targets, which are otherwise uniform on the region."""
    outside_m: tuple[float, float] | None = None
    """The least and the greatest distance by which the targets lie outside the region."""
    target_size_m: float = 0.0
    """The RMS distance of a target's scatterers from its centre."""
    scatterers: int = 8
    speed_m_s: float = 0.0
    carrier_hz: float = 10e9

    delay_std_s: float = 0.0
    """Each receiver's clock error."""
    start_std_s: float = 0.0
    """Each transmitter's clock error."""
    position_std_m: float = 0.0
    """Each site's survey error, in each coordinate."""
    sample_rate_error: float = 0.0
    """The real rate is (1 + this) times the stated one, and likewise for the speed."""
    propagation_speed_error: float = 0.0
    direct_db: float | None = None
    """Each direct pulse over the mean echo."""
    multipath_db: float | None = None
    """A late copy of each echo, over that echo's mean."""
    multipath_m: tuple[float, float] = (20.0, 300.0)
    """The range of the copy's extra path length."""

    swapped_iq: tuple[int, ...] = ()
    """The receivers whose I and Q are exchanged."""
    swapped_cables: tuple[int, int] | None = None
    dropped_samples: int = 0
    """How many samples `dropping_receiver` loses, from sample `dropped_at` on."""
    dropping_receiver: int = 1
    dropped_at: int = 0
    receiver_gains_db: tuple[float, ...] | None = None

    passband: float = 1.0
    """The share of the band that the anti-alias filter passes. It shapes the echoes and the noise alike."""
    filter_kind: str = "fir"
    """`fir` (windowed sinc), `butterworth` (order 4, forwards and backwards) or `ideal`. None delays."""
    dc_db: float | None = None
    """Over the noise power, as are the tone, each impulse and the sea clutter."""
    tone_db: float | None = None
    jammer_db: float | None = None
    """Noise in a tenth of the band, at a random place, over the receiver's own noise there."""
    impulse_share: float = 0.0
    impulse_db: float = 20.0
    filtered_interference: bool = False
    """Whether the tone and the impulses come through the antenna, and so through the filter."""
    sea_clutter_db: float | None = None
    """K-distributed returns of the pulses from every range."""
    sea_shape: float = 0.2
    """The shape of their gamma texture: the smaller, the spikier."""
    noise_shape: float | None = None
    """Makes the noise itself K-distributed, sample by sample, with this shape."""


class Recording(NamedTuple):
    frames: np.ndarray
    """Complex, with the shape (frames, receivers, samples)."""
    truth: np.ndarray
    """The targets' centres, with the shape (frames, targets, coordinates)."""


def record(count, seed, model=HARBOUR, **conditions):
    """`count` frames under these `Conditions`. Pass `targets=0` for empty frames."""
    site = _Site(model, Conditions(**conditions), np.random.default_rng(seed))
    frames, truth = zip(*(site.frame() for _ in range(count)), strict=True)
    return Recording(np.array(frames), np.array(truth))


def outside_ellipse(position_m, covariance_m2, truth):
    """Whether the truth lies outside an estimate's 99.9% ellipse."""
    error = np.subtract(truth, position_m)
    return bool(error @ np.linalg.solve(covariance_m2, error) > _ELLIPSE[len(error)])


class _Site:
    def __init__(self, model, conditions, rng):
        self.model, self.real, self.rng = model, conditions, rng
        self.samples = model["frame_samples"]
        self.rate = model["sample_rate_hz"] * (1 + conditions.sample_rate_error)
        self.speed = model.get("propagation_speed_m_s", LIGHT_M_S) * (1 + conditions.propagation_speed_error)
        self.energy = 10 ** (model["snr_db"] / 10) * self.samples / len(model["transmitters"])
        # A margin on each side lets the filter settle, and supplies the samples that follow a gap.
        self.margin = _FILTER_TAPS + conditions.dropped_samples
        index = np.arange(-self.margin, self.samples + self.margin)
        self.times = model.get("frame_start_s", 0.0) + index / self.rate
        self.shape = len(model["receivers"]), len(index)

    def frame(self):
        real = self.real
        transmitters, starts = self._sites("transmitters", "start_s", real.start_std_s)
        receivers, delays = self._sites("receivers", "delay_s", real.delay_std_s)
        clocks = delays[:, None] + starts
        frame = self._gaussian(self.shape)
        if real.noise_shape:
            frame *= np.sqrt(self.rng.gamma(real.noise_shape, 1 / real.noise_shape, self.shape))

        centres = self._centres()
        for index, centre in enumerate(centres):
            energy = self.energy * 10 ** ((real.gain_db + real.first_gain_db * (index == 0)) / 10)
            frame += self._target(centre, energy, transmitters, receivers, clocks)
        if real.direct_db is not None:
            baselines = np.linalg.norm(receivers[:, None] - transmitters, axis=-1)
            amplitudes = self._phasors(real.direct_db, clocks.shape) * np.sqrt(self.energy)
            frame += self._pulses(clocks + baselines / self.speed, amplitudes)
        if real.sea_clutter_db is not None:
            frame += self._sea_clutter()
        return self._wired(self._received(frame)), centres

    def _sites(self, kind, clock, clock_std_s):
        sites = self.model[kind]
        positions = np.array([site["position_m"] for site in sites], float)
        clocks = np.array([site.get(clock, 0.0) for site in sites])
        return self.rng.normal(positions, self.real.position_std_m), self.rng.normal(clocks, clock_std_s)

    def _centres(self):
        if self.real.positions_m is not None:
            return np.array(self.real.positions_m, float)
        low, high = (np.array(self.model["region"][corner], float) for corner in ("min_m", "max_m"))
        centres = self.rng.uniform(low, high, (self.real.targets, len(low)))
        if self.real.outside_m is not None:
            for centre in centres:
                axis, beyond = self.rng.integers(len(low)), self.rng.uniform(*self.real.outside_m)
                centre[axis] = self.rng.choice([low[axis] - beyond, high[axis] + beyond])
        return centres

    def _target(self, centre, energy, transmitters, receivers, clocks):
        real, rng = self.real, self.rng
        count = real.scatterers if real.target_size_m else 1
        heading = rng.standard_normal(len(centre))
        velocity = real.speed_m_s * heading / np.linalg.norm(heading)
        echoes = np.zeros(self.shape, complex)
        for point in rng.normal(centre, real.target_size_m / np.sqrt(len(centre)), (count, len(centre))):
            outward, back = point - transmitters, point - receivers
            out_m, back_m = np.linalg.norm(outward, axis=1), np.linalg.norm(back, axis=1)
            lengthening = (back @ velocity / back_m)[:, None] + outward @ velocity / out_m
            shifts_hz = -real.carrier_hz * lengthening / self.speed
            delays = clocks + (back_m[:, None] + out_m) / self.speed
            strength = np.sqrt(energy / count)
            echoes += self._pulses(delays, strength * self._gaussian(clocks.shape), shifts_hz)
            if real.multipath_db is not None:
                late = delays + rng.uniform(*real.multipath_m, clocks.shape) / self.speed
                amplitudes = strength * 10 ** (real.multipath_db / 20) * self._gaussian(clocks.shape)
                echoes += self._pulses(late, amplitudes, shifts_hz)
        return echoes

    def _pulses(self, delays_s, amplitudes, shifts_hz=0.0):
        """Each receiver's sum over the transmitters. The arguments' axes are (receivers, transmitters)."""
        turns = np.exp(2j * np.pi * np.broadcast_to(shifts_hz, delays_s.shape)[..., None] * self.times)
        return sum(
            amplitudes[:, m, None] * turns[:, m] * self._pulse(site, self.times - delays_s[:, m, None])
            for m, site in enumerate(self.model["transmitters"])
        )

    def _pulse(self, transmitter, t):
        """The transmitter's pulse, with unit energy, at times t from its start."""
        waveform = transmitter["waveform"]
        start, stop = (waveform.get(edge, waveform.get("frequency_hz")) for edge in ("start_hz", "stop_hz"))
        duration = waveform["duration_s"]
        cycles = start * t + (stop - start) * t**2 / (2 * duration)
        return ((t >= 0) & (t < duration)) * np.exp(2j * np.pi * cycles) / np.sqrt(duration * self.rate)

    def _sea_clutter(self):
        real, transmitters = self.real, self.model["transmitters"]
        clutter = np.zeros(self.shape, complex)
        for site in transmitters:
            pulse = self._pulse(site, np.arange(site["waveform"]["duration_s"] * self.rate) / self.rate)
            shape = self.shape[0], self.shape[1] + len(pulse) - 1
            texture = self.rng.gamma(real.sea_shape, 1 / real.sea_shape, shape)
            clutter += signal.fftconvolve(np.sqrt(texture) * self._gaussian(shape), pulse[None], "valid")
        return clutter * np.sqrt(10 ** (real.sea_clutter_db / 10) / len(transmitters))

    def _received(self, frame):
        """Adds the interference, and applies the filter."""
        real, receivers = self.real, self.shape[0]
        interference = (self.rng.random(self.shape) < real.impulse_share) * self._gaussian(self.shape)
        interference *= 10 ** (real.impulse_db / 20)
        if real.tone_db is not None:
            cycles = self.rng.uniform(-0.5, 0.5, (receivers, 1)) * real.passband * np.arange(self.shape[1])
            interference += self._phasors(real.tone_db, (receivers, 1)) * np.exp(2j * np.pi * cycles)
        if real.jammer_db is not None:
            offsets = np.fft.fftfreq(self.shape[1]) - self.rng.uniform(-0.4, 0.4, (receivers, 1))
            band = self._gaussian(self.shape) * (np.abs(offsets) < _JAMMED_SHARE / 2)
            interference += 10 ** (real.jammer_db / 20) * np.fft.ifft(band, norm="ortho")
        if real.filtered_interference:
            frame = self._filtered(frame + interference)
        else:
            frame = self._filtered(frame) + interference
        return frame if real.dc_db is None else frame + self._phasors(real.dc_db, (receivers, 1))

    def _filtered(self, frame):
        passband, kind = self.real.passband, self.real.filter_kind
        if passband == 1:
            return frame
        if kind == "fir":
            return signal.fftconvolve(frame, signal.firwin(_FILTER_TAPS, passband)[None], "same", axes=1)
        if kind == "butterworth":
            return signal.sosfiltfilt(signal.butter(4, passband, output="sos"), frame)
        return np.fft.ifft(np.fft.fft(frame) * (np.abs(np.fft.fftfreq(frame.shape[1])) <= passband / 2))

    def _wired(self, frame):
        """Cuts the margins off, and applies the faults between the antennas and the file."""
        real = self.real
        gap = self.margin + real.dropped_at
        if real.dropped_samples:
            row = frame[real.dropping_receiver]
            row[gap : -real.dropped_samples] = row[gap + real.dropped_samples :].copy()
        frame = frame[:, self.margin : self.margin + self.samples]
        for n in real.swapped_iq:
            frame[n] = frame[n].imag + 1j * frame[n].real
        if real.swapped_cables:
            frame[list(real.swapped_cables)] = frame[list(real.swapped_cables[::-1])]
        if real.receiver_gains_db:
            frame *= 10 ** (np.array(real.receiver_gains_db)[:, None] / 20)
        return frame

    def _gaussian(self, shape):
        return (self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)) / np.sqrt(2)

    def _phasors(self, power_db, shape):
        return 10 ** (power_db / 20) * np.exp(2j * np.pi * self.rng.random(shape))
