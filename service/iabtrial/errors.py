"""The one exception tree. The API maps it to HTTP statuses, the client maps it back, the command line prints it."""

from typing import Any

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


class IabtrialError(Exception):
    """A failure with a message for the user.

    `field` names the input at fault. `details` become extra members of the HTTP problem document.
    """

    def __init__(self, message: str, *, field: str | None = None, **details: Any) -> None:
        super().__init__(message)
        self.message = message
        self.field = field
        self.details = details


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
