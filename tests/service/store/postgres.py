"""A PostgreSQL server of the test's own, on loopback."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest

from tests.support.server import free_port

PASSWORD = "p@ss/w:rd#1"  # Would need escaping in a URL.


def unprivileged(folder):
    """Hands `folder` to a user that servers agree to run as, and returns Popen's options for that user."""
    if os.geteuid() != 0:
        return {}
    shutil.chown(folder, "nobody")
    return {"user": "nobody", "group": "nogroup", "extra_groups": []}


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder, self.port = programs, folder, free_port()
        self._as_user = unprivileged(folder)
        (folder / "password").write_text(PASSWORD)
        self._run("initdb", "-D", "data", "-U", "jodest", "--pwfile", "password", "-A", "scram-sha-256", "-N")

    def _run(self, program, *arguments):
        environment = {"PGPASSWORD": PASSWORD, "LC_ALL": "C.UTF-8"}
        command = [self._programs / program, *arguments]
        done = subprocess.run(
            command, cwd=self._folder, env=environment, capture_output=True, text=True, **self._as_user
        )
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -c fsync=off"
        self._run("pg_ctl", "start", "-D", "data", "-l", "log", "-t", "300", "-o", options)

    def stop(self):
        """As a crash would: with no checkpoint, and no goodbye to the clients."""
        if (self._folder / "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def new_database(self):
        """Its URL. The password is left to PGPASSWORD, as in docker-compose.yml."""
        name = f"test_{uuid.uuid4().hex}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", "jodest", name)
        return f"postgresql://jodest@127.0.0.1:{self.port}/{name}"


@contextlib.contextmanager
def running_postgres():
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        pytest.fail("This test needs PostgreSQL's server programs: apt-get install postgresql")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(initdb).resolve().parent, Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
