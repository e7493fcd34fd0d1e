"""A small database whose ledger holds every kind of entry about access."""

import time
from dataclasses import dataclass

import pyotp
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import SERVICE, Actor
from iabtrial.errors import InvalidInput, Unauthenticated
from iabtrial.identity import factors, links, passwords, people, reauthentication, sessions, tokens
from iabtrial.identity.transaction import own_account
from iabtrial.messages.access import Grant, Invitation
from iabtrial.trials.conduct import create_trial
from iabtrial.trials.listing import get_trial
from tests.support.console import PASSWORD


@dataclass
class Scene:
    tokens: dict[str, str]
    """IDs, by name."""
    people: dict[str, str]


def secret_of(link):
    return link.rsplit("/", 1)[1]


def set_scene(database):
    """The trials `knee` and `hip`. Ann coordinates `knee`, Bob is an admin with an unused link, and Cy is disabled."""
    scene = Scene({}, {})
    tokens.ensure_admin(database, "the-first-configured-token")
    tokens.ensure_admin(database, "the-second-configured-token")
    for trial in ("knee", "hip"):
        create_trial(database, SERVICE, Design(id=trial, arms=["control", "drug"], sites=["North", "South"]))

    for grant in (
        Grant(name="Root", role="admin"),
        Grant(name="Nurse", role="coordinator", trial_id="knee", site="North"),
        Grant(name="Leaver", role="monitor", trial_id="knee"),
        Grant(name="Other", role="monitor", trial_id="hip"),
    ):
        scene.tokens[grant.name] = tokens.issue_token(database, SERVICE, grant).id
    tokens.revoke_token(database, SERVICE, scene.tokens["Leaver"])

    def invite(name, role, trial_id=None, site=None):
        invitation = Invitation(name=name, username=name.lower(), role=role, trial_id=trial_id, site=site)
        person = people.invite(database, SERVICE, invitation, "http://127.0.0.1")
        scene.people[name] = person.id
        return person

    ann = invite("Ann", "monitor", "knee")
    invite("Ann", "coordinator", "knee", "North")
    session = sessions.resume(database, links.use_link(database, secret_of(ann.link), PASSWORD))
    sessions.sign_out(database, session)
    with pytest.raises(Unauthenticated):
        passwords.sign_in(database, "ann", "wrong", "127.0.0.1")
    people.revoke_sessions(database, SERVICE, ann.id)

    invite("Bob", "admin")

    cy = invite("Cy", "coordinator", "knee", "South")
    invite("Cy", "admin")
    people.remove_role(database, SERVICE, cy.id, None)
    people.remove_role(database, SERVICE, cy.id, "knee")
    for disabled in (True, False, True):
        people.set_disabled(database, SERVICE, cy.id, disabled)
    use_every_way_in(database, "hip")
    return scene


def use_every_way_in(database, trial):
    """Di is invited by a manager to two sites, uses a second factor and single sign-on, and ends with no role."""
    manager = Actor("token:manager", "Manager", "manager", trial)
    names = {"name": "Di", "username": "di", "trial_id": trial}
    first, second = [*get_trial(database, SERVICE, trial).sites, "North", "South"][:2]
    di = people.invite(database, manager, Invitation(**names, role="coordinator", site=first), "")
    people.invite(database, manager, Invitation(**names, role="coordinator", site=second), "")
    people.remove_role(database, manager, di.id, trial, first)
    people.require_factor(database, SERVICE, di.id, True)
    secret = links.use_link(database, secret_of(di.link), PASSWORD)
    session = sessions.resume(database, secret)
    app = pyotp.TOTP(factors.offer_key(database, session, None).key)
    codes = factors.adopt_key(database, session, app.now(), None)
    session = sessions.resume(database, secret)
    for code in (app.at(int(time.time()) + 30), codes[0]):
        reauthentication.by_code(database, session, code, "127.0.0.1", None)
    with pytest.raises(InvalidInput):
        reauthentication.by_code(database, session, codes[0], "127.0.0.1", None)
    people.require_factor(database, SERVICE, di.id, False)
    for required in (True, False):
        people.require_factor_of_all(database, SERVICE, required)
    people.reset_factor(database, SERVICE, di.id)
    people.invite(database, SERVICE, Invitation(**names, role="monitor", email="di@example.org"), "")
    people.invite(database, SERVICE, Invitation(**names, role="pharmacist", code_break=True), "")
    with own_account(database, di.id, di.name) as account:
        sessions.start_session(account, "sign_on")
    people.remove_role(database, SERVICE, di.id, trial)
