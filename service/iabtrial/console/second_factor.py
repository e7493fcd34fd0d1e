"""A person's own second factor: setting it up, replacing it and turning it off."""

from dataclasses import replace

import segno
from fastapi import Response
from markupsafe import Markup

from iabtrial.console.pages import FORM, NEW_FACTOR_PAGE, PageRequest, onward_path, page, redirect
from iabtrial.console.signing_in import CODE, ask_again
from iabtrial.identity import factors


@page(NEW_FACTOR_PAGE, "signed in", FORM)
def set_up_factor(visit: PageRequest) -> Response:
    detour = ask_again(visit)
    if detour is not None and visit.session.owes != "factor":
        return detour
    form = visit.form([replace(CODE, help="The six digits that the app now shows.")])
    if visit.posted:
        with form.attempt():
            codes = factors.adopt(visit.database, visit.session, form.read()["code"], visit.settings.secret_key)
            return visit.render("recovery_codes.html", codes=codes, back=onward_path(visit, "/"))
    offer = factors.offer(visit.database, visit.session, visit.settings.secret_key)
    picture = segno.make_qr(offer.uri).svg_inline(scale=4, light="#fff")
    return visit.render("new_factor.html", form=form, key=offer.key, picture=Markup(picture))


@page("/console/second-factor/off", "signed in", FORM)
def turn_off_factor(visit: PageRequest) -> Response:
    detour = ask_again(visit)
    if detour is not None:
        return detour
    form = visit.form([])
    if visit.posted:
        with form.attempt():
            factors.remove(visit.database, visit.session)
            return redirect("/console/account", done="factor-off")
    title = "Turn off your second factor"
    return visit.render("grant.html", form=form, title=title, button="Turn it off", back="/console/account")
