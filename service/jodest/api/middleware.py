"""What every request passes through: its id, the path prefix, keys, problems, metrics and the access log.

It is pure ASGI, and takes `detect` straight to its endpoint: FastAPI's routing and dependencies cost more
than a small frame's decision.
"""

import itertools
import re
import secrets
import time
from datetime import UTC, datetime
from functools import partial

from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jodest.api import logs
from jodest.api.auth import Keys
from jodest.api.dependencies import SCOPE_KEY, Runtime
from jodest.api.errors import ProblemError
from jodest.api.requests import header
from jodest.api.routes.detection import DETECT_ROUTE, detect
from jodest.api.settings import split_keys
from jodest.validation import shortened

_DETECT_PATH = re.compile(DETECT_ROUTE.format(name="([^/]+)"))
_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_PROBES = ("/healthz", "/readyz", "/metrics")
_CLIENT_LEFT = 499  # nginx's status for a request that got no reply because its sender had gone.


class _Exchange:
    """One request and what became of it."""

    __slots__ = ("_send", "id", "path", "problem", "route", "seconds", "started", "status")

    def __init__(self, request_id: str, path: str, send: Send) -> None:
        self.id, self.path, self._send = request_id, path, send
        self.route = "other"
        self.status = 0
        self.problem: str | None = None
        self.started = time.perf_counter()
        self.seconds = 0.0

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            own = (b"x-request-id", self.id.encode()), (b"x-content-type-options", b"nosniff")
            message["headers"] = [*message["headers"], *own]
        await self._send(message)


def _drop_tracebacks(error: BaseException | None) -> None:
    """Their frames would keep the body alive in a reference cycle, until the next full collection."""
    while error:
        error.__traceback__, error = None, error.__context__


class Middleware:
    """Wraps the routes."""

    def __init__(self, api: ASGIApp, runtime: Runtime) -> None:
        self._api, self.runtime = api, runtime
        settings = runtime.settings
        self._prefix = settings.root_path
        self._keys = Keys(split_keys(settings.api_keys), split_keys(settings.read_only_api_keys))
        self._logs_access = settings.access_log and settings.log_level in ("debug", "info")
        self._logs_probes = settings.log_level == "debug"
        self._ids = map(f"{secrets.token_hex(6)}-{{:x}}".format, itertools.count(1))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._api(scope, receive, send)
            return
        given_id = header(scope, b"x-request-id")
        request_id = given_id if _REQUEST_ID.fullmatch(given_id) else next(self._ids)
        exchange = _Exchange(request_id, self._strip_prefix(scope), send)
        token = logs.current_request_id.set(request_id)
        scope[SCOPE_KEY] = self.runtime
        try:
            await self._dispatch(exchange, scope, receive)
        except ClientDisconnect:
            exchange.status = _CLIENT_LEFT
        except Exception as error:
            await self._refuse(ProblemError.of(error), exchange, scope, receive)
            _drop_tracebacks(error)
        finally:
            self.runtime.bodies.release(scope)
            logs.current_request_id.reset(token)
            exchange.seconds = time.perf_counter() - exchange.started
            exchange.route = getattr(scope.get("route"), "path", exchange.route)
            self.runtime.backlog.add(partial(self._record, exchange, scope["method"], time.time()))

    def _strip_prefix(self, scope: Scope) -> str:
        """The path within the service, whether or not a gateway has taken the prefix off."""
        path: str = scope["path"]
        if self._prefix:
            if f"{path}/".startswith(f"{self._prefix}/"):
                path = path.removeprefix(self._prefix)
            scope["root_path"], scope["path"] = self._prefix, self._prefix + path
        return path

    async def _dispatch(self, exchange: _Exchange, scope: Scope, receive: Receive) -> None:
        method, path = scope["method"], exchange.path
        if self._keys.required:
            self._keys.check(method, path, header(scope, b"authorization"))
        if path.startswith("/v1/"):
            self.runtime.require_ready()
        if method == "POST" and (match := _DETECT_PATH.fullmatch(path)):
            exchange.route = DETECT_ROUTE
            handler: ASGIApp = await detect(Request(scope, receive), match[1])
        else:
            self.runtime.backlog.clear()  # So that /metrics counts every request before it.
            handler = self._api if path else RedirectResponse(f"{self._prefix}/")
        await handler(scope, receive, exchange.send)

    async def _refuse(
        self, problem: ProblemError, exchange: _Exchange, scope: Scope, receive: Receive
    ) -> None:
        exchange.problem = problem.code
        response = problem.response(exchange.id)
        if header(scope, b"expect"):  # The sender may now never send the body that it announced.
            response.headers["Connection"] = "close"
        if not exchange.status:
            await response(scope, receive, exchange.send)

    def _record(self, exchange: _Exchange, method: str, ended: float) -> None:
        metrics = self.runtime.metrics
        metrics.count_request(method, exchange.route, exchange.status, exchange.seconds)
        if exchange.problem:
            metrics.count_problem(exchange.problem)
        if not self._logs_access or (exchange.path in _PROBES and not self._logs_probes):
            return
        # Neither the query nor any header is logged, so a key sent in the wrong place stays out too.
        fields = {
            "time": datetime.fromtimestamp(ended, UTC),
            "request_id": self._keys.hidden_in(exchange.id),
            "method": method,
            "path": shortened(self._keys.hidden_in(exchange.path), 200),
            "status": exchange.status,
            "duration_ms": round(exchange.seconds * 1000, 3),
        }
        if exchange.problem:
            fields["problem"] = exchange.problem
        logs.write("info", "jodest.access", "request", fields)
