"""Real servers: a new model through every route, several workers, and `kill -9`."""

import contextlib

import httpx
import pytest

from tests.docs.pages import blocks
from tests.service.stage import LONG, PLUGIN, ROOT, calibrated, has_ended, toy, workers
from tests.support.server import live_server, wait_until

pytestmark = pytest.mark.acceptance

BRISK = {"JODEST_CALIBRATION_NICENESS": "0", "JODEST_CALIBRATION_WORKERS": "1", "JODEST_JOB_LEASE_S": "2"}


@contextlib.contextmanager
def serving(folder, *options, env):
    with (
        live_server(folder, *options, env=BRISK | env) as server,
        httpx.Client(base_url=f"{server.url}/v1", timeout=300, trust_env=False) as http,
    ):
        yield server, http


def outcome(http, job):
    wait_until(lambda: http.get(f"calibrations/{job['id']}").json()["status"] not in ("queued", "running"))
    return http.get(f"calibrations/{job['id']}").json()


def test_the_manuals_example_gets_all_three_rules_and_the_routes(tmp_path):
    files = {block.argument: block.text for block in blocks(ROOT / "docs/adding-a-model.md")}
    assert len(files["pulse.py"].splitlines()) < 80
    (tmp_path / "pulse.py").write_text(files["pulse.py"], encoding="utf-8")

    with serving(tmp_path, env={"JODEST_PLUGINS": str(tmp_path / "pulse.py")}) as (server, http):
        assert "PulseSpec" in http.get(f"{server.url}/openapi.json").json()["components"]["schemas"]
        as_json = {"Content-Type": "application/json"}
        assert http.put("detectors/blip", content=files["blip.json"], headers=as_json).status_code == 201

        def decisions(hypothesis):
            asked = {"hypothesis": hypothesis, "seed": 5, "count": 4000}
            data = http.post("detectors/blip/simulate", json=asked).json()["data"]
            results = http.post("detectors/blip/detect-batch", json=data).json()["results"]
            return [result["decision"] for result in results]

        for rule, point in {"two_step": {"beta": 0.08}, "single_step": {"beta": 0.08}, "glrt": {}}.items():
            # Enough trials for workers to be started, which must find the plug-in too.
            asked = {"rule": rule, "alpha": 0.05, "trials": 40_000, **point}
            job = outcome(http, http.post("detectors/blip/calibrations", json=asked).json())
            assert job["status"] == "succeeded", job["error"]
            absent, present = decisions("H0"), decisions("H1")
            assert 1 - absent.count("H0") / 4000 == pytest.approx(0.05, abs=4 * 0.0036)
            assert ("H1u" in present) == (rule == "two_step")
            if point:
                assert present.count("H1r") / 4000 == pytest.approx(0.92, abs=4 * 0.0045)


def test_after_kill_9_a_job_finishes_by_itself_with_the_same_thresholds(tmp_path, gate, service):
    with serving(tmp_path, env=PLUGIN) as (server, http):
        http.put("detectors/a", json=toy(gate).document())
        job = http.post("detectors/a/calibrations", json=LONG).json()
        wait_until(lambda: http.get(f"calibrations/{job['id']}").json()["progress"] > 0)
        server.process.kill()  # The server alone: what it started must end without being told.
        wait_until(lambda: all(map(has_ended, workers(gate))))
    (gate / "open").touch()

    with serving(tmp_path, env=PLUGIN) as (_, http):
        job = outcome(http, job)
        assert http.get("detectors/a").json()["calibration_id"] == job["id"]
    service.put("a", toy(gate))
    assert job["result"] == calibrated(service, **LONG).result.model_dump(mode="json")


def test_workers_run_a_job_once_and_all_come_to_use_it(tmp_path, gate):
    (gate / "open").touch()
    with serving(tmp_path, "--workers", "2", env=PLUGIN | {"JODEST_JOB_LEASE_S": "60"}) as (server, http):
        wait_until(lambda: server.log().count("Ready.") == 2)
        http.headers["Connection"] = "close"  # So that requests spread over the workers.
        http.put("detectors/a", json=toy(gate).document())
        job = outcome(http, http.post("detectors/a/calibrations", json=LONG).json())
        replies = [http.post("detectors/a/detect", json={"values": [0] * 8}) for _ in range(100)]
        assert {reply.json().get("calibration_id") for reply in replies} == {job["id"]}
        assert server.log().count(f"Calibration {job['id']} of 'a' started") == len(workers(gate)) == 1
