import asyncio
import contextlib
import types

import httpx
import pytest

from jodest_client import _clients
from tests.client.stage import CLIENTS, URL, Stage
from tests.support.server import live_server

SMALL_BATCH = 16


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    monkeypatch.delenv("JODEST_URL", raising=False)
    monkeypatch.delenv("JODEST_API_KEY", raising=False)


@pytest.fixture(params=CLIENTS)
def connect(request):
    """Makes clients of one kind, and closes them."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            contextlib.closing(CLIENTS[request.param](*args, **options))
        )


@pytest.fixture
def pauses(monkeypatch):
    """Records the clients' pauses, in place of sleeping."""
    taken = []
    monkeypatch.setattr(_clients, "time", types.SimpleNamespace(sleep=taken.append))
    instant = types.SimpleNamespace(sleep=lambda seconds: asyncio.sleep(0, taken.append(seconds)))
    monkeypatch.setattr(_clients, "asyncio", instant)
    return taken


@pytest.fixture
def staged(connect, pauses):
    """A client of a scripted service, and the requests that it makes."""

    def staged(*replies, **options):
        stage = Stage(*replies)
        return connect(URL, transport=httpx.MockTransport(stage), **options), stage.requests

    return staged


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    settings = {
        "JODEST_API_KEYS": "the-key-that-may-do-all",
        "JODEST_READ_ONLY_API_KEYS": "the-key-that-may-read",
        "JODEST_MAX_BATCH_ITEMS": str(SMALL_BATCH),
        "JODEST_CALIBRATION_WORKERS": "0",
    }
    with live_server(tmp_path_factory.mktemp("client"), env=settings) as server:
        yield server


@pytest.fixture
def client(connect, server):
    return connect(server.url, api_key="the-key-that-may-do-all")
