"""A radar detector's definition, as users write it."""

import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, field_validator, model_validator

from jodest.core import Array, Cost, Floats, Model
from jodest.radar.geometry import Geodetic, Region, in_space, local_position
from jodest.radar.signal_model import Scene, Tolerances
from jodest.radar.waveforms import Chirp, Sampled, Waveform
from jodest.schema import Document, ModelSpec

if TYPE_CHECKING:  # These load numba and SciPy, which a program that reads only series never needs.
    from jodest.radar.general.scene import GeneralScene
    from jodest.radar.general.signals import Signal

MAX_TRANSMITTERS = 16
MAX_RECEIVERS = 32
MAX_SITES = 64
"""Of each kind, where `paths` chooses among them."""
MAX_PATHS = 4096
MAX_ELEMENTS = 256
MAX_CHANNELS = 8192
MAX_PULSES = 2**14
MAX_FRAME_SAMPLES = 2**20
MAX_FRAME_VALUES = 2**22
MAX_PULSE_SAMPLES = 2**16
# Of the propagation speed. Beyond it, a Doppler shift is no model of a moving target's echo.
_FASTEST = 0.25

Metres = Annotated[float, Field(ge=-1e9, le=1e9, strict=True)]
Seconds = Annotated[float, Field(ge=-1e6, le=1e6, strict=True)]
Hertz = Annotated[float, Field(strict=True)]
RadioHertz = Annotated[float, Field(ge=0, le=1e18, strict=True)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30, strict=True)]
Decibels = Annotated[float, Field(ge=-80, le=80, strict=True)]
Latitude = Annotated[float, Field(ge=-90, le=90, strict=True)]
Longitude = Annotated[float, Field(ge=-180, le=360, strict=True)]
MetresStd = Annotated[float, Field(ge=0, le=1e9, strict=True)]
SecondsStd = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Point = Annotated[tuple[Metres, ...], Field(min_length=1, max_length=3)]
Index = Annotated[int, Field(ge=0, strict=True)]


class ToneSpec(Document):
    """A pulse at one frequency."""

    kind: Literal["tone"]
    frequency_hz: Hertz
    """At baseband, unless the samples are real."""
    duration_s: Positive


class LfmSpec(Document):
    """A linear chirp at baseband, with phase 2π(f₀t + (f₁ − f₀)t²/2T)."""

    kind: Literal["lfm"]
    start_hz: Hertz
    stop_hz: Hertz
    duration_s: Positive


class SamplesSpec(Document):
    """A pulse given by its samples."""

    kind: Literal["samples"]
    iq: tuple[tuple[float, float], ...] = Field(min_length=1, max_length=MAX_PULSE_SAMPLES)
    """`[re, im]` pairs at the sample rate, at any scale."""

    @field_validator("iq", mode="before")
    @classmethod
    def _are_pairs(cls, iq: object) -> object:
        if isinstance(iq, list) and iq and isinstance(iq[0], int | float):
            raise ValueError("expected [re, im] pairs; write a real code as [[1, 0], [-1, 0], ...]")
        return iq

    @model_validator(mode="after")
    def _has_energy(self) -> Self:
        if not any(re or im for re, im in self.iq):
            raise ValueError("the waveform's samples are all zero")
        return self


class FmcwSpec(Document):
    """Dechirped samples: an echo of delay τ is exp(+j2π(start + slope·t)τ), with t from the sweep's start."""

    kind: Literal["fmcw"]
    start_hz: RadioHertz
    """On the air, so no `carrier_hz` is needed."""
    slope_hz_s: float = Field(ge=-1e30, le=1e30, strict=True)
    """Negative for a falling sweep."""


class SteppedSpec(Document):
    """A network analyser's sweep: sample k of an echo of delay τ is exp(−j2π(start + k·step)τ)."""

    kind: Literal["stepped"]
    start_hz: RadioHertz
    step_hz: float = Field(ge=-1e18, le=1e18, strict=True)


PulseSpec = ToneSpec | LfmSpec | SamplesSpec
SweepSpec = FmcwSpec | SteppedSpec
WaveformSpec = Annotated[PulseSpec | SweepSpec, Field(discriminator="kind")]


