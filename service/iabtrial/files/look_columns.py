"""The two columns of a planned trial's CSV export from which its looks can be taken again, whatever came after.

`first_look` is the first look that saw the row's present treatment and outcome. `look_notes` is JSON, and mostly empty.
It has `replaced` and `baseline` for values that looks saw before a correction, and `looks` for those taken while the
row was the last.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, ValidationError

from iabtrial.domain.baseline import baseline_of
from iabtrial.domain.participant import Participant
from iabtrial.domain.values import Count, Number
from iabtrial.errors import InvalidInput
from iabtrial.files.baseline_export import BaselineColumns
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, LookHistory, Occasion, Replaced, ReplacedBaseline
from iabtrial.text import choose
from iabtrial.trials.looks import seen_at_looks
from iabtrial.trials.transaction import TrialTransaction

COLUMNS = ("first_look", "look_notes")


class _Replaced(BaseModel):
    first_look: Count
    last_look: Count
    received: str | None
    outcome: Number
    in_error: bool = False
    event: bool = False


class _ReplacedBaseline(BaseModel):
    first_look: Count
    last_look: Count
    column: str
    value: Number | str | None


class _Taken(BaseModel):
    number: Count
    outcomes: Count
    final: bool
    closed_arms: list[str]


class _Notes(BaseModel):
    replaced: list[_Replaced] = []
    baseline: list[_ReplacedBaseline] = []
    looks: list[_Taken] = []


class LookColumns:
    """For a trial with no plan, there are no such columns."""

    def __init__(self, transaction: TrialTransaction) -> None:
        self.names = () if transaction.trial.design.plan is None else COLUMNS
        self._first_look: dict[int, int] = {}
        self._notes: dict[int, _Notes] = defaultdict(_Notes)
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
        return [str(self._first_look.get(sequence, "")), _inert(text)]

    def _read_ledger(self, transaction: TrialTransaction) -> None:
        looks, seen = seen_at_looks(transaction.connection, transaction.trial.id)
        for look in looks:
            self._notes[look.enrolled].looks.append(_Taken.model_validate(look, from_attributes=True))
        for sequence, history in seen.items():
            if history[-1].outcome is not None and history[-1].first_look <= len(looks):
                self._first_look[sequence] = history[-1].first_look
            for old, new in pairwise(history):
                if old.outcome is not None:
                    last_look = new.first_look - 1
                    values = _Replaced(
                        first_look=old.first_look,
                        last_look=last_look,
                        received=old.treatment,
                        outcome=old.outcome,
                        in_error=old.in_error,
                        event=old.event,
                    )
                    self._notes[sequence].replaced.append(values)


def _replaced_baseline(participant: Participant, columns: BaselineColumns) -> Iterator[_ReplacedBaseline]:
    first_look = 1
    for superseded in participant.superseded:
        last_look = superseded["looks"]
        present = columns.values(participant.baseline)
        for column, value in columns.values(baseline_of(superseded)).items():
            if first_look <= last_look and value != present[column]:
                yield _ReplacedBaseline(first_look=first_look, last_look=last_look, column=column, value=value)
        first_look = last_look + 1


def _inert(text: str) -> str:
    """The same JSON without semicolons, at which some spreadsheets start a new cell and may find a formula."""
    return text.replace(";", "\\u003b")


def read_history(rows: Sequence[tuple[str, str, str]], arms: Sequence[str]) -> LookHistory:
    """From each participant's place in the file, `first_look` and `look_notes`, in order of enrolment."""
    first_looks = np.zeros(len(rows), np.int64)
    replaced, occasions, replaced_baseline = [], [], []
    for row, (place, first_look, text) in enumerate(rows):
        try:
            first_looks[row] = _look_number(first_look)
            if _is_blank(text):
                continue
            notes = _Notes.model_validate_json(text)
            for each in notes.replaced:
                replaced.append(
                    Replaced(
                        row,
                        each.first_look,
                        each.last_look,
                        _index(each.received, arms),
                        each.outcome,
                        in_error=each.in_error,
                        event=each.event,
                    )
                )
            for earlier in notes.baseline:
                replaced_baseline.append(ReplacedBaseline(row, **dict(earlier)))
            for look in notes.looks:
                closed = tuple(choose(arm, arms, "arm") for arm in look.closed_arms)
                occasions.append(Occasion(look.number, row + 1, look.outcomes, look.final, closed))
        except (ValueError, ValidationError, InvalidInput):
            raise InvalidInput(
                f"{place}: first_look or look_notes is not as the service wrote it. "
                "Export the trial again, or remove those two columns."
            ) from None
    if first_looks.max() > len(occasions):
        raise InvalidInput(
            f"The file has outcomes from look {first_looks.max()}, but look_notes has lost a look. "
            "Give the whole export, or remove the columns first_look and look_notes."
        )
    return LookHistory(first_looks, tuple(replaced), tuple(sorted(occasions)), tuple(replaced_baseline))


def _is_blank(text: str) -> bool:
    """R and pandas write their own words for an empty cell."""
    return text.lower() in ("", "na", "nan")


def _look_number(text: str) -> int:
    if _is_blank(text):
        return 0
    number = float(text.replace(",", "."))
    if not (number.is_integer() and 0 < number < 1000):
        raise ValueError(text)
    return int(number)


def _index(treatment: str | None, arms: Sequence[str]) -> int:
    if treatment is None:
        return UNKNOWN
    names = [*arms, OFF_PROTOCOL]
    return names.index(choose(treatment, names, "treatment"))
