"""A three-way merge of a participant's treatment, outcome and covariates, and the conflicts that it finds.

Each is compared with the value that both sides last had. Only a change in REDCap alone is taken.
"""

import hashlib
from functools import cached_property
from itertools import pairwise

from iabtrial.domain.participants.participant import Participant
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.redcap import RedcapProblem, Side
from iabtrial.outcomes.measured import Measured
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import COVARIATE, MISSING, FieldValue, Reading
from iabtrial.text import canonical, typed_number
from iabtrial.trials.baseline import correct_in, with_covariates
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.recording import Record, record_in
from iabtrial.trials.retries import had_follow_up
from iabtrial.trials.transaction import TrialTransaction, checking_stopping_rules

MEASURED = ("treatment", "outcome")


def note_problem(state: RecordState, name: str, message: str) -> None:
    state.problems.append(RedcapProblem(record=state.record, field=name, message=message).model_dump())


def note_conflict(
    state: RecordState,
    name: str,
    message: str,
    here: FieldValue = None,
    redcap: FieldValue = None,
    keep: tuple[Side, ...] = ("here",),
) -> bool:
    """Notes a conflict, unless an admin has settled this very one. Returns whether it is open."""
    conflict = hashlib.sha256(canonical([state.record, name, here, redcap]).encode()).hexdigest()[:12]
    if state.settled.get(name) == conflict:
        return False
    problem = RedcapProblem(
        record=state.record, field=name, message=message, conflict=conflict, keep=list(keep), here=here, redcap=redcap
    )
    state.problems.append(problem.model_dump())
    return True


def value_here(participant: Participant, name: str) -> FieldValue:
    value: FieldValue = getattr(participant.masked(), name)
    if name == "outcome" and participant.event is not None:
        value = participant.measured.as_text()
    return MISSING if name == "outcome" and participant.status == "missing" else value


def take_value(
    transaction: TrialTransaction, state: RecordState, name: str, value: FieldValue, reason: str | None
) -> None:
    """Make REDCap's treatment or outcome the trial's."""
    if value is None:
        record = Record(state.record, retract=("treatment" if name == "treatment" else "outcome",), reason=reason)
    elif name == "treatment":
        record = Record(state.record, treatment=str(value), reason=reason)
    elif value == MISSING:
        record = Record(state.record, missing=True, reason=reason or "REDCap holds a missing-data code.")
    elif isinstance(value, str):
        time, event = Measured.from_text(value)
        record = Record(state.record, outcome=time, event=event, reason=reason)
    else:
        record = Record(state.record, outcome=float(value), reason=reason)
    with checking_stopping_rules(transaction):
        state.agreed[name] = [value, record_in(transaction, record).after.revision]


