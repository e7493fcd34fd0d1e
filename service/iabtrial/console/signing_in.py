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


def _provider(visit: PageRequest) -> Provider | None:
    return Provider.configured(visit.settings)


def _required_provider(visit: PageRequest) -> Provider:
    provider = _provider(visit)
    if provider is None:
        raise NotFound("This service has no single sign-on. Sign in with your password.")
    return provider


def _client(visit: PageRequest) -> str:
    return visit.request.client.host if visit.request.client else ""


def _new_password(form: Form) -> str:
    values = form.read()
    if values["password"] != values["again"]:
        raise InvalidInput("The two passwords differ. Type both again.", field="again")
    return str(values["password"])


@page("/console/sign-in", "public", FORM)
def sign_in(visit: PageRequest) -> Response:
    form = visit.form([_USERNAME, _PASSWORD])
    if visit.posted:
        with form.attempt():
            visit.secret = passwords.sign_in(visit.database, **form.read(), client_ip=_client(visit))
            return onward(visit, "/")
    elif (session := sessions.resume(visit.database, visit.secret)) and session.owes is None:
        return onward(visit, "/")
    return visit.render(
        "sign_in.html",
        form=form,
        unsaved=visit.query("unsaved"),
        sign_on=_provider(visit) is not None,
        onward=visit.query("next"),
    )


@page("/console/sign-out", "public", ["POST"])
def sign_out(visit: PageRequest) -> Response:
    if session := sessions.resume(visit.database, visit.secret):
        sessions.sign_out(visit.database, session)
    return redirect("/console/sign-in", done="signed-out")


@page("/console/forgotten", "public", FORM)
def forgotten_password(visit: PageRequest) -> Response:
    visit.settings.require_mail()
    form = visit.form([Field("email", "Email address", required=True, attributes={"autocomplete": "email"})])
    if visit.posted:
        with form.attempt():
            ask_for_reset(visit.database, parse(ResetRequest, form.read()), _client(visit))
            return redirect("/console/sign-in", done="reset")
    return visit.render("forgotten.html", form=form)


@page(links.LINK_PATH + "{link}", "public", FORM)
def welcome(visit: PageRequest) -> Response:
    link, form = visit.request.path_params["link"], visit.form(_NEW_PASSWORD)
    person = links.link_holder(visit.database, link)
    if visit.posted:
        with form.attempt():
            visit.secret = links.use_link(visit.database, link, _new_password(form))
            return redirect("/")
    return visit.render("welcome.html", form=form, person=person, sign_on=person.email and _provider(visit))


@page(links.DEMO_PATH + "{link}", "public")
def demo(visit: PageRequest) -> Response:
    visit.secret = links.visit_demo(visit.database, visit.request.path_params["link"])
    return redirect("/")


@page("/console/account", "signed in", FORM)
def account(visit: PageRequest) -> Response:
    form = visit.form([replace(_PASSWORD, name="current", label="Current password"), *_NEW_PASSWORD])
    if visit.posted:
        with form.attempt():
            new, current = _new_password(form), form.typed["current"]
            try:
                visit.secret = passwords.change_password(visit.database, visit.session, current, new, _client(visit))
            except Unauthenticated:
                raise InvalidInput("That is not your current password.", field="current") from None
            return redirect("/console/account", done="password")
    person = factors.own_person(visit.database, visit.session)
    return visit.render("account.html", form=form, person=person, of_all=factors.required_of_all(visit.database))


@page(CODE_PAGE, "signed in", FORM)
def give_code(visit: PageRequest) -> Response:
    if visit.session.owes != "code":
        return onward(visit, "/")
    form = visit.form([replace(CODE, attributes={**CODE.attributes, "autofocus": ""})])
    if visit.posted:
        with form.attempt():
            code, key = form.read()["code"], visit.settings.secret_key
            visit.secret = factors.finish_sign_in(visit.database, visit.session, code, _client(visit), key)
            return onward(visit, "/")
    return visit.render("code.html", form=form)


@page(sign_on.START_PATH, "public")
def begin_sign_on(visit: PageRequest) -> Response:
    """Start single sign-on. A link leads here, since the pages' security policy lets no form lead to another site."""
    browser = sign_on.Browser(visit.secret, visit.address)
    provider, wanted = _required_provider(visit), onward_path(visit, "/")
    return redirect(
        sign_on.begin(visit.database, provider, browser, wanted, signing_in_again=bool(visit.query("again")))
    )


@page(sign_on.CALLBACK_PATH, "public")
def finish_sign_on(visit: PageRequest) -> Response:
    browser = sign_on.Browser(visit.secret, visit.address)
    finished = sign_on.finish(
        visit.database, _required_provider(visit), browser, visit.query("state"), visit.query("code")
    )
    visit.secret = finished.secret
    return redirect(finished.onward)


def ask_again(visit: PageRequest) -> Response | None:
    """The way to sign in again and come back to this page, or None if the visitor has just done so."""
    if visit.session.is_reauthenticated:
        return None
    address = visit.request.url
    return redirect(AGAIN_PAGE, next=f"{address.path}?{address.query}".removesuffix("?"))


@page(AGAIN_PAGE, "signed in", FORM)
def sign_in_again(visit: PageRequest) -> Response:
    person = factors.own_person(visit.database, visit.session)
    fields = []
    if person.has_password:
        fields.append(replace(_PASSWORD, required=False))
    if person.has_factor:
        fields.append(replace(CODE, required=False))
    form = visit.form(fields)
    if visit.posted:
        with form.attempt():
            values = form.read()
            if "code" in values:
                reauthentication.by_code(
                    visit.database, visit.session, values["code"], _client(visit), visit.settings.secret_key
                )
            elif "password" in values:
                reauthentication.by_password(visit.database, visit.session, values["password"], _client(visit))
            else:
                raise InvalidInput("Nothing was entered.")
            return onward(visit, "/")
    can_sign_on = person.email is not None and _provider(visit) is not None
    return visit.render("again.html", form=form, sign_on=can_sign_on, onward=visit.query("next"))


@page(NEW_FACTOR_PAGE, "signed in", FORM)
def set_up_factor(visit: PageRequest) -> Response:
    detour = ask_again(visit)
    if detour is not None and visit.session.owes != "factor":
        return detour
    form = visit.form([replace(CODE, help="The six digits that the app now shows.")])
    if visit.posted:
        with form.attempt():
            codes = factors.adopt_key(visit.database, visit.session, form.read()["code"], visit.settings.secret_key)
            return visit.render("recovery_codes.html", codes=codes, back=onward_path(visit, "/"))
    offer = factors.offer_key(visit.database, visit.session, visit.settings.secret_key)
    picture = segno.make_qr(offer.uri).svg_inline(scale=4, light="#fff")
    return visit.render("new_factor.html", form=form, key=offer.key, picture=Markup(picture))


@page("/console/second-factor/off", "signed in", FORM)
def turn_off_factor(visit: PageRequest) -> Response:
    if detour := ask_again(visit):
        return detour
    form = visit.form([])
    if visit.posted:
        with form.attempt():
            factors.remove(visit.database, visit.session)
            return redirect("/console/account", done="factor-off")
    title = "Turn off your second factor"
    return visit.render("grant.html", form=form, title=title, button="Turn it off", back="/console/account")
