from jodest.api import schemas
from openapi import generate
from openapi.tour import tour
from tests.api.stage import specification

OPERATIONS = {
    operation["operationId"]: operation
    for methods in specification()["paths"].values()
    for operation in methods.values()
}


def test_the_stored_specification_is_current():
    is_current = generate.FILE.read_text(encoding="utf-8") == generate.render()
    is_current &= generate.DEFINITIONS.read_text(encoding="utf-8") == generate.render_definitions()
    assert is_current, "Run: .venv/bin/python -m openapi.generate"


def test_the_examples_of_every_route_work(http):
    assert {name for name, _ in tour(http)} == OPERATIONS.keys()


def test_every_route_has_a_description_and_examples():
    for name, operation in OPERATIONS.items():
        assert operation["description"], name
        assert all(parameter["description"] for parameter in operation.get("parameters", [])), name
        if body := operation.get("requestBody", {}).get("content", {}).get("application/json"):
            assert body["examples"], name


def test_the_example_replies_fit_their_schemas():
    contents = [
        content
        for operation in OPERATIONS.values()
        for response in operation["responses"].values()
        if (content := response.get("content", {}).get("application/json"))
    ]
    assert len(contents) > 15
    for content in contents:
        getattr(schemas, content["schema"]["$ref"].rpartition("/")[2]).model_validate(content["example"])
