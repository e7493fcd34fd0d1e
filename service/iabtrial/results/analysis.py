"""From one trial's participants to its analysis document. The API, the command line and notebooks all come here."""

from dataclasses import replace

from iabtrial.findings import Finding
from iabtrial.results.baseline import adjusted, baseline_table, baseline_warnings, with_absorbed_reasons
from iabtrial.results.by_arm import rule_comparisons
from iabtrial.results.diagnostics import assumptions, diagnostics, measure_drift
from iabtrial.results.document import Analysis, AnalysisSettings, Contrast, Outcomes, Stopping, Unadjusted
from iabtrial.results.estimates import against_control, fit_all
from iabtrial.results.kept_in import grounds_of
from iabtrial.results.plan import plan_conditions, plan_recommendation, plan_result, plan_warnings, with_plan_intervals
from iabtrial.results.recommendation import recommend
from iabtrial.results.sample import for_estimator, participant_flow, select
from iabtrial.results.warnings import Facts, warnings
from iabtrial.stats.data import TrialData
from iabtrial.stats.descriptive import share_trend

__all__ = ["Analysis", "AnalysisSettings", "analyze_data"]


def analyze_data(recorded: TrialData, settings: AnalysisSettings) -> Analysis:
    """Estimates, diagnostics and the stopping recommendation, in linear time. Thin or empty data is not an error."""
    shown_as = settings.kind.summarised_as(recorded)
    summary = shown_as.summarise(recorded)
    own = settings.kind.findings(recorded, summary)
    name, unit = settings.outcome.name, settings.outcome.unit_in_words
    data = for_estimator(recorded, settings)
    m = len(data.arms)
    planned_size = settings.stopping.planned_size
    probabilities_known = data.probabilities is not None

    sample = select(data, settings)
    flow = participant_flow(recorded, settings)
    fits = fit_all(sample)
    contrasts = [against_control(fits, flow, arm, planned_size) for arm in range(1, m)]
    adjustment = adjusted(sample, fits, settings)
    unadjusted = None
    if adjustment is not None:
        plain_fits = fit_all(replace(sample, columns=()))
        unadjusted = Unadjusted(contrasts=[against_control(plain_fits, flow, arm, planned_size) for arm in range(1, m)])
        contrasts = list(map(with_absorbed_reasons, contrasts, unadjusted.contrasts))
    drift = measure_drift(sample)
    facts = Facts(
        flow=flow,
        contrasts=contrasts,
        drift=drift,
        settings=settings,
        treatment=sample.treatment[sample.treated],
        outcome=sample.outcome[sample.treated] + sample.origin,
        target=None if sample.target is None else sample.target[sample.treated],
        randomised=round(fits.effect.n[0]),
        adaptive=sample.adaptive,
        share_trend=0 if probabilities_known else share_trend(m, data.assigned),
    )
    found = [*warnings(facts), *baseline_warnings(data, sample, fits, adjustment)]
    grounds = grounds_of(recorded, settings, sample, fits)
    if settings.plan is None:
        plan = None
        stopping = recommend(data, settings, grounds, flow)
    else:
        timing = settings.kind.timing
        size = timing.size_now(recorded, [look.outcomes for look in settings.looks])
        if settings.looks and settings.looks[-1].final:
            size = len(recorded.assigned)
        covered = timing.covered(recorded, size)
        sample_now, fits_now = sample, fits
        if covered is not recorded:
            sample_now = select(for_estimator(covered, settings), settings)
            fits_now = fit_all(sample_now)
            grounds = grounds_of(covered, settings, sample_now, fits_now)
        rests_on = plan_conditions(settings.plan, data, settings, grounds, flow)
        plan = plan_result(settings.plan, data, settings, sample_now, fits_now, grounds, rests_on, size)
        stopping = plan_recommendation(settings.plan, plan, rests_on)
        contrasts = with_plan_intervals(contrasts, settings.looks)
        found = [*plan_warnings(settings.plan, plan, data, settings), *found]
        stopping = stopping.model_copy(update={"rules": [*stopping.rules, *own.interim_rules]})
    found = [*(each for each in found if each.code not in own.replaced_warnings), *own.warnings]
    is_unsettled = not settings.kind.is_analysed_as_recorded and bool(recorded.pending.any())
    if own.not_estimable:
        reason = own.not_estimable.message
        contrasts = [_not_estimable(contrast, reason) for contrast in contrasts]
        others = [each for each in found if each.code != "not_estimable"]
        found = [Finding(code="not_estimable", message=f"No effect is estimable. {reason}"), *others]
    if plan is None:
        stopping = _stopping(stopping, is_unsettled, own.not_estimable is not None)
    has_comparisons = plan is None and not is_unsettled and not own.not_estimable
    return Analysis(
        n=sum(arm.analysed for arm in flow),
        control=data.arms[0],
        higher_is_better=settings.stopping.higher_is_better,
        planned_size=planned_size,
        off_protocol=settings.off_protocol,
        adaptive=sample.adaptive,
        warnings=found,
        outcome=Outcomes(
            name=name, unit=unit, kind=shown_as.name, scale=shown_as.effect_scale(unit), arms=summary.arms
        ),
        survival=summary.survival,
        contrasts=contrasts,
        adjustment=adjustment,
        unadjusted=unadjusted,
        baseline=baseline_table(data),
        baseline_corrections=data.baseline_corrections,
        stopping=stopping,
        rule_comparisons=rule_comparisons(data.arms, settings, grounds) if has_comparisons else [],
        plan=plan,
        diagnostics=diagnostics(flow, contrasts, drift),
        flow=flow,
        drift=drift,
        assumptions=[*assumptions(probabilities_known=probabilities_known), *own.assumptions],
    )


def _not_estimable(contrast: Contrast, reason: str) -> Contrast:
    names = ("effect", "adaptive_itt", "tsls", "itt", "as_treated")
    return contrast.model_copy(
        update={name: getattr(contrast, name).model_copy(update={"reason": reason}) for name in names}
    )


def _stopping(stopping: Stopping, is_unsettled: bool, has_no_values: bool) -> Stopping:
    if is_unsettled and stopping.final and stopping.rule != "maximum_size":
        message = "Enrolment has ended, but follow-up is incomplete, so no rule can be judged."
        return Stopping(recommendation="stop", message=message, rules=[], final=True)
    if is_unsettled and stopping.rule != "maximum_size":
        message = "Follow-up is under way. With this kind of outcome, only a plan can stop a trial early."
        return Stopping(recommendation="continue", message=message, rules=[])
    if has_no_values and stopping.rule is None:
        return stopping.model_copy(update={"message": "No rule can be met while no effect is estimable."})
    return stopping
