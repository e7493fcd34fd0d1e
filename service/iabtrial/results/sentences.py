"""The wording of the analysis document. Only a kind of outcome's own findings are worded elsewhere, in its module."""

from collections.abc import Iterable

from iabtrial.domain.trial.look import Look
from iabtrial.findings import COUNT_IN_ARM, Finding, Wording
from iabtrial.stats.plan import Plan
from iabtrial.stats.stopping import StoppingRule


def paragraph(findings: Iterable[Finding]) -> str:
    return " ".join(finding.message for finding in findings)


# Why there is no estimate, or no bounded confidence interval

EMPTY_ARM = Wording("empty_arm", "Nobody assigned “{arm}” has an outcome.")
NOBODY_ANALYSED = Wording("nobody_analysed", "Nobody assigned {empty_arms} has both a treatment and an outcome.")
TREATMENT_NOT_TAKEN = Wording("treatment_not_taken", "Nobody with an outcome took “{treatment}”.")
SINGULAR = Wording(
    "singular",
    "The arms took the treatments in proportions that cannot separate “{arm}” from “{control}” "
    "(the compliance matrix is singular).",
)
TOO_LITTLE_RANDOMISED = Wording(
    "too_little_randomised",
    "Fewer than {least} outcomes for each arm come from randomised assignments. The others were certain, because the "
    "policy ran without a floor or only one arm was open, and they carry no weight.",
)
NEVER_COMPARED = Wording(
    "never_compared", "This arm and the control were never both possible for a randomised participant with an outcome."
)
ABSORBED = Wording(
    "absorbed",
    "The columns adjusted for leave no comparison between the arms. Adjust only for facts from before randomisation.",
)
NO_VARIATION = Wording(
    "no_variation",
    "Every outcome so far is the same, so their spread is unknown and no confidence interval can be bounded.",
)
TOO_WEAK = Wording(
    "too_weak", "Assignment makes too little difference to the treatments taken for the data to bound this effect."
)
TOO_FEW = Wording("too_few", "There are too few participants so far for the data to bound this effect.")

# Warnings

