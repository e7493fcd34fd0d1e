"""Guards in the use cases. The console turns a visitor away before most of them, so these tests call them directly."""

import time
from datetime import timedelta

import pyotp
import pytest

from iabtrial.domain.roles import SERVICE
from iabtrial.errors import Conflict, Forbidden, InvalidInput, NotFound, Unauthenticated
from iabtrial.identity import factors, links, passwords, people, reauthentication, sessions
from iabtrial.store.clock import ago
from tests.support.access import secret_of
from tests.support.console import PASSWORD, invite

IP = "127.0.0.1"


class Person:
    """Someone who has been invited, and has signed in by setting a password."""

    def __init__(self, service, role="admin", trial=None):
        invited = invite(service.http, role, trial)
        self.database, self.id, self.username = service.database, invited["id"], invited["username"]
        self.secret = links.use_link(self.database, secret_of(invited["link"]), PASSWORD)

    @property
    def session(self):
        return sessions.resume(self.database, self.secret)

    def sign_in(self):
        self.secret = passwords.sign_in(self.database, self.username, PASSWORD, IP)

    def reauthenticate(self):
        reauthentication.by_password(self.database, self.session, PASSWORD, IP)

    def add_factor(self):
        self.reauthenticate()
        self.app = pyotp.TOTP(factors.offer_key(self.database, self.session, None).key)
        self.first_code = self.app.now()
        self.recovery_codes = factors.adopt_key(self.database, self.session, self.first_code, None)

    def backdate(self, column, minutes):
        with self.database.write() as connection:
            sessions.update_session(connection, self.session.hash, **{column: ago(timedelta(minutes=minutes))})


@pytest.fixture
def person(sqlite_service):
    return Person(sqlite_service)


def test_a_session_waits_ten_minutes_for_its_code(person):
    person.add_factor()
    person.backdate("created_at", 11)
    assert person.session is not None, "only a session that owes a code ends so soon"
    person.sign_in()
    person.backdate("created_at", 9)
    assert person.session.owes == "code"
    person.backdate("created_at", 11)
    assert person.session is None


@pytest.mark.parametrize("role", ["admin", "monitor"])
def test_a_session_that_owes_a_code_has_no_role_and_gets_a_new_secret_with_the_code(sqlite_service, role):
    person = Person(sqlite_service, role, None if role == "admin" else sqlite_service.new_trial())
    person.add_factor()
    person.sign_in()
    assert (person.session.admin, person.session.roles) == (False, {})
    secret = factors.finish_sign_in(person.database, person.session, person.recovery_codes[0], IP, None)
    assert person.session is None
    person.secret = secret
    assert person.session.admin or person.session.roles


@pytest.mark.parametrize("owed", ["code", "factor"])
def test_a_password_does_not_reauthenticate_a_session_that_has_not_finished_signing_in(person, owed):
    if owed == "code":
        person.add_factor()
    else:
        people.require_factor(person.database, SERVICE, person.id, True)
    person.sign_in()
    with pytest.raises(Forbidden, match="Sign in first"):
        person.reauthenticate()
    assert (person.session.owes, person.session.is_reauthenticated) == (owed, False)


def test_nor_does_changing_the_password_stand_in_for_the_code(person):
    person.add_factor()
    person.sign_in()
    person.secret = passwords.change_password(person.database, person.session, PASSWORD, f"new {PASSWORD}", IP)
    assert person.session.owes == "code"


@pytest.mark.parametrize("change", ["offer", "adopt", "remove"])
@pytest.mark.parametrize("why", ["it was six minutes ago", "it owes a code"])
def test_changing_a_second_factor_needs_a_recent_reauthentication(person, change, why):
    person.add_factor()
    database = person.database
    code = pyotp.TOTP(factors.offer_key(database, person.session, None).key).now()
    if why == "it owes a code":
        person.sign_in()
    else:
        person.backdate("confirmed_at", 6)
    attempt = {
        "offer": lambda: factors.offer_key(database, person.session, None),
        "adopt": lambda: factors.adopt_key(database, person.session, code, None),
        "remove": lambda: factors.remove(database, person.session),
    }
    with pytest.raises(Forbidden, match="Sign in again"):
        attempt[change]()


def test_a_key_is_adopted_only_with_its_code_which_is_then_spent_as_are_other_sessions(person):
    other = person.secret
    person.sign_in()
    person.reauthenticate()
    factors.offer_key(person.database, person.session, None)
    with pytest.raises(InvalidInput, match="not the code"):
        factors.adopt_key(person.database, person.session, "wrong", None)
    person.add_factor()
    assert sessions.resume(person.database, other) is None
    for code in (person.first_code, person.app.at(int(time.time()) + 300)):
        with pytest.raises(InvalidInput, match="wrong, or has been used"):
            reauthentication.by_code(person.database, person.session, code, IP, None)


def test_a_factor_that_is_required_of_a_person_cannot_be_turned_off(person):
    person.add_factor()
    people.require_factor(person.database, SERVICE, person.id, True)
    with pytest.raises(Conflict, match="requires a second factor"):
        factors.remove(person.database, person.session)


def test_a_session_that_was_revoked_a_moment_ago_changes_nothing(person):
    person.add_factor()
    session = person.session
    people.revoke_sessions(person.database, SERVICE, person.id)
    with pytest.raises(Unauthenticated, match="signed out"):
        factors.remove(person.database, session)


def test_a_password_that_is_changed_while_it_is_being_checked_is_wrong(person, monkeypatch):
    matches = passwords._matches

    def change_meanwhile(hashed, password):
        link = people.issue_link(person.database, SERVICE, person.id, "").link
        links.use_link(person.database, secret_of(link), f"new {PASSWORD}")
        return matches(hashed, password)

    monkeypatch.setattr(passwords, "_matches", change_meanwhile)
    with pytest.raises(Unauthenticated):
        person.sign_in()


@pytest.mark.parametrize("step", ["require a factor", "reset the factor", "replace the email address"])
def test_an_admins_change_to_a_way_of_signing_in_ends_the_persons_sessions(person, step):
    database = person.database
    if step == "require a factor":
        people.require_factor(database, SERVICE, person.id, True)
    elif step == "reset the factor":
        person.add_factor()
        people.reset_factor(database, SERVICE, person.id)
    else:
        people.set_email(database, SERVICE, person.id, f"first.{person.username}")
        assert person.session is not None
        people.set_email(database, SERVICE, person.id, f"second.{person.username}")
    assert person.session is None


def test_a_visitor_to_the_demo_can_neither_reauthenticate_nor_set_a_required_factor(sqlite_service):
    database = sqlite_service.database
    invited = invite(sqlite_service.http, "monitor", sqlite_service.new_trial(mode="simulation"))
    people.require_factor(database, SERVICE, invited["id"], True)
    secret = links.visit_demo(database, secret_of(invited["link"]))
    with pytest.raises(Forbidden, match="visitor to the demo"):
        factors.offer_key(database, sessions.resume(database, secret), None)
    people.require_factor(database, SERVICE, invited["id"], False)
    session = sessions.resume(database, secret)
    with pytest.raises(Forbidden, match="Sign in first"), sessions.account_of(database, session) as account:
        reauthentication.confirm(account, session)


def test_a_link_to_an_account_that_has_a_password_is_no_way_into_the_demo(sqlite_service):
    person = Person(sqlite_service, "monitor", sqlite_service.new_trial(mode="simulation"))
    link = people.issue_link(person.database, SERVICE, person.id, "").link
    with pytest.raises(NotFound):
        links.visit_demo(person.database, secret_of(link))
