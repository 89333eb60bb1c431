"""Learns which work is quick enough to run on the event loop.

Handing a frame to a thread and back costs as much as deciding on a small one.
"""

from collections.abc import Hashable

QUICK_S = 0.001
_MAX_KINDS = 4096
_NEWEST_WEIGHT = 0.1


class Pace:
    def __init__(self) -> None:
        self._seconds: dict[Hashable, float] = {}

    def is_quick(self, kind: Hashable) -> bool:
        """False for a kind of work that has not been timed yet."""
        return self._seconds.get(kind, QUICK_S) < QUICK_S

    def record(self, kind: Hashable, seconds: float) -> None:
        if len(self._seconds) >= _MAX_KINDS:
            self._seconds.clear()
        # Clipped, so that one pause of the whole process does not make quick work look slow.
        seconds = min(seconds, 4 * QUICK_S)
        mean = self._seconds.get(kind, seconds)
        self._seconds[kind] = mean + _NEWEST_WEIGHT * (seconds - mean)
