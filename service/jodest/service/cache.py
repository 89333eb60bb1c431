"""This process's loaded detectors, kept in step with the database."""

import contextlib
import json
import logging
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jodest import builtin
from jodest.calibration import Calibration
from jodest.core import InvalidInputError, JodestError, Model
from jodest.definition import Definition, is_name
from jodest.detector import Detector
from jodest.service.conversion import bundled_record, job_of, read_definition_record
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.errors import ConflictError, DatabaseUnavailableError, LoadingError, NotFoundError
from jodest.service.store.records import DetectorRecord, State

_log = logging.getLogger(__name__)
_QUICK_BUILDS = 2  # One model's tables are built while another's kernels compile.
_QUICK_BUILD_S = 1.0
MAX_BUILDS = 8


class Built(NamedTuple):
    """A definition with its model."""

    definition: Definition
    model: Model


@dataclass(frozen=True, slots=True)
class Broken:
    """Stands in for a stored detector that this process cannot load, such as one of a missing plug-in."""

    name: str
    reason: str

    def error(self) -> ConflictError:
        """What a request for it gets."""
        return ConflictError(
            f"Detector {self.name!r} is stored, but cannot be loaded. {self.reason} "
            "Replace or delete it; if its kind is a plug-in's, name that in JODEST_PLUGINS."
        )

    def listing(self) -> dict[str, Any]:
        """Its entry in the list of detectors."""
        unknown = {"kind": "unknown", "data_kind": None, "builtin": False, "calibration_id": None}
        return {"name": self.name, **unknown, "error": str(self.error())}


def load(record: DetectorRecord, *, warm: bool = True) -> Detector | Broken:
    """Builds a stored detector, on the calling thread."""
    built = _build(record, warm)
    return built if isinstance(built, Broken) else _assemble(record, built)


