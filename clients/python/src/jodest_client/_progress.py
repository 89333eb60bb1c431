"""Shows a calibration's progress on standard error."""

import sys

from jodest_client._calibration_types import Calibration

WIDTH = 30


class ProgressBar:
    """Redraws one line on a terminal or in a notebook; in a log, writes a line for each quarter."""

    def __init__(self) -> None:
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._shown: tuple[str, int] | None = None

    def __call__(self, job: Calibration) -> None:
        state = (job.status, int(job.progress * (100 if self._redraws else 4)))
        if state == self._shown:
            return
        self._shown = state
        bar = "#" * int(job.progress * WIDTH)
        line = f"Calibrating {job.detector} [{bar:-<{WIDTH}}] {job.progress:4.0%} {job.status:<9}"
        start, end = ("\r", "\n" if job.finished else "") if self._redraws else ("", "\n")
        print(start + line, end=end, file=sys.stderr, flush=True)
