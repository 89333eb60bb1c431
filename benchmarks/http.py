"""The service through HTTP on loopback, with its default settings: the access log and metrics are on."""

import contextlib
import io
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import httpx
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, best_in_turns
from benchmarks.radar_baseline import SteeringBaseline
from tests.support.server import Server, live_server, wait_until
from tests.support.wire import Wire

DETECTOR = "/v1/detectors/paper-2x2"
BASELINE_COMMAND = (sys.executable, "-m", "benchmarks.http_baseline")
BATCH = 2000


def _simulated(http: httpx.Client, **request: object) -> bytes:
    return (
        http.post(f"{DETECTOR}/simulate?format=npy", json={"seed": 1, **request}).raise_for_status().content
    )


def _start_up(folder: Path) -> Iterator[Row]:
    for work, limit_s in (("A first start, with no compiled kernels", 15), ("A later start", 5)):
        started = time.perf_counter()
        with live_server(folder / "start", env={"NUMBA_CACHE_DIR": str(folder / "kernels")}) as server:
            seconds, megabytes = time.perf_counter() - started, server.memory_bytes("VmHWM") / 1e6
        yield Row(work, seconds, max_seconds=limit_s, note=f"{megabytes:.0f} MB at the peak")


def _one_frame(server: Server, empty: Server, frame: bytes, work: str) -> Row:
    path = f"{DETECTOR}/detect"
    with Wire(server.port, path, frame) as ours, Wire(empty.port, path, frame) as theirs:
        # In turns, so that both meet the same state of the machine. The first turn warms up.
        turns = [(ours.times(200), theirs.times(200)) for _ in range(26)][1:]
    seconds, baseline = np.median(turns, axis=(0, 2))
    return Row(work, seconds, "an empty FastAPI route that reads it", baseline, 0.5, note="medians")


def _during_calibration(server: Server, http: httpx.Client, frame: bytes) -> Row:
    busy_name = "/v1/detectors/calibrating"
    http.put(busy_name, json={"model": http.get(DETECTOR).json()["model"]}).raise_for_status()
    with Wire(server.port, f"{DETECTOR}/detect", frame) as wire:
        idle = wire.times(10_000)
        request = {"alpha": 1e-3, "reliable_fraction": 0.5, "trials": 2_000_000}
        job = http.post(f"{busy_name}/calibrations", json=request).raise_for_status().headers["location"]
        wait_until(lambda: http.get(job).json()["progress"] > 0)
        busy = wire.times(20_000)
        if http.get(job).json()["status"] != "running":
            raise RuntimeError("The calibration ended before the measurement did.")
        http.delete(job)
    seconds, baseline = np.percentile(busy, 99), np.percentile(idle, 99)
    return Row(
        "One frame during a calibration",
        seconds,
        "itself when idle",
        baseline,
        1 / 3,
        note="99th percentiles",
    )


def _batches(server: Server, http: httpx.Client) -> Iterator[Row]:
    baseline = SteeringBaseline("paper-2x2")
    for hypothesis, content in (("H1", "with a target"), ("H0", "of noise")):
        body = _simulated(http, count=BATCH, hypothesis=hypothesis)
        # In one piece the baseline's outputs would leave the cache, and it would be slower.
        parts = np.split(np.load(io.BytesIO(body)), BATCH // 100)
        with Wire(server.port, f"{DETECTOR}/detect-batch", body) as wire, threadpool_limits(os.cpu_count()):
            seconds, theirs = best_in_turns(
                wire.post, lambda parts=parts: [len(baseline.score(part)) for part in parts], rounds=6
            )
        work = f"{BATCH:,} paper-2x2 frames {content}, detect-batch"
        yield Row(work, seconds, "steering matrix, batched in BLAS, all cores", theirs, 8)


def rows() -> Iterator[Row]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield from _start_up(folder)
        server = stack.enter_context(live_server(folder / "data"))
        empty = stack.enter_context(live_server(folder, command=BASELINE_COMMAND))
        http = stack.enter_context(httpx.Client(base_url=server.url, timeout=120, trust_env=False))
        frame = _simulated(http)
        yield _one_frame(server, empty, frame, "One .npy frame with a target, through HTTP")
        yield _one_frame(
            server, empty, _simulated(http, hypothesis="H0"), "One .npy frame of noise, through HTTP"
        )
        yield from _batches(server, http)
        yield _during_calibration(server, http, frame)
