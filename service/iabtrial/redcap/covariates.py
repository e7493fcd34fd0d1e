"""Takes a participant's covariates from REDCap after the draw. Each change is a correction of their baseline."""

from itertools import pairwise

from iabtrial.domain.participants.participant import Participant
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.redcap.merging import shown
from iabtrial.redcap.problems import disputed, note
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import COVARIATE, FieldValue, Reading
from iabtrial.trials.baseline import correct_in, with_covariates
from iabtrial.trials.transaction import TrialTransaction


def merge_covariates(transaction: TrialTransaction, state: RecordState, reading: Reading) -> None:
    """A three-way merge, as for outcomes: only a change in REDCap alone is taken."""
    participant = transaction.participant(state.record)
    for name, message in reading.covariate_faults.items():
        note(state, COVARIATE + name, message)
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
            disputed(state, field, message, ours, theirs, ("here", "redcap"))
        else:
            changed[name] = theirs
    if changed:
        try:
            take_covariates(transaction, state, changed, "Changed in REDCap.")
        except (InvalidInput, Conflict) as error:
            note(state, error.field or "covariates", error.message)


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
