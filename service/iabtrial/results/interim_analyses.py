"""The interim and final analyses of a group-sequential design: making one, and repeating them all from a data file.

The service, `verify` and `analyze` all make theirs through `scheduled_analysis`. Its record is a `Look`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.trial.look import Comparison, Look, LookEstimate, ReviewedLook
from iabtrial.errors import InvalidInput
from iabtrial.results.estimates import FittedTrial, fit_trial
from iabtrial.results.sample import sample_of
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Bools, LookHistory, LookOccasion, TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.plan.harm import crosses_harm_boundary, harm_z
from iabtrial.stats.plan.look import DECISIONS, plan_interval, take_look, z_scores
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.target import optimal_target
from iabtrial.values import finite


def scheduled_analysis(
    data: TrialData,
    settings: AnalysisSettings,
    plan: Plan,
    *,
    earlier: Sequence[int],
    final: bool,
    cohort: int | None = None,
) -> ReviewedLook:
    """The analysis that follows those of the `earlier` sizes. `settings` has the arms that are open for it.

    Where the outcome is timed by cohorts, an interim analysis covers the first `cohort` participants.
    """
    fitted = _fit_covered(data, settings, None if final else cohort)
    outcomes = settings.kind.timing.size(len(fitted.data.assigned), fitted.analysed)
    look = judge(plan, fitted, settings.open_arms, outcomes=outcomes, earlier=earlier, final=final)
    target = None
    if settings.follows_looks and not final:
        staying = [arm not in (*look.closed_arms, *look.dropped) for arm in data.arms]
        cells = np.array([look.counts], float)
        target = optimal_target(plan, fitted.main.fit, cells, np.array(staying))[0].tolist()
    look = look.model_copy(update={"enrolled": len(data.assigned), "target": target})
    return _reviewed(look, plan, fitted, earlier)


def _fit_covered(data: TrialData, settings: AnalysisSettings, cohort: int | None) -> FittedTrial:
    size = len(data.assigned) if cohort is None else cohort
    return fit_trial(settings.kind.timing.covered(data, size), settings)


def judge(
    plan: Plan, fitted: FittedTrial, open_arms: Sequence[bool], *, outcomes: int, earlier: Sequence[int], final: bool
) -> Look:
    """The decision on these estimates, at an analysis of this size. It sets no ratio."""
    arms, counts = fitted.data.arms, fitted.sample.counts
    is_open = np.array(open_arms)
    found = take_look(
        plan,
        fitted.main.fit,
        counts[None].astype(float),
        outcomes=np.array([outcomes]),
        earlier=earlier,
        open_arms=is_open,
        final=final,
        must_also_hold=fitted.kept_in,
    )
    boundary = float(found.boundary[0])
    winner = int(found.winner[0])
    treatments = arms[1:]
    return Look(
        number=len(earlier) + 1,
        final=final,
        enrolled=len(fitted.data.assigned),
        outcomes=outcomes,
        counts=counts.tolist(),
        closed_arms=_named(arms, ~is_open),
        boundary=boundary,
        futility_boundary=finite(found.futility_boundary[0]),
        comparisons=comparisons(plan, fitted, boundary),
        decision=DECISIONS[found.decision[0]],
        winner=arms[winner] if winner >= 0 else None,
        shown=_named(treatments, found.shown[0]),
        futile=_named(treatments, found.futile[0]),
        left_out=fitted.left_out,
        backwards=_named(treatments, found.backwards[0]),
        withheld=_named(treatments, found.withheld[0]),
        dropped=_named(arms, found.drop[0]),
        target=None,
    )


def _reviewed(look: Look, plan: Plan, fitted: FittedTrial, earlier: Sequence[int]) -> ReviewedLook:
    treatments = plan.arms - 1
    itt = fitted.fits.adaptive_itt
    z = harm_z(itt, treatments, higher_is_better=plan.higher_is_better, margin=plan.margin)
    crosses = crosses_harm_boundary(plan, itt, outcomes=np.array([look.outcomes]), earlier=earlier, final=look.final)
    return ReviewedLook(
        **dict(look),
        harm_boundary=plan.harm_boundary(earlier, look.outcomes, final=look.final),
        harm_z=list(map(finite, z[0])),
        harmful=_named(fitted.data.arms[1:], crosses[0]),
        standard_errors=list(map(finite, fitted.main.fit.se[0, :treatments])),
    )


def reviewed_looks(
    looks: Sequence[Look], data: TrialData, history: LookHistory, settings: AnalysisSettings, plan: Plan
) -> tuple[ReviewedLook, ...]:
    """The ledger's analyses as they were recorded, each with what else the data that it saw give."""
    reviewed: list[ReviewedLook] = []
    for look, occasion in zip(looks, history.occasions, strict=True):
        fitted = _fit_covered(_as_seen(data, history, occasion), settings, None if look.final else look.outcomes)
        reviewed.append(_reviewed(look, plan, fitted, [each.outcomes for each in reviewed]))
    return tuple(reviewed)


