"""Named people: inviting them, their role in each trial, and taking their access away."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict

import sqlalchemy as sa

from iabtrial.domain.access.holders import HeldRole
from iabtrial.domain.events import access as events
from iabtrial.domain.roles import MANAGED_ROLES, SITE_ROLES, Actor, Permission
from iabtrial.errors import Conflict, Forbidden, InvalidInput, mentioning
from iabtrial.identity import managers
from iabtrial.identity.links import hand_over_link, mail_link
from iabtrial.identity.tokens import checked_grant
from iabtrial.identity.transaction import (
    AccessTransaction,
    Account,
    changing_access,
    factor_required_of_all,
    known_person,
    roles_of,
)
from iabtrial.messages.access import Grant, Invitation, InvitedPerson, PersonView, TrialRole
from iabtrial.messages.base import Page
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people, roles, sessions
from iabtrial.text import choose, fold
from iabtrial.trials.paging import Paging, page


def invite(
    database: Database, actor: Actor, invitation: Invitation, public_url: str, *, mail: bool = False
) -> InvitedPerson:
    """Give a person a role, or a further site. Someone new gets a link, which `mail` sends to their email address."""
    managers.require_may_invite(actor, invitation)
    with changing_access(database, actor) as transaction:
        account = _known_account(transaction, invitation)
        is_new = account is None
        if account is None:
            account = Account(transaction, str(uuid.uuid4()))
            transaction.apply(events.PersonInvited(id=account.id, name=invitation.name, username=invitation.username))
        _require_enabled(account)
        reclaimed = managers.reclaim_for(account, invitation)
        _adopt_email(account, invitation.email, is_new)
        needs_link = is_new or reclaimed
        mailed = needs_link and mail and account.person().email is not None
        link = _give_link(account, public_url, mailed) if needs_link else None
        replaced = _grant(account, checked_grant(account.connection, invitation), invitation.replace)
        _grant_code_break(account, invitation)
        if needs_link:
            managers.entrust(account)
        return InvitedPerson(
            **dict(_view(account.connection, actor, account.id)),
            link=link,
            mailed=mailed,
            replaced=None if replaced is None else TrialRole.model_validate(replaced),
            reclaimed=reclaimed,
        )


def invite_with_link(database: Database, actor: Actor, invitation: Invitation, public_url: str) -> InvitedPerson:
    """`invite`, with a link even for someone who already has an account."""
    person = invite(database, actor, invitation, public_url)
    if person.link is not None:
        return person
    return issue_link(database, actor, person.id, public_url).model_copy(update={"replaced": person.replaced})


def remove_role(
    database: Database, actor: Actor, person_id: str, trial_id: str | None, site: str | None = None
) -> PersonView:
    """Take away a person's role in a trial or, with None, the role of admin. With a site, take away only that."""
    actor.require(Permission.ADMINISTER if trial_id is None else Permission.MANAGE, trial_id)
    if trial_id is None and site is not None:
        raise InvalidInput(mentioning("Give the {trial_id} that the site belongs to."), field="trial_id")
    with _managing(database, actor, person_id, Permission.MANAGE) as account:
        if trial_id is None and account.person().admin:
            _require_someone_else(account, "give up your own role of admin")
            account.transaction.apply(events.RoleRemoved(**account.names(), role="admin", trial_id=None, site=None))
        held = account.role_in(trial_id)
        if held is not None:
            _remove(account, held, site)
        return _view(account.connection, actor, person_id)


def issue_link(
    database: Database, actor: Actor, person_id: str, public_url: str, *, mail: bool = False
) -> InvitedPerson:
    """A new link in place of any unused one. The old password works until the link is used."""
    with _managing(database, actor, person_id, Permission.MANAGE) as account:
        managers.require_manages_every_role(account)
        _require_enabled(account)
        link = _give_link(account, public_url, mail)
        managers.entrust(account)
        return InvitedPerson(**dict(_view(account.connection, actor, person_id)), link=link, mailed=mail)


def revoke_sessions(database: Database, actor: Actor, person_id: str) -> PersonView:
    with _managing(database, actor, person_id, Permission.MANAGE) as account:
        managers.require_manages_every_role(account)
        account.transaction.apply(events.SessionsRevoked(**account.names()))
        account.end_sessions()
        return _view(account.connection, actor, person_id)


