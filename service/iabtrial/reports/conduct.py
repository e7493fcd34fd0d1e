"""How a trial in the service has been run, as its reports need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from iabtrial.results.sentences import Rules


def day(at: datetime) -> str:
    return f"{at:%d %b %Y}"


def moment(at: datetime) -> str:
    return f"{day(at)}, {at:%H:%M} UTC"


@dataclass(frozen=True, kw_only=True)
class Change:
    """An amendment, a closed arm or a change of status."""

    at: datetime
    by: str
    what: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class RecordedCrossing:
    rule: str
    arm: str | None
    at: datetime
    outcomes: int

    @property
    def message(self) -> str:
        return Rules[self.rule](arm=self.arm).message


@dataclass(frozen=True, kw_only=True)
class Conduct:
    """What the service knows of a trial beyond its participants. Times are UTC."""

    trial_id: str
    mode: str
    status: str
    as_of: datetime
    ledger_length: int
    head_hash: str
    title: str | None = None
    policy: str | None = None
    max_participants: int | None = None
    changes: Sequence[Change] = ()
    code_breaks: Sequence[Change] | None = None
    """In a double-blind trial, each with the participant's ID as `what`."""
    unblinded_participants: int = 0
    crossings: Sequence[RecordedCrossing] = ()
    """The statistical rules that the ledger records as met, oldest first."""
    alerts_raised_at: Mapping[str, datetime] = field(default_factory=dict)
    """When each treatment last raised the harm alert."""
    unmet_request: tuple[datetime, str] | None = None
    """When a meeting last asked for an analysis in vain, and why."""
    look_times: Sequence[datetime] = ()
    """When each interim or final analysis was made."""
    enrolment: Sequence[tuple[datetime, int]] = ()
    """(time, number assigned by then), in order."""
