"""The wording of the analysis document. Only a kind of outcome's own findings are worded elsewhere, in its module."""

from collections.abc import Iterable

from iabtrial.domain.trial.look import Look
from iabtrial.findings import Finding, Wording
from iabtrial.results.document import FinalResult
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.spending import Spending
from iabtrial.stats.stopping import StoppingRule

_SPENDING = {
    "obrien-fleming": "O'Brien–Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang–Shih–DeCani",
    "power": "power-family",
    "haybittle-peto": "Haybittle–Peto",
}


class Cause(Wording):
    """Why there is no estimate, or no bounded confidence interval."""

    empty_arm = "Nobody assigned “{arm}” has an outcome."
    nobody_analysed = "Nobody assigned {empty_arms} has both a treatment and an outcome."
    treatment_not_taken = "Nobody with an outcome took “{treatment}”."
    singular = """The arms took the treatments in proportions that cannot separate “{arm}” from “{control}” (the
        compliance matrix is singular)."""
    too_little_randomised = """Fewer than {least} outcomes for each arm come from randomised assignments. The others
        were certain, because the policy ran without a floor or only one arm was open, and they carry no weight."""
    never_compared = "This arm and the control were never both possible for a randomised participant with an outcome."
    absorbed = """The columns adjusted for leave no comparison between the arms. Adjust only for facts from before
        randomisation."""
    no_variation = """Every outcome so far is the same, so their spread is unknown and no confidence interval can be
        bounded."""
    too_weak = "Assignment makes too little difference to the treatments taken for the data to bound this effect."
    too_few = "There are too few participants so far for the data to bound this effect."


class Warn(Wording):
    """What needs the reader's attention."""

    not_estimable = "The effect of {arms} is not estimable."
    weak_instrument = """The instrument is weak for {arms}: assignment makes too little difference to the treatments
        taken. Rely on the confidence intervals, which may be unbounded, and not on the estimate or on textbook 2SLS.
        ITT is unaffected."""
    wrong_way = """Assignment lowers uptake: “{treatment}” was taken by {own_share:.0%} of those assigned it, and
        {share:.0%} of those assigned “{arm}”. The effects may have the wrong sign, so no stop can rest on them. Check
        that the record holds the treatment taken, and not whether the participant complied. ITT is unaffected."""
    void_margin = """A margin of {margin:g} is wider than any difference between two proportions, so meeting its rule
        shows nothing. Amend it to a proportion: 0.05 for 5 percentage points."""
    crossover = """Assignment moves participants between active treatments: “{treatment}” was taken by {share:.0%} of
        those assigned “{arm}”, and {control_share:.0%} of the control arm. The effects then rest heavily on the
        assumption that they do not depend on who complies. If that is false, they can have the wrong sign and a stop
        can be wrong. ITT is unaffected."""
    small_sample = """Only {count} randomised participants are analysed, so the confidence intervals, which rest on
        large samples, are rough."""
    small_sample__few_takers = """Fewer than {least} of those analysed took {treatments}, so the confidence intervals,
        which rest on large samples, are rough."""
    few_events = """Fewer than {least} events, or non-events, occurred under {treatments}, so the confidence intervals,
        which rest on large samples, are rough."""
    deterministic_allocation = """{count:,} of {analysed:,} analysed participants were not randomised: their arm was
        certain. They carry no weight in the effects or in adaptive ITT, and the textbook figures, which include them,
        may be biased."""
    small_probabilities = """For {count:,} of {analysed:,} analysed participants, an arm had a probability below
        {limit:.2g}. A few rare allocations can then dominate, and confidence intervals may cover less often than
        stated. A floor prevents this."""
    probabilities_missing = """The arms' shares change along the rows, yet no allocation probabilities were given. If
        the rows are in order of enrolment, allocation was not fixed and no confidence interval here is valid: add a
        p_<arm> column for each arm."""
    drift__if_adaptive = """This can bias textbook 2SLS, plain ITT and as-treated. The effects and adaptive ITT allow
        for it."""
    drift__if_unknown = "If allocation changed over time, this biases every estimate until p_<arm> columns are added."
    drift__if_fixed = "Allocation never changed, so this does not bias the effects or ITT."
    out_of_range = """The estimates imply a mean outcome under {treatments} outside the outcome's range, {low:.15g} to
        {high:.15g}. That points to chance, a weak instrument or a failed assumption."""
    out_of_range__so_far = """The estimates imply a mean outcome under {treatments} beyond all the outcomes so far. That
        points to chance, a weak instrument or a failed assumption."""
    missing_outcomes__censored = """Follow-up ended early, by loss or withdrawal, for {arms}. Any event-free time that
        they had is counted, and the estimates assume that they were then at the same risk as those who stayed."""
    missing_outcomes = "Outcomes are missing for {arms}. Estimates assume that this happened at random."
    pending_outcomes = """Outcomes are pending for {arms}. If good and bad outcomes arrive at different speeds, the
        estimates are biased until they are all in."""
    missing_treatments = "The treatment is not recorded for {arms}. They count in ITT only."
    off_protocol = """None of the trial's treatments was taken by {arms}. They count in ITT but are left out of the
        other estimates, which can bias those."""
    too_many_columns = """There are too many columns for the data. The estimates are not adjusted for {columns}. Each
        number, and each level but the first, needs {outcomes_per_term} outcomes, and there can be at most {most_terms}
        besides the largest factor's. The confidence intervals stay valid unless the allocation ratio depended on what
        is left out."""
    too_many_columns__for_some = """There are too many columns for the data. Some estimates, with fewer outcomes, are
        not adjusted for {columns}. Each number, and each level but the first, needs {outcomes_per_term} outcomes, and
        there can be at most {most_terms} besides the largest factor's. The confidence intervals stay valid unless the
        allocation ratio depended on what is left out."""
    column_predicts_arm = """The arm assigned can be predicted from {columns}, beyond what chance explains. If that was
        known before randomisation, the allocation ratio depended on it, and every estimate may be biased until it is
        adjusted for, as with --covariate or --factor. If it came after randomisation, do not adjust for it."""
    clusters_randomised = """Each of the {clusters:,} values of “{column}” occurs in only one arm, so whole clusters
        seem to have been randomised or treated together. This analysis takes participants to be independent, so its
        confidence intervals are then too narrow, its p-values too small, and its stopping rules invalid. Analyse one
        row for each cluster, with its mean outcome, or use a method for clustered data."""
    baseline_corrected = """Baseline values were added or changed after randomisation, in {count:correction(s)}. A value
        that was influenced by the arm or the outcome can bias adjusted estimates. The audit trail has each
        correction."""
    looks_assumed = """The data do not say when the interim analyses were made, so outcomes are taken to have arrived in
        the order of the rows, with every analysis on time. The service's CSV export has them as they were."""
    subgroup = """These are only some of the participants of a group-sequential trial. Their estimates are exploratory:
        they do not allow for its interim analyses or for the choice of subgroup, and no stopping rule judges them."""
    ended_early = """The trial ended at {outcomes:,} of {size:,} outcomes, and the final analysis spent all the alpha
        that was left. An interim analysis of the same data would not have shown as much. If anyone who ended the trial
        knew its results, the stated type I error rate does not hold."""
    changed_since_stop = """The final result differs from analysis {number}, which stands as it was recorded. Report
        both."""


