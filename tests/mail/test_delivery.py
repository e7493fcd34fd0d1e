"""Servers that are down, refuse or need TLS, and replicas that are killed."""

import re
import threading
from collections import Counter

import pytest
from aiosmtpd.smtp import AuthResult

from iabtrial.client import Client
from iabtrial.errors import InvalidInput
from iabtrial.mail import smtp
from iabtrial.settings import Settings
from tests.mail.office import Office, new_address
from tests.support.certificates import self_signed
from tests.support.console import signed_in
from tests.support.mail import Mailbox, path_of
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.redcap import wait_for
from tests.support.service import running_service


def test_an_outage_delays_mail_and_not_assignments_and_the_admin_sees_why(office):
    trial = office.service.new_trial(["Usual care", "Zolpidem"])
    nurse, admin = office.staff("coordinator", trial), office.staff("admin")
    with office.outage():
        for number in range(3):
            nurse.enrol(trial, f"P{number}")
        office.collected()
        wait_for(lambda: office.client.mail().errors)
        text = admin.get("/console/mail").text
        assert "cannot be reached" in text and "Waiting: 3" in text and nurse.email in text
        assert "Usual care" not in text and "Zolpidem" not in text
    assert len(office.mailbox.to(nurse.email)) == 3
    assert office.client.mail().errors == []


def test_a_refusal_holds_up_nobody_else_and_leaves_no_link_behind(office):
    unknown, filtered, good = (new_address() for _ in range(3))
    office.mailbox.refusals[unknown] = "550 No such user"
    office.mailbox.filters[filtered] = lambda message: f"554 Blocked: {path_of(message)}"
    person, *_ = [office.client.invite("Ann", email, "admin", email=email) for email in (unknown, filtered, good)]
    office.mailbox.wait(good)
    wait_for(lambda: office.client.mail().waiting == 2)
    errors = {letter.email: letter.error for letter in office.client.mail().letters}
    assert "550 No such user" in errors[unknown] and "554" in errors[filtered]
    assert "/console/welcome" not in office.everything_stored()
    mended = office.client.set_email(person.id, new_address())
    office.mailbox.filters.clear()
    office.staff("admin").fill("/console/mail")
    office.drained()
    assert [len(office.mailbox.to(email)) for email in (mended.email, filtered, good)] == [1, 1, 1]


def test_turning_mail_on_sends_nothing_of_the_past(new_database_url):
    url, email = new_database_url("sqlite"), new_address()
    with running_service(url) as service:
        trial = service.new_trial()
        nurse = signed_in(service.http, "coordinator", trial)
        service.client.set_email(nurse.person["id"], email)
        nurse.enrol(trial, "P1")
    with Mailbox() as mailbox, running_service(url, **mailbox.settings) as service:
        Office(service, mailbox).drained()
        assert mailbox.received == []


def send_one(mailbox, **settings):
    with smtp.connected(Settings(**mailbox.settings | settings)) as server:
        server.address("a@example.org")
        server.send("a@example.org", "Subject", "Text")


@pytest.mark.parametrize(("security", "option"), [("starttls", "tls_context"), ("tls", "ssl_context")])
def test_tls_trusts_the_named_authority_and_no_stranger(tmp_path, security, option):
    context, ca_file = self_signed(tmp_path)
    with Mailbox(**{option: context}) as mailbox:
        with pytest.raises(smtp.Outage, match="IABTRIAL_CA_FILE"):
            send_one(mailbox, smtp_security=security)
        with pytest.raises(smtp.Outage, match="not trusted"):
            send_one(mailbox, smtp_security=security, ca_file=ca_file, smtp_host="localhost")
        send_one(mailbox, smtp_security=security, ca_file=ca_file)
        assert len(mailbox.received) == 1


def test_nothing_is_sent_to_a_server_that_offers_no_tls():
    with Mailbox() as mailbox, pytest.raises(smtp.Outage, match="STARTTLS"):
        send_one(mailbox, smtp_security="starttls")


def test_signing_in_to_the_server(tmp_path):
    context, ca_file = self_signed(tmp_path)

    def check(server, session, envelope, mechanism, given):
        return AuthResult(success=given.password == b"right", handled=False)

    with Mailbox(tls_context=context, auth_required=True, authenticator=check) as mailbox:
        settings = {"smtp_security": "starttls", "ca_file": ca_file, "smtp_username": "trials"}
        with pytest.raises(smtp.Outage, match="IABTRIAL_SMTP_PASSWORD"):
            send_one(mailbox, **settings, smtp_password="wrong")
        send_one(mailbox, **settings, smtp_password="right")
        assert len(mailbox.received) == 1


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"public_url": None}, "PUBLIC_URL"),
        ({"mail_from": "a@example.org\nBcc: b@example.org"}, "MAIL_FROM"),
        ({"smtp_host": "localhost:25"}, "SMTP_PORT"),
        ({"smtp_host": "mail.example.org"}, "SMTP_SECURITY"),
        ({"smtp_username": "trials"}, "SMTP_PASSWORD"),
    ],
)
def test_settings_that_cannot_work_are_named(wrong, named):
    with pytest.raises(InvalidInput, match=named):
        Settings(**Mailbox().settings | wrong)


@pytest.mark.slow
def test_replicas_send_each_once_and_one_that_is_killed_loses_none(database_url):
    addresses, holding, killed = [new_address() for _ in range(20)], threading.Event(), threading.Event()

    def hold(message):
        holding.set()
        killed.wait(60)
        return "451 Later"

    with Mailbox() as mailbox, Server(database_url, **mailbox.settings) as first:
        mailbox.filters[addresses[5]] = hold
        with Client(first.url, ADMIN_TOKEN) as client:
            for email in addresses:
                client.invite("Ann", email, "admin", email=email)
        assert holding.wait(60)
        first.kill()
        mailbox.filters.clear()
        killed.set()
        with Server(database_url, "--workers", "2", **mailbox.settings) as others:
            with Client(others.url, ADMIN_TOKEN) as client:
                wait_for(lambda: not client.mail().waiting)
            assert Counter(address for address, _ in mailbox.received) == Counter(addresses)
            assert not re.search(r"example\.org|welcome/\w", first.log() + others.log())
