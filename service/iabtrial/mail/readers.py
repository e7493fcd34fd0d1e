"""Who can be written to, and as which actor the disclosure gate judges them."""

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person
from iabtrial.domain.roles import Actor, Role
from iabtrial.errors import Forbidden
from iabtrial.identity.transaction import roles_of
from iabtrial.store.tables.people import people, roles

REACHABLE = sa.and_(people.c.email.is_not(None), people.c.disabled_at.is_(None))


def with_role(connection: sa.Connection, trial_id: str, role: Role) -> list[str]:
    """The IDs of the people who have this role in the trial, and an address."""
    query = sa.select(people.c.id).join(roles).where(roles.c.trial_id == trial_id, roles.c.role == role, REACHABLE)
    return list(connection.scalars(query))


def works_at(connection: sa.Connection, person_id: str, trial_id: str, site: str | None) -> bool:
    held = [each for each in roles_of(connection, person_id) if each.trial_id == trial_id]
    return any(each.actor("").works_at(site) for each in held)


def person_of(connection: sa.Connection, actor_id: str) -> list[str]:
    """The ID of the person who is this actor, if they have an address. A token is no person."""
    kind, _, person_id = actor_id.partition(":")
    if kind != "person":
        return []
    return list(connection.scalars(sa.select(people.c.id).where(people.c.id == person_id, REACHABLE)))


def actor_of(connection: sa.Connection, person: Person, trial_id: str) -> Actor:
    """The person as an actor, in the role that they have now. Mail always treats an admin as blinded."""
    if person.admin:
        return Actor(f"person:{person.id}", person.name, "admin", blinded=True)
    for held in roles_of(connection, person.id):
        if held.trial_id == trial_id:
            return held.actor(person.name)
    raise Forbidden("They no longer have a role in this trial.")
