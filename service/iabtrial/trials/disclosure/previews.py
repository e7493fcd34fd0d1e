"""What an import tells its sender about the values that were already recorded.

Even the list of rows that differ gives values away: a file of ones would name everyone whose yes/no outcome is 0.
So whoever may see participants only one by one is shown no recorded value, and only the first few rows that differ.
"""

from dataclasses import dataclass

from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.roles import Actor
from iabtrial.messages.imports import ImportChange, ImportProblem, ImportResult
from iabtrial.store.database import Database
from iabtrial.trials.disclosure.reads import commit_read
from iabtrial.trials.disclosure.rules import HIDDEN, LOGGED, Sight, require, rule

NAMED_ROWS = 5


@dataclass(frozen=True)
class ImportComparison:
    """A file beside the trial's records. No message in it quotes a recorded value."""

    result: ImportResult
    """With all the changes, but without the problems and notes below."""
    refusals: list[ImportProblem]
    """The rows that are refused because of what is recorded."""
    notes: list[str]
    """Those that say that a row differs from what is recorded."""


def import_reply(database: Database, actor: Actor, trial_id: str, comparison: ImportComparison) -> ImportResult:
    sees_many = rule(actor, Sight.MANY) is not HIDDEN
    sight = Sight.MANY if sees_many else Sight.ONE
    if require(actor, sight) is LOGGED and _is_a_read(comparison):
        commit_read(database, actor, trial_id, UnblindedRead(what="import_preview"))
    if not sees_many:
        comparison = _withhold(comparison)
    result = comparison.result
    problems = sorted(result.problems + comparison.refusals, key=lambda problem: problem.line)
    return result.model_copy(update={"problems": problems, "notes": result.notes + comparison.notes})


def _is_a_read(comparison: ImportComparison) -> bool:
    """Whether the reply tells of recorded values. A saved import's changes have their own entries."""
    result = comparison.result
    if comparison.refusals or comparison.notes:
        return True
    if result.saved:
        return False
    had_values = (each.previous_treatment is not None or each.previous_outcome is not None for each in result.changes)
    return result.unchanged > 0 or any(had_values)


def _withhold(comparison: ImportComparison) -> ImportComparison:
    """The comparison without any recorded value, and with only the first few rows that differ."""
    result = comparison.result
    changes, corrections = [], 0
    for change in result.changes:
        if change.kind == "corrected":
            corrections += 1
        named = change.kind == "corrected" and corrections <= NAMED_ROWS
        shown = _without_recorded_values(change, named)
        if named or shown.treatment is not None or shown.outcome is not None:
            changes.append(shown)

    refusals = sorted(comparison.refusals, key=lambda problem: problem.line)
    notes = comparison.notes[:NAMED_ROWS]
    unnamed = sum(max(0, count - NAMED_ROWS) for count in (corrections, len(refusals), len(comparison.notes)))
    if unnamed:
        notes.append(
            f"Of the rows that differ from what is recorded, the first {NAMED_ROWS} are named and {unnamed:,} more are "
            "not, because a full list would give results away. Preview a part of the file to see others."
        )
    if any(change.kind == "recorded" and change.previous_event is False for change in result.changes):
        notes.append("Longer follow-up is counted but not listed, because the list would show who is event-free.")
    return ImportComparison(result.model_copy(update={"changes": changes}), refusals[:NAMED_ROWS], notes)


def _without_recorded_values(change: ImportChange, named: bool) -> ImportChange:
    """The change with only the file's own values: those that fill a gap and, if it is `named`, those that differ."""
    values: dict[str, object] = {}
    for name in ("treatment", "outcome"):
        previous, new = getattr(change, f"previous_{name}"), getattr(change, name)
        differs = new != previous or (name == "outcome" and change.event != change.previous_event)
        shown = previous is None or (named and differs)
        values[name] = new if shown else None
        values[f"previous_{name}"] = None
    values |= {"event": None if values["outcome"] is None else change.event, "previous_event": None}
    return change.model_copy(update={**values, "kind": "corrected" if named else "recorded"})
