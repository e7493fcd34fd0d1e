"""The outbox: sending its letters, and showing an admin what is waiting."""

import hashlib
import logging
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person
from iabtrial.domain.roles import SERVICE, Actor, Permission
from iabtrial.errors import Forbidden, NotFound, Unavailable
from iabtrial.identity import links
from iabtrial.identity.transaction import Account, changing_access, known_person
from iabtrial.mail import smtp
from iabtrial.mail.accounts import LINK_MAILS
from iabtrial.mail.notices import ALERT, NOTICES, NoticeContext, actor_of
from iabtrial.messages.access import MailStatus, WaitingLetter
from iabtrial.settings import Settings
from iabtrial.store.clock import next_try, timestamp
from iabtrial.store.database import Database
from iabtrial.store.leases import NOW, Lease, Superseded
from iabtrial.store.tables.mail import jobs, letters
from iabtrial.store.tables.people import people
from iabtrial.trials.transaction import reading

JOB = "send"
BATCH = 50
"""The most letters to send over one connection, since servers limit that."""
SHOWN = 100
MAX_LETTER_WAIT = 900
REFUSED_WAIT = 6 * 3600
"""Seconds until the next try after a permanent refusal, which often comes from the server's own settings."""

HAS_WORK = sa.or_(letters.select().where(letters.c.due_at <= NOW).exists(), jobs.c.error.is_not(None))
"""A server that failed is tried until it answers, so that the admin's page never shows an outage that has ended."""

Letter = sa.Row[Any]

log = logging.getLogger("iabtrial")


class OutboxTurn:
    """One replica's turn at the outbox. A letter is removed only once the mail server has taken it."""

    def __init__(self, lease: Lease, settings: Settings) -> None:
        self._lease, self._database, self._settings = lease, lease.database, settings
        self._address = str(settings.public_url).rstrip("/")

    def run(self) -> None:
        due = letters.select().where(letters.c.due_at <= timestamp())
        links_first = letters.c.kind.not_in(LINK_MAILS), letters.c.due_at
        with self._database.read() as connection:
            batch = connection.execute(due.order_by(*links_first).limit(BATCH)).all()
        with smtp.connected(self._settings) as server:
            for letter in batch:
                self._lease.check()
                self._settle(server, letter)
        with self._lease.writing() as connection:
            self._lease.succeeded(connection)

    def _settle(self, server: smtp.Server, letter: Letter) -> None:
        """Send one letter and remove it, or put it off. Whatever is wrong with it must not hold up the rest."""
        change: sa.Executable = letters.delete().where(_is_this_letter(letter))
        try:
            self._deliver(server, letter)
        except smtp.LetterRefused as refusal:
            change = _put_off(letter, str(refusal), REFUSED_WAIT if refusal.permanent else 0)
        except (smtp.Outage, OSError, Superseded, Unavailable):
            raise
        except Exception:
            log.exception("mail_letter_failed")
            change = _put_off(letter, "The service failed to write it. Its log has mail_letter_failed.", 0)
        with self._lease.writing() as connection:
            connection.execute(change)
            self._lease.succeeded(connection)

    def _deliver(self, server: smtp.Server, letter: Letter) -> None:
        """Write and send one letter, unless it is no longer wanted or its reader may no longer have it."""
        with self._database.read() as connection:
            person = _reader(connection, letter)
        if person is None:
            return
        server.address(str(person.email))  # First, so that no link is made for an address that is refused.
        write = self._with_link if letter.kind in LINK_MAILS else self._notice
        written = write(letter, person)
        if written is not None:
            subject, body = written
            server.send(str(person.email), subject, f"Dear {person.name},\n\n{body}\n", _identity(letter))

    def _with_link(self, letter: Letter, addressed: Person) -> tuple[str, str] | None:
        mail = LINK_MAILS[letter.kind]
        with changing_access(self._database, SERVICE) as transaction:
            self._lease.row(transaction.connection, lock=True)
            if _reader_again(transaction.connection, letter, addressed) is None:
                return None
            account = Account(transaction, addressed.id)
            link = links.new_link(account, self._address, mail.lifetime)
            return mail.subject, mail.body(account.person(), link)

    def _notice(self, letter: Letter, addressed: Person) -> tuple[str, str] | None:
        notice = NOTICES[letter.kind]
        try:
            with self._database.read() as connection:
                person = _reader_again(connection, letter, addressed)
                if person is None:
                    return None
                actor = actor_of(connection, person, letter.trial_id)
            with reading(self._database, actor, notice.needs, letter.trial_id) as transaction:
                words = notice.write(NoticeContext(self._database, transaction, letter.about))
        except (Forbidden, NotFound):
            return None
        if words is None:
            return None
        trial = transaction.trial.design
        page = f"{self._address}/console/trials/{trial.id}/{words.page}"
        return f"[{trial.id}] {words.subject}", f"{words.body}\n\n{trial.title or trial.id}\n{page}"


def _identity(letter: Letter) -> str | None:
    """None for a link. Each try makes a new one, and a mailbox must not drop the only copy whose link works."""
    if letter.kind in LINK_MAILS:
        return None
    return hashlib.sha256(f"{letter.id} {letter.created_at}".encode()).hexdigest()[:32]


def _is_this_letter(letter: Letter) -> sa.ColumnElement[bool]:
    """The condition that finds this letter's row, and not one posted under the same ID while it was being sent."""
    return sa.and_(letters.c.id == letter.id, letters.c.created_at == letter.created_at)


def _reader(connection: sa.Connection, letter: Letter) -> Person | None:
    if connection.execute(letters.select().where(_is_this_letter(letter))).first() is None:
        return None
    person = known_person(connection, letter.person_id)
    if person.email is None or person.disabled_at is not None:
        return None
    return person


def _reader_again(connection: sa.Connection, letter: Letter, addressed: Person) -> Person | None:
    """Read the letter's reader again, since they may have changed while the server was slow to accept their address."""
    person = _reader(connection, letter)
    if person is not None and person.email != addressed.email:
        raise smtp.LetterRefused("Their address changed while this was being sent.", 450)
    return person


def _put_off(letter: Letter, error: str, wait: float) -> sa.Executable:
    attempts = letter.attempts + 1
    due_at = next_try(attempts, MAX_LETTER_WAIT, wait)
    return letters.update().where(_is_this_letter(letter)).values(attempts=attempts, error=error, due_at=due_at)


def mail_status(database: Database, actor: Actor, settings: Settings) -> MailStatus:
    """What is waiting, less any letter about a harm alert, and any failure that only such a letter could have met."""
    actor.require(Permission.ADMINISTER)
    visible = letters.c.kind != ALERT
    refused_first = letters.c.error.is_(None), letters.c.created_at
    listed = sa.select(letters, people.c.name, people.c.email).join(people).where(visible).order_by(*refused_first)
    with database.read() as connection:
        waiting = connection.scalars(sa.select(sa.func.count()).select_from(letters).where(visible)).one()
        failed = connection.execute(sa.select(jobs.c.job, jobs.c.error).where(jobs.c.error.is_not(None))).all()
        shown = connection.execute(listed.limit(SHOWN)).mappings()
        return MailStatus(
            enabled=settings.sends_mail,
            errors=[error for job, error in failed if waiting or job != JOB],
            waiting=waiting,
            letters=[WaitingLetter(**row, label=_label(row["kind"])) for row in shown],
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
