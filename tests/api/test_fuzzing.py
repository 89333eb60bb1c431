"""schemathesis over the stored specification, against a server of its own."""

import re
import subprocess
import sys

import pytest

from openapi.generate import FILE
from tests.api.stage import SMALL_RADAR, client
from tests.support.server import live_server

# Not those that expect every request that fits the schema to succeed: a frame must also fit its detector.
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "unsupported_method",
]


@pytest.mark.acceptance
def test_schemathesis_finds_no_500_and_no_undocumented_reply(tmp_path):
    with live_server(
        tmp_path / "data", env={"JODEST_MAX_QUEUED_JOBS": "2", "JODEST_CALIBRATION_WORKERS": "1"}
    ) as server:
        with client(server.url) as http:
            http.put("/v1/detectors/my-radar", json=SMALL_RADAR).raise_for_status()
        command = [sys.executable, "-m", "schemathesis.cli", "run", str(FILE), "--url", server.url]
        options = f"--checks {','.join(CHECKS)} --seed 1 --max-examples 30 --request-timeout 300 --no-color"
        options += " --suppress-health-check all --generation-database none"
        done = subprocess.run(
            [*command, *options.split()], cwd=tmp_path, capture_output=True, text=True, timeout=3000
        )
        print(done.stdout[-6000:])
        assert done.returncode == 0, done.stdout[-20_000:] + done.stderr
        assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 1000
        assert '"exception"' not in server.log()