def set_disabled(database: Database, actor: Actor, person_id: str, disabled: bool) -> PersonView:
    """Disable or enable an account. Disabling ends its sessions, password and link, and refuses its single sign-on."""
    with _managing(database, actor, person_id, Permission.ADMINISTER) as account:
        was_disabled = account.person().disabled_at is not None
        if disabled and not was_disabled:
            _require_someone_else(account, "disable your own account")
            account.transaction.apply(events.PersonDisabled(**account.names()))
            account.end_sessions()
        elif was_disabled and not disabled:
            account.transaction.apply(events.PersonEnabled(**account.names()))
        return _view(account.connection, actor, person_id)


def set_email(database: Database, actor: Actor, person_id: str, email: str | None) -> PersonView:
    """Set an email address. Replacing one ends the sessions and link, since its holder may have signed on by it."""
    with _managing(database, actor, person_id, Permission.ADMINISTER) as account:
        before = account.person().email
        if email != before:
            _set_email(account, email)
            if before is not None:
                account.end_sessions()
        return _view(account.connection, actor, person_id)


def require_factor(database: Database, actor: Actor, person_id: str, required: bool) -> PersonView:
    """Require a second factor of a person, or stop. One who has none is signed out, and sets it up at sign-in."""
    with _managing(database, actor, person_id, Permission.ADMINISTER) as account:
        person = account.person()
        if required and not person.factor_required:
            account.transaction.apply(events.FactorRequired(**account.names()))
            if not person.has_factor:
                account.end_sessions()
        elif person.factor_required and not required:
            account.transaction.apply(events.FactorMadeOptional(**account.names()))
        return _view(account.connection, actor, person_id)


def require_factor_of_all(database: Database, actor: Actor, required: bool) -> None:
    """Require a second factor of all, or stop. Those with none are signed out, lest a passer-by set up theirs."""
    actor.require(Permission.ADMINISTER)
    with changing_access(database, actor) as transaction:
        if required == factor_required_of_all(transaction.connection):
            return
        event = events.FactorRequiredOfAll if required else events.FactorMadeOptionalForAll
        transaction.apply(event(id="everyone", name="Everyone"))
        if required:
            without = sa.select(people.c.id).where(people.c.factor_secret.is_(None))
            transaction.connection.execute(sessions.delete().where(sessions.c.person_id.in_(without)))


def reset_factor(database: Database, actor: Actor, person_id: str) -> PersonView:
    """Remove a person's second factor, and end their sessions, since the lost phone may be signed in."""
    with _managing(database, actor, person_id, Permission.ADMINISTER) as account:
        if account.person().has_factor:
            account.transaction.apply(events.FactorRemoved(**account.names()))
            account.end_sessions()
        return _view(account.connection, actor, person_id)


def get_person(database: Database, actor: Actor, person_id: str) -> PersonView:
    actor.require(Permission.MANAGE)
    with database.read() as connection:
        managers.visible_person(connection, actor, person_id)
        return _view(connection, actor, person_id)


def list_people(database: Database, actor: Actor, paging: Paging, trial_id: str | None = None) -> Page[PersonView]:
    """In order of username: everyone, or those with a role in one trial. A manager gets only their own trial's."""
    actor.require(Permission.MANAGE, trial_id)
    if managers.is_manager(actor):
        trial_id = actor.trial_id
    query = people.select().where(people.c.username_key > (paging.after or "")).order_by(people.c.username_key)
    if trial_id is not None:
        query = query.where(people.c.id.in_(sa.select(roles.c.person_id).where(roles.c.trial_id == trial_id)))
    with database.read() as connection:
        return page(connection, query, paging.limit, "username_key", lambda row: _view(connection, actor, row["id"]))


@contextmanager
def _managing(database: Database, actor: Actor, person_id: str, needs: Permission) -> Iterator[Account]:
    actor.require(needs)
    with changing_access(database, actor) as transaction:
        managers.visible_person(transaction.connection, actor, person_id)
        yield Account(transaction, person_id)


def _give_link(account: Account, public_url: str, mail: bool) -> str | None:
    if not mail:
        return hand_over_link(account, public_url)
    mail_link(account)
    return None


def _known_account(transaction: AccessTransaction, invitation: Invitation) -> Account | None:
    actor = transaction.actor
    same_username = people.select().where(people.c.username_key == fold(invitation.username))
    known = transaction.connection.execute(same_username).first()
    if known is None:
        return None
    removed_earlier = known.entrusted_to is not None and known.entrusted_to == actor.trial_id
    if not (removed_earlier or managers.sees(transaction.connection, actor, known.id)):
        raise Conflict("That username is not available. Use another, or ask an admin to add them.", field="username")
    if fold(known.name) != fold(invitation.name):
        raise Conflict(
            f"That username belongs to {known.name!r}. Use that name, or another username.", field="username"
        )
    return Account(transaction, known.id)


