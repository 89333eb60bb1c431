"""Puts the application together."""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Callable
from typing import NoReturn

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from jodest.api.dependencies import Runtime
from jodest.api.documents import DocumentError
from jodest.api.errors import ProblemError
from jodest.api.middleware import Middleware
from jodest.api.openapi import Api
from jodest.api.routes import calibrations, detection, detectors, monitoring, simulation
from jodest.api.routes.pages import add_pages
from jodest.validation import FieldErrors

_METHODS = ("GET", "HEAD", "POST", "PUT", "DELETE")


async def _as_problem(request: Request, error: Exception) -> NoReturn:
    """Raises every failure on for `Middleware` to answer, the framework's own refusals among them."""
    if isinstance(error, RequestValidationError):
        raise DocumentError(FieldErrors({detail["loc"][-1]: detail["msg"] for detail in error.errors()}))
    if isinstance(error, HTTPException) and error.status_code == 405:
        allowed = ", ".join(method for method in _METHODS if _allows(request, method)) or "GET, HEAD"
        raise ProblemError("method_not_allowed", f"This route takes {allowed}.", headers={"Allow": allowed})
    # Starlette gives 401 for a static file that cannot be read.
    if isinstance(error, HTTPException) and error.status_code in (401, 404):
        raise ProblemError("not_found", "There is no such route. /docs lists them all.")
    raise error


def _allows(request: Request, method: str) -> bool:
    scope = {**request.scope, "method": method}
    return any(route.matches(scope)[0] == Match.FULL for route in request.app.routes)


def create_api() -> FastAPI:
    """The routes alone."""
    api = Api()
    for routes in (detection, simulation, detectors, calibrations, monitoring):
        api.include_router(routes.router)
    api.include_router(detectors.drafting)
    add_pages(api)
    for kind in (HTTPException, RequestValidationError, Exception):
        api.add_exception_handler(kind, _as_problem)
    return api


def create_app(runtime: Runtime, start: Callable[[], None]) -> Middleware:
    """`start` loads the detectors. It gets a thread of its own, so that /healthz answers meanwhile."""

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        threading.Thread(target=start, name="jodest-start", daemon=True).start()
        yield
        runtime.backlog.clear()
        await asyncio.to_thread(runtime.close)

    api = create_api()
    api.router.lifespan_context = lifespan
    return Middleware(api, runtime)
