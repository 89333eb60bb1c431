import json
import logging

import pytest
from prometheus_client.parser import text_string_to_metric_families

from jodest.api import logs, metrics
from jodest.detection import Decider
from jodest.service import DatabaseUnavailableError
from tests.api.stage import NPY, STEP, metric, npy, problem, serving
from tests.support.server import wait_until

DETECT = "/v1/detectors/mean-shift/detect"


def test_alive_but_not_ready_while_loading(http, service, monkeypatch):
    assert http.get("/readyz").status_code == http.head("/readyz").status_code == 200
    monkeypatch.setattr(service, "ready", False)
    assert http.get("/healthz").status_code == 200
    assert "jodest_ready 0.0" in http.get("/metrics").text
    for response in (http.get("/readyz"), http.post(DETECT, json={"values": STEP})):
        problem(response, 503, "not_ready")
        assert response.headers["retry-after"] == "1"


def test_a_database_that_is_down_is_a_503(http, service, monkeypatch):
    def fail(_):
        raise DatabaseUnavailableError("connection refused")

    monkeypatch.setattr(service, "job", fail)
    problem(http.get("/v1/calibrations/any"), 503, "database_unavailable")


def test_metrics_count_what_happened(service):
    with serving(service) as http:
        http.post(DETECT, json={"values": STEP})
        http.post(f"{DETECT}-batch", content=npy([STEP, STEP, [1.0] * 200]), headers=NPY)
        http.post(DETECT, json={"values": [1, 2, 3]})
        spiked = http.post(DETECT, json={"values": [*STEP[:60], 1000, *STEP[:20]]}).json()
        route = 'route="/v1/detectors/{name}/detect"'
        expected = {
            f'jodest_requests_total{{method="POST",{route},status="200"}}': 2,
            f'jodest_requests_total{{method="POST",{route[:-1]}-batch",status="200"}}': 1,
            f"jodest_request_duration_seconds_count{{{route}}}": 3,
            'jodest_problems_total{code="invalid_input"}': 1,
            'jodest_decisions_total{decision="H1r",detector="mean-shift"}': 3 + (spiked["decision"] == "H1r"),
            f'jodest_warnings_total{{code="{spiked["warnings"][0]["code"]}",detector="mean-shift"}}': 1,
            "jodest_database_up": 1,
        }
        assert {series: metric(http, series) for series in expected} == expected
        assert metric(http, 'jodest_calibration_jobs{status="succeeded"}') >= 6


def test_callers_cannot_add_label_values(http):
    for method, path in [("PATCH", "/zz1"), ("POST", "/v1/detectors/zz2/detect"), ("GET", "/console/zz3")]:
        http.request(method, path)
    families = text_string_to_metric_families(http.get("/metrics").text)
    values = {value for family in families for sample in family.samples for value in sample.labels.values()}
    assert "other" in values
    assert not [value for value in values if "zz" in value or value == "PATCH"]


def test_detector_labels_are_bounded(monkeypatch):
    monkeypatch.setattr(metrics, "MAX_DETECTOR_LABELS", 2)
    counted = metrics.Metrics()
    for name in "abcda":
        counted.count_results(name, [{"decision": "H0", "warnings": []}])
    text = counted.render(True, True, 0, {}).decode()
    assert 'jodest_decisions_total{decision="H0",detector="a"} 2' in text
    assert 'jodest_decisions_total{decision="H0",detector="(other)"} 2' in text


@pytest.mark.parametrize(("sent", "kept"), [("trace-1.a_b", True), ("two words", False), ("x" * 65, False)])
def test_a_plain_request_id_is_kept(http, sent, kept):
    response = http.get("/absent", headers={"X-Request-ID": sent})
    assert (response.headers["x-request-id"] == sent) == kept
    assert response.json()["request_id"] == response.headers["x-request-id"]


def test_a_request_is_one_json_line_whatever_its_path(service, capsys):
    with serving(service, access_log=True) as http:
        http.get("/healthz")
        request_id = http.get('/a%0a{"level":"forged"}').headers["x-request-id"]
    (entry,) = map(json.loads, capsys.readouterr().err.splitlines())
    expected = {"request_id": request_id, "status": 404, "path": '/a\n{"level":"forged"}', "level": "info"}
    assert expected.items() <= entry.items()


def test_a_fault_of_ours_is_logged_under_the_request_id_and_not_shown(http, monkeypatch, capsys):
    monkeypatch.setattr(Decider, "answer", lambda *_, **__: {}["inner secret"])
    monkeypatch.setattr(logging.getLogger("jodest"), "handlers", [logs.JsonHandler()])
    response = http.post(DETECT, json={"values": STEP})
    assert "secret" not in problem(response, 500, "internal")
    entry = json.loads(wait_until(lambda: capsys.readouterr().err).splitlines()[0])
    assert entry["request_id"] == response.headers["x-request-id"]
    assert "inner secret" in entry["exception"]
