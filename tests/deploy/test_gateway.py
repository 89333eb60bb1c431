"""The gateway's rules, against stand-ins for the replicas that fail on cue."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.api.stage import partial_request, reply_on
from tests.deploy.topology import compose_services, gateway

pytestmark = pytest.mark.acceptance

DETECT = "/prefix/v1/detectors/a/detect"
NPY = {"Content-Type": "application/x-npy"}
DROP, DROP_LATE, HANG, DOWN = "drop", "drop late", "hang", "down"
LATE_S = 2.2


class StandIn(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(self.path)
        self.server.last_headers = self.headers
        if self.server.status in (DROP_LATE, HANG):
            self.server.ending.wait(LATE_S if self.server.status == DROP_LATE else None)
        elif self.server.status != DROP:
            self.send_response(self.server.status)
            self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_PUT = do_DELETE = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def service():
    return compose_services(JODEST_MAX_BODY_BYTES="3000000", GATEWAY_TIMEOUT_S="4")["gateway"]


@pytest.fixture
def behind(service):
    """Starts a gateway before two stand-ins that answer with these statuses."""
    with contextlib.ExitStack() as stack:

        def start(*statuses):
            replicas = [stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), StandIn)) for _ in statuses]
            for replica, status in zip(replicas, statuses, strict=True):
                replica.status, replica.seen, replica.ending = status, [], threading.Event()
                if status == DOWN:
                    replica.server_close()
                    continue
                threading.Thread(target=replica.serve_forever, args=(0.01,)).start()
                stack.callback(replica.shutdown)
                stack.callback(replica.ending.set)
            http, _ = stack.enter_context(gateway(service, [replica.server_port for replica in replicas]))
            return http, replicas

        yield start


def times_sent(replicas):
    return sum(len(replica.seen) for replica in replicas)


def problem(reply, status, code):
    assert (reply.status_code, reply.headers["Content-Type"]) == (status, "application/problem+json")
    document = reply.json()
    assert (document["status"], document["code"]) == (status, code)
    assert document["request_id"] == reply.headers["X-Request-ID"]
    assert ("Retry-After" in reply.headers) == (status == 503)
    return document["detail"]


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "DELETE"])
@pytest.mark.parametrize("statuses", [(503, 200), (200, 503), (DOWN, 200), (200, DOWN)])
def test_a_replica_that_is_starting_or_down_leaves_no_gap(behind, method, statuses):
    http, _ = behind(*statuses)
    for body in (bytes(range(256)) * 10_000, b"small") * 2:
        reply = http.request(method, "/v1/detectors/a", content=body)
        assert (reply.status_code, reply.content) == (200, body)


def test_a_calibration_that_reaches_both_replicas_has_one_key_and_one_id(behind):
    http, replicas = behind(503, 503)
    http.post("/v1/detectors/a/calibrations", content=b"{}")
    for header in ("Idempotency-Key", "X-Request-ID"):
        assert len({replica.last_headers[header] for replica in replicas} - {None}) == 1
    http.post("/v1/detectors/a/calibrations", content=b"{}", headers={"Idempotency-Key": "mine"})
    assert "mine" in {replica.last_headers["Idempotency-Key"] for replica in replicas}


@pytest.mark.parametrize("statuses", [(DROP, 200), (200, DROP)])
def test_a_light_detection_that_one_replica_drops_goes_whole_to_the_other(behind, statuses):
    http, replicas = behind(*statuses)
    for body in (bytes(range(256)) * 3000, b"small") * 2:
        assert http.post(DETECT, content=body, headers=NPY).content == body
    assert all(replica.seen for replica in replicas)


@pytest.mark.parametrize(
    ("fault", "path", "request_"),
    [
        (DROP, "/v1/detectors/detect/calibrations", {"json": {}}),
        (DROP, "/v1/detectors/a/simulate", {"json": {}}),
        (DROP, DETECT, {"content": bytes(1_000_000), "headers": NPY}),
        (DROP, DETECT, {"content": b"BZh9", "headers": {"Content-Type": "application/octet-stream"}}),
        (DROP_LATE, DETECT, {"content": b"small", "headers": NPY}),
    ],
)
def test_a_request_that_may_have_killed_a_replica_is_sent_once(behind, fault, path, request_):
    http, replicas = behind(fault, fault)
    problem(http.post(path, **request_), 502, "internal")
    assert times_sent(replicas) == 1


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_request_that_timed_out_is_sent_once(behind, method):
    http, replicas = behind(HANG, HANG)
    assert "4 s" in problem(http.request(method, DETECT, content=b"x", headers=NPY), 504, "timeout")
    assert times_sent(replicas) == 1


def test_with_both_replicas_down_the_caller_may_try_again(behind):
    http, _ = behind(DOWN, DOWN)
    for _ in range(3):
        problem(http.post(DETECT, content=b"x"), 503, "not_ready")


def test_a_replicas_own_problems_pass_through(behind):
    http, replicas = behind(413, 413)
    reply = http.post(DETECT, content=b"its own words")
    assert (reply.status_code, reply.content, times_sent(replicas)) == (413, b"its own words", 1)


def test_a_url_or_header_may_be_as_long_as_the_manual_says(behind):
    http, _ = behind(200, 200)
    assert http.get(f"/healthz?{'x' * 60_000}").status_code == 200
    assert http.get("/healthz", headers={"Long": "x" * 60_000}).status_code == 200
    assert "65,536" in problem(http.get("/healthz", headers={"Long": "x" * 70_000}), 400, "bad_request")
    with partial_request(http.base_url, f"/healthz?{'x' * 70_000}", {}) as connection:
        problem(reply_on(connection), 400, "bad_request")


def test_overload_of_both_is_passed_on_and_ends_when_it_ends(behind):
    http, replicas = behind(503, 503)
    for _ in range(6):
        reply = http.post(DETECT, content=b"x")
        assert (reply.status_code, "Retry-After" in reply.headers) == (503, True)
    for replica in replicas:
        replica.status = 200
    assert http.post(DETECT, content=b"x").status_code == 200


def test_a_body_past_the_limit_gets_a_problem_and_reaches_no_replica(behind):
    http, replicas = behind(200, 200)
    for body in (bytes(3_000_001), iter([bytes(3_000_001)])):
        reply = http.post(DETECT, content=body, headers={"X-Request-ID": "mine"})
        assert "3000000 bytes" in problem(reply, 413, "too_large")
        assert reply.headers["X-Request-ID"] == "mine"
    assert [replica.seen for replica in replicas] == [[], []]


def test_each_replicas_metrics_have_a_path_of_their_own(behind):
    http, replicas = behind(200, 200)
    for number in (2, 2, 1):
        http.get(f"/replicas/{number}/metrics")
    assert [replica.seen for replica in replicas] == [["/metrics"], ["/metrics"] * 2]
