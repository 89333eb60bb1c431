"""This process's loaded detectors, kept in step with the database."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jodest.core import Model
from jodest.definition import Definition, is_name
from jodest.detector import Detector
from jodest.service.loading import Broken, load
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.errors import NotFoundError
from jodest.service.store.records import State

_log = logging.getLogger(__name__)


class Registry:
    """Reads take no lock: a change builds the new detector first, then swaps in a new dictionary."""

    def __init__(self, store: DetectorStore) -> None:
        self._store = store
        self._entries: dict[str, Detector | Broken] = {}
        self._states: dict[str, State] = {}
        self._locks: dict[str, threading.RLock] = {}
        self._swap = threading.Lock()

    def get(self, name: str) -> Detector:
        entry = self._entries.get(name)
        if entry is None:
            raise NotFoundError.detector(name, self._entries)
        if isinstance(entry, Broken):
            raise entry.error()
        return entry

    def summaries(self) -> list[dict[str, Any]]:
        return [entry.listing() for _, entry in sorted(self._entries.items())]

    def loaded(self) -> set[tuple[str, str]]:
        """Names with their definitions' hashes."""
        return {(e.name, e.definition.hash) for e in self._entries.values() if isinstance(e, Detector)}

    def fresh(self, name: str) -> Detector:
        """`get`, after reading the database."""
        self.refresh(name)
        return self.get(name)

    def refresh(self, name: str) -> None:
        if is_name(name) and self._store.states().get(name) != self._states.get(name):
            self.reload(name)

    def refresh_all(self, stopping: Callable[[], bool] = bool) -> None:
        stored, held = self._store.states(), self._states
        stale = [name for name in stored.keys() | held.keys() if stored.get(name) != held.get(name)]

        def needs_building(name: str) -> bool:
            return name in stored and (name not in held or held[name][0] != stored[name].definition_hash)

        def reload(name: str) -> None:
            if not stopping():
                self.reload(name)

        # Two at a time: one detector's tables are built while another's kernels compile.
        with ThreadPoolExecutor(2, "jodest-load") as pool:
            list(pool.map(reload, sorted(sorted(stale), key=needs_building)))

    @contextlib.contextmanager
    def changing(self, name: str) -> Iterator[None]:
        """Keeps the poller from building a model that the caller is about to hand to `reload`."""
        while True:
            with (lock := self._locks.setdefault(name, threading.RLock())):
                if self._locks.get(name) is not lock:  # Dropped with its detector while we waited.
                    continue
                try:
                    yield
                finally:
                    if name not in self._entries and self._locks.get(name) is lock:
                        del self._locks[name]
                return

    def reload(self, name: str, built: tuple[Definition, Model] | None = None) -> None:
        with self.changing(name):  # The read is inside the lock, so an older row never replaces a newer.
            old = self._entries.get(name)
            at_hand = [(old.definition, old.model)] if isinstance(old, Detector) else []
            at_hand = [built] if built else at_hand
            record = self._store.load(name)
            if record is None:
                self._put(name, None, None)
                return
            active = record.calibration
            state = State(record.stored.definition_hash, active.id if active else None)
            if built or state != self._states.get(name):
                self._put(name, load(record, at_hand), state)
                _log.debug("Loaded detector %r with calibration %s", name, state.calibration_id)

    def _put(self, name: str, entry: Detector | Broken | None, state: State | None) -> None:
        with self._swap:
            entries, states = dict(self._entries), dict(self._states)
            if entry is None or state is None:
                entries.pop(name, None)
                states.pop(name, None)
            else:
                entries[name], states[name] = entry, state
            self._entries, self._states = entries, states
