"""The two columns of a group-sequential trial's CSV export from which its analyses can be repeated.

`first_look` is the first analysis that saw the row's present treatment and outcome. `look_notes` is JSON, and mostly
empty. It has `replaced` and `baseline` for values that analyses saw before a correction, `looks` for the analyses that
were made while this was the last row and, in the last row of a trial that is closed or locked, that `status`.
"""

from collections import defaultdict

from iabtrial.domain.participants.participant import Participant
from iabtrial.files.reading.look_columns import COLUMNS, LookNote, Notes, ReplacedBaselineNote, ReplacedNote
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, LookHistory
from iabtrial.trials.looks import look_history
from iabtrial.trials.transaction import TrialTransaction


class LookColumns:
    """Writes the two columns. A trial that is not group-sequential has neither."""

    def __init__(self, transaction: TrialTransaction) -> None:
        trial = transaction.trial
        self.names = () if trial.design.plan is None else COLUMNS
        if self.names:
            history = look_history(transaction.connection, trial)
            self._first_look = history.first_look.tolist()
            self._notes = _notes_by_row(history, trial.design.arms)

    def cells(self, participant: Participant) -> list[str]:
        if not self.names:
            return []
        row = participant.sequence - 1
        notes = self._notes.get(row)
        text = "" if notes is None else notes.model_dump_json(exclude_defaults=True)
        return [str(self._first_look[row] or ""), _without_semicolons(text)]


def _notes_by_row(history: LookHistory, arms: list[str]) -> dict[int, Notes]:
    treatments: dict[int, str | None] = {**dict(enumerate([*arms, OFF_PROTOCOL])), UNKNOWN: None}
    notes: dict[int, Notes] = defaultdict(Notes)
    for occasion in history.occasions:
        notes[occasion.enrolled - 1].looks.append(LookNote.model_validate(occasion._asdict()))
    for values in history.replaced:
        fields = values._asdict() | {"received": treatments[values.received]}
        notes[values.row].replaced.append(ReplacedNote.model_validate(fields))
    for earlier in history.replaced_baseline:
        notes[earlier.row].baseline.append(ReplacedBaselineNote.model_validate(earlier._asdict()))
    if history.status is not None:
        last = notes[len(history.first_look) - 1]
        last.status, last.awaits_final = history.status, history.awaits_final
    return notes


def _without_semicolons(text: str) -> str:
    """The same JSON without semicolons, at which some spreadsheets start a new cell and may find a formula."""
    return text.replace(";", "\\u003b")
