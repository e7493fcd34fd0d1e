"""Invitations and password resets."""

import time
from datetime import UTC, datetime, timedelta

import pyotp
import pytest
import sqlalchemy as sa

from iabtrial.errors import Conflict
from iabtrial.mail.accounts import ask_for_reset
from iabtrial.messages.access import ResetRequest
from iabtrial.store.database import Database
from iabtrial.verification.verify import verify_trial
from tests.mail.office import new_address
from tests.support.console import PASSWORD, Visitor, invite
from tests.support.mail import PUBLIC, path_of
from tests.support.service import refused

NEW = {"password": "another long phrase", "again": "another long phrase"}


def ask(office, email, **headers):
    visitor = Visitor(office.service.url)
    page = visitor.get("/console/forgotten")
    visitor.http.headers.update(headers)
    return visitor.submit(page, {"email": email})


def test_an_invitation_goes_by_mail_and_its_link_is_stored_nowhere(office):
    trial, email = office.service.new_trial(), new_address()
    person = office.client.invite("Zoë Müller", email, "coordinator", trial_id=trial, email=email)
    assert (person.mailed, person.link) == (True, None)
    message = office.mailbox.wait(email)
    assert "Dear Zoë Müller" in message.get_content()
    assert path_of(message).rsplit("/", 1)[1] not in office.everything_stored()
    assert Visitor(office.service.url).fill(path_of(message), NEW).url.path.endswith("/enrol")
    assert Visitor(office.service.url).get(path_of(message)).status == 404
    verify_trial(office.service.database, trial)


def test_a_manager_who_chose_the_address_is_shut_out_before_the_account_is_unblinded(sqlite_office):
    office, email = sqlite_office, new_address()
    trial = office.service.new_trial()
    body = {"name": "New", "username": email, "role": "coordinator", "trial_id": trial, "email": email}
    assert office.service.http.post("/people", json=body, headers=office.service.headers("manager", trial)).is_success
    link = path_of(office.mailbox.wait(email))
    assert office.client.invite("New", email, "monitor", trial_id=trial).reclaimed
    assert Visitor(office.service.url).get(link).status == 404


def test_mending_a_wrong_address_ends_the_link_that_went_there(sqlite_office):
    office, wrong, right = sqlite_office, new_address(), new_address()
    person = office.client.invite("Ann", right, "admin", email=wrong)
    link = path_of(office.mailbox.wait(wrong))
    office.client.set_email(person.id, right)
    assert Visitor(office.service.url).get(link).status == 404
    page = office.staff("admin").fill(f"/console/people/{person.id}", {"action": "mail-link"})
    assert "on its way" in page.text
    assert Visitor(office.service.url).get(path_of(office.mailbox.wait(right))).status == 200


def test_a_link_passed_on_during_an_outage_is_not_replaced_after_it(sqlite_office):
    office, email = sqlite_office, new_address()
    with office.outage():
        person = office.client.invite("Ann", email, "admin", email=email)
        link = office.service.http.post(f"/people/{person.id}/link").json()["link"]
    assert office.mailbox.to(email) == []
    assert Visitor(office.service.url).get(link.removeprefix(PUBLIC)).status == 200


def test_a_reset_says_the_same_to_all_and_reaches_only_an_active_password(office):
    known, disabled, passwordless = (office.staff("admin"), office.staff("admin"), new_address())
    office.service.http.post(f"/people/{disabled.person['id']}/disable")
    office.client.set_email(invite(office.service.http, "admin")["id"], passwordless)
    others = [disabled.email, passwordless, new_address()]
    forged = {"Host": "127.0.0.1:1", "X-Forwarded-Host": "127.0.0.1:1"}
    pages = [ask(office, email, **forged) for email in (known.email.upper(), *others)]
    assert len({(page.status, page.text) for page in pages}) == 1
    office.drained()
    assert [office.mailbox.to(email) for email in others] == [[], [], []]
    [message] = office.mailbox.to(known.email)
    assert "127.0.0.1:1" not in message.get_content()
    [person] = [each for each in known_people(office) if each["id"] == known.person["id"]]
    assert datetime.fromisoformat(person["link_expires_at"]) < datetime.now(UTC) + timedelta(hours=1)
    assert Visitor(office.service.url).sign_in(known.person["username"]).url.path == "/"
    assert Visitor(office.service.url).fill(path_of(message), NEW).url.path == "/"
    assert known.get("/console/people").url.path == "/console/sign-in"


def known_people(office):
    return office.service.http.get("/people", params={"limit": 1000}).json()["items"]


def test_asking_does_the_same_work_whoever_has_the_address(sqlite_office):
    office, statements = sqlite_office, []
    database = Database(office.service.database_url)
    for engine in (database._writer, database._reader):
        sa.event.listen(engine, "before_cursor_execute", lambda *call: statements[-1].append(call[2]))
    for email in (office.staff("admin").email, new_address()):
        statements.append([])
        ask_for_reset(database, ResetRequest(email=email), "a test")
    database.close()
    assert statements[0] == statements[1]
    assert statements[0] and "people" not in str(statements)


def test_resets_are_limited_alike_and_lock_nobody_out(sqlite_office):
    known = sqlite_office.staff("admin")
    for email in (known.email, new_address()):
        assert [ask(sqlite_office, email).status for _ in range(4)] == [200, 200, 200, 429]
    assert Visitor(sqlite_office.service.url).sign_in(known.person["username"]).status == 200
    sqlite_office.drained()


def test_a_reset_does_not_go_round_a_second_factor(sqlite_office):
    office, admin = sqlite_office, sqlite_office.staff("admin")
    offered = admin.fill("/console/second-factor/new", {"password": PASSWORD})
    app = pyotp.TOTP(offered.find(r'id="key">(\w+)'))
    admin.submit(offered, {"code": app.now()})
    ask(office, admin.email)
    visitor = Visitor(office.service.url)
    visitor.fill(path_of(office.mailbox.wait(admin.email)), NEW)
    for path in ("people", "second-factor/new", "second-factor/off"):
        assert visitor.get(f"/console/{path}").url.path == "/console/code"
    assert visitor.fill("/console/people", {"code": app.at(int(time.time()) + 30)}).url.path == "/console/people"


def test_with_no_server_links_are_passed_on_by_hand(sqlite_service):
    service, email = sqlite_service, new_address()
    person = service.client.invite("Ann", email, "admin", email=email)
    assert person.link and not person.mailed
    refused(service.http.post(f"/people/{person.id}/link", params={"mail": True}), 409, "sends no mail")
    assert "/console/forgotten" not in Visitor(service.url).get("/console/sign-in").response.text
    assert (service.client.mail().enabled, service.client.mail().waiting) == (False, 0)


def test_a_link_cannot_be_mailed_to_someone_with_no_address(sqlite_office):
    person = invite(sqlite_office.service.http, "admin")
    with pytest.raises(Conflict, match="no email address"):
        sqlite_office.client.request("POST", f"/people/{person['id']}/link", params={"mail": True})
