"""One detector, for a command that runs with no server."""

from pathlib import Path

import jodest
from jodest import builtin
from jodest.core import InvalidInputError
from jodest.definition import is_name
from jodest.detector import Detector, from_export
from jodest.export import read_export
from jodest.registry import load_plugins
from jodest.service.loading import Broken, load
from jodest.service.settings import Settings
from jodest.service.store.errors import NotFoundError
from jodest.service.store.files import SQLITE_FILE, is_file
from jodest.service.store.records import DetectorRecord


def load_detector(reference: str, settings: Settings) -> Detector:
    """A stored or built-in detector by name, as a server would use it; else an export file by its path."""
    load_plugins(settings.plugins)
    record = _stored(reference, settings) if is_name(reference) else None
    if record is None and reference in builtin.DEFINITIONS:
        return jodest.load(reference)
    if record is None:
        return _exported(Path(reference), settings)
    detector = load(record, warm=False)
    if isinstance(detector, Broken):
        raise detector.error()
    return detector


def _stored(name: str, settings: Settings) -> DetectorRecord | None:
    if settings.database_url is None and not is_file(settings.data_dir / SQLITE_FILE):
        return None
    from jodest.service.store.detectors import DetectorStore
    from jodest.service.store.opening import locate, open_existing

    database = locate(settings.secret_database_url(), settings.data_dir)
    try:
        return DetectorStore(database, settings.max_detectors).load(name) if open_existing(database) else None
    finally:
        database.close()


def _exported(file: Path, settings: Settings) -> Detector:
    if not is_file(file):
        raise NotFoundError(
            f"{str(file)[:200]!r} is neither a stored detector nor an export file. "
            f"The built-in ones are {', '.join(builtin.DEFINITIONS)}."
        )
    if file.suffix.lower() == ".json":
        raise InvalidInputError(
            f"A definition has no thresholds yet. Run `jodest calibrate {file} --alpha 0.001`, "
            f"then use the name {file.stem}."
        )
    return from_export(read_export(file, settings.max_background_bytes))
