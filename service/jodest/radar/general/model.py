"""The general radar as a `Model`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jodest.core import (
    Array,
    Caveat,
    Cost,
    Evidence,
    Finding,
    Floats,
    Observation,
    Query,
    Simulation,
    Trials,
)
from jodest.radar.base import BaseRadarModel, estimate_of
from jodest.radar.coverage import Coverage
from jodest.radar.general import definition_checks, frame_checks, simulation
from jodest.radar.general.direct_pulses import DirectPulses
from jodest.radar.general.echoes import GeneralEchoes, layout_of
from jodest.radar.general.engine import Engine
from jodest.radar.general.pictures import pictures
from jodest.radar.general.posterior import Posterior
from jodest.radar.general.preprocessing import FrontEnd, Whitened
from jodest.radar.general.scene import NEAREST_M, GeneralScene
from jodest.radar.general.signals import Sweep
from jodest.radar.general.tail_sampling import TailSampler
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.finder import TargetFinder, Targets, most_fitted
from jodest.radar.targets.site_errors import SiteErrors, draw_range_errors

# A trial's CPU seconds: a fixed part, and parts for each sample, each value of the maps, and each channel's
# path.
_TRIAL_SECONDS, _SAMPLE_SECONDS, _MAP_SECONDS, _PATH_SECONDS = 3e-3, 2e-8, 8e-9, 3e-5
# The joint fit of stated errors adds this much, and each path's part again.
_FIT_SECONDS = 1e-3
# The maps and their transforms, the frame's copies in double precision, and the search's lists.
_BYTES_PER_MAP_VALUE, _BYTES_PER_SAMPLE, _SEARCH_BYTES = 40, 96, 2**25
# A fitted echo's vectors and derivatives, for each sample of one pulse.
_BYTES_PER_ECHO_SAMPLE = 512
# A few thousand states at once, with their paths and scores.
_BYTES_PER_LISTED_PHASE = 2**17


class GeneralRadarModel(BaseRadarModel):
    """A radar with pulse trains, moving targets, arrays, sweeps or real samples."""

    def __init__(self, scene: GeneralScene, cost: Cost, background: Array | None) -> None:
        super().__init__(scene.region, scene.origin, cost)
        self.scene = scene
        self.shape: tuple[int, ...] = tuple(scene.description["frame_shape"])
        self.sample_rate_hz = scene.sample_rate_hz
        self.real_samples, self.pulse_interval_s = scene.real_samples, scene.pulse_interval_s
        self.sweep_hz, self.channel_ports = _analyser_settings(scene)
        """For the readers of a stepped sweep's files: its start and step, and each channel's two ports."""
        self._caveats = definition_checks.caveats(scene)
        self._coverage = Coverage(definition_checks.network_of(scene))
        self._caveats += self._coverage.caveats()

        self.front = FrontEnd(scene, self._learning_frames(background))
        self._caveats += self.front.adaptive.caveats() if self.front.adaptive else []
        self.engine = Engine(scene, self.front)
        self._layout, self._tail = layout_of(self.engine), TailSampler(self.engine)
        self._direct = None
        if DirectPulses.can_measure(scene, self._layout):
            self._direct = DirectPulses(scene, self._layout)
        self._stated_errors = SiteErrors.stated(self._layout)
        self._map_values = definition_checks.map_values(scene)
        self.trial_cost = (
            _TRIAL_SECONDS
            + _SAMPLE_SECONDS * math.prod(self.shape)
            + _MAP_SECONDS * self._map_values
            + _PATH_SECONDS * self.shape[0] * scene.kind.shape[1]
            + (_FIT_SECONDS + _PATH_SECONDS * scene.paths) * bool(scene.tolerances)
        )

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        states = self.scene.sample(rng, count if present else 0)
        frames = [self.scene.recorded(self._draw(rng, states[index : index + 1])) for index in range(count)]
        return Simulation(np.array(frames), self._absolute(states) if present else None)

    def simulate_several(self, rng: np.random.Generator, count: int) -> Simulation:
        states = self.scene.sample(rng, count)
        return Simulation(self.scene.recorded(self._draw(rng, states))[None], self._absolute(states))

    def evidence(self, data: Array) -> Evidence:
        return self._checked_evidence(map(self.scene.grouped, data))

    def trials(self, rng: np.random.Generator, count: int, present: bool) -> Trials:
        states, size = self.scene.sample(rng, count if present else 0), self.scene.dimensions
        frames = (self._draw(rng, states[index : index + 1]) for index in range(count))
        evidence = self._checked_evidence(frames)
        if not present:
            return Trials.of(evidence)
        truth = self._absolute(states)[:, :size]
        return Trials.of(
            evidence,
            loss=self.cost.loss(evidence.estimate[:, :size], truth),
            ml_loss=self.cost.loss(evidence.ml_estimate[:, :size], truth),
        )

    def tail_trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        peaks, log_weights = self._tail.trials(rng, count, alpha, self._peak)
        return Trials.of(self._evidence(peaks), log_weight=log_weights)

    def examine(
        self, observation: Observation, *, maximum_likelihood: bool = False, with_posterior: bool = False
    ) -> Finding:
        return self._examine(observation, maximum_likelihood, with_posterior, None)

    def detect_all(self, observations: Sequence[Observation], query: Query) -> list[Finding]:
        return [
            self._examine(each, query.maximum_likelihood, query.with_posterior, query)
            for each in observations
        ]

    def describe(self) -> dict[str, Any]:
        facts = {"cells": math.ceil(self.engine.cells), "method": "general"}
        return facts | self.scene.description | self._coverage.figures()

    def caveats(self) -> list[Caveat]:
        return list(self._caveats)

    def working_bytes(self, shape: tuple[int, ...], max_detections: int | None = None) -> int:
        echoes = most_fitted(max_detections)
        per_pulse = self.scene.is_element.size * self.scene.kind.shape[1] * self.scene.frame_samples
        frames = (
            _BYTES_PER_SAMPLE * per_pulse * self.scene.pulses + _BYTES_PER_ECHO_SAMPLE * echoes * per_pulse
        )
        lists = _BYTES_PER_LISTED_PHASE * self.scene.paths * self.scene.phase_count
        return int(_SEARCH_BYTES + _BYTES_PER_MAP_VALUE * self._map_values + frames + lists)

    def _checked(self, frame: Array) -> Array:
        return frame_checks.checked_frame(self.scene, frame)

    def _checked_evidence(self, frames: Iterable[Array]) -> Evidence:
        return self._evidence([self._peak(self.front.whiten(frame)) for frame in frames])

    def _draw(self, rng: np.random.Generator, states: Floats) -> Array:
        """A grouped frame with a target in each of these states, and fresh errors at the sites."""
        scene = self.scene
        frame, paths = simulation.noise(scene, rng), scene.trace(states)
        if scene.tolerances and len(states):
            paths.ranges[...] += draw_range_errors(self._layout, rng, states[None])[0].swapaxes(0, 1)
            paths.offsets[...] += simulation.draw_offset_errors(scene, rng, states) if scene.has_arrays else 0
        simulation.add_targets(scene, rng, frame, paths)
        return self.front.as_received(rng, frame)

    def _peak(self, whitened: Whitened, maps: Array | None = None, found: Posterior | None = None) -> Peak:
        """The calibrated test's posterior, with the stated errors."""
        peak = self.engine.peak(self.engine.maps(whitened.frame) if maps is None else maps, found)
        return (
            self._finder(whitened).with_stated_errors(whitened.frame, peak) if self.scene.tolerances else peak
        )

    def _finder(self, whitened: Whitened, recorded: Array | None = None) -> TargetFinder:
        """The direct pulses of a `recorded` frame measure the sites' errors."""
        measured = self._direct.site_errors(recorded) if self._direct and recorded is not None else None
        return TargetFinder(
            GeneralEchoes(self.engine, self._layout, whitened), measured or self._stated_errors
        )

    def _examine(
        self, observation: Observation, at_peak: bool, with_posterior: bool, query: Query | None
    ) -> Finding:
        scene, engine = self.scene, self.engine
        recorded = self._checked(observation.values)
        whitened = self.front.whiten(recorded)
        maps = engine.maps(whitened.frame)
        first = engine.peak(maps)

        def passes(peak: Peak) -> bool:
            return query is not None and query.detects(self._finding(peak, at_peak))

        # Stated errors change C_o alone, so only a rule that tests C_o needs them before it decides.
        targets = Targets([first], [])
        if scene.tolerances and (query is None or query.rule == "single_step"):
            targets = Targets(
                [self._finder(whitened, recorded).with_stated_errors(whitened.frame, first)], []
            )
        detected = passes(targets.peaks[0])
        if query is not None and detected:
            targets = self._finder(whitened, recorded).find(
                whitened.frame, first, passes, query.max_detections
            )

        residual, explained = targets.residual, np.zeros(len(recorded))
        if residual is None:
            residual, explained = (
                whitened.frame,
                engine.score(maps, scene.trace(first.peak[None])).explained[0],
            )
        warnings = self._caveats + targets.caveats
        checks = frame_checks.caveats(scene, self.front, recorded, whitened, residual, explained)
        known = {warning.code for warning in warnings}
        if "multiple_targets" in known and not self._layout.has_ghosts:
            # On one path the finder stops at the second target, and leaves any others in the residual.
            known |= {"noise_level", "unexplained_signal"}
        warnings += [check for check in checks if check.code not in known]
        # Most frames are empty, and their reply holds no estimate.
        findings = [
            self._finding(peak, at_peak, with_state=detected or query is None) for peak in targets.peaks
        ]
        posterior = None
        if with_posterior:
            alone = maps
            if (isolated := targets.isolated) is not None:
                alone = engine.maps(isolated, self.front.rescaling(isolated, whitened.missing))
            posterior = pictures(engine, maps, alone, None if targets.peaks[0] is first else targets.peaks[0])
        return replace(
            findings[0], warnings=warnings, posterior=posterior, detections=findings if detected else None
        )

    def _finding(self, peak: Peak, at_peak: bool, with_state: bool = False) -> Finding:
        """`at_peak` gives the GLRT's estimate. A rule needs no estimate, and gets none without
        `with_state`."""
        scene, size = self.scene, self.scene.dimensions
        state, covariance = estimate_of(peak, at_peak)
        estimate = {}
        if with_state:
            covariance = (covariance + covariance.T) / 2
            if scene.moves and scene.tolerances:
                covariance[size:, size:] += self._turning_variance(state, covariance) * np.eye(size)
            estimate = self.label(self._absolute(state)) | {
                "covariance_m2": covariance[:size, :size].tolist()
            }
            if scene.moves:
                estimate["state_covariance"] = covariance.tolist()
                estimate["range_rates_m_s"] = self._range_rates(state, peak.peak).ravel().tolist()
        return Finding(
            peak.log_ratio, peak.peak_log_ratio, float(np.trace(covariance[:size, :size])), estimate
        )

    def _turning_variance(self, state: Floats, covariance: Floats) -> float:
        """An error in direction turns an unobserved component of the velocity into the observed one. It is a
        product of two errors, which the linear fit of the stated errors leaves out."""
        size = self.scene.dimensions
        distance = np.linalg.norm(np.pad(state[:size], (0, 3 - size)) - self.scene.sites, axis=1).min()
        angle = np.trace(covariance[:size, :size]) * (size - 1) / size / max(distance**2, NEAREST_M)
        return float(min(angle, 1.0) * np.trace(covariance[size:, size:]) / max(size - 1, 1))

    def _range_rates(self, state: Floats, peak: Floats) -> Floats:
        """The estimate's, unless it lies between the peaks of an ambiguity, where no target would be."""
        paths = self.scene.trace(np.stack([state, peak]))
        phases = self.scene.phases(paths)
        return np.asarray(paths.rates[int(((phases[0] - phases[1]) ** 2).sum() > self.scene.paths / 2)])

    def _evidence(self, peaks: list[Peak]) -> Evidence:
        size = self.scene.dimensions
        means, modes = np.array([peak.mean for peak in peaks]), np.array([peak.peak for peak in peaks])
        cost = np.array([np.trace(peak.covariance[:size, :size]) for peak in peaks])
        log_ratios = np.array([peak.log_ratio for peak in peaks])
        peak_log_ratios = np.array([peak.peak_log_ratio for peak in peaks])
        return self._evidence_of(log_ratios, peak_log_ratios, means, modes, cost)


def _analyser_settings(
    scene: GeneralScene,
) -> tuple[tuple[float, float] | None, tuple[tuple[int, int], ...] | None]:
    """A stepped sweep's start and step, and the transmitting and receiving port of each channel. The ports
    are the distinct places of the antennas, the transmitters' first."""
    sweep = scene.signals[0]
    if not isinstance(sweep, Sweep) or scene.dechirped:
        return None, None
    ports: dict[tuple[float, ...], int] = {}

    def port(place: Floats) -> int:
        return ports.setdefault(tuple(place.round(9) + 0.0), len(ports))

    sending = [port(place) for place in scene.transmitters]
    hearing = [
        [port(site + offset) for offset in array]
        for site, array in zip(scene.receivers, scene.arrays, strict=True)
    ]
    channels = tuple(
        (sending[m], n)
        for m, receiver in zip(scene.transmitter[:, 0], scene.receiver, strict=True)
        for n in hearing[receiver]
    )
    return (sweep.start_hz, sweep.step_hz), channels
