"""From one trial's participants to its analysis document. The API, the command line and notebooks all come here."""

from dataclasses import replace

from iabtrial.results import sentences
from iabtrial.results.baseline import adjustment_of, baseline_table, baseline_warnings
from iabtrial.results.contrasts import against_control, blaming_adjustment, with_cause
from iabtrial.results.diagnostics import CheckedTrial, diagnostics, measure_drift, warnings_about
from iabtrial.results.document import Analysis, Outcomes, Unadjusted
from iabtrial.results.estimates import fit_all, fit_trial
from iabtrial.results.group_sequential import design_outcome, with_repeated_intervals
from iabtrial.results.harm import harm_of
from iabtrial.results.sample import participant_flow
from iabtrial.results.settings import AnalysisSettings
from iabtrial.results.stopping_rules import recommend, rule_comparisons
from iabtrial.stats.data import TrialData

__all__ = ["Analysis", "AnalysisSettings", "analyze_data"]


def analyze_data(data: TrialData, settings: AnalysisSettings) -> Analysis:
    """Estimates, diagnostics and the stopping recommendation, in linear time. Thin or empty data is not an error."""
    flow = participant_flow(data, settings)
    summary = settings.kind.summarise(data)
    of_kind = settings.kind.findings(data, summary)

    fitted = fit_trial(data, settings)
    contrasts = against_control(fitted.fits, flow, settings)
    adjustment = adjustment_of(fitted, settings)
    unadjusted = None
    if adjustment is not None:
        plain_fits = fit_all(replace(fitted.sample, columns=()))
        unadjusted = Unadjusted(contrasts=against_control(plain_fits, flow, settings))
        contrasts = list(map(blaming_adjustment, contrasts, unadjusted.contrasts))
    if of_kind.not_estimable:
        contrasts = [with_cause(contrast, of_kind.not_estimable) for contrast in contrasts]

    drift = measure_drift(fitted.sample)
    general = warnings_about(CheckedTrial(fitted, settings, flow, contrasts, drift))
    warnings = [each for each in general if each.code not in of_kind.replaced_warnings]
    warnings += [*baseline_warnings(fitted, adjustment), *of_kind.warnings]

    harm = harm_of(data, fitted, settings)
    plan, comparisons = None, []
    if settings.plan is None:
        is_provisional = not settings.kind.is_analysed_as_recorded and bool(data.pending.any())
        has_values = of_kind.not_estimable is None
        stopping = recommend(data, fitted, settings, flow, is_provisional=is_provisional, has_values=has_values)
        if has_values and not is_provisional:
            comparisons = rule_comparisons(fitted, settings)
    else:
        plan, stopping, of_design = design_outcome(settings.plan, data, fitted, settings, harm, of_kind.interim_rules)
        contrasts = with_repeated_intervals(contrasts, settings)
        warnings = of_design + warnings
    if of_kind.not_estimable:
        warnings.sort(key=lambda warning: warning.code != "not_estimable")

    outcome = Outcomes(
        name=settings.outcome_name,
        unit=settings.unit,
        kind=settings.kind.name,
        scale=settings.scale,
        arms=summary.arms,
    )
    return Analysis(
        n=sum(arm.analysed for arm in flow),
        control=data.arms[0],
        higher_is_better=settings.stopping.higher_is_better,
        planned_size=settings.stopping.planned_size,
        off_protocol=settings.off_protocol,
        adaptive=fitted.sample.adaptive,
        harm=harm,
        warnings=warnings,
        outcome=outcome,
        survival=summary.survival,
        contrasts=contrasts,
        adjustment=adjustment,
        unadjusted=unadjusted,
        baseline=baseline_table(data),
        baseline_corrections=data.baseline_corrections,
        stopping=stopping,
        rule_comparisons=comparisons,
        plan=plan,
        diagnostics=diagnostics(flow, contrasts, drift),
        flow=flow,
        drift=drift,
        assumptions=[*sentences.assumptions(probabilities_known=data.probabilities is not None), *of_kind.assumptions],
    )