class Pulses(Document):
    """A train of equal pulses or sweeps, over which a target's reflectivity holds."""

    count: int = Field(ge=1, le=MAX_PULSES, strict=True)
    interval_s: Positive
    """From the start of one to the start of the next."""


class Origin(Document):
    """The WGS-84 point from which local east, north and up are measured."""

    latitude_deg: Latitude
    longitude_deg: Longitude
    height_m: Metres = 0.0


class Site(Document):
    """Where an antenna stands."""

    position_m: Point | None = None
    """Local coordinates. Give these, or latitude, longitude and height."""
    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    height_m: Metres | None = None
    """Above the WGS-84 ellipsoid."""
    position_std_m: MetresStd | None = None
    """The standard deviation of the survey error, in each coordinate."""

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        geodetic = [value is not None for value in (self.latitude_deg, self.longitude_deg, self.height_m)]
        if any(geodetic) if self.position_m else not all(geodetic):
            raise ValueError("give either position_m, or all of latitude_deg, longitude_deg and height_m")
        return self


class Transmitter(Site):
    """A site that emits one waveform."""

    waveform: WaveformSpec
    start_s: Seconds = 0.0
    """When it emits."""
    start_std_s: SecondsStd | None = None
    """The standard deviation of the clock error in `start_s`."""
    carrier_hz: Positive | None = None
    """This transmitter's own carrier, in place of the model's."""


class Receiver(Site):
    """A site that records."""

    delay_s: Seconds = 0.0
    """Cable or clock delay."""
    delay_std_s: SecondsStd | None = None
    """The standard deviation of the clock error in `delay_s`."""
    elements_m: tuple[Point, ...] | None = Field(None, min_length=1, max_length=MAX_ELEMENTS)
    """The offsets of a phase-coherent array's elements from the site. Each is a channel, and the phase
    across them gives the angle."""


class RegionBase(Document):
    """Where a target may be. Its position is uniform there."""

    z_m: Metres | None = None
    """The plane in which a 2-D region lies, where the sites are 3-D."""


class DiscSpec(RegionBase):
    """A disc, or a ball."""

    kind: Literal["disc"]
    center_m: Point
    """With three numbers the region is a ball."""
    radius_m: float = Field(ge=1e-9, le=1e9, strict=True)


class BoxSpec(RegionBase):
    """An interval, a rectangle or a box, with its sides along the axes."""

    kind: Literal["box"]
    min_m: Point
    max_m: Point

    @model_validator(mode="after")
    def _has_volume(self) -> Self:
        if len(self.min_m) != len(self.max_m):
            raise ValueError("min_m and max_m must have the same number of coordinates")
        if any(high - low < 1e-9 for low, high in zip(self.min_m, self.max_m, strict=True)):
            raise ValueError("max_m must exceed min_m on every axis; for a plane give two numbers and z_m")
        return self


class RadarEstimate(BaseModel):
    """A target's posterior mean and covariance."""

    position_m: list[float] = Field(description="In local coordinates: east, north and, in 3-D, up.")
    covariance_m2: list[list[float]] = Field(description="Of the error; its trace is `posterior_cost`.")
    velocity_m_s: list[float] | None = Field(
        None, description="With `max_speed_m_s`. The state is that at the middle of the train."
    )
    state_covariance: list[list[float]] | None = Field(
        None, description="Of the error in the position's coordinates and then the velocity's."
    )
    range_rates_m_s: list[float] | None = Field(
        None, description="How fast each path's bistatic range grows, in the order of the detector's `paths`."
    )
    latitude_deg: float | None = Field(None, description="Where the sites or the origin are geodetic.")
    longitude_deg: float | None = None
    height_m: float | None = None


