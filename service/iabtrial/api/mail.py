"""Routes for the mail that is waiting."""

from fastapi import Request

from iabtrial.api.routing import Admin, Store, api_router
from iabtrial.mail import status
from iabtrial.messages.mail import MailStatus

router = api_router("Access")


@router.get("/mail")
def get_mail(request: Request, database: Store, actor: Admin) -> MailStatus:
    """What is waiting to be sent, and why."""
    return status.mail_status(database, actor, request.app.state.settings)


@router.post("/mail/retry")
def retry_mail(request: Request, database: Store, actor: Admin) -> MailStatus:
    """Try all that is waiting now, as after mending an address or the server."""
    status.retry_mail(database, actor)
    return status.mail_status(database, actor, request.app.state.settings)
