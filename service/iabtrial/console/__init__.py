"""The web console: server-rendered pages over the same use cases as the API."""

from fastapi import Response

from iabtrial.console import (  # noqa: F401  Importing a module adds its pages to the router.
    access,
    conduct,
    enrolling,
    kits,
    monitoring,
    participants,
    recruitment,
    redcap,
    signing_in,
    uploads,
)
from iabtrial.console.pages import PageRequest, page, redirect, router, static_file
from iabtrial.errors import NotFound

__all__ = ["router"]

_STATIC = {
    "console.css": "text/css",
    "figures.css": "text/css",
    "console.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}


@router.get("/console/static/{name}")
async def static(name: str) -> Response:
    """Serve a static file. Pages ask for it with a hash of its content, so a browser can keep it."""
    if name not in _STATIC:
        return Response(status_code=404)
    return Response(static_file(name), media_type=_STATIC[name], headers={"Cache-Control": "max-age=31536000"})


@page("/console/{rest:path}", "signed in")
def unknown_page(request: PageRequest) -> Response:
    if not request.http.path_params["rest"]:
        return redirect("/")
    raise NotFound("There is no page at this address.")