class RadarSpec(ModelSpec):
    """A radar or sonar with one site or many, looking for targets in a region."""

    takes_background: ClassVar[bool] = True
    estimate_schema: ClassVar[type[BaseModel]] = RadarEstimate

    kind: Literal["mimo_radar"]
    transmitters: tuple[Transmitter, ...] = Field(min_length=1, max_length=MAX_SITES)
    """At most 16, unless `paths` is given."""
    receivers: tuple[Receiver, ...] = Field(min_length=1, max_length=MAX_SITES)
    """At most 32, unless `paths` is given."""
    sample_rate_hz: Positive | None = None
    """Needed by every waveform but `stepped`."""
    frame_samples: int = Field(ge=2, le=MAX_FRAME_SAMPLES)
    """For each channel and pulse."""
    frame_start_s: Seconds = 0.0
    """The time of the frame's first sample: a range gate. With `fmcw`, its time from the sweep's start."""
    region: Annotated[DiscSpec | BoxSpec, Field(discriminator="kind")]
    """The prior is uniform on it."""
    snr_db: Decibels | tuple[Decibels, Decibels]
    """Per sample, averaged over the frame; `[low, high]` where the target's strength is unknown."""
    noise_power: Positive | tuple[Positive, ...] | Literal["estimate"] = 1.0
    """Per complex sample: a number, one for each receiver, or `"estimate"`."""
    propagation_speed_m_s: float = Field(299792458.0, ge=1e-3, le=1e10, strict=True)
    path_loss_exponent: float = Field(0.0, ge=0, le=4, strict=True)
    """η: an echo's amplitude falls as (path length)^−η."""
    cancel_direct_path: bool = False
    """Removes what each transmitter sends straight to each receiver."""
    grid_step_m: Positive | None = None
    """A fixed grid of multiples of this step, as in the paper. Left out, the resolution is automatic."""
    origin: Origin | None = None
    """Ties local coordinates to the Earth. With geodetic sites it defaults to the first transmitter."""
    target_size_m: MetresStd | None = None
    """The RMS distance of a target's scatterers from its centre. The estimate is of the centre, so the
    posterior cost is at least its square. Echoes within three times this distance are one detection."""
    noise_model: Literal["white", "adaptive"] | None = None
    """`white` is the default. With `adaptive`, each receiver's DC, spectrum, interferers and impulses are
    estimated, from the background if there is one and else from the frame. It sets `noise_power` to
    `"estimate"`."""
    carrier_hz: Positive | None = None
    """A path that lengthens at d′ m/s turns its baseband echo by exp(−j2π · carrier · d′t/c)."""
    max_speed_m_s: Positive | None = None
    """The velocity is uniform within this speed, and constant over a frame. Left out, targets are at rest."""
    pulses: Pulses | None = None
    """A frame is then (channels, pulses, samples), with each pulse's samples timed from its own start."""
    cancel_stationary: bool | None = None
    """Projects out whatever is the same in every pulse: clutter and direct paths."""
    paths: tuple[tuple[Index, Index], ...] | None = Field(None, min_length=1, max_length=MAX_PATHS)
    """`[transmitter, receiver]` pairs, from 0, each recorded on a channel of its own."""
    real_samples: bool | None = None
    """Frames are real, as from a microphone or a single ADC, and the waveforms have their real
    frequencies."""

    @model_validator(mode="before")
    @classmethod
    def _adaptive_noise_is_estimated(cls, document: Any) -> Any:
        if isinstance(document, dict) and document.get("noise_model") == "adaptive":
            return {**document, "noise_power": "estimate"}
        return document

    @field_validator("noise_model", "cancel_stationary", "real_samples")
    @classmethod
    def _default_is_unset(cls, value: str | bool | None) -> str | bool | None:
        """Naming the default leaves the definition's hash as it is."""
        return None if value in ("white", False) else value

    @property
    def dimensions(self) -> int:
        return len(self.region.center_m if self.region.kind == "disc" else self.region.min_m)

    @property
    def channel_receivers(self) -> list[int]:
        """The receiver of each of a frame's channels."""
        recorded = [receiver for _, receiver in self.paths] if self.paths else range(len(self.receivers))
        return [n for n in recorded for _ in self.receivers[n].elements_m or [0]]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        train = (self.pulses.count,) if self.pulses else ()
        return len(self.channel_receivers), *train, self.frame_samples

    @property
    def is_general(self) -> bool:
        """Whether it goes beyond one complex pulse, heard by every receiver, from a target at rest."""
        fields = self.max_speed_m_s, self.pulses, self.paths, self.real_samples
        arrays = any(receiver.elements_m for receiver in self.receivers)
        sweeps = isinstance(self.transmitters[0].waveform, SweepSpec)
        return any(fields) or arrays or sweeps or self.dimensions == 1

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        for check in (_check_coordinates, _check_sizes, _check_waveforms, _check_carriers, _check_motion):
            check(self)
        return self

    def build(self, cost: Cost, background: Array | None) -> Model:
        if self.is_general:
            from jodest.radar.general.model import GeneralRadarModel

            return GeneralRadarModel(self.general_scene(), cost, background)
        from jodest.radar.model import RadarModel

        return RadarModel(self.scene(), cost, background)

    def preview(self) -> dict[str, Any]:
        from jodest.radar import coverage
        from jodest.radar.general import definition_checks

        if self.is_general:
            general = self.general_scene()
            network = definition_checks.network_of(general)
            return coverage.preview(general.description, network, definition_checks.caveats(general))
        scene = self.scene()
        return coverage.preview(scene.description, coverage.network_of(scene), scene.caveats())

    def scene(self) -> Scene:
        """The plain values that the numerical code takes, for a definition that is not `is_general`."""
        assert self.sample_rate_hz
        waveforms = [tx.waveform for tx in self.transmitters if isinstance(tx.waveform, PulseSpec)]
        return Scene(
            **self._shared_values(),
            waveforms=[_waveform(waveform, self.sample_rate_hz) for waveform in waveforms],
            starts_s=_each(self.transmitters, "start_s") - self.frame_start_s,
            sample_rate_hz=self.sample_rate_hz,
            grid_step_m=self.grid_step_m,
        )

    def general_scene(self) -> "GeneralScene":
        """The plain values for any definition."""
        from jodest.radar.general.scene import GeneralScene

        first = self.transmitters[0].waveform
        sent = [(tx.waveform, tx.carrier_hz or self.carrier_hz) for tx in self.transmitters]
        signals = {each: self._signal(*each) for each in sent}
        values = self._shared_values()
        values["description"] |= self._general_description()
        return GeneralScene(
            **values,
            signals=[signals[each] for each in sent],
            pairs=np.array(self.paths) if self.paths else None,
            starts_s=_each(self.transmitters, "start_s") - isinstance(first, PulseSpec) * self.frame_start_s,
            arrays=[
                np.array([in_space(offset) for offset in rx.elements_m or [()]]) for rx in self.receivers
            ],
            sample_rate_hz=None if first.kind == "stepped" else self.sample_rate_hz,
            pulses=self.pulses.count if self.pulses else 1,
            pulse_interval_s=self.pulses.interval_s if self.pulses else None,
            max_speed_m_s=self.max_speed_m_s or 0.0,
            cancel_stationary=bool(self.cancel_stationary),
            real_samples=bool(self.real_samples),
            dechirped=first.kind == "fmcw",
        )

    def _signal(self, waveform: WaveformSpec, carrier_hz: float | None) -> "Signal":
        from jodest.radar.general.signals import Pulse, Sweep

        if waveform.kind == "stepped":
            return Sweep(waveform.start_hz, waveform.step_hz, self.frame_samples, 0.0)
        assert self.sample_rate_hz
        if waveform.kind == "fmcw":
            start_hz, sample_s = (
                waveform.start_hz + waveform.slope_hz_s * self.frame_start_s,
                1 / self.sample_rate_hz,
            )
            return Sweep(start_hz, waveform.slope_hz_s * sample_s, self.frame_samples, sample_s)
        pulse = _waveform(waveform, self.sample_rate_hz, bool(self.real_samples))
        return Pulse(pulse, self.sample_rate_hz, 0.0 if self.real_samples else carrier_hz or 0.0)

    def _general_description(self) -> dict[str, Any]:
        every = [(m, n) for n in range(len(self.receivers)) for m in range(len(self.transmitters))]
        description = self.model_dump(
            mode="json", include={"max_speed_m_s", "real_samples"}, exclude_none=True
        )
        if any(receiver.elements_m for receiver in self.receivers):
            description["elements_m"] = [
                [list(offset) for offset in rx.elements_m or ()] for rx in self.receivers
            ]
        return description | {"paths": [list(pair) for pair in self.paths or every]}

    def _shared_values(self) -> dict[str, Any]:
        region, origin = _region(self.region), self._origin()
        transmitters, receivers = (_positions(sites, origin) for sites in (self.transmitters, self.receivers))
        site_dimensions = len(self.transmitters[0].position_m or range(3))
        return {
            "region": region,
            "origin": origin,
            "transmitters": transmitters - region.centre,
            "receivers": receivers - region.centre,
            "receiver_delays_s": _each(self.receivers, "delay_s"),
            "frame_samples": self.frame_samples,
            "propagation_speed_m_s": self.propagation_speed_m_s,
            "path_loss_exponent": self.path_loss_exponent,
            "snr_db": self.snr_db if isinstance(self.snr_db, tuple) else (self.snr_db, self.snr_db),
            "tolerances": Tolerances(
                transmitter_position_m=_each(self.transmitters, "position_std_m"),
                receiver_position_m=_each(self.receivers, "position_std_m"),
                transmitter_start_s=_each(self.transmitters, "start_std_s"),
                receiver_delay_s=_each(self.receivers, "delay_std_s"),
                target_size_m=self.target_size_m or 0.0,
            ),
            "noise_power": self.noise_power,
            "adaptive_noise": self.noise_model == "adaptive",
            "cancel_direct_path": self.cancel_direct_path,
            "description": {
                "transmitters_m": transmitters[:, :site_dimensions].round(9).tolist(),
                "receivers_m": receivers[:, :site_dimensions].round(9).tolist(),
                "region": self.region.model_dump(mode="json", exclude_none=True),
                "frame_shape": list(self.frame_shape),
            },
        }

    def _origin(self) -> Geodetic | None:
        first = self.transmitters[0]
        place = self.origin or (first if first.position_m is None else None)
        return None if place is None else _geodetic(place)


