"""The search of a one-pulse radar's frames, as its stated errors require."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jodest.core import Array, Caveat, Floats
from jodest.radar.integration.base import Integrals, Integrator
from jodest.radar.integration.choice import choose_integrator
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import Scene
from jodest.radar.targets.direct_pulses import DirectPulses
from jodest.radar.targets.echo_model import Peak
from jodest.radar.targets.finder import TargetFinder
from jodest.radar.targets.pulse_echoes import PulseEchoes, layout_of
from jodest.radar.targets.site_errors import SiteErrors, path_std_m
from jodest.radar.targets.widened_search import WidenedSearch, least_std_m, widened_search

# Errors that lose less than this share of an echo's energy, 0.4 dB, leave the plain search's peak within
# reach of the joint fit.
_NEGLIGIBLE_LOSS = 0.08
_TOO_WIDE = Caveat(
    "errors_too_large",
    "The stated errors move an echo by much of its main lobe, but the search cannot allow for them, since "
    "the region is too large or its grid is fixed. Weak targets may be missed. Shrink the region, or leave "
    "grid_step_m out.",
)


class PulseSearch:
    """Small errors leave the search as it is and enter the posterior alone. Large ones widen it."""

    def __init__(self, scene: Scene, front: FrontEnd) -> None:
        self.scene, self.front, self.layout = scene, front, layout_of(scene, front)
        std_m = path_std_m(self.layout)
        self.has_errors = bool(std_m.any())
        large = bool(std_m.max() > scene.tolerable_shift(_NEGLIGIBLE_LOSS) / scene.samples_per_metre)
        widened = widened_search(scene, front, std_m) if large and scene.grid_step_m is None else None
        self.integrator: Integrator | WidenedSearch = widened or choose_integrator(
            scene, front, scene.grid_step_m
        )
        self.caveats = [_TOO_WIDE] if std_m.max() > least_std_m(scene) and not widened else []
        """Warnings about the definition."""
        self.echoes = PulseEchoes(scene, front, self.layout, self.integrator.integrate)
        if widened:
            self.echoes = self.echoes.searched_by(widened.integrate, widened.std_m)
        self._finder = TargetFinder(self.echoes)
        sites_err = self.layout.clock_std_m.any() or self.layout.position_std_m.any()
        self._direct = DirectPulses(self.echoes) if scene.cancel_direct_path and sites_err else None

    def cancel_direct_pulses(self, frames: Array) -> list[SiteErrors | None] | None:
        """In place, where errors may have moved them. Returns what each frame's pulses say of those
        errors."""
        return None if self._direct is None else [self._direct.cancel(frame) for frame in frames]

    def run(self, frames: Array) -> "Searched":
        """For a contiguous complex128 batch as it was recorded, which becomes the whitened one."""
        site_errors = self.cancel_direct_pulses(frames)
        return self.run_whitened(self.front.whiten_in_place(frames), site_errors)

    def run_whitened(
        self, whitened: Whitened, site_errors: list[SiteErrors | None] | None = None
    ) -> "Searched":
        """For frames that the front end has seen to."""
        if site_errors is None:
            return Searched(self, whitened, self.integrator.integrate(whitened.frames), None)
        echoes = [self._timed_by(errors) for errors in site_errors]
        rows = [each.integrate(frame[None]).rows for each, frame in zip(echoes, whitened.frames, strict=True)]
        integrals = Integrals(
            *whitened.scale.shape, rows[0].size - Integrals(1, whitened.scale.shape[1]).rows.size
        )
        integrals.rows[:] = np.concatenate(rows)
        return Searched(self, whitened, integrals, list(zip(echoes, site_errors, strict=True)))

    def finder(self, echoes: PulseEchoes, site_errors: SiteErrors | None) -> TargetFinder:
        """For one frame's echoes and errors."""
        return (
            self._finder
            if echoes is self.echoes and site_errors is None
            else TargetFinder(echoes, site_errors)
        )

    def _timed_by(self, errors: SiteErrors | None) -> PulseEchoes:
        """The search of a frame whose direct pulses have measured its errors."""
        wide, layout = self.integrator, self.layout
        if errors is None or not isinstance(wide, WidenedSearch):
            return self.echoes
        shifts_m = errors.mean[layout.transmitter, 0] + errors.mean[layout.receiver, 0]
        left_m = np.linalg.norm(errors.root[layout.transmitter, 0] + errors.root[layout.receiver, 0], axis=-1)
        if self._narrow is None or (left_m > self._narrow.std_m).any():
            return self.echoes.searched_by(partial(wide.integrate, shifts_m=shifts_m), wide.std_m)
        return self.echoes.searched_by(
            partial(_located_narrowly, wide, self._narrow, shifts_m), self._narrow.std_m
        )

    @cached_property
    def _narrow(self) -> WidenedSearch | None:
        """The search for clocks that are known."""
        timed = replace(self.layout, clock_std_m=np.zeros_like(self.layout.clock_std_m))
        reach_m = float(path_std_m(self.layout).max())
        return widened_search(self.scene, self.front, path_std_m(timed), reach_m)


@dataclass(frozen=True, slots=True)
class Searched:
    """A batch of frames after the search."""

    search: PulseSearch
    whitened: Whitened
    integrals: Integrals
    timed: list[tuple[PulseEchoes, SiteErrors | None]] | None
    """Each frame's own search and errors, where direct pulses were looked for."""

    def peak(self, index: int) -> Peak:
        """One frame's posterior, as the search gave it."""
        return self.search.echoes.peak_of(self.integrals, index, self.whitened.excess.item(index))

    def finder(self, index: int) -> TargetFinder:
        """What looks further into one frame."""
        echoes, site_errors = self.timed[index] if self.timed else (self.search.echoes, None)
        return self.search.finder(echoes.of_frame(self.whitened, index), site_errors)

    def with_stated_errors(self, index: int) -> Peak:
        """One frame's posterior, with the stated errors integrated out."""
        if not self.search.has_errors:
            return self.peak(index)
        return self.finder(index).with_stated_errors(self.whitened.frames[index], self.peak(index))


def _located_narrowly(
    wide: WidenedSearch, narrow: WidenedSearch, shifts_m: Floats, frames: Array
) -> Integrals:
    """The statistic stays the wide search's, for which α was calibrated, whether or not there are direct
    pulses."""
    detected = wide.integrate(frames, shifts_m)
    if detected.log_ratio.max() < 0:
        return detected
    located = narrow.integrate(frames, shifts_m)
    located.log_ratio[:], located.peak_log_ratio[:] = detected.log_ratio, detected.peak_log_ratio
    return located
