"""One caller's heavy request leaves the others alone. Slow work is held at a gate, so nothing is timed."""

import bz2
import gzip
import io
import json
import operator
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from sqlalchemy import event

from jodest import builtin, register_model, registry
from jodest.api import dependencies
from jodest.api.reader import BASE_BYTES, Helpers, Upload
from jodest.core import InvalidInputError, LimitError
from jodest.detection import Decider
from jodest.service import Service
from jodest.service.settings import Settings
from tests.api.stage import JSON, NPY, STEP, metric, npy, partial_request, problem, serving, specification
from tests.service.stage import calibrated, toy
from tests.service.toy import LENGTH, Toy, ToySpec, held_at, holding
from tests.support.server import wait_until

MIB = 2**20
BINARY = {"Content-Type": "application/octet-stream"}
SPIKE = {"values": [0, 0, 0, 9, 0, 0, 0, 0]}
RESERVED = "jodest_reserved_bytes"


@pytest.fixture
def gate(tmp_path):
    (folder := tmp_path / "gate").mkdir()
    (folder / "open").touch()
    return folder


@pytest.fixture
def toys(tmp_path, gate, monkeypatch):
    """A service of two calibrated detectors: `slow`, which stops at the gate, and `quick`."""
    specification()  # Before the toy can get into it.
    monkeypatch.setattr(registry, "_kinds", registry.model_kinds())
    monkeypatch.setattr(builtin, "DEFINITIONS", {})
    register_model(ToySpec)
    with Service(Settings(data_dir=tmp_path, calibration_workers=0, poll_interval_s=0.02)) as service:
        for name, definition in {"slow": toy(gate), "quick": toy()}.items():
            service.put(name, definition)
            calibrated(service, name)
        yield service


@pytest.fixture
def senders():
    with ThreadPoolExecutor(32) as pool:
        yield pool


def detect(http, name, query=""):
    return http.post(f"/v1/detectors/{name}/detect{query}", json=SPIKE)


def definition(gate=None, height=3):
    return {"model": {"kind": "toy", "gate": gate and str(gate), "height": height}}


def assert_all_else_works(http):
    replies = [
        http.get("/healthz"),
        http.get("/v1/detectors"),
        http.get("/v1/detectors/quick"),
        detect(http, "quick"),
        http.post("/v1/detectors/quick/detect-batch", json={"items": [SPIKE] * 2}),
        http.post("/v1/detectors/quick/simulate"),
        http.put("/v1/detectors/small", json=definition()),
        http.delete("/v1/detectors/small"),
    ]
    assert [reply.status_code for reply in replies] == [200] * 6 + [201, 204]


def test_slow_builds_and_their_repeats_hold_up_nothing_else(toys, gate, senders):
    with serving(toys) as http:
        with holding(gate, "build"):
            put = [partial(http.put, f"/v1/detectors/big{n}", json=definition(gate, n)) for n in (1, 2, 4)]
            sent = [senders.submit(each) for each in put * 4]
            wait_until(lambda: metric(http, 'jodest_queue_depth{pool="building"}') == 12)
            wait_until(lambda: held_at(gate, "build") == 3)
            assert_all_else_works(http)
            assert held_at(gate, "build") == 3
        assert sorted(each.result().status_code for each in sent) == [200] * 9 + [201] * 3


def test_a_detector_that_is_loading_says_so_and_can_be_deleted(toys, gate, senders, monkeypatch):
    toys.close()
    monkeypatch.setattr("jodest.service.startup.STORED_GRACE_S", 0)
    monkeypatch.setattr(dependencies, "BRIEFLY_S", 0)
    with holding(gate, "build"), Service(toys.settings) as service, serving(service) as http:
        service.find("quick")
        assert http.get("/readyz").status_code == 200
        refusal = detect(http, "slow")
        assert "'slow' is still loading" in problem(refusal, 503, "not_ready")
        assert refusal.headers["retry-after"]
        quick, slow = http.get("/v1/detectors").json()["detectors"]
        assert (quick.get("loading"), slow["loading"], slow["kind"]) == (None, True, "toy")
        assert metric(http, "jodest_detectors_loading") == 1

        waiting = senders.submit(http.post, "/v1/detectors/slow/calibrations", json={"alpha": 0.1})
        assert_all_else_works(http)
        assert not waiting.done()
        assert http.delete("/v1/detectors/slow").status_code == 204
        problem(waiting.result(), 404, "not_found")


