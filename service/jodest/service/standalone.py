"""One detector, for a command that runs with no server."""

from pathlib import Path

from jodest.core import InvalidInputError
from jodest.registry import load_plugins
from jodest.service import builtin
from jodest.service.archive import Archive
from jodest.service.definition import is_name
from jodest.service.detector import Detector
from jodest.service.job import content_id, outcome_of, unstored_record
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
        record = builtin.shipped(reference).record()
    if record is None:
        return _exported(Path(reference), settings)
    detector = load(record, warm=False)
    if isinstance(detector, Broken):
        raise detector.error()
    return detector


def read_file(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InvalidInputError(f"Cannot read {file}: {error.strerror}.") from None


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
    archive = Archive.from_bytes(read_file(file), settings.max_background_bytes)
    detector = Detector(archive.name, False, archive.blueprint, archive.blueprint.build(warm=False))
    if archive.calibration is None:
        return detector
    outcome = outcome_of("import", archive.calibration)
    job_id = content_id("file", outcome.calibration)
    return detector.with_calibration(unstored_record(job_id, archive.name, archive.blueprint.hash, outcome))