def _adopt_email(account: Account, email: str | None, is_new: bool) -> None:
    """Give the account an email address. One can sign on by it, so none is replaced, nor added later by a manager."""
    before = account.person().email
    if email is None or email == before:
        return
    if before is not None or (managers.is_manager(account.transaction.actor) and not is_new):
        raise Conflict("An invitation cannot change their email address. An admin can, on their page.", field="email")
    _set_email(account, email)


def _set_email(account: Account, email: str | None) -> None:
    if email is not None and account.connection.execute(people.select().where(people.c.email == email)).first():
        raise Conflict("That email address is not available: each account needs its own.", field="email")
    account.transaction.apply(events.EmailSet(**account.names(), email=email))


def _grant(account: Account, grant: Grant, replace: bool | None) -> HeldRole | None:
    """Grant a role or a further site, and return any role that it replaced. Granting what is held logs nothing."""
    person = account.person()
    fields = account.names() | {"role": grant.role, "trial_id": grant.trial_id, "site": grant.site}
    if person.admin and grant.trial_id is None:
        return None
    if person.admin and managers.is_manager(account.transaction.actor):
        raise Forbidden("Only an admin can do that for this person.")
    if person.admin:
        raise Conflict(f"{person.name} is an admin, with access to every trial. Remove that role first.", field="role")
    held = account.role_in(grant.trial_id)
    if held is not None:
        if held.code_break and managers.is_manager(account.transaction.actor):
            raise Forbidden("Only an admin can change the role of someone who may break the code.", field="role")
        keeps_code_break = held.code_break and (grant.code_break or not replace)
        if held == HeldRole(person.id, held.trial_id, grant.role, grant.site, code_break=keeps_code_break):
            return None
        if held.role == grant.role and held.sites and grant.site is not None and not replace:
            if not held.lists(grant.site):
                account.transaction.apply(events.SiteAdded.model_validate(fields))
            return None
        _require_replaceable(account, held, replace)
    account.transaction.apply(events.RoleGranted.model_validate(fields))
    return held


def _grant_code_break(account: Account, grant: Grant) -> None:
    held = account.role_in(grant.trial_id)
    if held is not None and grant.gives_code_break and not held.code_break:
        role = {"role": held.role, "trial_id": held.trial_id, "site": held.site}
        account.transaction.apply(events.CodeBreakGranted.model_validate(account.names() | role))


def _require_replaceable(account: Account, held: HeldRole, replace: bool | None) -> None:
    if managers.is_manager(account.transaction.actor):
        _require_someone_else(account, "change your own role")
        if held.role not in MANAGED_ROLES:
            raise Forbidden(f"Only an admin can give a {held.role} another role.", field="role")
    if replace is False:
        raise Conflict(
            f"{account.person().name} is already {describe(held.role, held.sites)} in this trial, which this would "
            "replace. Confirm that you mean to.",
            field="replace",
        )


def describe(role: str, sites: Sequence[str]) -> str:
    if role not in SITE_ROLES:
        return f"a {role}"
    return f"a {role} at {', '.join(sites) or 'every site'}"


def _remove(account: Account, held: HeldRole, site: str | None) -> None:
    """Remove a role or one of its sites. The last site takes the role with it, since no site means every site."""
    if managers.is_manager(account.transaction.actor):
        _require_someone_else(account, "give up your own role")
    fields = account.names() | {"role": held.role, "trial_id": held.trial_id}
    if site is not None:
        if not held.sites:
            raise Conflict("They work at every site. Replace that role with one at the sites they keep.", field="site")
        site = choose(site, held.sites, "site of theirs", field="site")
    if site is not None and held.more_sites:
        account.transaction.apply(events.SiteRemoved.model_validate(fields | {"site": site}))
    else:
        account.transaction.apply(events.RoleRemoved.model_validate(fields | {"site": held.site}))


def _require_enabled(account: Account) -> None:
    person = account.person()
    if person.disabled_at is not None:
        raise Conflict(f"The account {person.username!r} is disabled. Enable it first.", field="username")


def _require_someone_else(account: Account, action: str) -> None:
    if account.transaction.actor.id == f"person:{account.id}":
        raise Conflict(f"You cannot {action}. Ask another admin.")


def _view(connection: sa.Connection, actor: Actor, person_id: str) -> PersonView:
    shown = asdict(known_person(connection, person_id))
    del shown["entrusted_to"]
    held = roles_of(connection, person_id)
    if managers.is_manager(actor):
        shown["admin"] = False
        held = [each for each in held if each.trial_id == actor.trial_id]
    return PersonView(**shown, roles=[TrialRole.model_validate(each) for each in held])
