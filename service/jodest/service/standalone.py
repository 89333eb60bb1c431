"""One detector, for a command that runs with no server."""

import os
from collections.abc import Iterator
from pathlib import Path

from jodest import builtin
from jodest.core import InvalidInputError
from jodest.definition import is_name, read_definition
from jodest.detector import Detector, from_export, load_builtin
from jodest.export import read_export
from jodest.registry import load_plugins
from jodest.service.settings import Settings
from jodest.service.store.errors import NotFoundError
from jodest.service.store.records import SQLITE_FILE, DetectorRecord


def load_detector(reference: str, settings: Settings) -> Detector:
    """A stored or built-in detector by name, as a server would use it; else an export file by its path."""
    load_plugins(settings.plugins)
    records = list(stored_detectors(settings, reference)) if is_name(reference) else []
    if not records and reference in builtin.DEFINITIONS:
        return load_builtin(reference)
    if not records:
        return _exported(Path(reference), settings)
    from jodest.service.cache import Broken, load  # It imports SQLAlchemy, which a built-in can do without.

    detector = load(records[0], warm=False)
    if isinstance(detector, Broken):
        raise detector.error()
    return detector


def stored_detectors(settings: Settings, name: str | None = None) -> Iterator[DetectorRecord]:
    """Every stored detector, or only the one of this name. Where there is no database, none is made."""
    if settings.database_url is None and not _is_file(settings.data_dir / SQLITE_FILE):
        return
    from jodest.service.store.detectors import DetectorStore
    from jodest.service.store.opening import locate, open_existing

    database = locate(settings.secret_database_url(), settings.data_dir)
    try:
        if open_existing(database):
            store = DetectorStore(database, settings.max_detectors)
            yield from filter(None, map(store.load, store.states() if name is None else [name]))
    finally:
        database.close()


def _exported(file: Path, settings: Settings) -> Detector:
    if not _is_file(file):
        raise NotFoundError(
            f"{str(file)[:200]!r} is neither a stored detector nor an export file. "
            f"The built-in ones are {', '.join(builtin.DEFINITIONS)}."
        )
    if file.suffix.lower() == ".json":
        is_radar = read_definition(file).kind == "mimo_radar"
        limit = "--max-error-m 10" if is_radar else "--reliable-fraction 0.8"
        raise InvalidInputError(
            f"A definition has no thresholds yet. Run `jodest calibrate {file} --alpha 0.001 {limit}`, with "
            f"your own limit on the estimates to trust, and then use the name {file.stem}."
        )
    return from_export(read_export(file, settings.max_background_bytes))


def _is_file(path: Path) -> bool:
    """`Path.is_file` raises for a folder that may not be entered, and for an overlong name."""
    return os.path.isfile(path)  # noqa: PTH113
