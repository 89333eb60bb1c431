"""The radar as a `Model`: front end, integrator and simulator put together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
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
    Simulation,
    Trials,
)
from jodest.core.rules import Query
from jodest.radar import simulation
from jodest.radar.base import BaseRadarModel, estimate_of
from jodest.radar.coverage import Coverage, network_of
from jodest.radar.frame_checks import FrameInspector, checked_frames
from jodest.radar.importance_sampling import TailSampler
from jodest.radar.posterior_map import matching, posterior_map
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import Scene
from jodest.radar.spiky_clutter import SpikeTest
from jodest.radar.targets import association
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.finder import most_fitted
from jodest.radar.targets.pulse_search import PulseSearch, Searched
from jodest.radar.targets.site_errors import draw_range_errors
from jodest.radar.targets.widened_search import WidenedSearch

# Roughly the microseconds that stated errors add to a trial.
_JOINT_FIT_WORK = 300
_COMPLEX_BYTES, _FRAME_COPIES = 16, 4


class RadarModel(BaseRadarModel):
    """A multistatic radar that records one pulse from each transmitter, and sees still targets."""

    tail_covers_low_cost = True  # A low C_o takes a dominant peak, which the weaker tilts draw.
    shape: tuple[int, int]

    def __init__(self, scene: Scene, cost: Cost, background: Array | None) -> None:
        super().__init__(scene.region, scene.origin, cost)
        self.scene = scene
        self.shape = len(scene.receivers), scene.frame_samples
        self.sample_rate_hz = scene.sample_rate_hz
        self._offset = self._centre[: self._dimensions]

        learning = self._learning_frames(background)
        self.front = FrontEnd(scene, learning)

        self._search = PulseSearch(scene, self.front)
        self.integrator = self._search.integrator
        if learning is not None and any(
            self._search.cancel_direct_pulses(learning := learning.astype(np.complex128, order="C"))
        ):
            # Pulses that move from frame to frame would otherwise be learned as clutter.
            self.front = FrontEnd(scene, learning)
            self._search = PulseSearch(scene, self.front)
            self.integrator = self._search.integrator

        self.statistic_version = self.integrator.statistic_version
        work = self.integrator.work + _JOINT_FIT_WORK * self._search.has_errors
        self.trial_cost = 1e-6 * work + 2e-8 * self.shape[0] * self.shape[1]
        self._caveats = scene.caveats() + self.integrator.caveats() + self._search.caveats
        self._coverage = Coverage(network_of(scene))
        self._inspector = FrameInspector(self.front, scene.frame_samples)
        self._spikes = SpikeTest(scene, self.front.interference.basis, self._search.stated.largest_m)
        self._tail_trials: Callable[[np.random.Generator, int, float], Trials]
        if isinstance(self.integrator, WidenedSearch):
            self._tail_trials = partial(
                self.integrator.tail_trials, echoes=self._search.echoes.unprojected(), score=self._score
            )
        else:
            self._tail_trials = TailSampler(self.integrator, self.front, self._score).trials

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        """Targets come from the continuous region, even where the detector uses a fixed grid."""
        if not present:
            return Simulation(self.front.as_recorded(rng, simulation.noise(self.scene, rng, count)), None)
        points = self.scene.region.sample(rng, count)
        return Simulation(self._with_targets(rng, points[:, None]), self._positions(points))

    def simulate_several(self, rng: np.random.Generator, count: int) -> Simulation:
        points = self.scene.region.sample(rng, count)
        return Simulation(self._with_targets(rng, points[None]), self._positions(points))

    def evidence(self, data: Array) -> Evidence:
        return self._evidence(self._search.run(np.array(data, np.complex128, order="C")))

    def examine(
        self, observation: Observation, *, maximum_likelihood: bool = False, with_posterior: bool = False
    ) -> Finding:
        return self.examine_all(
            [observation], maximum_likelihood=maximum_likelihood, with_posterior=with_posterior
        )[0]

    def examine_all(
        self,
        observations: Sequence[Observation],
        *,
        maximum_likelihood: bool = False,
        with_posterior: bool = False,
    ) -> list[Finding]:
        return self._findings(observations, maximum_likelihood, with_posterior, None)

    def detect_all(self, observations: Sequence[Observation], query: Query) -> list[Finding]:
        return self._findings(observations, query.maximum_likelihood, query.with_posterior, query)

    def working_bytes(self, shape: tuple[int, ...], max_detections: int | None = None) -> int:
        """The search's, a few copies of the frame, and the steering vectors and products of the joint fit."""
        receivers, samples = self.shape
        columns = 2 * len(self.scene.waveforms) * most_fitted(max_detections)
        length = samples if self.scene.adaptive_noise else int(self.scene.lengths.max())
        values = _FRAME_COPIES * samples + columns * (length + _FRAME_COPIES * columns)
        associating = association.WORKING_BYTES * bool(max_detections and self._search.layout.smooth)
        return int(self.integrator.working_bytes) + _COMPLEX_BYTES * receivers * values + associating

    def describe(self) -> dict[str, Any]:
        search = {"cells": self.integrator.cells, "method": self.integrator.method}
        return {**search, **self.scene.description, **self._coverage.figures()}

    def caveats(self) -> list[Caveat]:
        return self._caveats + self.front.caveats() + self._coverage.caveats()

    def tail_trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        return self._tail_trials(rng, count, alpha)

    def _checked(self, frame: Array) -> Array:
        checked_frames([frame], self.shape)
        return frame

    def _with_targets(self, rng: np.random.Generator, points: Floats) -> Array:
        """A frame for each row of `points`, which has the shape (frames, targets, 3)."""
        frames = simulation.noise(self.scene, rng, len(points))
        errors = draw_range_errors(self._search.layout, rng, points) if self._search.has_errors else None
        for k in range(points.shape[1]):
            simulation.add_targets(
                self.scene, rng, frames, points[:, k], 0.0 if errors is None else errors[:, :, k]
            )
        return self.front.as_recorded(rng, frames)

    def _findings(
        self,
        observations: Sequence[Observation],
        maximum_likelihood: bool,
        with_posterior: bool,
        query: Query | None,
    ) -> list[Finding]:
        """With a query, what passes its test is looked into further."""
        frames, levels = checked_frames([observation.values for observation in observations], self.shape)
        searched = self._search.run(frames)
        whitened, full_scales = searched.whitened, [observation.full_scale for observation in observations]
        caveats = self._inspector.caveats(levels, whitened, searched.integrals.explained, full_scales)

        # Stated errors change C_o alone, so only a rule that tests C_o needs them before it decides.
        is_exact = query is None or (self._search.has_errors and query.rule == "single_step")
        indices = range(len(frames))
        if is_exact:
            peaks = {index: searched.with_stated_errors(index) for index in indices}
            findings = [
                self._finding(peak, maximum_likelihood, self._caveats + caveats.get(index, []))
                for index, peak in peaks.items()
            ]
        else:  # Most frames are empty, and their reply holds no estimate.
            peaks, findings = {}, searched.bare_findings(self._caveats, caveats)

        isolated: dict[int, Array | None] = {}
        if query is not None and (detected := [index for index in indices if query.detects(findings[index])]):
            doubtful = set(searched.doubtful(detected) if query.max_detections is None else detected)
            if len(doubtful) < len(detected) and not maximum_likelihood:
                self._add_estimates(
                    findings, searched, [index for index in detected if index not in doubtful]
                )
                detected = sorted(doubtful)
            for index in detected:
                finding, peak = findings[index], searched.peak(index)
                targets = None
                if index in doubtful:
                    passes = partial(_passes, query)
                    targets = searched.finder(index).find(frames[index], peak, passes, query.max_detections)
                if targets and (targets.residual is not None or targets.caveats):
                    peak, isolated[index], left = targets.peaks[0], targets.isolated, caveats.get(index, [])
                    peaks[index] = peak
                    if targets.residual is not None:
                        left = self._inspect(targets.residual, whitened, levels, full_scales, index)
                    listed = [self._finding(each, maximum_likelihood, []) for each in targets.peaks]
                    warnings = self._caveats + targets.caveats + left
                    finding = replace(
                        finding,
                        estimate=finding.estimate or listed[0].estimate,
                        warnings=warnings,
                        detections=listed,
                    )
                elif not is_exact:
                    finding = self._finding(peak, maximum_likelihood, finding.warnings)
                findings[index] = self._with_spike_test(finding, searched, index, peak, query.alpha)

        for index in indices if with_posterior else ():
            peak = peaks.get(index) or searched.peak(index)
            cloud = searched.cloud(index, isolated.get(index))
            if index in isolated or self._search.has_errors:
                cloud = matching(cloud, peak.mean, peak.covariance)
            findings[index] = replace(
                findings[index], posterior=posterior_map(cloud, self.scene.region.centre)
            )
        return findings

    def _add_estimates(self, findings: list[Finding], searched: Searched, indices: list[int]) -> None:
        """Completes the bare findings of frames that the screen has passed, which need nothing else."""
        integrals, size = searched.integrals, self._dimensions
        positions = self._positions(integrals.mean)
        covariances = integrals.covariance[:, :size, :size].tolist()
        for index in indices:
            findings[index].estimate.update(self.label(positions[index]), covariance_m2=covariances[index])

    def _with_spike_test(
        self, finding: Finding, searched: Searched, index: int, peak: Peak, alpha: float
    ) -> Finding:
        """A lone detection that nothing else warns of may still be a spike of clutter."""
        if finding.warnings or len(finding.detections or ()) > 1 or not self._spikes.applies:
            return finding
        whitened, explained = searched.whitened, sum(searched.integrals.explained[index].tolist())
        gain = 1.0 if whitened.noise_gain is None else whitened.noise_gain[index].mean()
        spiky = self._spikes.caveats(whitened.frames[index], peak, explained, alpha, gain)
        return replace(finding, warnings=spiky) if spiky else finding

    def _inspect(
        self, residual: Array, whitened: Whitened, levels: Floats, full_scales: list[float | None], index: int
    ) -> list[Caveat]:
        """The warnings about one frame of a batch, from what all its targets leave."""
        one = slice(index, index + 1)
        energy = np.vecdot(residual, residual).real + whitened.missing_energy[one]
        gain = None if whitened.noise_gain is None else whitened.noise_gain[one]
        left = Whitened(
            residual[None],
            whitened.scale[one],
            energy,
            whitened.excess[one],
            whitened.missing_energy[one],
            noise_gain=gain,
        )
        return self._inspector.caveats(levels[one], left, np.zeros_like(energy), full_scales[one]).get(0, [])

    def _finding(self, peak: Peak, maximum_likelihood: bool, warnings: list[Caveat]) -> Finding:
        point, covariance = estimate_of(peak, maximum_likelihood)
        estimate = self.label(point + self._offset)
        estimate["covariance_m2"] = rows = covariance.tolist()
        cost = sum([rows[axis][axis] for axis in range(self._dimensions)])
        return Finding(peak.log_ratio, peak.peak_log_ratio, cost, estimate, None, warnings)

    def _score(self, whitened: Whitened) -> Evidence:
        return self._evidence(self._search.run_whitened(whitened))

    def _evidence(self, searched: Searched) -> Evidence:
        integrals, excess, size = searched.integrals, searched.whitened.excess, self._dimensions
        for index in range(len(excess) if self._search.has_errors else 0):
            peak = searched.with_stated_errors(index)
            integrals.mean[index, :size], integrals.peak[index, :size] = peak.mean, peak.peak
            integrals.covariance[index, :size, :size] = peak.covariance
        cost = np.trace(integrals.covariance, axis1=1, axis2=2)
        log_ratios = integrals.log_ratio * excess, integrals.peak_log_ratio * excess
        return self._evidence_of(*log_ratios, integrals.mean[:, :size], integrals.peak[:, :size], cost)

    def _positions(self, points: Floats) -> Floats:
        return np.asarray(points[..., : self._dimensions] + self._offset)


def _passes(query: Query, peak: Peak) -> bool:
    return query.detects(Finding(peak.log_ratio, peak.peak_log_ratio, peak.covariance.trace(), {}))