class Diagnostic(Wording):
    """What every analysis reports, whether or not there is a problem."""

    compliance = "Took the treatment assigned: {arms:.1%}."
    compliance__unknown = "No treatment is recorded yet."
    instrument_strength = """How strongly assignment changes the treatment taken (first-stage F; below {weak_below} is
        weak): {arms:,.1f}."""
    instrument_strength__unknown = "Instrument strength cannot be measured."
    completeness = "Outcomes pending: {pending}. Missing or withdrawn: {lost}."
    drift = """Outcomes drift: within arms, the mean changes by {change:+.3g} (standard error {se:.2g}) from the first
        participant to the last."""
    drift__unclear = """There is no clear drift: within arms, the mean changes by {change:+.3g} (standard error
        {se:.2g}) from the first participant to the last."""
    drift__unknown = "There are too few outcomes to test for drift."


class Adjusting(Wording):
    too_few_outcomes = "The estimates are not adjusted, as there are too few outcomes."
    by_design = "The decisions and the main estimates are adjusted for {columns}, as the design lays down."
    on_request = """The estimates and the recommendation here are adjusted for {columns}. Their type I error rates hold
        only if those columns were chosen without seeing results. A running trial's own stopping rules are
        unadjusted."""


class RestsOn(Wording):
    """The conditions on a conclusion."""

    kept_in = "It also holds on keeping in the {count:participant(s)} whom the estimate leaves out."
    crossover = """This assumes that a treatment has the same effect in those who cross over between active treatments
        as in compliers, which the data cannot check. A difference of {gap:amount}{unit:suffix} between them would
        overturn it."""
    missing_outcomes = """It would be undone if the {count:missing outcome(s)} in “{arm}” averaged
        {shift:amount}{unit:suffix} {direction} than the rest of that arm."""
    missing_outcomes__out_of_range = """It would be undone if the {count:missing outcome(s)} in “{arm}” averaged
        {shift:amount}{unit:suffix} {direction} than the rest of that arm, which the outcome's range does not allow."""
    missing_outcomes__censored = """It would be undone if the {count:participant(s)} in “{arm}” whose follow-up ended
        early averaged {shift:amount}{unit:suffix} {direction} than the estimate assumes."""
    judged_on_present_data = "What follows is judged on the data as they now stand."