_ROUGH = "so the confidence intervals are rough: they rest on large samples."
NOT_ESTIMABLE = Wording("not_estimable", "The effect of {arms} is not estimable.")
WEAK_INSTRUMENT = Wording(
    "weak_instrument",
    "The instrument is weak for {arms}: assignment makes too little difference to the treatments taken. Rely on the "
    "confidence intervals, which may be unbounded, and not on the estimate or on textbook 2SLS. ITT is unaffected.",
)
WRONG_WAY = Wording(
    "wrong_way",
    "Assignment lowers uptake: “{treatment}” was taken by {own_share:.0%} of those assigned it, and {share:.0%} of "
    "those assigned “{arm}”. The effects may have the wrong sign, so no stop can rest on them. Check that the record "
    "holds the treatment taken, and not whether the participant complied. ITT is unaffected.",
)
VOID_MARGIN = Wording(
    "void_margin",
    "A margin of {margin:g} is wider than any difference between two proportions, so meeting its rule shows nothing. "
    "Amend it to a proportion: 0.05 for 5 percentage points.",
)
CROSSOVER = Wording(
    "crossover",
    "Assignment moves participants between active treatments: “{treatment}” was taken by {share:.0%} of those assigned "
    "“{arm}”, and {control_share:.0%} of the control arm. The effects then rest heavily on the assumption that they do "
    "not depend on who complies. If that is false, they can have the wrong sign and a stop can be wrong. ITT is "
    "unaffected.",
)
SMALL_SAMPLE = Wording("small_sample", "Only {count} randomised participants are analysed, " + _ROUGH)
FEW_TAKERS = Wording("small_sample", "Fewer than {least} of those analysed took {treatments}, " + _ROUGH)
FEW_EVENTS = Wording("few_events", "Fewer than {least} events, or non-events, occurred under {treatments}, " + _ROUGH)
DETERMINISTIC_ALLOCATION = Wording(
    "deterministic_allocation",
    "{count:,} of {analysed:,} analysed participants were not randomised: their arm was certain. They carry no weight "
    "in the effects or in adaptive ITT, and the textbook figures, which include them, may be biased.",
)
SMALL_PROBABILITIES = Wording(
    "small_probabilities",
    "For {count:,} of {analysed:,} analysed participants, an arm had a probability below {limit:.2g}. A few rare "
    "allocations can then dominate, and confidence intervals may cover less often than stated. A floor prevents this.",
)
PROBABILITIES_MISSING = Wording(
    "probabilities_missing",
    "The arms' shares change along the rows, yet no allocation probabilities were given. If the rows are in order of "
    "enrolment, allocation was not fixed and no confidence interval here is valid: add a p_<arm> column for each arm.",
)
DRIFT_IF_ADAPTIVE = Wording(
    "drift", "This can bias textbook 2SLS, plain ITT and as-treated. The effects and adaptive ITT allow for it."
)
DRIFT_IF_UNKNOWN = Wording(
    "drift", "If allocation changed over time, this biases every estimate until p_<arm> columns are added."
)
DRIFT_IF_FIXED = Wording("drift", "Allocation never changed, so this does not bias the effects or ITT.")
OUT_OF_RANGE = Wording(
    "out_of_range",
    "The estimates imply a mean outcome under {treatments} outside the outcome's range, {low:.15g} to {high:.15g}. "
    "That points to chance, a weak instrument or a failed assumption.",
)
MISSING_OUTCOMES = Wording(
    "missing_outcomes", "Outcomes are missing for {arms}. Estimates assume that this happened at random.", COUNT_IN_ARM
)
PENDING_OUTCOMES = Wording(
    "pending_outcomes",
    "Outcomes are pending for {arms}. If good and bad outcomes arrive at different speeds, the estimates are biased "
    "until they are all in.",
    COUNT_IN_ARM,
)
MISSING_TREATMENTS = Wording(
    "missing_treatments", "The treatment is not recorded for {arms}. They count in ITT only.", COUNT_IN_ARM
)
OFF_PROTOCOL = Wording(
    "off_protocol",
    "None of the trial's treatments was taken by {arms}. They count in ITT but are left out of the other estimates, "
    "which can bias those.",
    COUNT_IN_ARM,
)
_TERMS = (
    " are not adjusted for {columns}. Each number, and each level but the first, needs {outcomes_per_term} outcomes, "
    "and there can be at most {most_terms} besides the largest factor's. The confidence intervals stay valid unless "
    "the allocation ratio depended on what is left out."
)
TOO_MANY_COLUMNS = Wording("too_many_columns", "There are too many columns for the data. The estimates" + _TERMS)
TOO_MANY_COLUMNS_FOR_SOME = Wording(
    "too_many_columns", "There are too many columns for the data. Some estimates, with fewer outcomes," + _TERMS
)
COLUMN_PREDICTS_ARM = Wording(
    "column_predicts_arm",
    "The arm assigned can be predicted from {columns}, beyond what chance explains. If that was known before "
    "randomisation, the allocation ratio depended on it, and every estimate may be biased until it is adjusted for, "
    "as with --covariate or --factor. If it came after randomisation, do not adjust for it.",
)
BASELINE_CORRECTED = Wording(
    "baseline_corrected",
    "Baseline values were added or changed after randomisation, in {count:correction(s)}. A value that was influenced "
    "by the arm or the outcome can bias adjusted estimates. The audit trail has each correction.",
)
LOOKS_ASSUMED = Wording(
    "looks_assumed",
    "The data do not say when the interim analyses were made, so outcomes are taken to have arrived in the order of "
    "the rows, with every analysis on time. The service's CSV export has them as they were.",
)
ENDED_EARLY = Wording(
    "ended_early",
    "The trial ended at {outcomes:,} of {size:,} outcomes, and the final analysis spent all the alpha that was left. "
    "An interim analysis of the same data would not have shown as much. If anyone who ended the trial knew its "
    "results, the stated type I error rate does not hold.",
)
CHANGED_SINCE_STOP = Wording(
    "changed_since_stop",
    "The data have changed since analysis {number}, and would no longer give its result. That analysis stands as it "
    "was recorded. Report both, and check any corrections in the audit trail.",
)

# Diagnostics, adjustment and assumptions

COMPLIANCE = Wording("compliance", "Took the treatment assigned: {arms}.", each="{share:.1%} in “{arm}”")
NO_COMPLIANCE = Wording("compliance", "No treatment is recorded yet.")
STRENGTH = Wording(
    "instrument_strength",
    "How strongly assignment changes the treatment taken (first-stage F; below {weak_below} is weak): {arms}.",
    each="{strength:,.1f} for “{arm}”",
)
NO_STRENGTH = Wording("instrument_strength", "Instrument strength cannot be measured.")
COMPLETENESS = Wording("completeness", "Outcomes pending: {pending}. Missing or withdrawn: {lost}.", COUNT_IN_ARM)
_TREND = (
    ": within arms, the mean changes by {change:+.3g} (standard error {se:.2g}) from the first participant to the last."
)
DRIFT = Wording("drift", "Outcomes drift" + _TREND)
NO_CLEAR_DRIFT = Wording("drift", "There is no clear drift" + _TREND)
TOO_FEW_FOR_DRIFT = Wording("drift", "There are too few outcomes to test for drift.")

