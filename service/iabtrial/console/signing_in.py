"""Signing in and out, one-time links and passwords."""

from dataclasses import replace

from fastapi import Response

from iabtrial.console.forms import PASSWORD, Field, Form
from iabtrial.console.pages import FORM, Visit, onward, page, redirect
from iabtrial.errors import InvalidInput, Unauthenticated
from iabtrial.identity import links, passwords, sessions

_USERNAME = Field("username", "Username", required=True, attributes={"autocomplete": "username", "autofocus": ""})
_PASSWORD = Field("password", "Password", "", PASSWORD, required=True, attributes={"autocomplete": "current-password"})
_NEW = replace(_PASSWORD, attributes={"autocomplete": "new-password"})
_NEW_PASSWORD = (
    replace(_NEW, label="New password", help=f"At least {passwords.MIN_PASSWORD} characters. A few words work well."),
    replace(_NEW, name="again", label="New password again"),
)


def _client(visit: Visit) -> str:
    return visit.request.client.host if visit.request.client else ""


def _new_password(form: Form) -> str:
    values = form.read()
    if values["password"] != values["again"]:
        raise InvalidInput("The two passwords differ. Type both again.", field="again")
    return str(values["password"])


@page("/console/sign-in", "public", FORM)
def sign_in(visit: Visit) -> Response:
    form = visit.form([_USERNAME, _PASSWORD])
    if visit.posted:
        with form.attempt():
            visit.secret = passwords.sign_in(visit.database, **form.read(), address=_client(visit))
            return onward(visit, "/")
    elif sessions.resume(visit.database, visit.secret):
        return onward(visit, "/")
    return visit.render("sign_in.html", form=form, unsaved=visit.query("unsaved"))


@page("/console/sign-out", "public", ["POST"])
def sign_out(visit: Visit) -> Response:
    if session := sessions.resume(visit.database, visit.secret):
        sessions.sign_out(visit.database, session)
    return redirect("/console/sign-in", done="signed-out")


@page(links.LINK_PATH + "{link}", "public", FORM)
def welcome(visit: Visit) -> Response:
    link, form = visit.request.path_params["link"], visit.form(_NEW_PASSWORD)
    person = links.link_holder(visit.database, link)
    if visit.posted:
        with form.attempt():
            visit.secret = links.use_link(visit.database, link, _new_password(form))
            return redirect("/")
    return visit.render("welcome.html", form=form, person=person)


@page(links.DEMO_PATH + "{link}", "public")
def demo(visit: Visit) -> Response:
    visit.secret = links.visit_demo(visit.database, visit.request.path_params["link"])
    return redirect("/")


@page("/console/account", "signed in", FORM)
def account(visit: Visit) -> Response:
    form = visit.form([replace(_PASSWORD, name="current", label="Current password"), *_NEW_PASSWORD])
    if visit.posted:
        with form.attempt():
            new, current = _new_password(form), form.typed["current"]
            try:
                visit.secret = passwords.change_password(visit.database, visit.session, current, new, _client(visit))
            except Unauthenticated:
                raise InvalidInput("That is not your current password.", field="current") from None
            return redirect("/console/account", done="password")
    return visit.render("account.html", form=form)
