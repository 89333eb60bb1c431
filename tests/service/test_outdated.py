"""An upgrade that changes a model's statistic."""

import pytest

from tests.service.stage import SPIKE, calibrated, finished, request, toy
from tests.service.toy import Toy
from tests.support.server import wait_until


@pytest.fixture
def old(start, gate, monkeypatch):
    """A job and an export of the release before. The next job crawls until the gate opens."""
    service = start()
    service.put("a", toy(gate))
    (gate / "open").touch()
    job, export = calibrated(service, trials=6000, seed=3, max_cost=0.25), service.export("a")
    service.close()
    (gate / "open").unlink()
    monkeypatch.setattr(Toy, "statistic_version", 2)
    return job, export


def answer(service, name="a"):
    reply = service.get(name).decider.answer(SPIKE)
    return reply["decision"], reply["calibration_id"], [warning["code"] for warning in reply["warnings"]]


def recalibration(service, name="a"):
    return wait_until(lambda: service.jobs(name)[:-1], every=0.01)[0]


def test_it_answers_with_a_warning_while_one_job_repeats_the_request(old, start, gate):
    earlier, _ = old
    replicas = start(), start()
    job = recalibration(replicas[0])
    for replica in replicas:
        assert answer(replica) == ("H1r", earlier.id, ["calibration_outdated"])
        replica.close()

    (gate / "open").touch()
    replicas = start(), start()
    done = finished(replicas[0], job)
    assert (done.request, done.origin, done.result.statistic_version) == (earlier.request, "simulation", 2)
    for replica in replicas:
        wait_until(lambda replica=replica: answer(replica) == ("H1r", job.id, []))
    assert [each.id for each in start().jobs("a")] == [job.id, earlier.id]
    assert replicas[0].job(earlier.id).result == earlier.result


def test_an_old_export_is_recalibrated_once_however_often_it_is_imported(old, start, gate):
    (gate / "open").touch()
    service = start()
    imported, _ = service.import_("b", old[1])
    assert imported.outdated
    job = finished(service, recalibration(service, "b"))
    service.import_("b", old[1])
    wait_until(lambda: answer(service, "b") == ("H1r", job.id, []))
    assert len(service.jobs("b")) == 2


def test_after_a_failed_recalibration_it_goes_on_answering_and_can_be_calibrated(old, start, gate):
    (gate / "break").touch()
    service = start()
    assert finished(service, recalibration(service)).status == "failed"
    assert answer(service) == ("H1r", old[0].id, ["calibration_outdated"])

    (gate / "break").unlink()
    (gate / "open").touch()
    job = finished(service, service.submit("a", request(trials=6000, seed=3, max_cost=0.5)))
    assert job.origin == "simulation"  # The old statistic's trials would have answered it.
    assert (answer(service), len(service.jobs("a"))) == (("H1r", job.id, []), 3)


def test_a_recalibration_gives_way_to_a_users_job(old, start, gate):
    service = start()
    job = recalibration(service)
    service.put("b", toy())
    calibrated(service, "b")
    assert service.job(job.id).status in ("queued", "running")
    (gate / "open").touch()
    assert finished(service, job).active
