"""Defining, listing and moving detectors."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import BaseModel

from jodest_client._batches import BatchEncoder
from jodest_client._bodies import (
    JSON,
    Batch,
    Body,
    Option,
    file_body,
    given,
    json_body,
    observations,
    typed_body,
)
from jodest_client._session import Flow, Session
from jodest_client._types import Detector, DetectorSummary, Example, Preview

Definition: TypeAlias = Mapping[str, Any] | str | os.PathLike[str]


class _Detectors(BaseModel):
    detectors: list[DetectorSummary]


class _Examples(BaseModel):
    examples: list[Example]


def list_detectors(self: Session) -> Flow[list[DetectorSummary]]:
    """Every detector, built in or not."""
    return (yield from self.fetch(_Detectors, "GET", "v1", "detectors")).detectors


def get_detector(self: Session, detector: str) -> Flow[Detector]:
    """A detector's definition, with its active calibration."""
    return self.fetch(Detector, "GET", "v1", "detectors", detector)


def put_detector(self: Session, detector: str, definition: Definition) -> Flow[Detector]:
    """Creates or replaces a detector from `{"model": ..., "cost": ...}`, or the path of such a JSON file.

    A new or changed definition must be calibrated before it can detect.
    """
    return self.fetch(Detector, "PUT", "v1", "detectors", detector, **_definition_body(definition))


def preview(self: Session, definition: Definition) -> Flow[Preview]:
    """Checks a definition without storing it, and gives its warnings and a radar's expected error."""
    return self.fetch(Preview, "POST", "v1", "preview", **_definition_body(definition))


def list_examples(self: Session) -> Flow[list[Example]]:
    """Definitions to start from."""
    return (yield from self.fetch(_Examples, "GET", "v1", "examples")).examples


def delete_detector(self: Session, detector: str) -> Flow[None]:
    """Deletes a detector and its calibrations."""
    yield from self.send("DELETE", "v1", "detectors", detector)


def put_background(self: Session, /, detector: str, frames: Batch, **options: Option) -> Flow[Detector]:
    """Gives a radar detector target-free frames, to remove clutter and to calibrate against."""
    if body := file_body(frames, options):
        body["params"] = body.get("params", {}) | given(**options)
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


def _definition_body(definition: Definition) -> Body:
    if isinstance(definition, Mapping):
        return json_body(dict(definition))
    return typed_body(JSON, Path(definition).read_bytes())
