import asyncio
import contextlib
import socket
from unittest import mock

import pytest
import uvicorn
from starlette.responses import Response
from uvicorn.server import ServerState

from jodest.api.protocol import Protocol
from jodest.api.responses import JSON, LargeReply
from tests.api.stage import NPY, STEP, npy, partial_request, problem, reply_on
from tests.support.server import PATIENCE_S

DETECT = "/v1/detectors/mean-shift/detect"
OFFER = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAEAAEAA"}


def connect(http):
    return socket.create_connection(("127.0.0.1", http.base_url.port), PATIENCE_S)


def writes(request, response):
    async def app(scope, receive, send):
        await receive()
        await response(scope, receive, send)

    async def exchange():
        state = ServerState()
        protocol = Protocol(uvicorn.Config(app, log_config=None, access_log=False), state, {})
        protocol.connection_made(transport)
        protocol.data_received(request)
        await asyncio.gather(*state.tasks)

    transport = mock.Mock(**{"get_extra_info.return_value": None, "is_closing.return_value": False})
    asyncio.run(exchange())
    return [call.args[0] for call in transport.write.call_args_list]


@pytest.mark.parametrize(
    ("method", "response", "body"),
    [
        (b"GET", Response(b"[1]"), b"[1]"),
        (b"GET", LargeReply([b"[", b"1]"], JSON, PATIENCE_S), b"[1]"),
        (b"DELETE", Response(status_code=204), b""),
        (b"HEAD", Response(b"[1]"), b""),
    ],
)
def test_a_short_reply_leaves_in_one_write_so_a_kill_cannot_cut_it(method, response, body):
    (reply,) = writes(method + b" / HTTP/1.1\r\n\r\n", response)
    assert reply.startswith(b"HTTP/1.1 20")
    assert reply.endswith(b"\r\n\r\n" + body)


def test_leave_to_send_the_body_is_not_held_back():
    request = b"POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n1"
    leave, reply = writes(request, Response(b"[1]"))
    assert leave == b"HTTP/1.1 100 Continue\r\n\r\n"
    assert reply.endswith(b"\r\n\r\n[1]")


def test_an_offer_of_http_2_is_declined_and_the_body_is_kept(http):
    body = npy(STEP)
    for content in (body, iter([body[:500], body[500:]]), body):
        assert http.post(DETECT, content=content, headers=NPY | OFFER).json()["estimate"]["tau"] == 85
    with partial_request(http.base_url, DETECT, NPY | OFFER | {"Content-Length": len(body)}, body) as at_once:
        assert reply_on(at_once).json()["estimate"]["tau"] == 85


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01\x02\x00",
        b"GET /healthz HTTP/1.1\r\nBad Name: 1\r\n\r\n",
        b"POST /healthz HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
        b"CONNECT /healthz HTTP/1.1\r\n\r\n",
    ],
)
def test_a_malformed_request_gets_a_problem(http, sent):
    with connect(http) as connection:
        connection.sendall(sent)
        problem(reply_on(connection), 400, "bad_request")


def test_an_overlong_header_is_cut_off(http):
    with connect(http) as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(b"GET /healthz HTTP/1.1\r\nLong: " + b"x" * 2**20)
        assert "65,536" in problem(reply_on(connection), 400, "bad_request")


@pytest.mark.parametrize(("size", "status"), [(65_000, 200), (66_000, 400), (200_000, 400)])
def test_a_head_that_arrives_at_once_has_the_same_limit(http, size, status):
    with connect(http) as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(b"GET /healthz HTTP/1.1\r\nLong: " + b"x" * size + b"\r\n\r\n")
        assert reply_on(connection).status_code == status
