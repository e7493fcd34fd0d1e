"""Requests and replies about access: tokens, people, and the mail that is waiting for them."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from iabtrial.domain.roles import SITE_ROLES, Role
from iabtrial.errors import mentioning
from iabtrial.messages.base import Reply, example
from iabtrial.text import email_key
from iabtrial.values import Flag, Input, Name, TrialId


def _email(text: str) -> str:
    key = email_key(text)
    if key is None:
        raise ValueError("This must be one email address, such as nurse@example.org, with no accents or spaces.")
    return key


Email = Annotated[str, StringConstraints(strip_whitespace=True, max_length=254), AfterValidator(_email)]


class Grant(Input):
    """Who gets which access: for a token, or for a person."""

    model_config = example(name="Site A coordinator", role="coordinator", trial_id="dose-finding")

    name: Name
    role: Role
    trial_id: TrialId | None = None
    site: Name | None = None
    code_break: Flag = Field(False, description="A coordinator or pharmacist may break the code at their sites.")

    @model_validator(mode="after")
    def _scope(self) -> Self:
        if self.role == "admin" and self.trial_id is not None:
            raise ValueError(mentioning("An admin has access to every trial, so leave out {trial_id}."))
        if self.role != "admin" and self.trial_id is None:
            raise ValueError(f"A {self.role} works in one trial, " + mentioning("so give its {trial_id}."))
        if self.role not in SITE_ROLES and self.site is not None:
            raise ValueError("Only a coordinator or a pharmacist can be limited to a site.")
        if self.role == "manager" and self.code_break:
            raise ValueError(mentioning("A manager is never unblinded, so cannot be given {code_break}."))
        return self

    @property
    def gives_code_break(self) -> bool:
        """Whether this grants the right to break the code. An admin or a monitor has it without a grant."""
        return self.code_break and self.role in SITE_ROLES


class TokenView(Reply):
    id: str
    name: str
    role: str
    trial_id: str | None
    site: str | None
    created_at: str
    revoked_at: str | None
    code_break: bool = False


class IssuedToken(TokenView):
    token: str = Field(description="Shown this once. Only its hash is stored.")


class Invitation(Grant):
    """A person and a role. A person has one account, with at most one role in each trial."""

    model_config = example(name="Site A nurse", username="nurse-a", role="coordinator", trial_id="dose-finding")

    username: Name = Field(description="What they sign in with, such as their email address.")
    email: Email | None = Field(None, description="Mail goes here, and single sign-on lets in whoever holds it.")
    replace: Flag | None = Field(
        None,
        description="For someone who has a role in this trial. Left out, a further site is added, and any other role "
        "takes the old one's place, as the reply's `replaced` says. `false` gives 409 rather than replace anything. "
        "`true` replaces their sites too.",
    )


class EmailChange(Input):
    model_config = example(email="nurse-a@example.org")

    email: Email | None = Field(description="Null removes it.")


class ResetRequest(Input):
    email: Email


class FactorRequirement(Input):
    model_config = example(required=True)

    required: Flag


class FactorPolicyChange(FactorRequirement):
    model_config = example(required=False)  # So that trying the example signs nobody out.


class FactorPolicy(Reply):
    required: bool = Field(description="Everyone needs a second factor, whatever their own `factor_required`.")


class TrialRole(Reply):
    trial_id: str
    role: Role
    site: str | None = Field(description="The first of `sites`. Null means every site.")
    sites: list[str] = Field(description="Empty means every site.")
    code_break: bool = False


class PersonView(Reply):
    """A person's account. A manager is shown only the role in their own trial, and `admin` as false."""

    id: str
    name: str
    username: str
    admin: bool
    roles: list[TrialRole]
    has_password: bool
    link_expires_at: str | None = Field(description="Null when they have no unused link.")
    created_at: str
    disabled_at: str | None
    email: str | None
    has_factor: bool = Field(description="They have set up a second factor.")
    factor_required: bool
    recovery_codes: int = Field(description="How many are unused.")


class InvitedPerson(PersonView):
    link: str | None = Field(description="Sets their password, once. Null if it is mailed, or they need none.")
    mailed: bool = Field(False, description="Their link goes to their email address, and is not shown.")
    replaced: TrialRole | None = Field(None, description="The role that this invitation took the place of.")
    reclaimed: bool = Field(
        False,
        description="A manager had held this account's link, so its password, email address and second factor were "
        "ended before it gained this role.",
    )


class WaitingLetter(Reply):
    kind: str
    label: str
    person_id: str
    name: str
    email: str | None
    trial_id: str | None
    created_at: str
    due_at: str = Field(description="It is not tried before this.")
    attempts: int
    error: str | None = Field(description="Why this one was last refused.")


class MailStatus(Reply):
    enabled: bool = Field(description="An SMTP server is set.")
    errors: list[str] = Field(description="What holds up all mail, such as a server that is down.")
    waiting: int
    letters: list[WaitingLetter] = Field(description="The first 100: those that were refused, and then the oldest.")
