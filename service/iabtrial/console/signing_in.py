"""Signing in and out: passwords, one-time links, second factors, single sign-on, and signing in again."""

from dataclasses import replace

import segno
from fastapi import Response
from markupsafe import Markup

from iabtrial.console.controls import PASSWORD
from iabtrial.console.forms import Field, Form
from iabtrial.console.pages import CODE_PAGE, FORM, NEW_FACTOR_PAGE, PageRequest, onward, onward_path, page, redirect
from iabtrial.errors import InvalidInput, NotFound, Unauthenticated
from iabtrial.identity import factors, links, passwords, reauthentication, sessions, sign_on
from iabtrial.identity.provider import Provider
from iabtrial.mail.accounts import ask_for_reset
from iabtrial.messages.access import ResetRequest
from iabtrial.values import parse

_USERNAME = Field("username", "Username", required=True, attributes={"autocomplete": "username", "autofocus": ""})
_PASSWORD = Field("password", "Password", "", PASSWORD, required=True, attributes={"autocomplete": "current-password"})
_NEW = replace(_PASSWORD, attributes={"autocomplete": "new-password"})
_NEW_PASSWORD = (
    replace(_NEW, label="New password", help=f"At least {passwords.MIN_PASSWORD} characters. A few words work well."),
    replace(_NEW, name="again", label="New password again"),
)
CODE = Field(
    "code",
    "Code",
    "From your authenticator app, or one of your recovery codes.",
    required=True,
    attributes={"autocomplete": "one-time-code"},
)
AGAIN_PAGE = "/console/sign-in-again"


def _required_provider(request: PageRequest) -> Provider:
    provider = Provider.configured(request.settings)
    if provider is None:
        raise NotFound("This service has no single sign-on. Sign in with your password.")
    return provider


def _client(request: PageRequest) -> str:
    return request.http.client.host if request.http.client else ""


def _new_password(form: Form) -> str:
    values = form.read()
    if values["password"] != values["again"]:
        raise InvalidInput("The two passwords differ. Type both again.", field="again")
    return str(values["password"])


@page("/console/sign-in", "public", FORM)
def sign_in(request: PageRequest) -> Response:
    form = request.form([_USERNAME, _PASSWORD])
    if request.posted:
        with form.attempt():
            request.secret = passwords.sign_in(request.database, **form.read(), client_ip=_client(request))
            return onward(request, "/")
    elif (session := sessions.resume(request.database, request.secret)) and session.owes is None:
        return onward(request, "/")
    return request.render(
        "sign_in.html",
        form=form,
        unsaved=request.query("unsaved"),
        sign_on=Provider.configured(request.settings) is not None,
        onward=request.query("next"),
    )


@page("/console/sign-out", "public", ["POST"])
def sign_out(request: PageRequest) -> Response:
    if session := sessions.resume(request.database, request.secret):
        sessions.sign_out(request.database, session)
    return redirect("/console/sign-in", done="signed-out")


@page("/console/forgotten", "public", FORM)
def forgotten_password(request: PageRequest) -> Response:
    request.settings.require_mail()
    form = request.form([Field("email", "Email address", required=True, attributes={"autocomplete": "email"})])
    if request.posted:
        with form.attempt():
            ask_for_reset(request.database, parse(ResetRequest, form.read()), _client(request))
            return redirect("/console/sign-in", done="reset")
    return request.render("forgotten.html", form=form)


@page(links.LINK_PATH + "{link}", "public", FORM)
def welcome(request: PageRequest) -> Response:
    link, form = request.http.path_params["link"], request.form(_NEW_PASSWORD)
    person = links.link_holder(request.database, link)
    if request.posted:
        with form.attempt():
            request.secret = links.use_link(request.database, link, _new_password(form))
            return redirect("/")
    can_sign_on = person.email and Provider.configured(request.settings)
    return request.render("welcome.html", form=form, person=person, sign_on=can_sign_on)


@page(links.DEMO_PATH + "{link}", "public")
def demo(request: PageRequest) -> Response:
    request.secret = links.visit_demo(request.database, request.http.path_params["link"])
    return redirect("/")


