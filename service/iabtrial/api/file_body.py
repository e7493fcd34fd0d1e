"""A file that is sent as the whole body of a request."""

from typing import Any

from fastapi import Request

from iabtrial.errors import InvalidInput
from iabtrial.files.files import MAX_BYTES


def file_schema(description: str, example: str) -> dict[str, Any]:
    """For a route's `openapi_extra`."""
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
