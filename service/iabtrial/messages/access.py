"""Requests and replies about who has access."""

from typing import Self

from pydantic import Field, model_validator

from iabtrial.domain.roles import Role
from iabtrial.domain.values import Input, Name, TrialId
from iabtrial.messages.base import Reply, example


class Grant(Input):
    """Who gets which access: for a token, or for a person."""

    model_config = example(name="Site A coordinator", role="coordinator", trial_id="dose-finding")

    name: Name
    role: Role
    trial_id: TrialId | None = None
    site: Name | None = None

    @model_validator(mode="after")
    def _scope(self) -> Self:
        if self.role == "admin" and self.trial_id is not None:
            raise ValueError("An admin has access to every trial, so leave out trial_id.")
        if self.role != "admin" and self.trial_id is None:
            raise ValueError(f"A {self.role} works in one trial, so give its trial_id.")
        if self.role != "coordinator" and self.site is not None:
            raise ValueError("Only a coordinator can be limited to a site.")
        return self


class TokenView(Reply):
    id: str
    name: str
    role: str
    trial_id: str | None
    site: str | None
    created_at: str
    revoked_at: str | None


class IssuedToken(TokenView):
    token: str = Field(description="Shown this once. Only its hash is stored.")
