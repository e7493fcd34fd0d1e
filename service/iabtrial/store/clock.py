"""The present, and moments before and after it, as they are stored."""

from datetime import UTC, datetime, timedelta


def timestamp(moment: datetime | None = None) -> str:
    """A moment, by default now, as it is stored: fixed-width UTC text, which sorts by time and hashes unchanged."""
    return (moment or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="microseconds")


def ago(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) - span)


def from_now(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) + span)


def after(seconds: float) -> str:
    return from_now(timedelta(seconds=seconds))


def backoff(failures: int, longest: float) -> float:
    """Seconds to wait: 1 after the first failure, and then twice as long each time."""
    return min(2.0 ** min(failures - 1, 20), longest)


def next_try(failures: int, longest: float, asked: float = 0) -> str:
    """When to try again: after the backoff, or after the wait that the other side `asked` for if that is longer."""
    return after(max(asked, backoff(failures, longest)))
