"""Between a trial's design and what is typed in its form."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from iabtrial.console.controls import CHECKBOX, NUMBER, WHOLE
from iabtrial.console.design import method_fields, trial_fields
from iabtrial.console.design.method_fields import USUAL
from iabtrial.console.design.sections import PLANNED, UNPLANNED
from iabtrial.console.design.trial_fields import OPEN_LABEL
from iabtrial.console.forms import Field, Form, written
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.domain.design.spec import Design, StoppingSpec
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.amendments import frozen, never_changing
from iabtrial.errors import Fault, invalid_fields
from iabtrial.messages.trials import TrialView
from iabtrial.outcomes.time_to_event import TimeToEvent
from iabtrial.reports import wording

Typed = Mapping[str, str]

SECTIONS = (*trial_fields.SECTIONS, *method_fields.SECTIONS)
FIELDS = [replace(each, section=section.question or section.title) for section in SECTIONS for each in section.fields]


def typed_for(design: Mapping[str, Any]) -> dict[str, str]:
    """A design as the form shows it. The choices for a plan or a time that it lacks hold their defaults."""
    balance = design.get("balance") or USUAL
    shown = {
        "planned": design.get("plan") is not None,
        "blinding": design.get("blinding") or OPEN_LABEL,
        "outcome": {"measure": TimeToEvent.measure} | design["outcome"],
        "plan": design.get("plan") or PlanSpec().model_dump(),
        "balance": {"name": balance} if isinstance(balance, str) else balance,
    }
    return written(FIELDS, {**design, **shown})


def defaults() -> dict[str, str]:
    """A planned design's own. Which direction is better has to be chosen, and the method follows the other choices."""
    planned = Design(id="new", arms=["a", "b"], plan=PlanSpec(), stratify_by_site=True)
    typed = typed_for(planned.model_dump() | {"balance": None})
    return typed | {"id": "", "arms": "", "outcome.higher_is_better": "", "policy.name": ""}


def answered(form: Form, trial: TrialView | None) -> set[str]:
    """The sections that hold more than a trial gets by leaving them alone."""
    usual = defaults() if trial is None else _left_alone(trial)
    applying = [each for each in form.fields if each.section and each.applies(form.typed)]
    return {each.section for each in applying if _tidy(form.typed[each.name]) != usual[each.name]}


def _left_alone(trial: TrialView) -> dict[str, str]:
    plan = None if trial.plan is None else PlanSpec()
    return typed_for(
        Design(id=trial.id, arms=trial.arms, plan=plan, max_participants=trial.max_participants).resolved()
    )


def _tidy(text: str) -> str:
    return text.replace("\r\n", "\n").strip()


def restore_hidden(form: Form, began: Typed) -> None:
    """A browser does not send what the script hides. If the form is shown again, those fields are as they began."""
    for each in form.fields:
        if not each.applies(form.typed) and not form.typed[each.name]:
            form.typed[each.name] = began[each.name]


def _applying(form: Form, began: Typed) -> Form:
    """The form without the fields that the page's script hides. With no script, what is typed in one is refused."""
    strays = [
        Fault(each.name, f"{form.condition(each)} Change that, or clear this.")
        for each in form.fields
        if not each.applies(form.typed)
        and each.kind.control != "radio"  # Which nobody can clear.
        and _tidy(form.typed[each.name]) not in ("", began[each.name])
    ]
    if strays:
        raise invalid_fields(strays)
    return Form([each for each in form.fields if each.applies(form.typed)], form.typed)


def _read(form: Form) -> dict[str, Any]:
    values = form.read()
    values.pop("planned", None)
    if values.get("balance", {}).get("name", USUAL) == USUAL:
        values.pop("balance", None)
    return values


def design(form: Form) -> dict[str, Any]:
    """The design of a new trial."""
    values = _read(_applying(form, defaults()))
    if "sites" not in values:
        del values["stratify_by_site"]
    return values


