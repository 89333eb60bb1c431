"""Defining, listing and moving detectors."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from jodest_client._batches import BatchEncoder
from jodest_client._bodies import JSON, Batch, files_body, is_files, json_body, observations, typed_body
from jodest_client._session import Flow, Session
from jodest_client._types import Detector, DetectorSummary


class _Detectors(BaseModel):
    detectors: list[DetectorSummary]


def list_detectors(self: Session) -> Flow[list[DetectorSummary]]:
    """Every detector, built in or not."""
    return (yield from self.fetch(_Detectors, "GET", "v1", "detectors")).detectors


def get_detector(self: Session, detector: str) -> Flow[Detector]:
    """A detector's definition, with its active calibration."""
    return self.fetch(Detector, "GET", "v1", "detectors", detector)


def put_detector(
    self: Session, detector: str, definition: Mapping[str, Any] | str | os.PathLike[str]
) -> Flow[Detector]:
    """Creates or replaces a detector from `{"model": ..., "cost": ...}`, or the path of such a JSON file.

    A new or changed definition must be calibrated before it can detect.
    """
    if isinstance(definition, Mapping):
        body = json_body(dict(definition))
    else:
        body = typed_body(JSON, Path(definition).read_bytes())
    return self.fetch(Detector, "PUT", "v1", "detectors", detector, **body)


def delete_detector(self: Session, detector: str) -> Flow[None]:
    """Deletes a detector and its calibrations."""
    yield from self.send("DELETE", "v1", "detectors", detector)


def put_background(self: Session, detector: str, frames: Batch) -> Flow[Detector]:
    """Gives a radar detector target-free frames, to remove clutter and to calibrate against."""
    if is_files(frames):
        body = files_body(frames)
    else:
        items = observations(frames)
        body = BatchEncoder(items).body(range(len(items)))
    return self.fetch(Detector, "PUT", "v1", "detectors", detector, "background", **body)


def delete_background(self: Session, detector: str) -> Flow[Detector]:
    """Removes a detector's target-free frames."""
    return self.fetch(Detector, "DELETE", "v1", "detectors", detector, "background")


def export_detector(self: Session, detector: str) -> Flow[bytes]:
    """The detector and its calibration as one file's bytes, for `import_detector`."""
    return (yield from self.send("GET", "v1", "detectors", detector, "export")).content


def import_detector(self: Session, detector: str, export: bytes | str | os.PathLike[str]) -> Flow[Detector]:
    """Creates or replaces a detector, already calibrated, from an export's bytes or path."""
    content = export if isinstance(export, bytes) else Path(export).read_bytes()
    body = typed_body("application/octet-stream", content)
    return self.fetch(Detector, "POST", "v1", "detectors", detector, "import", **body)
