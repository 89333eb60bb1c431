import pickle
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import httpx
import pytest

from jodest_client import (
    AuthError,
    CalibrationError,
    Client,
    ConflictError,
    InvalidInputError,
    JodestError,
    NotFoundError,
    UnavailableError,
)
from tests.client.stage import RESULT, URL, job, problem

SERIES = [1.0, 2.0, 3.0]


def test_retry_after_is_honoured_and_the_same_body_sent(staged, pauses):
    client, requests = staged(problem(503, retry_after="3"), problem(429, retry_after="0.5"), RESULT)
    assert client.detect("d", SERIES).decision == "H0"
    assert pauses == [3, 0.5]
    assert [request.content for request in requests] == [requests[0].content] * 3


def test_retry_after_may_be_a_date(staged, pauses):
    date = format_datetime(datetime.now(UTC) + timedelta(seconds=59), usegmt=True)
    client, _ = staged(problem(503, retry_after=date), RESULT)
    client.detect("d", SERIES)
    assert 10 < pauses[0] <= 59


@pytest.mark.parametrize(
    "fault",
    [httpx.ConnectError("refused"), httpx.Response(503, text="<html>"), problem(503, retry_after="nan")],
)
def test_without_advice_pauses_double_until_the_retries_run_out(staged, pauses, fault):
    client, requests = staged(fault, retries=3)
    with pytest.raises(UnavailableError):
        client.detect("d", SERIES)
    assert len(requests) == 4
    assert [0.125 * 2**n <= pause <= 0.25 * 2**n for n, pause in enumerate(pauses)] == [True] * 3


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (problem(422), InvalidInputError),
        (problem(415), InvalidInputError),
        (problem(401), AuthError),
        (problem(403), AuthError),
        (problem(404), NotFoundError),
        (problem(409), ConflictError),
        (problem(429), UnavailableError),
        (problem(503, retry_after="3600"), UnavailableError),
        (problem(500), JodestError),
    ],
)
def test_a_lasting_problem_is_raised_at_once_with_its_detail(staged, reply, error):
    client, requests = staged(reply)
    with pytest.raises(error) as caught:
        client.detect("d", SERIES)
    raised = pickle.loads(pickle.dumps(caught.value))
    assert (type(raised), str(raised), raised.status) == (error, "The cause.", reply.status_code)
    assert (raised.code, raised.request_id, raised.problem) == ("some_code", "r1", reply.json())
    assert len(requests) == 1


TIMEOUTS = [httpx.ReadTimeout("slow"), httpx.WriteTimeout("slow"), httpx.Response(504), problem(408)]
CRASHES = [httpx.RemoteProtocolError("gone"), httpx.ReadError("reset"), httpx.Response(502, text="<html>")]


@pytest.mark.parametrize("fault", TIMEOUTS + CRASHES)
def test_work_that_timed_out_or_lost_its_replica_is_sent_once(staged, fault):
    client, requests = staged(fault)
    for call in (lambda: client.detect("d", SERIES), lambda: client.put_detector("d", {"model": {}})):
        with pytest.raises(UnavailableError):
            call()
    assert [request.method for request in requests] == ["POST", "PUT"]


@pytest.mark.parametrize("fault", TIMEOUTS + CRASHES)
def test_a_read_is_repeated_after_a_crash_but_not_after_a_timeout(staged, fault):
    client, requests = staged(fault, retries=2)
    with pytest.raises(UnavailableError):
        client.get_calibration("c")
    assert len(requests) == (3 if fault in CRASHES else 1)


def test_a_lost_reply_never_starts_a_second_job(staged):
    client, requests = staged(httpx.ReadTimeout("lost"), problem(503), job("queued"))
    client.calibrate("d", alpha=0.01, wait=False)
    client.calibrate("d", alpha=0.01, wait=False)
    first, second, third, next_call = (request.headers["Idempotency-Key"] for request in requests)
    assert first == second == third != next_call


def test_calibrate_waits_through_an_outage_and_reports_progress(staged):
    client, _ = staged(job("queued"), httpx.ConnectError("down"), job("running", 0.5), job("succeeded", 1))
    seen = []
    assert client.calibrate("d", alpha=0.01, progress=seen.append).status == "succeeded"
    assert [state.progress for state in seen] == [0, 0.5, 1]


def test_the_bar_writes_few_lines_to_a_log(staged, capsys):
    client, _ = staged(*(job("running", step / 50) for step in range(50)), job("succeeded", 1))
    client.calibrate("d", alpha=0.01)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 5
    assert "100% succeeded" in lines[-1]


@pytest.mark.parametrize(
    ("last", "timeout", "message"),
    [
        (job("failed", error="Raise beta."), None, "Raise beta"),
        (job("cancelled"), None, "was cancelled"),
        (job("running"), 0, "goes on in the service"),
    ],
)
def test_a_job_that_does_not_succeed_raises(staged, last, timeout, message):
    client, _ = staged(last)
    with pytest.raises(CalibrationError, match=message) as caught:
        client.wait_for_calibration("c", timeout=timeout, progress=False)
    assert caught.value.calibration.status == last["status"]


def test_the_summary_is_a_method_and_stays_in_the_dump(staged):
    warnings = [{"code": "gaps", "message": "There are gaps."}]
    client, _ = staged(RESULT | {"summary": "No change found (H0).", "warnings": warnings}, RESULT)
    result = client.detect("d", SERIES)
    assert result.summary() == "No change found (H0).\nWarning: There are gaps."
    assert result.model_dump()["summary"] == "No change found (H0)."
    assert client.detect("d", SERIES).summary() == "H0"


def test_new_fields_are_kept(staged):
    client, _ = staged(RESULT | {"novel": 1, "thresholds": {"lambda": 2, "third": 3}})
    result = client.detect("d", SERIES)
    assert (result.novel, result.thresholds.third, result.thresholds.lambda_) == (1, 3, 2)


@pytest.mark.parametrize(
    "call", [lambda client: client.detect("d", SERIES), lambda client: client.simulate("d")]
)
def test_another_server_is_named_as_such(staged, call):
    client, _ = staged(httpx.Response(200, text="<html>"))
    with pytest.raises(JodestError, match="Check the URL"):
        call(client)


def test_a_name_stays_within_its_segment_of_the_path(staged):
    client, requests = staged(RESULT)
    client.detect("a?b#c %", SERIES)
    assert requests[0].url == f"{URL}/v1/detectors/a%3Fb%23c%20%25/detect"
    for name in ("", "..", "a/background"):
        with pytest.raises(InvalidInputError):
            client.delete_detector(name)
    assert len(requests) == 1


def test_settings_come_from_the_environment(connect, monkeypatch):
    monkeypatch.setenv("JODEST_URL", f"{URL}/")
    monkeypatch.setenv("JODEST_API_KEY", "secret\n")
    echo = lambda request: problem(404, detail=f"{request.url} {request.headers['Authorization']}")  # noqa: E731
    with pytest.raises(NotFoundError, match=f"^{URL}/v1/limits Bearer secret$"):
        connect(transport=httpx.MockTransport(echo)).limits()


def test_a_bad_url_or_key_is_refused_without_showing_the_key():
    with pytest.raises(InvalidInputError, match="Expected a URL"):
        Client("radar-host:9000")
    with pytest.raises(InvalidInputError) as caught:
        Client(URL, api_key="sec\nret")
    assert "sec" not in str(caught.value)