class Withheld(Wording):
    """What a safeguard held back, and which one did."""

    rule = "The main estimate meets the {rule} rule, but that result is withheld."
    crossing = "The estimate for {arms} crosses the {boundary} boundary, but that result is withheld."
    left_out = """It does not hold on keeping in the {count:participant(s)} with an outcome whom the estimate leaves
        out. Who goes off protocol, has no treatment recorded or is marked in error can depend on how they fare, and
        that alone can give such a result."""
    wrong_way = """An arm took its own treatment less often than another arm did, which can reverse the sign of the
        effect of {treatments}. Check how the treatments taken were recorded, and read ITT."""


class Rules(Wording):
    """What the stopping rules say, in a trial with no group-sequential design."""

    superiority = "The superiority rule is met: “{arm}” is better than every treatment it is compared with."
    futility = "The futility rule is met: no open treatment is better than the control by more than the margin."
    equivalence = "The equivalence rule is met: the treatments are within the margin of one another."
    maximum_size = "The trial has reached its maximum sample size."
    met_by_void_margin = "That shows nothing, because any two proportions are within a margin of {margin:g}."
    no_rule_met = "No stopping rule is met."
    no_other_rule_met = "No other rule is met."
    too_early = "It is too early for the stopping rules, which apply after the burn-in and {least:,} outcomes."
    too_small = """It is too small for its rules to conclude anything: interim analyses begin after the burn-in and
        {least:,} outcomes."""
    trial_ended = "The trial is {status}."
    none_superior = "No treatment is shown to be better than all the others. That does not prove them equal."
    pending_may_change = "Outcomes that are pending may change this."
    nothing_to_judge = "No rule can be met while no effect is estimable."
    follow_up_incomplete = "Enrolment has ended, but follow-up is incomplete, so no rule can be judged."
    follow_up_under_way = """Follow-up is under way. With this kind of outcome, only a group-sequential design can stop
        a trial early."""


class Decided(Wording):
    """What a group-sequential design has decided, and what comes next."""

    futility = """{analysis} finds that the trial is unlikely ever to show a treatment to be {claim}. Futility is
        non-binding: the type I error rate holds if the trial goes on."""
    no_stop = "{analysis} does not stop the trial for efficacy or futility."
    no_analysis_yet = "No interim analysis has been made yet."
    also_shown = "It shows the same of {arms}, but “{winner}” has the best estimate."
    arms_dropped = "It closed {arms} as futile."
    next_is_interim = "The next interim analysis is due at {outcomes:,} outcomes."
    next_is_final = "The final analysis comes when enrolment has ended and nothing is pending."
    next_after_enrolment = """Enrolment has ended. Unless an interim analysis stops the trial first, the final analysis
        comes when nothing is pending."""
    rests_on_ending_early = "For {arms}, that holds only if results played no part in ending the trial early."


class Concluded(Wording):
    """A group-sequential trial's final result."""

    shown = "On all {participants:participant(s)} followed up, {verb} “{winner}” is {claim}."
    not_shown = """On all {participants:participant(s)} followed up, no treatment is shown to be {claim}. That does not
        prove that none is."""
    not_borne_out = "{analysis} showed efficacy for {arms}, but the data as they now stand do not bear that out."
    shown_since = "{analysis} did not show efficacy for {arms}, but the data as they now stand do."
    stopped_for_efficacy = "{analysis} crossed the efficacy boundary, and no analysis follows it."
    stopped_without_efficacy = "The trial stopped for {cause}, so it shows no efficacy, whatever the p-value."
    closed_arm = "A closed arm cannot show efficacy, so none is shown for {arms}, whatever the p-value."
    cut_short = """{arms} had not crossed the efficacy boundary when the trial stopped, so no efficacy is shown there,
        whatever the p-value."""


