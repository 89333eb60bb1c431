"""Gives a page what its reader has: an empty folder, the commands on PATH, and a running service."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.docs.pages import ROOT
from tests.support.server import PATIENCE_S, clean_environment


def follow(page, folder, address, data_dir):
    """What went wrong on `page`, or None."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / ".venv").symlink_to(sys.prefix)
    environment = clean_environment(
        JODEST_URL=f"http://{address}",
        JODEST_DATA_DIR=str(data_dir),
        PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        PYTHONPATH=str(ROOT),
        JODEST_CALIBRATION_NICENESS="0",
        NO_PROXY="127.0.0.1",
        COLUMNS="110",
    )
    command = [sys.executable, "-W", "error", "-m", "tests.docs.runner", page, address]
    with tempfile.TemporaryFile("w+") as log:
        runner = subprocess.Popen(command, cwd=folder, env=environment, stderr=log, start_new_session=True)
        try:
            status = runner.wait(2 * PATIENCE_S)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(runner.pid, signal.SIGKILL)
            runner.wait()
        log.seek(0)
        return log.read() or f"The runner exited with {status}." if status else None
