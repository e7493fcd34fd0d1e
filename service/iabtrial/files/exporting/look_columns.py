"""The two columns of a group-sequential trial's CSV export from which its interim analyses can be repeated.

`first_look` is the first analysis that saw the row's present treatment and outcome. `look_notes` is JSON, and mostly
empty. It has `replaced` and `baseline` for values that analyses saw before a correction, and `looks` for the analyses
that were made while this was the last row.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from iabtrial.domain.participants.participant import Participant, baseline_of
from iabtrial.files.exporting.baseline import BaselineColumns
from iabtrial.files.reading.look_columns import COLUMNS, LookNote, Notes, ReplacedBaselineNote, ReplacedNote
from iabtrial.trials.looks import seen_at_looks
from iabtrial.trials.transaction import TrialTransaction


class LookColumns:
    """Writes the two columns. A trial that is not group-sequential has neither."""

    def __init__(self, transaction: TrialTransaction) -> None:
        self.names = () if transaction.trial.design.plan is None else COLUMNS
        self._first_look: dict[int, int] = {}
        self._notes: dict[int, Notes] = defaultdict(Notes)
        if self.names:
            self._read_ledger(transaction)

    def cells(self, participant: Participant, baseline: BaselineColumns) -> list[str]:
        if not self.names:
            return []
        sequence = participant.sequence
        for replaced in _replaced_baseline(participant, baseline):
            self._notes[sequence].baseline.append(replaced)
        notes = self._notes.get(sequence)
        text = "" if notes is None else notes.model_dump_json(exclude_defaults=True)
        return [str(self._first_look.get(sequence, "")), _without_semicolons(text)]

    def _read_ledger(self, transaction: TrialTransaction) -> None:
        looks, seen = seen_at_looks(transaction.connection, transaction.trial.id)
        for look in looks:
            self._notes[look.enrolled].looks.append(LookNote.model_validate(look, from_attributes=True))
        for sequence, history in seen.items():
            if history[-1].outcome is not None and history[-1].first_look <= len(looks):
                self._first_look[sequence] = history[-1].first_look
            for old, new in pairwise(history):
                if old.outcome is not None:
                    last_look = new.first_look - 1
                    values = ReplacedNote(
                        first_look=old.first_look,
                        last_look=last_look,
                        received=old.treatment,
                        outcome=old.outcome,
                        in_error=old.in_error,
                        event=old.event,
                    )
                    self._notes[sequence].replaced.append(values)


def _replaced_baseline(participant: Participant, columns: BaselineColumns) -> Iterator[ReplacedBaselineNote]:
    first_look = 1
    for superseded in participant.superseded:
        last_look = superseded["looks"]
        present = columns.values(participant.baseline)
        for column, value in columns.values(baseline_of(superseded)).items():
            if first_look <= last_look and value != present[column]:
                yield ReplacedBaselineNote(first_look=first_look, last_look=last_look, column=column, value=value)
        first_look = last_look + 1


def _without_semicolons(text: str) -> str:
    """The same JSON without semicolons, at which some spreadsheets start a new cell and may find a formula."""
    return text.replace(";", "\\u003b")
