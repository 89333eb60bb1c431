"""Holds the client to openapi/openapi.json: what it sends, and what it expects back."""

import contextlib
import inspect
import json
import re

import httpx
import numpy as np
import pandas as pd
import pytest

import jodest_client
from jodest_client import AsyncClient, Client, Files, NotFoundError
from tests.client.stage import URL, Stage, limits, problem
from tests.docs.pages import ROOT

SPECIFICATION = json.loads((ROOT / "openapi/openapi.json").read_text(encoding="utf-8"))
OPERATIONS = {
    (method.upper(), path): operation
    for path, item in SPECIFICATION["paths"].items()
    for method, operation in item.items()
    if path.startswith("/v1/")
}
PLAIN_HEADERS = {"host", "user-agent", "content-type", "content-length", "accept"}
SCHEMAS = SPECIFICATION["components"]["schemas"]
CALIBRATION = SCHEMAS["CalibrationRequest"]["properties"]


def every_call(file):
    frames, series = np.ones((2, 2, 4), np.complex64), pd.Series([1.0, None], [1871, 1872])
    for data in frames[0], series, Files(file, column="flow"):
        yield "detect", ("d", data), {"posterior": True, "max_detections": 2}
    for items in frames, [series], [frames[0], frames[0, :1]], file:
        yield "detect_batch", ("d", items), {"posterior": True, "max_detections": 2}
    yield "simulate", ("d", "H0"), {"seed": 1, "count": 2, "length": 20}
    yield "simulate", ("d",), {"targets": 2, "changes": 2}
    yield "calibrate", ("d",), dict.fromkeys(CALIBRATION, 1)
    yield "put_detector", ("d", {"model": {}}), {}
    yield "preview", ({"model": {}},), {}
    yield "put_background", ("d", frames), {}
    yield "import_detector", ("d", b"export"), {}
    yield "activate_calibration", ("d", "c"), {}
    for name in (
        "get_detector",
        "delete_detector",
        "delete_background",
        "export_detector",
        "list_calibrations",
    ):
        yield name, ("d",), {}
    for name in "get_calibration", "wait_for_calibration", "cancel_calibration":
        yield name, ("c",), {}
    for name in "limits", "list_detectors", "list_examples":
        yield name, (), {}


def methods(client):
    return {name for name in vars(client) if not name.startswith("_")} - {"close", "aclose"}


def choices(schema, named=SCHEMAS):
    """The alternatives that a schema allows, with references followed."""
    if "$ref" in schema:
        return choices(named[schema["$ref"].rpartition("/")[2]], named)
    parts = schema.get("anyOf") or schema.get("oneOf")
    return [choice for part in parts for choice in choices(part, named)] if parts else [schema]


def has_known_fields(document, schema):
    return any(
        set(choice.get("required", ())) <= set(document) <= set(choice["properties"])
        for choice in choices(schema)
    )


def test_every_route_is_called_and_only_as_specified(tmp_path):
    (file := tmp_path / "flow.csv").write_text("1")
    stage = Stage(lambda request: limits() if request.url.path.endswith("/limits") else problem(404))
    with Client(URL, transport=httpx.MockTransport(stage)) as client:
        for name, args, options in every_call(file):
            with contextlib.suppress(NotFoundError):
                getattr(client, name)(*args, **options)
    assert {name for name, *_ in every_call(file)} == methods(Client) == methods(AsyncClient)

    called = set()
    for request in stage.requests:
        path = re.sub(
            r"/c$", "/{id}", re.sub(r"/d(?=/|$)", "/{name}", request.url.path.removeprefix("/prefix"))
        )
        called.add((request.method, path))
        operation = OPERATIONS[request.method, path]
        declared = {parameter["name"].lower() for parameter in operation.get("parameters", ())}
        assert {*request.url.params, *request.headers} <= declared | PLAIN_HEADERS
        if media_type := request.headers.get("Content-Type", "").partition(";")[0]:
            schema = operation["requestBody"]["content"][media_type]["schema"]
            assert media_type != "application/json" or has_known_fields(json.loads(request.content), schema)
    assert called == set(OPERATIONS)


def test_calibrate_takes_each_field_of_the_request_and_its_values():
    parameters = inspect.signature(Client.calibrate).parameters
    assert set(parameters) - {"self", "detector", "wait", "timeout", "progress", "idempotency_key"} == set(
        CALIBRATION
    )
    for name, schema in CALIBRATION.items():
        assert all(repr(value) in str(parameters[name].annotation) for value in schema.get("enum", ()))


def mismatches(given, taken, named, where):
    """Where a reply that the specification allows would be refused by the client, or left untyped."""
    for choice in choices(given):
        kinds = {choice.get("type"), None} | ({"number"} if choice.get("type") == "integer" else set())
        fitting = [option for option in choices(taken, named) if option.get("type") in kinds]
        if not fitting:
            yield from [f"{where} may be {choice['type']}"] if "type" in choice else []
            continue
        option = fitting[0]
        if "enum" in option and not set(choice.get("enum", ["anything"])) <= set(option["enum"]):
            yield f"{where} has other values"
        if "items" in choice and "items" in option:
            yield from mismatches(choice["items"], option["items"], named, f"{where}[]")
        if "properties" in choice and "properties" in option:
            for name in set(option.get("required", ())) - set(choice.get("required", ())):
                yield f"{where}.{name} may be absent"
            for name, field in choice["properties"].items():
                if name in option["properties"]:
                    yield from mismatches(field, option["properties"][name], named, f"{where}.{name}")
                elif where != "Limits":
                    yield f"{where}.{name} is unknown"


@pytest.mark.parametrize("name", ["Result", "Detector", "DetectorSummary", "Job", "Limits"])
def test_every_specified_reply_fits_its_type(name):
    schema = getattr(jodest_client, "Calibration" if name == "Job" else name).model_json_schema()
    assert list(mismatches(SCHEMAS[name], schema, schema.get("$defs"), name)) == []


def test_a_changed_specification_is_noticed():
    changed = {
        "type": "object",
        "properties": {"code": {"type": "integer"}, "level": {}},
        "required": ["code"],
    }
    assert set(mismatches(changed, jodest_client.Caveat.model_json_schema(), {}, "Caveat")) == {
        "Caveat.code may be integer",
        "Caveat.level is unknown",
        "Caveat.message may be absent",
    }
