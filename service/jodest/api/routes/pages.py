"""The console and the API's own reference. Every link is relative and every file is ours to serve."""

from importlib.resources import files

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from starlette.responses import FileResponse, RedirectResponse
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

_CONSOLE_POLICY = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'"


class _Revalidated(StaticFiles):
    """The files keep their names from release to release, so a browser must ask before it reuses one."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"
        return response


async def _console() -> Response:
    page = str(files("jodest.console") / "static" / "index.html")
    return FileResponse(
        page, headers={"Content-Security-Policy": _CONSOLE_POLICY, "Cache-Control": "no-cache"}
    )


async def _reference() -> Response:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="Jodest API",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="docs/favicon.png",
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
    )


def add_pages(api: FastAPI) -> None:
    """Adds the routes that the specification leaves out."""
    api.add_api_route("/", _console, methods=["GET", "HEAD"], include_in_schema=False)
    api.add_api_route("/docs", _reference, methods=["GET", "HEAD"], include_in_schema=False)
    api.add_api_route("/docs/", lambda: RedirectResponse("../docs"), include_in_schema=False)
    api.mount("/console", _Revalidated(packages=[("jodest.console", "static")]))
    api.mount("/docs", _Revalidated(packages=[("fastapi_offline", "static")]))
