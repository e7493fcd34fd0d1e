"""Saying where and why verification fails."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from iabtrial.errors import IabtrialError, Unavailable, VerificationFailed

Stored = TypeVar("Stored")
Rebuilt = TypeVar("Rebuilt")

_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


class _Placed(VerificationFailed):
    """A failure that already names its place."""


@contextmanager
def checking(place: str) -> Iterator[None]:
    """Report whatever goes wrong in the block as a failure of this entry or row. The innermost place is named."""
    try:
        yield
    except (Unavailable, _Placed):
        raise
    except IabtrialError as error:
        raise _Placed(f"{place} fails verification: {error.message.rstrip('.')}.") from error
    except _DAMAGE as error:
        raise _Placed(f"{place} fails verification: it cannot be read ({error!r}).") from error


def require_both(stored: Stored | None, rebuilt: Rebuilt | None) -> tuple[Stored, Rebuilt]:
    """Check that a row is both in the table and given by the ledger."""
    if stored is None:
        raise VerificationFailed("it is missing")
    if rebuilt is None:
        raise VerificationFailed("the ledger has no entry for it")
    return stored, rebuilt


def require_columns(stored: Mapping[str, Any], rebuilt: Mapping[str, Any]) -> None:
    for name, expected in rebuilt.items():
        if stored[name] != expected:
            raise VerificationFailed(f"its {name} is {stored[name]!r}, but the ledger gives {expected!r}")
