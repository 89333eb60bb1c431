"""The search of a one-pulse radar's frames, as its stated errors require."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jodest.core import Array, Caveat, Finding
from jodest.radar.integration.base import COVARIANCE, LOG_RATIO, PEAK_LOG_RATIO, Cloud, Integrals, Integrator
from jodest.radar.integration.choice import choose_integrator
from jodest.radar.preprocessing import FrontEnd, Whitened
from jodest.radar.signal_model import Scene
from jodest.radar.targets.direct_pulses import Cancelled, DirectPulses
from jodest.radar.targets.echo_model import Layout, Peak
from jodest.radar.targets.finder import TargetFinder
from jodest.radar.targets.pulse_echoes import PulseEchoes, layout_of
from jodest.radar.targets.site_errors import SiteErrors, path_std_m
from jodest.radar.targets.tone_ranges import ToneRanges, misleads
from jodest.radar.targets.tone_screen import ToneScreen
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
            self.echoes = self.echoes.searched_by(
                widened.integrate, replace(self.layout, search_std_m=widened.std_m)
            )
        self.stated = SiteErrors.stated(self.layout)
        error_m = self.stated.largest_m
        self._tones = (
            ToneRanges(scene, self.layout, error_m)
            if scene.tones and misleads(self.layout, error_m)
            else None
        )
        self._finder = TargetFinder(self.echoes, self.stated, self._tones)
        self.screen = ToneScreen(scene, front, self.layout) if ToneScreen.supports(scene, front) else None
        sites_err = self.layout.clock_std_m.any() or self.layout.position_std_m.any()
        self._direct = DirectPulses(self.echoes) if scene.cancel_direct_path and sites_err else None

    def cancel_direct_pulses(self, frames: Array) -> list[Cancelled | None]:
        """In place, where stated errors may have moved them from where the front end looks."""
        if self._direct and self.front.adaptive:
            # The pulses hide tones and impulses, which in turn would bias the pulses' fit.
            trial = frames.copy()
            for frame in trial:
                self._direct.cancel(frame)
            frames -= self.front.adaptive.interference_in(trial)
        return [self._direct.cancel(frame) for frame in frames] if self._direct else []

    def run(self, frames: Array) -> "Searched":
        """For a contiguous complex128 batch as it was recorded, which becomes the whitened one."""
        cancelled = self.cancel_direct_pulses(frames)
        whitened = self.front.whiten_in_place(frames)
        if not any(cancelled):
            return self.run_whitened(whitened)
        echoes = [self._timed_by(pulses and pulses.site_errors) for pulses in cancelled]
        spare = self.scene.paths * isinstance(self.integrator, WidenedSearch)
        integrals = Integrals(len(frames), len(self.scene.receivers), spare)
        for row, each, frame in zip(integrals.rows, echoes, frames, strict=True):
            row[:] = each.integrate(frame[None]).rows[0, : len(row)]
        return Searched(self, whitened, integrals, list(zip(echoes, cancelled, strict=True)))

    def run_whitened(self, whitened: Whitened) -> "Searched":
        """For frames that the front end has seen to, and that hold no direct pulse."""
        return Searched(self, whitened, self.integrator.integrate(whitened.frames), None)

    def finder(self, echoes: PulseEchoes, site_errors: SiteErrors | None) -> TargetFinder:
        """For one frame's echoes and errors."""
        is_usual = echoes is self.echoes and site_errors is None
        return self._finder if is_usual else TargetFinder(echoes, site_errors or self.stated, self._tones)

    def _timed_by(self, errors: SiteErrors | None) -> PulseEchoes:
        """The search of a frame whose direct pulses have measured its errors."""
        wide, layout = self.integrator, self.layout
        if errors is None or not isinstance(wide, WidenedSearch):
            return self.echoes
        means, roots = errors.mean[:, 0], errors.root[:, 0]
        left = roots[layout.transmitter] + roots[layout.receiver]
        narrow, timed = self._narrow
        if narrow is None or np.count_nonzero(np.vecdot(left, left) > narrow.std_m**2):
            narrow, timed = None, self.echoes.layout
        shifts_m = means[layout.transmitter] + means[layout.receiver]
        return self.echoes.searched_by(partial(wide.integrate, shifts_m=shifts_m, narrow=narrow), timed)

    @cached_property
    def _narrow(self) -> tuple[WidenedSearch | None, Layout]:
        """The search for clocks that are known, and its layout."""
        assert isinstance(self.integrator, WidenedSearch)
        timed = replace(self.layout, clock_std_m=np.zeros_like(self.layout.clock_std_m))
        narrow = self.integrator.narrowed(path_std_m(timed))
        return narrow, replace(self.layout, search_std_m=narrow.std_m if narrow else None)


@dataclass(slots=True)  # Not frozen, which would slow every frame.
class Searched:
    """A batch of frames after the search."""

    search: PulseSearch
    whitened: Whitened
    integrals: Integrals
    timed: list[tuple[PulseEchoes, Cancelled | None]] | None
    """Each frame's own search and its direct pulses, where any were found."""

    def peak(self, index: int) -> Peak:
        """One frame's posterior, as the search gave it."""
        return self.search.echoes.peak_of(self.integrals, index, self.whitened.excess.item(index))

    def bare_findings(self, always: list[Caveat], caveats: dict[int, list[Caveat]]) -> list[Finding]:
        """Each frame's log L(X), max log L(X|θ) and C_o as the search gave them, with its warnings."""
        findings, excesses = [], self.whitened.excess.tolist()
        for index, row in enumerate(self.integrals.rows.tolist()):
            excess, cost = excesses[index], sum(row[COVARIANCE:PEAK_LOG_RATIO:4])
            warnings = always + caveats.get(index, [])
            findings.append(
                Finding(row[LOG_RATIO] * excess, row[PEAK_LOG_RATIO] * excess, cost, {}, None, warnings)
            )
        return findings

    def doubtful(self, indices: list[int]) -> list[int]:
        """These frames, less any that a quick screen shows to hold one target that fits."""
        screen = self.search.screen
        return (
            screen.doubtful(self.whitened.frames, self.integrals.rows, indices)
            if screen and indices
            else indices
        )

    def finder(self, index: int) -> TargetFinder:
        """What looks further into one frame."""
        echoes, pulses = self.timed[index] if self.timed else (self.search.echoes, None)
        echoes = echoes.of_frame(self.whitened, index)
        if pulses is None:
            return self.search.finder(echoes, None)
        return self.search.finder(
            echoes.cancelled_at(pulses.ranges_m, pulses.present, pulses.columns), pulses.site_errors
        )

    def cloud(self, index: int, isolated: Array | None) -> Cloud:
        """One frame's posterior or, with `isolated`, that of what is left of the frame."""
        if isolated is None:
            return self.search.integrator.cloud(self.whitened.frames[index])
        return self.search.integrator.cloud(
            self.search.echoes.of_frame(self.whitened, index).rescaled(isolated)
        )

    def with_stated_errors(self, index: int) -> Peak:
        """One frame's posterior, with the stated errors integrated out."""
        if not self.search.has_errors:
            return self.peak(index)
        return self.finder(index).with_stated_errors(self.whitened.frames[index], self.peak(index))
