"""What the stopping rules recommend, in words."""

from iabtrial.results.conditions import conditions, points_the_wrong_way, rests_on_left_out, with_conditions
from iabtrial.results.document import AnalysisSettings, ArmFlow, Stopping
from iabtrial.results.kept_in import Grounds
from iabtrial.stats.data import TrialData
from iabtrial.stats.safeguards import backwards
from iabtrial.stats.stopping import StoppingRule, crossing_claims, crossing_without_safeguards, may_look, safe_crossing


def recommend(data: TrialData, settings: AnalysisSettings, grounds: Grounds, flow: list[ArmFlow]) -> Stopping:
    rule, open_arms = settings.stopping, settings.open_arms
    assigned = len(data.assigned)
    is_full = settings.max_participants is not None and assigned >= settings.max_participants
    ended = is_full or settings.is_closed
    stopping = Stopping(recommendation="stop", message="", rules=rules_in_words(rule), final=ended)

    crossing = safe_crossing(rule, grounds.bases, assigned=assigned, open_arms=open_arms)
    if crossing:
        arm = None if crossing.arm is None else data.arms[crossing.arm]
        claims = [claim for basis in grounds.bases for claim in crossing_claims(rule, crossing, basis, open_arms)]
        rests_on = conditions(claims, crossing.arm, grounds, data, flow, settings)
        message = with_conditions(crossing_in_words(crossing.rule, arm), rests_on)
        margin = {"futility": rule.futility_margin, "equivalence": rule.equivalence_margin}.get(crossing.rule)
        if margin in settings.void_margins:
            message += f" That shows nothing, because any two rates are within a margin of {margin:g}."
        return stopping.model_copy(
            update={"rule": crossing.rule, "arm": arm, "message": message, "conditions": rests_on}
        )

    withheld, why = _withheld(data, settings, grounds)
    has_looked = bool(may_look(rule, grounds.main.fit, assigned)[0])
    looks_begin = f"looks begin after the burn-in and {rule.min_outcomes:,} outcomes."
    if not ended:
        message = why or ("No stopping rule is met." if has_looked else f"It is too early to stop: {looks_begin}")
        return stopping.model_copy(update={"recommendation": "continue", "message": message, "withheld": withheld})

    if is_full:
        sentences = [crossing_in_words("maximum_size", None), why or "No other rule is met."]
    else:
        sentences = [f"The trial is {settings.status}.", why or "No stopping rule is met."]
    if not has_looked:
        sentences.append(f"It is too small for its rules to conclude anything: {looks_begin}")
    elif rule.superiority:
        sentences.append("No treatment is shown to be better than all the others. That does not prove them equal.")
    if settings.status != "locked" and any(arm.pending for arm in flow):
        sentences.append("Outcomes that are pending may change this.")
    changes = {"rule": "maximum_size" if is_full else None, "message": " ".join(sentences), "withheld": withheld}
    return stopping.model_copy(update=changes)


def _withheld(data: TrialData, settings: AnalysisSettings, grounds: Grounds) -> tuple[str | None, str | None]:
    """If the main estimate alone meets a rule, why that is not enough: as a code, and in words."""
    open_arms = settings.open_arms
    crossing = crossing_without_safeguards(
        settings.stopping, grounds.main.fit, assigned=len(data.assigned), open_arms=open_arms
    )
    if crossing is None:
        return None, None
    result = f"The main estimate meets the {crossing.rule} rule, but that result is withheld:"
    for basis in grounds.bases:
        marked = zip(data.arms[1:], open_arms[1:], backwards(basis.counts)[0], strict=True)
        treatments = [arm for arm, is_open, is_backwards in marked if is_open and is_backwards]
        if treatments:
            return "wrong_way", f"{result} {points_the_wrong_way(treatments)}"
    return "left_out", f"{result} {rests_on_left_out(grounds.left_out)}"


def rules_in_words(rule: StoppingRule) -> list[str]:
    rules = []
    if rule.superiority:
        rules.append("Superiority: one treatment is better than every other that is open, and the control.")
    if rule.futility_margin is not None:
        rules.append(f"Futility: no open treatment is better than the control by more than {rule.futility_margin:g}.")
    if rule.equivalence_margin is not None:
        rules.append(
            f"Equivalence: the open treatments and the control differ by less than {rule.equivalence_margin:g}."
        )
    return [f"{text} Error rate {rule.alpha:g} over all looks." for text in rules]


def crossing_in_words(rule: str, arm: str | None) -> str:
    """A rule that is met, in words. `arm` is the superior treatment."""
    if rule == "maximum_size":
        return "The trial has reached its maximum size."
    shown = {
        "superiority": f"“{arm}” is better than every treatment it is compared with",
        "futility": "no open treatment is better than the control by more than the margin",
        "equivalence": "the treatments are within the margin of one another",
    }
    return f"The {rule} rule is met: {shown[rule]}."
