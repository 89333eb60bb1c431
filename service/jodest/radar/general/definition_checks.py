"""What a definition implies before any frame: errors where it cannot work, and warnings where it is
ambiguous."""

import math

import numpy as np

from jodest.core import Caveat, Floats, InvalidInputError, LimitError
from jodest.radar.coverage import Network, Reception, effective_energy
from jodest.radar.general.beams import Arrays, count_beams
from jodest.radar.general.range_doppler import Grid
from jodest.radar.general.scene import RESOLUTION_PHASE, GeneralScene
from jodest.radar.general.signals import Pulse, phasors
from jodest.radar.waveforms import Chirp

MAX_MAP_VALUES = 2**26
"""Of the range–Doppler maps of one frame, over all paths, and elements or beams."""
_MOST_LATTICE_STEPS = 1e7
_SURVEY_STATES = 256
_SURVEY_PATHS = 64
# The error in phase, RMS over the echo, at which neglected motion begins to matter: a loss of 4%.
_MIGRATION_PHASE = 0.2
# Two directions that keep this share of each other's energy are ambiguous, where enough of the region has
# one.
_AMBIGUOUS_GAIN, _AMBIGUOUS_SHARE = 0.9, 0.05


def map_values(scene: GeneralScene) -> int:
    """The size of a frame's largest table."""
    grid, elements, kinds = Grid.of(scene), int(scene.element_counts.max()), len(scene.distinct_signals)
    longest = max(math.ceil(2 * signal.middle) for signal in scene.distinct_signals)
    plane = max(grid.width, grid.oversampling * (scene.frame_samples + longest)) * grid.shape[2]
    # Transmitters that share a channel need the cross-ambiguity of each two waveforms.
    values = plane * max(scene.paths * elements, kinds**2 * (scene.kind.shape[1] > 1))
    if values > MAX_MAP_VALUES or not scene.has_arrays:
        return values
    return max(values, scene.paths * count_beams(scene) * grid.width * max(grid.shape[2], elements))


def check(scene: GeneralScene) -> None:
    """Raises where no echo can be recorded, or the maps would not fit in memory."""
    earliest, latest = scene.delay_limits()
    reach = np.array([signal.reach(scene.frame_samples) for signal in scene.distinct_signals])[scene.kind]
    if scene.dechirped:
        # The delay in samples is the number of cycles of the beat frequency in a sweep.
        reach = np.array([-1.0, 1.0]) * scene.frame_samples / (2 if scene.real_samples else 1)
    if not ((earliest < reach[..., 1] - 1) & (latest > reach[..., 0])).any():
        if scene.dechirped:
            raise InvalidInputError(
                "No echo from the region falls in the frame: every beat frequency exceeds what "
                "sample_rate_hz holds. Check that slope_hz_s is in Hz/s and positions are in metres. With "
                "`fmcw`, start_s and delay_s add to the echo's delay; give transmitters that take turns as "
                "`paths`."
            )
        raise InvalidInputError(
            f"No echo from the region falls in the frame: echoes start at samples {earliest.min():.6g} to "
            f"{latest.max():.6g}, and the frame spans 0 to {scene.frame_samples - 1}. Check frame_start_s, "
            "frame_samples, propagation_speed_m_s, and that positions are in metres."
        )
    if np.max(latest - earliest) > _MOST_LATTICE_STEPS or np.abs([earliest, latest]).max() > 1e12:
        raise LimitError(
            "The region spans too many range cells. Shrink it, and check the units of the delays."
        )
    if (values := map_values(scene)) > MAX_MAP_VALUES:
        raise LimitError(
            f"A frame's range–Doppler maps would hold {values:,} values, and the limit is "
            f"{MAX_MAP_VALUES:,}. Shrink the region, lower max_speed_m_s, or use fewer paths, elements, "
            "pulses or samples."
        )


