"""Loads the detectors when the service starts, and decides how long that may hold it up."""

import contextlib
import os
import threading
import time
from multiprocessing.connection import Connection

from jodest import builtin
from jodest.calibration.executors import Subprocess
from jodest.service.cache import DetectorCache

STORED_GRACE_S = 3.0
"""How long start-up waits for the stored detectors, not counting the time in which kernels compile."""
_POLL_S = 0.01
_COMPILATION = "numba:compile"


def load_builtins(cache: DetectorCache, stop: threading.Event) -> None:
    """Waits for them all.

    A process compiles one kernel at a time. So if the radars' kernels turn out not to be cached, a second
    process meanwhile compiles into the cache the one that they need last, and then the other detectors'.
    """
    from numba.core import event

    builtin.import_models()
    radars = [name for name, each in builtin.DEFINITIONS.items() if each["model"]["kind"] == "mimo_radar"]
    others = [name for name in builtin.DEFINITIONS if name not in radars]
    with contextlib.ExitStack() as stack:
        compilations, compiler = stack.enter_context(event.install_recorder(_COMPILATION)), None
        cache.refresh_all(radars)
        while cache.loading() and not stop.wait(_POLL_S):
            if compilations.buffer and compiler is None and others and (os.cpu_count() or 1) > 1:
                compiler = Subprocess(_compile, "jodest-compiler", niceness=0)
                stack.callback(compiler.stop)
                compiler.pipe.send(others)
        # Its pipe also becomes readable if it fails, and this process then compiles what is missing.
        while compiler and not (compiler.pipe.poll(_POLL_S) or stop.is_set()):
            pass
    cache.refresh_all(others)
    while cache.loading() and not stop.wait(_POLL_S):
        pass


def _compile(pipe: Connection) -> None:
    builtin.compile_tone_screen()
    for name in pipe.recv():
        builtin.bundled(name).definition.build(warm=True)
    pipe.send(None)


def load_stored(cache: DetectorCache, stop: threading.Event) -> None:
    """Waits only briefly. Compiling is bounded and serves every detector of a kind, so it does not count."""
    from numba.core import event

    with event.install_recorder(_COMPILATION) as compilations:
        cache.refresh_all()
        waited, before = 0.0, time.monotonic()
        while cache.loading() and waited < STORED_GRACE_S and not stop.wait(_POLL_S):
            is_compiling = sum(1 if each.is_start else -1 for _, each in compilations.buffer) > 0
            now = time.monotonic()
            waited, before = waited + (0 if is_compiling else now - before), now