def test_a_flood_for_one_detector_neither_delays_nor_sheds_another(toys, gate, senders):
    with serving(toys, threads=1, max_queue=1) as http:
        with holding(gate, "detection"):
            batch = partial(http.post, "/v1/detectors/slow/detect-batch", json={"items": [SPIKE]})
            sent = [senders.submit(each) for each in (batch, partial(detect, http, "slow")) * 2]
            for pool in ("detection", "bulk"):
                wait_until(lambda pool=pool: metric(http, f'jodest_queue_depth{{pool="{pool}"}}') == 2)
            problem(detect(http, "slow"), 503, "overloaded")
            problem(batch(), 503, "overloaded")
            assert_all_else_works(http)
        assert [each.result().status_code for each in sent] == [200] * 4


@pytest.fixture
def parsed_here(monkeypatch):
    """The sizes of the bodies that the server's own process has read."""
    sizes, read = [], Upload.read
    monkeypatch.setattr(
        Upload, "read", lambda upload, *rest: sizes.append(len(upload.body)) or read(upload, *rest)
    )
    return sizes


def test_an_archive_disguised_as_a_quick_frame_is_not_unpacked_in_the_server(
    http, frames, parsed_here, monkeypatch
):
    path, raw = "/v1/detectors/paper-2x2/detect?datatype=cf32_le", frames[0].T.tobytes()
    monkeypatch.setattr(http.runtime.timings, "is_quick", lambda _: True)
    assert http.post(path, content=raw, headers=BINARY).status_code == 200
    archive = bz2.compress(bytes(8 * MIB))
    assert "1,048 frames" in problem(http.post(path, content=archive, headers=BINARY), 422, "invalid_input")
    assert parsed_here == [len(raw)]


def test_large_json_and_tables_are_parsed_elsewhere_to_the_same_answer(http, parsed_here):
    path, values = "/v1/detectors/mean-shift/detect", np.repeat(STEP, 100) + np.tile([0, 1], 10_000)
    expected = http.post(path, content=npy(values), headers=NPY).json()["estimate"]
    parsed_here.clear()
    times = [f"t{index}" for index in range(len(values))]
    for body in ({"values": values[:, None].tolist()}, {"values": values.tolist(), "timestamps": times}):
        found = http.post(path, json=body).json()["estimate"]
        assert (found["tau"], found["after"]) == (expected["tau"], expected["after"])
    assert found["first_changed_timestamp"] == f"t{expected['tau']}"
    table = "\n".join(["level", *map(str, STEP)])
    assert (
        http.post(path, content=table, headers={"Content-Type": "text/csv"}).json()["estimate"]["tau"] == 85
    )
    assert parsed_here == []


def test_a_large_document_is_checked_elsewhere_or_refused(http, name):
    large = {"model": {"kind": "changepoint", "family": "poisson", "junk": [[1]] * 100_000}}
    response = http.put(f"/v1/detectors/{name}", json=large)
    assert "model.junk" in problem(response, 422, "invalid_input")
    assert response.json()["errors"][0]["field"] == "model.junk"
    padded = b'{"model": {"kind": "changepoint", "family": "poisson"}}' + b" " * MIB
    assert http.put(f"/v1/detectors/{name}", content=padded, headers=JSON).status_code == 201
    problem(http.post("/v1/detectors/series/simulate", content=padded, headers=JSON), 413, "too_large")


def test_an_export_is_unpacked_elsewhere_and_only_what_belongs_in_it_comes_back(
    http, service, radar, monkeypatch
):
    export, imported, import_ = http.get(f"/v1/detectors/{radar}/export").content, [], service.import_
    manifest = json.loads(zipfile.ZipFile(io.BytesIO(export)).read("manifest.json"))
    with zipfile.ZipFile(padded := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest | {"junk": [[1]] * 100_000}))
    monkeypatch.setattr(service, "import_", lambda name, data: imported.append(data) or import_(name, data))
    assert http.post(f"/v1/detectors/{radar}/import", content=padded.getvalue(), headers=BINARY).is_success
    assert imported == [export]