@page("/console/account", "signed in", FORM)
def account(request: PageRequest) -> Response:
    form = request.form([replace(_PASSWORD, name="current", label="Current password"), *_NEW_PASSWORD])
    if request.posted:
        with form.attempt():
            new, current = _new_password(form), form.typed["current"]
            try:
                request.secret = passwords.change_password(
                    request.database, request.session, current, new, _client(request)
                )
            except Unauthenticated:
                raise InvalidInput("That is not your current password.", field="current") from None
            return redirect("/console/account", done="password")
    person = factors.own_person(request.database, request.session)
    return request.render("account.html", form=form, person=person, of_all=factors.required_of_all(request.database))


@page(CODE_PAGE, "signed in", FORM)
def give_code(request: PageRequest) -> Response:
    if request.session.owes != "code":
        return onward(request, "/")
    form = request.form([replace(CODE, attributes={**CODE.attributes, "autofocus": ""})])
    if request.posted:
        with form.attempt():
            code, key = form.read()["code"], request.settings.secret_key
            request.secret = factors.finish_sign_in(request.database, request.session, code, _client(request), key)
            return onward(request, "/")
    return request.render("code.html", form=form)


@page(sign_on.START_PATH, "public")
def begin_sign_on(request: PageRequest) -> Response:
    """Start single sign-on. A link leads here, since the pages' security policy lets no form lead to another site."""
    browser = sign_on.Browser(request.secret, request.address)
    provider, wanted = _required_provider(request), onward_path(request, "/")
    return redirect(
        sign_on.begin(request.database, provider, browser, wanted, signing_in_again=bool(request.query("again")))
    )


@page(sign_on.CALLBACK_PATH, "public")
def finish_sign_on(request: PageRequest) -> Response:
    browser = sign_on.Browser(request.secret, request.address)
    finished = sign_on.finish(
        request.database, _required_provider(request), browser, request.query("state"), request.query("code")
    )
    request.secret = finished.secret
    return redirect(finished.onward)


def ask_again(request: PageRequest) -> Response | None:
    """The way to sign in again and come back to this page, or None if the visitor has just done so."""
    if request.session.is_reauthenticated:
        return None
    address = request.http.url
    return redirect(AGAIN_PAGE, next=f"{address.path}?{address.query}".removesuffix("?"))


@page(AGAIN_PAGE, "signed in", FORM)
def sign_in_again(request: PageRequest) -> Response:
    person = factors.own_person(request.database, request.session)
    fields = []
    if person.has_password:
        fields.append(replace(_PASSWORD, required=False))
    if person.has_factor:
        fields.append(replace(CODE, required=False))
    form = request.form(fields)
    if request.posted:
        with form.attempt():
            values = form.read()
            if "code" in values:
                reauthentication.by_code(
                    request.database, request.session, values["code"], _client(request), request.settings.secret_key
                )
            elif "password" in values:
                reauthentication.by_password(request.database, request.session, values["password"], _client(request))
            else:
                raise InvalidInput("Nothing was entered.")
            return onward(request, "/")
    can_sign_on = person.email is not None and Provider.configured(request.settings) is not None
    return request.render("again.html", form=form, sign_on=can_sign_on, onward=request.query("next"))


@page(NEW_FACTOR_PAGE, "signed in", FORM)
def set_up_factor(request: PageRequest) -> Response:
    detour = ask_again(request)
    if detour is not None and request.session.owes != "factor":
        return detour
    form = request.form([replace(CODE, help="The six digits that the app now shows.")])
    if request.posted:
        with form.attempt():
            codes = factors.adopt_key(
                request.database, request.session, form.read()["code"], request.settings.secret_key
            )
            return request.render("recovery_codes.html", codes=codes, back=onward_path(request, "/"))
    offer = factors.offer_key(request.database, request.session, request.settings.secret_key)
    picture = segno.make_qr(offer.uri).svg_inline(scale=4, light="#fff")
    return request.render("new_factor.html", form=form, key=offer.key, picture=Markup(picture))


@page("/console/second-factor/off", "signed in", FORM)
def turn_off_factor(request: PageRequest) -> Response:
    if detour := ask_again(request):
        return detour
    form = request.form([])
    if request.posted:
        with form.attempt():
            factors.remove(request.database, request.session)
            return redirect("/console/account", done="factor-off")
    title = "Turn off your second factor"
    return request.render("grant.html", form=form, title=title, button="Turn it off", back="/console/account")
