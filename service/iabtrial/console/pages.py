"""What every page shares: who is asking, whether they may, forgery checks, and rendering."""

import hashlib
import hmac
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from typing import Any, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from iabtrial import __version__
from iabtrial.console import words
from iabtrial.console.forms import Field, Form
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Forbidden, IabtrialError, InvalidInput, http_status
from iabtrial.identity import sessions
from iabtrial.identity.sessions import Session
from iabtrial.identity.tokens import new_secret
from iabtrial.messages.participants import ParticipantView
from iabtrial.messages.trials import TrialView
from iabtrial.settings import Settings
from iabtrial.store.database import Database
from iabtrial.trials.listing import get_participant, get_trial
from iabtrial.trials.paging import Paging
from iabtrial.values import parse

COOKIE = "iabtrial_session"
TRIAL = "/console/trials/{trial_id}"
CODE_PAGE, NEW_FACTOR_PAGE = "/console/code", "/console/second-factor/new"
GET, FORM = ("GET",), ("GET", "POST")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
}
_TITLES = {403: "Not allowed", 404: "Not found", 409: "Not possible now", 503: "The service is busy"}

PageAccess = Permission | Literal["public", "signed in"]
Handler = Callable[["PageRequest"], Response]

router = APIRouter(include_in_schema=False)


@cache
def static_file(name: str) -> bytes:
    if name == "figures.css":  # The committee report holds the same rules inline.
        return (files("iabtrial.reports") / "templates" / name).read_bytes()
    return (files("iabtrial.console") / "static" / name).read_bytes()


@cache
def _static_url(name: str) -> str:
    return f"/console/static/{name}?v={hashlib.sha256(static_file(name)).hexdigest()[:12]}"


