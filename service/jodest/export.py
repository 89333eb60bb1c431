"""The export file: a zip of `manifest.json`, and of `background.npy` and `trials.npz` where there are any."""

import hashlib
import io
import json
import os
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jodest._version import __version__
from jodest.calibration import CachedTrials, Calibration
from jodest.core import Array, InvalidInputError, LimitError
from jodest.definition import Definition, check_name, json_text, read_file, stored_definition
from jodest.io.npy import npy_view

FORMAT = 1
_MANIFEST, _BACKGROUND, _TRIALS = "manifest.json", "background.npy", "trials.npz"
_MAX_MANIFEST_BYTES = 64 * 2**20
_MAX_TRIALS_BYTES = 256 * 2**20
_NPY_HEADER_BYTES = 4096
# A user's own file needs no tight limit. This one only stops a damaged file from filling memory.
_MAX_LOCAL_BACKGROUND_BYTES = 2**34
_NOT_AN_EXPORT = (
    "This is not a whole Jodest export file. Export the detector again, and send the file as it is."
)


@dataclass(frozen=True, slots=True)
class Export:
    """A detector as it travels between programs, servers and releases."""

    name: str
    definition: Definition
    calibration: Calibration | None
    trials: bytes | None

    def write(self, file: Path) -> None:
        """Replaces `file` only once the new content is whole, so a failure leaves an older one intact."""
        content, target = self.to_bytes(), Path(os.path.realpath(file))
        draft = target.with_name(f".{uuid.uuid4().hex}")
        try:
            if target.exists() and not target.is_file():  # Such as a pipe, which must not be replaced.
                file.write_bytes(content)
                return
            try:
                draft.write_bytes(content)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise InvalidInputError(f"Cannot write {file}: {error.strerror}.") from None

    def to_bytes(self) -> bytes:
        """The file's content."""
        manifest = {
            "jodest_export": FORMAT,
            "version": __version__,
            "name": self.name,
            "definition": self.definition.document(),
            "definition_hash": self.definition.hash,
            "calibration": self.calibration and self.calibration.to_dict(),
        }
        members = {
            _MANIFEST: json_text(manifest, allow_nan=False).encode(),
            _BACKGROUND: background_to_npy(self.definition.background),
            _TRIALS: self.trials,
        }
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, content in members.items():
                if content is not None:
                    archive.writestr(zipfile.ZipInfo(name), content)  # Undated: one detector, one file.
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, max_background_bytes: int) -> "Export":
        """Reads the file of this release or an earlier one."""
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                return cls._read(archive, max_background_bytes)
        except InvalidInputError:
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own for damaged input.
            raise InvalidInputError(_NOT_AN_EXPORT) from error

    @classmethod
    def _read(cls, archive: zipfile.ZipFile, max_background_bytes: int) -> "Export":
        manifest = json.loads(_member(archive, _MANIFEST, _MAX_MANIFEST_BYTES) or b"")
        if manifest["jodest_export"] > FORMAT:
            raise InvalidInputError(
                f"The file is in export format {manifest['jodest_export']:g}, but this release reads only up "
                f"to {FORMAT}. Upgrade Jodest."
            )
        check_name(manifest["name"])
        frames = _member(archive, _BACKGROUND, max_background_bytes + _NPY_HEADER_BYTES)
        definition = stored_definition(manifest["definition"], background_from_npy(frames))

        hashes, calibration, trials = {manifest["definition_hash"]}, None, None
        if manifest["calibration"] is not None:
            calibration = Calibration.from_dict(manifest["calibration"])
            hashes.add(calibration.result.definition_hash)
            if trials := _member(archive, _TRIALS, _MAX_TRIALS_BYTES):
                _check_unpacked_size(trials)
                hashes.add(CachedTrials.from_bytes(trials).definition_hash)
        if hashes != {definition.hash}:
            raise InvalidInputError(
                "The definition in this file is not the one that was exported, so its calibration does not "
                "hold. Export again, or put the changed definition and calibrate it."
            )
        return cls(manifest["name"], definition, calibration, trials)


def read_export(file: Path, max_background_bytes: int = _MAX_LOCAL_BACKGROUND_BYTES) -> Export:
    """The export file at this path."""
    return Export.from_bytes(read_file(file), max_background_bytes)


def background_to_npy(frames: Array | None) -> bytes | None:
    """A background as exports and databases hold it."""
    if frames is None:
        return None
    np.save(file := io.BytesIO(), frames, allow_pickle=False)
    return file.getvalue()


def background_from_npy(stored: bytes | None) -> Array | None:
    """The inverse of `background_to_npy`."""
    try:
        return npy_view(stored).copy() if stored else None
    except InvalidInputError as error:  # Its advice is for a file that a user made.
        raise ValueError("The stored background is damaged.") from error


def content_id(prefix: str, *parts: str) -> str:
    """An id that is the same wherever the same calibration is read from a file."""
    return f"{prefix}-{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]}"


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes | None:
    if name not in archive.namelist():
        return None
    info = archive.getinfo(name)
    if info.file_size > limit:
        raise LimitError(f"{name} in the export file unpacks to more than the limit of {limit:,} bytes.")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # The others unpack unbounded.
        raise ValueError("unknown compression")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)


def _check_unpacked_size(npz: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(npz)) as arrays:
        if sum(info.file_size for info in arrays.infolist()) > _MAX_TRIALS_BYTES:
            raise LimitError(
                f"{_TRIALS} in the export file unpacks to more than {_MAX_TRIALS_BYTES:,} bytes."
            )
