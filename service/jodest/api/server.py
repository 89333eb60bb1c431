"""Listens, and runs the application in one process or several."""

import contextlib
import errno
import gc
import ipaddress
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import uvicorn
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from jodest.api import logs
from jodest.api.settings import ServerSettings
from jodest.core import InvalidInputError, JodestError

# Longer than the usual gateway's 60 s, so that the gateway closes an idle connection and never writes to one
# that we have just closed.
KEEP_ALIVE_S = 75
_WORKER_SILENCE_S = 60
_START_UP_GC_THRESHOLD = 50_000
# A request gives up the GIL tens of times, and waits this long each time behind a thread that runs Python.
_SWITCH_INTERVAL_S = 0.0005

_logger = logging.getLogger(__name__)


def serve(settings: ServerSettings) -> None:
    """Returns after a graceful shutdown."""
    with _listen(settings) as listener:
        logs.configure(settings.log_level)
        host, port = listener.getsockname()[:2]
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}{settings.root_path}/"
        _logger.info("Loading the detectors; the data folder is %s", settings.data_dir)
        config = uvicorn.Config(
            partial(_application, settings, url),
            factory=True,
            workers=settings.workers,
            lifespan="on",
            http="jodest.api.protocol:Protocol",
            ws="none",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_S,
            timeout_graceful_shutdown=settings.shutdown_timeout_s,
            timeout_worker_healthcheck=_WORKER_SILENCE_S,
        )
        if settings.workers > 1:
            _supervise(config, listener)
            return
        # uvicorn raises the signal again once it has shut down, and an asked-for stop is a success.
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda *_: sys.exit(0))
        uvicorn.Server(config).run([listener])


def _listen(settings: ServerSettings) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host.strip("[]"), settings.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InvalidInputError(f"{settings.host!r} is not an address. Try --host 127.0.0.1.") from None
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    has_keys = settings.api_keys or settings.read_only_api_keys
    if not (ipaddress.ip_address(address[0]).is_loopback or has_keys or settings.allow_no_keys):
        raise InvalidInputError(
            f"Anyone who can reach {settings.host} could use and change this service, as it has no API keys. "
            "Set JODEST_API_KEYS, or pass --allow-no-keys if something in front of it checks callers."
        )
    listener = socket.socket(family, kind, protocol)
    try:
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
    except OSError as error:
        listener.close()
        fix = "Choose another --host." if error.errno == errno.EADDRNOTAVAIL else "Choose another --port."
        raise InvalidInputError(
            f"Cannot listen on {settings.host}, port {settings.port}: {error.strerror}. {fix}"
        ) from None
    return listener


def _supervise(config: uvicorn.Config, listener: socket.socket) -> None:
    try:
        folder = tempfile.TemporaryDirectory(prefix="jodest-metrics-")
    except OSError:
        raise InvalidInputError("Several workers need a writable temporary folder. Set TMPDIR.") from None
    with folder:
        # prometheus-client reads this when a worker imports it, and then keeps its counts there.
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder.name
        supervisor = Multiprocess(config, [listener])
        supervisor.run()
    if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
        sys.exit(STARTUP_FAILURE)


@contextlib.contextmanager
def _or_exit() -> Iterator[None]:
    """Ends the process, from any thread, where it cannot start. It has served nothing yet."""
    try:
        yield
    except Exception as error:
        _logger.critical("Cannot start. %s", error, exc_info=not isinstance(error, JodestError))
        os._exit(STARTUP_FAILURE)


def _application(settings: ServerSettings, url: str) -> Any:
    # Start-up makes many objects and little garbage, so collections would only delay it.
    usual_thresholds = gc.get_threshold()
    gc.set_threshold(_START_UP_GC_THRESHOLD)

    # Imported here, as a supervisor of workers needs none of it.
    from jodest.api.app import create_app
    from jodest.api.dependencies import Runtime

    def start() -> None:
        with _or_exit():
            runtime.service.start()
        if runtime.service.ready:
            # What is loaded by now lives for ever, and a collection that scanned it would stall a request.
            gc.freeze()
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            gc.set_threshold(*usual_thresholds)
            _logger.info("Ready. The console is at %s and the API reference at %sdocs", url, url)

    logs.configure(settings.log_level)
    threading.Thread(target=_stop_with_supervisor, daemon=True).start()
    with _or_exit():
        runtime = Runtime(settings)
        return create_app(runtime, start)


def _stop_with_supervisor() -> None:
    """Workers whose supervisor was killed would hold the port for ever."""
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        signal.raise_signal(signal.SIGTERM)
