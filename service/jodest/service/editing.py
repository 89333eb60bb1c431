"""Defining, deleting, exporting and importing detectors."""

import contextlib
import json
import threading
from collections.abc import Callable

from jodest.core import Array, InvalidInputError, LimitError, Model
from jodest.definition import Definition, check_name, is_name, stored_definition
from jodest.detector import Detector
from jodest.export import Export, background_from_npy
from jodest.service.job import definition_record, outcome_of
from jodest.service.registry import Registry
from jodest.service.store.detectors import DetectorStore, builtin_conflict
from jodest.service.store.errors import ConflictError, NotFoundError, StaleError
from jodest.service.store.records import DetectorRecord, Outcome
from jodest.service.trials import TrialShelf

_TRIES = 20
_KEPT = " The detector keeps its background; delete that first if it does not fit the new definition."


class Editor:
    def __init__(
        self, store: DetectorStore, registry: Registry, shelf: TrialShelf, max_background_bytes: int
    ) -> None:
        self._store, self._registry, self._shelf = store, registry, shelf
        self._max_background_bytes = max_background_bytes
        self._building = threading.Lock()  # One at a time, so that memory is taken for one.

    def put(self, name: str, definition: Definition) -> tuple[Detector, bool]:
        """Returns the detector and whether it is new. Its background, if it has one, stays."""
        check_name(name)

        def plan(held: DetectorRecord | None) -> tuple[Definition, str]:
            if held is None or held.stored.background is None:
                return definition, ""
            try:
                return definition.with_background(background_from_npy(held.stored.background)), _KEPT
            except ValueError as error:
                raise InvalidInputError(f"{error}{_KEPT}") from None

        return self._save(name, plan)

    def set_background(self, name: str, frames: Array | None) -> Detector:
        if frames is not None and frames.nbytes > self._max_background_bytes:
            raise LimitError(
                f"A background may take at most {self._max_background_bytes:,} bytes; these frames take "
                f"{frames.nbytes:,}. Send fewer, or raise JODEST_MAX_BACKGROUND_BYTES."
            )

        def plan(held: DetectorRecord | None) -> tuple[Definition, str]:
            if held is None:
                raise NotFoundError.detector(name)
            return stored_definition(json.loads(held.stored.definition), frames), ""

        return self._save(name, plan)[0]

    def delete(self, name: str) -> None:
        if not is_name(name):
            raise NotFoundError.detector(name)
        self._store.delete(name)
        self._registry.refresh(name)

    def export(self, name: str) -> bytes:
        detector = self._registry.fresh(name)
        return detector.export(self._shelf.of_active(detector)).to_bytes()

    def import_(self, name: str | None, data: bytes, replace: bool = True) -> tuple[Detector, bool]:
        """With no `name`, the detector takes the one that it was exported under."""
        archive = Export.from_bytes(data, self._max_background_bytes)
        check_name(name := archive.name if name is None else name)

        def plan(held: DetectorRecord | None) -> tuple[Definition, str]:
            if held and not replace and held.stored.definition_hash != archive.definition.hash:
                raise ConflictError(f"Another detector is called {name!r}. Give --name, or --replace.")
            return archive.definition, ""

        imported = outcome_of("import", archive.calibration, archive.trials) if archive.calibration else None
        return self._save(name, plan, imported)

    def _save(
        self,
        name: str,
        plan: Callable[[DetectorRecord | None], tuple[Definition, str]],
        imported: Outcome | None = None,
    ) -> tuple[Detector, bool]:
        """Builds before it stores, so a definition that fails leaves the old detector as it was.

        `plan` gives the new planned from what is stored, and a note for the user should it fail to build.
        """
        built: tuple[Definition, Model] | None = None
        for _ in range(_TRIES):
            held = self._store.load(name) if is_name(name) else None
            planned, note = plan(held)
            if held is None:
                self._store.check_room()
            elif held.builtin and held.stored.definition_hash != planned.hash:
                raise builtin_conflict(name)
            if built is None or built[0].hash != planned.hash:
                built = planned, self._model(name, planned, note)
            with self._registry.changing(name):
                try:
                    replacing = held.stored.definition_hash if held else None
                    created = self._store.save(name, definition_record(planned), replacing, imported)
                except StaleError:
                    continue
                self._registry.reload(name, built)
                return self._registry.get(name), created
        raise StaleError(name)

    def _model(self, name: str, planned: Definition, note: str) -> Model:
        with contextlib.suppress(NotFoundError, ConflictError):
            loaded = self._registry.get(name)
            if loaded.definition.hash == planned.hash:
                return loaded.model
        with self._building:
            try:
                return planned.build(warm=True)
            except InvalidInputError as error:
                if note:
                    raise InvalidInputError(f"{error}{note}") from None
                raise