NOT_ADJUSTED = Wording("not_adjusted", "The estimates are not adjusted, as there are too few outcomes.")
ADJUSTED_BY_DESIGN = Wording("adjusted", "Every analysis is adjusted for {columns}, as the design lays down.")
ADJUSTED_ON_REQUEST = Wording(
    "adjusted",
    "The estimates and the recommendation here are adjusted for {columns}. Their type I error rates hold only if "
    "those columns were chosen without seeing results. A running trial's own stopping rules are unadjusted.",
)


def assumptions(*, probabilities_known: bool) -> list[str]:
    allocation = "Participants were randomised with the recorded probabilities."
    if not probabilities_known:
        allocation = "Allocation probabilities never changed. None were given, so the effect equals textbook 2SLS."
    return [
        "Assignment affects the outcome only through the treatment taken (the exclusion restriction).",
        "A treatment's effect does not depend on whether, or how, a participant complies. The data cannot check this. "
        "If it fails, the estimate need not be the effect for any group of participants. ITT does not assume it.",
        "The arms lead to different enough mixes of treatments to tell them apart (an invertible compliance matrix).",
        "Outcomes and treatments that are pending or missing are so at random.",
        "Participants are independent, any drift is the same under every treatment, and the sample is large.",
        allocation,
    ]


# What a conclusion rests on, and why one is withheld

HOLDS_WITH_EVERYONE = Wording(
    "kept_in", "It also holds on keeping in the {count:participant(s)} whom the estimate leaves out."
)
CROSSOVER_GAP = Wording(
    "crossover",
    "This assumes that a treatment has the same effect in those who cross over between active treatments as in "
    "compliers, which the data cannot check. A difference of {gap:amount}{unit:suffix} between them would overturn it.",
)
_TIPPING = (
    "It would be undone if the {count:missing outcome(s)} in “{arm}” averaged {shift:amount}{unit:suffix} {direction} "
    "than the rest of that arm"
)
TIPPING_POINT = Wording("missing_outcomes", _TIPPING + ".")
TIPPING_POINT_OUT_OF_RANGE = Wording("missing_outcomes", _TIPPING + ", which the outcome's range does not allow.")
JUDGED_ON_PRESENT_DATA = Wording("present_data", "What follows is judged on the data as they now stand.")

RULE_WITHHELD = Wording("withheld", "The main estimate meets the {rule} rule, but that result is withheld.")
CROSSING_WITHHELD = Wording(
    "withheld", "The estimate for {arms} crosses the {boundary} boundary, but that result is withheld."
)
FAILS_WITH_EVERYONE = Wording(
    "left_out",
    "It does not hold on keeping in the {count:participant(s)} with an outcome whom the estimate leaves out. Who goes "
    "off protocol, has no treatment recorded or is marked in error can depend on how they fare, and that alone can "
    "give such a result.",
)
UPTAKE_REVERSED = Wording(
    "wrong_way",
    "An arm took its own treatment less often than another arm did, which can reverse the sign of the effect of "
    "{treatments}. Check how the treatments taken were recorded, and read ITT.",
)

# The stopping rules of a trial with no group-sequential design

_RULE_MET = {
    "superiority": "The superiority rule is met: “{arm}” is better than every treatment it is compared with.",
    "futility": "The futility rule is met: no open treatment is better than the control by more than the margin.",
    "equivalence": "The equivalence rule is met: the treatments are within the margin of one another.",
    "maximum_size": "The trial has reached its maximum sample size.",
}
MET_BY_VOID_MARGIN = Wording(
    "void_margin", "That shows nothing, because any two proportions are within a margin of {margin:g}."
)
NO_RULE_MET = Wording("no_rule_met", "No stopping rule is met.")
NO_OTHER_RULE_MET = Wording("no_rule_met", "No other rule is met.")
_RULES_BEGIN = ": interim analyses begin after the burn-in and {least:,} outcomes."
TOO_EARLY = Wording("too_early", "It is too early to stop" + _RULES_BEGIN)
TOO_SMALL = Wording("too_small", "It is too small for its rules to conclude anything" + _RULES_BEGIN)
TRIAL_ENDED = Wording("ended", "The trial is {status}.")
NONE_SUPERIOR = Wording(
    "none_superior", "No treatment is shown to be better than all the others. That does not prove them equal."
)
PENDING_MAY_CHANGE = Wording("pending", "Outcomes that are pending may change this.")
NOTHING_TO_JUDGE = Wording("not_estimable", "No rule can be met while no effect is estimable.")
FOLLOW_UP_INCOMPLETE = Wording("pending", "Enrolment has ended, but follow-up is incomplete, so no rule can be judged.")
FOLLOW_UP_UNDER_WAY = Wording(
    "pending",
    "Follow-up is under way. With this kind of outcome, only a group-sequential design can stop a trial early.",
)


