import contextlib
import json
import sqlite3
import threading

import numpy as np
import pytest

from jodest.core import InvalidInputError, LimitError
from jodest.service import (
    ConflictError,
    DatabaseUnavailableError,
    LoadingError,
    NotCalibratedError,
    NotFoundError,
    TooManyError,
    parse_definition,
)
from jodest.service.store.database import Database
from jodest.summary import summarize
from tests.service.stage import FLAT, SPIKE, calibrated, request, toy
from tests.service.store.samples import together
from tests.service.toy import ToySpec, held_at, holding
from tests.support.server import wait_until

NEVER = 3600


def tamper(settings, statement):
    with contextlib.closing(sqlite3.connect(settings.data_dir / "jodest.sqlite3", timeout=60)) as file, file:
        file.execute(statement)


def listed(service):
    return {summary["name"]: summary["calibration_id"] for summary in service.listing()}


def test_a_result_has_the_contracts_fields_and_no_estimate_under_h0(service):
    service.put("a", toy())
    with pytest.raises(NotCalibratedError):
        service.get("a").decider.answer(SPIKE)
    job = calibrated(service, max_cost=0.25)

    found, nothing = service.get("a").decider.answer(SPIKE), service.get("a").decider.answer(FLAT)
    assert json.loads(json.dumps(found, allow_nan=False)) == {
        "decision": "H1r",
        "estimate": {"theta": 3},
        "posterior_cost": pytest.approx(7 * np.exp(-27), rel=1e-3),
        "log_likelihood_ratio": pytest.approx(27 - 4.5 - np.log(8)),
        "p_value": pytest.approx(1 / 401, rel=0.5),
        "thresholds": {"log_gamma": job.result.thresholds.log_gamma, "lambda": 0.25},
        "detector": "a",
        "calibration_id": job.id,
        "warnings": [],
        "p_value_is_bound": True,
        "summary": summarize(found, service.get("a").describe()),
    }
    assert (nothing["decision"], nothing["estimate"], nothing["posterior_cost"]) == ("H0", None, None)
    assert service.get("a").decider.answer_run([SPIKE, FLAT], range(2)) == [found, nothing]


def test_a_calibration_stays_with_its_exact_definition(service):
    assert service.put("a", toy())[1] is True
    job, before = calibrated(service), service.get("a")
    same, created = service.put("a", toy(height=3))
    assert (same.calibration_id, same.model, created) == (job.id, before.model, False)

    for change in (
        lambda: service.put("a", toy(height=4)),
        lambda: service.set_background("a", np.ones((2, 8))),
    ):
        change()
        assert service.get("a").calibration_id is None
        with pytest.raises(ConflictError, match="another definition"):
            service.activate("a", job.id)
        service.set_background("a", None)
        service.put("a", toy())
        assert service.activate("a", job.id).decider.answer(SPIKE) == before.decider.answer(SPIKE)


def test_a_background_outlives_a_change_of_definition_and_a_restart(start):
    service = start(max_background_bytes=200)
    service.put("a", toy())
    service.set_background("a", np.full((3, 8), 5.0))
    service.put("a", toy(height=4))
    with pytest.raises(LimitError, match="at most 200 bytes"):
        service.set_background("a", np.ones((4, 8)))
    with pytest.raises(InvalidInputError, match=r"takes no background.*delete that first"):
        service.put("a", parse_definition({"model": {"kind": "changepoint", "family": "poisson"}}))

    restarted = start().get("a")
    assert restarted.describe() == service.get("a").describe()
    assert (restarted.describe()["background_frames"], restarted.model.level[0]) == (3, 5)


def test_a_definition_that_fails_to_build_leaves_the_old_one_serving(service, start):
    service.put("a", toy())
    job = calibrated(service)
    with pytest.raises(InvalidInputError, match="height of 0"):
        service.put("a", toy(height=0))
    assert listed(service) == listed(start()) == {"a": job.id}


def test_a_replica_serves_the_old_detector_while_it_builds_the_new(start, monkeypatch):
    writer, replica = start(), start()
    writer.put("a", toy())
    job = calibrated(writer)
    wait_until(lambda: listed(replica) == {"a": job.id})
    build, building, allowed = ToySpec.build, threading.Event(), threading.Event()

    def slow_elsewhere(*arguments):
        if threading.current_thread() is not threading.main_thread():
            building.set()
            allowed.wait(300)
        return build(*arguments)

    monkeypatch.setattr(ToySpec, "build", slow_elsewhere)
    writer.put("a", toy(height=4))
    assert building.wait(300)
    assert replica.get("a").decider.answer(SPIKE)["calibration_id"] == job.id
    allowed.set()
    wait_until(lambda: replica.get("a").model.spec.height == 4)
    writer.delete("a")
    wait_until(lambda: listed(replica) == {})


def test_a_replica_that_has_not_polled_still_knows_what_it_has_told_the_caller(start):
    writer, replica = start(), start(poll_interval_s=NEVER)
    writer.put("a", toy())
    with pytest.raises(NotFoundError):
        replica.get("a")
    assert replica.find("a").calibration_id is None
    job = calibrated(writer)
    assert replica.job(job.id).status == "succeeded"
    assert replica.get("a").calibration_id == job.id


