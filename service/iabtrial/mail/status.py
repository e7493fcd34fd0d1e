"""What an admin sees of the outbox, and can do about it."""

import sqlalchemy as sa

from iabtrial.domain.roles import Actor, Permission
from iabtrial.mail.accounts import LINK_MAILS
from iabtrial.mail.notices import NOTICES
from iabtrial.messages.mail import MailStatus, WaitingLetter
from iabtrial.settings import Settings
from iabtrial.store.database import Database
from iabtrial.store.tables.base import timestamp
from iabtrial.store.tables.mail import jobs, letters
from iabtrial.store.tables.people import people

SHOWN = 100


def mail_status(database: Database, actor: Actor, settings: Settings) -> MailStatus:
    actor.require(Permission.ADMINISTER)
    refused_first = letters.c.error.is_(None), letters.c.created_at
    listed = sa.select(letters, people.c.name, people.c.email).join(people).order_by(*refused_first).limit(SHOWN)
    with database.read() as connection:
        return MailStatus(
            enabled=settings.sends_mail,
            errors=list(connection.scalars(sa.select(jobs.c.error).where(jobs.c.error.is_not(None)))),
            waiting=connection.scalars(sa.select(sa.func.count()).select_from(letters)).one(),
            letters=[WaitingLetter(**row, label=_label(row["kind"])) for row in connection.execute(listed).mappings()],
        )


def retry_mail(database: Database, actor: Actor) -> None:
    """Try everything now, rather than after its wait."""
    actor.require(Permission.ADMINISTER)
    now = timestamp()
    with database.write() as connection:
        connection.execute(jobs.update().where(jobs.c.error.is_not(None)).values(retry_at=None))
        connection.execute(letters.update().where(letters.c.due_at > now).values(due_at=now))


def _label(kind: str) -> str:
    return LINK_MAILS[kind].label if kind in LINK_MAILS else NOTICES[kind].label