def _each(sites: tuple[Site, ...], field: str) -> Floats:
    return np.array([getattr(site, field) or 0.0 for site in sites])


def _geodetic(place: Site | Origin) -> Geodetic:
    return Geodetic(*(getattr(place, field) for field in Geodetic._fields))


def _positions(sites: tuple[Site, ...], origin: Geodetic | None) -> Floats:
    if origin is None or sites[0].position_m:
        return np.array([in_space(site.position_m or ()) for site in sites])
    return np.array([local_position(_geodetic(site), origin) for site in sites])


def _region(spec: DiscSpec | BoxSpec) -> Region:
    if spec.kind == "disc":
        return Region.ball(spec.center_m, spec.radius_m, spec.z_m or 0.0)
    return Region.box(spec.min_m, spec.max_m, spec.z_m or 0.0)


def _waveform(spec: PulseSpec, sample_rate_hz: float, real: bool = False) -> Waveform:
    if spec.kind == "samples":
        return Sampled.analytic(np.array(spec.iq)[:, 0]) if real else Sampled(np.array(spec.iq))
    start, stop = _band(spec)
    return Chirp(start / sample_rate_hz, stop / sample_rate_hz, spec.duration_s * sample_rate_hz)


def _band(spec: ToneSpec | LfmSpec) -> tuple[float, float]:
    return (spec.frequency_hz,) * 2 if spec.kind == "tone" else (spec.start_hz, spec.stop_hz)


