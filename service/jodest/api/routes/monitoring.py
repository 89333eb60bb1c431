"""Health, metrics and limits. None of them waits for a thread or the database."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from jodest.api.dependencies import NO_QUERY, Running
from jodest.api.operations import operation, reply
from jodest.api.responses import json_reply

router = APIRouter(tags=["Monitoring"])

_TEXT = {
    "text/plain": {"schema": {"type": "string"}, "example": "# TYPE jodest_ready gauge\njodest_ready 1.0\n"}
}


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", **operation("Alive", {200: reply("The process answers.", "Health")}))
async def health() -> Response:
    """Answers from the moment that the process listens. It needs no key."""
    return json_reply({"status": "ok"})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", **operation("Ready", {200: reply("It can detect.", "Readiness")}, problems=(503,)))
async def readiness(runtime: Running) -> Response:
    """200 once the built-in detectors are loaded and their kernels warm. A stored detector that is slow to
    build does not hold it back. It stays 200 while the database is down, as detection goes on. It needs no
    key."""
    runtime.require_ready()
    return json_reply({"status": "ready"})


@router.get("/metrics", **operation("Metrics", {200: {"description": "Prometheus text.", "content": _TEXT}}))
async def metrics(runtime: Running) -> Response:
    """Requests, latency, decisions, warnings, queues and jobs, summed over this server's workers."""
    service = runtime.service
    runtime.metrics.disk_full.set(service.disk_full)
    text = runtime.metrics.render(
        service.ready, service.database_up, len(service.loading()), service.job_counts
    )
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get("/v1/limits", dependencies=NO_QUERY, **operation("Limits", {200: reply("The limits.", "Limits")}))
async def get_limits(runtime: Running) -> Response:
    """The limits in force, so that a client can split its work to fit them."""
    return json_reply(runtime.limits())
