import re
from urllib.parse import urljoin

import pytest

from tests.api.stage import QUICK_CALIBRATION, STEP, problem, serving


@pytest.fixture(scope="module")
def prefixed(service):
    with serving(service, root_path="site/jodest/", api_keys="key") as http:
        http.headers["Authorization"] = "Bearer key"
        yield http


@pytest.mark.parametrize(
    "path", ["/absent", "/v1/detectors/", "/console/absent.js", "/console/%00", "/console/" + "x" * 300]
)
def test_an_unknown_route_is_a_problem(http, path):
    problem(http.get(path), 404, "not_found")


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        ("/v1/detectors/a", "GET, PUT, DELETE"),
        ("/v1/detectors/a/detect", "POST"),
        ("/console/app.js", "GET, HEAD"),
    ],
)
def test_a_wrong_method_is_told_the_right_ones(http, path, allowed):
    response = http.patch(path)
    problem(response, 405, "method_not_allowed")
    assert response.headers["allow"] == allowed


def test_a_route_without_options_refuses_any(http):
    assert "limit" in problem(http.get("/v1/detectors?limit=5"), 422, "invalid_input")


@pytest.mark.parametrize("prefix", ["/site/jodest", ""], ids=["kept", "stripped"])
def test_the_gateway_may_keep_or_strip_the_prefix(prefixed, radar, prefix):
    assert prefixed.post(f"{prefix}/v1/detectors/mean-shift/detect", json={"values": STEP}).status_code == 200
    accepted = prefixed.post(f"{prefix}/v1/detectors/{radar}/calibrations", json=QUICK_CALIBRATION)
    assert accepted.headers["location"] == f"/site/jodest/v1/calibrations/{accepted.json()['id']}"
    assert prefixed.get(f"{prefix}/openapi.json").json()["servers"] == [{"url": "/site/jodest"}]
    problem(prefixed.get(f"{prefix}/v1/detectors", headers={"Authorization": ""}), 401, "unauthorized")


def test_the_bare_prefix_leads_to_the_console(prefixed):
    assert prefixed.get("/site/jodest", headers={"Authorization": ""}).headers["location"] == "/site/jodest/"


@pytest.mark.parametrize("page", ["/site/jodest/", "/site/jodest/docs"])
def test_a_page_needs_only_files_under_the_prefix(prefixed, page):
    links = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)"', prefixed.get(page).text)
    assert len(links) >= 2
    for link in links:
        assert urljoin(page, link).startswith("/site/jodest/")
        assert prefixed.get(urljoin(page, link)).status_code == 200
