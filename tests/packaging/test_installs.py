"""Each distribution, alone in an empty environment outside the checkout, does its main job."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import numpy as np
import pytest

from tests.docs.pages import ROOT
from tests.support.server import clean_environment, live_server

pytestmark = pytest.mark.acceptance

FOLDERS = {"service": ".", "client": "clients/python"}
SOURCES = ["wheel", "git"]

USE_THE_CLIENT = """
import importlib.util, sys
from jodest_client import Client

assert not any(map(importlib.util.find_spec, ["jodest", "numba", "scipy", "pandas"]))
with Client(sys.argv[1]) as client:
    frame = client.simulate("paper-2x2", seed=1).data
    print(client.detect("paper-2x2", frame).detected)
    print(client.detect("mean-shift", [1] * 20 + [2] * 30).estimate.tau)
"""

USE_THE_LIBRARY = """
import importlib.util, json, sys
import jodest

assert not any(map(importlib.util.find_spec, ["matplotlib", "pandas", "pyarrow"]))
result = jodest.detect("series", "step.csv", column="sales", max_detections=10)
radar = jodest.Detector(json.load(open(sys.argv[1]))).calibrate(alpha=0.1, trials=200, max_cost=10**2, seed=1)
frames = radar.simulate(seed=1, count=2).data
radar.save("quay.jodest")
assert jodest.load("quay.jodest").detect_batch(frames) == [radar.detect(frame) for frame in frames]
assert not {"fastapi", "sqlalchemy"} & set(sys.modules)
print(result.detections[0].estimate.tau)
"""


def run(*command, cwd):
    environment = clean_environment(
        PYTHONPATH="", JODEST_DATA_DIR=str(cwd / "data"), JODEST_CALIBRATION_NICENESS="0"
    )
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, so that no stale build output can get in."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = (
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    )
    for step in ("init", "add .", "commit -m Snapshot"):
        run(*git, *step.split(), cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheels(repository, tmp_path_factory):
    """Each is built from its source archive, which checks that too."""
    built = {}
    for name, folder in FOLDERS.items():
        out = tmp_path_factory.mktemp(name)
        run(sys.executable, "-m", "build", "--outdir", out, repository / folder, cwd=out)
        (built[name],) = out.glob("*.whl")
    return built


@pytest.fixture(params=SOURCES)
def install(request, repository, tmp_path):
    """Installs a distribution, and returns its environment's `bin` folder."""

    def install(name):
        if request.param == "wheel":
            source = request.getfixturevalue("wheels")[name]
        else:
            source = f"git+{repository.as_uri()}" + (
                f"#subdirectory={FOLDERS[name]}" if name == "client" else ""
            )
        run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
        pip = (sys.executable, "-m", "pip", "--python", "env/bin/python")
        run(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source, cwd=tmp_path)
        return tmp_path / "env/bin"

    yield install
    shutil.rmtree(tmp_path / "env", ignore_errors=True)


@pytest.mark.parametrize(("name", "source"), [("service", "service"), ("client", "clients/python/src")])
def test_a_wheel_holds_every_file_of_its_package_and_no_other(wheels, repository, name, source):
    with zipfile.ZipFile(wheels[name]) as wheel:
        names = wheel.namelist()
    packed = {name for name in names if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", cwd=repository / source).splitlines())
    assert any(Path(name).name == "LICENSE" for name in names)


def test_the_library_the_command_and_the_server_work(install, tmp_path):
    jodest = install("service") / "jodest"
    with (
        live_server(tmp_path / "data", command=[jodest], env={"PYTHONPATH": ""}) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=60) as http,
    ):
        frame = http.post("/v1/detectors/paper-2x2/simulate", json={"seed": 1}).json()["data"]
        assert http.post("/v1/detectors/paper-2x2/detect", json=frame).json()["decision"] != "H0"
        for page in ("/", "/console/app.js", "/console/style.css", "/docs"):
            assert http.get(page).status_code == 200

    definition = ROOT / "examples/harbour.json"
    run(jodest, "calibrate", definition, "--alpha", "0.1", "--trials", "200", cwd=tmp_path)
    np.savetxt(tmp_path / "step.csv", [1] * 20 + [2] * 30, header="sales", comments="")
    assert run(jodest.with_name("python"), "-c", USE_THE_LIBRARY, definition, cwd=tmp_path).split() == ["20"]
    assert json.loads(run(jodest, "detect", "mean-shift", "step.csv", cwd=tmp_path))["estimate"]["tau"] == 20


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with live_server(tmp_path_factory.mktemp("data")) as server:
        yield server


def test_the_client_detects_without_the_service_package(install, server, tmp_path):
    python = install("client") / "python"
    assert run(python, "-W", "error", "-c", USE_THE_CLIENT, server.url, cwd=tmp_path).split() == [
        "True",
        "20",
    ]
