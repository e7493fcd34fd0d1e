"""Makes a trial agree with one REDCap record, or says why it cannot. Nothing here calls REDCap."""

import hashlib
from functools import cached_property

from iabtrial.domain.participant import Participant
from iabtrial.domain.values import parse
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.files.cells import code_key, number_text
from iabtrial.messages.participants import Enrolment
from iabtrial.messages.redcap import RedcapProblem, Side
from iabtrial.redcap.plan import Plan
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import MISSING, Reading, Value
from iabtrial.text import canonical, fold
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.history import CORRECTIONS, reasoned_changes
from iabtrial.trials.recording import Record, record_in
from iabtrial.trials.stopping import watching
from iabtrial.trials.transaction import TrialTransaction

MEASURED = ("treatment", "outcome")


def value_here(participant: Participant, name: str) -> Value:
    value: Value = getattr(participant, name)
    return MISSING if name == "outcome" and participant.status == "missing" else value


def take(transaction: TrialTransaction, state: RecordState, name: str, value: Value, reason: str | None) -> None:
    """Make REDCap's treatment or outcome the trial's."""
    if value is None:
        record = Record(state.record, retract=("treatment" if name == "treatment" else "outcome",), reason=reason)
    elif name == "treatment":
        record = Record(state.record, treatment=str(value), reason=reason)
    elif value == MISSING:
        record = Record(state.record, missing=True, reason=reason or "REDCap holds a missing-data code.")
    else:
        record = Record(state.record, outcome=float(value), reason=reason)
    with watching(transaction):
        state.agreed[name] = [value, record_in(transaction, record).after.revision]


