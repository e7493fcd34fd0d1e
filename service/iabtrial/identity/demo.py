"""The limits on the demo's visitors, who come in with no password, by a link that anyone may have been shown."""

import sqlalchemy as sa

from iabtrial.domain.access.holders import HeldRole, Person
from iabtrial.domain.events.access import LinkIssued, SignedIn
from iabtrial.domain.events.base import Event
from iabtrial.domain.roles import SERVICE
from iabtrial.store.ledger import SERVICE_CHAIN
from iabtrial.store.tables.trials import ledger
from iabtrial.text import canonical
from iabtrial.trials.sql_storage import trial_from_row, trial_row

VISITOR_SUFFIX = "-visitor"
"""Follows the trial's ID in the username of the demo's visitor. It identifies stored demo links, so never change it."""


def in_simulated_trials(connection: sa.Connection, roles: list[HeldRole]) -> list[HeldRole]:
    """Those of the roles that are in simulated trials, and so may be used without a password."""
    simulated = []
    for held in roles:
        design = trial_from_row(trial_row(connection, held.trial_id)).design
        if design.mode == "simulation":
            simulated.append(held)
    return simulated


def has_demo_link(connection: sa.Connection, person: Person) -> bool:
    """Whether the demo printed this person's link for its visitors, or somebody came in by it with no password.

    This is read from the ledger, so that it holds for a database of any format.
    """
    if person.link_expires_at is None:
        return False
    names = {"id": person.id, "name": person.name, "username": person.username}
    issued = connection.execute(_entries_of(LinkIssued(**names, expires_at=person.link_expires_at))).first()
    if issued is None:
        return False
    if issued.actor_id == SERVICE.id and person.username.endswith(VISITOR_SUFFIX):
        return True
    if person.has_password:
        return False
    visits = _entries_of(SignedIn(**names)).where(ledger.c.position > issued.position)
    return connection.execute(visits.limit(1)).first() is not None


def _entries_of(event: Event) -> sa.Select[tuple[int, str]]:
    return sa.select(ledger.c.position, ledger.c.actor_id).where(
        ledger.c.chain == SERVICE_CHAIN, ledger.c.kind == event.kind, ledger.c.data == canonical(event.data())
    )
