"""What every API route shares: the database, the caller, and careful reading of a body within limits."""

import json
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from time import monotonic
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from iabtrial.api.problems import RESPONSES
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import InvalidInput, TooLarge, TooManyAttempts, Unauthenticated
from iabtrial.files.tables.decoding import MAX_BYTES
from iabtrial.identity.tokens import authenticate, secret_hash
from iabtrial.mail.harm import with_monitor_warning
from iabtrial.messages.trials import TrialView
from iabtrial.store.database import Database

MAX_BODY = 2**20
MAX_DEPTH = 20
MAX_BAD_TOKENS = 100
"""The unknown tokens that one address may send to one process in a minute."""
UNGUESSABLE = 32
"""The length from which a token cannot be guessed. Only a configured admin token can be shorter."""
LARGE_BODY = 16 * 2**20
_LARGE_BODIES: set[Callable[..., Any]] = set()

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])


class BodyLimit:
    """Stops reading a body at `MAX_BODY` bytes. A route that takes a file sets `request.state.max_body` first."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        state = scope.setdefault("state", {})
        declared = int(dict(scope["headers"]).get(b"content-length", 0))
        size = 0

        async def limited() -> Message:
            nonlocal size
            limit = state.get("max_body", MAX_BODY)
            if declared <= limit:
                message = await receive()
                size += len(message.get("body", b""))
                if size <= limit:
                    return message
            raise TooLarge(f"The request body is larger than the limit of {limit // 2**20} MiB.")

        return await self.app(scope, limited, send)


def load_json(body: bytes) -> Any:
    """Parse a request body, refusing what plain `json.loads` would guess at or choke on."""
    too_deep = InvalidInput(f"The JSON is nested more than {MAX_DEPTH} levels deep.")
    try:
        document = json.loads(body, object_pairs_hook=_object)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InvalidInput(f"The body is not valid JSON: {error}.") from None
    level = [document]
    for _ in range(MAX_DEPTH):
        containers = [each.values() if isinstance(each, dict) else each for each in level if type(each) in (dict, list)]
        level = [item for container in containers for item in container]
        if not level:
            return document
    raise too_deep


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise InvalidInput(f"The field {name[:200]!r} is given more than once.")
    return result


class TokenGate:
    """Slows the guessing of a short token, without locking out good tokens that share the guesser's address."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._minute = 0
        self._failures: dict[str, int] = {}
        self._trusted: set[tuple[str, str]] = set()

    async def caller(self, address: str, token: str) -> Actor:
        # Reading SQLite waits for no writer and no network, and takes less time than handing it to a thread.
        if self._database.path:
            return self.admit(address, token)
        return await run_in_threadpool(self.admit, address, token)

    def admit(self, address: str, token: str) -> Actor:
        minute, second = divmod(int(monotonic()), 60)
        if minute != self._minute:
            self._minute, self._failures = minute, {}
        failures = self._failures.get(address, 0)
        short = (address, secret_hash(token)) if len(token) < UNGUESSABLE else None
        try:
            if failures < MAX_BAD_TOKENS or short is None or short in self._trusted:
                actor = authenticate(self._database, token)
                if short:
                    self._trusted.add(short)
                return actor
        except Unauthenticated:
            self._failures[address] = failures + 1
            if failures < MAX_BAD_TOKENS:
                raise
        raise TooManyAttempts("Too many unknown tokens came from this address. Wait a minute.", retry_after=60 - second)


class _JsonRequest(Request):
    async def json(self) -> Any:
        return load_json(await self.body())


def large_body(endpoint: Endpoint) -> Endpoint:
    """Raise the limit on the body's size, for a route whose JSON may be a long list."""
    _LARGE_BODIES.add(endpoint)
    return endpoint


class _Route(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def authenticated(request: Request) -> Response:
            """Finds the caller first, so that no stranger's body is ever read."""
            scheme, _, token = request.headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not token.strip():
                raise Unauthenticated("Send a token in the header `Authorization: Bearer TOKEN`.")
            address = request.client.host if request.client else ""
            request.state.actor = await request.app.state.gate.caller(address, token.strip())
            if self.body_field and "json" not in request.headers.get("content-type", ""):
                raise InvalidInput("Send a JSON body, with the header `Content-Type: application/json`.")
            if self.endpoint in _LARGE_BODIES:
                request.state.max_body = LARGE_BODY
            return await handler(_JsonRequest(request.scope, request.receive))

        return authenticated


def api_router(tag: str) -> APIRouter:
    """A router whose every route needs a bearer token."""
    return APIRouter(tags=[tag], route_class=_Route, responses=RESPONSES)


class _Caller(HTTPBearer):
    """The caller, refused early if their role or trial rules them out. The use cases check again."""

    def __init__(self, permission: Permission) -> None:
        super().__init__(scheme_name="token")
        self.permission = permission

    async def __call__(self, request: Request) -> Actor:  # type: ignore[override]
        actor: Actor = request.state.actor
        actor.require(self.permission, request.path_params.get("trial_id"))
        return actor


def public_url(request: Request) -> str:
    """Where people reach the service, for the links that it hands out."""
    return str(request.app.state.settings.public_url or request.base_url)


async def _database(request: Request) -> Database:
    database: Database = request.app.state.database
    return database


async def _warner(request: Request) -> Callable[[TrialView], TrialView]:
    return partial(with_monitor_warning, database=request.app.state.database, settings=request.app.state.settings)


Store = Annotated[Database, Depends(_database)]
Warned = Annotated[Callable[[TrialView], TrialView], Depends(_warner)]
"""Adds to a trial the warnings that depend on the service around it."""
Member = Annotated[Actor, Depends(_Caller(Permission.ENTER))]
Stocktaker = Annotated[Actor, Depends(_Caller(Permission.STOCK))]
Supplier = Annotated[Actor, Depends(_Caller(Permission.SUPPLY))]
Dispenser = Annotated[Actor, Depends(_Caller(Permission.DISPENSE))]
Viewer = Annotated[Actor, Depends(_Caller(Permission.VIEW))]
Enroller = Annotated[Actor, Depends(_Caller(Permission.ENROL))]
Monitor = Annotated[Actor, Depends(_Caller(Permission.UNBLIND))]
Overseer = Annotated[Actor, Depends(_Caller(Permission.OVERSEE))]
Admin = Annotated[Actor, Depends(_Caller(Permission.ADMINISTER))]
Manager = Annotated[Actor, Depends(_Caller(Permission.MANAGE))]


def file_schema(description: str, example: str) -> dict[str, Any]:
    """Describe a body that is a file, for a route's `openapi_extra`."""
    content = {
        "text/csv": {"schema": {"type": "string"}, "example": example},
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    }
    return {"requestBody": {"required": True, "description": description, "content": content}}


async def file_body(request: Request) -> bytes:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise InvalidInput("Send the file itself as the body, not a form. With curl, use --data-binary @FILE.")
    request.state.max_body = MAX_BYTES
    return await request.body()
