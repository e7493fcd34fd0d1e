"""A group-sequential trial's analyses: the one that is due, and those in its ledger."""

import json
from collections import defaultdict
from typing import NamedTuple

import sqlalchemy as sa

from iabtrial.domain.events.analyses import LookTaken, analysis_size, due_analysis
from iabtrial.domain.participants.transitions import TRANSITIONS
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.look import Look
from iabtrial.domain.trial.state import Trial
from iabtrial.results.interim_analyses import scheduled_analysis
from iabtrial.results.settings import AnalysisSettings
from iabtrial.store.tables.trials import ledger


def next_analysis(trial: Trial) -> LookTaken | None:
    """The analysis that is due, if one is, from every row as it stands. It changes nothing."""
    plan = trial.design.plan_rule
    due = due_analysis(trial)
    if plan is None or due is None:
        return None
    settings = AnalysisSettings.of(trial.design, trial.open_arms)
    final = due == "final"
    cohort = analysis_size(trial, plan, final=final)
    look = scheduled_analysis(
        trial_data(trial), settings, plan, earlier=trial.progress.looks, final=final, cohort=cohort
    )
    return LookTaken(**dict(look))


class Seen(NamedTuple):
    """A participant's values, from one analysis on. With no outcome, the rest is not kept: no analysis reads it."""

    first_look: int
    treatment: str | None
    outcome: float | None
    in_error: bool = False
    event: bool = False


def seen_at_looks(connection: sa.Connection, trial_id: str) -> tuple[list[Look], dict[int, list[Seen]]]:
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
