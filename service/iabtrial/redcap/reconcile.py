"""Makes a trial agree with one REDCap record, or says why it cannot. Nothing here calls REDCap.

Nobody may be randomised twice, so it watches for one person under a second ID: a renamed record, or a copy that was
made for double data entry.
"""

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.participants.participant import Participant
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.files.tables.cells import code_key
from iabtrial.files.tables.mapping import listed
from iabtrial.messages.participants import Enrolment
from iabtrial.redcap.merging import Merger, merge_covariates, note_conflict, note_problem
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.redcap.queue import DELIVERED, Delivery, RecordState
from iabtrial.redcap.reading import MISSING, Reading
from iabtrial.text import fold
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.transaction import TrialTransaction
from iabtrial.values import parse

_GONE = "The record is no longer in REDCap, or the token's user cannot see it."
_HOLDING = "No new record is assigned until this is settled."
_COPIES = ("--1", "--2")


class Reconciler:
    """Reconciles a batch's records one by one. `states` has theirs, and any whose ID differs only by case.

    Give it participants' records before new ones, so that `vanished` is up to date when a randomisation is due.
    """

    def __init__(
        self,
        transaction: TrialTransaction,
        project_map: ProjectMap,
        states: dict[str, RecordState],
        vanished: list[str],
    ) -> None:
        self._transaction, self._project_map = transaction, project_map
        self._merge = Merger(transaction)
        self._owners = {fold(name): name for name, state in states.items() if state.delivery}
        self.vanished = set(vanished)
        """The records that went before their arms arrived. Any new record could be one of them, renamed."""

    def __call__(self, state: RecordState, reading: Reading | None) -> str | None:
        """Updates the trial and `state`, and returns the arm's code if it is to be written."""
        state.problems = []
        if state.delivery != "refused":
            state.write_error = None
        self.vanished.discard(state.record)
        participant = self._transaction.find(state.record)
        if participant and participant.status == "in_error":
            self._skip_in_error(state, reading)
            return None
        formerly = [] if participant else self._transaction.trial.roster.former_holders(state.record)
        if formerly:
            self._skip_former_id(state, reading, formerly[0])
            return None
        if has_vanished(state, reading) and self._blocks_enrolment(state, reading):
            return None
        if reading is None:
            if state.delivery:
                state.delivery, state.write_error = "lost", None
                note_conflict(state, "record", f"{_GONE} Nothing changed here.")
            return None
        owner = self._owners.get(fold(state.record), state.record)
        if participant and fold(participant.participant_id) != fold(state.record):
            owner = participant.participant_id
        if owner != state.record:
            advice = "Rename this record only if it is a different person."
            note_problem(state, "record", f"This ID and {owner!r} count as one participant here. {advice}")
            return None
        if participant is None:
            participant = self._assign(state, reading)
        if participant is None:
            return None
        state.settled.pop("record", None)
        if not self._is_same_person(state, reading, participant):
            return None
        self._owners[fold(state.record)] = state.record
        merge_covariates(self._transaction, state, reading)
        self._merge(state, self._transaction.participant(state.record), reading)
        return self._code(participant) if state.delivery == "owed" else None

    def _code(self, participant: Participant) -> str:
        """What the arm's field is to hold. In a blinded trial that is a kit's code, and any of theirs will do."""
        return participant.kit or self._project_map.arm_code(participant.arm)

    def _skip_in_error(self, state: RecordState, reading: Reading | None) -> None:
        """Leave alone the record of an ID that was assigned in error, noting a conflict if it asks for an arm."""
        state.write_error = None
        if state.delivery == "vanished":
            state.delivery = "lost"
        if reading and reading.asks_for_arm:
            message = "Not assigned. This ID was assigned in error, and is never randomised again."
            advice = "If this is a different person, give the record a different ID."
            note_conflict(state, "enrolment", f"{message} {advice}", "assigned in error", "eligible")

    def _skip_former_id(self, state: RecordState, reading: Reading | None, participant: Participant) -> None:
        """Unlink the record of an ID that was corrected here. Nothing passes to it or from it any more."""
        state.delivery, state.write_error, state.agreed = None, None, {}
        if reading is not None:
            message = f"This ID was corrected to {participant.participant_id!r}, and is never randomised again."
            advice = "Rename the record to match or, if it is a different person, give it an unused ID."
            note_problem(state, "record", f"{message} {advice}")

    def _blocks_enrolment(self, state: RecordState, reading: Reading | None) -> bool:
        """Whether a vanished record still holds up enrolment. Only an admin can rule out that it was renamed."""
        if reading is None:
            message = f"{_GONE} Its arm had not arrived. If it was renamed, rename it back first."
            is_open = note_conflict(state, "record", f"{message} {_HOLDING}")
            once_settled: Delivery = "lost"
        else:
            message = (
                "The record went from REDCap before its arm arrived, and one with its ID is there now. "
                "Make sure that this is the same person, and that they have no other record."
            )
            is_open = note_conflict(state, "record", f"{message} {_HOLDING}", None, "a record with this ID")
            once_settled = "owed"
        state.write_error = None
        state.delivery = "vanished" if is_open else once_settled
        if is_open:
            self.vanished.add(state.record)
        return is_open

    def _assign(self, state: RecordState, reading: Reading) -> Participant | None:
        """The new participant, if the record can be randomised. If it may be eligible but cannot, note why."""
        eligibility = self._project_map.settings.eligibility
        merged = merged_id(state.record)
        if merged and self._transaction.find(merged):  # A copy of a participant's record.
            return None
        if reading.arm:
            message = "The arm's field is filled in, but nobody with this ID was assigned here, so nobody will be."
            advice = "If the record was renamed, rename it back. If the arm was typed by mistake, clear it."
            note_conflict(state, "arm", f"{message} {advice}", None, reading.arm)
        elif reading.complete and reading.eligible is not False and "enrolment" in reading.faults:
            note_problem(state, "enrolment", f"Not assigned. {reading.faults['enrolment']}")
        elif reading.complete and reading.eligible is None:
            note_problem(
                state, "enrolment", f"Not assigned. The form is Complete, but {eligibility.field!r} has no value."
            )
        elif reading.asks_for_arm:
            return self._randomise(state, reading)
        elif reading.eligible_in:
            where = "another event" if reading.eligible_in in self._project_map.schedule else "another REDCap arm"
            message = f"It is eligible in {where}, at {reading.eligible_in!r}. Only {eligibility.event!r} enrols."
            note_conflict(state, "enrolment", f"Not assigned. {message}", None, reading.eligible_in)
        elif any(value not in (None, MISSING) for value in reading.values.values()):
            note_conflict(
                state, "record", "The record has a treatment or outcome, but was never assigned.", None, "data"
            )
        return None

    def _randomise(self, state: RecordState, reading: Reading) -> Participant | None:
        refusal = double_entry_refusal(self._transaction, state.record)
        if refusal is None and self.vanished:
            names = listed(sorted(self.vanished), 5)
            refusal = (
                f"It may be {names} under a new ID, which went from REDCap before its arm arrived. Settle that first."
            )
        if refusal is not None:
            note_problem(state, "enrolment", f"Not assigned. {refusal}")
            return None
        criteria = self._transaction.trial.design.eligibility or {}
        uncovered = [name for name in criteria if name not in self._project_map.settings.eligibility.criteria]
        if uncovered:
            advice = "Make REDCap's eligibility field cover that, then save the connection again."
            note_problem(state, "enrolment", f"Not assigned. The checklist has gained {listed(uncovered)}. {advice}")
            return None
        request = {
            "participant_id": state.record,
            "site": reading.site,
            "strata": reading.strata,
            "covariates": reading.covariates,
            "eligibility": dict.fromkeys(criteria, True),
        }
        try:
            participant, _ = assign_in(self._transaction, parse(Enrolment, request))
        except (InvalidInput, Conflict) as error:
            note_problem(state, "enrolment", f"Not assigned. {error.message}")
            return None
        state.delivery = "owed"  # Saved in the transaction that saves the assignment.
        return participant

    def _is_same_person(self, state: RecordState, reading: Reading, participant: Participant) -> bool:
        """Whether this record is still this participant's. REDCap gives a deleted record's ID to the next one."""
        code = self._code(participant)
        has_arm = code_key(reading.arm) in map(code_key, participant.kits or [code])
        if not reading.in_schedule:
            note_problem(
                state, "arm", f"The record is in another REDCap arm than {self._project_map.settings.arm.event!r}."
            )
            return False
        here, there = _differences(participant, reading)
        if here:
            known = has_arm and state.delivery in (*DELIVERED, "lost")
            message = f"Assigned with {here}, but REDCap has {there}. " + (
                "The assignment stands." if known else "Nothing is sent or taken, as it may be a different person."
            )
            if note_conflict(state, "enrolment", message, here, there) and not known:
                return False
        if has_arm:
            state.mark_written()
            return True
        doubt = None
        if reading.arm:
            doubt = f"REDCap shows another {'kit' if participant.kits else 'arm'} than the one that was assigned."
        elif state.delivery in (*DELIVERED, "lost"):
            doubt = (
                "The arm has gone from REDCap. If the record was deleted and made again, this is a different person."
            )
        elif state.delivery is None and participant.status == "withdrawn":
            doubt = "The participant with this ID has withdrawn, so this may be a different person."
        if doubt and note_conflict(state, "arm", doubt, code, reading.arm or None):
            state.delivery, state.write_error = "lost" if state.delivery else None, None
            return False
        if state.delivery != "refused":
            state.delivery = "owed"
        return True


