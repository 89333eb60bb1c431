"""Defining, deleting, exporting and importing detectors."""

import contextlib
import json
from collections.abc import Callable

from jodest.core import Array, InvalidInputError, LimitError
from jodest.definition import Definition, check_name, is_name, stored_definition
from jodest.detector import Detector
from jodest.export import Export, background_from_npy
from jodest.service.cache import Built, DetectorCache
from jodest.service.conversion import definition_record, outcome_of
from jodest.service.jobs import TrialCache
from jodest.service.store.detectors import DetectorStore, builtin_conflict
from jodest.service.store.errors import ConflictError, LoadingError, NotFoundError, StaleError
from jodest.service.store.records import DetectorRecord, Outcome

_TRIES = 20
_KEPT = " The detector keeps its background; delete that first if it does not fit the new definition."


class Detectors:
    """Changes to the stored detectors. Each is built, then stored, then served."""

    def __init__(
        self, store: DetectorStore, cache: DetectorCache, trials: TrialCache, max_background_bytes: int
    ) -> None:
        self._store, self._cache, self._trials = store, cache, trials
        self._max_background_bytes = max_background_bytes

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

    def check_background_size(self, size: int) -> None:
        """Refuses target-free frames of more bytes than the limit."""
        if size > self._max_background_bytes:
            raise LimitError(
                f"A background may take at most {self._max_background_bytes:,} bytes; these frames take "
                f"{size:,}. Send fewer, or raise JODEST_MAX_BACKGROUND_BYTES."
            )

    def set_background(self, name: str, frames: Array | None) -> Detector:
        """Gives the detector target-free frames, or takes them away."""
        self.check_background_size(0 if frames is None else frames.nbytes)

        def plan(held: DetectorRecord | None) -> tuple[Definition, str]:
            if held is None:
                raise NotFoundError.detector(name)
            return stored_definition(json.loads(held.stored.definition), frames), ""

        return self._save(name, plan)[0]

    def delete(self, name: str) -> None:
        """It need not have loaded."""
        if not is_name(name):
            raise NotFoundError.detector(name)
        self._store.delete(name)
        self._cache.refresh(name)

    def export(self, name: str) -> bytes:
        """The content of its export file."""
        detector = self._cache.fresh(name)
        return detector.export(self._trials.of_active(detector)).to_bytes()

    def import_(self, name: str | None, data: bytes, replace: bool = True) -> tuple[Detector, bool]:
        """With no `name`, the detector takes the one that it was exported under."""
        export = Export.from_bytes(data, self._max_background_bytes)
        check_name(name := export.name if name is None else name)

        def plan(held: DetectorRecord | None) -> tuple[Definition, str]:
            if held and not replace and held.stored.definition_hash != export.definition.hash:
                raise ConflictError(f"Another detector is called {name!r}. Give --name, or --replace.")
            return export.definition, ""

        imported = outcome_of("import", export.calibration, export.trials) if export.calibration else None
        return self._save(name, plan, imported)

    def _save(
        self,
        name: str,
        plan: Callable[[DetectorRecord | None], tuple[Definition, str]],
        imported: Outcome | None = None,
    ) -> tuple[Detector, bool]:
        """Builds before it stores, so a definition that fails leaves the old detector as it was.

        `plan` gives the new definition from what is stored, and a note for the user should it fail to build.
        """
        built: Built | None = None
        for _ in range(_TRIES):
            held = self._store.load(name) if is_name(name) else None
            planned, note = plan(held)
            if held is None:
                self._store.check_room()
            elif held.builtin and held.stored.definition_hash != planned.hash:
                raise builtin_conflict(name)
            if built is None or built.definition.hash != planned.hash:
                built = self._build(name, planned, note)
            replacing = held.stored.definition_hash if held else None
            try:
                with self._cache.offering(name, built):
                    created = self._store.save(name, definition_record(planned), replacing, imported)
            except StaleError:
                continue
            with contextlib.suppress(NotFoundError, LoadingError):
                return self._cache.get(name), created
            # It was stored, and another request has replaced or deleted it since.
            return Detector.assemble(name, *built), created
        raise StaleError(name)

    def _build(self, name: str, planned: Definition, note: str) -> Built:
        with contextlib.suppress(NotFoundError, ConflictError, LoadingError):
            loaded = self._cache.get(name)
            if loaded.definition.hash == planned.hash:
                return Built(loaded.definition, loaded.model)
        try:
            with self._cache.builds.turn():
                return Built(planned, planned.build(warm=True))
        except InvalidInputError as error:
            if note:
                raise InvalidInputError(f"{error}{note}") from None
            raise