def rule_met(rule: str, arm: str | None) -> Finding:
    """`arm` is the superior treatment, if there is one."""
    return Wording(rule, _RULE_MET[rule])(arm=arm)


def crossing_in_words(rule: str, arm: str | None) -> str:
    return rule_met(rule, arm).message


def stopping_rules(rule: StoppingRule) -> list[str]:
    rules = []
    if rule.superiority:
        rules.append("Superiority: one treatment is better than every other that is open, and the control")
    if rule.futility_margin is not None:
        rules.append(f"Futility: no open treatment is better than the control by more than {rule.futility_margin:g}")
    if rule.equivalence_margin is not None:
        margin = rule.equivalence_margin
        rules.append(f"Equivalence: the open treatments and the control differ by less than {margin:g}")
    return [f"{text}, at a type I error rate of {rule.alpha:g} over all analyses." for text in rules]


# A group-sequential design

_SPENDING = {
    "obrien-fleming": "O'Brien–Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang–Shih–DeCani",
    "power": "power-family",
}
_DECISIONS = {
    "efficacy": "{analysis} shows that {verb} “{winner}” is {claim}.",
    "futility": "{analysis} finds that the trial is unlikely ever to show a treatment to be {claim}. Futility is "
    "non-binding: the type I error rate holds if the trial goes on.",
    "not_shown": "{analysis} does not show any treatment to be {claim}. That does not prove that none is.",
    "continue": "{analysis} does not stop the trial for efficacy or futility.",
}
NO_ANALYSIS_YET = Wording("no_analysis", "No interim analysis has been made yet.")
ALSO_SHOWN = Wording("also_shown", "It shows the same of {arms}, but “{winner}” has the best estimate.")
ARMS_DROPPED = Wording("dropped", "It closed {arms} as futile.")
NEXT_IS_INTERIM = Wording("next", "The next interim analysis is due at {outcomes:,} outcomes.")
NEXT_IS_FINAL = Wording("next", "The final analysis comes when enrolment has ended and nothing is pending.")
NEXT_AFTER_ENROLMENT = Wording(
    "next",
    "Enrolment has ended. Unless an interim analysis stops the trial first, the final analysis comes when nothing is "
    "pending.",
)
RESTS_ON_ENDING_EARLY = Wording(
    "ended_early", "For {arms}, that holds only if results played no part in ending the trial early."
)


def decision(plan: Plan, latest: Look, control: str) -> Finding:
    name = "The final analysis" if latest.final else f"Interim analysis {latest.number}"
    return Wording(latest.decision, _DECISIONS[latest.decision])(
        analysis=f"{name}, at {latest.outcomes:,} outcomes,",
        verb=estimand_verb(plan.estimand),
        winner=latest.winner,
        claim=_alternative_hypothesis(plan, f"“{control}”"),
    )


def estimand_verb(estimand: str) -> str:
    return "being assigned" if estimand == "itt" else "taking"


def _alternative_hypothesis(plan: Plan, control: str) -> str:
    if plan.margin < 0:
        return f"no worse than {control} by {-plan.margin:g} or more"
    if plan.margin > 0:
        return f"better than {control} by more than {plan.margin:g}"
    return f"better than {control}"


def design_rules(plan: Plan) -> list[str]:
    claim = _alternative_hypothesis(plan, "the control")
    rules = [
        f"Efficacy: {estimand_verb(plan.estimand)} the leading treatment is {claim}. The one-sided family-wise type I "
        f"error rate is {plan.alpha:g}, over all treatments and analyses."
    ]
    if plan.interim_counts:
        count = len(plan.interim_counts) + 1
        rules.append(
            f"{count} analyses, counting the final one, with {_SPENDING[plan.spending.family]} alpha spending."
        )
    else:
        rules.append("One analysis, at the end.")
    if plan.futility:
        rules.append("Non-binding futility: no open treatment is likely to show efficacy by the end.")
    if plan.drop_arms:
        rules.append("A futile arm closes, unless it is needed to measure another treatment's effect.")
    return rules
