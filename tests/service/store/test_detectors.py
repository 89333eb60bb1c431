import pytest

from jodest.service.store.errors import ConflictError, NotFoundError, StaleError, TooManyError
from tests.service.store.samples import FIRST, RUNNABLE, SECOND, outcome, together


def test_a_definition_comes_back_as_it_went_in(detectors):
    assert detectors.save("a", FIRST, None) is True
    assert detectors.load("a").stored == FIRST
    assert detectors.load("a", with_background=False).stored.background is None
    assert detectors.load("A") is None
    assert detectors.states() == {"a": ("hash-1", None)}


def test_the_same_definition_keeps_its_calibration_and_another_drops_it(detectors, jobs):
    detectors.save("a", FIRST, None)
    job = jobs.submit("a", "hash-1", "{}", None, outcome())
    assert detectors.save("a", FIRST, "hash-1") is False
    assert detectors.load("a").calibration == job

    detectors.save("a", SECOND, "hash-1")
    assert (detectors.load("a").stored, detectors.load("a").calibration) == (SECOND, None)


def test_a_write_based_on_an_old_read_is_refused(detectors):
    detectors.save("a", FIRST, None)
    with pytest.raises(StaleError):
        detectors.save("a", SECOND, None)
    assert detectors.load("a").stored == FIRST


def test_the_limit_holds_when_writers_race(detectors):
    detectors.install_builtin("builtin", FIRST, "shipped-1", outcome(origin="shipped"))
    results = together(8, lambda index: detectors.save(f"d{index}", FIRST, None))
    assert sum(isinstance(result, TooManyError) for result in results) == 5
    assert len(detectors.states()) == 4


def test_a_new_detector_inherits_nothing_from_a_deleted_namesake(detectors, jobs):
    detectors.save("a", FIRST, None)
    done = jobs.submit("a", "hash-1", "{}", "key", outcome(trials=b"trials"))
    detectors.delete("a")
    with pytest.raises(NotFoundError):
        detectors.delete("a")
    detectors.save("a", FIRST, None)

    assert (jobs.of("a"), jobs.with_key("a", "key"), jobs.trials(done.id)) == ([], None, None)
    assert (jobs.get(done.id).status, jobs.get(done.id).active) == ("succeeded", False)
    with pytest.raises(ConflictError, match="not one of"):
        jobs.activate("a", done.id)


@pytest.mark.parametrize("change", ["replace", "replace and restore", "delete and restore"])
def test_a_job_in_flight_never_lands_after_a_change(detectors, jobs, queue, change):
    detectors.save("a", FIRST, None)
    job = jobs.submit("a", "hash-1", "{}", None)
    claim = queue.claim(RUNNABLE)
    if change.startswith("replace"):
        detectors.save("a", SECOND, "hash-1")
    else:
        detectors.delete("a")
    if change.endswith("restore"):
        detectors.save("a", FIRST, "hash-2" if change.startswith("replace") else None)

    assert not queue.renew(claim, 0.5)
    assert not queue.succeed(claim, outcome())
    assert jobs.get(job.id).status == "cancelled"
    assert ("changed" if change.startswith("replace") else "deleted") in jobs.get(job.id).error
    assert detectors.load("a").calibration is None


def test_importing_twice_adds_one_calibration(detectors, jobs):
    for _ in range(2):
        detectors.save("a", FIRST, None, outcome('{"x": 1}', b"trials", "import"))
    (job,) = jobs.of("a")
    assert (job.origin, job.active, jobs.trials(job.trials_id)) == ("import", True, b"trials")


def test_a_builtin_cannot_be_changed_or_deleted(detectors):
    detectors.install_builtin("a", FIRST, "shipped-1", outcome(origin="shipped"))
    with pytest.raises(ConflictError, match="built in"):
        detectors.save("a", SECOND, "hash-1")
    with pytest.raises(ConflictError, match="built in"):
        detectors.delete("a")
    assert detectors.states() == {"a": ("hash-1", "shipped-1")}


def test_an_upgrade_replaces_a_shipped_calibration_but_not_a_users(detectors, jobs):
    shipped = outcome(origin="shipped")
    detectors.install_builtin("a", FIRST, "shipped-1", shipped)
    detectors.install_builtin("a", FIRST, "shipped-2", shipped)
    assert detectors.states()["a"].calibration_id == "shipped-2"

    own = jobs.submit("a", "hash-1", "{}", None, outcome())
    detectors.install_builtin("a", FIRST, "shipped-3", shipped)
    assert detectors.states()["a"].calibration_id == own.id

    detectors.install_builtin("a", SECOND, "shipped-4", shipped)
    assert detectors.states()["a"] == ("hash-2", "shipped-4")


def test_a_later_builtin_leaves_a_users_detector_of_that_name_alone(detectors):
    detectors.save("a", FIRST, None)
    detectors.install_builtin("a", SECOND, "shipped-1", outcome(origin="shipped"))
    assert (detectors.load("a").stored, detectors.load("a").builtin) == (FIRST, False)
