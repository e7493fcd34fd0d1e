"""Entries about tokens, people, their roles and their sessions. `domain.access` applies them."""

from typing import Literal

from iabtrial.domain.events.base import Event
from iabtrial.domain.roles import Role


class AccessEvent(Event):
    """`id` and `name` are those of the token or person that it is about. It leaves a trial as it was."""

    id: str
    name: str


class TokenIssued(AccessEvent):
    """In the chain of the token's trial or, for an admin's token, in the service's."""

    kind = "token_issued"

    role: Role
    trial_id: str | None
    site: str | None
    code_break: Literal[True] | None = None


class TokenRevoked(AccessEvent):
    """In the chain that holds the token's issue."""

    kind = "token_revoked"


class PersonEvent(AccessEvent):
    """In the service's chain."""

    username: str


class PersonInvited(PersonEvent):
    kind = "person_invited"


class LinkIssued(PersonEvent):
    """A one-time link that sets a password, in place of any unused one."""

    kind = "link_issued"

    expires_at: str


class PasswordSet(PersonEvent):
    """It uses up the person's link."""

    kind = "password_set"


class PersonDisabled(PersonEvent):
    """It ends the person's password and link, so that they come back only by a new link."""

    kind = "person_disabled"


class PersonEnabled(PersonEvent):
    kind = "person_enabled"


class RoleEvent(PersonEvent):
    """The role of admin has no trial. An entry about any other role is repeated in its trial's chain."""

    role: Role
    trial_id: str | None
    site: str | None


class RoleGranted(RoleEvent):
    """In place of any role that the person had in that trial."""

    kind = "role_granted"


class RoleRemoved(RoleEvent):
    """At all their sites, of which `site` is the first."""

    kind = "role_removed"


class SiteAdded(RoleEvent):
    """A coordinator who is limited to sites gains this one."""

    kind = "site_added"


class SiteRemoved(RoleEvent):
    """Never their last site, since having none means working at all of them."""

    kind = "site_removed"


class CodeBreakGranted(RoleEvent):
    """The right to break the code at the role's sites, of which `site` is the first. It ends with the role."""

    kind = "code_break_granted"


class EmailSet(PersonEvent):
    """Replacing or removing an address ends any unused link, which may have been mailed there."""

    kind = "email_set"

    email: str | None


class AccountEntrusted(PersonEvent):
    """A manager of this trial was given the account's link, and so may be able to sign in to it."""

    kind = "account_entrusted"

    trial_id: str


class AccountReclaimed(PersonEvent):
    """It ends every way in that a manager could have kept: password, link, email address and second factor."""

    kind = "account_reclaimed"


class FactorSet(PersonEvent):
    """A second factor and a full set of recovery codes, in place of any that the person had."""

    kind = "factor_set"


class FactorRemoved(PersonEvent):
    kind = "factor_removed"


class FactorRequired(PersonEvent):
    kind = "factor_required"


class FactorMadeOptional(PersonEvent):
    kind = "factor_made_optional"


class EveryoneEvent(AccessEvent):
    """In the service's chain. The latest stands, and no table repeats it."""

    id: Literal["everyone"]
    name: Literal["Everyone"]


class FactorRequiredOfAll(EveryoneEvent):
    """Of those who are invited later, too."""

    kind = "factor_required_of_all"


class FactorMadeOptionalForAll(EveryoneEvent):
    """What was required of a person by name stands."""

    kind = "factor_made_optional_for_all"


class CodeAccepted(PersonEvent):
    kind = "code_accepted"


class RecoveryCodeUsed(PersonEvent):
    kind = "recovery_code_used"


class CodeRefused(PersonEvent):
    kind = "code_refused"


class SignedOn(PersonEvent):
    """The identity provider vouched for the person's email address."""

    kind = "signed_on"


class SignedInAgain(PersonEvent):
    """Within a session, ahead of a step that needs it."""

    kind = "signed_in_again"


class SignedIn(PersonEvent):
    kind = "signed_in"


class SignedOut(PersonEvent):
    kind = "signed_out"


class SignInFailed(PersonEvent):
    kind = "sign_in_failed"


class SessionsRevoked(PersonEvent):
    kind = "sessions_revoked"


EVENTS: tuple[type[Event], ...] = (
    TokenIssued,
    TokenRevoked,
    PersonInvited,
    LinkIssued,
    PasswordSet,
    PersonDisabled,
    PersonEnabled,
    RoleGranted,
    RoleRemoved,
    SignedIn,
    SignedOut,
    SignInFailed,
    SessionsRevoked,
    SiteAdded,
    SiteRemoved,
    CodeBreakGranted,
    EmailSet,
    AccountEntrusted,
    AccountReclaimed,
    FactorSet,
    FactorRemoved,
    FactorRequired,
    FactorMadeOptional,
    FactorRequiredOfAll,
    FactorMadeOptionalForAll,
    CodeAccepted,
    RecoveryCodeUsed,
    CodeRefused,
    SignedOn,
    SignedInAgain,
)
