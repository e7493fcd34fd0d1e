"""What the stopping rules recommend, and what they compare, in a trial with no group-sequential design."""

from iabtrial.findings import Finding
from iabtrial.results import sentences
from iabtrial.results.contrasts import interval_of
from iabtrial.results.document import ArmFlow, RuleComparison, Safeguard, Stopping
from iabtrial.results.estimates import FittedTrial
from iabtrial.results.sensitivity import conditions
from iabtrial.results.sentences import Rules, Withheld, paragraph
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import TrialData
from iabtrial.stats.inference import Contrasts, anytime_quantile, pairs
from iabtrial.stats.safeguards import backwards
from iabtrial.stats.stopping import (
    Crossing,
    crossing_claims,
    crossing_without_safeguards,
    judged_pairs,
    may_look,
    safe_crossing,
)
from iabtrial.values import Interval, finite


def recommend(
    recorded: TrialData,
    fitted: FittedTrial,
    settings: AnalysisSettings,
    flow: list[ArmFlow],
    *,
    is_provisional: bool,
    has_values: bool,
) -> Stopping:
    """`is_provisional` says that pending follow-up can still change the values analysed, so no rule may judge them."""
    assigned = len(fitted.data.assigned)
    crossing = safe_crossing(settings.stopping, fitted.bases, assigned=assigned, open_arms=settings.open_arms)
    stopping = _rule_met(crossing, recorded, fitted, settings) if crossing else _no_rule_met(fitted, settings, flow)
    if is_provisional and stopping.rule != "maximum_size":
        if stopping.final:
            message = Rules.follow_up_incomplete().message
            return Stopping(recommendation="stop", message=message, rules=[], final=True)
        return Stopping(recommendation="continue", message=Rules.follow_up_under_way().message, rules=[])
    if not has_values and stopping.rule is None:
        return stopping.model_copy(update={"message": Rules.nothing_to_judge().message})
    return stopping


def _rule_met(crossing: Crossing, recorded: TrialData, fitted: FittedTrial, settings: AnalysisSettings) -> Stopping:
    rule, data = settings.stopping, fitted.data
    arm = None if crossing.arm is None else data.arms[crossing.arm]
    claims = [claim for basis in fitted.bases for claim in crossing_claims(rule, crossing, basis, settings.open_arms)]
    rests_on = conditions(claims, crossing.arm, fitted, recorded, settings)
    findings = [Rules[crossing.rule](arm=arm), *rests_on]
    margin = {"futility": rule.futility_margin, "equivalence": rule.equivalence_margin}.get(crossing.rule)
    if margin in settings.void_margins:
        findings.append(Rules.met_by_void_margin(margin=margin))
    return Stopping(
        recommendation="stop",
        rule=crossing.rule,
        arm=arm,
        message=paragraph(findings),
        rules=sentences.stopping_rules(rule),
        conditions=rests_on,
        final=settings.is_full(data) or settings.is_closed,
    )


def _no_rule_met(fitted: FittedTrial, settings: AnalysisSettings, flow: list[ArmFlow]) -> Stopping:
    rule = settings.stopping
    is_full = settings.is_full(fitted.data)
    has_ended = is_full or settings.is_closed
    rules_apply = bool(may_look(rule, fitted.main.fit, len(fitted.data.assigned))[0])
    withheld, explanation = _withheld(fitted, settings)

    if is_full:
        findings = [Rules.maximum_size(), *(explanation or [Rules.no_other_rule_met()])]
    elif has_ended:
        findings = [Rules.trial_ended(status=settings.status), *(explanation or [Rules.no_rule_met()])]
    elif rules_apply:
        findings = explanation or [Rules.no_rule_met()]
    else:
        findings = [Rules.too_early(least=rule.min_outcomes)]
    if has_ended:
        if not rules_apply:
            findings.append(Rules.too_small(least=rule.min_outcomes))
        elif rule.superiority:
            findings.append(Rules.none_superior())
        if settings.status != "locked" and any(arm.pending for arm in flow):
            findings.append(Rules.pending_may_change())
    return Stopping(
        recommendation="stop" if has_ended else "continue",
        rule="maximum_size" if is_full else None,
        message=paragraph(findings),
        rules=sentences.stopping_rules(rule),
        withheld=withheld,
        final=has_ended,
    )


def _withheld(fitted: FittedTrial, settings: AnalysisSettings) -> tuple[Safeguard | None, list[Finding]]:
    """If the main estimate alone meets a rule: the safeguard that holds it back, and the findings that explain it."""
    data, open_arms = fitted.data, settings.open_arms
    assigned = len(data.assigned)
    crossing = crossing_without_safeguards(settings.stopping, fitted.main.fit, assigned=assigned, open_arms=open_arms)
    if crossing is None:
        return None, []
    withheld = Withheld.rule(rule=crossing.rule)
    for basis in fitted.bases:
        marked = zip(data.arms[1:], open_arms[1:], backwards(basis.counts)[0], strict=True)
        treatments = [arm for arm, is_open, is_backwards in marked if is_open and is_backwards]
        if treatments:
            return "wrong_way", [withheld, Withheld.wrong_way(treatments=treatments)]
    return "left_out", [withheld, Withheld.left_out(count=fitted.left_out)]


def rule_comparisons(fitted: FittedTrial, settings: AnalysisSettings) -> list[RuleComparison]:
    """Every pair of treatments that a rule judges, with its confidence sequence at that rule's level."""
    arms = fitted.data.arms
    place = {pair: index for index, pair in enumerate(zip(*pairs(len(arms)), strict=True))}
    found = []
    for name, (alpha, judged) in judged_pairs(settings.stopping, settings.open_arms).items():
        main, *kept_in = (_intervals(basis.fit, settings, alpha) for basis in fitted.bases)
        for first, second in judged:
            index = place[first, second]
            comparison = RuleComparison(
                rule=name,
                arm=arms[second],
                against=arms[first],
                confidence=1 - alpha,
                estimate=finite(fitted.main.fit.estimate[0, index]),
                interval=main[index],
                kept_in_interval=kept_in[0][index] if kept_in else None,
            )
            found.append(comparison)
    return found


def _intervals(fit: Contrasts, settings: AnalysisSettings, alpha: float) -> list[Interval]:
    quantile = anytime_quantile(fit.n, settings.stopping.planned_size, alpha)
    return [interval_of(fit, pair, quantile, settings) for pair in range(fit.estimate.shape[1])]
