"""Completes FastAPI's specification with the schemas, problems, keys and examples."""

from typing import Any

import orjson
from fastapi import FastAPI, Response
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from jodest._version import __version__
from jodest.api import auth, errors, schemas
from jodest.api.operations import reference, stored_examples
from jodest.calibration import CalibrationRequest
from jodest.definition import definition_type
from jodest.registry import model_kinds

_DESCRIPTION = """\
Send a radar frame or a series. The answer is `H0` (nothing there), `H1r` (something, and the estimate is
reliable) or `H1u` (something, but the estimate is not), at a false-alarm rate that you choose.

Try `detect` with the built-in `mean-shift` as it stands. For a detector of your own: define it, calibrate it,
wait for the job, and detect. The examples for `my-radar` work in that order.

Units are SI and stand in the field's name. Unknown fields and query parameters are refused. A later release
may add fields to a reply. Every reply has an `X-Request-ID`, which is yours if you sent one.
"""
_TAGS = {
    "Detection": "Decide on data, or draw some to try it with.",
    "Detectors": "A detector is a model with a cost, and the calibration that sets its thresholds.",
    "Calibrations": "Jobs that find the thresholds for a false-alarm rate.",
    "Monitoring": "For operators.",
}
_PROBLEMS = {
    400: "The request is not valid HTTP/1.1.",
    401: "The service has API keys, and the request has none of them.",
    403: "The key may only read, detect and simulate.",
    404: "There is no such detector or calibration.",
    408: "The body stalled.",
    409: "The detector's state forbids it: it has no calibration, is built in, or has another definition.",
    413: "The body, what it holds, or the memory that it needs is past a limit.",
    415: "The body's type is not one that this route or detector takes.",
    422: "The input cannot be used as given, or asks for more than a limit allows.",
    429: "There are as many detectors or queued jobs as the limit allows.",
    503: "The service or this detector is loading, the service is overloaded, or its database is down "
    "or full. Wait for `Retry-After`.",
}
_RETRY_AFTER = {"Retry-After": {"description": "Seconds to wait.", "schema": {"type": "integer"}}}
_DOCUMENTS: tuple[type[BaseModel], ...] = (
    schemas.Activation,
    schemas.SimulationRequest,
    CalibrationRequest,
    schemas.Detector,
    schemas.Detectors,
    schemas.Examples,
    schemas.Health,
    schemas.Jobs,
    schemas.Limits,
    schemas.Preview,
    schemas.Problem,
    schemas.Readiness,
    schemas.Results,
    schemas.Simulation,
)


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


class Api(FastAPI):
    """FastAPI with the completed specification."""

    def __init__(self) -> None:
        super().__init__(
            title="Jodest",
            version=__version__,
            summary="Joint detection and estimation at a known false-alarm rate.",
            description=_DESCRIPTION,
            license_info={"name": "MIT", "identifier": "MIT"},
            openapi_tags=[{"name": name, "description": meaning} for name, meaning in _TAGS.items()],
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            default_response_class=Response,
            generate_unique_id_function=lambda route: route.name,
        )
        self._complete: dict[str, Any] | None = None

    def openapi(self) -> dict[str, Any]:
        if self._complete is None:
            # Through JSON, for a copy in which no two routes share an object.
            self._complete = _completed(orjson.loads(orjson.dumps(super().openapi())))
        return self._complete


def _completed(document: dict[str, Any]) -> dict[str, Any]:
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            _add_problems(operation, method.upper(), path)
            _add_examples(operation)
    # The empty requirement stands for a service that has no keys.
    document["security"] = [{"key": []}, {}]
    document["components"] = {
        "schemas": _schemas(),
        "responses": {f"Problem{status}": _problem(status) for status in _PROBLEMS},
        "securitySchemes": {
            "key": {
                "type": "http",
                "scheme": "bearer",
                "description": "From JODEST_API_KEYS or JODEST_READ_ONLY_API_KEYS, where either is set.",
            }
        },
    }
    return document


def _add_problems(operation: dict[str, Any], method: str, path: str) -> None:
    statuses = {400, *operation.pop("x-problems")}
    if auth.is_open(path):
        operation["security"] = []
    else:
        statuses |= {401, 403} if auth.changes_state(method, path) else {401}
    if path.startswith("/v1/"):
        statuses |= {422, 503}
    if "requestBody" in operation:
        statuses |= {408, 413, 415}
    listed = {str(status): {"$ref": f"#/components/responses/Problem{status}"} for status in statuses}
    operation["responses"] = dict(sorted((operation["responses"] | listed).items()))


def _problem(status: int) -> dict[str, Any]:
    response = {
        "description": _PROBLEMS[status],
        "content": {errors.MEDIA_TYPE: {"schema": reference("Problem")}},
    }
    return response | {"headers": _RETRY_AFTER} if status in (429, 503) else response


def _add_examples(operation: dict[str, Any]) -> None:
    name = operation["operationId"]
    if name == "preview_definition":
        operation["requestBody"]["content"]["application/json"]["examples"] = stored_examples("definitions")
    for media, examples in stored_examples("requests").get(name, {}).items():
        operation["requestBody"]["content"][media]["examples"] = examples
    for status, example in stored_examples("replies").get(name, {}).items():
        operation["responses"][status]["content"]["application/json"]["example"] = example


def _schemas() -> dict[str, Any]:
    estimates = [spec.estimate_schema for spec in model_kinds().values() if spec.estimate_schema]
    _, found = models_json_schema(
        [(model, "validation") for model in (definition_type(), *_DOCUMENTS, *estimates)],
        ref_template=reference("{model}")["$ref"],
        schema_generator=_Untitled,
    )
    defined: dict[str, Any] = found["$defs"]
    known = [reference(model.__name__) for model in estimates]
    defined["Result"]["properties"]["estimate"]["anyOf"][:0] = known
    estimate = defined["Detection"]["properties"]["estimate"]
    estimate["anyOf"] = [*known, {"type": estimate.pop("type")}]
    # Replies may gain fields, and a client made from this file must not refuse them.
    closed = _reachable(
        defined, ["Definition", "CalibrationRequest", "SimulationRequest", "Activation", "Batch"]
    )
    for name in defined.keys() - closed:
        defined[name].pop("additionalProperties", None)
    return defined


def _reachable(defined: dict[str, Any], names: list[str]) -> set[str]:
    for name in names:  # It grows as it is walked.
        text = orjson.dumps(defined[name]).decode()
        names += [other for other in defined if other not in names and f'/{other}"' in text]
    return set(names)