def caveats(scene: GeneralScene) -> list[Caveat]:
    """Warnings about the scene, besides those of its `Coverage`."""
    check(scene)
    states = scene.sample(np.random.default_rng(0), _SURVEY_STATES)
    messages = {
        "range_ambiguous": _range_ambiguity(scene),
        "angle_ambiguous": _angle_ambiguity(scene, states),
    }
    messages["errors_too_large"] = _large_errors(scene)
    if scene.moves:
        slopes = (
            scene.linearise(states)
            .rates[:, 1 + scene.dimensions :]
            .reshape(len(states), scene.dimensions, -1)
        )
        messages |= {
            "speed_ambiguous": _speed_ambiguity(scene, slopes),
            "velocity_unobserved": _unobserved_velocity(scene, slopes),
            "range_migration": _migration(scene),
        }
    return scene.caveats() + [Caveat(code, message) for code, message in messages.items() if message]


def network_of(scene: GeneralScene) -> Network:
    """The scene as `Coverage` takes it."""
    kinds, counts = scene.kind.ravel(), np.repeat(scene.element_counts, scene.kind.shape[1])
    mean_energy = scene.energy(sum(scene.snr_db) / 2) * counts

    def reception(ranges: Floats) -> Reception:
        delays, share = (
            scene.delay_offsets.ravel() + scene.samples_per_metre.ravel() * ranges,
            np.ones(ranges.shape),
        )
        for kind, signal in enumerate(scene.distinct_signals):
            if signal.moves_in_frame:
                ends = [delays[:, kinds == kind] + lag for lag in (0, 2 * signal.middle)]
                share[:, kinds == kind] = np.ptp(np.clip(ends, 0, scene.frame_samples), axis=0) / (
                    2 * signal.middle
                )
        energy = mean_energy * scene.path_gains(ranges) ** 2 * share
        return Reception(
            share, energy, 2 * effective_energy(energy) * scene.phase_scales[..., 0].ravel() ** 2
        )

    apertures = None
    if scene.has_arrays:
        apertures = Arrays(scene).covariances[:, None] * scene.phase_scales[..., 3, None, None] ** 2
    pulses = [signal.waveform if isinstance(signal, Pulse) else None for signal in scene.signals]
    return Network(
        region=scene.region,
        transmitters=scene.transmitters,
        receivers=scene.receivers,
        paths=np.column_stack([scene.transmitter.ravel(), np.repeat(scene.receiver, scene.kind.shape[1])]),
        reception=reception,
        bandwidth_hz=math.sqrt(12) * max(signal.rms_bandwidth_hz for signal in scene.signals),
        propagation_speed_m_s=scene.propagation_speed_m_s,
        tolerances=scene.tolerances,
        apertures=None if apertures is None else apertures.reshape(-1, 3, 3),
        aliased=tuple(m for m, pulse in enumerate(pulses) if isinstance(pulse, Chirp) and pulse.is_aliased),
    )


def _range_ambiguity(scene: GeneralScene) -> str:
    """A sweep's echo repeats every `frame_samples` samples of delay, and a real one is mirrored halfway."""
    if scene.signals[0].moves_in_frame:
        return ""
    earliest, latest = scene.delay_limits()
    period = scene.frame_samples / (2 if scene.real_samples else 1)
    beyond = np.maximum(-earliest, latest) > period if scene.dechirped else latest - earliest > period
    if not beyond.any():
        return ""
    metres = period / np.abs(scene.samples_per_metre).max()
    return (
        f"The sweep tells bistatic ranges apart only up to {metres:.3g} m, and the region reaches further. "
        "The posterior keeps every range that fits, so such targets may be H1u. Shrink the region, or "
        "sample the sweep more finely."
    )