def test_detection_needs_no_database(service, monkeypatch):
    service.put("a", toy())
    calibrated(service)
    before = service.get("a").decider.answer(SPIKE)

    def down(_):
        raise DatabaseUnavailableError("unplugged")

    with monkeypatch.context() as outage:
        outage.setattr(Database, "_transaction", down)
        wait_until(lambda: not service.database_up)
        service.catch_up()
        assert service.ready
        assert service.get("a").decider.answer(SPIKE) == service.find("a").decider.answer(SPIKE) == before
        with pytest.raises(DatabaseUnavailableError):
            service.submit("a", request())
    wait_until(lambda: service.database_up)
    assert calibrated(service, seed=2).active


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        ("replace(definition, 'toy', 'gone')", "JODEST_PLUGINS"),
        ("replace(definition, '3.0', '3.5')", "does not match its hash"),
        ("'{'", "JSONDecodeError"),
        ("definition", "RuntimeError"),
    ],
)
def test_one_definition_that_does_not_load_stops_no_other(start, settings, gate, damage, why):
    first = start()
    first.put("a", toy(gate))
    first.put("b", toy())
    first.close()
    tamper(settings, f"UPDATE detectors SET definition = {damage} WHERE name = 'a'")
    (gate / "no-build").touch()

    service = start()
    assert calibrated(service, "b").active
    with pytest.raises(ConflictError, match=why):
        service.get("a")
    assert "private detail" not in service.listing()[0]["error"]
    assert service.put("a", toy(height=2))[0].model.spec.height == 2


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        ("""replace(calibration, '"format": 1', '"format": 3')""", "Upgrade Jodest"),
        ("replace(calibration, definition_hash, 'other')", "another definition"),
        ("'{'", "damaged"),
    ],
)
def test_a_calibration_that_cannot_be_trusted_is_not_applied(service, start, settings, damage, why):
    service.put("a", toy())
    calibrated(service)
    tamper(settings, f"UPDATE calibrations SET calibration = {damage}")
    restarted = start()
    with pytest.raises(NotCalibratedError, match=why):
        restarted.get("a").decider.answer(SPIKE)
    assert [warning["code"] for warning in restarted.get("a").describe()["warnings"]] == [
        "calibration_unusable"
    ]
    assert len(restarted.jobs("a")) == 1


def test_racing_writers_all_succeed_and_every_replica_settles_on_one_definition(start):
    replicas = start(), start()
    results = together(6, lambda index: replicas[index % 2].put("a", toy(height=index + 1))[1])
    assert sorted(results) == [False] * 5 + [True]
    stored = start().get("a").definition.hash
    wait_until(lambda: all(replica.get("a").definition.hash == stored for replica in replicas))


def test_the_limit_on_detectors_allows_a_replacement(start):
    service = start(max_detectors=1)
    service.put("a", toy())
    with pytest.raises(TooManyError, match="JODEST_MAX_DETECTORS"):
        service.put("b", toy())
    assert service.put("a", toy(height=2))[1] is False


@pytest.mark.parametrize("name", ["", "a/b", "..", "a\n", "a\0", "é", "x" * 65], ids=repr)
def test_a_malformed_name_is_refused_or_not_found(service, name):
    with pytest.raises(InvalidInputError, match="cannot name"):
        service.put(name, toy())
    for call in (service.find, service.delete, service.jobs, service.export):
        with pytest.raises(NotFoundError):
            call(name)
    with pytest.raises(NotFoundError):
        service.set_background(name, None)


def test_a_misspelt_name_gets_the_closest(service):
    service.put("north-site", toy())
    with pytest.raises(NotFoundError, match="Did you mean 'north-site'"):
        service.get("North_Site")


def test_a_start_waits_for_no_slow_detector_and_they_alone_say_that_they_load(start, gate, monkeypatch):
    first, slow = start(), [f"a{index}" for index in range(3)]
    for height, name in enumerate(slow, 1):
        first.put(name, toy(gate, height=height))
    first.put("quick", toy())
    job = calibrated(first, "quick")
    first.close()
    monkeypatch.setattr("jodest.service.startup.STORED_GRACE_S", 0)

    with holding(gate, "build"):
        service = start()
        assert service.ready
        assert service.find("quick").calibration_id == job.id
        assert [entry["name"] for entry in service.listing() if entry.get("loading")] == slow
        with pytest.raises(LoadingError, match="'a0' is still loading"):
            service.get("a0")
        wait_until(lambda: held_at(gate, "build") == 3)
        service.delete("a1")
        assert service.put("a2", toy(height=7))[0].model.spec.height == 7
    assert service.find("a0").model.spec.height == 1
    wait_until(lambda: "jodest-load" not in {thread.name for thread in threading.enumerate()})
    assert (list(listed(service)), service.get("a2").model.spec.height) == (["a0", "a2", "quick"], 7)


def test_a_slow_build_delays_no_other_detectors_new_calibration(start, gate):
    writer = start()
    writer.put("a", toy(gate))
    writer.put("b", toy())
    with holding(gate, "build"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("jodest.service.startup.STORED_GRACE_S", 0)
        replica = start()
        wait_until(lambda: held_at(gate, "build"))
        for seed in (1, 2):
            job = calibrated(writer, "b", seed=seed)
            wait_until(lambda job=job: listed(replica)["b"] == job.id)
        assert replica.loading() == {"a"}


def test_a_calibration_that_arrives_during_a_build_is_the_one_served(start, gate, monkeypatch):
    writer = start()
    writer.put("a", toy(gate))
    (gate / "open").touch()
    calibrated(writer)
    monkeypatch.setattr("jodest.service.startup.STORED_GRACE_S", 0)
    with holding(gate, "build"):
        replica = start()
        job = calibrated(writer, seed=1)
        wait_until(lambda: listed(replica) == {"a": job.id})
    wait_until(lambda: not replica.loading())
    assert (replica.get("a").calibration_id, held_at(gate, "build")) == (job.id, 1)
