"""A radar detector's definition, as users write it."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, field_validator, model_validator

from jodest.core import Array, Cost, Floats, Model
from jodest.radar.geometry import Geodetic, Region, in_space, local_position
from jodest.radar.signal_model import Scene, Tolerances
from jodest.radar.waveforms import Chirp, Sampled, Waveform
from jodest.schema import Document, ModelSpec

MAX_TRANSMITTERS = 16
MAX_RECEIVERS = 32
MAX_FRAME_SAMPLES = 2**20
MAX_FRAME_VALUES = 2**22
MAX_PULSE_SAMPLES = 2**16

Metres = Annotated[float, Field(ge=-1e9, le=1e9, strict=True)]
Seconds = Annotated[float, Field(ge=-1e6, le=1e6, strict=True)]
Hertz = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30, strict=True)]
Decibels = Annotated[float, Field(ge=-80, le=80, strict=True)]
Latitude = Annotated[float, Field(ge=-90, le=90, strict=True)]
Longitude = Annotated[float, Field(ge=-180, le=360, strict=True)]
MetresStd = Annotated[float, Field(ge=0, le=1e9, strict=True)]
SecondsStd = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Point = Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)]


class ToneSpec(Document):
    kind: Literal["tone"]
    frequency_hz: Hertz
    """At baseband."""
    duration_s: Positive


class LfmSpec(Document):
    """A linear chirp at baseband, with phase 2π(f₀t + (f₁ − f₀)t²/2T)."""

    kind: Literal["lfm"]
    start_hz: Hertz
    stop_hz: Hertz
    duration_s: Positive


class SamplesSpec(Document):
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


WaveformSpec = Annotated[ToneSpec | LfmSpec | SamplesSpec, Field(discriminator="kind")]


class Origin(Document):
    """The WGS-84 point from which local east, north and up are measured."""

    latitude_deg: Latitude
    longitude_deg: Longitude
    height_m: Metres = 0.0


class Site(Document):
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
    waveform: WaveformSpec
    start_s: Seconds = 0.0
    """When it emits."""
    start_std_s: SecondsStd | None = None
    """The standard deviation of the clock error in `start_s`."""


class Receiver(Site):
    delay_s: Seconds = 0.0
    """Cable or clock delay."""
    delay_std_s: SecondsStd | None = None
    """The standard deviation of the clock error in `delay_s`."""


class RegionBase(Document):
    z_m: Metres | None = None
    """The plane in which a 2-D region lies, where the sites are 3-D."""


class DiscSpec(RegionBase):
    kind: Literal["disc"]
    center_m: Point
    """With three numbers the region is a ball."""
    radius_m: float = Field(ge=1e-9, le=1e9, strict=True)


class BoxSpec(RegionBase):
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
    position_m: list[float] = Field(description="In local coordinates: east, north and, in 3-D, up.")
    covariance_m2: list[list[float]] = Field(description="Of the error; its trace is `posterior_cost`.")
    latitude_deg: float | None = Field(None, description="Where the sites or the origin are geodetic.")
    longitude_deg: float | None = None
    height_m: float | None = None


class RadarSpec(ModelSpec):
    """A MIMO radar with widely separated antennas, looking for one target in a region."""

    takes_background: ClassVar[bool] = True
    estimate_schema: ClassVar[type[BaseModel]] = RadarEstimate

    kind: Literal["mimo_radar"]
    transmitters: tuple[Transmitter, ...] = Field(min_length=1, max_length=MAX_TRANSMITTERS)
    receivers: tuple[Receiver, ...] = Field(min_length=1, max_length=MAX_RECEIVERS)
    sample_rate_hz: Positive
    frame_samples: int = Field(ge=2, le=MAX_FRAME_SAMPLES)
    frame_start_s: Seconds = 0.0
    """The time of the frame's first sample: a range gate."""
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

    @model_validator(mode="before")
    @classmethod
    def _adaptive_noise_is_estimated(cls, document: Any) -> Any:
        if isinstance(document, dict) and document.get("noise_model") == "adaptive":
            return {**document, "noise_power": "estimate"}
        return document

    @field_validator("noise_model")
    @classmethod
    def _white_is_unset(cls, noise_model: str | None) -> str | None:
        """Naming the default leaves the definition's hash as it is."""
        return None if noise_model == "white" else noise_model

    @property
    def dimensions(self) -> int:
        return len(self.region.center_m if self.region.kind == "disc" else self.region.min_m)

    @model_validator(mode="after")
    def _coordinates_agree(self) -> Self:
        sites = (*self.transmitters, *self.receivers)
        given = {len(site.position_m or ()) for site in sites}
        if len(given) > 1:
            raise ValueError("give every site the same way: all 2 numbers, all 3, or all geodetic")
        if self.dimensions == 3 and self.region.z_m is not None:
            raise ValueError("region.z_m belongs to a 2-D region, but this one has three coordinates")
        if given == {2} and self.dimensions == 3:
            raise ValueError("the region has 3 coordinates but the sites have 2; give each site a third")
        if given == {3} and self.dimensions == 2 and self.region.z_m is None:
            raise ValueError("the sites have 3 coordinates but the region has 2; add a third, or region.z_m")
        return self

    @model_validator(mode="after")
    def _signal_is_sound(self) -> Self:
        receivers = len(self.receivers)
        if receivers * self.frame_samples > MAX_FRAME_VALUES:
            raise ValueError(f"receivers × frame_samples may be at most {MAX_FRAME_VALUES:,}; reduce either")
        if isinstance(self.noise_power, tuple) and len(self.noise_power) != receivers:
            raise ValueError(f"noise_power needs one number for each of the {receivers} receivers")
        if isinstance(self.snr_db, tuple) and not 0 <= self.snr_db[1] - self.snr_db[0] <= 60:
            raise ValueError("snr_db must be [low, high], with high at most 60 dB above low")
        for index, transmitter in enumerate(self.transmitters):
            _check_waveform(transmitter.waveform, self.sample_rate_hz, f"transmitters[{index}].waveform")
        return self

    def build(self, cost: Cost, background: Array | None) -> Model:
        from jodest.radar.model import RadarModel

        return RadarModel(self.scene(), cost, background)

    def scene(self) -> Scene:
        """The definition as the plain values that the numerical code takes."""
        region, origin = _region(self.region), self._origin()
        transmitters, receivers = (_positions(sites, origin) for sites in (self.transmitters, self.receivers))
        site_dimensions = len(self.transmitters[0].position_m or range(3))
        return Scene(
            region=region,
            origin=origin,
            transmitters=transmitters - region.centre,
            receivers=receivers - region.centre,
            waveforms=[_waveform(tx.waveform, self.sample_rate_hz) for tx in self.transmitters],
            starts_s=_each(self.transmitters, "start_s") - self.frame_start_s,
            receiver_delays_s=_each(self.receivers, "delay_s"),
            sample_rate_hz=self.sample_rate_hz,
            frame_samples=self.frame_samples,
            propagation_speed_m_s=self.propagation_speed_m_s,
            path_loss_exponent=self.path_loss_exponent,
            snr_db=self.snr_db if isinstance(self.snr_db, tuple) else (self.snr_db, self.snr_db),
            tolerances=Tolerances(
                transmitter_position_m=_each(self.transmitters, "position_std_m"),
                receiver_position_m=_each(self.receivers, "position_std_m"),
                transmitter_start_s=_each(self.transmitters, "start_std_s"),
                receiver_delay_s=_each(self.receivers, "delay_std_s"),
                target_size_m=self.target_size_m or 0.0,
            ),
            noise_power=self.noise_power,
            adaptive_noise=self.noise_model == "adaptive",
            cancel_direct_path=self.cancel_direct_path,
            grid_step_m=self.grid_step_m,
            description={
                "transmitters_m": transmitters[:, :site_dimensions].round(9).tolist(),
                "receivers_m": receivers[:, :site_dimensions].round(9).tolist(),
                "region": self.region.model_dump(mode="json", exclude_none=True),
                "frame_shape": [len(self.receivers), self.frame_samples],
            },
        )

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


def _waveform(spec: WaveformSpec, sample_rate_hz: float) -> Waveform:
    if spec.kind == "samples":
        return Sampled(np.array(spec.iq))
    start, stop = (spec.frequency_hz,) * 2 if spec.kind == "tone" else (spec.start_hz, spec.stop_hz)
    return Chirp(start / sample_rate_hz, stop / sample_rate_hz, spec.duration_s * sample_rate_hz)


def _check_waveform(waveform: WaveformSpec, sample_rate_hz: float, where: str) -> None:
    if waveform.kind == "samples":
        return
    samples = waveform.duration_s * sample_rate_hz
    if not 1 - 1e-9 <= samples <= MAX_PULSE_SAMPLES:
        raise ValueError(f"{where} lasts {samples:.4g} samples; it must last 1 to {MAX_PULSE_SAMPLES:,}")
    band = (waveform.frequency_hz,) if waveform.kind == "tone" else (waveform.start_hz, waveform.stop_hz)
    if max(map(abs, band)) > sample_rate_hz:
        raise ValueError(f"{where} exceeds sample_rate_hz; give frequencies at baseband, without the carrier")
