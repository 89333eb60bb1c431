"""Memory and time under bounded load on loopback."""

import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from jodest.api.reader import BASE_BYTES
from jodest.radar.builtin import paper_scene
from tests.api.stage import calibrated, client, npy, simulated
from tests.support.heavy import HEAVY
from tests.support.server import JODEST, live_server
from tests.support.wire import Wire

pytestmark = [pytest.mark.acceptance, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

DETECT = "/v1/detectors/paper-2x2/detect"
MEGABYTE = 10**6


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    # A fixed threshold keeps glibc from holding freed blocks, which would hide the next request's peak.
    variables = {"JODEST_CALIBRATION_WORKERS": "0", "MALLOC_MMAP_THRESHOLD_": "131072"}
    with live_server(tmp_path_factory.mktemp("endurance"), env=variables) as live:
        yield live


def cpu_seconds(server):
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def cost(server, path, body, repeats):
    """The least CPU time of one request, which other load barely moves, and the memory at its peak."""
    with Wire(server.port, path, body) as wire:
        wire.post()
        Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")  # Resets the peak.
        idle, seconds = server.memory_bytes(), []
        for _ in range(5):
            before = cpu_seconds(server)
            wire.times(repeats)
            seconds.append((cpu_seconds(server) - before) / repeats)
    return min(seconds), server.memory_bytes("VmHWM") - idle


def test_memory_is_flat_over_100_000_requests(tmp_path):
    with live_server(tmp_path) as server, client(server.url) as http:
        frame = simulated(http, "paper-2x2")
        with (
            Wire(server.port, DETECT, npy(frame)) as good,
            Wire(server.port, DETECT, npy(frame * np.nan)) as bad,
            Wire(server.port, f"{DETECT}-batch", npy([frame] * 2)) as batch,
        ):
            resident = []
            for _ in range(22):
                for _ in range(250):
                    good.times(18)
                    bad.post(422)
                    batch.post()
                resident.append(server.memory_bytes())
    growth = statistics.median(resident[-3:]) - statistics.median(resident[1:4])
    print(f"{resident[1] / MEGABYTE:.1f} MB after 10,000, {resident[-1] / MEGABYTE:.1f} MB after 110,000")
    assert growth < 2 * MEGABYTE  # The smallest object, kept for each request, would come to more.


def test_ten_times_the_batch_costs_in_proportion(server):
    with client(server.url) as http:
        frames = simulated(http, "paper-2x2", count=1000)
    usual_s, usual_bytes = cost(server, f"{DETECT}-batch", npy(frames), 3)
    large_s, large_bytes = cost(server, f"{DETECT}-batch", npy(np.tile(frames, (10, 1, 1))), 1)
    print(f"time × {large_s / usual_s:.1f}; {usual_bytes / MEGABYTE:.0f} → {large_bytes / MEGABYTE:.0f} MB")
    assert large_s < 20 * usual_s
    assert large_bytes < 2 * 10 * frames.nbytes  # So the body is held once, and never copied whole.


def test_ten_times_the_frame_costs_in_proportion(server):
    costs = []
    with client(server.url) as http:
        for samples in (500, 5000):
            model = paper_scene(2)["model"] | {"frame_samples": samples}
            http.put("/v1/detectors/long", json={"model": model}).raise_for_status()
            calibrated(http, "long")
            costs.append(cost(server, "/v1/detectors/long/detect", npy(simulated(http, "long")), 100))
    (usual_s, _), (large_s, large_bytes) = costs
    print(f"time × {large_s / usual_s:.1f}; {large_bytes / MEGABYTE:.1f} MB")
    assert large_s < 10 * usual_s
    assert large_bytes < 10 * MEGABYTE


def test_ten_times_a_long_series_costs_in_proportion(server):
    values = np.random.default_rng(0).normal(size=10**7)
    usual_s, usual_bytes = cost(server, "/v1/detectors/mean-shift/detect", npy(values[: 10**6]), 3)
    large_s, large_bytes = cost(server, "/v1/detectors/mean-shift/detect", npy(values), 1)
    print(f"time × {large_s / usual_s:.1f}; {usual_bytes / MEGABYTE:.0f} → {large_bytes / MEGABYTE:.0f} MB")
    assert large_s < 20 * usual_s
    assert large_bytes < 5 * values.nbytes


def test_under_a_real_memory_cap_heavy_requests_together_get_an_answer_or_a_refusal(tmp_path):
    cap = 1500 * 2**20
    heavy = ["a gzip of 30 million int8 values", "a bzip2 of 500 MB as raw samples", "simulate of 2²⁴ values"]
    requests = [HEAVY[name]() for name in heavy] * 2
    with (
        live_server(tmp_path, command=["prlimit", f"--data={cap}", *JODEST]) as server,
        client(server.url) as http,
        ThreadPoolExecutor(len(requests)) as senders,
    ):
        budget = http.get("/v1/limits").json()["max_memory_bytes"]
        frame, resting, peak = npy(simulated(http, "paper-2x2")), server.total_memory_bytes(), 0
        sent = [
            senders.submit(lambda request: http.request(**request).status_code, each) for each in requests
        ]
        with Wire(server.port, DETECT, frame) as wire:
            while not all(each.done() for each in sent):
                wire.post()
                peak = max(peak, server.total_memory_bytes())
                time.sleep(0.05)
        statuses = [each.result() for each in sent]
        print(
            f"{statuses}; {(peak - resting) / MEGABYTE:.0f} MB more, of a budget of {budget / MEGABYTE:.0f}"
        )
        assert budget == cap // 2
        assert set(statuses) <= {200, 413, 422, 503}
        assert 200 in statuses
        assert peak - resting < budget + BASE_BYTES
        assert "out of memory" not in server.log()
