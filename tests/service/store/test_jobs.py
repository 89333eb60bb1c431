import pytest

from jodest.service.store.errors import ConflictError, NotFoundError, StaleError, TooManyError
from jodest.service.store.jobs import MAX_ATTEMPTS, JobQueue
from jodest.service.store.rows import KEPT_SIMULATIONS
from tests.service.store.samples import FIRST, RUNNABLE, SECOND, outcome, together


@pytest.fixture(autouse=True)
def _two_detectors(detectors):
    for name in "ab":
        detectors.save(name, FIRST, None)


@pytest.fixture
def dying(database):
    """Its leases have run out as soon as they are taken."""
    return JobQueue(database, lease_s=-1)


def submit(jobs, name="a", key=None, answer=None):
    return jobs.submit(name, "hash-1", "{}", key, answer)


def test_the_earlier_calibration_is_active_until_the_new_one_succeeds(detectors, jobs, queue):
    earlier, job = submit(jobs, answer=outcome()), submit(jobs)
    claim = queue.claim(RUNNABLE)
    assert queue.renew(claim, 0.25)
    assert (jobs.get(job.id).status, jobs.get(job.id).progress) == ("running", 0.25)
    assert detectors.states()["a"].calibration_id == earlier.id

    assert queue.succeed(claim, outcome('{"new": 1}', b"trials"))
    new, old = jobs.of("a")
    assert (new.id, new.status, new.progress, new.calibration) == (job.id, "succeeded", 1, '{"new": 1}')
    assert (new.active, old.active) == (True, False)
    assert new.created_at <= new.started_at <= new.finished_at


def test_racing_runners_claim_a_job_once(jobs, queue):
    job = submit(jobs)
    assert [claim.job.id for claim in together(8, lambda _: queue.claim(RUNNABLE)) if claim] == [job.id]


def test_a_silent_owner_loses_its_job_and_can_no_longer_write(jobs, queue, dying):
    job = submit(jobs)
    old = dying.claim(RUNNABLE)
    dying.renew(old, 0.6)
    new = queue.claim(RUNNABLE)

    assert queue.renew(new, 0.1)
    assert jobs.get(job.id).progress == 0.6
    assert not any([dying.renew(old, 0.9), dying.succeed(old, outcome()), dying.fail(old, "no")])
    assert not dying.release(old, crashed=False)
    assert queue.claim(RUNNABLE) is None
    assert queue.succeed(new, outcome())


def test_a_job_that_keeps_killing_its_owner_fails(jobs, dying):
    job = submit(jobs)
    assert all(dying.claim(RUNNABLE) for _ in range(MAX_ATTEMPTS))
    assert dying.claim(RUNNABLE) is None
    assert jobs.get(job.id).status == "failed"


def test_orderly_restarts_never_fail_a_job(jobs, queue):
    job = submit(jobs)
    for _ in range(MAX_ATTEMPTS + 1):
        assert queue.release(queue.claim(RUNNABLE), crashed=False)
    assert jobs.get(job.id).status == "queued"


def test_one_detectors_jobs_run_in_order_and_anothers_beside_them(jobs, queue):
    first, second, other = submit(jobs), submit(jobs), submit(jobs, "b")
    assert queue.claim({("a", "hash-2"), ("c", "hash-1")}) is None
    running = queue.claim(RUNNABLE)
    assert [running.job.id, queue.claim(RUNNABLE).job.id] == [first.id, other.id]
    assert queue.claim(RUNNABLE) is None
    queue.fail(running, "NUL \0 and half a pair \ud800")
    assert jobs.get(first.id).error == "NUL  and half a pair ?"
    assert queue.claim(RUNNABLE).job.id == second.id


def test_cancelling_stops_an_unfinished_job_and_leaves_a_finished_one(jobs, queue):
    done, job = submit(jobs, answer=outcome()), submit(jobs)
    claim = queue.claim(RUNNABLE)
    assert jobs.cancel(job.id).status == "cancelled"
    assert not queue.succeed(claim, outcome())
    assert jobs.cancel(done.id) == done


