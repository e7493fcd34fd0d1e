"""Health, logs and metrics. Logs and metrics name route templates only, never a URL, header, body or error message."""

import json
import logging
import os
import re
import time
import traceback
import uuid
from typing import Any

import sqlalchemy as sa
from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, CollectorRegistry, Histogram, generate_latest, multiprocess
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from iabtrial.api.problems import RESPONSES, problem
from iabtrial.api.routing import Admin, Store, api_router
from iabtrial.store.clock import timestamp

log = logging.getLogger("iabtrial")
REQUESTS = Histogram("iabtrial_request_seconds", "Time to answer a request.", ["method", "route", "status"])
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
_REQUEST_ID = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]

public = APIRouter(tags=["Operations"], responses=RESPONSES)
router = api_router("Operations")


@public.get("/healthz")
def health(database: Store) -> dict[str, str]:
    """Readiness: 200 while the database answers, and 503 while it does not."""
    database.first(sa.select(1))
    return {"status": "ok"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(actor: Admin) -> Response:
    """Prometheus metrics, summed over this replica's workers."""
    registry = REGISTRY
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


class Observe:
    """Gives each request an ID, one log line and one measurement, and answers a crash with a 500."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        given = dict(scope["headers"]).get(b"x-request-id", b"")
        request_id = given.decode() if _REQUEST_ID.fullmatch(given) else uuid.uuid4().hex
        started, status, crash = time.perf_counter(), 0, None

        async def tagged(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], message.get("headers", [])
                defaults = [header for header in _HEADERS if header[0] not in dict(headers)]
                message["headers"] = [*headers, *defaults, (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self.app(scope, receive, tagged)
        except Exception as error:
            crash = error
            if not status:
                detail = f"The service failed. Its log has the details under the request ID {request_id}."
                await problem(500, detail)(scope, receive, tagged)
        seconds = time.perf_counter() - started
        method = scope["method"] if scope["method"] in _METHODS else "other"
        route = getattr(scope.get("route"), "path", "other")
        REQUESTS.labels(method, route, status).observe(seconds)
        fields = {"request_id": request_id, "method": method, "route": route, "status": status}
        extra = {"fields": fields | {"ms": round(1000 * seconds, 1)}}
        return log.log(logging.ERROR if crash else logging.INFO, "request", extra=extra, exc_info=crash)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {"at": timestamp(), "level": record.levelname.lower(), "event": record.getMessage()}
        line |= getattr(record, "fields", {})
        if record.exc_info and record.exc_info[0]:
            # An exception's message can quote trial data, so only its type and place are kept.
            frames = traceback.extract_tb(record.exc_info[2])
            line |= {"error": record.exc_info[0].__name__, "stack": [f"{f.filename}:{f.lineno}" for f in frames]}
        return json.dumps(line)


def logging_config(level: str) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": JsonFormatter}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {"iabtrial": {"level": level.upper()}},
    }
