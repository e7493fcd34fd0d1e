"""What a manager may do to people and tokens. No step may give them access that they could not grant."""

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person, is_managed
from iabtrial.domain.events.access import AccountEntrusted, AccountReclaimed
from iabtrial.domain.roles import MANAGED_ROLES, Actor, Permission
from iabtrial.errors import Forbidden
from iabtrial.identity.transaction import Account, known_person, roles_of, unknown_person
from iabtrial.messages.access import Grant


def is_manager(actor: Actor) -> bool:
    """Whether an actor who may manage people is held to one trial, as an admin is not."""
    return not actor.may(Permission.ADMINISTER)


def require_may_invite(actor: Actor, grant: Grant) -> None:
    actor.require(Permission.MANAGE, grant.trial_id)
    if is_manager(actor) and grant.role not in MANAGED_ROLES:
        raise Forbidden("A manager may invite only coordinators and managers. Ask an admin.", field="role")
    if is_manager(actor) and grant.code_break:
        raise Forbidden("Only an admin can give the right to break the code.", field="code_break")


def require_may_issue(actor: Actor, grant: Grant) -> None:
    """Let a manager issue only a manager's token, since they see it and any other shows arms with outcomes."""
    actor.require(Permission.MANAGE, grant.trial_id)
    if is_manager(actor) and grant.role != "manager":
        raise Forbidden(
            "A manager may issue only a manager's token, since any other shows arms and outcomes. Ask an admin.",
            field="role",
        )


def sees(connection: sa.Connection, actor: Actor, person_id: str) -> bool:
    if not is_manager(actor):
        return True
    return any(held.trial_id == actor.trial_id for held in roles_of(connection, person_id))


def visible_person(connection: sa.Connection, actor: Actor, person_id: str) -> Person:
    """The person, if the actor may see them. A manager is told that another trial's person does not exist."""
    person = known_person(connection, person_id)
    if not sees(connection, actor, person_id):
        raise unknown_person(person_id)
    return person


def require_manages_every_role(account: Account) -> None:
    """Refuse a manager a step that affects the whole account, such as a new link, unless they manage all its roles."""
    actor = account.transaction.actor
    if not is_manager(actor):
        return
    roles = roles_of(account.connection, account.id)
    managed = all(is_managed(held.role, held.trial_id, actor.trial_id, held.code_break) for held in roles)
    if account.person().admin or not managed:
        raise Forbidden("Only an admin can do that for this person.")


def entrust(account: Account) -> None:
    """Record that a manager may control the account: they got its link, or had it mailed to an address they chose."""
    actor = account.transaction.actor
    if is_manager(actor) and account.person().entrusted_to is None:
        account.transaction.apply(AccountEntrusted(**account.names(), trial_id=str(actor.trial_id)))


def reclaim_for(account: Account, grant: Grant) -> bool:
    """Shut out a manager who may control the account, before it gains a role that they could not grant. True if so."""
    entrusted_to = account.person().entrusted_to
    if entrusted_to is None or is_managed(grant.role, grant.trial_id, entrusted_to, grant.code_break):
        return False
    account.transaction.apply(AccountReclaimed(**account.names()))
    account.end_sessions()
    return True