def test_a_key_gives_one_job_however_many_race(jobs):
    assert len({job.id for job in together(8, lambda _: submit(jobs, key="k'; --"))}) == 1
    assert submit(jobs, "b", "k'; --").detector == "b"
    assert jobs.counts() == {"queued": 2, "running": 0, "succeeded": 0, "failed": 0, "cancelled": 0}


def test_a_full_queue_refuses_only_new_work(jobs):
    first = submit(jobs, key="first")
    assert sum(isinstance(job, TooManyError) for job in together(6, lambda _: submit(jobs))) == 4
    assert submit(jobs, key="first") == first
    assert submit(jobs, answer=outcome()).status == "succeeded"


def test_an_answer_for_a_replaced_definition_is_refused(detectors, jobs):
    detectors.save("a", SECOND, "hash-1")
    with pytest.raises(StaleError):
        submit(jobs, answer=outcome())
    assert jobs.of("a") == []


def test_only_a_succeeded_calibration_of_this_very_definition_can_be_activated(detectors, jobs):
    done, waiting, foreign = submit(jobs, answer=outcome()), submit(jobs), submit(jobs, "b", answer=outcome())
    for job, why in ((waiting, "is queued"), (foreign, "not one of")):
        with pytest.raises(ConflictError, match=why):
            jobs.activate("a", job.id)
    detectors.save("a", SECOND, "hash-1")
    with pytest.raises(ConflictError, match="another definition"):
        jobs.activate("a", done.id)
    detectors.save("a", FIRST, "hash-2")
    jobs.activate("a", done.id)
    assert detectors.states()["a"].calibration_id == done.id


def test_old_trials_are_dropped_but_their_calibrations_stay(jobs):
    made = [submit(jobs, answer=outcome(trials=b"%d" % index)).id for index in range(KEPT_SIMULATIONS + 2)]
    assert list(jobs.with_trials("a", "hash-1")) == made[:1:-1]
    assert jobs.with_trials("a", "hash-2") == {}
    jobs.activate("a", made[0])
    assert len(jobs.of("a")) == len(made)


@pytest.mark.parametrize("job_id", ["missing", "", "a\0b", "\ud800", "x" * 10_000], ids=range(5))
def test_any_unknown_id_is_not_found(jobs, job_id):
    for call in (jobs.get, jobs.cancel, lambda job_id: jobs.activate("a", job_id)):
        with pytest.raises(NotFoundError):
            call(job_id)


def test_racing_runners_start_one_recalibration_with_the_stored_request(detectors, jobs, queue):
    old = jobs.submit("a", "hash-1", '{"alpha": 0.25}', None, outcome())
    (claim,) = filter(None, together(4, lambda _: queue.claim_recalibration(old.id, 2)))
    assert (claim.job.status, claim.job.request) == ("running", '{"alpha": 0.25}')
    assert queue.claim(RUNNABLE) is None
    assert jobs.get(old.id).active

    assert queue.succeed(claim, outcome('{"new": 1}'))
    assert [(job.id, job.active) for job in jobs.of("a")] == [(claim.job.id, True), (old.id, False)]
    jobs.activate("a", old.id)
    assert queue.claim_recalibration(old.id, 2) is None
    assert detectors.states()["a"].calibration_id == claim.job.id


def test_a_recalibration_that_failed_is_not_repeated(jobs, queue):
    old = submit(jobs, answer=outcome())
    queue.fail(queue.claim_recalibration(old.id, 2), "No threshold meets that.")
    assert queue.claim_recalibration(old.id, 2) is None
    assert jobs.get(old.id).active
    assert queue.claim_recalibration(old.id, 3)


def test_a_recalibration_never_displaces_what_a_user_chose(jobs, queue):
    old, waiting = submit(jobs, answer=outcome()), submit(jobs)
    assert queue.claim_recalibration(old.id, 2) is None
    jobs.cancel(waiting.id)
    claim = queue.claim_recalibration(old.id, 2)
    chosen = submit(jobs, answer=outcome('{"chosen": 1}'))
    assert queue.succeed(claim, outcome())
    assert [job.id for job in jobs.of("a") if job.active] == [chosen.id]
    assert queue.claim_recalibration(old.id, 3) is None
