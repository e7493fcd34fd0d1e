"""Every error as an RFC 9457 problem document."""

from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.responses import Response

from iabtrial.errors import IabtrialError, InvalidInput, http_status
from iabtrial.text import canonical
from iabtrial.values import invalid

MEDIA_TYPE = "application/problem+json"


class Problem(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, and what to do about it.")
    field: str | None = Field(None, description="The input at fault.")
    choices: list[str] | None = Field(None, description="The valid values.")


_CONTENT = {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}
RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {"description": "Refused, and nothing was changed. `detail` names the cause.", "content": _CONTENT},
    503: {"description": "The database is down or busy. Try again after `Retry-After` seconds.", "content": _CONTENT},
}


def problem(status: int, detail: str, headers: dict[str, str] | None = None, **members: Any) -> Response:
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return Response(canonical(members | document), status, headers, MEDIA_TYPE)


def error_response(error: IabtrialError) -> Response:
    status, headers = http_status(error), {}
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if status in (429, 503):
        headers["Retry-After"] = str(error.details.get("retry_after", 1))
    return problem(status, error.message, headers, **error.details, **({"field": error.field} if error.field else {}))


def install(app: FastAPI) -> None:
    @app.exception_handler(IabtrialError)
    async def ours(request: Request, error: IabtrialError) -> Response:
        return error_response(error)

    @app.exception_handler(RequestValidationError)
    async def not_valid(request: Request, error: RequestValidationError) -> Response:
        return error_response(invalid({**each, "loc": each["loc"][1:] or each["loc"]} for each in error.errors()))

    @app.exception_handler(HTTPException)
    async def not_routed(request: Request, error: HTTPException) -> Response:
        # FastAPI wraps whatever goes wrong while it reads a body.
        if isinstance(error.__cause__, IabtrialError):
            return error_response(error.__cause__)
        if error.status_code == 400:
            return error_response(InvalidInput(error.detail))
        detail = f"{error.detail}. The routes are listed at /docs."
        return problem(error.status_code, detail, dict(error.headers or {}))
