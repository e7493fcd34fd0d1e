"""A planned trial's looks, taken again from a data file."""

from dataclasses import replace

import numpy as np

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.trial.look import Look
from iabtrial.errors import InvalidInput
from iabtrial.results.document import AnalysisSettings
from iabtrial.results.look import in_estimand, look_at
from iabtrial.results.sample import select
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import LookHistory, LookOccasion, TrialData
from iabtrial.stats.plan import Plan


def with_looks(data: TrialData, settings: AnalysisSettings) -> AnalysisSettings:
    """The settings with the looks that the file gives, and with the arms that those closed."""
    plan = settings.plan
    if plan is None:
        return settings
    history = data.history
    looks = _on_time(data, settings, plan) if history is None else _as_exported(data, history, settings, plan)
    closed = {arm for look in looks for arm in (*look.closed_arms, *look.dropped)}
    settings = _closing(settings, data, closed)
    return replace(settings, looks=tuple(looks), looks_assumed=data.history is None)


def _as_exported(data: TrialData, history: LookHistory, settings: AnalysisSettings, plan: Plan) -> list[Look]:
    looks: list[Look] = []
    for occasion in history.occasions:
        then = replace(settings, open_arms=tuple(arm not in occasion.closed_arms for arm in data.arms))
        earlier = [look.outcomes for look in looks]
        seen = _as_seen(data, history, occasion)
        look = look_at(seen, then, plan, earlier=earlier, final=occasion.final, cohort=occasion.outcomes)
        if (look.number, look.outcomes) != (occasion.number, occasion.outcomes):
            raise InvalidInput(
                f"Look {occasion.number} had {occasion.outcomes:,} outcomes, but cannot be rebuilt from this file and "
                "design. Give the whole export and the trial's own design, or remove the column look_notes."
            )
        looks.append(look)
    return looks


def _as_seen(data: TrialData, history: LookHistory, occasion: LookOccasion) -> TrialData:
    """The rows as one look saw them."""
    is_current = (history.first_look > 0) & (history.first_look <= occasion.number)
    outcome = np.where(is_current, data.outcome, np.nan)
    received = data.received.copy()
    event = None if data.event is None else data.event.copy()
    in_error = is_current & ~data.counted
    for values in history.replaced:
        if values.first_look <= occasion.number <= values.last_look:
            received[values.row] = values.received
            outcome[values.row] = values.outcome
            in_error[values.row] = values.in_error
            if event is not None:
                event[values.row] = values.event
    data = replace(data, event=event)
    # Of a status, a look reads only whether it is in error.
    status = np.where(in_error, "in_error", "complete")
    baseline = tuple(_column_as_seen(column, history, occasion) for column in data.baseline)
    seen = replace(data, received=received, outcome=outcome, status=status, baseline=baseline)
    return seen.first_enrolled(occasion.enrolled)


def _column_as_seen(column: Column, history: LookHistory, occasion: LookOccasion) -> Column:
    for earlier in history.replaced_baseline:
        if earlier.column == column.name and earlier.first_look <= occasion.number <= earlier.last_look:
            column = column.with_value(earlier.row, _as_spelled(column, earlier.value))
    return column


def _as_spelled(column: Column, value: float | str | None) -> float | str | None:
    """A site that the design does not list can have several spellings, and is one level."""
    levels = column.levels or ()
    if not isinstance(value, str) or value in levels:
        return value
    return next((level for level in levels if lookalike_key(level) == lookalike_key(value)), value)


def _on_time(data: TrialData, settings: AnalysisSettings, plan: Plan) -> list[Look]:
    """Each analysis as if it had been made when it was due. Futility stops no later one."""
    sample = select(data, settings)
    informative = sample.rows[in_estimand(plan, sample)]
    has_ended = _has_ended(data, settings, plan)
    looks: list[Look] = []
    for enrolled, final in settings.kind.timing.occasions(plan, data, informative, has_ended=has_ended):
        earlier = [look.outcomes for look in looks]
        look = look_at(data.first_enrolled(enrolled), settings, plan, earlier=earlier, final=final)
        looks.append(look)
        settings = _closing(settings, data, set(look.dropped))
        if look.decision == "efficacy":
            break
    return looks


def _has_ended(data: TrialData, settings: AnalysisSettings, plan: Plan) -> bool:
    enrolment_ended = len(data.assigned) >= plan.size or settings.is_closed
    return (enrolment_ended and not data.pending.any()) or settings.status == "locked"


def _closing(settings: AnalysisSettings, data: TrialData, closed: set[str]) -> AnalysisSettings:
    is_open = [was_open and arm not in closed for arm, was_open in zip(data.arms, settings.open_arms, strict=True)]
    return replace(settings, open_arms=tuple(is_open))
