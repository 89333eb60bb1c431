"""A scripted stand-in for the service, for the faults that a real one does not produce on demand."""

import asyncio
import inspect

import httpx

from jodest_client import AsyncClient, Client

URL = "http://127.0.0.1:1/prefix"

RESULT = {
    "decision": "H0",
    "estimate": None,
    "posterior_cost": None,
    "log_likelihood_ratio": -3.0,
    "p_value": 0.5,
    "thresholds": {"log_gamma": 1.0, "lambda": 2.0},
    "detector": "d",
    "calibration_id": "c",
    "warnings": [],
}


def limits(body=10**6, json=10**6, batch=4, posterior=4):
    return {
        "max_body_bytes": body,
        "max_json_bytes": json,
        "max_batch_items": batch,
        "max_posterior_items": posterior,
    }


def job(status, progress=0.0, error=None):
    return {
        "id": "c",
        "detector": "d",
        "status": status,
        "progress": progress,
        "request": {"alpha": 0.01},
        "result": None,
        "error": error,
        "active": False,
        "origin": "simulation",
        "definition_hash": "h",
        "created_at": "2030-01-01T00:00:00Z",
        "started_at": None,
        "finished_at": None,
    }


def problem(status, code="some_code", retry_after=None, **fields):
    headers = {"X-Request-ID": "r1"} | ({} if retry_after is None else {"Retry-After": retry_after})
    return httpx.Response(status, json={"detail": "The cause.", "code": code} | fields, headers=headers)


class Awaiting:
    """An `AsyncClient` called as a `Client` is, so that one test covers both."""

    def __init__(self, *args, **options):
        self._runner = asyncio.Runner()
        self._client = AsyncClient(*args, **options)

    def __getattr__(self, name):
        method = getattr(self._client, name)
        assert inspect.iscoroutinefunction(method)
        return lambda *args, **options: self._runner.run(method(*args, **options))

    def close(self):
        self.aclose()
        self._runner.close()


CLIENTS = {"sync": Client, "async": Awaiting}


class Stage:
    """Answers with each of `replies` in turn, and with the last for ever."""

    def __init__(self, *replies):
        self.replies, self.requests = list(replies), []

    def __call__(self, request):
        self.requests.append(request)
        reply = self.replies.pop(0) if len(self.replies) > 1 else self.replies[0]
        if isinstance(reply, Exception):
            raise reply
        reply = reply(request) if callable(reply) else reply
        if isinstance(reply, dict):
            return httpx.Response(200, json=reply)
        return httpx.Response(reply.status_code, headers=reply.headers, content=reply.content)
