"""The web console: server-rendered pages over the same use cases as the API."""

from fastapi import Response

from iabtrial.console import (
    access,
    blinded,
    conduct,
    correcting,
    enrolling,
    kits,
    mail,
    marks,
    monitoring,
    participants,
    recruitment,
    redcap,
    redcap_connecting,
    second_factor,
    signing_in,
    uploads,
)
from iabtrial.console.pages import PageRequest, page, redirect, router, static_file
from iabtrial.errors import NotFound

__all__ = [
    "access",
    "blinded",
    "conduct",
    "correcting",
    "enrolling",
    "kits",
    "mail",
    "marks",
    "monitoring",
    "participants",
    "recruitment",
    "redcap",
    "redcap_connecting",
    "router",
    "second_factor",
    "signing_in",
    "uploads",
]

_STATIC = {
    "console.css": "text/css",
    "figures.css": "text/css",
    "console.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}


@router.get("/console/static/{name}")
async def static(name: str) -> Response:
    """Pages ask for these with a hash of the content, so a browser can keep them."""
    if name not in _STATIC:
        return Response(status_code=404)
    return Response(static_file(name), media_type=_STATIC[name], headers={"Cache-Control": "max-age=31536000"})


@page("/console/{rest:path}", "signed in")
def unknown_page(visit: PageRequest) -> Response:
    if not visit.request.path_params["rest"]:
        return redirect("/")
    raise NotFound("There is no page at this address.")
