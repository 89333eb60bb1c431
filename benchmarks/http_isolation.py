"""The longest that /healthz and a paper-2x2 frame wait while another caller sends one heavy request."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import httpx

from benchmarks.harness import Row
from jodest.radar.builtin import paper_scene
from tests.support.heavy import HEAVY
from tests.support.server import live_server
from tests.support.wire import Wire

LIMIT_S = 0.25
_PAUSE_S = 0.02
_DETECTOR = "/v1/detectors/paper-2x2"


def _large_scene() -> dict[str, object]:
    model = paper_scene(16)["model"] | {"receivers": paper_scene(32)["model"]["receivers"]}
    return {"method": "PUT", "url": "/v1/detectors/large", "json": {"model": model}}


REQUESTS = HEAVY | {"PUT of the paper's scene with 16 × 32 antennas": _large_scene}


def _send(url: str, name: str) -> tuple[int, float]:
    """In a process of its own, so that making the body and reading the reply delay no probe."""
    request = REQUESTS[name]()
    with httpx.Client(base_url=url, timeout=600, trust_env=False) as http:
        started = time.perf_counter()
        return http.request(**request).status_code, time.perf_counter() - started


def rows() -> Iterator[Row]:
    with (
        tempfile.TemporaryDirectory() as folder,
        live_server(folder, "--no-access-log") as server,
        httpx.Client(base_url=server.url, timeout=600, trust_env=False) as http,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as sender,
    ):
        frame = http.post(f"{_DETECTOR}/simulate?format=npy", json={"seed": 1}).content
        with Wire(server.port, f"{_DETECTOR}/detect", frame) as wire:
            wire.times(20)
            for name in REQUESTS:
                sent, longest, peak = sender.submit(_send, server.url, name), 0.0, 0
                resting = server.total_memory_bytes()
                while not sent.done():
                    for probe in (wire.post, partial(http.get, "/healthz")):
                        started = time.perf_counter()
                        probe()
                        longest = max(longest, time.perf_counter() - started)
                    peak = max(peak, server.total_memory_bytes() - resting)
                    time.sleep(_PAUSE_S)
                status, seconds = sent.result()
                note = f"it got {status} in {seconds:.1f} s, and took {peak / 1e6:,.0f} MB"
                yield Row(f"The longest wait during {name}", longest, max_seconds=LIMIT_S, note=note)