def _swept_band(spec: RadarSpec, sweep: SweepSpec) -> tuple[float, float]:
    """The frequencies on the air at a frame's first and last samples."""
    if sweep.kind == "stepped":
        return sweep.start_hz, sweep.start_hz + sweep.step_hz * (spec.frame_samples - 1)
    last_s = spec.frame_start_s + (spec.frame_samples - 1) / (spec.sample_rate_hz or math.inf)
    return sweep.start_hz + sweep.slope_hz_s * spec.frame_start_s, sweep.start_hz + sweep.slope_hz_s * last_s


def _check_coordinates(spec: RadarSpec) -> None:
    given = {len(site.position_m or ()) for site in (*spec.transmitters, *spec.receivers)}
    if len(given) > 1:
        raise ValueError("give every site the same way: all 1 number, all 2 numbers, all 3, or all geodetic")
    if spec.dimensions != 2 and spec.region.z_m is not None:
        count = "three coordinates" if spec.dimensions == 3 else "one coordinate"
        raise ValueError(f"region.z_m belongs to a 2-D region, but this one has {count}")
    if (given == {1}) != (spec.dimensions == 1):
        raise ValueError("for range alone, give the region and every site one coordinate; else at least 2")
    if spec.dimensions == 1 and spec.origin:
        raise ValueError("a scene of one coordinate has no place on the Earth; leave origin out")
    if given == {2} and spec.dimensions == 3:
        raise ValueError("the region has 3 coordinates but the sites have 2; give each site a third")
    if given == {3} and spec.dimensions == 2 and spec.region.z_m is None:
        raise ValueError("the sites have 3 coordinates but the region has 2; add a third, or region.z_m")
    coordinates = given.pop() or 3
    for index, receiver in enumerate(spec.receivers):
        if any(len(offset) != coordinates for offset in receiver.elements_m or ()):
            raise ValueError(
                f"each of receivers[{index}].elements_m needs {coordinates} coordinates, as its site has"
            )


