"""Reads the two columns of a CSV export from which a trial's interim analyses can be repeated."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from iabtrial.errors import InvalidInput
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, LookHistory, LookOccasion, Replaced, ReplacedBaseline
from iabtrial.text import choose
from iabtrial.values import Count, Number

COLUMNS = ("first_look", "look_notes")


class ReplacedNote(BaseModel):
    first_look: Count
    last_look: Count
    received: str | None
    outcome: Number
    in_error: bool = False
    event: bool = False


class ReplacedBaselineNote(BaseModel):
    first_look: Count
    last_look: Count
    column: str
    value: Number | str | None


class LookNote(BaseModel):
    number: Count
    outcomes: Count
    final: bool
    closed_arms: list[str]


class Notes(BaseModel):
    replaced: list[ReplacedNote] = []
    baseline: list[ReplacedBaselineNote] = []
    looks: list[LookNote] = []
    status: Literal["closed", "locked"] | None = None
    awaits_final: bool = False


def read_history(rows: Sequence[tuple[str, str, str]], arms: Sequence[str]) -> LookHistory:
    """What each analysis saw. `rows` has each participant's line, `first_look` and `look_notes`, in enrolment order."""
    first_looks = np.zeros(len(rows), np.int64)
    replaced, occasions, replaced_baseline = [], [], []
    ending = Notes()
    for row, (place, first_look, text) in enumerate(rows):
        try:
            first_looks[row] = _look_number(first_look)
            if _is_blank(text):
                continue
            notes = Notes.model_validate_json(text)
            if notes.status is not None:
                ending = notes
            for each in notes.replaced:
                values: dict[str, Any] = dict(each) | {"received": _index(each.received, arms)}
                replaced.append(Replaced(row, **values))
            for earlier in notes.baseline:
                replaced_baseline.append(ReplacedBaseline(row, **dict(earlier)))
            for look in notes.looks:
                closed = tuple(choose(arm, arms, "arm") for arm in look.closed_arms)
                occasions.append(LookOccasion(look.number, row + 1, look.outcomes, look.final, closed))
        except (ValueError, InvalidInput):
            raise InvalidInput(
                f"{place}: first_look or look_notes is not as the service wrote it. "
                "Export the trial again, or remove those two columns."
            ) from None
    if first_looks.max() > len(occasions):
        raise InvalidInput(
            f"The file has outcomes from analysis {first_looks.max()}, but look_notes lacks an analysis. "
            "Give the whole export, or remove the columns first_look and look_notes."
        )
    return LookHistory(
        first_look=first_looks,
        replaced=tuple(replaced),
        occasions=tuple(sorted(occasions)),
        replaced_baseline=tuple(replaced_baseline),
        status=ending.status,
        awaits_final=ending.awaits_final,
    )


def _is_blank(text: str) -> bool:
    """Whether the cell is empty, or has R's or pandas' word for that."""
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
