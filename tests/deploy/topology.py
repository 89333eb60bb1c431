"""The services of docker-compose.yml as processes on loopback: only addresses and paths differ."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest
import yaml

from tests.service.store.postgres import PASSWORD, unprivileged
from tests.support.server import clean_environment, free_port, wait_until

ROOT = Path(__file__).resolve().parents[2]
KEY, READ_ONLY_KEY = "full-key-of-the-test", "read-only-key-of-the-test"
SECRETS = {"JODEST_API_KEYS": KEY, "POSTGRES_PASSWORD": PASSWORD}


def program(name):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
    return found or pytest.fail(f"This test needs {name}: apt-get install {name}")


def compose_config(**variables):
    """Compose's own verdict on the file, given only these variables."""
    environment = {"PATH": os.environ["PATH"], **variables}
    with tempfile.NamedTemporaryFile() as empty:
        command = [program("docker-compose"), "--env-file", empty.name, "--profile", "dask", "config"]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def compose_services(**variables):
    done = compose_config(**SECRETS, **variables)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def dockerfile(instruction):
    """The arguments of each such instruction."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{instruction} +(.*)$", text, re.MULTILINE)


def image_environment():
    return dict(pair.split("=") for line in dockerfile("ENV") for pair in line.split())


def image_command():
    return json.loads(dockerfile("CMD")[0])


def install_wheel(folder):
    """Builds from just what the Dockerfile copies, and returns the folder that it is installed in."""
    (source := folder / "source").mkdir()
    for line in dockerfile("COPY"):
        for name in [] if line.startswith("--from") else line.split()[:-1]:
            if (ROOT / name).is_dir():
                shutil.copytree(
                    ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info")
                )
            else:
                shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, source], check=True)
    (wheel,) = folder.glob("jodest-*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", folder / "site", wheel], check=True)
    # Like a read-only root, even for the superuser: nothing can be cached beside the code.
    for cache in list((folder / "site").rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    return folder / "site"


@contextlib.contextmanager
def process(command, log, **options):
    with log.open("ab") as output:
        child = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True, **options)
    try:
        yield child
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


@contextlib.contextmanager
def gateway(service, replica_ports):
    """nginx, unprivileged, with the file, the variables and the command that compose gives it."""
    (mount,) = service["volumes"]
    template = Path(mount["source"] if isinstance(mount, dict) else mount.split(":")[0]).read_text()
    address = f"127.0.0.1:{free_port()}"
    local = {f"GATEWAY_REPLICA_{number}": f"127.0.0.1:{port}" for number, port in enumerate(replica_ports, 1)}
    local["GATEWAY_LISTEN"] = address
    assert local.keys() <= service["environment"].keys()
    variables = service["environment"] | local

    with tempfile.TemporaryDirectory() as name:
        folder, output_dir = Path(name), variables["NGINX_ENVSUBST_OUTPUT_DIR"]
        (folder / "nginx.conf").write_text(
            re.sub(r"\$\{(\w+)\}", lambda found: variables[found[1]], template)
        )
        arguments = [name if word == output_dir else word for word in service["command"][1:]]
        command, log = [program("nginx"), *arguments], folder / "log"
        with (
            process(command, log, env=clean_environment(), **unprivileged(folder)) as nginx,
            httpx.Client(base_url=f"http://{address}", timeout=300, trust_env=False) as http,
        ):

            def listens():
                assert nginx.poll() is None, log.read_text()
                with contextlib.suppress(httpx.TransportError):
                    return http.get("/.gateway/too-large").status_code == 404

            wait_until(listens)
            http.headers["Authorization"] = f"Bearer {KEY}"
            yield http, log
