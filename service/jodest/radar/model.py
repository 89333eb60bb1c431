"""The radar as a `Model`: front end, integrator and simulator put together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jodest.core import (
    Array,
    Caveat,
    Cost,
    Evidence,
    Finding,
    InvalidInputError,
    Model,
    Observation,
    Simulation,
    Trials,
)
from jodest.radar import signal_model
from jodest.radar.clutter import split_background
from jodest.radar.frame_checks import FrameInspector, checked_frames
from jodest.radar.geometry import geodetic_position
from jodest.radar.importance_sampling import TailSampler
from jodest.radar.integration.choice import choose_integrator
from jodest.radar.posterior_map import posterior_map
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import Scene

_RECORDED_BATCH = 64


class RadarModel(Model):
    data_kind = "iq"
    has_tail_trials = True
    estimates_position = True
    shape: tuple[int, int]

    def __init__(self, scene: Scene, cost: Cost, background: Array | None) -> None:
        self.cost, self.scene = cost, scene
        self.shape = len(scene.receivers), scene.frame_samples
        self.sample_rate_hz = scene.sample_rate_hz

        learning = self._held_out = None
        if background is not None:
            for index, frame in enumerate(background):
                try:
                    checked_frames([frame], self.shape)
                except InvalidInputError as error:
                    raise InvalidInputError(f"Background frame {index}: {error}") from None
            learning, self._held_out = split_background(background)
        self.front = FrontEnd(scene, learning)

        self.integrator = choose_integrator(scene, self.front, scene.grid_step_m)
        self.trial_cost = 1e-6 * self.integrator.work + 2e-8 * self.shape[0] * self.shape[1]
        self._caveats = scene.caveats() + self.integrator.caveats()
        self._inspector = FrameInspector(self.front, scene.frame_samples)
        self._tail = TailSampler(self.integrator, self.front, self._score)
        self._dimensions = scene.region.dimensions

    def simulate(self, rng: np.random.Generator, count: int, present: bool) -> Simulation:
        """Targets come from the continuous region, even where the detector uses a fixed grid."""
        points = self.scene.region.sample(rng, count) if present else None
        if points is None:
            frames = signal_model.noise(self.scene, rng, count)
        else:
            frames = signal_model.with_targets(self.scene, rng, points)
        frames = self.front.as_recorded(rng, frames)
        return Simulation(frames, None if points is None else self._positions(points))

    def evidence(self, data: Array) -> Evidence:
        return self._score(self.front.whiten(data))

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
        frames, levels = checked_frames([observation.values for observation in observations], self.shape)
        whitened = self.front.whiten_in_place(frames)
        integrals = self.integrator.integrate(frames)
        points, covariances = integrals.mean, integrals.covariance
        if maximum_likelihood:
            offsets = integrals.peak - points
            points, covariances = integrals.peak, covariances + offsets[:, :, None] * offsets[:, None, :]

        full_scales = [observation.full_scale for observation in observations]
        caveats = self._inspector.caveats(levels, whitened, integrals.explained, full_scales)
        size, findings, positions = self._dimensions, [], self._positions(points)
        for index, rows in enumerate(covariances[:, :size, :size].tolist()):
            excess = whitened.excess.item(index)
            estimate = self.label(positions[index])
            estimate["covariance_m2"] = rows
            cloud = self.integrator.cloud(frames[index]) if with_posterior else None
            finding = Finding(
                log_likelihood_ratio=integrals.log_ratio.item(index) * excess,
                max_log_likelihood_ratio=integrals.peak_log_ratio.item(index) * excess,
                posterior_cost=sum([rows[axis][axis] for axis in range(size)]),
                estimate=estimate,
                warnings=self._caveats + caveats.get(index, []),
                posterior=None if cloud is None else posterior_map(cloud, self.scene.region.centre),
            )
            findings.append(finding)
        return findings

    def label(self, theta: Array) -> dict[str, Any]:
        position = theta.tolist()
        if self.scene.origin is None:
            return {"position_m": position}
        in_space = [*position, float(self.scene.region.centre[2])][:3]
        return {"position_m": position, **geodetic_position(in_space, self.scene.origin)}

    def describe(self) -> dict[str, Any]:
        return {"cells": self.integrator.cells, "method": self.integrator.method, **self.scene.description}

    def caveats(self) -> list[Caveat]:
        return list(self._caveats)

    def tail_trials(self, rng: np.random.Generator, count: int, alpha: float) -> Trials:
        return self._tail.trials(rng, count, alpha)

    def recorded_trials(self) -> Trials | None:
        if self._held_out is None:
            return None
        batches = np.array_split(self._held_out, -(-len(self._held_out) // _RECORDED_BATCH))
        scored = [self.evidence(batch) for batch in batches]
        fields = "log_likelihood_ratio", "posterior_cost", "max_log_likelihood_ratio", "ml_posterior_cost"
        return Trials(*(np.concatenate([getattr(batch, name) for batch in scored]) for name in fields))

    def _score(self, whitened: Whitened) -> Evidence:
        integrals = self.integrator.integrate(whitened.frames)
        cost = np.trace(integrals.covariance, axis1=1, axis2=2)
        return Evidence(
            log_likelihood_ratio=integrals.log_ratio * whitened.excess,
            estimate=self._positions(integrals.mean),
            posterior_cost=cost,
            max_log_likelihood_ratio=integrals.peak_log_ratio * whitened.excess,
            ml_estimate=self._positions(integrals.peak),
            ml_posterior_cost=cost + ((integrals.peak - integrals.mean) ** 2).sum(axis=1),
        )

    def _positions(self, points: Array) -> Array:
        positions: Array = points + self.scene.region.centre
        return positions[..., : self._dimensions]
