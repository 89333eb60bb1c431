"""Runs `jodest serve` in a process of its own, on loopback, for tests and benchmarks."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

JODEST = (sys.executable, "-c", "from jodest.cli import main; main()")
PATIENCE_S = 300


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=PATIENCE_S, every=0.05):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition.__qualname__} was still false after {seconds} s")
        time.sleep(every)
    return value


def clean_environment(**extra):
    """This process's environment without the developer's own JODEST_* settings."""
    return {key: value for key, value in os.environ.items() if not key.startswith("JODEST_")} | extra


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    log_file: Path

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def log(self):
        """All that the server has printed so far."""
        return self.log_file.read_text(encoding="utf-8")

    def memory_bytes(self, field="VmRSS"):
        """Resident now, or with "VmHWM" at its peak. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status").read_text(encoding="utf-8")
        return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024

    def total_memory_bytes(self):
        """Resident now, in the server and every process that it has started."""
        total, server = 0, psutil.Process(self.process.pid)
        for process in (server, *server.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total

    def wait_ready(self, path="/readyz"):
        def answers():
            if self.process.poll() is not None:
                raise RuntimeError(f"The server exited with {self.process.returncode}:\n{self.log()}")
            with contextlib.suppress(httpx.TransportError):
                return http.get(path).is_success
            return False

        with httpx.Client(base_url=self.url, trust_env=False, verify=False) as http:
            wait_until(answers)

    def stop(self):
        """Asks for a graceful shutdown, and returns the exit status."""
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def kill(self):
        """Ends the server and its workers as a power cut would."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


@contextlib.contextmanager
def live_server(data_dir, *options, env=None, port=None, wait=True, command=None):
    """A ready server. `options` follow `jodest serve`, and `command` replaces `jodest`."""
    port = port or free_port()
    arguments = [*(command or JODEST), "serve", "--port", str(port), "--data-dir", str(data_dir), *options]
    with tempfile.NamedTemporaryFile("ab", suffix=".log") as output:
        process = subprocess.Popen(
            arguments,
            env=clean_environment(**(env or {})),
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        server = Server(process, port, Path(output.name))
        try:
            if wait:
                server.wait_ready()
            yield server
        finally:
            try:
                server.stop()
            finally:
                server.kill()
