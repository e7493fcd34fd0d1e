"""Limits on request bodies, applied while they are read."""

import json
from collections import Counter
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from iabtrial.errors import InvalidInput, TooLarge

MAX_BODY = 2**20
MAX_DEPTH = 20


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