class NextStep(Wording):
    """What must be done after advice to stop, and by whom."""

    end_enrolment = """Enrolment does not end by itself: the data monitoring committee advises the sponsor, and a
        manager or admin then closes the trial. Follow up everyone enrolled. The result is provisional until the
        lock."""
    end_enrolment__paused = """Enrolment is paused. The data monitoring committee advises the sponsor, and a manager or
        admin then closes the trial. Follow up everyone enrolled. The result is provisional until the lock."""
    weigh_the_stop = """The data monitoring committee should weigh both before it advises the sponsor. Enrolment ends
        only when a manager or admin closes the trial, and the result is provisional until the lock."""
    close_and_lock = """The result is provisional until the lock. A manager or admin closes the trial, and locks it once
        every value is recorded and checked."""
    lock = (
        "The result is provisional until a manager or admin locks the data, once every value is recorded and checked."
    )
    decide_on_futility = """The data monitoring committee advises the sponsor. To stop, a manager or admin closes the
        trial. Until then enrolment and the interim analyses go on."""
    decide_on_futility__paused = """Enrolment is paused. The data monitoring committee advises the sponsor, and a
        manager or admin then closes the trial, or resumes it."""


class Harmed(Wording):
    """The evidence of harm, and what to do about it."""

    crossed = """“{arm}” crossed the harm boundary at {analysis}, with {outcomes:outcome(s)}: those assigned it did
        worse than those assigned “{control}” (z = {z:z}, boundary {boundary:z})."""
    crossed__beyond_margin = """“{arm}” crossed the harm boundary at {analysis}, with {outcomes:outcome(s)}: those
        assigned it did worse than those assigned “{control}”, by more than the margin (z = {z:z}, boundary
        {boundary:z})."""
    weaker_now = """On the data as they now stand z is {z:z}, which is inside that boundary. Later outcomes or
        corrections have weakened the evidence, so find out which before acting."""
    alert = """“{arm}” has raised the harm alert: those assigned it are doing worse than those assigned “{control}”, by
        {loss:amount}{unit:suffix}. That is more than chance explains, however often the data are
        examined."""
    alert__events = """“{arm}” has raised the harm alert: those assigned it are doing worse than those assigned
        “{control}”. Events have been reported for {events}. That is more than chance explains, however often the data
        are examined."""
    stop = """The data monitoring committee should advise the sponsor now. Enrolment goes on until a manager or admin
        pauses or closes the trial. Review the care of everyone assigned {arms}."""
    stop__paused = """Enrolment is paused, and should not be resumed. The data monitoring committee should advise the
        sponsor now, and a manager or admin then closes the trial. Review the care of everyone assigned {arms}."""
    close_arm = """The data monitoring committee should advise the sponsor now. People can be assigned {arms} until a
        manager or admin closes that arm. Review the care of everyone assigned it."""
    review = """Nobody more can be assigned {arms}. The data monitoring committee should tell the sponsor, so that the
        care of those who were is reviewed."""
    none = "No treatment has crossed the harm boundary or raised the harm alert."
    none__no_boundary = "No treatment has raised the harm alert."


def paragraph(findings: Iterable[Finding]) -> str:
    return " ".join(finding.message for finding in findings)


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


def analysis_name(look: Look) -> str:
    """As the subject of a sentence."""
    name = "The final analysis" if look.final else f"Interim analysis {look.number}"
    return f"{name}, at {look.outcomes:,} outcomes,"


def decision(plan: Plan, latest: Look, control: str) -> Finding:
    """What an analysis that did not conclude the trial found."""
    wording = Decided.futility if latest.decision == "futility" else Decided.no_stop
    return wording(analysis=analysis_name(latest), claim=_alternative_hypothesis(plan, f"“{control}”"))


def final_result(plan: Plan, final: FinalResult, control: str) -> Finding:
    wording = Concluded.shown if final.shown else Concluded.not_shown
    return wording(
        participants=final.participants,
        verb=estimand_verb(plan.estimand),
        winner=final.winner,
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
        rules.append(f"{count} analyses, counting the final one, with {_boundaries(plan.spending)}.")
    else:
        rules.append("One analysis, at the end.")
    if plan.futility:
        rules.append(
            f"Non-binding futility: every open treatment's predictive power is below {100 * plan.futile_below:g}%. "
            "Following it or not cannot raise the type I error rate."
        )
    if plan.harm is not None:
        beyond = ", beyond the margin" if plan.margin < 0 else ""
        rules.append(
            f"Harm: being assigned a treatment is worse than the control{beyond}, at a one-sided {plan.harm.alpha:g} "
            f"for each treatment, with {_boundaries(plan.harm.spending)}. It is non-binding too."
        )
    if plan.drop_arms:
        rules.append("A futile arm closes, unless it is needed to measure another treatment's effect.")
    return rules


def _boundaries(spending: Spending) -> str:
    name = _SPENDING[spending.family]
    if spending.family == "haybittle-peto":
        return f"{name} boundaries: z of {spending.parameter:g} or more, and a final one that keeps the error rate"
    return f"{name} alpha spending"
