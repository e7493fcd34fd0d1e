"""A group-sequential trial's analyses: the one that is due, and what those in its ledger saw."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from iabtrial.domain.design.column_names import baseline_columns
from iabtrial.domain.events.analyses import LookTaken, analysis_size, awaits_final, due_analysis
from iabtrial.domain.events.baseline import BaselineCorrected
from iabtrial.domain.participants.participant import Participant, baseline_of
from iabtrial.domain.participants.transitions import TRANSITIONS
from iabtrial.domain.trial.analysis_data import baseline_values, trial_data
from iabtrial.domain.trial.look import Look, ReviewedLook
from iabtrial.domain.trial.state import Trial
from iabtrial.results.interim_analyses import scheduled_analysis
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, LookHistory, LookOccasion, Replaced, ReplacedBaseline
from iabtrial.store.tables.trials import assignments, ledger, mentions


def next_analysis(trial: Trial) -> ReviewedLook | None:
    """The analysis that is due, if one is, from every row as it stands. It changes nothing."""
    plan = trial.design.plan_rule
    due = due_analysis(trial)
    if plan is None or due is None:
        return None
    settings = AnalysisSettings.of(trial.design, trial.open_arms)
    final = due == "final"
    cohort = analysis_size(trial, plan, final=final)
    return scheduled_analysis(
        trial_data(trial), settings, plan, earlier=trial.progress.looks, final=final, cohort=cohort
    )


class Seen(NamedTuple):
    """A participant's values, from one analysis on. With no outcome, the rest is not kept: no analysis reads it."""

    first_look: int
    treatment: str | None
    outcome: float | None
    in_error: bool = False
    event: bool = False


def look_history(connection: sa.Connection, trial: Trial) -> LookHistory:
    """What each of the trial's analyses saw, from its ledger. With today's rows, that gives their data again."""
    looks, seen = _seen_at_looks(connection, trial.id)
    index = {name: place for place, name in enumerate([*trial.design.arms, OFF_PROTOCOL])} | {None: UNKNOWN}
    first_look = np.zeros(trial.enrolled, np.int64)
    replaced = []
    for sequence, history in seen.items():
        row, present = sequence - 1, history[-1]
        if present.outcome is not None and present.first_look <= len(looks):
            first_look[row] = present.first_look
        for old, new in pairwise(history):
            if old.outcome is not None:
                span = old.first_look, new.first_look - 1
                replaced.append(Replaced(row, *span, index[old.treatment], old.outcome, old.in_error, old.event))
    return LookHistory(
        first_look=first_look,
        replaced=tuple(replaced),
        occasions=tuple(_occasions(looks)),
        replaced_baseline=tuple(_replaced_baseline(connection, trial)),
        status=trial.status if trial.status in ("closed", "locked") else None,
        awaits_final=awaits_final(trial),
    )


def _occasions(looks: Sequence[Look]) -> Iterator[LookOccasion]:
    for look in looks:
        yield LookOccasion(look.number, look.enrolled, look.outcomes, look.final, tuple(look.closed_arms))


def _seen_at_looks(connection: sa.Connection, trial_id: str) -> tuple[list[Look], dict[int, list[Seen]]]:
    """The analyses so far and, by sequence number, each set of values that one saw or the next will, oldest first."""
    kinds = ledger.c.kind.in_([*TRANSITIONS, LookTaken.kind])
    query = sa.select(ledger.c.kind, ledger.c.data).where(ledger.c.chain == trial_id, kinds).order_by(ledger.c.position)
    looks: list[Look] = []
    seen: dict[int, list[Seen]] = defaultdict(list)
    for kind, text in connection.execute(query.execution_options(yield_per=2000)):
        if kind == LookTaken.kind:
            looks.append(Look.model_validate_json(text))
            continue
        change = json.loads(text)
        after = change["after"]
        in_error, event = after["status"] == "in_error", after.get("event", False)
        values = Seen(len(looks) + 1, after["treatment"], after["outcome"], in_error, event)
        if after["outcome"] is None:
            values = Seen(len(looks) + 1, None, None)
        _note(seen[change["sequence"]], values)
    return looks, seen


def _note(history: list[Seen], values: Seen) -> None:
    if history and history[-1].first_look == values.first_look:
        history.pop()  # No analysis saw those.
    if not history or history[-1]._replace(first_look=values.first_look) != values:
        history.append(values)


def _replaced_baseline(connection: sa.Connection, trial: Trial) -> Iterator[ReplacedBaseline]:
    corrections = sa.select(ledger.c.position).where(
        ledger.c.chain == trial.id, ledger.c.kind == BaselineCorrected.kind
    )
    corrected = sa.select(mentions.c.sequence).where(
        mentions.c.trial_id == trial.id, mentions.c.position.in_(corrections)
    )
    query = assignments.select().where(assignments.c.trial_id == trial.id, assignments.c.sequence.in_(corrected))
    columns = baseline_columns(trial.design)
    for participant in map(Participant.from_row, connection.execute(query).mappings()):
        present = baseline_values(columns, participant.baseline)
        first_look = 1
        for superseded in participant.superseded:
            last_look = superseded["looks"]
            for column, value in baseline_values(columns, baseline_of(superseded)).items():
                if first_look <= last_look and value != present[column]:
                    yield ReplacedBaseline(participant.sequence - 1, first_look, last_look, column, value)
            first_look = last_look + 1
