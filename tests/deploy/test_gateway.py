"""The gateway's rules, against stand-ins for the replicas that fail on cue."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.deploy.topology import compose_services, gateway

pytestmark = pytest.mark.acceptance

DETECT = "/prefix/v1/detectors/a/detect"
DROP = None


class StandIn(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(self.path)
        if self.server.status is not DROP:
            self.send_response(self.server.status)
            self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def service():
    return compose_services(JODEST_MAX_BODY_BYTES="3000000")["gateway"]


@pytest.fixture
def behind(service):
    """Starts a gateway before two stand-ins that answer with these statuses."""
    with contextlib.ExitStack() as stack:

        def start(*statuses):
            replicas = [stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), StandIn)) for _ in statuses]
            for replica, status in zip(replicas, statuses, strict=True):
                replica.status, replica.seen = status, []
                threading.Thread(target=replica.serve_forever, args=(0.01,)).start()
                stack.callback(replica.shutdown)
            http, _ = stack.enter_context(gateway(service, [replica.server_port for replica in replicas]))
            return http, replicas

        yield start


@pytest.mark.parametrize("fault", [DROP, 503])
def test_a_detection_that_one_replica_fails_goes_whole_to_the_other(behind, fault):
    http, replicas = behind(fault, 200)
    for body in (bytes(range(256)) * 10_000, b"small") * 2:
        assert http.post(DETECT, content=body).content == body
    assert replicas[0].seen


def test_a_request_that_starts_a_job_is_never_sent_twice(behind):
    http, replicas = behind(DROP, DROP)
    reply = http.post("/v1/detectors/detect/calibrations", content=b"{}")
    assert sum(len(replica.seen) for replica in replicas) == 1
    assert (reply.status_code, reply.json()["code"], reply.headers["Retry-After"]) == (503, "not_ready", "2")
    assert reply.headers["Content-Type"] == "application/problem+json"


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
        reply = http.post(DETECT, content=body)
        assert (reply.status_code, reply.headers["Content-Type"]) == (413, "application/problem+json")
        assert "3000000 bytes" in reply.json()["detail"]
    assert [replica.seen for replica in replicas] == [[], []]


def test_each_replicas_metrics_have_a_path_of_their_own(behind):
    http, replicas = behind(200, 200)
    for number in (2, 2, 1):
        http.get(f"/replicas/{number}/metrics")
    assert [replica.seen for replica in replicas] == [["/metrics"], ["/metrics"] * 2]