def url(path: str, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"{path}?{given}" if given else path


def redirect(path: str, **query: object) -> Response:
    return RedirectResponse(url(path, **query), 303)


_TEMPLATES = Environment(
    loader=ChoiceLoader([PackageLoader("iabtrial.console"), PackageLoader("iabtrial.reports")]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(static=_static_url, url=url, words=words, Permission=Permission, version=__version__)
_TEMPLATES.filters.update(moment=words.moment, thousands="{:,}".format)


@dataclass
class PageRequest:
    """A request for a page. `session` is set unless the page is public, and `trial` on every page of a trial."""

    http: Request
    secret: str
    """The cookie. Before sign-in it is only a random value, to which the forgery token is tied."""
    data: Mapping[str, str] = field(default_factory=dict)
    """The posted form or, for a GET, the query."""
    upload: tuple[str, bytes] | None = None
    session: Session = field(init=False)
    actor: Actor = field(init=False)
    trial: TrialView = field(init=False)

    @property
    def database(self) -> Database:
        database: Database = self.http.app.state.database
        return database

    @property
    def in_trial(self) -> tuple[Database, Actor, str]:
        """The database, who is asking, and the trial's ID: the first arguments of every use case on a trial."""
        return self.database, self.actor, self.trial.id

    @property
    def settings(self) -> Settings:
        settings: Settings = self.http.app.state.settings
        return settings

    @property
    def posted(self) -> bool:
        return self.http.method == "POST"

    @property
    def address(self) -> str:
        """Where people reach the service."""
        return str(self.http.app.state.settings.public_url or self.http.base_url)

    @property
    def base(self) -> str:
        return TRIAL.format(trial_id=self.trial.id)

    @property
    def csrf(self) -> str:
        return hmac.new(self.secret.encode(), b"form", "sha256").hexdigest()

    def query(self, name: str) -> str:
        return self.http.query_params.get(name, "").strip()

    def participant(self) -> ParticipantView:
        """The participant whose ID is in the address. The disclosure gate may log this as a read."""
        return get_participant(self.database, self.actor, self.trial.id, self.query("id"))

    def paging(self) -> Paging:
        return parse(Paging, {"after": self.query("after") or None})

    def form(self, fields: Sequence[Field], initial: Mapping[str, str] | None = None) -> Form:
        return Form(fields, self.data if self.posted else initial or {})

    def render(self, template: str, failure: IabtrialError | None = None, **values: Any) -> Response:
        known = {name: getattr(self, name, None) for name in ("session", "actor", "trial")}
        shared = {"csrf": self.csrf, "base": known["trial"] and self.base, "path": self.http.url.path, "form": None}
        shared["sends_mail"] = self.settings.sends_mail
        done = None if self.posted else words.DONE.get(self.query("done"))
        failure = failure or (values["form"].failure if values.get("form") else None)
        status = http_status(failure) if failure else 200
        wait = {}
        if failure and status in (429, 503):
            wait["Retry-After"] = str(failure.details.get("retry_after", 1))
        page = _TEMPLATES.get_template(template).render(known | shared | {"done": done} | values)
        return HTMLResponse(page, status, wait)


def page(
    path: str, access: PageAccess, methods: Sequence[str] = GET, *, max_body: int = 2**20
) -> Callable[[Handler], Handler]:
    """Serve a handler, in a thread, to those with this access. An admin must first unblind for `UNBLIND`."""

    def register(handler: Handler) -> Handler:
        async def endpoint(http: Request) -> Response:
            cookie = http.cookies.get(COOKIE, "")
            request = PageRequest(http, cookie or new_secret(), http.query_params)
            try:
                response = await run_in_threadpool(_admit, request, access)
                if response is None:
                    if request.posted:  # Only now, so that no stranger's upload is ever read.
                        await _read_form(request, max_body)
                    response = await run_in_threadpool(handler, request)
            except IabtrialError as error:
                status = http_status(error)
                title = _TITLES.get(status, HTTPStatus(status).phrase.capitalize())
                response = request.render("error.html", error, title=title, message=error.message, status=status)
            # A form posted from another site comes without the cookie, and must not replace it.
            if request.secret != cookie and (cookie or not request.posted):
                secure = request.address.startswith("https:") or http.url.scheme == "https"
                response.set_cookie(COOKIE, request.secret, httponly=True, samesite="lax", secure=secure)
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)
            return response

        router.add_api_route(path, endpoint, methods=list(methods), name=handler.__name__)
        return handler

    return register


def _admit(request: PageRequest, access: PageAccess) -> Response | None:
    """Check the visitor's access. Return a redirect if they must go elsewhere first, such as to sign in."""
    if access == "public":
        return None
    address = request.http.url
    here = f"{address.path}?{address.query}".removesuffix("?")
    if (session := sessions.resume(request.database, request.secret)) is None:
        return redirect("/console/sign-in", next=here if here != "/" else None, unsaved=request.posted or None)
    request.session = session
    owed = {"code": CODE_PAGE, "factor": NEW_FACTOR_PAGE, None: None}[session.owes]
    if owed is not None and address.path != owed:
        return redirect(owed, next=here if here != "/" else None)
    if isinstance(access, Permission):
        trial_id = request.http.path_params.get("trial_id")
        request.actor = session.actor(trial_id)
        if trial_id:
            request.trial = get_trial(request.database, request.actor, trial_id)
        request.actor.require(access, trial_id)
        if access is Permission.UNBLIND and request.actor.blinded:
            return redirect(f"{request.base}/unblind", next=here)
    return None


async def _read_form(request: PageRequest, max_body: int) -> None:
    http, data = request.http, {}
    http.state.max_body = max_body
    try:
        async with http.form(max_files=1, max_fields=300, max_part_size=max_body) as form:
            for name, value in form.items():
                if isinstance(value, str):
                    data[name] = value
                elif value.filename:
                    request.upload = value.filename, await value.read()
    except (HTTPException, ValueError):
        raise InvalidInput("The form could not be read, so nothing was saved. Open the page again.") from None
    elsewhere = http.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if elsewhere or not hmac.compare_digest(data.get("csrf", "").encode(errors="replace"), request.csrf.encode()):
        raise Forbidden(
            "Nothing was saved, because this form is out of date or came from another site. "
            "Go back, reload the page and try again. The console needs cookies."
        )
    request.data = data


def onward(request: PageRequest, default: str) -> Response:
    """Redirect to the page of the console that the visitor was on their way to."""
    return redirect(onward_path(request, default))


def onward_path(request: PageRequest, default: str) -> str:
    wanted = request.query("next")
    return wanted if wanted.startswith("/console/") and wanted.isprintable() else default
