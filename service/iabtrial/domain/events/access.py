"""Entries about tokens, people, their roles and their sessions. `domain.access` applies them."""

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
    kind = "role_removed"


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
)