def _check_sizes(spec: RadarSpec) -> None:
    transmitters, receivers = len(spec.transmitters), len(spec.receivers)
    for name, count, most in (
        ("transmitters", transmitters, MAX_TRANSMITTERS),
        ("receivers", receivers, MAX_RECEIVERS),
    ):
        if count > most and not spec.paths:
            raise ValueError(f"{name} should have at most {most} items, or {MAX_SITES} with `paths`")
    for index, (m, n) in enumerate(spec.paths or ()):
        if m >= transmitters or n >= receivers:
            raise ValueError(
                f"paths[{index}] is [{m}, {n}], but transmitters count from 0 to {transmitters - 1} and "
                f"receivers from 0 to {receivers - 1}"
            )
    if spec.frame_shape[0] > MAX_CHANNELS:
        raise ValueError(
            f"the paths and their elements make {spec.frame_shape[0]:,} channels; the limit is "
            f"{MAX_CHANNELS:,}"
        )
    if math.prod(spec.frame_shape) > MAX_FRAME_VALUES:
        if not spec.is_general:
            raise ValueError(f"receivers × frame_samples may be at most {MAX_FRAME_VALUES:,}; reduce either")
        raise ValueError(f"channels × pulses × frame_samples may be at most {MAX_FRAME_VALUES:,}; reduce one")
    if isinstance(spec.noise_power, tuple) and len(spec.noise_power) != receivers:
        raise ValueError(f"noise_power needs one number for each of the {receivers} receivers")
    if isinstance(spec.snr_db, tuple) and not 0 <= spec.snr_db[1] - spec.snr_db[0] <= 60:
        raise ValueError("snr_db must be [low, high], with high at most 60 dB above low")
    if spec.grid_step_m and spec.is_general:
        raise ValueError(
            "grid_step_m is the paper's grid, for one complex pulse and a target at rest in 2-D or 3-D. "
            "Leave it out, and the resolution is automatic"
        )


def _check_waveforms(spec: RadarSpec) -> None:
    waveforms = [transmitter.waveform for transmitter in spec.transmitters]
    families = {waveform.kind if isinstance(waveform, SweepSpec) else "pulses" for waveform in waveforms}
    if len(families) > 1:
        raise ValueError(
            f"a receiver records one kind of signal, but this mixes {' and '.join(sorted(families))}"
        )
    if spec.sample_rate_hz is None and families != {"stepped"}:
        raise ValueError("sample_rate_hz is required, unless the waveforms are `stepped`")
    if families != {"pulses"} and len(set(waveforms)) > 1 and not spec.paths:
        raise ValueError("transmitters that share a channel must send the same sweep; else give `paths`")
    for index, waveform in enumerate(waveforms):
        where = f"transmitters[{index}].waveform"
        if isinstance(waveform, SweepSpec):
            _check_sweep(spec, waveform, where)
        elif waveform.kind != "samples":
            _check_pulse(spec, waveform, where)
        elif spec.real_samples and not any(re for re, _ in waveform.iq):
            raise ValueError(f"with real_samples, {where} is the real parts of `iq`, and they are all zero")