def _angle_ambiguity(scene: GeneralScene, states: Floats) -> str:
    """Looks for two directions into the region that an array confuses, with a null between them."""
    if not scene.has_arrays or scene.dimensions == 1:
        return ""
    positions = np.pad(states[:, : scene.dimensions], ((0, 0), (0, 3 - scene.dimensions)))
    for g in np.unique(scene.receiver, return_index=True)[1]:
        elements = scene.elements[g, : scene.element_counts[g]] * np.abs(scene.cycles_per_metre[g]).max()
        legs = positions - scene.receivers[scene.receiver[g]]
        directions = legs / np.linalg.norm(legs, axis=1, keepdims=True)
        steering = phasors(directions @ elements.T) / math.sqrt(len(elements))
        first, second = np.nonzero(np.abs(steering @ steering.conj().T) ** 2 > _AMBIGUOUS_GAIN)
        between = directions[first] + directions[second]
        between /= np.maximum(np.linalg.norm(between, axis=1, keepdims=True), 1e-12)
        halfway = phasors(between @ elements.T) / math.sqrt(len(elements))
        apart = np.abs(np.vecdot(halfway, steering[first])) ** 2 < 0.5
        if len(np.unique(first[apart])) > _AMBIGUOUS_SHARE * len(states):
            return (
                f"The array of receiver {scene.receiver[g]} gives the same phases for different directions "
                "into the region: from behind it, or through grating lobes. The posterior keeps them all, "
                "so such targets are H1u unless other paths decide. Keep the region in front of the array, "
                "and space its elements by half a wavelength or less."
            )
    return ""


def _large_errors(scene: GeneralScene) -> str:
    if scene.paths == 1 or (scene.site_std_m * scene.phase_scales[..., 0]).max() < RESOLUTION_PHASE:
        return ""
    return (
        "The stated errors move an echo by more than the range resolution. The test for a target does not "
        "allow for them, so weak targets may be missed, or placed by the wrong echoes. Survey and "
        "synchronise the sites better, or use less bandwidth."
    )


def _speed_ambiguity(scene: GeneralScene, slopes: Floats) -> str:
    if scene.pulses == 1 or not scene.pulse_interval_s:
        return ""
    hz_per_speed = (np.linalg.norm(slopes, axis=1) * np.abs(scene.cycles_per_metre).ravel()).max()
    unambiguous = 1 / (2 * scene.pulse_interval_s * hz_per_speed)
    if scene.max_speed_m_s <= unambiguous:
        return ""
    return (
        f"The pulse rate tells speeds apart only up to {unambiguous:.3g} m/s, and max_speed_m_s is "
        f"{scene.max_speed_m_s:g}. The posterior keeps every velocity that fits, and state_covariance spans "
        "them. Shorten pulses.interval_s, or lower max_speed_m_s."
    )


def _unobserved_velocity(scene: GeneralScene, slopes: Floats) -> str:
    strengths = np.linalg.eigvalsh(slopes @ slopes.mT)
    seen = int(np.median((strengths > 1e-4 * strengths[:, -1:]).sum(axis=1)))
    if seen == scene.dimensions:
        return ""
    return (
        f"The Doppler shifts measure only {seen} of the velocity's {scene.dimensions} components, as one "
        "site sees the radial speed alone. Across that, velocity_m_s is not measured, and state_covariance "
        "keeps about the prior's variance. Use range_rates_m_s, or add a site elsewhere."
    )


def _migration(scene: GeneralScene) -> str:
    """The maps hold each echo at one range and one Doppler shift for the whole frame."""
    (walk, curve, _), speed = scene.drift_phases(0.5), scene.max_speed_m_s
    if max(walk, curve) <= _MIGRATION_PHASE:
        return ""
    what = "range" if walk > curve else "Doppler"
    limit = speed * max(_MIGRATION_PHASE / max(walk, math.sqrt(curve * _MIGRATION_PHASE)), 0.0)
    return (
        f"Above about {limit:.2g} m/s, a target drifts through a good part of a {what} cell during the "
        "frame. The likelihood neglects that, so faster targets look weaker and wider than they are. Use "
        "fewer pulses, or a shorter pulse."
    )
