import json
import os
import re
import signal
import socket
import subprocess

import httpx
import pytest
from typer.testing import CliRunner

from jodest.api import server
from jodest.cli import app
from jodest.core import InvalidInputError
from tests.api.stage import NPY, STEP, client, metric, npy, partial_request, reply_on
from tests.support.server import JODEST, PATIENCE_S, clean_environment, live_server, wait_until

DETECT = "/v1/detectors/mean-shift/detect"
OPTIONS = {
    "host": "localhost",
    "port": 9001,
    "data_dir": "folder",
    "workers": 3,
    "root_path": "/prefix",
    "allow_no_keys": True,
    "log_level": "error",
    "access_log": False,
}


def invoke(*arguments, **variables):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", dict(os.environ) | variables)
        return CliRunner().invoke(app, ["serve", *arguments], catch_exceptions=False)


@pytest.fixture
def served(monkeypatch):
    settings = []
    monkeypatch.setattr(server, "serve", settings.append)
    return settings


def refuses(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def test_every_option_is_also_a_variable(served):
    flags = "--host localhost --port 9001 --data-dir folder --workers 3 --root-path /prefix --log-level error"
    invoke(*flags.split(), "--allow-no-keys", "--no-access-log")
    invoke(**{f"JODEST_{name.upper()}": str(value) for name, value in OPTIONS.items()})
    assert [settings.model_dump(mode="json", include=set(OPTIONS)) for settings in served] == [OPTIONS] * 2
    assert {
        name.lower() for name in re.findall(r"\(JODEST_(\w+)\)", invoke("--help").output)
    } == OPTIONS.keys()


def test_an_option_beats_its_variable(served):
    invoke("--port", "9002", JODEST_PORT="9001")
    assert served[0].port == 9002


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("JODEST_PORT", "70000"),
        ("JODEST_WORKERS", "0"),
        ("JODEST_ROOT_PATH", "/a b"),
        ("JODEST_ROOT_PATH", "/v1"),
        ("JODEST_LOG_LEVEL", "loud"),
        ("JODEST_API_KEYS", " , "),
        ("JODEST_READ_ONLY_API_KEYS", "secret one"),
    ],
)
def test_a_bad_setting_is_named_and_a_secret_is_not(served, variable, value):
    with pytest.raises(InvalidInputError, match=variable) as raised:
        invoke(**{variable: value})
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("host", "variables", "reaches_bind"),
    [
        ("0.0.0.0", {}, False),
        ("0", {}, False),
        ("127.0.0.1", {}, True),
        ("0.0.0.0", {"JODEST_ALLOW_NO_KEYS": "true"}, True),
        ("0.0.0.0", {"JODEST_API_KEYS": "key"}, True),
    ],
)
def test_listening_beyond_loopback_needs_a_key_or_the_flag(monkeypatch, host, variables, reaches_bind):
    def bind(*_):
        raise OSError(0, "reached bind")

    monkeypatch.setattr(socket.socket, "bind", bind)
    with pytest.raises(InvalidInputError, match="reached bind" if reaches_bind else "--allow-no-keys"):
        invoke("--host", host, "--port", "0", **variables)


def test_a_busy_port_is_explained():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(InvalidInputError, match="another --port"),
    ):
        invoke("--port", str(taken.getsockname()[1]))


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.acceptance)])
def test_an_unusable_data_folder_stops_the_server_with_a_plain_message(tmp_path, workers):
    (file := tmp_path / "file").touch()
    command = [*JODEST, "serve", "--port", "0", "--data-dir", str(file), "--workers", str(workers)]
    done = subprocess.run(
        command, env=clean_environment(), capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert done.returncode == 3
    assert re.search(f"Cannot start.*{re.escape(str(file))}", done.stderr)
    assert "Traceback" not in done.stderr


def test_shutdown_finishes_the_request_in_flight_and_every_log_line_is_json(tmp_path):
    body = npy(STEP)
    with live_server(tmp_path) as live, client(live.url) as http:
        with partial_request(live.url, DETECT, NPY | {"Content-Length": len(body)}, body[:100]) as connection:
            wait_until(lambda: metric(http, "jodest_buffered_bytes"))
            live.process.terminate()
            wait_until(lambda: refuses(live.port))
            connection.sendall(body[100:])
            assert reply_on(connection).json()["estimate"]["tau"] == 85
        assert live.process.wait(PATIENCE_S) == 0
        entries = [json.loads(line) for line in live.log().splitlines()]
    assert {entry["level"] for entry in entries} == {"info"}
    assert any(live.url in entry["message"] for entry in entries)


@pytest.mark.acceptance
def test_a_stop_during_start_up_is_clean(tmp_path):
    with live_server(tmp_path, wait=False) as live:
        live.wait_ready("/healthz")
        assert live.stop() == 0
        assert "Traceback" not in live.log()


@pytest.mark.acceptance
def test_workers_sum_their_metrics_and_end_with_their_supervisor(tmp_path):
    def worker_that_detected():
        response = httpx.post(live.url + DETECT, json={"values": STEP}, trust_env=False, verify=False)
        return response.raise_for_status().headers["x-request-id"].partition("-")[0]

    with (
        live_server(tmp_path, "--workers", "2", env={"TMPDIR": str(tmp_path)}) as live,
        client(live.url) as http,
    ):
        wait_until(lambda: live.log().count("Ready.") == 2)
        workers = []
        wait_until(lambda: workers.append(worker_that_detected()) or len(set(workers)) == 2, every=0)
        series = 'jodest_decisions_total{decision="H1r",detector="mean-shift"}'
        wait_until(lambda: metric(http, series) == len(workers), seconds=30)
        live.process.send_signal(signal.SIGKILL)
        wait_until(lambda: refuses(live.port))