def _check_pulse(spec: RadarSpec, pulse: ToneSpec | LfmSpec, where: str) -> None:
    assert spec.sample_rate_hz
    samples, (low, high) = pulse.duration_s * spec.sample_rate_hz, sorted(_band(pulse))
    if not 1 - 1e-9 <= samples <= MAX_PULSE_SAMPLES:
        raise ValueError(f"{where} lasts {samples:.4g} samples; it must last 1 to {MAX_PULSE_SAMPLES:,}")
    if spec.real_samples and not (0 <= low < spec.sample_rate_hz / 2 and 0 < high <= spec.sample_rate_hz / 2):
        raise ValueError(f"with real_samples, {where} must lie between 0 Hz and half of sample_rate_hz")
    if max(-low, high) > spec.sample_rate_hz:
        raise ValueError(
            f"{where} exceeds sample_rate_hz; give frequencies at baseband, without the carrier. For "
            "dechirped samples, use the waveform `fmcw`"
        )


def _check_sweep(spec: RadarSpec, sweep: SweepSpec, where: str) -> None:
    first, last = _swept_band(spec, sweep)
    if first == last:
        raise ValueError(f"{where} stays at one frequency, so it shows no range; check its slope or step")
    if min(first, last) < 0:
        raise ValueError(f"{where} falls below 0 Hz; give start_hz on the air, with the carrier")
    if sweep.kind == "stepped" and spec.real_samples:
        raise ValueError("a stepped sweep is complex, with a magnitude and a phase; leave real_samples out")
    if sweep.kind == "stepped" and spec.frame_start_s:
        raise ValueError("a stepped sweep has no frame_start_s; give a cable's delay as a receiver's delay_s")


def _check_carriers(spec: RadarSpec) -> None:
    needs_carrier = spec.max_speed_m_s or any(len(rx.elements_m or ()) > 1 for rx in spec.receivers)
    for index, transmitter in enumerate(spec.transmitters):
        carrier_hz, waveform = transmitter.carrier_hz or spec.carrier_hz, transmitter.waveform
        band: tuple[float, ...]
        if isinstance(waveform, SweepSpec):
            band = (waveform.start_hz, *_swept_band(spec, waveform))
        elif spec.real_samples:
            band = (0.0, (spec.sample_rate_hz or 0.0) / 2)
        elif needs_carrier and not carrier_hz:
            raise ValueError(
                f"max_speed_m_s and elements_m need a carrier_hz, and transmitters[{index}] has none"
            )
        else:
            continue
        # Such a waveform states its own frequencies. A carrier among them says nothing new.
        if carrier_hz and not 0.9 * min(band) <= carrier_hz <= 1.1 * max(band):
            raise ValueError(
                f"transmitters[{index}].waveform gives the frequencies on the air, and carrier_hz "
                "contradicts them; leave it out"
            )


def _check_motion(spec: RadarSpec) -> None:
    count, stepped = spec.pulses.count if spec.pulses else 1, spec.transmitters[0].waveform.kind == "stepped"
    if spec.cancel_stationary and (count < 2 or not spec.max_speed_m_s):
        raise ValueError(
            "cancel_stationary removes every target at rest, so it needs max_speed_m_s and 2 or more pulses"
        )
    if spec.max_speed_m_s and spec.max_speed_m_s > _FASTEST * spec.propagation_speed_m_s:
        raise ValueError(f"max_speed_m_s may be at most {_FASTEST:g} of propagation_speed_m_s")
    if spec.max_speed_m_s and stepped and count < 2:
        raise ValueError("one stepped sweep shows no motion; give `pulses`, or leave max_speed_m_s out")
    if spec.pulses and count > 1 and not stepped:
        assert spec.sample_rate_hz
        lasts = [spec.frame_samples / spec.sample_rate_hz]
        lasts += [getattr(tx.waveform, "duration_s", 0.0) for tx in spec.transmitters]
        if max(lasts) > spec.pulses.interval_s * (1 + 1e-6):
            raise ValueError(
                f"a pulse or its frame_samples last {max(lasts):.4g} s, which is longer than "
                "pulses.interval_s"
            )
