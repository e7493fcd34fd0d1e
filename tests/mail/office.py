"""A service that sends mail, and short ways to staff it."""

import uuid
from contextlib import contextmanager

import sqlalchemy as sa

from iabtrial.mail import collecting
from iabtrial.store.tables import metadata
from tests.support.console import PASSWORD, Visitor, invite
from tests.support.mail import PUBLIC
from tests.support.redcap import wait_for


def new_address():
    return f"{uuid.uuid4().hex[:12]}@example.org"


class Office:
    def __init__(self, service, mailbox):
        self.service, self.mailbox, self.client = service, mailbox, service.client

    def staff(self, role, trial=None, site=None, name=None):
        """A signed-in Visitor with an `email`, to which nothing has been sent."""
        visitor = Visitor(self.service.url)
        visitor.person = invite(self.service.http, role, trial, site, name)
        visitor.fill(visitor.person["link"].removeprefix(PUBLIC), {"password": PASSWORD, "again": PASSWORD})
        visitor.email = self.client.set_email(visitor.person["id"], new_address()).email
        return visitor

    def collected(self):
        wait_for(lambda: not self.service.database.first(sa.select(collecting.HAS_WORK.label("any")))["any"])

    def drained(self):
        self.collected()
        wait_for(lambda: not self.client.mail().waiting)

    @contextmanager
    def outage(self):
        """The server is down for the block. After it, all that waited has been dealt with."""
        self.mailbox.stop()
        try:
            yield
        finally:
            self.mailbox.start()
        self.client.retry_mail()
        self.drained()

    def everything_stored(self):
        with self.service.database.read() as connection:
            return str([connection.execute(table.select()).all() for table in metadata.sorted_tables])
