"""What a route declares about itself.

The routes read their own bodies, within limits and off the event loop, so FastAPI cannot infer these.
"""

import json
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from pydantic import BaseModel

from jodest.api.multipart import MULTIPART
from jodest.api.responses import JSON
from jodest.io import MEDIA_TYPES

BYTES_SCHEMA = {"type": "string", "format": "binary"}

_ANNOTATIONS = ("title", "description", "default", "examples")
_FILES_SCHEMA = {
    "type": "object",
    "required": ["file"],
    "properties": {"file": {"type": "array", "items": BYTES_SCHEMA, "minItems": 1}},
    "description": "One file, a SigMF pair or collection, or a file for each receiver, in order.",
}
_DATA_DESCRIPTION = (
    "A radar takes {iq}. A series takes {series}. Either takes files as `multipart/form-data`. "
    "A .npy array has the detector's `frame_shape`, which is (channels, samples) or (channels, pulses, "
    "samples), or is a series (n,). A batch has a leading axis. "
    "Raw IQ needs `?datatype=`."
).format(**{kind: ", ".join(f"`{media}`" for media in types) for kind, types in MEDIA_TYPES.items()})


@cache
def stored_examples(file: str) -> dict[str, Any]:
    """The examples of `requests` or of `replies`, by operation, or the example `definitions`, by name."""
    examples: dict[str, Any] = json.loads(
        files(__package__).joinpath("examples", f"{file}.json").read_bytes()
    )
    return examples


def reference(schema: str) -> dict[str, str]:
    """Points to a schema among the components."""
    return {"$ref": f"#/components/schemas/{schema}"}


def reply(description: str, schema: str, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
    """A JSON reply, with the meanings of its headers."""
    document: dict[str, Any] = {"description": description, "content": {JSON: {"schema": reference(schema)}}}
    for name, meaning in (headers or {}).items():
        document.setdefault("headers", {})[name] = {"description": meaning, "schema": {"type": "string"}}
    return document


def json_body(schema: str, *, required: bool = True) -> dict[str, Any]:
    """A body that is a JSON document."""
    return {"required": required, "content": {JSON: {"schema": reference(schema)}}}


def data_body(*, batch: bool) -> dict[str, Any]:
    """A body of frames or series, in any format."""
    content: dict[str, Any] = {
        media: {"schema": BYTES_SCHEMA} for types in MEDIA_TYPES.values() for media in types
    }
    content[JSON] = {
        "schema": reference("Batch") if batch else {"oneOf": [reference("Series"), reference("Frame")]}
    }
    content["text/csv"] = {"schema": {"type": "string"}}
    content[MULTIPART] = {"schema": _FILES_SCHEMA}
    return {"description": _DATA_DESCRIPTION, "required": True, "content": content}


def _query_parameters(query: type[BaseModel]) -> list[dict[str, Any]]:
    parameters = []
    for name, field in query.model_json_schema()["properties"].items():
        # A query has no null: an option is given or left out. An example would be sent by "Try it out".
        schema = next(iter(field.get("anyOf", [field])))
        schema = {key: value for key, value in schema.items() if key not in _ANNOTATIONS}
        parameters.append(
            {"name": name, "in": "query", "description": field["description"], "schema": schema}
        )
    return sorted(parameters, key=lambda parameter: parameter["name"] not in ("max_detections", "posterior"))


def operation(
    summary: str,
    replies: Mapping[int, Mapping[str, Any]],
    *,
    problems: Iterable[int] = (),
    body: Mapping[str, Any] | None = None,
    query: type[BaseModel] | None = None,
) -> dict[str, Any]:
    """The arguments of a route's decorator. `problems` are those beyond what its path and body imply."""
    extra: dict[str, Any] = {"x-problems": list(problems)}
    if body:
        extra["requestBody"] = body
    if query:
        extra["parameters"] = _query_parameters(query)
    return {"summary": summary, "responses": dict(replies), "openapi_extra": extra}