def _differences(participant: Participant, reading: Reading) -> tuple[str, str]:
    """Where the record contradicts what the participant was assigned with: each side, in words."""
    pairs = [(factor, participant.strata.get(factor), level) for factor, level in reading.strata.items()]
    if participant.site and reading.site:
        pairs.append(("site", participant.site, reading.site))
    if reading.complete and reading.eligible is False:
        pairs.append(("eligible", "yes", "no"))
    ours, theirs = [], []
    for name, here, there in pairs:
        if fold(here or "") != fold(there):
            ours.append(f"{name} {here!r}")
            theirs.append(f"{name} {there!r}")
    return ", ".join(ours), ", ".join(theirs)


def merged_id(record: str) -> str | None:
    """For one of double data entry's two copies, such as `7--1`, the ID of the record that they are merged into."""
    if not lookalike_key(record).endswith(_COPIES):
        return None
    plain = record.strip() if record.isascii() else lookalike_key(record)
    return plain[: -len("--1")]


def double_entry_refusal(transaction: TrialTransaction, record: str) -> str | None:
    """Why double data entry keeps this record from being randomised."""
    merged = merged_id(record)
    if merged is not None:
        return f"This is a copy made for double data entry. Merge the copies: only the record {merged!r} is assigned."
    for copy in with_copies(record)[1:]:
        if any(each.status != "in_error" for each in transaction.trial.roster.holders(copy)):
            return f"Its double data entry copy {copy!r} is already a participant. Nobody is assigned twice."
    return None


def with_copies(record: str) -> list[str]:
    return [record, *(record + ending for ending in _COPIES)]


def has_vanished(state: RecordState, reading: Reading | None) -> bool:
    """Whether the record may have been renamed while it had no arm, so that it now looks like a new one."""
    if state.delivery == "vanished":
        return True
    owed = state.delivery in ("owed", "refused")
    if reading is None or not reading.in_schedule:
        return owed
    # An import makes any record that it names. If it just missed a renaming, the old ID holds the arm and nothing else.
    is_shell = bool(reading.arm) and state.was_screened and not reading.is_screened
    return is_shell and (owed or state.delivery == "sent")