class BuildQueue:
    """Lets a few models be built at a time, which bounds their memory.

    How long a build will take is unknown. So one that turns out slow stops counting as one of the few, and
    only `MAX_BUILDS` slow ones together hold up the next.
    """

    def __init__(self) -> None:
        self._started: dict[object, float] = {}
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Waits for a turn, and holds it."""
        with self._changed:
            while not self._changed.wait_for(self._has_room, _QUICK_BUILD_S / 4):
                pass
            self._started[token := object()] = time.monotonic()
        try:
            yield
        finally:
            with self._changed:
                del self._started[token]
                self._changed.notify_all()

    def _has_room(self) -> bool:
        recent = sum(time.monotonic() - started < _QUICK_BUILD_S for started in self._started.values())
        return recent < _QUICK_BUILDS and len(self._started) < MAX_BUILDS


@dataclass(frozen=True, slots=True, eq=False)
class _Loading:
    record: DetectorRecord
    done: threading.Event = field(default_factory=threading.Event)

    def listing(self) -> dict[str, Any]:
        record, kind = self.record, "unknown"
        with contextlib.suppress(ValueError, LookupError, TypeError):
            kind = str(json.loads(record.stored.definition)["model"]["kind"])
        known = {"name": record.name, "kind": kind, "builtin": record.builtin, "error": None}
        return {**known, "data_kind": None, "calibration_id": record.calibration and record.calibration.id}


class DetectorCache:
    """Reads take no lock, and no lock is held during a build.

    A changed definition is built on a thread of its own, and the old detector answers until the swap.
    """

    def __init__(self, store: DetectorStore) -> None:
        self.builds = BuildQueue()
        self._store = store
        self._entries: dict[str, Detector | Broken] = {}
        self._states: dict[str, State] = {}
        self._loading: dict[str, _Loading] = {}
        self._offered: dict[object, Built] = {}
        # A row is read and applied under it, so an older row never replaces a newer.
        self._lock = threading.Lock()

    def get(self, name: str) -> Detector:
        """From memory alone."""
        is_loading = name in self._loading  # Read first, since a load ends by adding its entry.
        if isinstance(entry := self._entries.get(name), Detector):
            return entry
        if is_loading:
            raise LoadingError(name)
        raise entry.error() if entry else NotFoundError.detector(name, self._entries.copy())

    def fresh(self, name: str, *, wait: bool = True) -> Detector:
        """The detector as it is stored now. Without `wait`, one that must be built is a `LoadingError`."""
        self.refresh(name)
        while loading := self._loading.get(name):
            if not wait:
                raise LoadingError(name)
            loading.done.wait()
            self.refresh(name)
        return self.get(name)

    def listing(self) -> list[dict[str, Any]]:
        """Every detector's entry, by name."""
        loading = {name: each.listing() | {"loading": True} for name, each in self._loading.copy().items()}
        loaded = {name: entry.listing() for name, entry in self._entries.copy().items()}
        return [entry for _, entry in sorted((loaded | loading).items())]

    def loaded(self) -> list[Detector]:
        """Those that can answer."""
        return [entry for entry in self._entries.copy().values() if isinstance(entry, Detector)]

    def loading(self) -> set[str]:
        """The names of those that are being built."""
        return set(self._loading)

    def refresh(self, name: str) -> None:
        """Catches up with the database for one detector. It starts a build, and does not wait for it."""
        if is_name(name):
            self.refresh_all([name])

    def refresh_all(self, only: Collection[str] | None = None) -> None:
        """The same for every detector, or for those named."""
        stored = self._store.states()
        for name in sorted({*stored, *self._states.copy(), *self.loading()}) if only is None else only:
            loading, state = self._loading.get(name), stored.get(name)
            if state != (loading.record.state if loading else self._states.get(name)):
                with self._lock:
                    self._apply(name, self._store.load(name, with_background=False))

    @contextlib.contextmanager
    def offering(self, name: str, built: Built) -> Iterator[None]:
        """Around the storing of a model that is built already, so that nothing here builds it again."""
        self._offered[token := object()] = built
        try:
            yield
            with self._lock:
                self._apply(name, self._store.load(name, with_background=False))
        finally:
            del self._offered[token]

    def _apply(self, name: str, record: DetectorRecord | None) -> None:
        if record is None:
            for table in (self._entries, self._states, self._loading):
                table.pop(name, None)
            return
        old, wanted = self._entries.get(name), _as_bundled_here(record).stored.definition_hash
        at_hand = [Built(old.definition, old.model)] if isinstance(old, Detector) else []
        for built in [*at_hand, *self._offered.copy().values()]:
            if built.definition.hash == wanted:
                self._install(record, built)
                return
        earlier = self._loading.get(name)
        if earlier and earlier.record.state.definition_hash == record.state.definition_hash:
            self._loading[name] = _Loading(record, earlier.done)
        else:
            self._loading[name] = loading = _Loading(record)
            threading.Thread(
                target=self._load, args=(name, loading.done), name="jodest-load", daemon=True
            ).start()

    def _install(self, record: DetectorRecord, built: Built | Broken) -> None:
        self._entries[record.name] = built if isinstance(built, Broken) else _assemble(record, built)
        self._states[record.name] = record.state
        self._loading.pop(record.name, None)
        _log.debug("Loaded detector %r with calibration %s", record.name, record.state.calibration_id)

    def _load(self, name: str, done: threading.Event) -> None:
        def wanted() -> DetectorRecord | None:
            """The latest row, unless the detector has been deleted or redefined since."""
            loading = self._loading.get(name)
            return loading.record if loading and loading.done is done else None

        built = None
        try:
            with self.builds.turn():
                row = wanted()
                whole = self._store.load(name) if row else None
                if row and whole and whole.stored.definition_hash == row.stored.definition_hash:
                    built = _build(whole, warm=True)
        except DatabaseUnavailableError:
            pass  # The poller tells of it, and starts this load again.
        finally:
            with self._lock:
                if (row := wanted()) and built:
                    self._install(row, built)
                elif row:
                    del self._loading[name]
            done.set()


def _build(record: DetectorRecord, warm: bool) -> Built | Broken:
    try:
        definition = read_definition_record(_as_bundled_here(record).stored)
        return Built(definition, definition.build(warm=warm))
    except Exception as error:
        known = isinstance(error, JodestError)
        _log.error("Cannot load detector %r: %s", record.name, error, exc_info=not known)
        return Broken(record.name, str(error) if known else f"It raised {type(error).__name__}; see the log.")


def _assemble(record: DetectorRecord, built: Built) -> Detector:
    detector = Detector.assemble(record.name, *built, builtin=record.builtin)
    job = _as_bundled_here(record).calibration
    if job is None or job.calibration is None:
        return detector
    try:
        return detector.with_calibration(Calibration.from_json(job.calibration), job_of(job))
    except InvalidInputError as error:
        return detector.without_calibration(str(error))


def _as_bundled_here(record: DetectorRecord) -> DetectorRecord:
    """During an upgrade, a built-in's row may hold what another release bundles for its own kernels."""
    if not (record.builtin and record.name in builtin.DEFINITIONS):
        return record
    own, active = builtin.bundled(record.name), record.calibration
    is_foreign = active is not None and active.origin == "shipped" and active.id != own.id
    return (
        bundled_record(own) if is_foreign or record.stored.definition_hash != own.definition.hash else record
    )