def comparisons(plan: Plan, fitted: FittedTrial, boundary: float) -> list[Comparison]:
    """Each treatment against the control, with its repeated confidence intervals at this boundary."""
    z = z_scores(plan, fitted.main.fit)[0]
    kept_in_z = z_scores(plan, fitted.bases[-1].fit)[0]
    return [
        Comparison(
            arm=arm,
            z=finite(z[pair]),
            kept_in_z=finite(kept_in_z[pair]),
            effect=_estimate(plan, fitted.fits.effect, pair, boundary),
            itt=_estimate(plan, fitted.fits.adaptive_itt, pair, boundary),
        )
        for pair, arm in enumerate(fitted.data.arms[1:])
    ]


def _estimate(plan: Plan, fit: Contrasts, pair: int, boundary: float) -> LookEstimate:
    low, high = plan_interval(plan, fit, boundary)
    interval = (finite(low[0, pair]), finite(high[0, pair]))
    return LookEstimate(estimate=finite(fit.estimate[0, pair]), interval=interval)


def _named(names: Sequence[str], marked: Bools) -> list[str]:
    return [name for name, is_marked in zip(names, marked, strict=True) if is_marked]


# From a data file


def with_analyses_repeated(data: TrialData, settings: AnalysisSettings) -> AnalysisSettings:
    """The settings with each scheduled analysis made again from a file, and with the arms that those closed."""
    plan = settings.plan
    if plan is None:
        return settings
    history = data.history
    looks = _on_time(data, settings, plan) if history is None else _as_exported(data, history, settings, plan)
    closed = {arm for look in looks for arm in (*look.closed_arms, *look.dropped)}
    settings = _closing(settings, data, closed)
    if history is not None:
        settings = replace(settings, status=settings.status or history.status, awaits_final=history.awaits_final)
    return replace(settings, looks=tuple(looks), looks_assumed=data.history is None)


def _as_exported(data: TrialData, history: LookHistory, settings: AnalysisSettings, plan: Plan) -> list[ReviewedLook]:
    looks: list[ReviewedLook] = []
    for occasion in history.occasions:
        then = replace(settings, open_arms=tuple(arm not in occasion.closed_arms for arm in data.arms))
        earlier = [look.outcomes for look in looks]
        seen = _as_seen(data, history, occasion)
        look = scheduled_analysis(seen, then, plan, earlier=earlier, final=occasion.final, cohort=occasion.outcomes)
        if (look.number, look.outcomes) != (occasion.number, occasion.outcomes):
            raise InvalidInput(
                f"Analysis {occasion.number} had {occasion.outcomes:,} outcomes, but cannot be rebuilt from this file "
                "and design. Give the whole export and the trial's own design, or remove the column look_notes."
            )
        looks.append(look)
    return looks


def _as_seen(data: TrialData, history: LookHistory, occasion: LookOccasion) -> TrialData:
    """The rows as one analysis saw them."""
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
    # Of a status, an analysis reads only whether it is in error.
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
    """The column's own spelling of a level. A site that the design does not list can have several."""
    levels = column.levels or ()
    if not isinstance(value, str) or value in levels:
        return value
    return next((level for level in levels if lookalike_key(level) == lookalike_key(value)), value)


def _on_time(data: TrialData, settings: AnalysisSettings, plan: Plan) -> list[ReviewedLook]:
    """Each analysis as if it had been made when it was due. They go on after futility, which is non-binding."""
    sample = sample_of(data, settings)
    informative = sample.rows if settings.tests_itt else sample.rows[sample.treated]
    has_ended = _has_ended(data, settings, plan)
    looks: list[ReviewedLook] = []
    for enrolled, final in settings.kind.timing.occasions(plan, data, informative, has_ended=has_ended):
        earlier = [look.outcomes for look in looks]
        look = scheduled_analysis(data.first_enrolled(enrolled), settings, plan, earlier=earlier, final=final)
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
