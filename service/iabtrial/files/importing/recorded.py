"""What a trial has already recorded, and which rows of an imported file would undo it."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import cached_property

from iabtrial.domain.participants.participant import Participant
from iabtrial.errors import NotFound
from iabtrial.files.formats.fhir.versions import is_later_version
from iabtrial.files.tables.rows import Row
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.recording import Record
from iabtrial.trials.retries import had_follow_up
from iabtrial.trials.transaction import TrialTransaction

VALUES = ("treatment", "outcome")
_REMEDY = "Update the file or, to go back, give a new reason."


class RecordedValues:
    """A trial's values and the corrections made to them, so that sending an old file again cannot undo one.

    They are kept by sequence number, since a file may spell an ID in another way. No message quotes a recorded value,
    which the person importing may not be allowed to see.
    """

    def __init__(self, transaction: TrialTransaction) -> None:
        self._transaction = transaction
        self._replaced: dict[int, set[tuple[str, object]]] = defaultdict(set)
        self._reasons: dict[int, dict[int, str]] = defaultdict(dict)  # By revision.
        for kinds in (CORRECTIONS, ("recorded",)):
            for change in reasoned_changes(transaction.connection, transaction.trial.id, kinds):
                key, before, after = change["sequence"], change["before"], change["after"]
                self._reasons[key][after["revision"]] = change["reason"]
                if kinds == CORRECTIONS:
                    self._replaced[key] |= {(name, before[name]) for name in VALUES if before[name] != after[name]}

    def current(self, participant_id: str) -> Participant | None:
        with suppress(NotFound):
            return self._transaction.participant(participant_id).masked()
        return None

    def why_unknown(self, typed: str) -> str:
        """The message for an unknown ID. It suggests the ID that a spreadsheet or pandas may have altered."""
        shorter = re.sub(r"(\.\d*?)0+$", r"\1", typed).removesuffix(".")
        padded = [typed.zfill(width) for width in range(len(typed) + 1, 9)] if typed.isdecimal() else []
        for spelling in (shorter, typed.lstrip("0"), *padded):
            if spelling and spelling != typed and self.current(spelling):
                return (
                    f"Unknown participant {typed!r}. Did you mean {spelling!r}? A program that takes IDs for numbers "
                    "adds decimals and drops leading zeros. Save the column as text."
                )
        try:
            self._transaction.participant(typed)
        except NotFound as error:
            return error.message
        raise AssertionError(f"{typed!r} is known.")

    def has_outcome(self, row: Row, outcome: float) -> bool:
        participant = self.current(row.cells["participant"])
        return participant is not None and participant.outcome == outcome

    def has_used(self, participant: Participant, reason: str) -> bool:
        """Whether a change to them gave this reason. A colon joins a FHIR Observation's reason to its import's."""
        used = self._reasons.get(participant.sequence, {}).values()
        return any(each == reason or each.startswith(f"{reason}: ") or each.endswith(f": {reason}") for each in used)

    def unreasoned_treatment(self, record: Record) -> str | None:
        """Why the record is refused, if it changes the treatment. An amended Observation justifies only its outcome."""
        participant = self.current(record.participant_id) if record.reason and record.treatment else None
        if participant is None or participant.treatment in (None, record.treatment):
            return None
        who = f"Participant {participant.participant_id!r}"
        return f"{who} already has another treatment. To correct that, give a reason."

    def outdated_follow_up(self, record: Record, given: str | None) -> str | None:
        """Why the record is refused, if it has follow-up that was since replaced, and the file has no new reason."""
        participant = None if record.event is None else self.current(record.participant_id)
        if participant is None or participant.measured == record.measured:
            return None
        was_only_extended = participant.sequence not in self._reasons
        if was_only_extended and record.measured.extends(participant.measured):
            return None
        is_new_version = record.reason and not self.has_used(participant, record.reason)
        if is_new_version or (given and given not in self._all_reasons):
            return None
        if not had_follow_up(self._transaction, participant, record.measured):
            return None
        who = f"Participant {participant.participant_id!r}"
        return f"{who} had this follow-up, but it has changed since. {_REMEDY}"

    @cached_property
    def _all_reasons(self) -> set[str]:
        return {reason for reasons in self._reasons.values() for reason in reasons.values()}

    def outdated_value(self, record: Record, given: str | None) -> str | None:
        """Why the record is refused, if it is older than what is recorded and nobody has `given` a new reason."""
        participant = self.current(record.participant_id) if self._reasons else None
        if participant is None or participant.sequence not in self._reasons:
            return None
        if given and not self.has_used(participant, given):
            return None
        reasons = self._reasons[participant.sequence]
        later = is_later_version(record.reason or "", reasons[max(reasons)].partition(": ")[0])
        taken_back = ("outcome",) if record.missing else record.retract
        who = f"Participant {participant.participant_id!r}"
        for name in VALUES:
            value = getattr(record, name)
            if value == getattr(participant, name) or (value is None and name not in taken_back):
                continue
            if name == "outcome" and later is not None:
                if later:
                    return None
                return f"{who} has their outcome from a later version of this Observation. {_REMEDY}"
            if (name, value) in self._replaced[participant.sequence]:
                had = f"no {name}" if value is None else f"this {name}"
                return f"{who} had {had}, but that was corrected since. {_REMEDY}"
        return None
