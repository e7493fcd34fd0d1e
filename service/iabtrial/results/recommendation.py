"""What the stopping rules recommend, in words."""

from iabtrial.results.document import Settings, Stopping
from iabtrial.stats.data import TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.stopping import StoppingRule, first_crossing, may_look


def recommend(data: TrialData, settings: Settings, effect: Contrasts) -> Stopping:
    rule = settings.stopping
    rules = rules_in_words(rule)
    assigned = len(data.assigned)

    crossing = first_crossing(rule, effect, assigned=assigned, open_arms=settings.open_arms)
    if crossing:
        arm = None if crossing.arm is None else data.arms[crossing.arm]
        message = crossing_in_words(crossing.rule, arm)
        return Stopping(recommendation="stop", rule=crossing.rule, arm=arm, message=message, rules=rules)
    if settings.max_participants is not None and assigned >= settings.max_participants:
        message = f"{crossing_in_words('maximum_size', None)} No other rule is met."
        return Stopping(recommendation="stop", rule="maximum_size", message=message, rules=rules)
    if may_look(rule, effect, assigned)[0]:
        message = "No stopping rule is met."
    else:
        message = f"It is too early to stop: looks begin after the burn-in and {rule.min_outcomes:,} outcomes."
    return Stopping(recommendation="continue", message=message, rules=rules)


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
