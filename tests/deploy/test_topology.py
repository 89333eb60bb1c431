"""nginx, two replicas from the built wheel, PostgreSQL and Dask, as docker-compose.yml wires them."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import time

import httpx
import numpy as np
import pytest

from jodest.core import Observation
from jodest.io import Item
from jodest.radar.builtin import paper_scene
from jodest.service import load_detector
from jodest.service.settings import Settings
from tests.deploy.load import Load
from tests.deploy.topology import (
    KEY,
    READ_ONLY_KEY,
    compose_services,
    dockerfile,
    gateway,
    image_command,
    image_environment,
    install_wheel,
    process,
    program,
)
from tests.service.store.postgres import PASSWORD, running_postgres
from tests.support.server import clean_environment, free_port, live_server, wait_until

pytestmark = pytest.mark.acceptance

SITE = "/v1/detectors/site"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return install_wheel(tmp_path_factory.mktemp("image"))


@pytest.fixture(scope="module")
def container(site, tmp_path_factory):
    """The image's environment, with the wheel in place of the checkout."""
    cache = tmp_path_factory.mktemp("numba")
    local = {"PATH": os.environ["PATH"], "JODEST_HOST": "127.0.0.1", "NUMBA_CACHE_DIR": str(cache)}
    return (
        image_environment()
        | local
        | {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    )


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def replica(site, folder, env, port=None):
    name, verb = image_command()
    assert verb == "serve"
    return live_server(folder, env=env, port=port, wait=False, command=[site / "bin" / name])


def succeeded(http, job):
    def read():
        reply = http.get(f"/v1/calibrations/{job['id']}")
        return reply.is_success and reply.json()["status"] not in ("queued", "running") and reply.json()

    job = wait_until(read, every=0.2)
    assert job["status"] == "succeeded", job["error"]
    return job


def test_no_detection_is_lost_wrong_or_mixed_through_a_kill_a_restart_and_recalibration(
    site, container, stack, tmp_path
):
    services = compose_services(JODEST_READ_ONLY_API_KEYS=READ_ONLY_KEY)
    postgres = stack.enter_context(running_postgres())
    env = container | services["replica-1"]["environment"] | {"JODEST_DATABASE_URL": postgres.new_database()}
    # On a small, busy machine the lowest priority would starve.
    env |= {"JODEST_CALIBRATION_NICENESS": "0", "JODEST_CALIBRATION_WORKERS": "1"}
    replicas = [stack.enter_context(replica(site, tmp_path / "unused", env)) for _ in range(2)]
    for server in replicas:
        server.wait_ready()
    http, gateway_log = stack.enter_context(gateway(services["gateway"], [each.port for each in replicas]))
    assert http.get("/v1/detectors", headers={"Authorization": ""}).status_code == 401
    assert http.delete(SITE, headers={"Authorization": f"Bearer {READ_ONLY_KEY}"}).status_code == 403

    references = {}

    def keep_reference(job):
        """The same detector in this process, to say what each answer should be."""
        (file := tmp_path / job["id"]).write_bytes(http.get(f"{SITE}/export").content)
        references[job["id"]] = load_detector(str(file), Settings(data_dir=tmp_path / "unused"))
        assert references[job["id"]].calibration.model_dump(mode="json") == job["result"]

    def calibrate(**asked):
        return http.post(f"{SITE}/calibrations", json=asked).raise_for_status().json()

    def uses(server, job):
        """Asked by detecting, which reads no database."""
        reply = http.post(f"{server.url}{SITE}/detect", json={"iq": [[[0, 0]] * 500] * 2})
        return reply.json().get("calibration_id") == job["id"]

    http.put(SITE, json=paper_scene(2, snr_db=-15)).raise_for_status()
    keep_reference(succeeded(http, calibrate(alpha=0.3, trials=500, reliable_fraction=0.9)))
    asked = {"seed": 1, "count": 16}
    frames = np.load(io.BytesIO(http.post(f"{SITE}/simulate?format=npy", json=asked).content))

    load = Load(http, frames)
    with load.running():
        load.let_pass()
        job = calibrate(alpha=0.01, trials=15_000, reliable_fraction=0.5)
        started = f"Calibration {job['id']} of 'site' started"
        owner = wait_until(lambda: next((server for server in replicas if started in server.log()), None))
        owner.kill()
        (survivor,) = (server for server in replicas if server is not owner)
        wait_until(lambda: started in survivor.log())

        postgres.stop()
        load.let_pass()
        assert http.get("/readyz").status_code == 200
        assert http.get(f"/v1/calibrations/{job['id']}").json()["code"] == "database_unavailable"
        successor = stack.enter_context(replica(site, tmp_path / "unused", env, owner.port))
        wait_until(lambda: "Waiting for the database" in successor.log())
        load.let_pass()
        postgres.start()
        keep_reference(succeeded(http, job))
        successor.wait_ready()
        load.let_pass()

        job, asked_at = calibrate(alpha=0.01, trials=15_000, reliable_fraction=0.2), time.monotonic()
        wait_until(lambda: uses(survivor, job) and uses(successor, job))
        spread_s = time.monotonic() - asked_at
        keep_reference(succeeded(http, job))
        load.let_pass()
        assert survivor.stop() == 0
        load.let_pass()

    assert [reply for _, reply in load.replies if getattr(reply, "status_code", None) != 200] == []
    expected = {
        job_id: [
            detector.decider.answer(Item(Observation(frame))) | {"calibration_id": job_id} for frame in frames
        ]
        for job_id, detector in references.items()
    }
    assert len({tuple(result["decision"] for result in results) for results in expected.values()}) == 3
    used = set()
    for indices, reply in load.replies:
        results = reply.json().get("results") or [reply.json()]
        used.add(job_id := results[0]["calibration_id"])
        assert rounded(results) == rounded([expected[job_id][index] for index in indices])
    assert used == references.keys()

    logs = "".join(server.log() for server in (*replicas, successor)) + gateway_log.read_text()
    assert not any(secret in logs for secret in (KEY, READ_ONLY_KEY, PASSWORD))
    assert "Traceback" not in logs
    assert not (tmp_path / "unused").exists()
    print(f"{len(load.replies)} requests; a new calibration reached both replicas in {spread_s:.2f} s")


def rounded(results):
    """Close numbers compare equal, since a batch may sum in another order."""
    return json.loads(json.dumps(results), parse_float=Close)


class Close(float):
    def __eq__(self, other):
        return float(self) == pytest.approx(float(other), rel=1e-4, abs=1e-4)

    __hash__ = None


def test_the_wheel_serves_and_passes_the_images_health_check_with_no_writable_cache(
    site, container, tmp_path
):
    env = container | {"NUMBA_CACHE_DIR": os.devnull}
    where = [sys.executable, "-c", "import jodest; print(jodest.__file__)"]
    assert subprocess.check_output(where, env=clean_environment(**env), text=True).startswith(str(site))

    with replica(site, tmp_path, env) as server:
        check = json.loads(dockerfile("HEALTHCHECK")[0].partition("CMD")[2])
        check = [sys.executable, *(word.replace("8000", str(server.port)) for word in check[1:])]
        assert subprocess.run(check, capture_output=True).returncode != 0
        server.wait_ready()
        assert subprocess.run(check).returncode == 0
        series = {"values": [1] * 20 + [2] * 30}
        reply = httpx.post(f"{server.url}/v1/detectors/mean-shift/detect", json=series, trust_env=False)
        assert reply.json()["estimate"]["tau"] == 20
    assert not list(site.rglob("*.nbi"))


def test_the_dask_profile_runs_a_servers_calibration(site, container, stack, tmp_path):
    ports = {"8786": str(free_port()), "8788": str(free_port())}
    address = f"tcp://127.0.0.1:{ports['8786']}"
    services, log = compose_services(JODEST_DASK_SCHEDULER=address), tmp_path / "dask.log"
    for name in ("scheduler", "worker"):
        line = " ".join(services[name]["command"]).replace("//scheduler", "//127.0.0.1").removeprefix("nice ")
        words = re.sub(r"878[68]", lambda found: ports[found[0]], line).split()
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        env = clean_environment(**container, TMPDIR=str(tmp_path))
        stack.enter_context(process([program(words[0]), *words[1:], *loopback], log, env=env, cwd=tmp_path))

    env = container | services["replica-1"]["environment"] | {"JODEST_DATABASE_URL": ""}
    server = stack.enter_context(replica(site, tmp_path, env | {"JODEST_CALIBRATION_NICENESS": "0"}))
    server.wait_ready()
    wait_until(lambda: "Registered to" in log.read_text())
    headers = {"Authorization": f"Bearer {KEY}"}
    with httpx.Client(base_url=server.url, headers=headers, timeout=300, trust_env=False) as http:
        asked = {"alpha": 0.05, "trials": 200}
        job = succeeded(http, http.post("/v1/detectors/mean-shift/calibrations", json=asked).json())
    assert job["active"]
    assert "Receive client connection" in log.read_text()