def changeable(trial: TrialView, actor: Actor) -> list[Field]:
    """The fields in which this person could save a change."""
    fixed, now = _fixed(trial, actor), typed_for(dict(trial))
    settled = {name: text for name, text in now.items() if _is_among(name, fixed)}
    fields = [each for each in FIELDS if each.name not in settled and each.applies(settled)]
    # A saved design names its method.
    return [replace(each, required=True, blank="") if each.name == "policy.name" else each for each in fields]


def _fixed(trial: TrialView, actor: Actor) -> set[str]:
    fixed = set(never_changing(trial.status))
    if not trial.enrolled:
        return fixed
    fixed |= {*frozen(trial.outcome), "planned"}
    if not actor.may(Permission.UNBLIND):
        fixed |= {"stopping", "plan"}
    # These can be added to, but not begun.
    if not trial.sites:
        fixed.add("sites")
    if not trial.strata:
        fixed.add("strata")
    if trial.plan is not None and not trial.covariates:
        fixed.add("covariates")
    return fixed


def _is_among(name: str, paths: set[str]) -> bool:
    return name in paths or name.partition(".")[0] in paths


def changes(form: Form, trial: TrialView) -> dict[str, Any]:
    """Only what was edited, so that everything else keeps its value, or goes on following its default."""
    before = typed_for(dict(trial))
    applying = _applying(form, before)
    values = _read(applying)
    planned = form.typed.get("planned", before["planned"]) == "yes"
    found: dict[str, Any] = {}
    for name in _edited(form, applying, before, planned):
        part, dot, inner = name.partition(".")
        if dot:
            # An emptied field is sent as None, which resets it.
            found.setdefault(part, {})[inner] = values.get(part, {}).get(inner)
        else:
            found[part] = values.get(part, Design.model_fields[part].default)
    if found.get("stopping", {}).get("superiority", False) is None:
        found["stopping"]["superiority"] = False
    # These are replaced whole, so the parts that were left as they stood are sent too.
    if "name" in found.get("policy", {}):
        found["policy"] = values["policy"]
    if "outcome_due" in found:
        due = values.get("outcome_due", {})
        found["outcome_due"] = due if "days" in due else None
    if "balance" in found:
        found["balance"] = values.get("balance")
    if planned != (trial.plan is not None):
        found["plan"] = values.get("plan")
    if planned and trial.plan is None:
        replaced = StoppingSpec().model_dump(include={"futility_margin", "equivalence_margin", "alpha"})
        found["stopping"] = found.get("stopping", {}) | replaced
    return found


def _edited(form: Form, applying: Form, before: Typed, planned: bool) -> Iterator[str]:
    """A field that no longer applies counts as emptied, unless it goes with the plan or with the lack of one."""
    other_kind = UNPLANNED if planned else PLANNED
    for each in form.fields:
        if not each.section or each.name == "planned" or other_kind in each.conditions:
            continue
        if each in applying.fields:
            if _tidy(form.typed[each.name]) != before[each.name]:
                yield each.name
        elif before[each.name] and each.kind.control != "radio":
            yield each.name


def summary(trial: TrialView) -> Iterator[tuple[str, Field, str]]:
    """Each choice that has a value, in the form's words, with its heading."""
    typed = typed_for(dict(trial))
    for section in SECTIONS:
        for each in section.fields:
            text = _in_words(each, typed[each.name])
            if text and each.applies(typed):
                yield section.title, each, text


def _in_words(field: Field, text: str) -> str:
    if field.kind is CHECKBOX:
        return "Yes" if text else "No"
    if not text:
        return ""
    if field.kind is NUMBER:
        return wording.setting(float(text))
    if field.kind is WHOLE:
        return wording.setting(int(text))
    if field.name in ("policy.name", "plan.spending"):
        return wording.value_in_words(field.name, text)
    return field.choices.get(text, text)
