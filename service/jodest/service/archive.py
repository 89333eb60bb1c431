"""The export file: a zip of `manifest.json`, and of `background.npy` and `trials.npz` where there are any."""

import io
import json
import zipfile
from dataclasses import dataclass

from jodest import __version__
from jodest.calibration import Calibration, KeptTrials
from jodest.core import InvalidInputError, LimitError
from jodest.service.blueprint import Blueprint, frames_from_npy
from jodest.service.definition import check_name

FORMAT = 1
_MANIFEST, _BACKGROUND, _TRIALS = "manifest.json", "background.npy", "trials.npz"
_MAX_MANIFEST_BYTES = 64 * 2**20
_MAX_TRIALS_BYTES = 256 * 2**20
_NPY_HEADER_BYTES = 4096
_NOT_AN_EXPORT = (
    "This is not a whole Jodest export file. Export the detector again, and send the file as it is."
)


@dataclass(frozen=True, slots=True)
class Archive:
    name: str
    blueprint: Blueprint
    calibration: Calibration | None
    trials: bytes | None

    def to_bytes(self) -> bytes:
        manifest = {
            "jodest_export": FORMAT,
            "version": __version__,
            "name": self.name,
            "definition": self.blueprint.document,
            "definition_hash": self.blueprint.hash,
            "calibration": self.calibration and self.calibration.to_dict(),
        }
        members = {
            _MANIFEST: json.dumps(manifest, allow_nan=False).encode(),
            _BACKGROUND: self.blueprint.record().background,
            _TRIALS: self.trials,
        }
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, content in members.items():
                if content is not None:
                    archive.writestr(zipfile.ZipInfo(name), content)  # Undated: one detector, one file.
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, max_background_bytes: int) -> "Archive":
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                return cls._read(archive, max_background_bytes)
        except InvalidInputError:
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own for damaged input.
            raise InvalidInputError(_NOT_AN_EXPORT) from error

    @classmethod
    def _read(cls, archive: zipfile.ZipFile, max_background_bytes: int) -> "Archive":
        manifest = json.loads(_member(archive, _MANIFEST, _MAX_MANIFEST_BYTES) or b"")
        if manifest["jodest_export"] > FORMAT:
            raise InvalidInputError(
                f"The file is in export format {manifest['jodest_export']:g}, but this release reads only up "
                f"to {FORMAT}. Upgrade Jodest."
            )
        check_name(manifest["name"])
        frames = _member(archive, _BACKGROUND, max_background_bytes + _NPY_HEADER_BYTES)
        blueprint = Blueprint.from_document(
            manifest["definition"], frames_from_npy(frames) if frames else None
        )

        hashes, calibration, trials = {manifest["definition_hash"]}, None, None
        if manifest["calibration"] is not None:
            calibration = Calibration.from_dict(manifest["calibration"])
            hashes.add(calibration.result.definition_hash)
            if trials := _member(archive, _TRIALS, _MAX_TRIALS_BYTES):
                _check_unpacked_size(trials)
                hashes.add(KeptTrials.from_bytes(trials).definition_hash)
        if hashes != {blueprint.hash}:
            raise InvalidInputError(
                "The definition in this file is not the one that was exported, so its calibration does not "
                "hold. Export again, or put the changed definition and calibrate it."
            )
        return cls(manifest["name"], blueprint, calibration, trials)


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
