"""Serves the application on loopback from a thread, and holds every reply to the specification."""

import contextlib
import functools
import io
import json
import re
import socket
import threading
from http.client import HTTPResponse

import httpx
import numpy as np
import uvicorn

from jodest.api import schemas
from jodest.api.app import create_api, create_app
from jodest.api.dependencies import Runtime
from jodest.api.operations import stored_examples
from jodest.api.protocol import Protocol
from jodest.api.settings import ServerSettings
from tests.support.server import PATIENCE_S, wait_until

NPY = {"Content-Type": "application/x-npy"}
JSON = {"Content-Type": "application/json"}
STEP = (np.random.default_rng(1).normal(size=200) + 5 * (np.arange(200) >= 85)).tolist()
SMALL_RADAR = stored_examples("requests")["put_detector"]["application/json"]["radar"]["value"]
QUICK_CALIBRATION = {"alpha": 0.05, "trials": 400, "reliable_fraction": 0.5, "seed": 1}


def npy(values, **options):
    file = io.BytesIO()
    np.save(file, values, **options)
    return file.getvalue()


def simulated(http, name, **request):
    response = http.post(f"/v1/detectors/{name}/simulate?format=npy", json={"seed": 1, **request})
    return np.load(io.BytesIO(response.raise_for_status().content))


def problem(response, status, code):
    """The detail of a problem that must be of this kind."""
    assert (response.status_code, response.json().get("code")) == (status, code), response.text
    return response.json()["detail"]


def finished(http, job):
    def has_finished():
        latest = http.get(f"/v1/calibrations/{job['id']}").json()
        return latest["status"] not in ("queued", "running") and latest

    return wait_until(has_finished, every=0.02)


def calibrated(http, name, **changes):
    response = http.post(f"/v1/detectors/{name}/calibrations", json=QUICK_CALIBRATION | changes)
    job = finished(http, response.raise_for_status().json())
    assert job["status"] == "succeeded", job
    return job


def metric(http, series):
    found = re.search(rf"^{re.escape(series)} (\S+)$", http.get("/metrics").text, re.MULTILINE)
    return float(found[1]) if found else 0


@functools.cache
def specification():
    return create_api().openapi()


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


def _hold_to_specification(response):
    response.read()
    request, media = response.request, response.headers.get("content-type")
    assert response.headers["x-request-id"]
    if response.is_error and request.method != "HEAD":
        assert media == "application/problem+json"
        assert len(response.content) < 5000
        assert schemas.Problem.model_validate_json(response.content).status == response.status_code
    for path, methods in specification()["paths"].items():
        operation = methods.get(request.method.lower())
        if (
            operation
            and response.status_code != 500
            and re.fullmatch(re.sub("{.*?}", "[^/]+", path), request.url.path)
        ):
            documented = operation["responses"][str(response.status_code)]
            if media == "application/json":
                schema = documented["content"][media]["schema"]["$ref"].rpartition("/")[2]
                getattr(schemas, schema).model_validate(
                    json.loads(response.content, parse_constant=_refuse_constant)
                )


def client(url, **options):
    hooks = {"response": [_hold_to_specification]}
    return httpx.Client(
        base_url=url, timeout=PATIENCE_S, trust_env=False, verify=False, event_hooks=hooks, **options
    )


@contextlib.contextmanager
def serving(service, **settings):
    """A client of a server with these settings, around a started service. It has `.runtime`."""
    runtime = Runtime(ServerSettings(data_dir=service.settings.data_dir, **{"access_log": False} | settings))
    own_service, runtime.service = runtime.service, service
    config = uvicorn.Config(
        create_app(runtime, start=list),
        lifespan="off",
        http=Protocol,
        ws="none",
        log_config=None,
        access_log=False,
    )
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            with client(f"http://127.0.0.1:{listener.getsockname()[1]}") as http:
                http.runtime = runtime
                yield http
        finally:
            server.should_exit = True
            thread.join()
            runtime.service = own_service
            runtime.close()


@contextlib.contextmanager
def partial_request(url, path, headers, start=b""):
    """A POST whose body the caller goes on with, through the socket."""
    lines = [f"POST {path} HTTP/1.1", "Host: test", *(f"{name}: {value}" for name, value in headers.items())]
    with socket.create_connection(("127.0.0.1", httpx.URL(url).port), PATIENCE_S) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode() + start)
        yield connection


def reply_on(connection):
    with HTTPResponse(connection) as raw:
        raw.begin()
        return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())
