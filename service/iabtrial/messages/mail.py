"""Replies about mail that has not yet left."""

from pydantic import Field

from iabtrial.messages.base import Reply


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
