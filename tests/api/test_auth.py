import re

import pytest

from tests.api.stage import STEP, problem, serving, specification

FULL, READ_ONLY = "full-4f1c9a", "reader-77b2e0"
OPERATIONS = [
    (method.upper(), re.sub("{.*?}", "absent", path))
    for path, methods in specification()["paths"].items()
    for method in methods
]
OPEN = {"/healthz", "/readyz"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def keyed(service):
    with serving(service, api_keys=f"other, {FULL},", read_only_api_keys=READ_ONLY) as http:
        yield http


def test_every_route_but_health_needs_a_key(keyed):
    assert {path for method, path in OPERATIONS if keyed.request(method, path).status_code != 401} == OPEN
    assert keyed.get("/v1/detectors").headers["www-authenticate"] == "Bearer"


def test_the_pages_are_open(keyed):
    for path in ("/", "/console/app.js", "/docs", "/docs/swagger-ui.css", "/openapi.json"):
        assert keyed.get(path).status_code == 200


def test_a_read_only_key_may_only_read_detect_and_simulate(keyed):
    def allowed(key):
        return {
            call
            for call in OPERATIONS
            if keyed.request(*call, headers=bearer(key)).status_code not in (401, 403)
        }

    posts = {("POST", f"/v1/detectors/absent/{route}") for route in ("detect", "detect-batch", "simulate")}
    assert allowed(READ_ONLY) == {call for call in OPERATIONS if call[0] == "GET"} | posts
    assert allowed(FULL) == set(OPERATIONS)


@pytest.mark.parametrize(
    "sent", ["Bearer", f"Bearer {FULL[:-1]}", f"Bearer {FULL}x", f"Basic {FULL}", FULL, b"Bearer \xff"]
)
def test_a_near_miss_is_no_key(keyed, sent):
    response = keyed.post(
        "/v1/detectors/mean-shift/detect", json={"values": STEP}, headers={"Authorization": sent}
    )
    problem(response, 401, "unauthorized")


def test_the_scheme_may_be_in_any_case(keyed):
    assert keyed.get("/v1/limits", headers={"Authorization": f"bearer  {FULL}"}).status_code == 200


def test_a_key_stays_out_of_the_log_wherever_it_is_sent(service, capsys):
    with serving(service, access_log=True, api_keys=FULL, read_only_api_keys=READ_ONLY) as keyed:
        keyed.get(f"/v1/detectors?key={FULL}", headers=bearer("mistyped-key"))
        keyed.get(f"/v1/detectors/{READ_ONLY}", headers=bearer(FULL) | {"X-Request-ID": FULL})
    log = capsys.readouterr().err
    assert '"status":404' in log
    assert not re.search(f"{FULL}|{READ_ONLY}|mistyped", log)
