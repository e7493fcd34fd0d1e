"""The admin's page of mail that is waiting."""

from fastapi import Response

from iabtrial.console.pages import FORM, PageRequest, page, redirect
from iabtrial.domain.roles import Permission
from iabtrial.mail import status


@page("/console/mail", Permission.ADMINISTER, FORM)
def waiting_mail(visit: PageRequest) -> Response:
    if visit.posted:
        status.retry_mail(visit.database, visit.actor)
        return redirect("/console/mail", done="retry")
    return visit.render("mail.html", mail=status.mail_status(visit.database, visit.actor, visit.settings))
