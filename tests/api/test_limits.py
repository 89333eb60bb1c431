import asyncio
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from jodest.api.concurrency import QUICK_S, Timings
from jodest.api.errors import ProblemError
from jodest.detection import Decider
from tests.api.stage import JSON, NPY, STEP, metric, npy, partial_request, problem, reply_on, serving
from tests.support.server import PATIENCE_S, wait_until

DETECT = "/v1/detectors/mean-shift/detect"
SMALL = {
    "max_body_bytes": 100_000,
    "max_json_bytes": 20_000,
    "max_buffered_bytes": 150_000,
    "max_batch_items": 5,
    "max_posterior_items": 2,
    "max_queue": 1,
}


@pytest.fixture(scope="module")
def small(service):
    with serving(service, threads=1, **SMALL) as http:
        yield http


def test_the_limits_in_force_can_be_read(small):
    assert SMALL.items() <= small.get("/v1/limits").json().items()


@pytest.mark.parametrize(("headers", "limit"), [(NPY, 100_000), (JSON, 20_000)])
def test_a_large_body_is_refused_before_it_is_sent(small, headers, limit):
    with partial_request(small.base_url, DETECT, headers | {"Content-Length": limit + 1}) as connection:
        assert f"{limit:,}" in problem(reply_on(connection), 413, "too_large")


def test_a_body_of_exactly_the_limit_is_taken(small):
    body = npy(np.zeros((100_000 - 128) // 8))
    assert len(body) == 100_000
    assert small.post(DETECT, content=body, headers=NPY).status_code == 200


def test_a_body_of_unstated_length_is_cut_off_and_the_connection_lives_on(small):
    problem(small.post(DETECT, content=iter([bytes(30_000)] * 100), headers=NPY), 413, "too_large")
    assert small.post(DETECT, json={"values": STEP}).status_code == 200


def test_a_batch_is_limited_in_items_and_further_with_posteriors(small):
    def post(count, query=""):
        return small.post(f"{DETECT}-batch{query}", content=npy([STEP] * count), headers=NPY)

    assert post(5).status_code == post(2, "?posterior=true").status_code == 200
    assert "5" in problem(post(6), 413, "too_large")
    assert "2" in problem(post(3, "?posterior=true"), 413, "too_large")


def test_bodies_are_limited_together_and_a_lost_sender_frees_its_share(small):
    def status():
        with partial_request(small.base_url, DETECT, NPY | {"Content-Length": len(body)}, body) as connection:
            return reply_on(connection).status_code

    body = npy(np.zeros(10_000))
    with partial_request(small.base_url, DETECT, NPY | {"Content-Length": 100_000}, bytes(90_000)):
        wait_until(lambda: metric(small, "jodest_buffered_bytes") == 90_000)
        assert status() == 503
    wait_until(lambda: status() == 200)
    assert metric(small, "jodest_buffered_bytes") == 0


def test_a_stalled_body_times_out(service):
    with (
        serving(service, body_timeout_s=0.05) as http,
        partial_request(http.base_url, DETECT, NPY | {"Content-Length": 1000}, b"abc") as connection,
    ):
        problem(reply_on(connection), 408, "timeout")


def test_a_full_queue_sheds_while_health_and_management_answer(small, monkeypatch):
    release, detect = threading.Event(), Decider.answer
    monkeypatch.setattr(
        Decider,
        "answer",
        lambda *arguments, **options: release.wait(PATIENCE_S) and detect(*arguments, **options),
    )

    def post():
        return small.post(DETECT, files={"file": ("a.npy", npy(STEP))})

    with ThreadPoolExecutor(2) as senders:
        try:
            admitted = [senders.submit(post) for _ in range(2)]
            wait_until(lambda: metric(small, 'jodest_queue_depth{pool="detection"}') == 2)
            shed = post()
            assert small.get("/readyz").status_code == small.get("/v1/detectors").status_code == 200
        finally:
            release.set()
    problem(shed, 503, "overloaded")
    assert shed.headers["retry-after"] == "1"
    assert [sent.result().status_code for sent in admitted] == [200, 200]
    assert post().status_code == 200


def test_work_on_the_event_loop_is_shed_too(small):
    pool = small.runtime.detection

    async def two_turns():
        for _ in range(2):
            pool.run_inline(int)
            pool.run_inline(int)
            with pytest.raises(ProblemError, match="queue is full"):
                pool.run_inline(int)
            await asyncio.sleep(0)

    asyncio.run(two_turns())


def test_nothing_is_compiled_on_the_event_loop(small):
    kernel = numba.njit(lambda: 7)

    async def inline():
        return small.runtime.detection.run_inline(kernel)

    assert (asyncio.run(inline()), kernel.signatures) == (None, [])
    assert kernel() == asyncio.run(inline()) == 7


def test_only_work_that_is_usually_quick_runs_on_the_event_loop():
    timings = Timings()
    assert not timings.is_quick("kind")
    for seconds in (QUICK_S / 10, 20 * QUICK_S):
        timings.record("kind", seconds)
        assert timings.is_quick("kind")
    for _ in range(3):
        timings.record("kind", 20 * QUICK_S)
    assert not timings.is_quick("kind")


def test_one_long_run_takes_its_kind_off_the_event_loop():
    timings = Timings()
    for seconds in (QUICK_S / 10, 100 * QUICK_S):
        timings.record("kind", seconds)
    assert not timings.is_quick("kind")


@pytest.mark.parametrize("route", [DETECT, f"{DETECT}-batch"])
def test_a_refused_body_is_freed_without_the_garbage_collector(http, monkeypatch, route):
    seen, replies = [], Decider._replies

    def watch(decider, items, query):
        seen.append(weakref.ref(items[0].observation.values))
        return replies(decider, items, query)

    monkeypatch.setattr(Decider, "_replies", watch)
    gc.disable()
    try:
        problem(http.post(route, files={"file": ("a.npy", npy(np.zeros(3)))}), 422, "invalid_input")
        wait_until(lambda: seen[0]() is None, seconds=20)
    finally:
        gc.enable()
