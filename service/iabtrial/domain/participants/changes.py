"""What each action makes of a participant. `transitions` lists the states that these can reach."""

from dataclasses import replace
from typing import Literal

from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import MARKS, Status, unmarked_status
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.outcomes.measured import Measured

DataAction = Literal["recorded", "corrected", "marked_missing"]


def with_values(
    kind: OutcomeKind, before: Participant, treatment: str | None, measured: Measured, *, missing: bool
) -> Participant:
    """The participant with these values, still withdrawn or in error if they were.

    `missing` says that an outcome which is not final will never be known.
    """
    status = before.status
    if status not in MARKS:
        status = _status(kind, treatment, measured, missing=missing)
    outcome, event = measured
    revision = before.revision + 1
    return replace(before, treatment=treatment, outcome=outcome, event=event, status=status, revision=revision)


def _status(kind: OutcomeKind, treatment: str | None, measured: Measured, *, missing: bool) -> Status:
    final_outcome = measured.value if kind.is_final(measured) else None
    return unmarked_status(treatment, final_outcome, missing=missing)


def with_missing_beneath(participant: Participant) -> Participant:
    """Someone withdrawn stays so when their outcome is marked missing, and is missing once they are reinstated."""
    if participant.status != "withdrawn":
        return participant
    return replace(participant, covered=["missing"])


def why_correction(before: Participant, after: Participant) -> str | None:
    """Why a change counts as a correction, if it does. It names no value, since the reader may be blinded."""
    if before.treatment is not None and after.reported_treatment != before.reported_treatment:
        return "already has a treatment recorded"
    is_kept = after.measured == before.measured or after.measured.extends(before.measured)
    if before.outcome is not None and not is_kept:
        if before.event is None:
            return "already has an outcome recorded"
        return "already has follow-up recorded that this does not extend"
    if before.status == "missing" and after.status != "missing":
        return "has their outcome recorded as missing"
    if before.status == "withdrawn":
        has_same_values = replace(after, covered=before.covered, revision=before.revision) == before
        if not has_same_values:
            return "has withdrawn"
    return None


def data_action(before: Participant, after: Participant) -> DataAction:
    if "missing" in (after.status, *after.covered) and "missing" not in (before.status, *before.covered):
        return "marked_missing"
    if why_correction(before, after):
        return "corrected"
    return "recorded"


def marked(before: Participant, mark: Status) -> Participant:
    covered = [*before.covered, before.status]
    return replace(before, status=mark, covered=covered, revision=before.revision + 1)


def reinstated(kind: OutcomeKind, before: Participant) -> Participant:
    """Undo the last withdrawal or mark of error. The status before it comes back, allowing for later records."""
    *covered, beneath = before.covered
    if beneath != "withdrawn":
        beneath = _status(kind, before.treatment, before.measured, missing=beneath == "missing")
    return replace(before, status=beneath, covered=covered, revision=before.revision + 1)


def reinstated_in_format_1(before: Participant) -> Participant:
    """Undo every mark at once, and make a missing outcome due again, as format 1 did."""
    status = unmarked_status(before.treatment, before.outcome)
    return replace(before, status=status, covered=[], revision=before.revision + 1)