class Merger:
    def __init__(self, transaction: TrialTransaction) -> None:
        self._transaction = transaction

    def __call__(self, state: RecordState, participant: Participant, reading: Reading) -> None:
        for name in MEASURED:
            if name in reading.faults:
                note_problem(state, name, reading.faults[name])
            elif name in reading.values:
                self._merge(state, participant, name, reading.values[name])

    def _merge(self, state: RecordState, participant: Participant, name: str, theirs: FieldValue) -> None:
        """Take REDCap's value if only it has changed, and otherwise note a conflict."""
        ours, withdrawn = value_here(participant, name), participant.status == "withdrawn"
        if withdrawn and name == "outcome" and theirs == MISSING:
            theirs = None
        agreed, revision = state.agreed.get(name, (None, 0))
        follow_up = _follow_up(name, theirs)
        if theirs == ours or follow_up == participant.measured:
            state.agreed[name] = [theirs, participant.revision]
            state.settled.pop(name, None)
            return
        if theirs is None and agreed is None:  # Recorded here, and not yet in REDCap.
            return
        was_corrected = (
            participant.revision > revision and self._corrected.get((participant.sequence, name), 0) > revision
        )
        if follow_up is not None and theirs == agreed and participant.measured.extends(follow_up):
            return  # Followed further here, and not yet in REDCap.
        if follow_up is not None and not was_corrected and self._is_longer_follow_up(participant, follow_up):
            take_value(self._transaction, state, name, theirs, None)
            return
        if ours != agreed or was_corrected:
            cause = "It was recorded or corrected here, so it stays."
        elif withdrawn:
            cause = "The participant has withdrawn, so it stays."
        else:
            try:
                take_value(self._transaction, state, name, theirs, None if ours is None else "Changed in REDCap.")
            except (InvalidInput, Conflict) as error:
                note_problem(state, name, error.message)
            return
        message = f"The {name} is {shown(ours)} here and {shown(theirs)} in REDCap. {cause}"
        note_conflict(state, name, message, ours, theirs, ("here", "redcap"))

    def _is_longer_follow_up(self, participant: Participant, follow_up: Measured) -> bool:
        """Whether REDCap's follow-up extends ours and is new. That is no conflict, wherever ours was entered."""
        is_followed = participant.status in ("pending", "complete") and self._transaction.trial.status != "locked"
        is_longer = follow_up.extends(participant.measured)
        return is_followed and is_longer and not had_follow_up(self._transaction, participant, follow_up)

    @cached_property
    def _corrected(self) -> dict[tuple[int, str], int]:
        """The revision of each value's last correction, which may have put back the very value that was agreed."""
        last: dict[tuple[int, str], int] = {}
        for change in reasoned_changes(self._transaction.connection, self._transaction.trial.id, CORRECTIONS):
            before, after = change["before"], change["after"]
            for name in MEASURED:
                found = name == "outcome" and (before["status"] == "missing") != (after["status"] == "missing")
                ended_otherwise = name == "outcome" and before.get("event") != after.get("event")
                if found or ended_otherwise or before[name] != after[name]:
                    key = (change["sequence"], name)
                    last[key] = max(last.get(key, 0), after["revision"])
        return last


def _follow_up(name: str, value: FieldValue) -> Measured | None:
    if name == "outcome" and isinstance(value, str) and value != MISSING:
        return Measured.from_text(value)
    return None


def shown(value: FieldValue) -> str:
    if value is None:
        return "blank"
    return typed_number(value) if isinstance(value, float) else repr(value)


def merge_covariates(transaction: TrialTransaction, state: RecordState, reading: Reading) -> None:
    """Take the covariates that changed in REDCap alone. Each change is a correction of the baseline."""
    participant = transaction.participant(state.record)
    for name, message in reading.covariate_faults.items():
        note_problem(state, COVARIATE + name, message)
    has_withdrawn = participant.status == "withdrawn"
    changed = {}
    for name, theirs in reading.covariates.items():
        field, ours = COVARIATE + name, participant.covariates.get(name)
        agreed, revision = state.agreed.get(field, (None, 0))
        if theirs == ours:
            state.agreed[field] = [theirs, participant.revision]
            state.settled.pop(field, None)
        elif theirs is None and agreed is None:  # Given here, and not yet in REDCap.
            continue
        elif has_withdrawn or ours != agreed or _last_corrected(participant, name) > revision:
            cause = "The participant has withdrawn" if has_withdrawn else "It was given or corrected here"
            message = f"{name} is {shown(ours)} here and {shown(theirs)} in REDCap. {cause}, so it stays."
            note_conflict(state, field, message, ours, theirs, ("here", "redcap"))
        else:
            changed[name] = theirs
    if changed:
        try:
            take_covariates(transaction, state, changed, "Changed in REDCap.")
        except (InvalidInput, Conflict) as error:
            note_problem(state, error.field or "covariates", error.message)


def take_covariates(
    transaction: TrialTransaction, state: RecordState, values: dict[str, FieldValue], reason: str
) -> None:
    before = transaction.participant(state.record)
    wanted = with_covariates(transaction.trial.design, before.baseline, values)
    after = correct_in(transaction, before, wanted, reason)
    for name, value in values.items():
        state.agreed[COVARIATE + name] = [value, after.revision]


def _last_corrected(participant: Participant, name: str) -> int:
    """The revision that the covariate's last correction made. It may have put back the very value that was agreed."""
    last = 0
    for earlier, (before, after) in zip(participant.superseded, pairwise(participant.baselines), strict=True):
        if before.covariates.get(name) != after.covariates.get(name):
            last = earlier["revision"] + 1
    return last
