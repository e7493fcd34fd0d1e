"""The one exception tree. The API maps it to HTTP statuses, the client maps it back, the command line prints it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

__all__ = [
    "Conflict",
    "Forbidden",
    "IabtrialError",
    "InvalidInput",
    "NotFound",
    "TooLarge",
    "TooManyAttempts",
    "Unauthenticated",
    "Unavailable",
    "VerificationFailed",
]


class Message(str):
    """Text that mentions fields. It reads with their JSON names, and `renamed` gives it with others, such as labels.

    Join it to other text with `+`. An f-string keeps the words but forgets the fields.
    """

    parts: tuple[str, ...]
    """Text and a field's name by turns, with text at both ends."""

    def __new__(cls, *parts: str) -> Self:
        message = super().__new__(cls, "".join(parts))
        message.parts = parts
        return message

    def __add__(self, other: str) -> "Message":
        *before, end = self.parts
        start, *after = _parts(other)
        return Message(*before, end + start, *after)

    def __radd__(self, other: str) -> "Message":
        return Message(other) + self


def mentioning(template: str, **fields: str) -> Message:
    """A message in which each `{name}` stands for the field of that name, or for the one that `fields` gives."""
    parts = re.split(r"\{([\w.]+)\}", template)
    parts[1::2] = [fields.get(name, name) for name in parts[1::2]]
    return Message(*parts)


def mentioned(message: str) -> tuple[str, ...]:
    return _parts(message)[1::2]


def renamed(message: str, name_of: Callable[[str], str]) -> str:
    """The message with another name for each field that it mentions."""
    parts = list(_parts(message))
    parts[1::2] = map(name_of, mentioned(message))
    return "".join(parts)


def _parts(message: str) -> tuple[str, ...]:
    return message.parts if isinstance(message, Message) else (message,)


class Fault(NamedTuple):
    """What is wrong with one field. From the `code` and its `context`, a form can say so in its own words."""

    field: str
    """A dotted path. It is empty when no one field is at fault."""
    message: str
    code: str = ""
    context: Mapping[str, Any] = {}


class IabtrialError(Exception):
    """A failure with a message for the user.

    `field` names the input at fault. `details` become extra members of the HTTP problem document.
    """

    def __init__(self, message: str, *, field: str | None = None, **details: Any) -> None:
        super().__init__(message)
        self.message = message
        self.field = field
        self.details = details
        self.faults = [Fault(field or "", message)]


class InvalidInput(IabtrialError):
    """A value, file or request that can never be accepted as it is."""


class TooLarge(InvalidInput):
    """Input past a documented size limit."""


class Unauthenticated(IabtrialError):
    """No valid token, password or sign-in."""


class Forbidden(IabtrialError):
    """The caller is known, but may not do this."""


class NotFound(IabtrialError):
    """No such trial, participant or token, as far as the caller may know."""


class Conflict(IabtrialError):
    """The request contradicts what is already recorded, or the trial's status."""


class TooManyAttempts(IabtrialError):
    """Too many failed sign-ins. `details["retry_after"]` gives the seconds to wait."""


class Unavailable(IabtrialError):
    """The database or the service is down or busy. The same request can safely be sent again."""


class VerificationFailed(IabtrialError):
    """A ledger entry or a stored row disagrees with the replayed trial."""


def invalid_fields(faults: Sequence[Fault], separator: str = "; ") -> InvalidInput:
    """One error for several faults. Its `errors` give a program the field and message of each."""
    lines = [f"{fault.field}: {fault.message}" if fault.field else fault.message for fault in faults]
    listed = [{"field": fault.field, "message": fault.message} for fault in faults]
    error = InvalidInput(separator.join(lines), field=faults[0].field or None, errors=listed)
    error.faults = list(faults)
    return error


STATUS: dict[type[IabtrialError], int] = {
    Unauthenticated: 401,
    Forbidden: 403,
    NotFound: 404,
    Conflict: 409,
    TooLarge: 413,
    InvalidInput: 422,
    TooManyAttempts: 429,
    Unavailable: 503,
}


def http_status(error: IabtrialError) -> int:
    """The HTTP status that stands for an error, in the API and the console alike."""
    return next((status for kind, status in STATUS.items() if isinstance(error, kind)), 500)
