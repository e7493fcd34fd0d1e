"""A plan's rules, and the decision of its latest look, in words."""

from iabtrial.domain.trial.look import Look
from iabtrial.results.conditions import points_the_wrong_way, rests_on_left_out
from iabtrial.results.document import UpcomingLook
from iabtrial.results.phrases import estimand_verb, quoted
from iabtrial.stats.plan import Plan

_SPENDING = {
    "obrien-fleming": "O'Brien–Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang–Shih–DeCani",
    "power": "power-family",
}


def _withheld_in_words(latest: Look) -> str:
    arms_by_case: dict[tuple[str, bool], list[str]] = {}
    for each in latest.comparisons:
        if each.arm in latest.withheld:
            side = "efficacy" if (each.z or 0) > latest.boundary else "futility"
            arms_by_case.setdefault((side, each.arm in latest.backwards), []).append(each.arm)
    text = ""
    for (side, is_backwards), arms in arms_by_case.items():
        why = points_the_wrong_way(arms) if is_backwards else rests_on_left_out(latest.left_out)
        text += f" The estimate for {quoted(arms)} passes the boundary for {side}, but that result is withheld: {why}"
    return text


def decision_in_words(plan: Plan, latest: Look | None, control: str, what_next: str) -> str:
    if latest is None:
        return f"No look has been taken yet. {what_next}"
    withheld = _withheld_in_words(latest)
    look = "The final look" if latest.final else f"Look {latest.number}"
    look = f"{look}, at {latest.outcomes:,} outcomes,"
    claim = _claim(plan, f"“{control}”")
    verb = estimand_verb(plan.estimand)
    if latest.decision == "efficacy":
        others = [arm for arm in latest.shown if arm != latest.winner]
        also = f" It shows the same of {quoted(others)}, but “{latest.winner}” has the best estimate." if others else ""
        return f"{look} shows that {verb} “{latest.winner}” is {claim}.{also}"
    if latest.decision == "futility":
        return (
            f"{look} finds that the trial is unlikely ever to show a treatment to be {claim}. "
            "This is advice: the error rate holds if the trial goes on."
        )
    if latest.decision == "not_shown":
        return f"{look} does not show any treatment to be {claim}. That does not prove that none is.{withheld}"
    closed = f" It closed {quoted(latest.dropped)} as futile." if latest.dropped else ""
    return f"{look} gives no reason to stop.{closed}{withheld} {what_next}"


def next_in_words(upcoming: list[UpcomingLook], enrolment_ended: bool) -> str:
    if not upcoming:
        return ""
    if enrolment_ended:
        return "Enrolment has ended. Unless a look stops the trial first, its conclusion comes when nothing is pending."
    if len(upcoming) == 1:
        return "The final look comes when enrolment has ended and nothing is pending."
    return f"The next is due at {upcoming[0].outcomes:,} outcomes."


def _claim(plan: Plan, control: str) -> str:
    if plan.margin < 0:
        return f"no worse than {control} by {-plan.margin:g} or more"
    if plan.margin > 0:
        return f"better than {control} by more than {plan.margin:g}"
    return f"better than {control}"


def rules_in_words(plan: Plan) -> list[str]:
    verb = estimand_verb(plan.estimand)
    count = len(plan.interim_counts) + 1
    looks = "One look, at the end."
    if count > 1:
        looks = f"{count} planned looks, with {_SPENDING[plan.spending.family]} spending."
    rules = [
        f"Efficacy: {verb} the leading treatment is {_claim(plan, 'the control')}. "
        f"One-sided error rate {plan.alpha:g} over all treatments and looks.",
        looks,
    ]
    if plan.futility:
        rules.append("Futility, as advice: no open treatment is likely to be shown by the end.")
    if plan.drop_arms:
        rules.append("A futile arm closes, unless it is needed to measure another treatment's effect.")
    return rules
