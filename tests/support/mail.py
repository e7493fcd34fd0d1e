"""A real mail server on loopback, and a service that uses it."""

import re
from contextlib import contextmanager
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller

from tests.support.postgres import free_port
from tests.support.redcap import wait_for
from tests.support.service import running_service

PUBLIC = "http://127.0.0.1/public"
"""Never called: `path_of` turns a mailed link into a path on the service under test."""


class Mailbox:
    """It keeps its port while it is down. `refusals` and `filters` give the replies to an address and to its text."""

    def __init__(self, **options):
        self.port, self._options, self._controller = free_port(), options, None
        self.received, self.refusals, self.filters = [], {}, {}

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()

    def start(self):
        self._controller = Controller(self, "127.0.0.1", self.port, server_hostname="localhost", **self._options)
        self._controller.start()
        return self

    def stop(self):
        if self._controller is not None:
            self._controller.stop()
            self._controller = None

    @property
    def settings(self):
        server = {"smtp_host": "127.0.0.1", "smtp_port": str(self.port), "smtp_security": "none"}
        return server | {"mail_from": "trials@example.org", "public_url": PUBLIC}

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refusals:
            return self.refusals[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        [address] = envelope.rcpt_tos
        message = message_from_bytes(envelope.content, policy=policy.default)
        if address in self.filters:
            return self.filters[address](message)
        self.received.append((address, message))
        return "250 OK"

    def to(self, address):
        return [message for recipient, message in self.received if recipient == address]

    def wait(self, address, count=1):
        """The message with this number among those to the address."""
        return wait_for(lambda: self.to(address)[count - 1 :], 40)[0]


def path_of(message):
    return re.search(rf"^{PUBLIC}(/console/\S+)", message.get_content(), re.MULTILINE)[1]


@contextmanager
def mailing_service(database_url):
    with Mailbox() as mailbox, running_service(database_url, **mailbox.settings) as service:
        yield service, mailbox