class Reconciler:
    """`states` are those of the batch, with any whose ID differs from one of them only by case."""

    def __init__(self, transaction: TrialTransaction, plan: Plan, states: dict[str, RecordState]) -> None:
        self._transaction, self._plan = transaction, plan
        self._owners = {fold(name): name for name, state in states.items() if state.delivery}

    def __call__(self, state: RecordState, reading: Reading | None) -> str | None:
        """Updates the trial and `state`, and returns the arm's code if it is to be written."""
        state.problems = []
        if state.delivery != "refused":
            state.write_error = None
        participant = self._transaction.find(state.record)
        if participant and participant.status == "in_error":
            state.write_error = None
            return None
        if reading is None:
            if state.delivery:
                state.delivery, state.write_error = "lost", None
                message = "The record is no longer in REDCap, or the token's user cannot see it. Nothing changed here."
                _disputed(state, "record", message)
            return None
        owner = self._owners.get(fold(state.record), state.record)
        if participant and fold(participant.participant_id) != fold(state.record):
            owner = participant.participant_id
        if owner != state.record:
            note(state, "record", f"This ID and {owner!r} count as one participant here. Rename this record.")
            return None
        state.settled.pop("record", None)
        participant = participant or self._assign(state, reading)
        if participant is None or not self._is_same_person(state, reading, participant):
            return None
        self._owners[fold(state.record)] = state.record
        for name in MEASURED:
            if name in reading.faults:
                note(state, name, reading.faults[name])
            elif name in reading.values:
                self._merge(state, participant, name, reading.values[name])
        return self._plan.arm_code(participant.arm) if state.delivery == "owed" else None

    def _assign(self, state: RecordState, reading: Reading) -> Participant | None:
        eligibility = self._plan.settings.eligibility
        if reading.arm:
            message = "The arm's field is filled in, but nobody with this ID was assigned here, so nobody will be."
            advice = "If the record was renamed, rename it back. If the arm was typed by mistake, clear it."
            _disputed(state, "arm", f"{message} {advice}", None, reading.arm)
        elif reading.complete and reading.eligible is not False and "enrolment" in reading.faults:
            note(state, "enrolment", f"Not assigned. {reading.faults['enrolment']}")
        elif reading.complete and reading.eligible is None:
            note(state, "enrolment", f"Not assigned. The form is Complete, but {eligibility.field!r} has no value.")
        elif reading.complete and reading.eligible:
            try:
                request = {"participant_id": state.record, "site": reading.site, "strata": reading.strata}
                participant, _ = assign_in(self._transaction, parse(Enrolment, request))
            except (InvalidInput, Conflict) as error:
                note(state, "enrolment", f"Not assigned. {error.message}")
            else:
                state.delivery = "owed"  # Saved in the transaction that saves the assignment.
                return participant
        elif any(value not in (None, MISSING) for value in reading.values.values()):
            _disputed(state, "record", "The record has a treatment or outcome, but was never assigned.", None, "data")
        return None

    def _is_same_person(self, state: RecordState, reading: Reading, participant: Participant) -> bool:
        """Whether arms and values may pass between the two. REDCap gives a deleted record's ID to the next one."""
        code = self._plan.arm_code(participant.arm)
        has_arm = code_key(reading.arm) == code_key(code)
        if not reading.in_schedule:
            note(state, "arm", f"The record is in another REDCap arm than {self._plan.settings.arm.event!r}.")
            return False
        here, there = _differences(participant, reading)
        if here:
            known = has_arm and state.delivery in ("written", "lost")
            message = f"Assigned with {here}, but REDCap has {there}. " + (
                "The assignment stands." if known else "Nothing is sent or taken, as it may be a different person."
            )
            if _disputed(state, "enrolment", message, here, there) and not known:
                return False
        if has_arm:
            state.mark_written()
            return True
        doubt = None
        if reading.arm:
            doubt = "REDCap shows another arm than the one that was assigned."
        elif state.delivery in ("written", "lost"):
            doubt = (
                "The arm has gone from REDCap. If the record was deleted and made again, this is a different person."
            )
        elif state.delivery is None and participant.status == "withdrawn":
            doubt = "The participant with this ID has withdrawn, so this may be a different person."
        if doubt and _disputed(state, "arm", doubt, code, reading.arm or None):
            state.delivery, state.write_error = "lost" if state.delivery else None, None
            return False
        if state.delivery != "refused":
            state.delivery = "owed"
        return True

    def _merge(self, state: RecordState, participant: Participant, name: str, theirs: Value) -> None:
        """A three-way merge with the value that both sides last had: only a change in REDCap alone is taken."""
        ours, withdrawn = value_here(participant, name), participant.status == "withdrawn"
        if withdrawn and name == "outcome" and theirs == MISSING:
            theirs = None
        agreed, revision = state.agreed.get(name, (None, 0))
        if theirs == ours:
            state.agreed[name] = [theirs, participant.revision]
            state.settled.pop(name, None)
            return
        if theirs is None and agreed is None:  # Recorded here, and not yet in REDCap.
            return
        if ours != agreed or (
            participant.revision > revision and self._corrected.get((participant.sequence, name), 0) > revision
        ):
            cause = "It was recorded or corrected here, so it stays."
        elif withdrawn:
            cause = "The participant has withdrawn, so it stays."
        else:
            try:
                take(self._transaction, state, name, theirs, None if ours is None else "Changed in REDCap.")
            except (InvalidInput, Conflict) as error:
                note(state, name, error.message)
            return
        message = f"The {name} is {_shown(ours)} here and {_shown(theirs)} in REDCap. {cause}"
        _disputed(state, name, message, ours, theirs, ("here", "redcap"))

    @cached_property
    def _corrected(self) -> dict[tuple[int, str], int]:
        """The revision of each value's last correction, which may have put back the very value that was agreed."""
        last: dict[tuple[int, str], int] = {}
        for change in reasoned_changes(self._transaction.connection, self._transaction.trial.id, CORRECTIONS):
            before, after = change["before"], change["after"]
            for name in MEASURED:
                found = name == "outcome" and (before["status"] == "missing") != (after["status"] == "missing")
                if found or before[name] != after[name]:
                    key = (change["sequence"], name)
                    last[key] = max(last.get(key, 0), after["revision"])
        return last


def _differences(participant: Participant, reading: Reading) -> tuple[str, str]:
    """Where the record contradicts what the participant was assigned with: each side, in words."""
    pairs = [(factor, participant.strata.get(factor), level) for factor, level in reading.strata.items()]
    pairs += [("site", participant.site, reading.site)] if participant.site and reading.site else []
    pairs += [("eligible", "yes", "no")] if reading.eligible is False and reading.complete else []
    pairs = [(name, here, there) for name, here, there in pairs if fold(here or "") != fold(there)]
    return ", ".join(f"{n} {here!r}" for n, here, _ in pairs), ", ".join(f"{n} {there!r}" for n, _, there in pairs)


def _shown(value: Value) -> str:
    return "blank" if value is None else number_text(value) if isinstance(value, float) else repr(value)


def note(state: RecordState, name: str, message: str) -> None:
    state.problems.append(RedcapProblem(record=state.record, field=name, message=message).model_dump())


def _disputed(
    state: RecordState,
    name: str,
    message: str,
    here: Value = None,
    redcap: Value = None,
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
