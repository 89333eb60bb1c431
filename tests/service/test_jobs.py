import os
import signal

import psutil
import pytest

from jodest.core import UnreachableError
from jodest.service import ConflictError, DatabaseUnavailableError, TooManyError
from jodest.service.store.database import Database
from jodest.service.store.jobs import JobQueue
from tests.service.stage import (
    LONG,
    SPIKE,
    calibrated,
    finished,
    has_ended,
    request,
    toy,
    under_way,
    workers,
)
from tests.service.toy import Toy
from tests.support.server import wait_until


@pytest.fixture
def earlier(service, gate):
    """The active calibration of detector `a`, whose next one will be held up."""
    service.put("a", toy(gate))
    (gate / "open").touch()
    job = calibrated(service)
    (gate / "open").unlink()
    return job


def test_the_earlier_calibration_serves_until_the_new_is_active_and_can_return(service, earlier, gate):
    job = under_way(service)
    assert service.get("a").decider.answer(SPIKE)["calibration_id"] == earlier.id
    (gate / "open").touch()
    assert finished(service, job).result.definition_hash == service.get("a").definition.hash
    assert service.get("a").decider.answer(SPIKE)["calibration_id"] == job.id

    service.activate("a", earlier.id)
    assert service.get("a").decider.answer(SPIKE)["thresholds"] == earlier.result.thresholds.model_dump()
    assert [(each.id, each.active) for each in service.jobs("a")] == [(job.id, False), (earlier.id, True)]
    wait_until(lambda: service.job_counts["succeeded"] == 2)


@pytest.mark.parametrize("how", ["cancel", "change", "delete"])
def test_an_interrupted_job_lands_nowhere_and_frees_the_runner(service, earlier, gate, how):
    job = under_way(service)
    if how == "cancel":
        service.cancel(job.id)
    else:
        if how == "delete":
            service.delete("a")
        service.put("a", toy(gate, height=4 if how == "change" else 3))
    service.put("b", toy())
    calibrated(service, "b")

    assert (service.job(job.id).status, service.job(job.id).result) == ("cancelled", None)
    assert service.find("a").calibration_id == (earlier.id if how == "cancel" else None)


def test_a_job_left_by_a_shutdown_is_finished_by_the_next_start(service, start, earlier, gate):
    job = under_way(service)
    service.close()
    assert service.job(job.id).status == "queued"
    (gate / "open").touch()
    assert finished(start(), job).active


def test_a_job_whose_owner_died_is_taken_over(start, settings):
    dead = start()
    dead.put("a", toy())
    dead.close()
    job = dead.submit("a", request())
    database = Database(f"sqlite:///{settings.data_dir}/jodest.sqlite3")
    assert JobQueue(database, lease_s=0.2).claim({("a", job.definition_hash)})
    database.close()
    assert finished(start(), job).active


def test_a_job_outlasts_a_database_outage(service, earlier, gate, monkeypatch):
    job, attempts = under_way(service), []

    def down(*_):
        attempts.append(None)
        raise DatabaseUnavailableError("unplugged")

    with monkeypatch.context() as outage:
        outage.setattr(Database, "writing", down)
        wait_until(lambda: attempts)
        outage.setattr(JobQueue, "succeed", lambda *_: down(attempts.append("done")))
        (gate / "open").touch()
        wait_until(lambda: "done" in attempts)
        (gate / "break").touch()  # A second run would fail.
    assert finished(service, job).active


def test_a_failed_job_says_why_and_changes_nothing(service, earlier, gate):
    (gate / "open").touch()
    unreachable = finished(service, service.submit("a", request(seed=1, beta=1e-6)))
    (gate / "break").touch()
    faulty = finished(service, service.submit("a", request(seed=2)))
    assert (unreachable.status, faulty.status) == ("failed", "failed")
    assert "β(α)" in unreachable.error
    assert "private detail" not in faulty.error
    assert service.find("a").calibration_id == earlier.id


@pytest.mark.parametrize(
    "point",
    [{"beta": 0.6}, {"max_cost": 0.1}, {"rule": "single_step", "reliable_fraction": 0.6}, {"rule": "glrt"}],
)
def test_another_operating_point_comes_at_once_and_equals_a_new_simulation(
    service, start, monkeypatch, point
):
    for name in "ab":
        service.put(name, toy())
    calibrated(service, reliable_fraction=0.5)
    simulated = calibrated(service, "b", **point)

    monkeypatch.delattr(Toy, "evidence")
    answered = service.submit("a", request(**point))
    assert (answered.status, answered.origin, answered.active) == ("succeeded", "kept_trials", True)
    assert answered.result.thresholds == simulated.result.thresholds
    assert service.get("a").calibration_id == answered.id


def test_kept_trials_answer_only_what_they_were_drawn_for(service):
    service.put("a", toy())
    calibrated(service)
    with pytest.raises(UnreachableError, match=r"β\(α\)"):
        service.submit("a", request(beta=1e-6))
    assert calibrated(service, seed=1).origin == calibrated(service, alpha=0.1).origin == "simulation"
    service.put("a", toy(height=4))
    assert calibrated(service, max_cost=0.5).origin == "simulation"


def test_an_idempotency_key_starts_one_job_for_one_request(service, start):
    service.put("a", toy())
    job = finished(service, service.submit("a", request(), "key"))
    newer = calibrated(service, seed=1)
    assert start().submit("a", request(rule="two_step"), "key").id == job.id
    assert service.find("a").calibration_id == newer.id
    with pytest.raises(ConflictError, match="another request"):
        service.submit("a", request(seed=1), "key")
    for key in ("", "a\0", "x" * 256):
        with pytest.raises(ValueError, match="printable"):
            service.submit("a", request(), key)


def test_hopeless_and_surplus_requests_are_refused_before_they_queue(start, gate):
    service = start(max_queued_jobs=1)
    service.put("a", toy(gate))
    with pytest.raises(UnreachableError, match="cannot certify"):
        service.submit("a", request(alpha=1e-4))
    under_way(service)
    service.submit("a", request())
    with pytest.raises(TooManyError) as refusal:
        service.submit("a", request())
    assert refusal.value.retry_after_s > 0
    assert len(service.jobs("a")) == 2


def test_trials_run_in_other_processes_of_low_priority_which_end_with_the_job(start, gate):
    service = start(calibration_workers=1, calibration_niceness=1)
    service.put("a", toy(gate))
    job = under_way(service)
    (pid,) = workers(gate)
    worker = psutil.Process(pid)
    coordinator = worker.parent()
    assert coordinator.ppid() == os.getpid()
    assert min(worker.nice(), coordinator.nice()) >= min(os.nice(0) + 1, 19)
    service.cancel(job.id)
    wait_until(lambda: has_ended(pid) and has_ended(coordinator.pid))


@pytest.mark.acceptance
def test_a_job_whose_process_is_killed_runs_again_to_the_same_thresholds(start, gate):
    service = start(calibration_workers=1, calibration_niceness=0)
    service.put("a", toy(gate))
    job = under_way(service)
    (pid,) = workers(gate)
    psutil.Process(pid).parent().send_signal(signal.SIGKILL)
    wait_until(lambda: has_ended(pid))
    (gate / "open").touch()
    interrupted = finished(service, job)
    service.close()

    inline = start()
    inline.put("b", toy(gate))
    assert calibrated(inline, "b", **LONG).result == interrupted.result
