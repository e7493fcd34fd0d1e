"""Mail that carries a link to set a password. The link is made as the mail leaves, so only its hash is ever stored."""

import uuid
from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person
from iabtrial.identity import links
from iabtrial.identity.attempts import count_reset
from iabtrial.mail.notices import REACHABLE, moment
from iabtrial.messages.access import ResetRequest
from iabtrial.store import outbox
from iabtrial.store.database import Database
from iabtrial.store.tables.mail import reset_requests
from iabtrial.store.tables.people import people

RESET_LIFETIME = timedelta(hours=1)


@dataclass(frozen=True)
class LinkMail:
    label: str
    subject: str
    opening: str
    lifetime: timedelta

    def body(self, person: Person, link: str) -> str:
        return (
            f"{self.opening}\n\n{link}\n\n"
            f"Your username is: {person.username}\n"
            f"The link works once, until {moment(str(person.link_expires_at))}, and replaces any earlier one.\n"
            "Do not pass it on. If you did not expect it, you need do nothing."
        )


LINK_MAILS = {
    links.INVITATION: LinkMail(
        "Invitation",
        "Your link to iabtrial",
        "You have been given an account in iabtrial, a service for running clinical trials. Choose your password here:",
        links.LINK_LIFETIME,
    ),
    links.RESET: LinkMail(
        "Password reset",
        "Reset your iabtrial password",
        "Somebody asked to reset your password. Your present one works until you choose another here:",
        RESET_LIFETIME,
    ),
}


def ask_for_reset(database: Database, request: ResetRequest, address: str) -> None:
    """Store a request for a password reset.

    It never looks for the account, so neither its answer nor the time that it takes can show whether there is one.
    """
    count_reset(database, request.email, address)
    with database.write() as connection:
        connection.execute(reset_requests.insert(), {"id": str(uuid.uuid4()), "email": request.email})


def answer_resets(connection: sa.Connection) -> None:
    """Post a link for each stored request whose address belongs to someone with a password.

    Someone without one may be meant to use single sign-on, or to wait for an admin, so they get no link.
    """
    asked = set(connection.scalars(reset_requests.delete().returning(reset_requests.c.email)))
    for email in asked:
        holder = sa.select(people.c.id).where(people.c.email == email, people.c.password_hash.is_not(None), REACHABLE)
        for person_id in connection.scalars(holder).all():
            outbox.post(connection, links.RESET, person_id)
