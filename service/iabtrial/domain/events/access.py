"""Entries about tokens, people, their roles and their sessions. `domain.access` applies them."""

from typing import Literal

from iabtrial.domain.events.base import Category, Event
from iabtrial.domain.roles import Role


class AccessEvent(Event):
    """`id` and `name` are those of the token or person that it is about. It leaves a trial as it was."""

    categories = Category.ACCESS

    id: str
    name: str


class TokenIssued(AccessEvent):
    """A new token. The entry is in its trial's ledger or, for an admin's token, in the service's."""

    kind = "token_issued"
    label = "Token issued"

    role: Role
    trial_id: str | None
    site: str | None
    code_break: Literal[True] | None = None


class TokenRevoked(AccessEvent):
    """The end of a token. The entry is in the ledger that holds its issue."""

    kind = "token_revoked"
    label = "Token revoked"


class PersonEvent(AccessEvent):
    """An entry about a person. It is in the service's own ledger."""

    categories = Category.ACCOUNT

    username: str


class PersonInvited(PersonEvent):
    kind = "person_invited"
    label = "Person invited"


class LinkIssued(PersonEvent):
    """A one-time link that sets a password, in place of any unused one."""

    kind = "link_issued"
    label = "Password link issued"

    expires_at: str


class PasswordSet(PersonEvent):
    """A new password, which uses up the person's link."""

    kind = "password_set"
    label = "Password set"


class PersonDisabled(PersonEvent):
    """Ends the person's password and link, so that they come back only by a new link."""

    kind = "person_disabled"
    label = "Person disabled"


class PersonEnabled(PersonEvent):
    kind = "person_enabled"
    label = "Person enabled"


class RoleEvent(PersonEvent):
    """An entry about a role. An admin's has no trial. Any other is repeated in its trial's ledger."""

    categories = Category.ACCESS

    role: Role
    trial_id: str | None
    site: str | None


class RoleGranted(RoleEvent):
    """A new role, in place of any that the person had in that trial."""

    kind = "role_granted"
    label = "Role granted"


class RoleRemoved(RoleEvent):
    """Ends a role at all the person's sites, of which `site` is the first."""

    kind = "role_removed"
    label = "Role removed"


class SiteAdded(RoleEvent):
    """A coordinator who is limited to sites gains this one."""

    kind = "site_added"
    label = "Site added to a role"


class SiteRemoved(RoleEvent):
    """A coordinator loses a site. It is never their last, since having none means working at all of them."""

    kind = "site_removed"
    label = "Site removed from a role"


class CodeBreakGranted(RoleEvent):
    """The right to break the code at the role's sites, of which `site` is the first. It ends with the role."""

    kind = "code_break_granted"
    label = "Right to break the code granted"


class EmailSet(PersonEvent):
    """A new email address, or none. It ends any unused link, which may have been mailed there."""

    kind = "email_set"
    label = "Email address set"

    email: str | None


class AccountEntrusted(PersonEvent):
    """A manager of this trial was given the account's link, and so may be able to sign in to it."""

    kind = "account_entrusted"
    label = "Account’s link given to a manager"

    trial_id: str


class AccountReclaimed(PersonEvent):
    """Ends every way in that a manager could have kept: password, link, email address and second factor."""

    kind = "account_reclaimed"
    label = "Account reclaimed from a manager"


class FactorSet(PersonEvent):
    """A second factor and a full set of recovery codes, in place of any that the person had."""

    kind = "factor_set"
    label = "Second factor set"


class FactorRemoved(PersonEvent):
    kind = "factor_removed"
    label = "Second factor removed"


class FactorRequired(PersonEvent):
    kind = "factor_required"
    label = "Second factor required"


class FactorMadeOptional(PersonEvent):
    kind = "factor_made_optional"
    label = "Second factor made optional"


class EveryoneEvent(AccessEvent):
    """A rule for all accounts. The latest such entry in the service's ledger stands, and no table repeats it."""

    categories = Category.ACCOUNT

    id: Literal["everyone"]
    name: Literal["Everyone"]


class FactorRequiredOfAll(EveryoneEvent):
    """Everyone needs a second factor, including those who are invited later."""

    kind = "factor_required_of_all"
    label = "Second factor required of all"


class FactorMadeOptionalForAll(EveryoneEvent):
    """Only those of whom it was required by name still need a second factor."""

    kind = "factor_made_optional_for_all"
    label = "Second factor made optional for all"


class CodeAccepted(PersonEvent):
    kind = "code_accepted"
    label = "Code accepted"


class RecoveryCodeUsed(PersonEvent):
    kind = "recovery_code_used"
    label = "Recovery code used"


class CodeRefused(PersonEvent):
    kind = "code_refused"
    label = "Code refused"


class SignedOn(PersonEvent):
    """The identity provider vouched for the person's email address."""

    kind = "signed_on"
    label = "Signed in by single sign-on"


class SignedInAgain(PersonEvent):
    """Reauthentication within a session, before a step that needs it."""

    kind = "signed_in_again"
    label = "Signed in again"


class SignedIn(PersonEvent):
    kind = "signed_in"
    label = "Signed in"


class SignedOut(PersonEvent):
    kind = "signed_out"
    label = "Signed out"


class SignInFailed(PersonEvent):
    kind = "sign_in_failed"
    label = "Sign-in failed"


class SessionsRevoked(PersonEvent):
    kind = "sessions_revoked"
    label = "Sessions revoked"
