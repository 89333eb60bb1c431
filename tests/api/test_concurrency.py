import asyncio
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from prometheus_client import Gauge

from jodest.api import responses, settings
from jodest.api.concurrency import MemoryBudget, Reservation
from jodest.api.errors import ProblemError
from jodest.api.reader import _PackedLabels

TOTAL = 6400


def budget():
    return MemoryBudget(TOTAL, wait_s=300, gauge=Gauge("held", "", registry=None))


@given(st.lists(st.lists(st.integers(0, 3000), min_size=1, max_size=3), max_size=8))
def test_requests_that_grow_in_steps_never_exceed_the_budget_or_deadlock(plans):
    async def request(memory, steps):
        try:
            for step in steps:
                await memory.add(step)
                assert sum(each.size for each in held) <= TOTAL
                await asyncio.sleep(0)
        except ProblemError as refusal:
            return refusal.status
        finally:
            memory.add_now(-memory.size)
        return 200

    async def all_at_once():
        return await asyncio.wait_for(asyncio.gather(*map(request, held, plans)), 60)

    shared = budget()
    held = [Reservation(shared) for _ in plans]
    for status, steps in zip(asyncio.run(all_at_once()), plans, strict=True):
        assert status in ((413, 503) if sum(steps) > shared.request_bytes else (200, 503))


def test_large_requests_leave_room_for_small_ones():
    shared = budget()
    Reservation(shared).add_now(shared.request_bytes)
    with pytest.raises(ProblemError, match="Other requests"):
        Reservation(shared).add_now(TOTAL // 64 + 1)
    for _ in range(8):
        Reservation(shared).add_now(TOTAL // 64)
    with pytest.raises(ProblemError, match="Other requests"):
        Reservation(shared).add_now(1)


@pytest.mark.parametrize(("limit", "workers", "expected"), [(2**30, 1, 2**29), (2**30, 4, 2**27)])
def test_the_budget_is_half_of_a_workers_share_of_the_container(
    tmp_path, monkeypatch, limit, workers, expected
):
    (tmp_path / "v1").write_text(f"{limit}\n")
    (tmp_path / "v2").write_text("max\n")
    monkeypatch.setattr(settings, "_CONTAINER_LIMITS", [tmp_path / name for name in ("v1", "v2", "absent")])
    assert settings.ServerSettings(workers=workers).memory_budget == expected


@given(array_shapes(max_dims=4, max_side=5))
def test_an_array_encoded_in_pieces_is_the_same_json(shape):
    array = np.random.default_rng(0).normal(size=shape[::-1]).T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(responses, "_PIECE_VALUES", 4)
        assert json.loads(b"".join(responses.json_array(array))) == array.tolist()


def test_packed_timestamps_read_as_the_list_did():
    labels = [*range(5000), "text", None, 1.5, *range(5000)]
    packed = _PackedLabels(labels)
    assert (list(packed), packed[-1], packed[5003:4090:-7]) == (labels, labels[-1], labels[5003:4090:-7])