def test_a_helper_that_outgrows_its_memory_or_crashes_is_replaced():
    helpers = Helpers(most_idle=1)
    try:
        first = helpers.call(os.getpid, 0)
        assert helpers.call(os.getpid, 0) == first != os.getpid()
        with pytest.raises(LimitError, match="more memory"):
            helpers.call(partial(operator.mul, b"x", 3 * BASE_BYTES), MIB)
        with pytest.raises(InvalidInputError, match="reader failed"):
            helpers.call(partial(os._exit, 1), 0)
    finally:
        helpers.close()


@pytest.fixture(scope="module")
def tight(service):
    with serving(service, max_memory_bytes=64 * MIB) as http:
        yield http


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_narrow_values_are_counted_by_their_working_arrays_before_those_are_made(tight, monkeypatch, pack):
    monkeypatch.delattr(Decider, "_replies")
    body = pack(npy(np.zeros(4_000_000, np.int8)))
    problem(tight.post("/v1/detectors/series/detect", content=body, headers=BINARY), 413, "too_large")
    assert metric(tight, RESERVED) == 0


def test_a_simulation_that_cannot_fit_is_refused_before_it_is_drawn(tight, monkeypatch):
    monkeypatch.delattr("jodest.api.routes.simulation.draw")
    refusal = tight.post("/v1/detectors/series/simulate?format=npy", json={"length": 2**24})
    assert "JODEST_MAX_MEMORY_BYTES" in problem(refusal, 413, "too_large")
    assert tight.get("/v1/limits").json()["max_memory_bytes"] == 64 * MIB


@pytest.mark.parametrize("patience_s", [0, 300])
def test_large_requests_take_turns_at_the_memory_while_small_ones_pass(
    toys, gate, senders, monkeypatch, patience_s
):
    monkeypatch.setattr(Toy, "working_bytes", lambda toy, *_: 400 * MIB if toy.spec.gate else LENGTH)
    with serving(toys, threads=2, max_memory_bytes=512 * MIB, memory_wait_s=patience_s) as http:
        with holding(gate, "detection"):
            first = senders.submit(detect, http, "slow")
            wait_until(lambda: held_at(gate, "detection"))
            second = senders.submit(detect, http, "slow")
            if patience_s:
                wait_until(lambda: metric(http, 'jodest_queue_depth{pool="detection"}') == 2)
            else:
                assert "memory" in problem(second.result(), 503, "overloaded")
            assert_all_else_works(http)
            assert 400 * MIB <= metric(http, RESERVED) <= 512 * MIB
            assert held_at(gate, "detection") == 1
        assert (first.result().status_code, second.result().status_code) == (200, 200 if patience_s else 503)
        assert metric(http, RESERVED) == 0


def test_a_caller_that_stops_reading_loses_its_memory(service):
    body = b'{"hypothesis": "H0", "length": 4000000}'
    path, headers = "/v1/detectors/mean-shift/simulate?format=npy", JSON | {"Content-Length": len(body)}
    series = 'jodest_requests_total{method="POST",route="/v1/detectors/{name}/simulate",status="499"}'
    with serving(service, body_timeout_s=0.2) as http, partial_request(http.base_url, path, headers, body):
        wait_until(lambda: metric(http, series), seconds=60)
        assert metric(http, RESERVED) == 0


def test_a_full_disk_is_named_and_shown_while_detection_goes_on(toys):
    def allow_no_more_pages(connection, *_):
        connection.execute("PRAGMA max_page_count = 1")

    def allow_more(connection, *_):
        connection.execute("PRAGMA max_page_count = 1000000")

    background = {"content": npy(np.zeros((5000, LENGTH))), "headers": NPY}
    with serving(toys) as http:
        event.listen(engine := toys._database._engine, "checkout", allow_no_more_pages)
        assert "disk is full" in problem(
            http.put("/v1/detectors/quick/background", **background), 503, "database_unavailable"
        )
        assert (metric(http, "jodest_database_disk_full"), detect(http, "quick").status_code) == (1, 200)
        event.listen(engine, "checkout", allow_more)
        assert http.put("/v1/detectors/quick/background", **background).status_code == 200
        assert metric(http, "jodest_database_disk_full") == 0
