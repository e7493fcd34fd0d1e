"""What a manager may do to people and tokens. No step of theirs may leave them with more than they could give."""

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person, is_managed
from iabtrial.domain.events.access import AccountEntrusted, AccountReclaimed
from iabtrial.domain.roles import MANAGED_ROLES, Actor, Permission
from iabtrial.errors import Forbidden
from iabtrial.identity.account import Account, known_person, unknown_person
from iabtrial.identity.transaction import roles_of
from iabtrial.messages.access import Grant


def is_limited(actor: Actor) -> bool:
    return not actor.may(Permission.ADMINISTER)


def require_may_invite(actor: Actor, grant: Grant) -> None:
    actor.require(Permission.MANAGE, grant.trial_id)
    if is_limited(actor) and grant.role not in MANAGED_ROLES:
        raise Forbidden("A manager may invite only coordinators and managers. Ask an admin.", field="role")
    if is_limited(actor) and grant.code_break:
        raise Forbidden("Only an admin can give the right to break the code.", field="code_break")


def require_may_issue(actor: Actor, grant: Grant) -> None:
    """Whoever issues a token holds it, and even a coordinator's lists arms and outcomes side by side."""
    actor.require(Permission.MANAGE, grant.trial_id)
    if is_limited(actor) and grant.role != "manager":
        raise Forbidden(
            "A manager may issue only a manager's token, since any other shows arms and outcomes. Ask an admin.",
            field="role",
        )


def sees(connection: sa.Connection, actor: Actor, person_id: str) -> bool:
    if not is_limited(actor):
        return True
    return any(held.trial_id == actor.trial_id for held in roles_of(connection, person_id))


def visible_person(connection: sa.Connection, actor: Actor, person_id: str) -> Person:
    """To a manager, another trial's person is as unknown as one who does not exist."""
    person = known_person(connection, person_id)
    if not sees(connection, actor, person_id):
        raise unknown_person(person_id)
    return person


def require_whole_account(account: Account) -> None:
    """For what reaches past one trial: a new link, or signing someone out."""
    actor = account.transaction.actor
    if not is_limited(actor):
        return
    roles = roles_of(account.connection, account.id)
    managed = all(is_managed(held.role, held.trial_id, actor.trial_id, held.code_break) for held in roles)
    if account.person().admin or not managed:
        raise Forbidden("Only an admin can do that for this person.")


def entrust(account: Account) -> None:
    """Call it whenever the actor is given the account's link, or has it mailed: they may have chosen the address."""
    actor = account.transaction.actor
    if is_limited(actor) and account.person().entrusted_to is None:
        account.transaction.apply(AccountEntrusted(**account.names(), trial_id=str(actor.trial_id)))


def reclaim_for(account: Account, grant: Grant) -> bool:
    """Shut out any manager who may hold the account, if it is to gain more than they could give. True if it did."""
    entrusted_to = account.person().entrusted_to
    if entrusted_to is None or is_managed(grant.role, grant.trial_id, entrusted_to, grant.code_break):
        return False
    account.transaction.apply(AccountReclaimed(**account.names()))
    account.end_sessions()
    return True
